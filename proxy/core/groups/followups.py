"""Merges the follow-ups to a server's group command, as its Group-Response-Action asks (§7.4).

Only a request that tells the server nothing new is merged. Every other one is forwarded alone.
"""

from typing import Final

from proxy.core.apps.base import ENVELOPE, Kind
from proxy.core.groups import whole
from proxy.core.groups.fanout import Members
from proxy.core.groups.whole import WholeCommand
from proxy.core.relay import SLICE, Endpoint, Hop, Job, addressing
from proxy.core.sessions import Event, Groups, Session, State, membership
from proxy.core.transactions import own_request
from proxy.core.transactions.authorization import UpdateRequest
from proxy.core.transactions.client_request import ClientRequest
from proxy.core.transactions.termination import TerminationRequest
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, answers, avp, build, codes, group_avps, replace
from proxy.wire.group_avps import NONE, PER_GROUP, GroupAvps

_AS_TOLD: Final = (-1, codes.LOGOUT, codes.ADMINISTRATIVE)  # Termination-Cause
_AUTHORIZE_ONLY: Final = 2  # Auth-Request-Type
_NOT_SHARED: Final = group_avps.KEYS | {codes.SESSION_ID, codes.PROXY_INFO, codes.FAILED_AVP}


class Merge:
    """The follow-ups to one command."""

    def __init__(
        self, followups: "Followups", server: Endpoint, request_groups: GroupAvps, terminates: bool
    ) -> None:
        self.terminates = terminates
        self.commanded: Members = {}  # those that the command has reached
        self.ended: Members = {}
        self.unseen = 0
        self.progress = 0.0
        self.first_held = -1.0
        self.concluded = False  # the server has its answer to the command
        self.verdicts: dict[Session, WholeCommand] | None = None  # the latest for each
        self._followups = followups
        self._tracker = followups.tracker
        self._server = server
        self._request_groups = request_groups

    def run(self) -> Job:
        node, followups = self._tracker.node, self._followups
        while not self.concluded:
            yield False
        self.progress = node.now
        try:
            yield from self._terminate() if self.terminates else self._reauthorize()
        except Exception as error:
            node.report_bug(error)
        self.verdicts = self.verdicts or {}
        yield from self._tracker.jobs.each(list(self.commanded), self._leave)
        followups.running -= 1
        self._server.hop.merges -= 1

    def _leave(self, session: Session) -> None:
        self._followups.forget(session, self)
        if session in self.ended:  # and no group termination has covered it
            self._tracker.lifecycle.report(session, Event.UNMERGED)

    def _batches(self) -> list[Groups]:
        named = frozenset(self._request_groups.assigned)
        if self._request_groups.action != PER_GROUP:
            return [named]
        known = whole.known_cohorts(self._tracker, self._server, named)
        sizes = {group: sum([len(c.sessions) for c in cohorts]) for group, cohorts in known.items()}
        # Smallest first, so that a group within another still has a session to name.
        ordered = sorted(self._request_groups.assigned, key=lambda group: sizes.get(group, 0))
        return [frozenset((group,)) for group in ordered]

    def _expecting(self) -> bool:
        node = self._tracker.node
        return self.unseen > 0 and node.now < self.progress + node.config.timeouts.grace

    def _group_avps(self, groups: Groups) -> bytes:
        return group_avps.encode(group_avps.command(self._request_groups.action, groups))

    def _terminate(self) -> Job:
        tracker = self._tracker
        while self._expecting():
            yield False
        for groups in self._batches():
            if self.ended:
                yield True
                tracker.offers.withhold(groups)
                try:
                    yield from whole.settle(tracker, self._server, groups)
                    yield from self._terminate_whole(groups)
                finally:
                    tracker.offers.stop_withholding(groups)

    def _terminate_whole(self, candidates: Groups) -> Job:
        tracker = self._tracker
        groups, covered = whole.cover(
            tracker, self._server, candidates, self.ended, terminates=True
        )
        hop = tracker.endpoints.route(self._server)
        if not covered or hop is None:
            return
        named = next(iter(covered))
        command = WholeCommand(
            tracker, self._server, groups, named, named.profile.termination_command
        )
        body = own_request.in_clients_name(tracker, named, hop, Kind.ENDS)
        body += self._group_avps(groups)
        yield from command.exchange(hop, named.client.ids.next(), body)

        def settle(session: Session) -> None:
            ended = command.succeeded_for(session) and not command.has_missed(session)
            if ended and session.state is State.HELD:
                tracker.lifecycle.report(session, Event.TERMINATION_ANSWERED)
                tracker.node.count("merged_follow_ups")

        yield from self._tracker.jobs.each(list(covered) if command.understood else [named], settle)

    def _reauthorize(self) -> Job:
        node, followups = self._tracker.node, self._followups
        patience = node.config.timeouts.hold / 4
        while self._expecting() and not 0 <= self.first_held < node.now - patience:
            yield False
        verdicts: dict[Session, WholeCommand] = {}
        for groups in self._batches():
            yield True
            yield from self._reauthorize_whole(groups, verdicts)
        self.verdicts = verdicts
        held = [session for session, (merge, _, _) in followups.held.items() if merge is self]
        yield from self._tracker.jobs.each(held, followups.release)
        while verdicts and self._expecting():
            yield False

    def _reauthorize_whole(self, candidates: Groups, verdicts: dict[Session, WholeCommand]) -> Job:
        tracker = self._tracker
        groups, covered = whole.cover(
            tracker, self._server, candidates, self.commanded, terminates=False
        )
        held = (self._followups.held.get(session) for session in covered)
        model = next((h[1] for h in held if h is not None and h[0] is self), None)
        hop = tracker.endpoints.route(self._server)
        if model is None or hop is None:
            return
        command = WholeCommand(tracker, self._server, groups, model.session, model.command)
        request = model.request
        body = addressing.readdress(
            tracker.forwarder, request, request.plain_body(), self._server, hop
        )
        body += self._group_avps(groups) + model.source.route_record
        yield from command.exchange(hop, model.client.ids.next(), body)
        if command.answer is None:  # it may have failed, and so have taken them out of the groups
            yield from self._tracker.jobs.each(list(covered), lambda s: tracker.work.sync(s))
        served = list(covered) if command.understood else [model.session]
        verdicts.update({session: command for session in served if command.succeeded_for(session)})


