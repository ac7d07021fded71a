"""The overrides that are in force, and those that have lately ended."""

import zlib
from math import inf
from typing import Final

from msgspec import msgpack

from proxy.core.overrides.override import Override

MAX_IN_FORCE: Final = 64
_MAX_ENDED: Final = 256


class OverrideTable:
    """One that has ended is kept for late reports, and for instances that were away."""

    def __init__(self, entries: dict[bytes, bytes | None]) -> None:
        self.in_force: dict[str, Override] = {}
        self.ended: dict[str, Override] = {}  # oldest first
        self.rule_names: frozenset[bytes] = frozenset()  # of both
        self.next_expiry = inf
        self.digest = 0  # of those in force
        self._entries = entries

    def put(self, override: Override, time: float) -> None:
        self.in_force.pop(override.id, None)
        (self.ended if override.is_over(time) else self.in_force)[override.id] = override
        self._entries[b"override:" + override.id.encode()] = msgpack.encode(override)
        if len(self.ended) > _MAX_ENDED:
            oldest = min(self.ended.values(), key=lambda each: each.until)
            del self.ended[oldest.id]
            self._entries[b"override:" + oldest.id.encode()] = None
        self.in_force = dict(sorted(self.in_force.items()))
        known = [*self.in_force.values(), *self.ended.values()]
        self.rule_names = frozenset([rule.name for each in known for rule in each.rules])
        self.next_expiry = min([each.until or inf for each in self.in_force.values()], default=inf)
        self.digest = zlib.crc32(" ".join(self.in_force).encode())

    def is_news(self, override: Override) -> bool:
        """An override changes only by ending sooner, so instances agree in whatever order."""
        known = self.in_force.get(override.id)
        if known is None:
            return override.id not in self.ended
        return (override.until or inf) < (known.until or inf)
