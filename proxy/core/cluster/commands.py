"""A group command across instances. Each runs it for its own members, and one gives the answer.

The leader is the instance that the peer sent it to. It repeats the command every second, and each
other instance replies with its progress. One that stays silent is absent: the others first take
the sessions whose clients they have, and the rest are read from its store and reported as failed.
If the leader dies, the instance that gets the peer's retransmission leads on from where the others
are, so that no member sees the command twice.
"""

from collections.abc import Callable, Iterable
from typing import Final

from proxy.core.cluster.bus import REPEAT, Bus
from proxy.core.cluster.latecomers import Latecomers
from proxy.core.cluster.links import Links
from proxy.core.cluster.notes import Command, Handed, Key, Moved, Outcome, Progress, SessionKey
from proxy.core.cluster.parts import Parts, Result
from proxy.core.groups import verdict
from proxy.core.groups.command import PeerCommand
from proxy.core.groups.coordinator import Coordinator
from proxy.core.groups.operations import Operations, key_of
from proxy.core.groups.verdict import Report, Verdict
from proxy.core.loading import Loader
from proxy.core.peers import PeerTable
from proxy.core.relay import Endpoint, Job, Recent
from proxy.core.sessions import Session
from proxy.wire import Message, Refusal, codes

_MAX_CHANGED: Final = 1 << 16
CHANGE_AGE: Final = 240.0


