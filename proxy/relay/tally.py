"""Counts kept as plain numbers on the message path, and read when metrics are scraped."""

from typing import Final

_MAX_KINDS: Final = 128
LATENCY_BOUNDS: Final[tuple[float, ...]] = tuple(
    [ms / 1000 for ms in [0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0, 1e3, 5e3]]
)


class Histogram:
    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.buckets = [0] * (len(bounds) + 1)  # not cumulative; the last is +Inf
        self.sum = 0.0

    def observe(self, value: float) -> None:
        index = 0
        for bound in self.bounds:
            if value <= bound:
                break
            index += 1
        self.buckets[index] += 1
        self.sum += value


class Tally:
    """Messages by application, command and result. A request's result is 0."""

    def __init__(self) -> None:
        self.other = 0  # peers choose these numbers, so the kinds are bounded
        self._counts: dict[int, int] = {}

    def add(self, application: int, command: int, result: int) -> None:
        key = application << 28 | command << 14 | result if command | result < 1 << 14 else -1
        count = self._counts.get(key)
        if count is not None:
            self._counts[key] = count + 1
        elif key >= 0 and len(self._counts) < _MAX_KINDS:
            self._counts[key] = 1
        else:
            self.other += 1

    def rows(self) -> list[tuple[int, int, int, int]]:
        """Application, command, result and count."""
        return [(k >> 28, k >> 14 & 0x3FFF, k & 0x3FFF, n) for k, n in self._counts.items()]
