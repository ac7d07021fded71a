"""limits.group_commands: how many run at once, and the queue of those that wait for a place."""

from collections import deque
from typing import Final

from proxy.core.groups.coordinator import Coordinator
from proxy.core.groups.followups import Followups
from proxy.core.relay import Hop, shares
from proxy.wire import Refusal

_WAITING_PER_PLACE: Final = 4


class _Queue:
    def __init__(self) -> None:
        self.commands: deque[tuple[Coordinator, int]] = deque()  # each with its size at arrival
        self.members = 0


class Places:
    """A peer of None is the operator. Merges of follow-ups outlast commands, and have as many."""

    def __init__(self, followups: Followups) -> None:
        self.taken = 0
        self.queues: dict[Hop, _Queue] = {}
        self._followups = followups
        self._node = followups.tracker.node
        self._waiting = 0
        self._members = 0

    def is_free(self, peer: Hop | None) -> bool:
        limit, total = (
            self._node.config.limits.group_commands,
            max(self.taken, self._followups.running),
        )
        held = 0 if peer is None else max(peer.commands, peer.merges)
        return shares.has_room(total, limit, held, self._node.peers)

    def refusal(self, peer: Hop | None, members: int) -> Refusal | None:
        """Unless a command of this size can run, or wait."""
        limits, peers = self._node.config.limits, self._node.peers
        if self.is_free(peer) and peer not in self.queues:
            return None
        if peer is not None:
            queue, most = (
                self.queues.get(peer) or _Queue(),
                _WAITING_PER_PLACE * limits.group_commands,
            )
            fits = shares.has_room(
                self._members + members - 1, limits.sessions, queue.members, peers
            )
            if fits and shares.has_room(self._waiting, most, len(queue.commands), peers):
                return None
        return shares.no_room(
            "group_commands", limits.group_commands, max(self.taken, self._followups.running)
        )

    def take(self, peer: Hop | None, count: int = 1) -> None:
        self.taken += count
        if peer is not None:
            peer.commands += count

    def give_back(self, peer: Hop | None) -> None:
        self.take(peer, -1)

    def wait(self, coordinator: Coordinator) -> None:
        command = coordinator.command
        queue = self.queues.setdefault(command.sender.hop, _Queue())
        queue.commands.append((coordinator, command.size))
        self._count(queue, 1, command.size)

    def next(self) -> Coordinator | None:
        """The peers take turns. One that has waited too long is cancelled, and needs no room."""
        node = self._node
        for peer, queue in self.queues.items():
            coordinator, size = queue.commands[0]
            command = coordinator.command
            command.cancelled |= node.now > command.started + node.config.timeouts.group
            if command.cancelled or self.is_free(peer):
                queue.commands.popleft()
                self._count(queue, -1, -size)
                del self.queues[peer]
                if queue.commands:
                    self.queues[peer] = queue
                return coordinator
        return None

    def _count(self, queue: _Queue, commands: int, members: int) -> None:
        self._waiting += commands
        self._members += members
        queue.members += members
