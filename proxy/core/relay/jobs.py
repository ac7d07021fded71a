"""Long work in slices, and the few things that wait for a moment in time."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from typing import Final, TypeVar

from proxy.core.peers import Node
from proxy.core.relay.rotation import Rotation

SLICE: Final = 256
"""How many sessions a job handles before it lets traffic through."""

_STEPS_PER_ROUND: Final = 8
_RESTART_DELAY: Final = 1.0

T = TypeVar("T")

Job = Iterator[bool]
"""Yields True if it could go on at once, and False while it waits for a message or the clock."""


class Jobs:
    def __init__(self, node: Node) -> None:
        self._standing: Rotation[Job] = Rotation(node)  # those without an end
        self._standing_due = True
        self._running: Rotation[Job] = Rotation(node)
        self._node = node
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._sequence = 0

    def start(self, job: Job) -> None:
        self._running.ready.append(job)

    def wake(self, job: Job) -> None:
        """What it has waited for may have come."""
        self._running.wake(job)

    def keep_running(self, make: Callable[[], Job]) -> None:
        """For a job without an end. After an exception it begins anew, a moment later.

        While it waits, it gets turns only beside other jobs, at a tick, and after `wake_standing`.
        """

        def supervised() -> Job:
            try:
                yield from make()
            except Exception as error:
                self._node.report_bug(error)
            self.after(_RESTART_DELAY, lambda: self.keep_running(make))

        self._standing.ready.append(supervised())
        self.wake_standing()

    def wake_standing(self) -> None:
        self._standing_due = True

    def each(self, items: Sequence[T], visit: Callable[[T], object]) -> Job:
        for start in range(0, len(items), SLICE):
            self._visit(items[start : start + SLICE], visit)
            yield True

    def begin(self, items: Sequence[T], visit: Callable[[T], object]) -> None:
        """The first slice now, and the others as a job."""
        self._visit(items[:SLICE], visit)
        if len(items) > SLICE:
            self.start(self.each(items[SLICE:], visit))

    def _visit(self, items: Sequence[T], visit: Callable[[T], object]) -> None:
        for item in items:
            try:
                visit(item)
            except Exception as error:  # it costs only this item
                self._node.report_bug(error)

    def after(self, delay: float, callback: Callable[[], None]) -> None:
        self.at(self._node.now + delay, callback)

    def at(self, time: float, callback: Callable[[], None]) -> None:
        self._sequence += 1
        heapq.heappush(self._timers, (time, self._sequence, callback))

    def tick(self) -> None:
        self.wake_standing()
        while self._timers and self._timers[0][0] <= self._node.now:
            heapq.heappop(self._timers)[2]()

    def work(self) -> bool:
        """Give each job a slice. Returns whether another round would get something done."""
        progress = False
        if not self._running.is_empty():
            progress = _round(self._running)
            self.wake_standing()
        self._standing_due = self._standing_due and _round(self._standing)
        return self._standing_due or progress


def _round(jobs: Rotation[Job]) -> bool:
    steps = 0
    for _ in range(jobs.begin_round()):
        job = jobs.ready.popleft()
        progress = next(job, None)
        if progress is not None:
            jobs.put_back(job, progress)
        if progress is not False:  # a job that ends may be what another waits for
            steps += 1
            if steps == _STEPS_PER_ROUND:
                break
    if steps:
        jobs.ready.rotate(1)  # so that no job always gets the free places of a window
    return steps > 0
