"""Long work on the event loop, cut so that traffic waits for about a millisecond at a time."""

import time
from collections.abc import Iterable, Iterator
from typing import Final, TypeVar

SECONDS: Final = 0.001

T = TypeVar("T")


def slices(work: Iterable[T | None]) -> Iterator[list[T]]:
    """The results of each millisecond of the work, which yields None for a step that has none."""
    found: list[T] = []
    deadline = time.perf_counter() + SECONDS
    for result in work:
        if result is not None:
            found.append(result)
        if time.perf_counter() >= deadline:
            yield found
            found = []
            deadline = time.perf_counter() + SECONDS
    yield found


def snapshot(items: Iterable[T]) -> Iterator[T]:
    """The items of a table that may change meanwhile. Each is let go once it has been seen."""
    left = list(items)
    left.reverse()
    while left:
        yield left.pop()
