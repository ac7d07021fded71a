"""What the proxy sends a server in a client's name: terminations and updates."""

from proxy.core.apps.base import Kind
from proxy.core.assignment.assignment import Flight, with_deletions
from proxy.core.relay import addressing
from proxy.core.relay.hop import Hop
from proxy.core.sessions.lifecycle import is_transient
from proxy.core.sessions.membership import NO_GROUPS
from proxy.core.sessions.table import (
    ENDED,
    HELD,
    OWED,
    SYNC,
    TRY,
    Session,
)
from proxy.core.transactions.own_requests import OwnRequest, envelope
from proxy.core.transactions.own_to_client import push_policy
from proxy.core.transactions.tracker import Tracker
from proxy.wire import codes
from proxy.wire.group_avps import NONE
from proxy.wire.message import (
    Message,
    renumber,
)


def termination(session: Session, hop: Hop) -> bytes:
    own = session.cohort.binding.profile.request_avps(Kind.ENDS, session.next_number())
    session.spent += 1  # the client's own termination, or another try, may follow
    return envelope(session, hop) + own + session.repeated + session.classes


class Termination(OwnRequest):
    """Pays a debt: with the client's own request if there was one, for its usage."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, True, session.cohort.binding.profile.termination_command)
        self._debt = b""

    def is_wanted(self) -> bool:
        return self.session.state == OWED and not self.session.flags & HELD

    def compose(self, hop: Hop) -> bytes:
        session = self.session
        self.tracker.node.count("terminations_paid")
        self._debt = session.debt
        if not session.debt:
            self.tracker.table.touch(session)
            return termination(session, hop)
        request = Message(session.debt)
        self.command = request.command
        if session.flags < TRY:  # it has never had an answer, so the server may have seen it
            self.flags |= codes.RETRANSMITTED
            self.end_to_end = request.end_to_end
        body = request.plain_body()
        if session.shift:
            body = renumber(body, session.server_number(request.request_number))
        return addressing.readdress(self.tracker.forwarder, request, body, self.target, hop)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session = self.session
        result = answer.result if answer else codes.UNABLE_TO_DELIVER
        got = self.tracker.assignment.read_answer(self.target, answer) if answer else NONE
        if got.names_a_group() and result != codes.SUCCESS:
            result = codes.TOO_BUSY  # the stored failure of the group command that it was
        if self._debt and codes.is_success(result):
            self._debt = session.debt  # a retransmission of it has nothing more to report
        elif session.flags & ENDED and session.to_server:
            return  # the client's own has come meanwhile, and its answer decides
        if answer is None and self._debt and session.debt is self._debt:
            # The server may have this very request, so the next try is a retransmission of it.
            session.debt = self._debt[:16] + self.end_to_end.to_bytes(4) + self._debt[20:]
            session.flags &= TRY - 1
        if answer is not None and session.debt is not self._debt and codes.is_success(result):
            result = codes.UNKNOWN_SESSION_ID  # the client's came too late, and was not delivered
        self.tracker.lifecycle.termination_answered(session, result, answer is not None)


class Update(OwnRequest):
    """A CCR-U that carries a change of groups, or asks whether the server has the session."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, True, codes.CREDIT_CONTROL)
        self._flight: Flight | None = None
        self._announced = NO_GROUPS

    def compose(self, hop: Hop) -> bytes:
        session, tracker = self.session, self.tracker
        body = envelope(session, hop)
        body += session.cohort.binding.profile.request_avps(Kind.UPDATES, session.next_number())
        session.spent += 1
        tracker.table.touch(session)
        self._announced = tracker.assignment.take_deletions(self.target)
        self._flight = tracker.assignment.begin_update(session, NONE, self.target.is_aware())
        tracker.assignment.freeze(self._announced, -1)
        if self._announced:
            return body + session.classes + with_deletions(self._flight, self._announced)
        return body + session.classes + (self._flight.offer.avps if self._flight else b"")

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, tracker = self.session, self.tracker
        accepted = answer is not None and codes.is_success(answer.result)
        tracker.assignment.deletions_answered(self.target, self._announced, accepted)
        if hop is not None and answer is not None:
            got = tracker.read_answer(self.target, answer)
            tracker.update_answered(session, hop, answer, got, self._flight, NONE, False)
            tracker.to_client.promote(session, False)  # this answer decides, and no later one
            push_policy(tracker, session, answer)
        else:
            tracker.assignment.land(session, self._flight, False, False)
        if self._flight is None and (answer is None or is_transient(answer.result)):
            tracker.lifecycle.retry(session, SYNC, answer is not None)
