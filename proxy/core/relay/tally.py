"""Counts kept as plain numbers on the message path, and read when metrics are scraped."""

from math import inf
from typing import Final

_MAX_KINDS: Final = 128
LATENCY_BOUNDS: Final[tuple[float, ...]] = tuple(
    [ms / 1000 for ms in [0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0, 1e3, 5e3]]
)


class _Bucket:
    def __init__(self, bound: float, higher: "_Bucket | None") -> None:
        self.bound = bound
        self.higher = higher
        self.count = 0


class Histogram:
    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.sum = 0.0
        self._lowest = _Bucket(inf, None)
        for bound in reversed(bounds):
            self._lowest = _Bucket(bound, self._lowest)

    def observe(self, value: float) -> None:
        bucket = self._lowest
        while value > bucket.bound and bucket.higher is not None:
            bucket = bucket.higher
        bucket.count += 1
        self.sum += value

    def counts(self) -> list[int]:
        """Not cumulative. The last is for +Inf."""
        bucket, counts = self._lowest, [self._lowest.count]
        while bucket.higher is not None:
            bucket = bucket.higher
            counts.append(bucket.count)
        return counts


class _Row:
    def __init__(self, application: int, command: int, result: int) -> None:
        self.application = application
        self.command = command
        self.result = result
        self.count = 1


class Tally:
    """Messages by application, command and result. A request's result is 0."""

    def __init__(self) -> None:
        self.other = 0  # peers choose these numbers, so the kinds are bounded
        self._rows: list[_Row] = []  # a few kinds make nearly all traffic, and they come first

    def add(self, application: int, command: int, result: int) -> None:
        for row in self._rows:
            if row.result == result and row.command == command and row.application == application:
                row.count += 1
                return
        if len(self._rows) < _MAX_KINDS:
            self._rows.append(_Row(application, command, result))
        else:
            self.other += 1

    def rows(self) -> list[tuple[int, int, int, int]]:
        """Application, command, result and count."""
        return [(row.application, row.command, row.result, row.count) for row in self._rows]
