"""A client's initial request or update.

The session's state, not the kind of request, decides what an answer means: an update can adopt a
session, and an initial request can be a repeat for one that is open.
"""

from proxy.core.assignment.in_flight import PendingOffer
from proxy.core.relay import Capability, Endpoint, Hop, overload
from proxy.core.relay.failures import Subject
from proxy.core.sessions import EMPTY, Event, Groups, State, membership, numbering
from proxy.core.transactions.client_request import ClientRequest
from proxy.core.transactions.own_update import push_policy
from proxy.core.transactions.updates import note_update
from proxy.wire import NONE, GroupAvps, Refusal, codes, group_avps
from proxy.wire.message import HAS_GROUP_AVP, HAS_LIFETIME, Message, scan


class UpdateRequest(ClientRequest):
    _replay: PendingOffer | None = None  # commands wait for its answer as for an assignment
    _opening = False  # it has left for a session that no server was known to have

    def goes_where_named(self, own: Hop | None, available: bool) -> bool:
        return available and self.own_server_fails(own)

    def carries_deletions(self) -> bool:
        return True

    def leaving(self) -> None:
        self.take_number()
        if self.repeat and self.session.membership.invited:  # it has missed the answer's groups
            self.tracker.work.reconfirm(self.session)

    def make_offer(self, deleting: Groups) -> None:
        tracker, session, offers = self.tracker, self.session, self.tracker.offers
        if session.is_pending():
            if not self.first:  # another attempt, or another round, may say something else
                tracker.lifecycle.note_facts(session, tracker.wanted.policy, self.request)
            self._opening = True
            takes = tracker.endpoints.takes_offers(session.server)
            if session.profile.grouped_by_application and self.client_groups is NONE:
                takes = takes and bool(session.groups_under(tracker.wanted.policy))
            self.pending = offers.begin_opening(session, self.client_groups, deleting, takes)
        elif session.is_live() and self.pending is None and self.sent < 0:
            # Once it has left it says nothing new, since its answer may be the first copy's.
            if not self.repeat or self.request.request_number == numbering.last_request(session):
                tracker.wanted.refresh(session, self.request)
            if not self.repeat:
                self.pending = offers.begin_update(session, self.client_groups, deleting)
            elif session.server.is_aware() and session not in offers.in_flight.by_session:
                self._replay = offers.begin_unknown(session)

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        if self.first and self.session.was_terminated():  # no other server need open it
            return None
        if answer is None or not self._offer_was_fatal(lost, answer):
            return super().reroute(lost, answer)
        self.end_to_end = self.client.ids.next()  # or it would be taken for a duplicate
        self.offering = False
        self.compose(lost)
        return lost

    def settle(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> Refusal | None:
        self.tracker.usage.note(self.source, self.request, answer.result)
        self.opens = self.session.is_pending()
        if self._opening:
            self._learn_capability(hop, answer, answer_groups)
        if self.opens:
            refusal = self._opened(hop, answer, answer_groups)
            if not self.session.is_pending() or answer.result == codes.MULTI_ROUND_AUTH:
                self.tracker.offers.in_flight.end(self.session)
            return refusal
        if self.session.is_live() and not self.diverted and self.has_moved():
            self.tracker.offers.finish(self.session, self.pending or self._replay)
            return None  # the session has moved since, and this is its old server's word
        if self.diverted and codes.is_success(answer.result):
            self._move_to(hop, answer)
        if self.repeat and codes.is_success(answer.result):
            self.repeat_accepted(answer, answer_groups)
            self.tracker.offers.finish(self.session, self.pending)
        else:
            self._updated(hop, answer, answer_groups)
        self.tracker.offers.finish(self.session, self._replay)
        return None

    def settle_failure(self, refusal: Refusal) -> None:
        self.tracker.offers.unanswered(self.session, self._replay)
        self.tracker.usage.note(self.source, self.request, refusal.result)
        if self.session.is_pending():
            self._not_opened(in_doubt=self.sent >= 0 or not self.first)
        else:
            self._update_failed()

    def late(self, hop: Hop, answer: Message) -> None:
        tracker, session = self.tracker, self.session
        if self.denies_session(answer) and numbering.is_repeat(session, self.request):
            self._denied(Event.SERVER_LOST)  # no later request contradicts it
        elif codes.is_success(answer.result) and not self.diverted and not self.has_moved():
            answer_groups = tracker.reader.decode_answer(session.server, answer)
            tracker.server_view.stale_answer(session, answer_groups)
            if session.profile.proxy_may_update:  # elsewhere the audit brings a new request
                if numbering.is_repeat(session, self.request):
                    tracker.work.note_answer(session)
                push_policy(tracker, session, answer)

    def repeat_accepted(self, answer: Message, answer_groups: GroupAvps) -> None:
        """It may be a stored answer, whose groups are out of date."""
        tracker, session, asked = self.tracker, self.session, self.client_groups
        if tracker.offers.withheld and asked.assigned:  # such as those that it is deleting by now
            kept = [group for group in asked.assigned if group not in tracker.offers.withheld]
            asked = self.client_groups = asked._replace(assigned=tuple(kept))
        groups = tracker.client_view.with_request(self.client, session.membership, asked)
        tracker.table.regroup(session, groups)
        tracker.server_view.stale_answer(session, answer_groups)
        if answer_groups.has_info() and frozenset(answer_groups.assigned) != groups.server:
            tracker.work.sync(session)
        tracker.lifecycle.note_server_avps(session, answer)

    def _learn_capability(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> None:
        """From the answer to a first request, whatever has become of its session."""
        offered = self.pending is not None and bool(self.pending.offer.avps) and self.offering
        if offered and answer_groups is NONE and codes.is_success(answer.result):
            endpoints = self.tracker.endpoints
            server = endpoints.answerer(self.session.server, hop, answer)
            endpoints.learn(server, Capability.UNAWARE)

    def _offer_was_fatal(self, hop: Hop, answer: Message) -> bool:
        """Some servers refuse an unknown AVP even without its M bit. They get no more offers."""
        session, endpoints = self.session, self.tracker.endpoints
        if answer.meaning != codes.AVP_UNSUPPORTED or self.pending is None or not self.offering:
            return False
        blamed = scan(b"".join(answer.values(codes.FAILED_AVP))).marks & HAS_GROUP_AVP
        if not blamed or not self.pending.offer.avps or hop.aware:
            return False
        server = endpoints.answerer(session.server, hop, answer)
        server.advertised = False
        endpoints.learn(server, Capability.UNAWARE)
        return True

    def _move_to(self, hop: Hop, answer: Message) -> None:
        """The session's groups are offered to its new server with its next request."""
        tracker, session = self.tracker, self.session
        self.left_server(session.server, hop)
        tracker.offers.finish(session, self.pending)
        self.pending = None
        tracker.work.offer_with_next_request(session)
        server = tracker.endpoints.answerer(session.server, hop, answer)
        tracker.table.rebind(
            session, session.client, server, membership.server_restarted(session.membership)
        )
        if session.is_live() and numbering.is_repeat(session, self.request, strict=True):
            tracker.wanted.refresh(session, self.request)  # it has left without that

    def _opened(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> Refusal | None:
        tracker, session, pending, result = self.tracker, self.session, self.pending, answer.result
        if pending is None or not (codes.is_success(result) or result == codes.MULTI_ROUND_AUTH):
            unprocessed = result < 4000 and not self.first  # so an earlier copy may have opened it
            self._not_opened(in_doubt=result == codes.UNABLE_TO_DELIVER or unprocessed)
            return None
        server = tracker.endpoints.answerer(session.server, hop, answer)
        if result == codes.MULTI_ROUND_AUTH:
            tracker.table.rebind(session, session.client, server, EMPTY)
            tracker.lifecycle.report(session, Event.CHALLENGED)
            return None
        server.has_answered = True
        if answer.marks & HAS_LIFETIME and (
            answer.number(codes.AUTH_SESSION_STATE) == codes.NO_STATE_MAINTAINED
        ):
            tracker.lifecycle.report(session, Event.STATELESS)  # RFC 6733 §8.11
            return None
        groups = tracker.offers.opened(pending, answer_groups)
        tracker.lifecycle.note_server_avps(session, answer)
        # Other sessions may have taken the room since the request left (RFC 9390 §4.2.1).
        wanted, client = tracker.wanted, session.client.hop
        if (groups.by_server and not wanted.fits(groups.server, hop)) or (
            groups.by_client and not wanted.fits(groups.by_client, client)
        ):
            tracker.table.rebind(session, session.client, server, EMPTY)
            tracker.lifecycle.report(session, Event.OVER_LIMIT)
            reason = "its groups pass limits.groups or limits.groups_per_session"
            return Refusal(codes.RESOURCES_EXCEEDED, reason)
        tracker.lifecycle.report(session, Event.ACCEPTED)
        early = session.membership
        resent = (self.flags & codes.RETRANSMITTED != 0 or pending.unknown) and bool(
            groups.by_server
        )
        if resent:  # the proxy's own groups were in an earlier copy's offer
            own = [g for g in groups.by_server if group_avps.owner(g) == tracker.node.owner]
            groups = groups._replace(by_server=groups.by_server.difference(own))
        tracker.offers.agree(session, server, groups)
        if early.unconfirmed:
            left = tuple(early.unconfirmed - early.by_server)
            tracker.server_view.stale_answer(
                session, GroupAvps(assigned=tuple(early.by_server), removed=left)
            )
        if self.repeat or resent or (self.first and self.request.flags & codes.RETRANSMITTED):
            # The answer may be a stored one: the session, or a group, may have ended since.
            tracker.work.sync(session, tracker.work.grace)
        return None

    def _not_opened(self, in_doubt: bool) -> None:
        self.tracker.lifecycle.report(self.session, Event.UNANSWERED if in_doubt else Event.REFUSED)

    def _updated(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> None:
        tracker, session = self.tracker, self.session
        if not codes.is_success(answer.result):
            if answer.result != codes.PENDING_TRANSACTION or self.deleted_for:
                self._update_failed()
            if self.denies_session(answer):
                self._denied(Event.UPDATE_FATAL)
        else:
            self._accepted()
        if note_update(tracker, session, hop, answer, self.pending):
            stale = self.flags & codes.RETRANSMITTED != 0
            tracker.offers.updated(session, self.pending, self.client_groups, answer_groups, stale)

    def _denied(self, event: Event) -> None:
        tracker, session = self.tracker, self.session
        if (
            tracker.lifecycle.setup_time_left(session, self.sent) > 0
        ):  # it may still be setting it up
            tracker.work.sync(session, tracker.work.grace)
        else:
            tracker.lifecycle.report(session, event)

    def _accepted(self) -> None:
        tracker, session = self.tracker, self.session
        if session.state is State.DROPPED:  # a later success outweighs the 5002
            tracker.lifecycle.report(session, Event.ACCEPTED)
            tracker.wanted.refresh(session, self.request)
            if session.server.is_aware():
                tracker.work.sync(session)
        if not session.profile.numbered:
            tracker.lifecycle.renew(session)
        elif self.request.request_type == codes.TERMINATION_REQUEST:
            tracker.work.audit(session, tracker.work.grace)  # it may have been the only sub-session

    def _update_failed(self) -> None:
        """The client may now drop the session without a word (RFC 6733 §8.1)."""
        work = self.tracker.work
        work.audit(self.session, work.grace)
        if self.session.profile.merges_reauthorization:
            work.list_groups(self.session)  # so that its next request is not merged
        self.tracker.jobs.begin(self.deleted_for, work.reconfirm)  # and take a deletion as failed


class InitialRequest(UpdateRequest):
    _reopened = False  # the server has taken this repeat for a new session

    def load_threshold(self) -> float:
        return overload.NEW_SESSION if self.session.is_pending() else overload.ORDINARY

    def may_retry(self, result: int) -> bool:
        return result != codes.UNKNOWN_SESSION_ID and super().may_retry(result)

    def left_server(self, old: Endpoint, hop: Hop) -> None:
        # Through an agent or in a pool, a termination there could reach the live session.
        if not old.hop.relays and not old.hop.pools_with(hop):
            self.tracker.lifecycle.add_orphan(self.session, old)

    def repeat_accepted(self, answer: Message, answer_groups: GroupAvps) -> None:
        super().repeat_accepted(answer, answer_groups)
        self.tracker.work.mark_unread(self.session)
        groups, resent = self.session.membership, self.request.flags & codes.RETRANSMITTED != 0
        forgetful = bool(groups.server) or groups.restart & membership.SERVER_SUSPECTED != 0
        self._reopened = resent and forgetful and not answer_groups.has_info()
        if self._reopened and groups.server:
            self.tracker.work.sync(self.session)

    def deliver(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> None:
        super().deliver(hop, answer, answer_groups)
        if self._reopened:  # a client that has had the first answer discards this one
            push_policy(self.tracker, self.session, answer)

    def late(self, hop: Hop, answer: Message) -> None:
        tracker, session, own = self.tracker, self.session, self.session.server.hop
        if session.is_live():
            super().late(hop, answer)
        elif session.is_pending() and (hop is own or hop.pools_with(own)):
            # The client may not have read the error, so it keeps its time to ask again.
            server = tracker.endpoints.answerer(session.server, hop, answer)
            if codes.is_success(answer.result):
                tracker.table.rebind(session, session.client, server, session.membership)
                if not tracker.to_server.outstanding(session):
                    assigned = tracker.reader.decode_answer(server, answer).assigned
                    tracker.offers.in_flight.answered_late(session, frozenset(assigned))
        elif codes.is_success(answer.result):
            tracker.lifecycle.report(session, Event.REFUSED)  # the client has had an error
            self._end_at_server(hop, answer)

    def settle(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> Refusal | None:
        overtaken = self.session.state is State.CLOSED and not self.repeat
        if overtaken and codes.is_success(answer.result):
            self._end_at_server(hop, answer)  # its termination has come first
        refusal = super().settle(hop, answer, answer_groups)
        if refusal is None and codes.is_success(answer.result):
            self.forwarder.failures.accepted += 1
        return refusal

    def subject(self) -> Subject:
        return super().subject()._replace(opens=True)

    def _end_at_server(self, hop: Hop, answer: Message) -> None:
        tracker, session = self.tracker, self.session
        if tracker.table.find(session.wire_id(), self.application) is None:
            server = tracker.endpoints.answerer(session.server, hop, answer)
            tracker.lifecycle.add_orphan(session, server)
