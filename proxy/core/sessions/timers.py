"""When each session is next to be looked at. What is then done follows from its state."""

import heapq
from typing import Final

from proxy.core.peers import Node
from proxy.core.sessions.session import Session

_SLOTS_PER_SECOND: Final = 10


class Timers:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._slots: dict[int, list[Session]] = {}
        self._order: list[int] = []

    def __len__(self) -> int:
        return sum([len(sessions) for sessions in self._slots.values()])

    def add(self, session: Session, delay: float) -> None:
        """This replaces the session's earlier time, if it had one."""
        slot = int((self._node.now + delay) * _SLOTS_PER_SECOND) + (2 if delay else 1)
        if _mark(slot) == session._due:
            return
        session._due = _mark(slot)
        if slot not in self._slots:
            self._slots[slot] = []
            heapq.heappush(self._order, slot)
        self._slots[slot].append(session)

    def is_set(self, session: Session) -> bool:
        return session._due != 0

    def is_due(self) -> bool:
        return bool(self._order) and self._order[0] <= self._node.now * _SLOTS_PER_SECOND + 1

    def take(self, most: int) -> list[Session] | None:
        """Some of the sessions that are due, or None if there are no more."""
        if not self.is_due():
            return None
        slot = self._order[0]
        waiting = self._slots[slot]
        taken = waiting[-most:]
        del waiting[-most:]
        if not waiting:
            del self._slots[heapq.heappop(self._order)]
        due = []
        for session in taken:
            if session._due == _mark(slot) and not session.is_final():
                session._due = 0
                due.append(session)
        return due


def _mark(slot: int) -> int:
    """It fits 31 bits, is never 0, and comes round after six years."""
    return slot % 0x7FFFFFFF + 1