class Followups:
    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self.expected: dict[Session, Merge] = {}
        self.held: dict[Session, tuple[Merge, ClientRequest, float]] = {}  # oldest first
        self.running = 0

    def begin(self, server: Endpoint, request_groups: GroupAvps, terminates: bool) -> Merge:
        merge = Merge(self, server, request_groups, terminates)
        self.running += 1
        server.hop.merges += 1
        self.tracker.jobs.start(merge.run())
        return merge

    def expect(self, session: Session, merge: Merge | None) -> None:
        """A command is on its way to this session. Its next follow-up belongs to that one."""
        if self.expected:
            self.forget(session, None)
        if merge is not None:
            self.expected[session] = merge
            merge.commanded[session] = None
            merge.unseen += 1

    def forget(self, session: Session, only: Merge | None) -> Merge | None:
        merge = self.expected.get(session)
        if merge is None or (only is not None and merge is not only):
            return None
        del self.expected[session]
        merge.unseen -= 1
        merge.progress = self.tracker.node.now
        return merge

    def absorb(self, transaction: ClientRequest) -> bool:
        """Take a client's request into a merge, if it is a follow-up that may be merged."""
        session, terminates = transaction.session, isinstance(transaction, TerminationRequest)
        if not terminates and not isinstance(transaction, UpdateRequest):
            return False
        merge = self.forget(session, None)
        if session in self.held:
            self._forward(self.held.pop(session)[1])
        repeated = session.state is State.HELD
        if (merge is None and not repeated) or not self._says_nothing(transaction):
            return False
        if terminates and repeated:
            transaction.confirm()
        elif merge is None or not session.is_live() or merge.terminates != terminates:
            return False
        elif merge.terminates and merge.verdicts is None and not self.tracker.store_failing:
            self.tracker.lifecycle.report(session, Event.MERGED_TERMINATION)
            merge.ended[session] = None
            transaction.confirm()
        elif merge.terminates or not self._may_wait(transaction):
            return False
        else:
            now = self.tracker.node.now
            self.held[session] = merge, transaction, now
            merge.first_held = now if merge.first_held < 0 else merge.first_held
            if merge.verdicts is not None:
                self.release(session)
        return True

    def release(self, session: Session) -> None:
        """Answer a held request from its group's answer, or else forward it alone."""
        if session not in self.held:
            return
        merge, transaction, _ = self.held.pop(session)
        command = merge.verdicts.get(session) if merge.verdicts else None
        if command is not None and self._is_current(session):
            hop, answer = command.hop, command.answer
            assert hop is not None and answer is not None
            if session is command.named or session.profile.is_shareable(answer):
                self._answer(transaction, hop, answer, session is command.named)
                return
        self._forward(transaction)

    def _forward(self, held: ClientRequest) -> None:
        """Its answer is newer than the group's, so no later request of the session gets that."""
        self.forget(held.session, None)
        held.submit()

    def expire(self) -> Job:
        """Clients give up after about ten seconds, so nothing is held for long."""
        node = self.tracker.node
        while True:
            overdue: list[Session] = []
            if self.held:
                limit = node.now - node.config.timeouts.hold
                for session, (_, _, since) in self.held.items():
                    if since > limit or len(overdue) == SLICE:
                        break
                    overdue.append(session)
            for session in overdue:
                self._forward(self.held.pop(session)[1])
            yield bool(overdue)

    def _says_nothing(self, transaction: ClientRequest) -> bool:
        session, client_groups = transaction.session, transaction.client_groups
        changes = client_groups.removed or client_groups.deleted or client_groups.removes_all
        if changes or not session.membership.client.issuperset(client_groups.assigned):
            return False
        request = transaction.request
        if request.number(codes.TERMINATION_CAUSE) not in _AS_TOLD:
            return False
        news = avp.split(request.without(ENVELOPE | {codes.TERMINATION_CAUSE}))
        shared, personal = session.facts
        return not news or set(news) <= set(avp.split(shared + personal + session.repeated))

    def _may_wait(self, transaction: ClientRequest) -> bool:
        """Not if it asks for authentication, or if a change of groups is to ride on it."""
        session, tracker = transaction.session, self.tracker
        policy, groups = tracker.wanted.policy, session.membership
        return (
            transaction.request.number(codes.AUTH_REQUEST_TYPE) in (-1, _AUTHORIZE_ONLY)
            and self._is_current(session)
            and not groups.failed
            and tracker.wanted.groups(session) == groups.wanted
            and membership.offer(groups, policy) is NONE
            and transaction.source.unanswered <= tracker.node.max_pending
        )

    def _is_current(self, session: Session) -> bool:
        return session.is_live() and not session.has_group_news() and not session.needs_restating()

    def _answer(self, transaction: ClientRequest, hop: Hop, answer: Message, named: bool) -> None:
        session, request = transaction.session, transaction.request
        body = avp.encode(codes.SESSION_ID, session.wire_id())
        body += (
            answer.without(_NOT_SHARED) if named else session.profile.shared(answer, _NOT_SHARED)
        )
        if answer.result == codes.LIMITED_SUCCESS:
            body = replace(body, {codes.RESULT_CODE: codes.SUCCESS.to_bytes(4)})
        if not hop.masked:
            body += request.only(answers.PROXY_INFO)
        own = Message(build(answer.flags, answer.command, answer.application, 0, 0, body))
        self.tracker.lifecycle.renew(session)
        self.tracker.lifecycle.note_server_avps(session, own)
        self.tracker.node.count("merged_follow_ups")
        transaction.deliver(hop, own, NONE)
