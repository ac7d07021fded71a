"""Tables that all peers fill, and that none may use up for the others."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Final, Generic, TypeVar

from proxy.wire import Refusal, codes

_RECOUNT: Final = 16  # evictions, after which another peer may be the one that holds most

K = TypeVar("K")
V = TypeVar("V")


def has_room(total: int, limit: int, held: int, peers: int) -> bool:
    """The last eighth is kept for the peers that hold less than an equal part."""
    return total < limit - (limit >> 3) or (total < limit and held * peers < limit)


def no_room(key: str, limit: int, total: int) -> Refusal:
    whose = "" if total >= limit else "this peer's share of "
    return Refusal(codes.TOO_BUSY, f"{whose}limits.{key} ({limit}) is reached")


class _Holder(Generic[K]):
    def __init__(self, peer: bytes) -> None:
        self.peer = peer
        self.weights: OrderedDict[K, int] = OrderedDict()
        self.weight = 0


class Recent(Generic[K, V]):
    """What is remembered for a time. When it is full, the peer that holds most loses its oldest."""

    def __init__(self, limit: int, dropped: Callable[[K, V], None]) -> None:
        self.entries: OrderedDict[K, tuple[V, float, _Holder[K]]] = OrderedDict()  # oldest first
        self.incomplete_until = 0.0  # something has had to go before its time
        self._limit = limit
        self._dropped = dropped
        self._weight = 0
        self._evictions = 0
        self._holders: dict[bytes, _Holder[K]] = {}
        self._largest: _Holder[K] = _Holder(b"")

    def get(self, key: K) -> V | None:
        return self.entries[key][0] if key in self.entries else None

    def keys_of(self, peer: bytes) -> list[K]:
        return list(self._holders[peer].weights) if peer in self._holders else []

    def add(self, key: K, value: V, until: float, peer: bytes, weight: int = 1) -> None:
        """The key must be new, and `until` no earlier than the others'."""
        holder = self._holders[peer] = self._holders.get(peer) or _Holder(peer)
        self.entries[key], holder.weights[key] = (value, until, holder), weight
        holder.weight += weight
        self._weight += weight
        while self._weight > self._limit:
            if self._evictions % _RECOUNT == 0 or not self._largest.weights:
                self._largest = max(self._holders.values(), key=lambda each: each.weight)
            self._largest = holder if holder.weight > self._largest.weight else self._largest
            self._evictions += 1
            oldest = next(iter(self._largest.weights))
            self.incomplete_until = max(self.incomplete_until, self.entries[oldest][1])
            self.pop(oldest)

    def pop(self, key: K) -> V | None:
        if key not in self.entries:
            return None
        value, _, holder = self.entries.pop(key)
        weight = holder.weights.pop(key)
        holder.weight -= weight
        self._weight -= weight
        if not holder.weights:
            del self._holders[holder.peer]
        self._dropped(key, value)
        return value

    def expire(self, now: float) -> None:
        for _ in range(min(len(self.entries), 1024)):
            key = next(iter(self.entries))
            if self.entries[key][1] > now:
                return
            self.pop(key)
