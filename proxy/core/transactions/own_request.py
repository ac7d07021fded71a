"""Requests that the proxy makes for one session, in the name of its other end."""

from collections.abc import Callable
from typing import Final

from proxy.core.apps.base import Kind
from proxy.core.relay import Hop, Transaction, addressing
from proxy.core.relay.failures import Subject
from proxy.core.relay.hop import Facts
from proxy.core.sessions import Rank, SendQueue, Session, numbering
from proxy.core.transactions import subjects
from proxy.core.transactions.tracker import Tracker
from proxy.wire import HAS_GROUP_AVP, HAS_UNITS, Message, Refusal, avp, codes, renumber, scan

OWN_FLAGS: Final = codes.REQUEST | codes.PROXIABLE
_RETRIED: Final = (codes.TOO_BUSY, codes.PENDING_TRANSACTION)
_RETRY_DELAYS: Final = [0.05, 0.2, 0.8]
AUTHORIZE_ONLY: Final = avp.unsigned(codes.RE_AUTH_REQUEST_TYPE, codes.AUTHORIZE_ONLY)


def envelope(session: Session, hop: Hop) -> bytes:
    """How every request of the proxy's own begins."""
    sender, target = session.server, session.client
    if hop.is_server:
        sender, target = target, sender
    return (
        avp.encode(codes.SESSION_ID, session.wire_id())
        + sender.origin
        + addressing.destination(target, hop)
        + session.profile.application_avp
    )


def in_clients_name(tracker: Tracker, session: Session, hop: Hop, kind: Kind) -> bytes:
    """An update or a termination, which uses up a CC-Request-Number."""
    tracker.table.touch(session)
    return numbered_request(session, hop, kind, numbering.spend(session))


def numbered_request(session: Session, hop: Hop, kind: Kind, number: int) -> bytes:
    own = session.profile.request_avps(kind, number)
    return envelope(session, hop) + own + session.repeated + session.classes


def result_of(answer: Message | None) -> int:
    return codes.UNABLE_TO_DELIVER if answer is None else answer.result or codes.UNABLE_TO_COMPLY


def meaning_of(answer: Message | None) -> int:
    return codes.UNABLE_TO_DELIVER if answer is None else answer.meaning or codes.UNABLE_TO_COMPLY


