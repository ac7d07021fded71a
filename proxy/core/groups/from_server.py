"""A server's group command, on its way to the clients."""

from typing import Final

from proxy.core.apps.base import Profile
from proxy.core.apps.grant import granted_in
from proxy.core.assignment.in_flight import AtServer, PendingOffer, Watcher
from proxy.core.groups.command import PeerCommand
from proxy.core.groups.fanout import Copy, Fanout, Lane
from proxy.core.groups.followups import Followups, Merge
from proxy.core.relay import Endpoint, Hop, Job
from proxy.core.sessions import Cohort, Membership, Session, membership
from proxy.core.transactions import own_update
from proxy.core.transactions.own_request import result_of
from proxy.wire import answers, codes, group_avps
from proxy.wire.group_avps import PER_SESSION, GroupAvps
from proxy.wire.message import HAS_RULE_REPORT, HAS_UNITS, Message

_AT_ONCE: Final = 64


def _is_agents_error(answer: Message, client: Endpoint) -> bool:
    """It says only that the client could not be reached (RFC 6733 §7.1.3)."""
    return codes.is_protocol_error(answer.result) and answer.origin_host.lower() != client.name


class ServerCommand(PeerCommand):
    def __init__(
        self,
        followups: Followups,
        sender: Endpoint,
        request: Message,
        profile: Profile,
        request_groups: GroupAvps,
    ) -> None:
        tracker = followups.tracker
        super().__init__(
            tracker, sender, request, profile, request_groups, profile.releases(request)
        )
        self._followups = followups
        self._merge: Merge | None = None
        self._answered = False  # by any client
        self._outsiders = tracker.node.clustered  # the groups may have members beyond the command's
        self._meters = request.marks & HAS_UNITS != 0
        self.granted = granted_in(request.body) if profile.takes_overrides else b""
        self._foreign = any(group_avps.owner(group) != tracker.node.owner for group in self.groups)
        self._unanswered: list[AtServer] = []  # any of these answers may add a member
        self._seen: set[Session] = set()  # with an assignment in flight, and accounted for
        self._watcher: Watcher | None = None
        self._shown = membership.translated(self.groups, tracker.wanted.policy.to_client)
        addressed = request.destination_host.lower()
        everyone = getattr(sender.hop.peer.settings, "command_scope", "") == "all"
        self._client = b"" if everyone or addressed in tracker.node.names else addressed

    def gather(self) -> None:
        tracker = self.tracker
        for cohort in tracker.table.cohorts_at(self.sender, self.named_groups):
            if not self._is_named(cohort.membership):
                continue
            if self._in_scope(cohort):
                self.add(cohort)
            else:
                self._outsiders = True
                self.left_out += len(cohort.sessions)
        in_flight = tracker.offers.in_flight
        concerned = in_flight.naming(self.groups)
        for lane in self.each_lane():
            counted = in_flight.among(lane.waiting)
            self._seen.update(counted)
            concerned.update(counted)
        for session, pending in concerned.items():
            if self._may_join(session, pending) and self._in_scope(session.cohort):
                self._seen.add(session)
                self.await_answer(session, pending)
        self._unanswered = self._may_assign()
        self.named = self.find_named()

    def enlist(self) -> None:
        super().enlist()
        if self._unanswered:
            self._watcher = self._joined
            self.tracker.offers.in_flight.watch(self.named_groups, self._watcher)

    def delist(self) -> None:
        super().delist()
        if self._watcher is not None:
            self.tracker.offers.in_flight.unwatch(self.named_groups, self._watcher)
            self._watcher = None

    def awaits_answers(self) -> bool:
        while self._unanswered and not self._unanswered[-1].has_older(self.arrival):
            self._unanswered.pop()
        return bool(self.undecided) or (bool(self._unanswered) and not self.is_overdue())

    def _joined(self, session: Session, pending: PendingOffer) -> None:
        if (
            pending.begun < self.arrival
            and session not in self._seen
            and self.named_groups.isdisjoint(membership.at_server(pending.offer.before))
            and session.server.may_answer_for(self.sender)
            and self._in_scope(session.cohort)
        ):
            self._seen.add(session)
            self.await_answer(session, pending)
            self._enlist_at(session.client)
            self.wake()

    def is_member(self, cohort: Cohort) -> bool:
        bound = cohort.ends.is_known_to(self.sender)
        return bound and self._is_named(cohort.membership) and self._in_scope(cohort)

    def stands_for_named(self, group: bytes) -> bool:
        to_server = self.tracker.wanted.policy.to_server
        return group in self._shown or not self.named_groups.isdisjoint(to_server(group))

    def begin(self) -> None:
        reauthorizes = self.request.command == codes.RE_AUTH and self.profile.merges_reauthorization
        merges = self.request_groups.action != PER_SESSION and not self._outsiders
        if merges and (self.terminates or reauthorizes):
            self._merge = self._followups.begin(self.sender, self.request_groups, self.terminates)
        self.attempt_whole()
        # At once, while the client's view is still the one that the members were taken from.
        for lane in self.each_lane()[:_AT_ONCE]:
            if lane.whole is not None and next(lane.whole, None) is None:
                lane.whole = None

    def run(self) -> Job:
        return self.fan_out()

    def finish(self) -> None:
        if self._merge is not None:
            self._merge.concluded = True

    def pass_whole(self, lane: Lane) -> Job:
        while self.room() <= 0 or self._is_crossed(lane):
            yield False
        command = None if self._meets_overrides(lane) else self.cover(lane)
        if command is None:
            return
        if command.named is self.named:
            self.tracker.lifecycle.note_server_avps(command.named, self.request)
        # The server is owed one set of follow-ups, so several clients' must come singly.
        merged = self._merge is not None and command is not self.passed
        if self.granted:
            changed = self.tracker.work.note_granted(lane.covered, self.granted)
            self.tracker.jobs.start(self.tracker.jobs.each(changed, self.tracker.table.touch_grant))
        for session in lane.covered:
            self.supersede(session)
            self.queue.overtake(session)
            own_update.supersede_push(self.tracker, session, overtakes=True)
            if merged or self._followups.expected:
                self._followups.expect(
                    session, self._merge if merged and self.is_due(session) else None
                )
        yield from self.exchange(
            lane, command, PER_SESSION if merged else self.request_groups.action, 0
        )

    def _meets_overrides(self, lane: Lane) -> bool:
        """Then each member needs a copy of its own."""
        overrides = self.tracker.overrides
        if not self.granted or not (overrides.any_in_force or overrides.table.ended):
            return False
        cohorts = {session.cohort for session in lane.waiting}
        covered = any(overrides.covering(c, overrides.table.in_force.values()) for c in cohorts)
        return covered or any(session.grant.is_overridden for session in lane.waiting)

    def compose(self, copy: Copy, hop: Hop) -> bytes:
        session = copy.session
        copy.end_to_end = self.sender.ids.next()
        if self._merge is not None or self._followups.expected:
            self._followups.expect(session, self._merge)
        if self._meters:
            self.tracker.lifecycle.note_metered(session)
        if session is self.named:
            self.tracker.lifecycle.note_server_avps(session, self.request)
        body = self.template.body(session, copy.target, hop, session is self.named, 0, b"")
        return self.tracker.overrides.pass_on(session, body, self.granted) if self.granted else body

    def member_answered(
        self, session: Session, hop: Hop | None, answer: Message | None, asked: float, alone: bool
    ) -> None:
        tracker, result = self.tracker, result_of(answer)
        ended = not session.is_live()
        if self._meters and not alone:
            tracker.lifecycle.note_metered(session)
        self.client_answered(session, answer, asked)
        reports = False
        if answer is not None:
            self._answered = self._answered or not _is_agents_error(answer, session.client)
            if answer.marks & (HAS_RULE_REPORT | HAS_UNITS):
                reports = alone or answer.session_id == session.wire_id()
        if codes.is_success(result) and not reports:
            self.succeeded += 1
            if self.terminates:
                self.releases.waiting.append(session)
            return
        if self._merge is not None:
            self._followups.forget(session, self._merge)
        if answer is None and not alone and session.is_live():
            tracker.work.reconfirm(session)  # the lost answer may have taken it out of the groups
        if ended:
            self.skip(session)
        else:
            self.note_failure(session, answer)
            if answer is not None:
                self.audit_after_failure(session)

    def member_refused(self, session: Session, answer: Message | None) -> None:
        if self._merge is not None:
            self._followups.forget(session, self._merge)
        self._answered |= answer is not None
        super().member_refused(session, answer)

    def was_processed(self) -> bool:
        """A lost link or a stop says nothing about the sessions, and must not cost a group."""
        return self._answered and not self.cancelled

    def still_failed(self, session: Session, result: int) -> bool:
        lost = result == codes.UNKNOWN_SESSION_ID and not session.was_terminated()
        return session.is_live() or lost

    def leave(self, session: Session, listed: bool) -> None:
        self.tracker.server_view.member_failed(session, self.named_groups, listed)
        peer = session.client.hop.peer
        if peer.links and peer.since > self.started:  # it was away, and has returned meanwhile
            self.tracker.work.offer_again(session)

    def all_failed(self) -> None:
        self.tracker.server_view.all_failed(self.sender, self.named_groups)

    def has_outsiders(self) -> bool:
        if not self._client:
            return False
        cohorts = self.tracker.table.cohorts_at(self.sender, self.named_groups)
        offers = [self.tracker.offers.in_flight.naming(self.groups)]
        offers += [queue.pending for queue in self._may_assign()]
        return any(self._is_named(c.membership) and not self._in_scope(c) for c in cohorts) or any(
            not self._in_scope(session.cohort) and self._may_join(session, pending)
            for each in offers
            for session, pending in each.items()
        )

    def _may_assign(self) -> list[AtServer]:
        """The answers that may put a session in these groups, though it has not asked for them."""
        queues = self.tracker.offers.in_flight.at(self.sender)
        return [queue for queue in queues if self._foreign or queue.unknown]

    def addressee(self) -> bytes:
        request, node = self.request, self.tracker.node
        host = request.destination_host.lower()
        for endpoint in self.lanes:
            if endpoint.name == host:
                return endpoint.origin
        known = self.tracker.forwarder.router.named(host, is_server=False) is not None
        if known or host in self.tracker.table.by_name:
            return answers.origin(request.destination_host, request.destination_realm or node.realm)
        return b""

    def _is_named(self, groups: Membership) -> bool:
        # If a crash has lost the first answer, the server has not heard who failed and left.
        again = self.request.flags & codes.RETRANSMITTED
        if not self.named_groups.isdisjoint(groups.server):
            return True
        known = groups.unconfirmed if again else membership.at_server(groups)
        return not self.named_groups.isdisjoint(known)

    def _may_join(self, session: Session, pending: PendingOffer) -> bool:
        groups, sent = self.named_groups, pending.offer.sent
        offered = sent.has_info() and (self._foreign or not groups.isdisjoint(sent.assigned))
        return (
            (offered or pending.unknown if pending.late is None else bool(groups & pending.late))
            and groups.isdisjoint(session.membership.server)
            and groups.isdisjoint(membership.at_server(pending.offer.before))
            and session.server.may_answer_for(self.sender)
        )

    def _in_scope(self, cohort: Cohort) -> bool:
        client = cohort.ends.client
        return not self._client or self._client in (client.name, client.hop.name)

    def _is_crossed(self, lane: Lane) -> bool:
        """Whether an earlier command has yet to reach some of the same sessions."""
        for earlier in self.queue.backlogs.get(lane.endpoint, []):
            if earlier is self or self.cancelled:
                break
            other = earlier.lanes.get(lane.endpoint) if isinstance(earlier, Fanout) else None
            if other is not None and any(
                lane.waiting.meets(each) for each in (other.waiting, other.settling, other.covered)
            ):
                return True
        return False
