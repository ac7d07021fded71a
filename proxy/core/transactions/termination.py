"""Ending a session at the server: the client's request, and the proxy's own when that is owed."""

from proxy.core.apps.base import Kind
from proxy.core.relay import Hop, addressing, overload
from proxy.core.sessions import Event, Rank, Session, State, numbering
from proxy.core.transactions.client_request import ClientRequest
from proxy.core.transactions.own_request import OwnRequest, in_clients_name
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Refusal, codes
from proxy.wire.group_avps import NONE, GroupAvps
from proxy.wire.message import Message, renumber, with_end_to_end


class TerminationRequest(ClientRequest):
    """The session keeps it, usage and all, until the server has answered."""

    _early = False  # it has left before the session's first answer came

    def goes_where_named(self, own: Hop) -> bool:
        return self.own_server_fails(own)

    def share(self) -> float:
        return overload.TERMINATION

    def may_be_discarded(self) -> bool:
        return False

    def submit(self) -> None:
        queue = self.tracker.to_server
        if queue.is_free(self.session, Rank.RELAYED):
            self.start()
        else:
            queue.submit(self.session, Rank.RELAYED, self.start)

    def start(self) -> None:
        tracker, session = self.tracker, self.session
        self._early = session.is_pending() and tracker.to_server.outstanding(session) > 0
        tracker.lifecycle.report(session, Event.TERMINATION)
        tracker.lifecycle.keep_termination(session, self.request.data)
        if tracker.offers.in_flight and not tracker.to_server.outstanding(session):
            tracker.offers.in_flight.pop(session, None)  # from before a crash
        self.take_number()
        super().start()

    def settle(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> Refusal | None:
        tracker, session = self.tracker, self.session
        self._over(answer.result, by_server=True)
        # Its own server may have the session all the same, or have opened it only since.
        answered = self._early and not tracker.to_server.outstanding(session)
        if answer.meaning == codes.UNKNOWN_SESSION_ID and (self.diverted or answered):
            tracker.lifecycle.add_orphan(session, session.server)
        return None

    def settle_failure(self, refusal: Refusal) -> None:
        self._over(refusal.result, by_server=False)

    def late(self, hop: Hop, answer: Message) -> None:
        if codes.is_success(answer.result):
            self.tracker.lifecycle.report(self.session, Event.TERMINATION_ANSWERED)

    def _over(self, result: int, by_server: bool) -> None:
        if self.session.is_owed():
            self.tracker.lifecycle.termination_answered(self.session, result, by_server)
        elif not self.repeat:
            self.tracker.usage.note(self.request, result)


class OwnTermination(OwnRequest):
    """With the client's own request if there was one, for its usage."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, tracker.to_server, session.profile.termination_command)
        self._kept = b""

    def is_wanted(self) -> bool:
        return self.session.state in (State.LOST, State.ENDED)

    def compose(self, hop: Hop) -> bytes:
        tracker, session = self.tracker, self.session
        tracker.node.count("terminations_paid")
        self._kept = session.termination
        if not self._kept:
            return in_clients_name(tracker, session, hop, Kind.ENDS)
        request = Message(self._kept)
        self.command = request.command
        if not tracker.work.was_refused(session):  # so the server may have seen it
            self.flags |= codes.RETRANSMITTED
            self.end_to_end = request.end_to_end
        body, number = request.plain_body(), numbering.note_request(session, request)
        if number != request.request_number:
            body = renumber(body, number)
        return addressing.readdress(tracker.forwarder, request, body, self.target, hop)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        tracker, session = self.tracker, self.session
        result = answer.result if answer else codes.UNABLE_TO_DELIVER
        answer_groups = tracker.reader.decode_answer(self.target, answer) if answer else NONE
        if answer_groups.names_a_group() and result != codes.SUCCESS:
            result = codes.TOO_BUSY  # the stored failure of the group command that it was
        if self._kept and codes.is_success(result):
            self._kept = session.termination  # a retransmission of it has nothing more to report
        elif session.state is not State.LOST and tracker.to_server.outstanding(session):
            return  # the client's own has come meanwhile, and its answer decides
        if answer is None and self._kept and session.termination is self._kept:
            # The server may have this very request, so the next try is a retransmission of it.
            tracker.lifecycle.keep_termination(
                session, with_end_to_end(self._kept, self.end_to_end)
            )
            tracker.work.reset_tries(session)
        if (
            answer is not None
            and session.termination is not self._kept
            and codes.is_success(result)
        ):
            result = codes.UNKNOWN_SESSION_ID  # the client's came too late, and was not delivered
        tracker.lifecycle.termination_answered(session, result, by_server=answer is not None)