class ClusterCommand(Coordinator):
    def __init__(self, commands: "ClusterCommands", command: PeerCommand, leader: bytes) -> None:
        super().__init__(command)
        self.key = key_of(command.sender, command.request)
        self.leader = leader
        self.parts: Parts | None = None  # while it leads
        self.absent: list[bytes] | None = None  # as the leader has last said
        self.latecomers = Latecomers(command)
        self.leavers: dict[bytes, list[SessionKey]] = {}  # by their new holder, until it is told
        self._handed: dict[bytes, int] = {}
        self._announced: list[tuple[bytes, int]] = []  # each Handed: its addressee and serial
        self._received: dict[bytes, int] = {}
        self._commands = commands
        self._bus = commands.bus
        self._node = command.tracker.node
        self._own: Result | None = None
        self._no_room = False
        self._heard = self._node.now  # from the leader
        self._told = self._node.now  # who is absent
        self._changed = self._node.now  # that, or a report
        self._repeated = 0.0
        command.is_moving = self._is_moving

    def open(self, no_room: Refusal | None) -> None:
        command = self.command
        self.latecomers.arrival = command.arrival
        if self.leader != self._node.name:
            self._no_room = no_room is not None
            command.named_elsewhere = command.named is None
        elif no_room is not None:
            self._refuse(no_room)
            return
        else:
            # Only a permit needs to know how many sessions there are before any is reached.
            command.permitted = not command.tracker.wanted.policy.permits
            self._lead()
        self._commands.running[self.key] = self

    def permission(self) -> Job:
        command = self.command
        while not command.permitted and command.verdict is None and not self._is_abandoned():
            members = None if self.parts is None else self.parts.count()
            if members is not None:
                refusal = self.check(members + command.size + len(command.undecided))
                if refusal is not None:
                    self._refuse(refusal)
                    return
                command.permitted = True
                self._repeat()
            else:
                yield False

    def close(self) -> Job:
        command = self.command
        try:
            while command.verdict is None and not self._is_abandoned():
                if command.is_busy() and command.permitted and not command.incomplete:
                    self._own = None
                    yield from command.fan_out()
                elif self._own is None and not self._awaits_sessions():
                    moved = Moved(self.absent or [], dict(self._handed), dict(self._received))
                    self._own = Result(command.report(), command.details(), moved)
                    if not self._leads():
                        self._tell_leader()
                elif not self._decide():
                    yield False
        finally:
            for taker, serial in self._announced:
                self._bus.confirmed(taker, serial)
            self.latecomers.close()
            command.delist()
            del self._commands.running[self.key]

    def tick(self) -> None:
        now, patience = self._node.now, self._node.request_timeout
        if self.command.verdict is not None:
            return
        if not self._leads():
            lost = self.leader not in self._bus.alive or now - self._heard > patience + REPEAT
            if lost and self.command.askers:
                self._lead()
            elif self._own is not None and now - max(self._heard, self._repeated) > 2 * REPEAT:
                self._repeated = now  # the leader has stopped asking, so its outcome was lost
                self._tell_leader()
            return
        if self._find_absent() or now - self._repeated >= REPEAT:
            self._repeat()

    def follow(self, leader: bytes, note: Command) -> None:
        if self._leads() and self._node.name < leader:
            return  # two have taken the lead at once
        self.leader, self.parts, self._heard = leader, None, self._node.now
        self._set_absent(note.absent)
        if note.permitted and not self.command.permitted:
            self.command.permitted = True
            self.command.cancelled = self._no_room
        else:  # every instance reads every note, so a quick command gets only the report
            self._tell_leader()

    def progress(self, instance: bytes, note: Progress) -> None:
        if self.parts is not None and self.parts.note(instance, note):
            self._changed = self._node.now

    # Members that move

    def arrived(self, session: Session, holder: bytes) -> None:
        if session.is_live() and self.command.is_member(session.cohort):
            self.latecomers.add(session, holder)
            # Once this instance has reported, the leader may be reading the holder's store.
            if holder in (self.absent or ()) and self._own is None:
                self.latecomers.admit(session)

    def leaving(self, session: Session, taker: bytes) -> None:
        if session in self.latecomers.holders:  # it is this instance's to count, or nobody's
            self.latecomers.admit(session)
            self._reopen()
        hands_over = self.absent is not None and not self.command.to_server
        if (
            hands_over
            and taker in self._commands.links.elsewhere
            and self.command.withdraw(session)
        ):
            key = session.wire_id(), session.profile.application
            self.leavers.setdefault(taker, []).append(key)

    def hand_over(self) -> None:
        for taker, sessions in self.leavers.items():
            self._handed[taker] = self._handed.get(taker, 0) + len(sessions)
            serial = self._bus.announce(Handed(self.key, sessions), frozenset({taker}), to=taker)
            self._announced.append((taker, serial))
            self._reopen()
        self.leavers = {}

    def handed(self, holder: bytes, keys: list[SessionKey]) -> None:
        """Those that came before the command did are counted already."""
        self._received[holder] = self._received.get(holder, 0) + len(keys)
        for key in keys:
            if (session := self.command.tracker.table.find(*key)) is not None:
                self.latecomers.admit(session)
        self._reopen()

    def admit_from(self, holders: list[bytes]) -> None:
        """These cannot say any more which members have had their copies."""
        for session, holder in list(self.latecomers.holders.items()):
            if holder in holders:
                self.latecomers.admit(session)
        self._reopen()

    def _set_absent(self, absent: list[bytes] | None) -> None:
        if absent != self.absent:
            self.absent = absent
            self._told = self._changed = self._node.now
            self.admit_from(absent or [])

    def _reopen(self) -> None:
        self._own = None
        self.command.wake()

    def _is_moving(self, client: Endpoint) -> bool:
        awaited = self.absent is not None and not self._is_overdue()
        return awaited and self._commands.links.may_have_moved(client)

    def _awaits_sessions(self) -> bool:
        # This instance may not have noticed yet that an absent one is dead.
        early = self._node.now < self._told + REPEAT
        return not self._is_overdue() and any(
            early if instance in self._bus.alive else self._commands.is_moving_from(instance)
            for instance in self.absent or ()
        )

    def _is_overdue(self) -> bool:
        """For moves, which are waited for as long as they make progress."""
        now, config = self._node.now, self._node.config
        idle = now - max(self._changed, self._commands.last_move)
        overdue = now - self.command.started > config.timeouts.group
        return overdue or idle > config.timeouts.request + config.redis.lease

    # Leading

    def _leads(self) -> bool:
        return self.leader == self._node.name

    def _lead(self) -> None:
        self.leader = self._node.name
        self.parts = Parts(self.command, self._bus, self._commands.loader)
        self._find_absent()
        self._repeat()

    def _find_absent(self) -> bool:
        """Returns whether they have changed."""
        before = self.absent
        self._set_absent(before if self.parts is None else self.parts.absent())
        return self.absent != before

    def _decide(self) -> bool:
        """Announce the verdict, if this instance leads and all is known."""
        command, own = self.command, self._own
        if self.parts is None or own is None:
            return False
        others = self.parts.collect(own, self.absent or [], self._is_overdue())
        if others is None:
            return False
        command.named_elsewhere = command.named is None and any(
            r.report.named_known for r in others
        )
        results = [(each.report, each.details) for each in (own, *others)]
        report = verdict.combine([report for report, _ in results])
        self._announce(command.decide(report, verdict.combine_details(results)))
        return True

    def _is_abandoned(self) -> bool:
        """The leader has gone, and the peer has not asked again."""
        return not self._leads() and self._node.now - self._heard > self._node.config.timeouts.group

    def _repeat(self) -> None:
        command, hop = self.command, self.command.sender.hop
        self._repeated = self._node.now
        what = self.key, hop.name, hop.is_server, command.request.data
        self._bus.send(Command(*what, command.permitted, self.absent))

    def _tell_leader(self) -> None:
        members, own = self.command.size + len(self.command.undecided), self._own
        note = (
            Progress(self.key, members, None) if own is None else Progress(self.key, members, *own)
        )
        self._bus.send(note, self.leader)

    def _refuse(self, refusal: Refusal) -> None:
        self._announce(self.command.group_answer().refuse(refusal))

    def _announce(self, decided: Verdict) -> None:
        command, hop = self.command, self.command.sender.hop
        note = Outcome(self.key, hop.name, hop.is_server, command.request.data, decided)
        if decided.result == codes.SUCCESS:  # it changes no group
            self._bus.send(note)
        else:
            self._bus.announce(note, self._bus.others)
        self._commands.conclude(command, decided)


