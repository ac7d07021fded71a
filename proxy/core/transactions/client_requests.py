"""A client's request for one session, from its arrival to its answer."""

from typing import Final

from proxy.core.apps.base import Kind
from proxy.core.assignment.assignment import Flight, with_deletions
from proxy.core.peers.link import Link
from proxy.core.relay import addressing, overload
from proxy.core.relay.endpoints import Capability, Endpoint
from proxy.core.relay.forwarder import Relayed
from proxy.core.relay.hop import Hop
from proxy.core.sessions.lifecycle import stray_id
from proxy.core.sessions.membership import EMPTY, NO_GROUPS
from proxy.core.sessions.send_queue import ANSWER, RELAYED
from proxy.core.sessions.table import (
    ADOPTING,
    BOUND,
    DOUBT,
    DROPPED,
    EVICT,
    FRESH,
    GONE,
    OPEN,
    OPENING,
    OWED,
    SYNC,
    Session,
)
from proxy.core.transactions import own_to_client
from proxy.core.transactions.tracker import Tracker
from proxy.wire import codes, group_avps
from proxy.wire.avp import Refusal
from proxy.wire.group_avps import NONE, GroupAvps
from proxy.wire.message import HAS_GROUP_AVP, HAS_LIFETIME, Message, renumber, scan

_ROUND_GRACES: Final = 6  # a user may be typing a password


