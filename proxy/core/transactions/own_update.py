"""The proxy's own CCR-U on Gx, and the RAR that takes its answer's policy to the client.

If the client refuses that RAR, another CCR-U tells the server.
"""

from collections.abc import Callable
from typing import Final

from proxy.core.apps.base import Kind
from proxy.core.apps.grant import granted_in
from proxy.core.assignment import offers
from proxy.core.assignment.in_flight import PendingOffer
from proxy.core.relay import Hop
from proxy.core.sessions import NO_GROUPS, Session, numbering
from proxy.core.transactions import own_request
from proxy.core.transactions.own_request import AUTHORIZE_ONLY, OwnRequest, envelope, meaning_of
from proxy.core.transactions.tracker import Tracker
from proxy.core.transactions.updates import settle_own_update
from proxy.wire import NONE, Message, avp, codes
from proxy.wire.message import HAS_RELEASE_CAUSE, scan

_MAX_ROUNDS: Final = 8  # some servers answer each report with the same policy


class OwnUpdate(OwnRequest):
    """It carries a change of groups, or asks whether the server has the session."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, tracker.to_server, codes.CREDIT_CONTROL)
        self.pending: PendingOffer | None = None
        self.round = 0  # how many refused pushes have led to it
        self._announced = NO_GROUPS

    def compose(self, hop: Hop) -> bytes:
        session, tracker = self.session, self.tracker
        self._announced = tracker.deletions.take(self.target)
        self.pending = tracker.offers.begin_update(session, NONE, self._announced)
        body = own_request.in_clients_name(tracker, session, hop, Kind.UPDATES)
        return body + offers.encode(self.pending, self._announced)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, tracker = self.session, self.tracker
        accepted = answer is not None and codes.is_success(answer.result)
        tracker.deletions.answered(self.target, self._announced, accepted)
        if hop is not None and answer is not None and self.target.shares_view_with(session.server):
            stale = self.flags & codes.RETRANSMITTED != 0
            settle_own_update(tracker, session, hop, answer, self.pending, stale)
            tracker.to_client.promote(session)  # this answer decides, and no later one
            push_policy(tracker, session, answer, self.round, self.pushing)
        else:
            tracker.offers.unanswered(session, self.pending)
        if self.pending is None and not accepted and session.is_live() and not self.is_retried():
            tracker.work.retry_sync(session, refused=answer is not None)

    def late(self, hop: Hop, answer: Message) -> None:
        super().late(hop, answer)
        push_policy(self.tracker, self.session, answer, self.round)

    def is_retried(self) -> bool:
        """Whether other work brings it about again. The two would share one count of tries."""
        return False

    def pushing(self, push: "Push") -> None:
        """Its answer has come in time, with this policy."""


class Sync(OwnUpdate):
    """Tells the server the session's groups. If the last one's answer was lost, asks for that.

    The server says its policy and its own changes of groups once, so only a retransmission can
    bring them (RFC 6733 §3). That names no group: the first copy's word may be out of date.
    """

    _repeats = False

    def compose(self, hop: Hop) -> bytes:
        session, offers = self.session, self.tracker.offers
        earlier = numbering.unanswered(session)
        if earlier < 0 or session in offers.in_flight.by_session:
            return super().compose(hop)
        self._repeats, self.pending = True, offers.begin_unknown(session)
        self.flags |= codes.RETRANSMITTED
        self.end_to_end = earlier
        number = numbering.last_at_server(session)
        return own_request.numbered_request(session, hop, Kind.UPDATES, number)

    def leaving(self) -> None:
        self.tracker.work.update_sent(self.session, self.end_to_end)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, tracker = self.session, self.tracker
        if answer is None:
            tracker.work.update_lost(session)
        else:
            tracker.work.update_over(session)
        if not self._repeats:
            super().finished(hop, answer)
            return
        if hop is not None and answer is not None:
            self.late(hop, answer)
            tracker.work.sync(session)
        elif session.is_live():
            tracker.work.retry_sync(session, refused=False)
        tracker.offers.finish(session, self.pending)

    def late(self, hop: Hop, answer: Message) -> None:
        if numbering.unanswered(self.session) == self.end_to_end:
            self.tracker.work.update_over(self.session)
        super().late(hop, answer)


class RuleReport(OwnUpdate):
    """Tells the server what a client has told the proxy of its rules (TS 29.212 §4.5.12)."""

    def __init__(
        self, tracker: Tracker, session: Session, reports: bytes, push: "Push | None" = None
    ) -> None:
        super().__init__(tracker, session)
        self.round = 1 if push is None else push.round + 1
        self._policy = b"" if push is None else push.policy
        self._reports = reports

    def compose(self, hop: Hop) -> bytes:
        return super().compose(hop) + self._reports

    def is_retried(self) -> bool:
        return self.session.needs_push()

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, work = self.session, self.tracker.work
        # If the server has not heard, the push is tried again, and so brings the report again.
        is_kept = bool(self._policy) and work.unsent_policy(session) is self._policy
        result = meaning_of(answer)
        unheard = is_kept and not codes.is_success(result) and result != codes.UNKNOWN_SESSION_ID
        if not (unheard and work.retry_push(session, self._policy, refused=answer is not None)):
            _forget_push(self.tracker, session, self._policy)
        super().finished(hop, answer)


class Push(OwnRequest):
    """A RAR with the policy from an answer that the client does not get."""

    def __init__(self, tracker: Tracker, session: Session, policy: bytes, round: int = 0) -> None:
        super().__init__(tracker, session, tracker.to_client, codes.RE_AUTH)
        self.policy = policy
        self.round = round
        self._grant = session.grant  # before it left
        self.observer: Callable[[Message | None], None] | None = None  # hears its answer
        tracker.work.push_sent(session, policy)

    def compose(self, hop: Hop) -> bytes:
        self._grant = self.session.grant
        policy = self.tracker.overrides.pass_on(self.session, self.policy, granted_in(self.policy))
        return envelope(self.session, hop) + AUTHORIZE_ONLY + policy

    def skipped(self) -> None:
        if self.observer is not None:
            self.observer(None)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        if self.observer is not None:
            self.observer(answer)
        session, tracker, result = self.session, self.tracker, meaning_of(answer)
        # It may be sent again later, unless newer policy has passed it or waits behind it.
        latest = tracker.work.is_latest_push(session, self.policy)
        _forget_push(tracker, session, self.policy)
        releases = scan(self.policy).marks & HAS_RELEASE_CAUSE != 0
        tracker.lifecycle.client_answered(session, result, self.sent, releases)
        if not session.is_live():
            return
        profile = session.profile
        reports = b"" if answer is None else answer.only(profile.rule_reports)
        if answer is not None:
            tracker.overrides.refused(session, self._grant, granted_in(self.policy), answer)
        reports = reports and tracker.overrides.without_reports(session, reports)
        again = latest and not reports and codes.is_transient(result)
        if again and tracker.work.retry_push(session, self.policy, refused=answer is not None):
            return
        if reports or not codes.is_success(result):
            tracker.node.drop("policy_not_applied")
            name, shown = avp.printable(session.wire_id()), answer.result if answer else result
            tracker.node.log("warning", "policy not applied", result=shown, session=name)
            reports = reports or (b"" if answer is None else profile.report_failure(self.policy))
        if reports and self.round < _MAX_ROUNDS:
            if latest:
                tracker.work.push_reported(session, self.policy)
            RuleReport(tracker, session, reports, self).submit()


def push_policy(
    tracker: Tracker,
    session: Session,
    answer: Message,
    round: int = 0,
    made: Callable[[Push], None] | None = None,
) -> None:
    if session.is_live() and codes.is_success(answer.result):
        tracker.lifecycle.note_server_avps(session, answer)
        policy = session.profile.for_push(answer)
        if policy:
            make_way(tracker, session, answer)
            push = Push(tracker, session, policy, round)
            if made is not None:
                made(push)
            push.submit()


def _forget_push(tracker: Tracker, session: Session, policy: bytes) -> None:
    """Newer policy waits for the store, or a crash would send the push again and undo it."""
    if policy and tracker.work.unsent_policy(session) is policy and not session.is_final():
        tracker.work.push_over(session)
        tracker.to_client.await_commit(session)


def supersede_push(tracker: Tracker, session: Session, overtakes: bool) -> None:
    """Newer policy follows, and unless it `overtakes` it waits for the answer to the push."""
    tracker.work.push_superseded(session)
    if overtakes or tracker.work.is_reporting(session):
        _forget_push(tracker, session, tracker.work.unsent_policy(session))


def resume_push(tracker: Tracker, session: Session) -> None:
    if session.needs_push():
        Push(tracker, session, tracker.work.unsent_policy(session)).submit()


def make_way(tracker: Tracker, session: Session, message: Message) -> None:
    """Put everything that the server sent earlier for this session ahead of this message."""
    if tracker.work.unsent_policy(session) or numbering.unanswered(session) >= 0:
        resume_push(tracker, session)
        if session.profile.has_policy(message):
            supersede_push(tracker, session, overtakes=not message.is_request)
    in_flight = tracker.offers.in_flight
    if tracker.to_client.has_backlog(session) or (
        in_flight.watchers and session in in_flight.by_session
    ):
        supersedes = session.profile.has_policy(message)
        in_flight.supersede(session, in_flight.clock if supersedes else 0)
        tracker.to_client.promote(session, supersedes)