class ClusterCommands:
    def __init__(
        self, bus: Bus, links: Links, peers: PeerTable, operations: Operations, loader: Loader
    ) -> None:
        self.bus = bus
        self.links = links
        self.loader = loader
        self.is_moving_from: Callable[[bytes], bool] = lambda instance: False
        self.last_move = 0.0
        # The sessions and groups that commands have lately changed, maybe while they were moving.
        self._changed: Recent[bytes, bool] = Recent(_MAX_CHANGED, lambda key, value: None)
        self.running: dict[Key, ClusterCommand] = {}
        self._peers = peers
        self._operations = operations
        self._tracker = operations.followups.tracker
        operations.coordinate = lambda command: ClusterCommand(
            self, command, self._tracker.node.name
        )

    def tick(self) -> None:
        for local in list(self.running.values()):
            local.tick()
        self._changed.expire(self._tracker.node.now)

    # Sessions that move

    def arrived(self, session: Session, holder: bytes) -> None:
        work, changed = self._tracker.work, self._changed.entries
        self.last_move = self._tracker.node.now
        if session.wire_id() in changed or any(g in changed for g in session.membership.server):
            work.sync(session)
        elif holder not in self.bus.alive:
            work.list_groups(session)  # a command may have failed for it long ago
        for local in self.running.values():
            local.arrived(session, holder)

    def leaving(self, session: Session, taker: bytes) -> None:
        """`hand_over` must follow."""
        self.last_move = self._tracker.node.now
        for local in self.running.values():
            local.leaving(session, taker)

    def hand_over(self) -> None:
        for local in self.running.values():
            local.hand_over()

    def replaced(self, holder: bytes) -> None:
        for local in self.running.values():
            if holder in local.latecomers.sources:
                local.admit_from([holder])

    def awaiting(self, holder: bytes) -> list[Key]:
        return [key for key, local in self.running.items() if holder in local.latecomers.sources]

    def knows(self, keys: list[Key]) -> bool:
        return all(key in self.running or self._operations.answered.get(key) for key in keys)

    def lacks(self, session: Session) -> bool:
        """Whether it is a member of a command that has not counted it in here."""
        return any(session in local.latecomers.holders for local in self.running.values())

    def note_changed(self, names: Iterable[bytes]) -> None:
        for name in names:
            self._changed.pop(name)
            self._changed.add(name, value=True, until=self._tracker.node.now + CHANGE_AGE, peer=b"")

    def conclude(self, command: PeerCommand, decided: Verdict) -> None:
        self.note_changed(command.groups if decided.deleted or decided.failed_leave else ())
        self.note_changed(decided.leaving)
        command.conclude(decided)

    # Notes

    def handed(self, holder: bytes, note: Handed) -> None:
        if note.key in self.running:
            self.running[note.key].handed(holder, note.sessions)

    def command(self, leader: bytes, note: Command) -> None:
        stored = self._operations.answered.get(note.key)
        if stored is not None:
            self.bus.send(
                Outcome(note.key, note.peer, note.from_server, note.request, stored), leader
            )
            return
        local = self.running.get(note.key)
        if local is None:
            command = self._make(note)
            if command is None:
                self.bus.send(Progress(note.key, 0, Report()), leader)
                return
            local = ClusterCommand(self, command, leader)
            self._operations.launch(command, local)
        local.follow(leader, note)
        local.command.wake()

    def progress(self, instance: bytes, note: Progress) -> None:
        if note.key in self.running:
            self.running[note.key].progress(instance, note)
            self.running[note.key].command.wake()
        elif (stored := self._operations.answered.get(note.key)) and stored.result == codes.SUCCESS:
            self.bus.send(
                Outcome(note.key, b"", from_server=False, request=b"", verdict=stored), instance
            )

    def outcome(self, note: Outcome) -> None:
        if self._operations.answered.get(note.key) is not None:
            return
        local = self.running.get(note.key)
        if local is None and not note.request:
            return
        command = self._make(note) if local is None else local.command
        if command is not None and command.verdict is None:
            command.cancelled = True  # if any are left, they have been reported as failed
            self.conclude(command, note.verdict)
            command.wake()
            self._operations.answered.add(note.key, note.verdict, command.sender.hop)

    def _make(self, note: Command | Outcome) -> PeerCommand | None:
        tracker, request = self._tracker, Message(note.request)
        profile = tracker.profiles.get(request.application)
        if profile is None:
            return None
        hop = tracker.forwarder.router.hop(self._peers.remembered(note.peer, note.from_server))
        sender = tracker.endpoints.ensure(
            hop, request.application, request.origin_host, request.origin_realm
        )
        sender.ids.own = request.end_to_end
        return self._operations.make(sender, request, profile, tracker.reader.decode(request))
