"""Which batches the store has, for the answers that depend on it.

A batch that the store has refused goes again with each later one.
"""

from collections.abc import Callable


class Commits:
    def __init__(self) -> None:
        self.current = 1  # the batch that a change made now goes in
        self._decided = 0
        self._stored = 0
        self._waiting: list[tuple[int, Callable[[bool], None]]] = []

    def when_decided(self, batch: int, then: Callable[[bool], None]) -> None:
        """`then` hears whether the store has it, at once if that is known."""
        if batch <= self._decided:
            then(batch <= self._stored)
        else:
            self._waiting.append((batch, then))

    def report(self, stored: bool) -> bool:
        """On every batch that has been taken. Returns whether anyone was waiting."""
        self._decided = self.current - 1
        if stored:
            self._stored = self._decided
        if not self._waiting:
            return False
        waiting, self._waiting = self._waiting, []
        for batch, then in waiting:
            self.when_decided(batch, then)
        return True
