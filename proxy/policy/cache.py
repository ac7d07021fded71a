"""Results that can be worked out again. Peers choose the keys, so the bound is in bytes."""

from typing import Final, Generic, TypeVar

MAX_BYTES: Final = 128 << 20  # which holds what 100,000 groups need
_PER_ENTRY: Final = 384

K = TypeVar("K")
V = TypeVar("V")


class Cache(Generic[K, V]):
    """Read `entries` directly. A full one starts afresh."""

    def __init__(self) -> None:
        self.entries: dict[K, V] = {}
        self._bytes = 0

    def put(self, key: K, value: V, size: int) -> V:
        """`size` is about what peers have brought to the key and the value."""
        if self._bytes + size > MAX_BYTES:
            self.entries, self._bytes = {}, 0
        self.entries[key] = value
        self._bytes += _PER_ENTRY + size
        return value


def size_of(groups: frozenset[bytes]) -> int:
    return sum([64 + len(group) for group in groups])
