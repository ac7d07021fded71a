"""The session table."""

from collections.abc import Callable, Iterable

from proxy.core.apps.grant import UNKNOWN
from proxy.core.relay import Endpoint
from proxy.core.sessions import bits
from proxy.core.sessions.cohorts import CohortTable
from proxy.core.sessions.membership import Groups, Membership
from proxy.core.sessions.session import Session, SessionEnds, alias
from proxy.core.sessions.states import State


class _Count:
    def __init__(self) -> None:
        self.value = 0


class SessionTable(CohortTable):
    def __init__(self, entries: dict[bytes, bytes | None]) -> None:
        super().__init__(entries)
        self.sessions: dict[bytes, Session] = {}
        self._by_state = {state: _Count() for state in State}
        self.suffixed = 0
        self.dirty: list[Session] = []
        self.regranted: list[Session] = []  # of which only the grant has to be stored
        self.abridges = False  # the store takes abridged batches
        self.on_regrouped: Callable[[Session], None] | None = None

    def find(self, session_id: bytes, application: int) -> Session | None:
        session = self.sessions.get(session_id)
        if session is not None and session.profile.application == application:
            return None if session._bits & bits.SUFFIXED else session
        return self.sessions.get(alias(session_id, application)) if self.suffixed else None

    def free_key(self, session_id: bytes, application: int) -> bytes:
        """RFC 6733 §8.8 lets applications share a Session-Id."""
        return alias(session_id, application) if session_id in self.sessions else session_id

    def add(self, session: Session, suffixed: bool) -> None:
        self.sessions[session.id] = session
        self._join(session)
        self._by_state[session.state].value += 1
        session._bits = session._bits & ~bits.SUFFIXED | (bits.SUFFIXED if suffixed else 0)
        self.suffixed += suffixed

    def count(self, states: Iterable[State]) -> int:
        return sum([self._by_state[state].value for state in states])

    def touch(self, session: Session) -> None:
        """The store must get this session with the next batch."""
        # The id of one that is final may be another's by now.
        if not session._bits & bits.DIRTY and not session.is_final():
            session._bits |= bits.DIRTY
            self.dirty.append(session)

    def touch_grant(self, session: Session) -> None:
        if self.abridges and session.is_live() and session._grant is not UNKNOWN:
            self.regranted.append(session)
        else:
            self.touch(session)

    def _set_state(self, session: Session, state: State) -> None:
        """For `Lifecycle` alone."""
        self.touch(session)
        self._by_state[session.state].value -= 1
        session._state = state
        if session.is_final():
            self._remove(session)
        else:
            self._by_state[state].value += 1

    def unload(self, session: Session) -> None:
        """The store has a newer record of it, or none any more."""
        self._by_state[session.state].value -= 1
        session._bits &= ~bits.WORK  # for whoever still has it in a list
        self._remove(session)

    def _remove(self, session: Session) -> None:
        del self.sessions[session.id]
        self.suffixed -= session._bits & bits.SUFFIXED != 0
        self._leave(session)

    def _move(self, session: Session, ends: SessionEnds, groups: Membership) -> None:
        old = session.cohort
        if session.is_final() or (ends is old.ends and groups is old.membership):
            return
        cohort = self.cohort(ends, groups)
        if cohort is not old:
            self._leave(session)
            session._cohort = cohort
            self._join(session)
            self.touch(session)
            if self.on_regrouped is not None:
                self.on_regrouped(session)

    def rebind(
        self, session: Session, client: Endpoint, server: Endpoint, groups: Membership
    ) -> None:
        same = client is session.client and server is session.server
        ends = session.cohort.ends if same else self.ends(session.profile, client, server)
        self._move(session, ends, groups)

    def regroup(self, session: Session, groups: Membership) -> None:
        self._move(session, session.cohort.ends, groups)

    def sessions_at(self, host: Endpoint, groups: Groups) -> list[Session]:
        return [session for cohort in self.cohorts_at(host, groups) for session in cohort.sessions]

    def close(self) -> None:
        """For a process that outlives its table: the collector cannot free sessions or cohorts."""
        for cohort in self.cohorts.values():
            cohort.sessions.clear()
            cohort._snapshot = None
            cohort.ends._cohorts.clear()
            cohort.ends._by_membership.clear()
        self.sessions.clear()
        self.dirty.clear()
        self.regranted.clear()
        self.cohorts.clear()
        self.groups.clear()
        self.rewrites.clear()
        self.dirty_cohorts.clear()
        self._emptied.clear()

    def _join(self, session: Session) -> None:
        cohort = session.cohort
        cohort.sessions[session] = None
        if cohort._snapshot is not None:
            cohort._snapshot.note_joined(session)
        cohort.ends.client.hop.sessions += 1
        cohort.ends.server.hop.sessions += 1

    def _leave(self, session: Session) -> None:
        cohort = session.cohort
        if cohort._snapshot is not None:
            cohort._snapshot.note_leaving(session)
        del cohort.sessions[session]
        cohort.ends.client.hop.sessions -= 1
        cohort.ends.server.hop.sessions -= 1
        if not cohort.sessions:
            self._emptied[cohort] = None  # dropped later: the next session may need it again
