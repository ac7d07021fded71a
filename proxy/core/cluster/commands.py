"""A group command across instances. Each runs it for its own members, and one gives the answer.

The leader is the instance that the peer sent it to. It repeats the command every second, and each
other instance replies with its progress. One that stays silent counts as dead: its members are
read from its store and reported as failed. If the leader dies, the instance that gets the peer's
retransmission leads on from where the others are, so that no member sees the command twice.
"""

from proxy.core.cluster.bus import REPEAT, Bus, Scan
from proxy.core.cluster.notes import Command, Key, Outcome, Progress
from proxy.core.groups import verdict
from proxy.core.groups.command import PeerCommand
from proxy.core.groups.coordinator import Coordinator
from proxy.core.groups.operations import Operations, key_of
from proxy.core.groups.verdict import Details, Report, Verdict
from proxy.core.peers import PeerTable
from proxy.core.persistence import Persistence
from proxy.core.relay import Job
from proxy.core.sessions import LIVE, Cohort, record
from proxy.core.sessions.record import SessionRecord
from proxy.wire import Message, Refusal, codes


class _Part:
    """What the leader knows of one other instance's members."""

    def __init__(self, now: float) -> None:
        self.heard = now
        self.members = -1
        self.report: Report | None = None
        self.scanning = False
        self.details = Details()
        self.ids: list[bytes] = []


class ClusterCommand(Coordinator):
    def __init__(self, commands: "ClusterCommands", command: PeerCommand, leader: bytes) -> None:
        super().__init__(command)
        self.key = key_of(command.sender, command.request)
        self.leader = leader
        self.parts: dict[bytes, _Part] = {}
        self._commands = commands
        self._bus = commands.bus
        self._node = command.tracker.node
        self._report: Report | None = None
        self._details = Details()
        self._no_room = False
        self._heard = self._node.now  # from the leader
        self._repeated = 0.0

    def open(self, no_room: Refusal | None) -> None:
        command = self.command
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
            if self._leads() and all(self._is_counted(part) for part in self.parts.values()):
                members = sum(max(part.members, 0) for part in self.parts.values())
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
        self._report, self._details = command.report(), command.details()
        if not self._leads():
            self._tell_leader()
        while command.verdict is None and not self._is_abandoned():
            reports = [(p.report, p.details) for p in self.parts.values() if p.report is not None]
            if not self._leads() or len(reports) < len(self.parts):
                yield False
                continue
            command.named_elsewhere = command.named is None and any(
                r.named_known for r, _ in reports
            )
            reports.insert(0, (self._report, self._details))
            report = verdict.combine([report for report, _ in reports])
            self._announce(command.decide(report, verdict.combine_details(reports)))
        del self._commands.running[self.key]

    def tick(self) -> None:
        now, patience = self._node.now, self._node.config.timeouts.request
        if self.command.verdict is not None:
            return
        if not self._leads():
            lost = self.leader not in self._bus.alive or now - self._heard > patience + REPEAT
            if lost and self.command.askers:
                self._lead()
            elif self._report is not None and now - max(self._heard, self._repeated) > 2 * REPEAT:
                self._repeated = now  # the leader has stopped asking, so its outcome was lost
                self._tell_leader()
            return
        if now - self._repeated >= REPEAT:
            self._repeat()
        for instance, part in self.parts.items():
            silent = instance not in self._bus.alive or now - part.heard > patience + REPEAT
            if silent and part.report is None and not part.scanning:
                self._scan(instance, part)

    def follow(self, leader: bytes, permitted: bool) -> None:
        if self._leads() and self._node.name < leader:
            return  # two have taken the lead at once
        self.leader, self.parts, self._heard = leader, {}, self._node.now
        if permitted and not self.command.permitted:
            self.command.permitted = True
            self.command.cancelled = self._no_room
        else:  # every instance reads every note, so a quick command gets only the report
            self._tell_leader()

    def progress(self, instance: bytes, note: Progress) -> None:
        part = self.parts.get(instance)
        if part is not None and not part.scanning:
            part.heard, part.members = self._node.now, note.members
            if part.report is None and note.report is not None:
                # Version 1.0 sends no details, and may have reached any of its members.
                part.report, part.details = note.report, note.details or Details(note.report.size)

    def _leads(self) -> bool:
        return self.leader == self._node.name

    def _lead(self) -> None:
        self.leader = self._node.name
        self.parts = {instance: _Part(self._node.now) for instance in self._bus.others}
        self._repeat()

    def _is_counted(self, part: _Part) -> bool:
        return part.members >= 0 or part.scanning

    def _is_abandoned(self) -> bool:
        """The leader has gone, and the peer has not asked again."""
        return not self._leads() and self._node.now - self._heard > self._node.config.timeouts.group

    def _repeat(self) -> None:
        command, hop = self.command, self.command.sender.hop
        self._repeated = self._node.now
        self._bus.send(
            Command(self.key, hop.name, hop.is_server, command.request.data, command.permitted)
        )

    def _tell_leader(self) -> None:
        members = self.command.size + len(self.command.undecided)
        self._bus.send(Progress(self.key, members, self._report, self._details), self.leader)

    def _refuse(self, refusal: Refusal) -> None:
        self._announce(self.command.group_answer().refuse(refusal))

    def _announce(self, decided: Verdict) -> None:
        command, hop = self.command, self.command.sender.hop
        note = Outcome(self.key, hop.name, hop.is_server, command.request.data, decided)
        if decided.result == codes.SUCCESS:  # it changes no group
            self._bus.send(note)
        else:
            self._bus.announce(note, self._bus.others)
        command.conclude(decided)

    def _scan(self, instance: bytes, part: _Part) -> None:
        command, persistence = self.command, self._commands.persistence
        most = verdict.most_listed(command.sender.hop.peer.settings.largest_message)
        part.scanning, part.members = True, 0

        def wanted(stored: bytes) -> bool:
            return command.is_member(Cohort(0, *persistence.decode_cohort(stored)))

        def found(records: list[SessionRecord]) -> None:
            ids = [record.session_id_of(r) for r in records if record.state_of(r) in LIVE]
            part.members += len(ids)
            part.ids += ids[: max(most - len(part.ids), 0)]

        def done(complete: bool) -> None:
            count = part.members
            part.details = Details(outsiders=True, incomplete=not complete)
            known = command.request.session_id in part.ids
            part.report = Report(
                count, 0, count, tuple(part.ids), codes.UNABLE_TO_DELIVER, named_known=known
            )

        self._bus.ask(Scan(instance, wanted, found, done))


class ClusterCommands:
    def __init__(
        self, bus: Bus, peers: PeerTable, operations: Operations, persistence: Persistence
    ) -> None:
        self.bus = bus
        self.persistence = persistence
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
        local.follow(leader, note.permitted)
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
            command.conclude(note.verdict)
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
