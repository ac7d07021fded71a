"""An instance that was away, or has just joined, learns the overrides from the others."""

from typing import Final

from proxy.core.cluster.bus import Bus
from proxy.core.cluster.notes import Overridden
from proxy.core.groups.override_command import OverrideCommands
from proxy.core.transactions.tracker import Tracker

_PAUSE: Final = 1.0


class ClusterOverrides:
    def __init__(self, tracker: Tracker, bus: Bus, commands: OverrideCommands) -> None:
        self._node = tracker.node
        self._table = tracker.overrides.table
        self._bus = bus
        self._commands = commands
        self._differs = False
        self._sent = -_PAUSE

    def compare(self, digest: int) -> None:
        self._differs |= digest != self._table.digest

    def tick(self) -> None:
        if self._differs and self._node.now >= self._sent + _PAUSE:
            self._differs, self._sent = False, self._node.now
            known = [*self._table.ended.values(), *self._table.in_force.values()]
            if known:
                self._bus.send(Overridden(known))

    def receive(self, note: Overridden) -> None:
        for override in note.overrides:
            self._commands.put(override, override.rate)
