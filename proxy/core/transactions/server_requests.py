"""A server's request for one known session, from its arrival to its answer."""

from proxy.core.peers.link import Link
from proxy.core.relay import addressing
from proxy.core.relay.endpoints import Endpoint
from proxy.core.relay.forwarder import Relayed
from proxy.core.relay.hop import Hop
from proxy.core.sessions.membership import Membership
from proxy.core.sessions.send_queue import RELAYED
from proxy.core.sessions.table import ASKED, HELD, OPEN, OPENING, OWED, SYNC, Session
from proxy.core.transactions import own_to_client
from proxy.core.transactions.tracker import Tracker
from proxy.wire import answers, codes, group_avps
from proxy.wire.avp import Refusal
from proxy.wire.group_avps import NONE, GroupAvps
from proxy.wire.message import Message


class ServerRequest(Relayed):
    def __init__(
        self,
        tracker: Tracker,
        link: Link,
        request: Message,
        sender: Endpoint,
        session: Session,
        said: GroupAvps,
    ) -> None:
        super().__init__(tracker.forwarder, sender.hop, link, request)
        self._tracker = tracker
        self._sender = sender
        self._session = session
        self._said = said
        self._echo = NONE if said is NONE else GroupAvps(capable=True)
        self._arrived = tracker.node.now
        self._was_open = False
        self._counted = False
        self._told: frozenset[bytes] = frozenset()
        self._deleted_for: tuple[Session, ...] = ()  # whose view a deletion in it changes
        self._untold: Membership | None = None  # the client's view, should it ignore the new one

    def submit(self) -> None:
        """Raises Refusal if the request cannot go to the client."""
        tracker, session, sender = self._tracker, self._session, self._sender
        server = session.cohort.binding.server
        undecided = session.state == OPENING and server.hop is sender.hop
        if not undecided and not server.accepts_server(sender.hop, sender.name):
            raise tracker.forbid(sender.hop, "the session belongs to another server")
        if session.state == OWED:
            if session.debt and not session.to_server and not session.flags & HELD:
                # After 5002 the server would no longer take the usage that waits here.
                tracker.agenda.add(session, 0.0)
                raise Refusal(codes.TOO_BUSY, "the session's termination is about to be sent")
            # The server may now drop it, so no group termination must name it.
            tracker.lifecycle.unhold(session, 0.0)
            raise Refusal(codes.UNKNOWN_SESSION_ID, "the client has ended the session")
        if tracker.to_client.is_full(session, tracker.node.config.limits.pending):
            raise Refusal(codes.TOO_BUSY, "too many requests wait for this session")
        tracker.lifecycle.note_terms(session, self.request)
        if session.state == OPEN and self._said.has_info():
            repeated = self.flags & codes.RETRANSMITTED != 0
            self._echo = tracker.assignment.told_by_server(session, sender, self._said, repeated)
        elif self._said.has_info() and session.state == OPENING:
            tracker.assignment.told_early(session, self._said)
        own_to_client.make_way(tracker, session, self.request)
        tracker.to_client.submit(session, RELAYED, self.start)

    def start(self) -> None:
        tracker, session = self._tracker, self._session
        binding = session.cohort.binding
        hop = tracker.endpoints.route(binding.client)
        if hop is None:
            self.failed(self.forwarder.undeliverable(binding.client.hop, "is not connected"))
            return
        if tracker.node.now - self._arrived > tracker.node.config.timeouts.request:
            self.failed(self.forwarder.undeliverable(hop, "is slow with earlier requests"))
            return
        self._was_open = session.state != OPENING
        session.to_client += 1
        self._counted = True
        if self._prompts() and binding.profile.reauthorizes:
            session.flags |= ASKED  # the follow-up lists the session's groups (RFC 9390 §4.2.3)
        body = addressing.readdress(
            self.forwarder, self.request, self.request.plain_body(), binding.client, hop
        )
        if self._said.has_info() and binding.client.is_aware():
            self._untold = session.cohort.membership
            deleted = tracker.deletions_for_client(self._sender, self._said)
            self._deleted_for = tracker.assignment.sessions_at(binding.client, deleted)
            body += group_avps.encode(tracker.tell_client(session, NONE, deleted))
            self._told = session.cohort.membership.client
        self.body = body + self.source.route_record
        self.send(hop)

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        client = self._session.cohort.binding.client
        return self._tracker.endpoints.route(client, self.tried) if answer is None else None

    def answered(self, hop: Hop, answer: Message) -> None:
        tracker, session, result = self._tracker, self._session, answer.result
        binding = session.cohort.binding
        profile = binding.profile
        session.to_client -= 1
        binding.client.heard = tracker.node.now
        got = tracker.read_answer(binding.client, answer)
        if self._was_open:  # before its first answer, a client may not know the session yet
            tracker.lifecycle.client_answered(session, result, profile.releases(self.request))
        if not codes.is_success(result):
            self._doubt_deletion()
        if self._untold is not None and self.flags & codes.RETRANSMITTED:
            tracker.lifecycle.doubt(session)  # as a duplicate, it has told the client nothing
        if self._untold is not None and session.state == OPEN:
            told = session.cohort.membership
            if self._told != self._untold.client and not got.has_info():
                if told.client == self._told:
                    tracker.table.regroup(session, told._replace(client=self._untold.client))
                tracker.lifecycle.doubt(session)  # later messages took this one as read
        if self._prompts() and not profile.reauthorizes:
            # There is no follow-up to wait for, so the proxy sends one.
            if codes.is_success(result) and not own_to_client.has_policy(session, self.request):
                tracker.lifecycle.mark(session, SYNC, 0.0)
        elif result > codes.UNKNOWN_SESSION_ID and not profile.numbered:
            tracker.lifecycle.doubt(session)  # RFC 6733 §8.1: either side may have dropped it
        body = answer.plain_body() + group_avps.encode(self._echo)
        self.reply(result, self.restore(hop, answer, body))
        tracker.to_client.advance(session)

    def failed(self, refusal: Refusal) -> None:
        tracker, session = self._tracker, self._session
        if self._counted:
            session.to_client -= 1
        if self._untold is not None or (
            self.sent >= 0 and session.cohort.binding.profile.releases(self.request)
        ):
            tracker.lifecycle.doubt(session)
        self._doubt_deletion()
        extra = answers.explain(refusal) + group_avps.encode(self._echo)
        self.reply(
            refusal.result, answers.answer(self.request, tracker.node.origin, refusal.result, extra)
        )
        tracker.to_client.advance(session)

    def late(self, hop: Hop, answer: Message) -> None:
        if self._was_open and answer.result == codes.UNKNOWN_SESSION_ID:
            self._tracker.lifecycle.client_lost(self._session)

    def _doubt_deletion(self) -> None:
        """The client may still have the deleted groups, with all their members."""
        for member in self._deleted_for:
            self._tracker.lifecycle.doubt(member)

    def _prompts(self) -> bool:
        return self.command == codes.RE_AUTH and self._sender.is_aware()
