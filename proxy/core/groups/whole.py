"""A group command that the proxy sends whole, to a peer that knows of groups (RFC 9390 §4.4)."""

from collections.abc import Callable

from msgspec import msgpack

from proxy.core.groups.fanout import Lane, Members
from proxy.core.relay import Endpoint, Hop, Job, Transaction
from proxy.core.relay.failures import Subject
from proxy.core.sessions import NO_GROUPS, Cohort, Groups, Session, State, membership
from proxy.core.sessions.snapshot import Snapshot
from proxy.core.transactions.own_request import OWN_FLAGS
from proxy.core.transactions.own_update import push_policy
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, Refusal, avp, codes, group_avps, scan


class WholeCommand(Transaction):
    def __init__(
        self, tracker: Tracker, target: Endpoint, groups: Groups, named: Session, command: int
    ) -> None:
        super().__init__(OWN_FLAGS, command, target.application, 0, b"")
        self.patient = True
        self.groups = groups
        self.named = named
        self.operation = 0  # the group command that it passes on, if any
        self.done = False
        self.hop: Hop | None = None
        self.answer: Message | None = None
        self.understood = False  # else the peer has handled the named session only (§4.4.4)
        self.failed_ids: set[bytes] = set()
        self.lane: Lane | None = None  # of a peer's command that it passes on
        self._reached: set[Cohort] = set()  # at a server
        self._tracker = tracker
        self._target = target
        self._over: Callable[[], None] | None = None

    def exchange(
        self, hop: Hop, end_to_end: int, body: bytes, over: Callable[[], None] | None = None
    ) -> Job:
        self.end_to_end, self.body, self._over = end_to_end, body, over
        self._tracker.node.count("whole_commands")
        if hop.is_server:
            self._tracker.to_server.begin(self.named)  # so that no other request takes a number
            self._tracker.entries[b"command:%d" % end_to_end] = msgpack.encode(sorted(self.groups))
        self._tracker.forwarder.send(hop, self)
        yield True
        while not self.done:
            yield False
        if hop.is_server:
            self._tracker.to_server.end(self.named)
            self._tracker.to_server.advance(self.named)

    def succeeded_for(self, session: Session) -> bool:
        accepted = self.answer is not None and codes.is_success(self.answer.result)
        return accepted and session.wire_id() not in self.failed_ids

    def has_missed(self, session: Session) -> bool:
        """A server has deleted the session's groups before it has read the command."""
        return self.understood and session.cohort not in self._reached

    def answered(self, hop: Hop, answer: Message) -> None:
        self.hop, self.answer = hop, answer
        self._finish()
        self._target.heard = self._tracker.node.now
        self._tracker.usage.note(hop, answer, codes.UNABLE_TO_DELIVER)  # no server gets a client's
        if hop.is_server:
            cohorts = self._tracker.table.cohorts_at(self._target, self.groups)
            self._reached = {c for c in cohorts if not self.groups.isdisjoint(c.membership.server)}
        answer_groups = self._tracker.reader.take_answer(self._target, answer)
        self.understood = answer_groups.names_a_group()
        if not self.understood:
            return
        if codes.is_success(answer.result):
            for run in answer.values(codes.FAILED_AVP):
                self.failed_ids.update(avp.values(run, codes.SESSION_ID))
            self._tracker.jobs.begin(sorted(self.failed_ids), self._remove_failed)
        elif hop.is_server:  # §4.4.3: it has failed for all, and the groups are deleted
            self._tracker.server_view.failed_at_server(self._target, self.groups)
            ours = [g for g in self.groups if group_avps.owner(g) == self._tracker.node.owner]
            self._tracker.deletions.announce(
                self._target, frozenset(ours) - set(answer_groups.deleted)
            )
        else:
            members = self._tracker.table.sessions_at(self._target, self.groups)
            self._tracker.jobs.begin(members, self._restate_if_crossed)
            self._tracker.deletions.at_client(self._target, self.groups)

    def subject(self) -> Subject:
        """It is for its groups, and so has no subscriber."""
        kind, named = scan(self.body).request_type, self.named.wire_id()
        return Subject(b"", self.application, self.command, kind, named, b"", self.operation)

    def is_from_holder(self, hop: Hop, answer: Message) -> bool:
        return self._target.has_sent(answer, hop)

    def is_overtaken(self) -> bool:
        lane, profile = self.lane, self.named.profile
        if lane is None:
            return False
        undoes = bool(lane.overtaken) and profile.pushes_policy(scan(self.body))
        return undoes or lane.would_repeat(self.groups)

    def failed(self, refusal: Refusal) -> None:
        self._finish()

    def _finish(self) -> None:
        over, self._over, self.done = self._over, None, True
        if self._target.hop.is_server:
            self._tracker.entries[b"command:%d" % self.end_to_end] = None
        if over is not None:
            over()

    def late(self, hop: Hop, answer: Message) -> None:
        """Policy in it is the named session's at least."""
        self._tracker.usage.note(hop, answer, codes.UNABLE_TO_DELIVER)
        if hop.is_server and self.named.profile.proxy_may_update:
            push_policy(self._tracker, self.named, answer)

    def _remove_failed(self, session_id: bytes) -> None:
        tracker, target = self._tracker, self._target
        session = tracker.table.find(session_id, self.application)
        if session is None or not session.cohort.ends.is_known_to(target):
            return
        if target.hop.is_server:
            tracker.server_view.member_failed(session, self.groups)
        else:
            tracker.table.regroup(
                session, membership.left_at_client(session.membership, self.groups)
            )
            self._restate_if_crossed(session)

    def _restate_if_crossed(self, session: Session) -> None:
        """What the client was told after this command may have put the session back in."""
        if self._tracker.work.told_since(session, self._tracker.node.epoch + self.sent):
            self._tracker.work.reconfirm(session)


