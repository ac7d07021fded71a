"""What could not be read: the whole sample, or a part that the operator must hear of."""

from collections import Counter
from typing import Final

from proxy.cli.output import counted

_MAX_CAUSES: Final = 32  # some have a number from the file in them


class SampleError(Exception):
    pass


class Omissions:
    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, count: int, unit: str, cause: str) -> None:
        """The three make a phrase: 2, "packet", "of link type 147"."""
        if (unit, cause) not in self._counts and len(self._counts) >= _MAX_CAUSES:
            cause = "for other causes"
        if count:
            self._counts[unit, cause] += count

    def lines(self) -> list[str]:
        return [
            f"left out {counted(count, unit)} {cause}"
            for (unit, cause), count in self._counts.items()
        ]
