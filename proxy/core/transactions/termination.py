"""Ending a session at the server: the client's request, and the proxy's own when that is owed."""

from proxy.core.apps.base import Kind, is_same_report, used_units
from proxy.core.relay import Hop, addressing, overload
from proxy.core.sessions import MAX_KEPT_SIZE, Event, Rank, Session, State, numbering
from proxy.core.transactions.client_request import ClientRequest
from proxy.core.transactions.own_request import OwnRequest, in_clients_name
from proxy.core.transactions.tracker import Tracker
from proxy.wire import NONE, GroupAvps, Refusal, codes
from proxy.wire.message import Message, renumber, with_end_to_end


class TerminationRequest(ClientRequest):
    """The session keeps it, usage and all, until the server has taken or rejected it.

    A usage report has one owner. If the server cannot take it now, it is the proxy's if it is
    stored, and the client gets 2001. Otherwise it is the client's again, and is never delivered.
    """

    _batch = 0  # that stores it, if the session keeps it
    _by_server = False
    _early = False  # it has left before the session's first answer came

    def goes_where_named(self, own: Hop | None, available: bool) -> bool:
        return available and self.own_server_fails(own)

    def carries_deletions(self) -> bool:
        return True

    def load_threshold(self) -> float:
        return overload.TERMINATION

    def may_be_discarded(self) -> bool:
        return False

    def submit(self) -> None:
        tracker, session, queue = self.tracker, self.session, self.tracker.to_server
        queue.promote(session)
        if session.is_pending() or not queue.outstanding(session):
            tracker.offers.in_flight.end(session)
        kept = session.termination
        if kept and used_units(Message(kept)) and not is_same_report(Message(kept), self.request):
            pass  # it has a report of its own, which must not take the place of the first
        elif session.owns_termination():
            tracker.timers.add(session, 0.0)
            self.confirm()
            return
        else:
            if session.is_live():
                numbering.follow_on(session, self.request)
            self._early = session.is_pending() and queue.outstanding(session) > 0
            tracker.lifecycle.report(session, Event.TERMINATION)
            tracker.lifecycle.keep_termination(session, self.request.data)
            self._batch = tracker.commits.current
        self.take_number()
        if queue.is_free(session, Rank.RELAYED):
            self.start()
        else:
            queue.submit(session, Rank.RELAYED, self.start)

    def settle(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> Refusal | None:
        tracker, session = self.tracker, self.session
        if not self._is_kept():
            self._note_usage(answer.result)
        elif codes.is_transient(answer.meaning):
            self._by_server = True
            return Refusal(codes.UNABLE_TO_DELIVER, f"the server has answered {answer.result}")
        else:
            if not session.termination:
                self._note_usage(answer.result)
            tracker.lifecycle.give_up_termination(session, answer.result)
        # Its own server may have the session all the same, or have opened it only since.
        answered = self._early and not tracker.to_server.outstanding(session)
        if answer.meaning == codes.UNKNOWN_SESSION_ID and (self.diverted or answered):
            tracker.lifecycle.add_orphan(session, session.server)
        return None

    def settle_failure(self, refusal: Refusal) -> None:
        """Nothing here: `refuse` decides who owns the usage."""

    def refuse(self, refusal: Refusal) -> None:
        self.forwarder.note_failure(self, refusal)  # also if the client gets 2001
        if self._is_kept():
            self.tracker.to_server.begin(self.session)  # nothing is sent until that is decided
            self.tracker.commits.when_decided(self._batch, lambda ok: self._decided(refusal, ok))
        elif self._batch and self.session.state is State.CLOSED:
            self.confirm()  # another copy of it has been delivered, or logged
        else:
            self._note_usage(refusal.result)
            super().refuse(refusal)

    def late(self, hop: Hop, answer: Message) -> None:
        if codes.is_success(answer.result):
            self.tracker.lifecycle.report(self.session, Event.TERMINATION_ANSWERED)

    def _is_kept(self) -> bool:
        return self._batch > 0 and self.session.state is State.ENDED

    def _note_usage(self, result: int) -> None:
        if not (self._batch and self.session.state is State.CLOSED):
            self.tracker.usage.note(self.source, self.request, result)

    def _decided(self, refusal: Refusal, stored: bool) -> None:
        tracker, session = self.tracker, self.session
        tracker.to_server.end(session)
        fits = len(self.request.data) <= MAX_KEPT_SIZE
        if (stored and fits) or session.owns_termination():
            refused = self._by_server and not session.owns_termination()  # its copies count as one
            tracker.lifecycle.own_termination(session)
            tracker.lifecycle.termination_answered(session, refusal.result, refused)
            self.confirm()
        else:
            tracker.usage.note(self.source, self.request, codes.UNABLE_TO_DELIVER)
            tracker.lifecycle.report(session, Event.NOT_STORED)
            why = "the state store is failing" if fits else "the request is too large to keep"
            super().refuse(Refusal(codes.UNABLE_TO_DELIVER, f"{refusal.reason}, and {why}"))
        tracker.to_server.advance(session)


class OwnTermination(OwnRequest):
    """With the client's own request if there was one, for its usage."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, tracker.to_server, session.profile.termination_command)
        self._kept = b""

    def is_wanted(self) -> bool:
        if self.session.state is State.LOST:
            return not self.tracker.bindings.is_reused(self.session)
        return self.session.state is State.ENDED

    def skipped(self) -> None:
        if self.session.state is State.LOST:  # the server keeps it, as it would on a direct link
            self.tracker.lifecycle.report(self.session, Event.TERMINATION_ANSWERED)

    def compose(self, hop: Hop) -> bytes:
        tracker, session = self.tracker, self.session
        tracker.node.count("own_terminations")
        self._kept = session.termination
        if not self._kept:
            tracker.lifecycle.note_ending_unasked(session)
            return in_clients_name(tracker, session, hop, Kind.ENDS)
        request = Message(self._kept)
        self.command = request.command
        if not tracker.work.was_refused(session):  # so the server may have seen it
            self.flags |= codes.RETRANSMITTED
            self.end_to_end = request.end_to_end
        body, number = request.plain_body(), numbering.note_request(session, request)
        if number != request.request_number:
            body = renumber(body, number)
        body = tracker.overrides.without_reports(session, body)
        body = addressing.readdress(tracker.forwarder, request, body, self.target, hop)
        return body + session.client.hop.route_record

    def leaving(self) -> None:
        # The server may get this very request, so after a timeout or a crash it is sent again.
        if self._kept and self.session.termination is self._kept:
            self._kept = with_end_to_end(self._kept, self.end_to_end)
            self.tracker.lifecycle.keep_termination(self.session, self._kept)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        tracker, session = self.tracker, self.session
        result = answer.result if answer else codes.UNABLE_TO_DELIVER
        answer_groups = tracker.reader.decode_answer(self.target, answer) if answer else NONE
        if answer_groups.names_a_group() and result != codes.SUCCESS:
            result = codes.TOO_BUSY  # the stored failure of the group command that it was
            numbering.use_up(session)
            if session.termination:  # also after a restart, it must not pass for that command
                anew = with_end_to_end(session.termination, session.client.ids.next())
                tracker.lifecycle.keep_termination(session, anew)
        if self._kept and codes.is_success(result):
            self._kept = session.termination  # a retransmission of it has nothing more to report
        elif session.termination is not self._kept and tracker.to_server.outstanding(session):
            return  # the client's own has come meanwhile, and its answer decides
        if answer is None and self._kept and session.termination is self._kept:
            tracker.work.forget_refusals(session)  # so the next try is a retransmission
        if session.termination is not self._kept and codes.is_success(result):
            result = codes.UNKNOWN_SESSION_ID  # the client's came too late, and was not delivered
        tracker.lifecycle.termination_answered(session, result, by_server=answer is not None)
