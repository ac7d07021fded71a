"""A set of sessions that can take in whole cohorts without a long pause.

A copy of a cohort with a million sessions would stop traffic several times as long as a list of
them does. So the list gives the order, and the cohort's own table says which of them count: each
that has not been given this snapshot's mark there. A cohort serves one snapshot at a time.
"""

from collections.abc import Iterable, Iterator
from typing import Final

from proxy.core.sessions.session import Cohort, Session


class Snapshot:
    def __init__(self) -> None:
        self._mark: Final = object()  # unlike `self`, it keeps a table away from the collector
        self._cohorts: list[Cohort] = []
        self._listed: list[list[Session]] = []  # for each of those
        self._unmarked = 0
        self._others: dict[Session, object] = {}

    def __len__(self) -> int:
        return self._unmarked + len(self._others)

    def __bool__(self) -> bool:
        return self._unmarked > 0 or len(self._others) > 0

    def __contains__(self, session: Session) -> bool:
        return session in self._others or self._is_unmarked(session)

    def __iter__(self) -> Iterator[Session]:
        for listed in self._listed:
            for session in listed:
                if self._is_unmarked(session):
                    yield session
        yield from self._others

    def meets(self, others: "Snapshot | dict[Session, object]") -> bool:
        if len(others) < len(self):
            return any(session in self for session in others)
        return any(session in others for session in self)

    def add_cohort(self, cohort: Cohort) -> None:
        """Once for each, and before anything else is added."""
        if cohort._snapshot is not None:
            self._others.update(cohort.sessions)
        elif cohort.sessions:
            cohort._snapshot = self
            self._cohorts.append(cohort)
            self._listed.append(list(cohort.sessions))
            self._unmarked += len(cohort.sessions)

    def add(self, session: Session) -> None:
        self._take(session)
        self._others[session] = None

    def update(self, sessions: Iterable[Session]) -> None:
        for session in sessions:
            self.add(session)

    def discard(self, session: Session) -> None:
        if not self._take(session):
            self._others.pop(session, None)

    def pop(self) -> Session:
        if self._others:
            return self._others.popitem()[0]
        while True:
            if not self._listed[-1]:
                self._listed.pop()
            elif self._take(session := self._listed[-1].pop()):
                return session

    def clear(self) -> None:
        """A snapshot that is given up needs this, to free its cohorts for others."""
        self._others = {}
        self._free_cohorts()

    # For the table

    def note_joined(self, session: Session) -> None:
        session.cohort.sessions[session] = self._mark

    def note_leaving(self, session: Session) -> None:
        if self._take(session):
            self._others[session] = None

    def _is_unmarked(self, session: Session) -> bool:
        cohort, mark = session.cohort, self._mark
        return cohort._snapshot is self and cohort.sessions.get(session, mark) is not mark

    def _take(self, session: Session) -> bool:
        if not self._is_unmarked(session):
            return False
        session.cohort.sessions[session] = self._mark
        self._unmarked -= 1
        if not self._unmarked:
            self._free_cohorts()
        return True

    def _free_cohorts(self) -> None:
        for cohort in self._cohorts:
            cohort._snapshot = None
        self._cohorts, self._listed, self._unmarked = [], [], 0
