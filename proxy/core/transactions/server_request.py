"""A server's request for one known session, from its arrival to its answer."""

from collections.abc import Sequence

from proxy.core.apps.grant import granted_in
from proxy.core.peers import Link
from proxy.core.relay import Endpoint, Hop, Relayed, addressing
from proxy.core.relay.failures import Subject
from proxy.core.relay.hop import Facts
from proxy.core.sessions import Event, Membership, Rank, Session, State, membership
from proxy.core.transactions import own_update
from proxy.core.transactions.subjects import of_session_request
from proxy.core.transactions.tracker import Tracker
from proxy.wire import NONE, GroupAvps, Message, Refusal, answers, codes, group_avps
from proxy.wire.message import HAS_RULE_REPORT, HAS_SUB_SESSION


class ServerRequest(Relayed):
    def __init__(
        self,
        tracker: Tracker,
        link: Link,
        request: Message,
        sender: Endpoint,
        session: Session,
        request_groups: GroupAvps,
    ) -> None:
        super().__init__(tracker.forwarder, sender.hop, link, request)
        self._tracker = tracker
        self._sender = sender
        self._session = session
        self._client = session.client  # that it has gone to
        self._request_groups = request_groups
        self._echo = NONE if request_groups is NONE else GroupAvps(capable=True)
        self._arrived = tracker.node.now
        self._was_open = False
        self._grant = session.grant  # before it left
        self._counted = False
        self._told: frozenset[bytes] = frozenset()
        self._deleted_for: Sequence[Session] = ()  # whose view a deletion in it changes
        self._untold: Membership | None = None  # the client's view, should it ignore the new one

    def submit(self) -> None:
        """Raises Refusal if the request cannot go to the client."""
        tracker, session, sender = self._tracker, self._session, self._sender
        server = session.server
        undecided = session.is_pending() and server.hop is sender.hop
        if not undecided and not server.accepts_server(sender.hop, sender.name):
            raise tracker.forwarder.forbid(sender.hop, "the session belongs to another server")
        if refusal := self._if_ended():
            raise refusal
        queue = tracker.to_client
        if queue.is_full(session, self.source) and not queue.is_free(session, Rank.RELAYED):
            raise Refusal(codes.TOO_BUSY, "too many requests wait for this session")
        tracker.lifecycle.note_server_avps(session, self.request)
        if session.is_live() and self._request_groups.has_info():
            repeated = self.flags & codes.RETRANSMITTED != 0
            self._echo = tracker.server_view.told(session, sender, self._request_groups, repeated)
        elif self._request_groups.has_info() and session.is_pending():
            tracker.server_view.told_early(session, self._request_groups)
        own_update.make_way(tracker, session, self.request)
        tracker.to_client.submit(session, Rank.RELAYED, self.start)

    def start(self) -> None:
        tracker, session = self._tracker, self._session
        if refusal := self._if_ended():  # while this waited
            self.failed(refusal)
            return
        hop = tracker.endpoints.route(session.client)
        if hop is None:
            self.failed(self.forwarder.undeliverable(session.client.hop, "is not connected"))
            return
        if tracker.node.now - self._arrived > tracker.node.request_timeout:
            self.failed(self.forwarder.undeliverable(hop, "is slow with earlier requests"))
            return
        self._was_open, self._client = not session.is_pending(), session.client
        tracker.to_client.begin(session)
        self._counted = True
        if self._prompts() and session.profile.reauthorizes:
            tracker.work.list_groups(session)  # in the follow-up (RFC 9390 §4.2.3)
        body = addressing.readdress(
            self.forwarder, self.request, self.request.plain_body(), session.client, hop
        )
        if session.profile.takes_overrides and (granted := granted_in(body)):
            self._grant = session.grant
            is_news = tracker.overrides.is_news(session, self.request)
            body = tracker.overrides.pass_on(session, body, granted, is_news)
        if self._request_groups.has_info() and session.client.is_aware():
            self._untold = session.membership
            deleted = tracker.deletions.shown_to_clients(self._sender, self._request_groups.deleted)
            self._deleted_for = tracker.table.sessions_at(session.client, deleted)
            body += group_avps.encode(tracker.client_view.tell(session, NONE, deleted))
            self._told = session.membership.client
            self._client.regrouping[self] = session, self._told ^ self._untold.client | deleted
        self.body = body + self.source.route_record
        self.send(hop)

    def subject(self) -> Subject:
        return of_session_request(self.source, self.request, self._session)

    def facts(self) -> Facts | None:
        return self._session.facts_in_context()

    def host_at(self, hop: Hop) -> bytes:
        return self._session.client.name

    def is_unbound(self) -> bool:
        return False

    def is_spared(self) -> bool:
        return super().is_spared() or self._session.profile.releases(self.request)

    def is_from_holder(self, hop: Hop, answer: Message) -> bool:
        return self._session.client.has_sent(answer, hop)

    def is_overtaken(self) -> bool:
        return self._tracker.to_client.undoes(self._session, self.body)

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        client = self._session.client
        return self._tracker.endpoints.route(client, self.tried) if answer is None else None

    def answered(self, hop: Hop, answer: Message) -> None:
        tracker, session, result = self._tracker, self._session, answer.meaning
        profile = session.profile
        self._end()
        session.client.heard = tracker.node.now
        answer_groups = tracker.reader.take_answer(session.client, answer)
        self._learn(result, profile.releases(self.request))
        if not codes.is_success(result):
            self._doubt_deletion()
            if profile.takes_overrides and (granted := granted_in(self.request.body)):
                tracker.overrides.refused(session, self._grant, granted, answer)
                tracker.overrides.forget(self.request)
        elif session.membership.failed and not profile.reauthorizes:  # or its follow-up does it
            tracker.work.offer_again(session)
        if self._untold is not None and self.flags & codes.RETRANSMITTED:
            tracker.work.reconfirm(session)  # as a duplicate, it has told the client nothing
            self._doubt_deletion()
        if self._untold is not None and session.is_live():
            told = session.membership
            if self._told != self._untold.client and not answer_groups.has_info():
                if told.client == self._told:
                    tracker.table.regroup(session, membership.unheard_by_client(told, self._untold))
                tracker.work.reconfirm(session)  # later messages took this one as read
        if self._prompts() and not profile.reauthorizes:
            # There is no follow-up to wait for, so the proxy sends one.
            if codes.is_success(result) and not profile.has_policy(self.request):
                tracker.work.sync(session)
        elif result > codes.UNKNOWN_SESSION_ID and not profile.numbered:
            tracker.work.reconfirm(session)  # RFC 6733 §8.1: either side may have dropped it
        body = answer.plain_body() + group_avps.encode(self._echo)
        if answer.marks & HAS_RULE_REPORT:
            body = tracker.overrides.without_reports(session, body)
        self.reply(answer.result, self.restore(hop, answer, body))
        tracker.to_client.advance(session)

    def failed(self, refusal: Refusal) -> None:
        tracker, session = self._tracker, self._session
        self.forwarder.note_failure(self, refusal)
        if self._counted:
            self._end()
        if self._untold is not None or (self.sent >= 0 and session.profile.releases(self.request)):
            tracker.work.reconfirm(session)
        self._doubt_deletion()
        extra = answers.explain(refusal) + group_avps.encode(self._echo)
        self.reply(
            refusal.result, answers.answer(self.request, tracker.node.origin, refusal.result, extra)
        )
        tracker.to_client.advance(session)

    def late(self, hop: Hop, answer: Message) -> None:
        self._tracker.usage.note(hop, answer, codes.UNABLE_TO_DELIVER)
        if answer.meaning == codes.UNKNOWN_SESSION_ID:
            self._learn(answer.meaning, to_release=False)

    def _end(self) -> None:
        self._tracker.to_client.end(self._session)
        if self._untold is not None:
            del self._client.regrouping[self]

    def _if_ended(self) -> Refusal | None:
        """Some gateways crash on a request for a session that they have just ended."""
        tracker, session = self._tracker, self._session
        if (
            session.state is State.ENDED
            and session.termination
            and not tracker.to_server.outstanding(session)
        ):
            # After 5002 the server would no longer take the usage that waits here.
            tracker.timers.add(session, 0.0)
            return Refusal(codes.TOO_BUSY, "the session's termination is about to be sent")
        over = session.state in (State.CLOSED, State.GONE)
        if over and tracker.table.find(self.request.session_id, self.application) is not None:
            # After 5002 the server would drop the new one.
            return Refusal(codes.UNABLE_TO_COMPLY, "a new session has taken this Session-Id")
        if over or session.is_owed():
            # The server may now drop it, so no group termination must name it.
            tracker.lifecycle.report(session, Event.UNMERGED)
            return Refusal(codes.UNKNOWN_SESSION_ID, "the client has ended the session")
        return None

    def _learn(self, result: int, to_release: bool) -> None:
        lifecycle, session = self._tracker.lifecycle, self._session
        if not self._was_open:  # before its first answer, a client may not know the session yet
            return
        if not self.request.marks & HAS_SUB_SESSION:
            lifecycle.client_answered(session, result, self.sent, to_release)
        elif result == codes.UNKNOWN_SESSION_ID:
            lifecycle.report(session, Event.DOUBTFUL_5002)

    def _doubt_deletion(self) -> None:
        """The client may still have the deleted groups, with all their members."""
        self._tracker.jobs.begin(self._deleted_for, self._tracker.work.reconfirm)

    def _prompts(self) -> bool:
        return self.command == codes.RE_AUTH and self._sender.is_aware()
