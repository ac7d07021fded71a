"""What the leader of a group command knows of the other instances' members."""

from collections.abc import Callable
from typing import NamedTuple

from proxy.core.cluster.bus import REPEAT, Bus, Scan, Stored
from proxy.core.cluster.notes import Moved, Progress
from proxy.core.groups import verdict
from proxy.core.groups.command import PeerCommand
from proxy.core.groups.verdict import Details, Report
from proxy.core.loading import Loader
from proxy.core.sessions import LIVE, Cohort, record
from proxy.wire import codes


class Result(NamedTuple):
    report: Report
    details: Details
    moved: Moved | None = None  # none from version 1.0, or from a store


class _Part:
    def __init__(self, now: float) -> None:
        self.heard = now
        self.members = -1
        self.result: Result | None = None
        self.counting = False  # its members are being read from its store, for a permit
        self.listing = False  # or to be reported as failed, whatever it may yet say


class Parts:
    def __init__(self, command: PeerCommand, bus: Bus, loader: Loader) -> None:
        self._command = command
        self._node = command.tracker.node
        self._bus = bus
        self._loader = loader
        self._parts: dict[bytes, _Part] = {}
        self._add_newcomers()

    def note(self, instance: bytes, note: Progress) -> bool:
        """Returns whether its result has changed."""
        part = self._parts.get(instance)
        if part is None or part.listing:
            return False
        before, part.result = part.result, None
        part.heard, part.members = self._node.now, note.members
        if note.report is not None:
            # Version 1.0 sends no details, and may have reached any of its members.
            part.result = Result(note.report, note.details or Details(note.report.size), note.moved)
        return part.result != before

    def absent(self) -> list[bytes]:
        self._add_newcomers()
        return sorted(
            instance
            for instance, part in self._parts.items()
            if part.listing or (part.result is None and self._is_silent(instance))
        )

    def count(self) -> int | None:
        """All their members, once that is known."""
        for instance in self.absent():
            if self._parts[instance].members < 0 and not self._parts[instance].counting:
                self._count(instance, self._parts[instance])
        counts = [part.members for part in self._parts.values()]
        return None if min(counts, default=0) < 0 else sum(counts)

    def collect(self, own: Result, absent: list[bytes], overdue: bool) -> list[Result] | None:
        """Their results, once each member is in one. If `overdue`, some may be in none."""
        moved = {self._node.name: own.moved}
        for instance, part in self._parts.items():
            if instance not in absent:
                if part.result is None:
                    return None
                theirs = moved[instance] = part.result.moved
                if theirs is not None and theirs.absent != absent and not self._is_silent(instance):
                    return None
        balanced = _is_balanced({**dict.fromkeys(absent), **moved})
        if not balanced and not overdue:
            return None
        for instance in absent:
            if not self._parts[instance].listing:
                self._list(instance, self._parts[instance])
        results = [part.result for part in self._parts.values() if part.result is not None]
        if len(results) < len(self._parts):
            return None
        return results if balanced else [*results, Result(Report(), Details(incomplete=True))]

    def _add_newcomers(self) -> None:
        """An instance that joins during the command may take members."""
        for instance in self._bus.others.difference(self._parts):
            self._parts[instance] = _Part(self._node.now)

    def _is_silent(self, instance: bytes) -> bool:
        silence = self._node.now - self._parts[instance].heard
        patience = self._node.request_timeout + REPEAT
        return instance not in self._bus.alive or silence > patience

    def _count(self, instance: bytes, part: _Part) -> None:
        def done(count: int, ids: list[bytes], complete: bool) -> None:
            part.members = count

        part.counting = True
        self._scan(instance, done)

    def _list(self, instance: bytes, part: _Part) -> None:
        def done(count: int, ids: list[bytes], complete: bool) -> None:
            known = self._command.request.session_id in ids
            report = Report(count, 0, count, tuple(ids), codes.UNABLE_TO_DELIVER, named_known=known)
            part.result = Result(report, Details(outsiders=True, incomplete=not complete))

        part.listing, part.result = True, None
        self._scan(instance, done)

    def _scan(self, instance: bytes, done: Callable[[int, list[bytes], bool], None]) -> None:
        """`done` gets the number of members in its store, and the ids if they are few enough."""
        command, count = self._command, 0
        most = verdict.most_listed(command.sender.hop.peer.settings.largest_message)
        ids: list[bytes] = []

        def wanted(stored: bytes) -> bool:
            return command.is_member(Cohort(0, *self._loader.decode_cohort(stored)))

        def found(page: list[Stored]) -> None:
            nonlocal count
            live = [each.record for each in page if record.state_of(each.record) in LIVE]
            count += len(live)
            ids.extend(map(record.session_id_of, live[: most - len(ids)]))

        self._bus.ask(Scan(instance, wanted, found, lambda whole: done(count, ids, whole), {}))


def _is_balanced(moved: dict[bytes, Moved | None]) -> bool:
    """Whether each member that one has handed to another is in that one's report, or its store."""
    for instance, own in moved.items():
        for taker, count in own.handed.items() if own is not None else ():
            theirs = moved.get(taker)
            if taker not in moved or (theirs and theirs.received.get(instance, 0) < count):
                return False
    return True