class OwnRequest(Transaction):
    """It takes its turn, and goes out alone.

    It is sent again a few times after 3004 or 4144, and after a 5002 that has come too early.
    """

    def __init__(self, tracker: Tracker, session: Session, queue: SendQueue, command: int) -> None:
        super().__init__(OWN_FLAGS, command, session.profile.application, 0, b"")
        self.may_repeat = True
        self.tracker = tracker
        self.session = session
        self.queue = queue
        self.target = session.server if queue.to_server else session.client
        self._then: Callable[[int], None] | None = None
        self._paced = self.target
        self._retries = 0
        self._number = 0
        self._begun = False

    def is_wanted(self) -> bool:
        return self.session.is_live()

    def compose(self, hop: Hop) -> bytes:
        """The body. It may also set `flags` and `end_to_end`."""
        raise NotImplementedError

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        """Without an answer, it could not be delivered or it ran out of time."""
        raise NotImplementedError

    def skipped(self) -> None:
        """By its turn, it was no longer wanted."""

    def leaving(self) -> None:
        """It has its End-to-End id, which is a new one after an error answer."""

    def submit(self, then: Callable[[int], None] | None = None) -> None:
        """`then` hears what its answer meant, or 0 if it was skipped."""
        self._then = then
        self._paced.pace.begin()
        if self.queue.is_free(self.session, Rank.OWN):  # which saves making a bound method
            self._go()
        else:
            self.queue.submit(self.session, Rank.OWN, self._go)

    def answered(self, hop: Hop, answer: Message) -> None:
        self.target.heard = self.tracker.node.now
        if answer.marks & (HAS_GROUP_AVP | HAS_UNITS) and not hop.is_server:
            self.tracker.reader.take_answer(self.target, answer)
            self.tracker.usage.note(
                hop, answer, codes.UNABLE_TO_DELIVER
            )  # no server gets this answer
        result, pace = answer.meaning, self._paced.pace
        window = self._paced.hop.window
        if result == codes.TOO_BUSY:
            pace.too_busy(window)
        else:
            pace.answered(window)
        delay = 0.0
        if result == codes.UNKNOWN_SESSION_ID and self.session.is_live():
            delay = self.tracker.lifecycle.setup_time_left(self.session, self.sent)
        elif result in _RETRIED and self._retries < len(_RETRY_DELAYS):
            delay = _RETRY_DELAYS[self._retries]
            self._retries += 1
        if delay:
            self.tracker.forwarder.pause(delay, lambda: self._again(hop, answer))
        else:
            self._finish(hop, answer)

    def failed(self, refusal: Refusal) -> None:
        self._finish(None, None)

    def late(self, hop: Hop, answer: Message) -> None:
        if not hop.is_server:
            self.tracker.usage.note(hop, answer, codes.UNABLE_TO_DELIVER)
        elif codes.is_success(answer.result):
            answer_groups = self.tracker.reader.decode_answer(self.target, answer)
            self.tracker.server_view.stale_answer(self.session, answer_groups)

    def subject(self) -> Subject:
        return subjects.of_own_request(self.session, self.command, scan(self.body).request_type, 0)

    def facts(self) -> Facts | None:
        return self.session.facts_in_context()

    def is_from_holder(self, hop: Hop, answer: Message) -> bool:
        return self.target.has_sent(answer, hop)

    def is_overtaken(self) -> bool:
        return not self.queue.to_server and self.queue.undoes(self.session, self.body)

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        if answer is not None:
            return None
        hop = self.tracker.endpoints.route(self.target, self.tried)
        if hop is not None:
            forwarder = self.tracker.forwarder
            request = scan(self.body)
            self.body = addressing.readdress(forwarder, request, self.body, self.target, hop)
        return hop

    def _go(self) -> None:
        session, tracker = self.session, self.tracker
        if not self.is_wanted():
            self._release()
            self.skipped()
            if self._then is not None:
                self._then(0)
            return
        self.target = session.server if self.queue.to_server else session.client
        hop = tracker.endpoints.route(self.target)
        if hop is None:
            forwarder = tracker.forwarder
            forwarder.note_failure(
                self, forwarder.undeliverable(self.target.hop, "is not connected")
            )
            self._finish(None, None)
            return
        self.queue.begin(session, own=True)
        self._begun = True
        self.end_to_end = -1
        self.body = self.compose(hop)
        self._number = numbering.last_request(session)
        if self.end_to_end < 0:
            sender = session.client if self.queue.to_server else session.server
            self.end_to_end = sender.ids.next()
        self.leaving()
        tracker.forwarder.send(hop, self)

    def _again(self, hop: Hop, answer: Message) -> None:
        request = scan(self.body)
        if self.queue.to_server:
            passed = 0 <= request.request_number < numbering.last_at_server(self.session)
            stale = passed or numbering.last_request(self.session) != self._number
        else:
            stale = self.queue.is_overtaken(self.session) or self.is_overtaken()
        if stale or not self.is_wanted():
            self._finish(hop, answer)
            return
        # After an error answer it is a new request, not a retransmission (RFC 6733 §3).
        self.flags &= ~codes.RETRANSMITTED
        origin = request.origin_host.lower()  # in a pool, not always the session's server
        self.end_to_end = self.tracker.forwarder.ids.of(origin).next()
        self.tried = ()
        numbered = self.queue.to_server and self.session.profile.numbered
        if numbered and answer.meaning == codes.UNKNOWN_SESSION_ID:  # or it would be repeated
            self.body = renumber(self.body, numbering.spend(self.session))
            self.tracker.table.touch(self.session)
        self.leaving()
        self.tracker.forwarder.send(hop, self)

    def _finish(self, hop: Hop | None, answer: Message | None) -> None:
        if hop is not None and answer is not None:
            self.tracker.forwarder.note_answer(self, hop, answer)
        self._release()
        self.finished(hop, answer)
        if self._then is not None:
            self._then(meaning_of(answer))
        self.queue.advance(self.session)

    def _release(self) -> None:
        self._paced.pace.end(self.tracker.node.now)
        self.tracker.hosts_with_work.wake(self._paced)
        if self._begun:
            self.queue.end(self.session, own=True)
