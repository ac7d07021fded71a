"""A client's request for one session, from its arrival to its answer.

This class serves one that does nothing to the session, such as an ACR. The kinds that open,
update or end it are its subclasses.
"""

from collections.abc import Sequence

from proxy.core.apps.grant import granted_in
from proxy.core.assignment import offers
from proxy.core.assignment.in_flight import PendingOffer
from proxy.core.peers import Link
from proxy.core.relay import Endpoint, Hop, Relayed, addressing, overload
from proxy.core.relay.failures import Subject
from proxy.core.relay.hop import Facts
from proxy.core.sessions import EMPTY, NO_GROUPS, Groups, Rank, Session, State, numbering
from proxy.core.transactions import own_update
from proxy.core.transactions.subjects import of_session_request
from proxy.core.transactions.tracker import Tracker
from proxy.wire import NONE, GroupAvps, Refusal, answers, codes, group_avps
from proxy.wire.message import HAS_GROUP_AVP, HAS_RULE_REPORT, HAS_SUB_SESSION, Message, renumber


class ClientRequest(Relayed):
    def __init__(
        self,
        tracker: Tracker,
        link: Link,
        request: Message,
        client: Endpoint,
        session: Session,
        client_groups: GroupAvps,
    ) -> None:
        super().__init__(tracker.forwarder, client.hop, link, request)
        self.tracker = tracker
        self.client = client
        self.session = session
        self.client_groups = client_groups
        self.first = False  # the proxy knew nothing of the session before this request
        self.bound = False  # and a binding has chosen its server
        self.repeat = False  # the server may have seen it, and may give a stored answer
        self.diverted = False  # to the server that it names, which is not the session's own
        self.asked = session.server  # its server when the request left
        self.opens = False  # its answer is the session's first
        self.offering = True  # until the server refuses the request for its group AVPs
        self.pending: PendingOffer | None = None
        self.deleted_for: Sequence[Session] = ()  # whose view a deletion in it changes
        self._number = request.request_number  # as the server sees it
        self._deleted = NO_GROUPS  # by the client
        self._announced = NO_GROUPS  # the deletions that it carries to the server
        self._counted = False

    # What each kind decides

    def load_threshold(self) -> float:
        """How full the next hop may be."""
        return overload.ORDINARY

    def goes_where_named(self, own: Hop | None, available: bool) -> bool:
        """Whether it goes to its Destination-Host, if that is not the session's server.

        Accounting may have a server of its own (RFC 6733 §9.3).
        """
        return True

    def carries_deletions(self) -> bool:
        """Accounting may be served apart from the sessions and their groups."""
        return False

    def leaving(self) -> None:
        """It has a next hop with room."""

    def make_offer(self, deleting: Groups) -> None:
        """Set `pending`, if it is to carry the session's groups."""

    def settle(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> Refusal | None:
        """Act on the answer. Returns what the client gets in its place, if anything."""
        self.tracker.usage.note(self.source, self.request, answer.result)
        return None

    def settle_failure(self, refusal: Refusal) -> None:
        self.tracker.usage.note(self.source, self.request, refusal.result)

    def left_server(self, old: Endpoint, hop: Hop) -> None:
        """That server may have the session, and the request has gone to another through `hop`."""

    def may_be_discarded(self) -> bool:
        """A client discards the answer to a retransmission if the first copy has had a 3002."""
        return self.request.flags & codes.RETRANSMITTED != 0

    # On the way out

    def submit(self) -> None:
        queue, session = self.tracker.to_server, self.session
        queue.promote(session)
        if queue.is_free(session, Rank.RELAYED):
            self.start()
        elif queue.is_full(session, self.source):
            self.failed(Refusal(codes.TOO_BUSY, "too many requests wait for this session"))
        else:
            queue.submit(session, Rank.RELAYED, self.start)

    def start(self) -> None:
        tracker, session = self.tracker, self.session
        server = session.server
        hop = server.hop if self.first and server.hop.is_up() else self._next_hop()
        if hop is None and not self.first and self._may_move():
            self.tried = (server.hop,)
            hop = self._move(server.hop, None)
        if hop is None:
            named = self.forwarder.router.named(self.request.destination_host, is_server=True)
            away = named if self.diverted and named is not None else server.hop
            self.failed(self.forwarder.undeliverable(away, "is not connected"))
            return
        if self.forwarder.doic.reports:
            is_own = hop is server.hop or hop.relays
            host = server.name if is_own and not self.diverted else hop.name
            hop = self.abate(hop, host, self.load_threshold())
            if hop is None:
                return
        refusal = self.forwarder.overload.check(
            self.source, self.link, self.request, hop, self.load_threshold()
        )
        if refusal is not None:
            self.failed(refusal)
            return
        tracker.to_server.begin(session)
        self._counted = True
        self.leaving()
        tracker.table.touch(session)
        if self.client_groups.deleted:
            groups = frozenset(self.client_groups.deleted)
            self.deleted_for = tracker.table.sessions_at(self.client, groups)
            tracker.jobs.begin(self.deleted_for, tracker.work.mark_unread)
            self._deleted = tracker.deletions.by_peer(self.client, self.client_groups.deleted)
            tracker.offers.withhold(self._deleted)  # until the client has its answer
        self.compose(hop)
        self.forwarder.send(hop, self)

    def is_unbound(self) -> bool:
        return self.first and not self.bound

    def is_spared(self) -> bool:
        urns = self.request.values(codes.SERVICE_URN)  # TS 29.214 §A.5
        if any(urn.lower().removeprefix(b"urn:service:").startswith(b"sos") for urn in urns):
            return True
        return super().is_spared() or self.tracker.overrides.is_emergency(self.session.shared)

    def divert(self, hop: Hop) -> Hop | None:
        tracker, session = self.tracker, self.session
        if not self.is_unbound():
            mate = tracker.endpoints.route(session.server, self.tried)
            return mate if mate is not None and mate.pools_with(hop) else None
        other = super().divert(hop)
        if other is not None:
            server = tracker.endpoints.guess(other, self.request)
            tracker.table.rebind(session, session.client, server, EMPTY)
        return other

    def facts(self) -> Facts | None:
        return self.session.facts_in_context()

    def take_number(self) -> None:
        self.repeat = numbering.is_repeat(self.session, self.request)
        self._number = numbering.note_request(self.session, self.request)
        if not self.repeat:
            self.tracker.work.await_first_answer(self.session)

    def compose(self, hop: Hop) -> None:
        deletions, server, request = self.tracker.deletions, self.session.server, self.request
        if self._announced and not self.asked.shares_view_with(server):
            deletions.answered(self.asked, self._announced, accepted=False)
            self._announced = NO_GROUPS
        self.asked, self.body = server, request.plain_body()
        if self._number != request.request_number:
            self.body = renumber(self.body, self._number)
        if request.marks & HAS_RULE_REPORT:
            self.body = self.tracker.overrides.without_reports(self.session, self.body)
        chosen = server.has_answered and server.name != hop.name and hop.relays  # by an agent
        if self._may_move() and not chosen:
            self.address(hop)
        elif not self.diverted:
            self.body = addressing.readdress(self.forwarder, request, self.body, server, hop)
        deleting = NO_GROUPS
        carries = bool(deletions.unsent) and self.carries_deletions()
        if carries and not self.diverted and not self._may_be_duplicate():
            deleting = deletions.take(server)
            self._announced |= deleting
        offered = b""
        if not self.diverted:
            self.make_offer(deleting)
            if self.offering:
                offered = offers.encode(self.pending, self._announced)
        self.body = self.body + (offered + self.source.route_record)

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        hop = None
        if self.session.is_final():
            return None
        if self._may_move():
            hop = self._move(lost, answer)
        elif answer is None or self.may_retry(answer.meaning):
            hop = self._next_hop()
        if hop is not None:
            self.compose(hop)
        return hop

    def may_retry(self, result: int) -> bool:
        # A session from before the proxy's time may be at any server of the realm.
        return super().may_retry(result) or (self.first and result == codes.UNKNOWN_SESSION_ID)

    def _next_hop(self) -> Hop | None:
        """RFC 8506 §5.7: a client whose server has failed names the secondary."""
        server, host = self.session.server, self.request.destination_host
        own = self.tracker.endpoints.route(server, self.tried)
        self.diverted = False
        if not host or host == server.host or self._may_move():
            return own
        name, named = host.lower(), self.forwarder.router.named(host, is_server=True)
        unknown = named is None and name != server.name and name not in self.tracker.node.names
        if unknown and server.hop.relays:
            named = own  # the agent may know that host
        elif named is None or named is server.hop or named is own or named.pools_with(server.hop):
            return own
        available = named is not None and named.is_up() and named not in self.tried
        self.diverted = self.goes_where_named(own, available)
        return (named if available else None) if self.diverted else own

    def own_server_fails(self, own: Hop | None) -> bool:
        queue, session = self.tracker.to_server, self.session
        if own is None or not own.is_healthy() or queue.has_timed_out(session):
            return True
        resent = self.request.flags & codes.RETRANSMITTED != 0
        return resent and queue.outstanding(session) > self._counted

    def has_moved(self) -> bool:
        """Whether the session has gone to another server since the request left."""
        asked, server = self.asked, self.session.server
        return asked is not server and asked.has_answered and not asked.shares_view_with(server)

    def is_from_holder(self, hop: Hop, answer: Message) -> bool:
        return self.first or self.diverted or self.asked.has_sent(answer, hop)

    def denies_session(self, answer: Message) -> bool:
        """Only its own server's 5002 shows that the session is gone."""
        elsewhere = self.diverted or self.has_moved() or self.request.marks & HAS_SUB_SESSION
        return answer.meaning == codes.UNKNOWN_SESSION_ID and not elsewhere

    def _may_be_duplicate(self) -> bool:
        return self.repeat or self.flags & codes.RETRANSMITTED != 0

    def _may_move(self) -> bool:
        """Whether no server is known to hold the session."""
        state = self.session.state
        return self.first or state is State.OPENING or state is State.ADOPTING

    def _move(self, lost: Hop, answer: Message | None) -> Hop | None:
        tracker, session, tried = self.tracker, self.session, self.tried
        if session.state is State.OPENING and not tracker.ended.is_empty():
            # Those would give their stored answer, for a session that they no longer have.
            servers = self.forwarder.router.server_hops.values()
            self.tried += tuple(
                [each for each in servers if tracker.lifecycle.has_ended_orphan(session, each)]
            )
        hop, self.tried = self.alternative(lost, answer), tried
        if hop is not None:
            if answer is None:
                self.left_server(session.server, hop)
            server = tracker.endpoints.guess(hop, self.request)
            tracker.table.rebind(session, session.client, server, EMPTY)
            tracker.lifecycle.reclaim_orphan(session)
        return hop

    # On the way back

    def answered(self, hop: Hop, answer: Message) -> None:
        tracker, session = self.tracker, self.session
        tracker.to_server.end(session)
        tracker.to_server.note_timeout(session, timed_out=False)
        if self._announced:
            accepted = codes.is_success(answer.result) and self.offering and not self.diverted
            tracker.deletions.answered(session.server, self._announced, accepted)
        answer_groups = NONE
        if answer.marks & HAS_GROUP_AVP:
            sender = tracker.endpoints.answerer(session.server, hop, answer)
            answer_groups = tracker.reader.take_answer(sender, answer, self._may_be_duplicate())
        refusal = self.settle(hop, answer, answer_groups)
        if refusal is not None:
            self.refuse(refusal)
        elif self.opens:
            self._write(hop, answer, answer_groups)
            tracker.to_client.promote(session)  # this answer decides, and no later one
        else:
            self.deliver(hop, answer, answer_groups)
        tracker.to_server.advance(session)

    def deliver(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> None:
        """Behind whatever the server has sent earlier for the session."""
        queue, session = self.tracker.to_client, self.session
        if session.is_live():
            own_update.make_way(self.tracker, session, answer)
            if not queue.is_free(session, Rank.ANSWER):
                queue.submit(session, Rank.ANSWER, lambda: self._write(hop, answer, answer_groups))
                return
        self._write(hop, answer, answer_groups)

    def failed(self, refusal: Refusal) -> None:
        tracker, session = self.tracker, self.session
        if self._counted:
            tracker.to_server.end(session)
            tracker.to_server.note_timeout(session, timed_out=True)
        tracker.offers.unanswered(session, self.pending)
        tracker.deletions.answered(session.server, self._announced, accepted=False)
        self.settle_failure(refusal)
        self.refuse(refusal)
        tracker.to_server.advance(session)

    def refuse(self, refusal: Refusal) -> None:
        self.tracker.offers.stop_withholding(self._deleted)
        super().refuse(refusal)

    def subject(self) -> Subject:
        return of_session_request(self.source, self.request, self.session)

    def confirm(self) -> None:
        """Answer 2001 in the server's name."""
        self.tracker.offers.stop_withholding(self._deleted)
        extra = group_avps.CAPABILITY if self.client.is_aware() else b""
        data = answers.answer(self.request, self.session.server.origin, codes.SUCCESS, extra)
        self.reply(codes.SUCCESS, data)

    def _write(self, hop: Hop, answer: Message, answer_groups: GroupAvps) -> None:
        tracker, session, request = self.tracker, self.session, self.request
        if tracker.to_client.outstanding(session) and session.profile.has_policy(answer):
            tracker.to_client.overtake(session)  # an answer does not wait for that request
        body = answer.plain_body()
        # Also for a stored answer to a session that is gone, whose numbers nobody remembers.
        if answer.request_number != request.request_number >= 0:
            body = renumber(body, request.request_number)
        if session.profile.takes_overrides and session.is_live():
            body = self._with_overrides(body, codes.is_success(answer.result))
        unconfirmed = self.may_be_discarded()
        if self.client.is_aware() and not codes.is_protocol_error(answer.result):
            # An audit or a timeout since the request came is for an error that went first.
            unconfirmed = unconfirmed or tracker.to_server.has_timed_out(session)
            unconfirmed = unconfirmed or (session.needs_audit() and not session.needs_restating())
            avps = NONE
            if codes.is_success(answer.result) and self.client is session.client:
                avps = self._tell_client(answer_groups, unconfirmed or self.repeat)
            body += group_avps.encode(avps._replace(capable=True))
        if unconfirmed or (self.link.closed and tracker.work.told_since(session, 0)):
            tracker.work.reconfirm(session)
        if self._deleted:
            tracker.offers.stop_withholding(self._deleted)
        self.reply(answer.result, self.restore(hop, answer, body))

    def _with_overrides(self, body: bytes, accepted: bool) -> bytes:
        tracker, session, granted = self.tracker, self.session, granted_in(body)
        is_initial = accepted and self.request.request_type == codes.INITIAL_REQUEST
        if not (granted or is_initial):
            return body
        early = session.grant.ambr
        # A client that has gone on to its next request has had this one's answer.
        passed = self.repeat and self.request.request_number < numbering.last_request(session)
        is_first = accepted and not passed and tracker.work.is_first_answer(session, self.repeat)
        is_news = is_first or (accepted and self.opens)
        body = tracker.overrides.pass_on(session, body, granted, is_news)
        if is_initial and tracker.overrides.any_in_force:
            body += tracker.overrides.first_rules(session, certain=self.opens and not early)
        return body

    def _tell_client(self, answer_groups: GroupAvps, unconfirmed: bool) -> GroupAvps:
        tracker, session = self.tracker, self.session
        deleted = self._deleted | tracker.deletions.shown_to_clients(
            session.server, answer_groups.deleted
        )
        if unconfirmed and deleted:  # the client may drop this answer, or act on it only now
            members = [*self.deleted_for, *tracker.table.sessions_at(self.client, deleted)]
            tracker.jobs.begin(members, tracker.work.reconfirm)
        return tracker.client_view.tell(session, self.client_groups, deleted, self.opens)
