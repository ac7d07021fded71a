"""Keeps one session's messages in order on their way to one side.

A group command's copy may wait a long time in its fan-out. Any later message for that session
first pulls the copy in here, ahead of itself, so that old policy never overwrites new.
"""

from collections import deque
from collections.abc import Callable
from typing import Final

from proxy.core.sessions.table import OWN_TO_CLIENT, OWN_TO_SERVER, Session

# What a message waits for, apart from those ahead of it.
ANSWER: Final = 0  # nothing
RELAYED: Final = 1  # towards the client, the answer to an own request
OWN: Final = 2  # every answer

MAX_PER_SESSION: Final = 64


class Backlog:
    """Holds requests for many sessions that have not been sent yet."""

    def promote(self, session: Session, supersedes: bool) -> None:
        """Submit this session's request now. `supersedes` says that newer policy follows it."""


class Turns:
    def __init__(self, to_server: bool) -> None:
        self.to_server = to_server
        self.own_flag = OWN_TO_SERVER if to_server else OWN_TO_CLIENT
        self.backlogs: list[Backlog] = []  # oldest first
        self.queues: dict[Session, deque[tuple[int, Callable[[], None]]]] = {}
        self.waiting = 0

    def promote(self, session: Session, supersedes: bool, before: Backlog | None = None) -> None:
        for backlog in self.backlogs:
            if backlog is before:
                break
            backlog.promote(session, supersedes)

    def is_free(self, session: Session, rank: int) -> bool:
        return session not in self.queues and not self._blocked(session, rank)

    def is_full(self, session: Session, limit: int) -> bool:
        return self.waiting >= limit or len(self.queues.get(session, ())) >= MAX_PER_SESSION

    def submit(self, session: Session, rank: int, go: Callable[[], None]) -> None:
        if self.is_free(session, rank):
            go()
        else:
            self.queues.setdefault(session, deque()).append((rank, go))
            self.waiting += 1

    def advance(self, session: Session) -> None:
        """A request of this session has been answered, or given up."""
        while self.queues:
            queue = self.queues.get(session)
            if queue is None or self._blocked(session, queue[0][0]):
                return
            go = queue.popleft()[1]
            self.waiting -= 1
            if not queue:
                del self.queues[session]
            go()

    def _blocked(self, session: Session, rank: int) -> bool:
        if rank == OWN:
            return (session.to_server if self.to_server else session.to_client) > 0
        return rank == RELAYED and not self.to_server and session.flags & OWN_TO_CLIENT != 0
