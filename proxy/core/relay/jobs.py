"""Long work in slices, and the few things that wait for a moment in time."""

import heapq
from collections import deque
from collections.abc import Callable, Iterator
from typing import Final, TypeVar

from proxy.core.peers.node import Node

SLICE: Final = 256
"""How many sessions a job handles before it lets traffic through."""

_STEPS_PER_ROUND: Final = 8
_RESTART_DELAY: Final = 1.0

T = TypeVar("T")

Job = Iterator[bool]
"""Yields True if it could go on at once, and False while it waits for a message or the clock."""


class Jobs:
    def __init__(self, node: Node) -> None:
        self.running: deque[Job] = deque()
        self._node = node
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._sequence = 0

    def start(self, job: Job) -> None:
        self.running.append(job)

    def keep_running(self, make: Callable[[], Job]) -> None:
        """For a job without an end. After an exception it begins anew, a moment later."""

        def supervised() -> Job:
            try:
                yield from make()
            except Exception as error:
                self._node.report_bug(error)
            self.after(_RESTART_DELAY, lambda: self.keep_running(make))

        self.start(supervised())

    def each(self, items: list[T], visit: Callable[[T], object]) -> Job:
        """Uses up the list. An exception costs only its item."""
        while items:
            for item in items[-SLICE:]:
                try:
                    visit(item)
                except Exception as error:
                    self._node.report_bug(error)
            del items[-SLICE:]
            yield True

    def after(self, delay: float, callback: Callable[[], None]) -> None:
        self.at(self._node.now + delay, callback)

    def at(self, time: float, callback: Callable[[], None]) -> None:
        self._sequence += 1
        heapq.heappush(self._timers, (time, self._sequence, callback))

    def tick(self) -> None:
        while self._timers and self._timers[0][0] <= self._node.now:
            heapq.heappop(self._timers)[2]()

    def work(self) -> bool:
        """Give each job a slice. Returns whether another round would get something done."""
        steps = 0
        for _ in range(len(self.running)):
            job = self.running.popleft()
            progress = next(job, None)
            if progress is not None:
                self.running.append(job)
            if progress is not False:  # a job that ends may be what another waits for
                steps += 1
                if steps == _STEPS_PER_ROUND:
                    break
        if steps:
            self.running.rotate(1)  # so that no job always gets the free places of a window
        return steps > 0