def known_cohorts(tracker: Tracker, target: Endpoint, groups: Groups) -> dict[bytes, list[Cohort]]:
    """The cohorts that this host has in each of the groups, or may have."""
    found: dict[bytes, list[Cohort]] = {}
    for cohort in tracker.table.cohorts_at(target, groups):
        m = cohort.membership
        for group in m.server | m.unconfirmed if target.hop.is_server else m.client:
            if group in groups:
                found.setdefault(group, []).append(cohort)
    return found


def cover(
    tracker: Tracker,
    target: Endpoint,
    candidates: Groups,
    members: Members | Snapshot,
    terminates: bool,
) -> tuple[Groups, Members]:
    """The groups whose sessions at `target` are all in `members`, and those sessions."""
    to_server = target.hop.is_server
    if not to_server and any(session.needs_restating() for session in members):
        return NO_GROUPS, {}  # the client may have that one in other groups than the proxy has
    reached: dict[Cohort, bool] = {}

    def is_reached(cohort: Cohort) -> bool:
        if cohort not in reached:
            reached[cohort] = _are_ready(tracker, cohort, members, to_server, terminates)
        return reached[cohort]

    groups: list[bytes] = []
    covered: dict[Cohort, None] = {}
    settled = candidates.difference(*[groups for _, groups in target.regrouping.values()])
    for group, cohorts in known_cohorts(tracker, target, settled).items():
        if not to_server and group in tracker.offers.withheld:
            continue  # the client may be about to delete it, and still count its old members
        if to_server:
            if not terminates:  # those that a failed command took out have left by the RFC's word
                cohorts = [c for c in cohorts if group not in c.membership.failed]
            if any(group in c.membership.unconfirmed for c in cohorts):
                continue
            if terminates and _being_offered(tracker, frozenset((group,))):
                continue
        if cohorts and all(map(is_reached, cohorts)):
            groups.append(group)
            covered.update(dict.fromkeys(cohorts))
    sessions: Members = {}
    for cohort in covered:
        sessions.update(cohort.sessions)
    return frozenset(groups), sessions


def _are_ready(
    tracker: Tracker, cohort: Cohort, members: Members | Snapshot, to_server: bool, terminates: bool
) -> bool:
    """Whether its sessions are all members, and have nothing that must go first."""
    queues = (tracker.to_server if to_server else tracker.to_client).queues
    for session in cohort.sessions:
        if session not in members or (queues and session in queues):
            return False
        if (
            _is_moving(tracker, session)
            if terminates
            else not to_server and tracker.work.unsent_policy(session)
        ):
            return False
    return True


def settle(tracker: Tracker, server: Endpoint, groups: Groups) -> Job:
    """Wait, for one request timeout at most, until these withheld groups have stopped changing."""
    node = tracker.node
    deadline = node.now + node.request_timeout
    in_flight = tracker.offers.in_flight
    # Any answer may put a session in one of the server's own groups.
    mark = in_flight.mark()
    queues = in_flight.at(server) if tracker.endpoints.owned(server, groups) else []
    while node.now < deadline and (
        _being_offered(tracker, groups) or any(queue.has_older(mark) for queue in queues)
    ):
        yield False
    cohorts = tracker.table.cohorts_at(server, groups)
    moving = [s for cohort in cohorts for s in cohort.sessions if _is_moving(tracker, s)]
    while moving and node.now < deadline:
        if _is_moving(tracker, moving[-1]):
            yield False
        else:
            moving.pop()


def _being_offered(tracker: Tracker, groups: Groups) -> bool:
    flights = tracker.offers.in_flight.naming(groups).values()
    return any(not groups.isdisjoint(pending.offer.sent.assigned) for pending in flights)


def _is_moving(tracker: Tracker, session: Session) -> bool:
    ending = session.state in (State.LOST, State.ENDED)
    return not session.is_final() and (ending or tracker.to_server.outstanding(session) > 0)
