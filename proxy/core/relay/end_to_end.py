"""End-to-End ids for requests that the proxy sends under another node's Origin-Host.

A peer drops a repeated id as a duplicate (RFC 6733 §3). So each host has one rising counter, half
the number space away from the host's own, and its ids are reserved in the store before their use.
"""

from typing import Final

from proxy.core.peers import Node

_HALF: Final = 1 << 31
_MASK: Final = 0xFFFFFFFF
_BLOCK: Final = 1 << 20
_NEAR: Final = 1 << 28
_MIN_JUMP_INTERVAL: Final = 60


class Counter:
    def __init__(self, table: "EndToEndIds", name: bytes) -> None:
        self.name = name
        self.own = -1  # the last id that the host itself used
        self.value = -1
        self.reserved = -1
        self.users = 0  # endpoints
        self._jumped = 0
        self._table = table

    def next(self) -> int:
        table = self._table
        if self.value < 0:
            self.value = table.start(self.own)
        met = self.own >= 0 and self.own - self.value + _NEAR & _MASK < 2 * _NEAR
        # They do when the host restarts. Any peer can feign that, and must not drive it round.
        if met and table.node.second >= self._jumped + _MIN_JUMP_INTERVAL:
            self.value, self._jumped = self.value + 3 * _NEAR, table.node.second
        self.value += (table.slot - self.value - 1) % table.stride + 1
        if self.value >= self.reserved:
            self.reserved = self.value + _BLOCK
            table.changed[self.name] = self.reserved
        return self.value & _MASK


class EndToEndIds:
    def __init__(self, node: Node) -> None:
        self.counters: dict[bytes, Counter] = {}
        self.changed: dict[bytes, int | None] = {}  # reservations for the store
        self.stride = 1  # a power of two: instances that serve at once each take one slot of it
        self.slot = 0
        self.node = node

    def of(self, name: bytes) -> Counter:
        counter = self.counters.get(name)
        if counter is None:
            counter = self.counters[name] = Counter(self, name)
        return counter

    def start(self, own: int) -> int:
        # The clock's part keeps a proxy that has lost its store clear of its last ids.
        second = self.node.second
        return (own if own >= 0 else (second & 0xFFF) << 20) + _HALF + (second & 0x1FF) * (1 << 17)

    def restore(self, name: bytes, reserved: int) -> None:
        counter = self.of(name)
        counter.value = counter.reserved = reserved

    def forget_if_unused(self, counter: Counter) -> None:
        if not counter.users and counter.name != self.node.name:
            del self.counters[counter.name]
            if counter.reserved >= 0:
                self.changed[counter.name] = None
