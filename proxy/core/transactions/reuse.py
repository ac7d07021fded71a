"""A client that has restarted may use a Session-Id again. The old session's end goes out first."""

from collections.abc import Callable
from typing import Final

from proxy.core.apps.base import Kind
from proxy.core.peers import Link
from proxy.core.relay import Hop
from proxy.core.sessions import Event, Session, State, numbering
from proxy.core.sessions.membership import CLIENT_RESTARTED, CLIENT_SUSPECTED
from proxy.core.sessions.send_queue import MAX_PER_SESSION
from proxy.core.transactions.termination import OwnTermination
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, Refusal, avp, codes

Dispatch = Callable[[Hop, Link, Message, None], None]

_IDENTITIES: Final = codes.SUBSCRIPTION_ID, codes.CALLING_STATION_ID, codes.USER_NAME


class Reuse:
    def __init__(self, tracker: Tracker, dispatch: Dispatch) -> None:
        self.waiting: dict[Session, list[tuple[Hop, Link, Message]]] = {}  # by the old session
        self._tracker = tracker
        self._dispatch = dispatch

    def defers(self, old: Session, hop: Hop, link: Link, request: Message, kind: Kind) -> bool:
        """Whether the request is for a new session, and is dispatched again once `old` is over."""
        tracker, waiting = self._tracker, self.waiting.get(old)
        # No other peer can keep a client from a Session-Id that is its to make (RFC 6733 §8.8).
        makes = kind is Kind.OPENS and request.session_id.lower().startswith(hop.name + b";")
        if not (makes or old.client.accepts_client(hop)):
            return False
        if waiting is None and not _is_new(old, request, kind):
            return False
        if len(waiting or ()) >= MAX_PER_SESSION or hop.unanswered > tracker.node.max_pending:
            raise Refusal(codes.TOO_BUSY, "too many requests wait for an earlier session's end")
        self.waiting.setdefault(old, []).append((hop, link, request))
        if waiting is None:
            tracker.lifecycle.report(old, Event.ID_REUSED)
            OwnTermination(tracker, old).submit(lambda _: self._resume(old))
        return True

    def _resume(self, old: Session) -> None:
        tracker = self._tracker
        if old.is_owed() and not old.termination:  # it need not keep its id to be ended later
            tracker.lifecycle.add_orphan(old, old.server)
            tracker.lifecycle.report(old, Event.TERMINATION_ANSWERED)
        reason = "the usage of an earlier session with this Session-Id is yet to be delivered"
        for hop, link, request in self.waiting.pop(old):
            if old.is_final():
                self._dispatch(hop, link, request, None)
            else:
                tracker.usage.note(hop, request, codes.UNABLE_TO_DELIVER)
                tracker.forwarder.refuse(
                    hop, link, request, Refusal(codes.UNABLE_TO_DELIVER, reason)
                )


def _may_have_restarted(old: Session, request: Message) -> bool:
    known = old.client.origin_state
    changed = known > 0 and 0 < request.origin_state != known
    return changed or old.membership.restart & (CLIENT_SUSPECTED | CLIENT_RESTARTED) != 0


def _has_other_subscriber(old: Session, request: Message) -> bool:
    """The surest identity that both have decides."""
    for key in _IDENTITIES:
        known, named = avp.values(old.personal, key), request.values(key)
        if known and named:
            return set(known).isdisjoint(named)
    return False


def _is_another_attempt(old: Session, request: Message) -> bool:
    # The T bit may be on a new session's request too, if its first copy was lost.
    strict = _may_have_restarted(old, request)
    unanswered = old.is_pending() and not (strict and old.state is State.OPENING)
    return unanswered or numbering.is_repeat(old, request, strict)


def _is_new(old: Session, request: Message, kind: Kind) -> bool:
    if not old.profile.numbered:  # an AAR does not say that it is the first
        ended = kind is Kind.UPDATES and old.was_terminated()
        return ended and not _is_another_attempt(old, request)
    if kind is not Kind.OPENS or old.state is State.DROPPED:
        return False
    return _has_other_subscriber(old, request) or not _is_another_attempt(old, request)