class ClientRequest(Relayed):
    def __init__(
        self,
        tracker: Tracker,
        source: Hop,
        link: Link,
        request: Message,
        client: Endpoint,
        session: Session,
        kind: Kind,
        wishes: GroupAvps,
    ) -> None:
        super().__init__(tracker.forwarder, source, link, request)
        self.tracker = tracker
        self.client = client
        self.session = session
        self.kind = kind
        self.wishes = wishes
        self.first = False  # the proxy knew nothing of the session before this request
        self._number = request.request_number  # as the server sees it
        self._repeat = False
        self._opens = False
        self._flight: Flight | None = None
        self._deleted = NO_GROUPS
        self._announced = NO_GROUPS  # the deletions that it carries to the server
        self._counted = False
        self._replay: Flight | None = None  # commands wait for its answer as for an assignment
        self._deleted_for: tuple[Session, ...] = ()  # whose view a deletion in it changes

    def submit(self) -> None:
        turns, session = self.tracker.to_server, self.session
        if turns.backlogs and self.kind is not Kind.ENDS:
            turns.promote(session, False)
        limit = self.tracker.node.max_pending
        if turns.is_free(session, RELAYED):
            self.start()
        elif self.kind is not Kind.ENDS and turns.is_full(session, limit):
            self.failed(Refusal(codes.TOO_BUSY, "too many requests wait for this session"))
        else:
            turns.submit(session, RELAYED, self.start)

    def start(self) -> None:
        tracker, session, request = self.tracker, self.session, self.request
        share = overload.ORDINARY
        if self.kind is Kind.ENDS:
            share = overload.TERMINATION
            if session.state != GONE:
                # The debt stays, usage and all, until the server has answered.
                tracker.lifecycle.client_ended(session, request.data)
            if tracker.assignment.in_flight and not session.to_server:
                tracker.assignment.in_flight.pop(session, None)  # from before a crash
            self._note_number()
        elif self.kind is Kind.OPENS and session.state == OPENING:
            share = overload.NEW_SESSION
        server = session.cohort.binding.server
        hop = server.hop if self.first and server.hop.is_up() else tracker.endpoints.route(server)
        if hop is None and not self.first and self._may_move():
            hop = self._move(server.hop)
        if hop is None:
            self.failed(self.forwarder.undeliverable(server.hop, "is not connected"))
            return
        refusal = self.forwarder.overload.check(self.link, request, hop, share)
        if refusal is not None:
            self.failed(refusal)
            return
        session.to_server += 1
        self._counted = True
        if self.kind is not Kind.ENDS:
            self._note_number()
        tracker.table.touch(session)
        if self.wishes.deleted:
            self._deleted_for = tracker.assignment.sessions_at(self.client, self.wishes.deleted)
            for member in self._deleted_for:
                tracker.lifecycle.told(member)
            self._deleted = tracker.assignment.deleted_by_client(self.client, self.wishes.deleted)
            tracker.assignment.freeze(self._deleted, 1)  # until the client has its answer
        self._compose(hop)
        self.forwarder.send(hop, self)

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        session = self.session
        if session.state == GONE:
            return None
        if answer is not None and self._offer_was_fatal(lost, answer):
            hop: Hop | None = lost
            self.end_to_end = self.client.ids.next()  # or it would be taken for a duplicate
        elif self._may_move():
            hop = self.alternative(lost, answer)
            if hop is not None:
                self._bind(hop, unanswered=answer is None)
        elif answer is None or self.may_retry(answer.result):
            hop = self.tracker.endpoints.route(session.cohort.binding.server, self.tried)
        else:
            return None
        if hop is not None:
            self._compose(hop)
        return hop

    def may_retry(self, result: int) -> bool:
        # A session from before the proxy's time may be at any server of the realm.
        searching = self.first and self.kind is not Kind.OPENS
        return super().may_retry(result) or (searching and result == codes.UNKNOWN_SESSION_ID)

    def answered(self, hop: Hop, answer: Message) -> None:
        tracker, session = self.tracker, self.session
        session.to_server -= 1
        opening = session.state == OPENING and self.kind is not Kind.OTHER
        self._opens = opening
        got = NONE
        if self._announced:
            server, accepted = session.cohort.binding.server, codes.is_success(answer.result)
            tracker.assignment.deletions_answered(server, self._announced, accepted)
        if answer.marks & HAS_GROUP_AVP:
            stale = self._repeat or self.flags & codes.RETRANSMITTED != 0
            got = tracker.read_answer(tracker.answerer(session, hop, answer), answer, stale)
        if self.kind is Kind.ENDS:
            self._ended(answer.result, True)
        else:
            tracker.lifecycle.note_usage(self.request, answer.result)
            if opening:
                refusal = self._opened(hop, answer, got)
                if refusal is not None:
                    self._thaw()
                    self.forwarder.refuse(self.source, self.link, self.request, refusal)
                    return
            elif self.kind is not Kind.OTHER:
                self._updated(hop, answer, got)
        tracker.assignment.land(session, self._replay, True, False)
        self.deliver(hop, answer, got, behind_commands=not opening)
        if opening and tracker.to_client.backlogs:
            tracker.to_client.promote(session, False)  # this answer decides, and no later one
        tracker.to_server.advance(session)

    def deliver(self, hop: Hop, answer: Message, got: GroupAvps, behind_commands: bool) -> None:
        tracker, session = self.tracker, self.session
        if behind_commands and session.state == OPEN:
            own_to_client.make_way(tracker, session, answer)
            if not tracker.to_client.is_free(session, ANSWER):
                tracker.to_client.submit(session, ANSWER, lambda: self._write(hop, answer, got))
                return
        self._write(hop, answer, got)

    def failed(self, refusal: Refusal) -> None:
        tracker, session = self.tracker, self.session
        if self._counted:
            session.to_server -= 1
        tracker.assignment.land(session, self._flight or self._replay, False, False)
        tracker.assignment.deletions_answered(session.cohort.binding.server, self._announced, False)
        if self.kind is Kind.ENDS:
            self._ended(refusal.result, False)
        else:
            tracker.lifecycle.note_usage(self.request, refusal.result)
            if session.state == OPENING:
                self._not_opened(maybe=self.sent >= 0 or not self.first)
            elif self.kind is not Kind.OTHER:
                self._update_failed()
        self._thaw()
        super().failed(refusal)
        tracker.to_server.advance(session)

    def late(self, hop: Hop, answer: Message) -> None:
        tracker, session = self.tracker, self.session
        accepted = codes.is_success(answer.result)
        if self.kind is Kind.ENDS:
            if accepted and session.state == OWED:
                tracker.table.remove(session)
        elif self.kind is Kind.OPENS and session.state != OPEN:
            current = tracker.table.find(session.wire_id(), self.application)
            if accepted and (
                current is None
                or (current is session and session.state == OPENING and not session.to_server)
            ):
                tracker.table.remove(session)
                tracker.lifecycle.stray(session, tracker.answerer(session, hop, answer))
        elif session.cohort.binding.profile.is_fatal(answer.result):
            tracker.lifecycle.server_dropped(session, client_hears=False)
        elif accepted:
            server = session.cohort.binding.server
            tracker.assignment.note_stale(session, tracker.assignment.read_answer(server, answer))

    # On the way out

    def _note_number(self) -> None:
        session, request = self.session, self.request
        if self.kind is Kind.OTHER:
            return
        if request.request_number >= 0 and session.cohort.binding.profile.numbered:
            self._repeat = request.request_number <= session.number
            self._number = session.server_number(request.request_number)
        elif not session.cohort.binding.profile.numbered:
            self._repeat = request.end_to_end == session.number
            session.number = request.end_to_end

    def _compose(self, hop: Hop) -> None:
        tracker, session, request = self.tracker, self.session, self.request
        assignment, server = tracker.assignment, session.cohort.binding.server
        body = request.plain_body()
        if self._number != request.request_number:
            body = renumber(body, self._number)
        if self._may_move():
            self.body = body
            self.address(hop)
            body = self.body
        else:
            body = addressing.readdress(self.forwarder, request, body, server, hop)
        deleting = NO_GROUPS
        if assignment.deletions and not self._repeat and not self.flags & codes.RETRANSMITTED:
            deleting = assignment.take_deletions(server)  # a duplicate would change nothing
        if self.kind is Kind.ENDS or self.kind is Kind.OTHER:
            pass
        elif session.state == OPENING:
            offers = tracker.endpoints.takes_offers(server)
            self._flight = assignment.begin_opening(session, self.wishes, offers)
        elif session.state == OPEN and self._flight is None:
            if not self._repeat or request.request_number == session.number:
                assignment.refresh(session, request)
            if not self._repeat:
                self._flight = assignment.begin_update(session, self.wishes, server.is_aware())
            elif server.is_aware() and session not in assignment.in_flight:
                assignment.await_retransmission(session)
                self._replay = assignment.in_flight[session]
        if deleting:
            assignment.freeze(deleting, -1)
            self._announced |= deleting
        if self._announced:
            body += with_deletions(self._flight, self._announced)
        elif self._flight is not None:
            body += self._flight.offer.avps
        self.body = body + self.source.route_record

    def _offer_was_fatal(self, hop: Hop, answer: Message) -> bool:
        """Some servers refuse an unknown AVP even without its M bit. They get no more offers."""
        if answer.result != codes.AVP_UNSUPPORTED or self.session.state != OPENING:
            return False
        server, endpoints = self.tracker.answerer(self.session, hop, answer), self.tracker.endpoints
        blamed = scan(b"".join(answer.values(codes.FAILED_AVP))).marks & HAS_GROUP_AVP
        if not blamed or server.is_aware() or self._flight is None or not self._flight.offer.avps:
            return False
        endpoints.learn(server, Capability.UNAWARE)
        return not endpoints.takes_offers(self.session.cohort.binding.server)

    def _may_move(self) -> bool:
        """Whether no server is known to hold the session."""
        session = self.session
        return self.first or (session.state == OPENING and not session.flags & BOUND)

    def _move(self, lost: Hop) -> Hop | None:
        self.tried = (lost,)
        hop = self.alternative(lost, None)
        if hop is not None:
            self._bind(hop, unanswered=True)
        return hop

    def _bind(self, hop: Hop, unanswered: bool) -> None:
        tracker, session = self.tracker, self.session
        old = session.cohort.binding
        lost = old.server.hop
        # Through an agent or in a pool, a termination there could reach the live session.
        if unanswered and self.kind is Kind.OPENS and not lost.relays and not lost.pools_with(hop):
            tracker.lifecycle.stray(session, old.server)
        binding = tracker.table.binding(old.profile, old.client, guess(tracker, hop, self.request))
        tracker.table.move(session, binding, EMPTY)
        forget_stray(tracker, session)

    # On the way back

    def _opened(self, hop: Hop, answer: Message, got: GroupAvps) -> Refusal | None:
        tracker, session, flight = self.tracker, self.session, self._flight
        table, assignment, result = tracker.table, tracker.assignment, answer.result
        assignment.land(session, flight, True, False)
        if flight is None or not (codes.is_success(result) or result == codes.MULTI_ROUND_AUTH):
            self._not_opened(
                maybe=result == codes.UNABLE_TO_DELIVER or (result < 4000 and not self.first)
            )
            return None
        old = session.cohort.binding
        server = tracker.answerer(session, hop, answer)
        binding = old if server is old.server else table.binding(old.profile, old.client, server)
        if result == codes.MULTI_ROUND_AUTH:
            session.flags |= BOUND
            table.move(session, binding, EMPTY)
            tracker.agenda.add(session, _ROUND_GRACES * tracker.lifecycle.grace)
            return None
        if got is NONE:
            known = Capability.UNAWARE if flight.offer.avps else server.capability
            tracker.endpoints.learn(server, known)
        if answer.marks & HAS_LIFETIME and (
            answer.number(codes.AUTH_SESSION_STATE) == codes.NO_STATE_MAINTAINED
        ):
            table.remove(session)  # RFC 6733 §8.11: no termination will come
            return None
        groups = assignment.opened(flight, got)
        session.flags = session.flags & ~ADOPTING | FRESH
        session.seen = tracker.node.second
        tracker.lifecycle.note_terms(session, answer)
        if groups.by_server and not assignment.fits(groups.server):  # RFC 9390 §4.2.1
            table.move(session, binding, EMPTY)
            tracker.lifecycle.owe(session, 0.0)
            reason = "the server's groups pass limits.groups or limits.groups_per_session"
            return Refusal(codes.RESOURCES_EXCEEDED, reason)
        table.set_state(session, OPEN)
        early = session.cohort.membership
        assignment.commit(session, binding, groups)
        if early.unsure:
            left = tuple(early.unsure - early.by_server)
            assignment.note_stale(session, GroupAvps(assigned=tuple(early.by_server), removed=left))
        if self._repeat or (self.first and self.request.flags & codes.RETRANSMITTED):
            # The answer may be a stored one: the session, or a group, may have ended since.
            tracker.lifecycle.mark(session, SYNC, tracker.lifecycle.grace)
        return None

    def _not_opened(self, maybe: bool) -> None:
        """`maybe` the server has the session all the same. The client gets time to try again."""
        tracker, session = self.tracker, self.session
        if maybe and not session.flags & ADOPTING:
            tracker.agenda.add(session, tracker.lifecycle.grace)
        elif not session.to_server:
            tracker.table.remove(session)

    def _updated(self, hop: Hop, answer: Message, got: GroupAvps) -> None:
        tracker, session, result = self.tracker, self.session, answer.result
        accepted = codes.is_success(result)
        if self._repeat and accepted:
            # It may be a stored answer, whose groups are out of date.
            groups = tracker.assignment.wished(session.cohort.membership, self.wishes)
            tracker.table.regroup(session, groups)
            tracker.assignment.note_stale(session, got)
            if got.has_info() and frozenset(got.assigned) != groups.server:
                tracker.lifecycle.mark(session, SYNC, 0.0)
            if self.kind is Kind.OPENS:
                tracker.lifecycle.told(session)
            tracker.lifecycle.note_terms(session, answer)
            return
        numbered = session.cohort.binding.profile.numbered
        if accepted and session.state == DROPPED and not numbered:
            session.flags &= ~EVICT  # such a server takes an update for a new session
            tracker.table.set_state(session, OPEN)
        if accepted and not numbered:
            tracker.lifecycle.renew(session)
        if not accepted and (result != codes.PENDING_TRANSACTION or self._deleted_for):
            self._update_failed()
        tracker.update_answered(session, hop, answer, got, self._flight, self.wishes, True)

    def _update_failed(self) -> None:
        """The client may now drop the session without a word (RFC 6733 §8.1)."""
        self.tracker.lifecycle.mark(self.session, DOUBT, self.tracker.lifecycle.grace)
        for member in self._deleted_for:  # it may take the deletion to have failed too
            self.tracker.lifecycle.doubt(member)

    def _ended(self, result: int, by_server: bool) -> None:
        lifecycle, session = self.tracker.lifecycle, self.session
        if session.state == OWED:
            lifecycle.termination_answered(session, result, by_server)
        elif not self._repeat:
            lifecycle.note_usage(self.request, result)

    def _write(self, hop: Hop, answer: Message, got: GroupAvps) -> None:
        tracker, session = self.tracker, self.session
        own_to_client.note_passing(session, answer)
        body = answer.plain_body()
        # Also for a stored answer to a session that is gone, whose numbers nobody remembers.
        if answer.request_number != self.request.request_number >= 0:
            body = renumber(body, self.request.request_number)
        if self.client.is_aware() and not codes.is_protocol_error(answer.result):
            said = NONE
            if codes.is_success(answer.result) and self.client is session.cohort.binding.client:
                deleted = tracker.deletions_for_client(session.cohort.binding.server, got)
                if self._repeat:  # the client may drop this answer, or act on it only now
                    for member in tracker.assignment.sessions_at(
                        self.client, deleted | self._deleted
                    ):
                        tracker.lifecycle.doubt(member)
                said = tracker.tell_client(
                    session, self.wishes, deleted | self._deleted, self._opens
                )
            body += group_avps.encode(said._replace(capable=True))
        # The client discards this answer if the request's first copy has had a 3002.
        repeated = self.request.flags & codes.RETRANSMITTED and self.kind is not Kind.ENDS
        if repeated or (self.link.closed and session.flags & FRESH):
            tracker.lifecycle.doubt(session)
        self._thaw()
        self.reply(answer.result, self.restore(hop, answer, body))

    def _thaw(self) -> None:
        if self._deleted:
            self.tracker.assignment.freeze(self._deleted, -1)


def guess(tracker: Tracker, hop: Hop, request: Message) -> Endpoint:
    """The server that will probably answer. The answer itself settles it."""
    node, endpoints = tracker.node, tracker.endpoints
    if not hop.relays:
        return endpoints.own(hop, request.application)
    host, realm = request.destination_host, request.destination_realm
    if not host or host.lower() in node.names or len(endpoints.all) >= node.config.limits.hosts:
        host = hop.identity
    if not realm or (node.config.hide.servers and realm == node.realm):
        realm = hop.realm()
    return endpoints.ensure(hop, request.application, host, realm)


def forget_stray(tracker: Tracker, session: Session) -> None:
    """The session is back at a server where it was to be ended."""
    if tracker.table.suffixed:
        stray = tracker.table.sessions.get(stray_id(session, session.cohort.binding.server))
        if stray is not None:
            if stray.spent:  # its termination has used a number, and may have ended it
                session.number, session.spent = stray.number, stray.spent
            tracker.table.remove(stray)
