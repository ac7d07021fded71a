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
