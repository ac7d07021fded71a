"""Keeps one session's messages in order on their way to one side.

A group command's copy may wait a long time in its fan-out. Any later message for that session
first pulls the copy in here, ahead of itself, so that old policy never overwrites new.
"""

from bisect import insort
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Final

from proxy.core.peers import Node
from proxy.core.relay import Endpoint, Hop, Jobs
from proxy.core.sessions import bits
from proxy.core.sessions.commits import Commits
from proxy.core.sessions.session import Session
from proxy.wire import scan

MAX_PER_SESSION: Final = 64


class Rank(Enum):
    """What a message waits for, apart from those ahead of it."""

    ANSWER = auto()  # nothing
    RELAYED = auto()  # towards the client, the answer to a request of the proxy's own
    OWN = auto()  # every answer


class Backlog:
    """Holds requests for many sessions that have not been sent yet."""

    arrival = 0  # higher for a later one

    def promote(self, session: Session, supersedes: bool) -> None:
        """Submit this session's request now. `supersedes` says that newer policy follows it."""


class SendQueue:
    def __init__(self, node: Node, jobs: Jobs, commits: Commits, to_server: bool) -> None:
        self.to_server = to_server
        self.backlogs: dict[Endpoint, list[Backlog]] = {}  # by client, oldest first
        self.queues: dict[Session, deque[tuple[Rank, Callable[[], None]]]] = {}
        self._node = node
        self._jobs = jobs
        self._commits = commits
        self._unstored: dict[Session, int] = {}  # the batch that each one waits for
        self._own = bits.OWN_TO_SERVER if to_server else bits.OWN_TO_CLIENT

    def enlist(self, backlog: Backlog, client: Endpoint) -> None:
        insort(self.backlogs.setdefault(client, []), backlog, key=lambda each: each.arrival)

    def delist(self, backlog: Backlog, client: Endpoint) -> None:
        self.backlogs[client].remove(backlog)
        if not self.backlogs[client]:
            del self.backlogs[client]

    def has_backlog(self, session: Session) -> bool:
        return bool(self.backlogs) and session.client in self.backlogs

    def promote(
        self, session: Session, supersedes: bool = False, before: Backlog | None = None
    ) -> None:
        backlogs = self.backlogs.get(session.client) if self.backlogs else None
        if backlogs is not None:
            for backlog in backlogs:
                if backlog is before:
                    break
                backlog.promote(session, supersedes)

    def is_free(self, session: Session, rank: Rank) -> bool:
        return not (self.queues and session in self.queues) and not self._blocked(session, rank)

    def is_full(self, session: Session, sender: Hop) -> bool:
        too_many = sender.unanswered > self._node.max_pending
        return too_many or len(self.queues.get(session, ())) >= MAX_PER_SESSION

    def submit(self, session: Session, rank: Rank, send: Callable[[], None]) -> None:
        if self.is_free(session, rank):
            send()
        else:
            self.queues.setdefault(session, deque()).append((rank, send))
            self._wake_when_settled(session)

    def advance(self, session: Session) -> None:
        """A request of this session has been answered, or given up."""
        while self.queues:
            queue = self.queues.get(session)
            if queue is None:
                return
            if self._blocked(session, queue[0][0]):
                self._wake_when_settled(session)
                return
            send = queue.popleft()[1]
            if not queue:
                del self.queues[session]
            send()

    def await_commit(self, session: Session) -> None:
        """Nothing leaves for this session until the store has decided on its latest change."""
        batch = self._unstored[session] = self._commits.current

        def decided(stored: bool) -> None:
            if self._unstored.get(session) == batch:
                del self._unstored[session]
                self.advance(session)

        self._commits.when_decided(batch, decided)

    def is_settling(self, session: Session) -> bool:
        """A gateway's threads may race, and take a request before the answer that came first."""
        return not self.to_server and self._node.now < session._opened + self._node.settle

    def _wake_when_settled(self, session: Session) -> None:
        if self.is_settling(session):
            self._jobs.at(session._opened + self._node.settle, lambda: self.advance(session))

    # Requests that have left, and have no answer yet

    def outstanding(self, session: Session) -> int:
        return session._to_server if self.to_server else session._to_client

    def begin(self, session: Session, own: bool = False) -> None:
        if not self.to_server and not session._to_client:
            session._bits &= ~bits.OVERTAKEN
        self._count(session, 1)
        if own:
            session._bits |= self._own

    def end(self, session: Session, own: bool = False) -> None:
        self._count(session, -1)
        if own:
            session._bits &= ~self._own

    def note_timeout(self, session: Session, timed_out: bool) -> None:
        session._bits = session._bits & ~bits.TIMED_OUT | (bits.TIMED_OUT if timed_out else 0)

    def has_timed_out(self, session: Session) -> bool:
        return session._bits & bits.TIMED_OUT != 0

    def has_own(self, session: Session) -> bool:
        return session._bits & self._own != 0

    def overtake(self, session: Session) -> None:
        """Newer policy has passed the outstanding requests, whose retries must not undo that."""
        if self.outstanding(session):
            session._bits |= bits.OVERTAKEN

    def is_overtaken(self, session: Session) -> bool:
        return session._bits & bits.OVERTAKEN != 0

    def undoes(self, session: Session, body: bytes) -> bool:
        """Whether this outstanding request has policy that is out of date."""
        return self.is_overtaken(session) and session.profile.pushes_policy(scan(body))

    def _count(self, session: Session, step: int) -> None:
        if self.to_server:
            session._to_server += step
        else:
            session._to_client += step

    def _blocked(self, session: Session, rank: Rank) -> bool:
        if self._unstored and session in self._unstored:
            return True
        if rank is not Rank.ANSWER and self.is_settling(session):
            return True
        if rank is Rank.OWN:
            return self.outstanding(session) > 0
        return rank is Rank.RELAYED and not self.to_server and self.has_own(session)
