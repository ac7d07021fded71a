"""One request for each member of a set of sessions, paced for each host, with the outcome."""

from collections.abc import Callable
from typing import Final

from proxy.core.apps.base import Profile
from proxy.core.groups.releases import Releases
from proxy.core.relay import SLICE, Bucket, Endpoint, Hop, Job, Rotation
from proxy.core.relay.failures import Subject
from proxy.core.sessions import Cohort, Groups, Session, State
from proxy.core.sessions.send_queue import Backlog
from proxy.core.sessions.snapshot import Snapshot
from proxy.core.transactions import subjects
from proxy.core.transactions.own_request import OwnRequest, meaning_of
from proxy.core.transactions.own_update import push_policy, resume_push
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, codes, results
from proxy.wire.message import with_end_to_end

_SETTLES_TO_RETURN: Final = 10  # how long a host that has just gone is waited for
_PER_HOST: Final = SLICE // 4  # less than a window, so that it answers some while more are made

Members = dict[Session, object]


def _never(_: Endpoint) -> bool:
    return False


class Lane:
    """The members that one host holds."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.waiting = Snapshot()
        self.settling = Snapshot()  # just opened, so they go last
        self.cohorts: list[Cohort] = []  # where they were when the command came
        self.whole: Job | None = None  # the attempt to reach them with one command
        self.copied: list[Session] = []  # that have had a copy during that attempt
        self.covered: Members = {}  # by the one command
        self.overtaken: Members = {}  # of those, the ones that have since had newer policy
        self.active = False  # it is in the rotation
        self.settled = False
        self.silent = False

    def has_work(self) -> bool:
        return bool(self.waiting) or bool(self.settling) or self.whole is not None

    def lacks_copy(self, session: Session) -> bool:
        return session in self.waiting or session in self.settling

    def remove(self, session: Session) -> None:
        self.waiting.discard(session)
        self.settling.discard(session)

    def would_repeat(self, groups: Groups) -> bool:
        """Whether a command to these groups may reach a member that has had its copy."""
        return any(
            session.needs_restating() or not groups.isdisjoint(session.membership.client)
            for session in self.copied
        )

    def note_answer(self, request: OwnRequest, answer: Message | None) -> None:
        if answer is None and request.target.heard <= request.sent and request.via is not None:
            self.silent |= not request.via.link.closed


class Copy(OwnRequest):
    def __init__(self, fanout: "Fanout", lane: Lane, session: Session) -> None:
        command = fanout.command_for(session.profile)
        super().__init__(fanout.tracker, session, fanout.queue, command)
        self._fanout = fanout
        self._lane = lane
        self._grant = session.grant  # before it left

    def is_wanted(self) -> bool:
        return self._fanout.is_due(self.session)

    def size(self) -> int:
        return len(self.body) + self._fanout.size_in_memory()

    def subject(self) -> Subject:
        return self._fanout.subject_of(self.session)

    def compose(self, hop: Hop) -> bytes:
        self._fanout.copies += 1
        self._grant = self.session.grant
        return self._fanout.compose(self, hop)

    def leaving(self) -> None:
        # The server may get this very request, so a termination that is kept must repeat it.
        if self.queue.to_server and self.session.termination:
            kept = with_end_to_end(self.session.termination, self.end_to_end)
            self.tracker.lifecycle.keep_termination(self.session, kept)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        self._lane.note_answer(self, answer)
        if answer is not None and (granted := self._fanout.granted):
            self.tracker.overrides.refused(self.session, self._grant, granted, answer)
        self._fanout.sent_is_over(self._lane)
        self._fanout.member_answered(self.session, hop, answer, self.sent, alone=True)

    def skipped(self) -> None:
        self._fanout.sent_is_over(self._lane)
        self._fanout.skip(self.session)

    def late(self, hop: Hop, answer: Message) -> None:
        super().late(hop, answer)
        if not self._fanout.to_server:
            self._fanout.client_answered(self.session, answer, self.sent)
        elif self.session.profile.proxy_may_update:
            push_policy(self.tracker, self.session, answer)


class Fanout(Backlog):
    """Subclasses say what is sent, and what follows from the answers."""

    outdates_policy = True  # that a client has yet to get from its server

    def __init__(
        self, tracker: Tracker, to_server: bool, terminates: bool, groups: tuple[bytes, ...]
    ) -> None:
        self.tracker = tracker
        self.to_server = to_server
        self.terminates = terminates
        self.groups = groups
        self.number = 0
        self.sender_name = ""
        self.description = ""
        self.rate = 0.0
        self.lanes: dict[Endpoint, Lane] = {}
        self.size = 0
        self.copies = 0
        self.outstanding = 0
        self.succeeded = 0
        self.skipped = 0
        self.left_out = 0  # members of the groups, but beyond the command's scope
        self.failed: list[Session] = []
        self.results: list[int] = []  # of the failed, in the same order
        self.vendors: dict[Session, int] = {}  # of those whose result is a vendor's
        self.releases = Releases(tracker.node, tracker.work)
        self.copy_size = 1
        self.granted = b""  # what a server's Gx command changes of each member's grant
        self.job: Job | None = None
        self.is_moving: Callable[[Endpoint], bool] = _never  # its sessions, to another instance
        self.cancelled = False
        self.started = tracker.node.now
        self.finished = -1.0
        self.result = 0
        self.vendor = 0  # of that result
        self.reason = ""
        self.outcomes: dict[str, int] = {}  # further counts of its own kind
        self.queue = tracker.to_server if to_server else tracker.to_client
        self._by_view: dict[object, Lane] = {}
        self._rotation: Rotation[Lane] = Rotation(tracker.node)  # those that have work
        self._bucket = Bucket()

    def command_for(self, profile: Profile) -> int:
        raise NotImplementedError

    def compose(self, copy: Copy, hop: Hop) -> bytes:
        raise NotImplementedError

    def member_answered(
        self, session: Session, hop: Hop | None, answer: Message | None, asked: float, alone: bool
    ) -> None:
        """Without an answer, it could not be reached. Unless `alone`, that is a group's."""
        raise NotImplementedError

    def run(self) -> Job:
        raise NotImplementedError

    def finish(self) -> None:
        """It has run, or has been refused."""

    def is_due(self, session: Session) -> bool:
        """A member that has ended meanwhile is skipped, and is no failure."""
        return session.is_live()

    def far_end(self, cohort: Cohort) -> Endpoint:
        return cohort.ends.server if self.to_server else cohort.ends.client

    def _lane_for(self, cohort: Cohort) -> Lane:
        endpoint = self.far_end(cohort)
        lane = self.lanes.get(endpoint)
        if lane is None:
            view = endpoint.view() if self.to_server else endpoint
            lane = self._by_view.get(view) or Lane(endpoint)
            self.lanes[endpoint] = self._by_view[view] = lane
        if not lane.active:
            lane.active = True
            self._rotation.ready.append(lane)
        return lane

    def add(self, cohort: Cohort) -> None:
        lane = self._lane_for(cohort)
        lane.waiting.add_cohort(cohort)
        lane.cohorts.append(cohort)
        self.size += len(cohort.sessions)

    def add_one(self, session: Session) -> None:
        lane = self._lane_for(session.cohort)
        lane.waiting.add(session)
        self._rotation.wake(lane)

    def each_lane(self) -> list[Lane]:
        return list(self._by_view.values())

    def backlog(self) -> int:
        return sum([len(lane.waiting) + len(lane.settling) for lane in self._by_view.values()])

    def size_in_memory(self) -> int:
        """Once it is over, and only its unanswered copies keep it."""
        return 0

    def is_busy(self) -> bool:
        return self.outstanding > 0 or not self._rotation.is_empty()

    def room(self) -> int:
        """Each host's window counts bytes too, but one command may go to thousands of hosts."""
        return max(1, self.tracker.node.send_buffer // (4 * self.copy_size)) - self.outstanding

    def wake(self) -> None:
        if self.job is not None:
            self.tracker.jobs.wake(self.job)

    def sent_is_over(self, lane: Lane) -> None:
        self.outstanding -= 1
        self._rotation.wake(lane)
        self.wake()

    def client_answered(self, session: Session, answer: Message | None, asked: float) -> None:
        self.tracker.lifecycle.client_answered(session, meaning_of(answer), asked, self.terminates)

    def subject_of(self, session: Session) -> Subject:
        """A member's request, whether or not it has been sent."""
        command, request_type = self.command_for(session.profile), -1
        if command == codes.CREDIT_CONTROL:
            request_type = codes.TERMINATION_REQUEST if self.terminates else codes.UPDATE_REQUEST
        return subjects.of_own_request(session, command, request_type, self.number)

    def note_vendor(self, session: Session, answer: Message | None) -> None:
        """The member is about to fail with the result of this answer."""
        if answer is not None and answer.result and (vendor := results.vendor_of(answer)):
            self.vendors[session] = vendor

    def fail(self, session: Session, result: int) -> None:
        self.failed.append(session)
        self.results.append(result)

    def sum_up(self) -> None:
        """For a command that no peer is owed an answer to."""
        self.result = codes.SUCCESS
        if self.failed or self.cancelled:
            self.result = codes.LIMITED_SUCCESS if self.succeeded else codes.UNABLE_TO_COMPLY

    def skip(self, session: Session) -> None:
        if session.state is State.MOVED:  # it lives on at another instance, and was not reached
            self.fail(session, codes.UNABLE_TO_DELIVER)
        else:
            self.skipped += 1

    def step(self) -> bool:
        """Send what the windows allow, up to one slice. Returns whether anything was done."""
        budget, lanes = SLICE, self._rotation
        for _ in range(lanes.begin_round()):
            lane, cost = lanes.ready.popleft(), 0
            if lane.whole is not None:
                progress = next(lane.whole, None)
                if progress is None:
                    lane.whole = None
                cost = 0 if progress is False else SLICE // 4
            elif lane.has_work():
                cost = self._drain(lane, min(budget, _PER_HOST))
            lane.active = lane.has_work()
            if lane.active:
                lanes.put_back(lane, progress=cost > 0)
            budget -= cost if lane.active else max(cost, 1)
            if budget <= 0:
                break
        return budget < SLICE

    def supersede(self, session: Session) -> None:
        """Earlier commands must reach the session before this one, or not at all."""
        in_flight = self.tracker.offers.in_flight
        if in_flight.by_session and not self.to_server:
            in_flight.supersede(session, self.arrival - 1 if self.arrival else in_flight.clock)
        self.queue.promote(session, supersedes=True, before=self)

    def send(self, lane: Lane, session: Session) -> None:
        self.supersede(session)
        if not self.to_server:
            resume_push(self.tracker, session)
            if self.outdates_policy:
                self.tracker.work.push_superseded(session)
        self.outstanding += 1
        if lane.whole is not None and not self.to_server:
            lane.copied.append(session)
        Copy(self, lane, session).submit()

    def _drain(self, lane: Lane, budget: int) -> int:
        if not lane.waiting:
            lane.waiting, lane.settling, lane.settled = lane.settling, lane.waiting, True
        endpoints, waiting = self.tracker.endpoints, lane.waiting
        node, away = self.tracker.node, endpoints.route(lane.endpoint) is None
        returning = node.now < lane.endpoint.hop.peer.since + _SETTLES_TO_RETURN * node.settle
        awaited = away and (returning or self.is_moving(lane.endpoint))
        if lane.silent or self.cancelled or (away and not awaited):
            count = min(budget, len(waiting))
            for _ in range(count):
                self._give_up(lane, waiting.pop())
            return count
        weight = 1 + self.copy_size // 1024
        room = endpoints.room(lane.endpoint, self.copy_size, may_end=self.terminates)
        room = min(room, self.room(), len(waiting))
        room = min(room, max(1, budget // weight))
        count = self._bucket.room(self.rate, self.tracker.node.now, room)
        self._bucket.tokens -= max(count, 0)
        for _ in range(count):
            if not waiting:
                break
            session = waiting.pop()
            if not lane.settled and self.queue.is_settling(session):
                lane.settling.add(session)
                self._bucket.tokens += 1
                continue
            self.send(lane, session)
        return max(count, 0) * weight

    def _give_up(self, lane: Lane, session: Session) -> None:
        if self.is_due(session):
            if not self.cancelled:
                forwarder = self.tracker.forwarder
                why = "has not answered for earlier members" if lane.silent else "is not connected"
                refusal = forwarder.undeliverable(lane.endpoint.hop, why)
                forwarder.failures.refused(self.subject_of(session), refusal)
            self.member_answered(session, None, None, -1.0, alone=True)
        else:
            self.skip(session)
