"""The session table.

Sessions with the same two ends and the same groups share a cohort, and a group points to cohorts.
So a session costs one entry however many groups it is in, a union of groups has no duplicates,
and a change to a whole group touches its cohorts, not its million sessions.
"""

from collections.abc import Callable, Iterable

from proxy.core.apps.base import Profile
from proxy.core.relay import Endpoint
from proxy.core.sessions import membership
from proxy.core.sessions.membership import Membership
from proxy.core.sessions.session import DIRTY, SUFFIXED, Cohort, Session, SessionEnds, alias
from proxy.core.sessions.states import State


class SessionTable:
    def __init__(self) -> None:
        self.sessions: dict[bytes, Session] = {}
        self.by_state = dict.fromkeys(State, 0)
        self.suffixed = 0
        self.cohorts: dict[int, Cohort] = {}
        self.groups: dict[bytes, dict[Cohort, None]] = {}  # by any mention in a membership
        self.listed: dict[bytes, int] = {}  # how many cohorts are currently in each group
        self.dirty: list[Session] = []
        self.dirty_cohorts: dict[Cohort, None] = {}
        self.next_cohort = 1
        self._ends: dict[tuple[Endpoint, Endpoint], SessionEnds] = {}
        self._emptied: dict[Cohort, None] = {}

    def find(self, session_id: bytes, application: int) -> Session | None:
        session = self.sessions.get(session_id)
        if session is not None and session.profile.application == application:
            return None if session._bits & SUFFIXED else session
        return self.sessions.get(alias(session_id, application)) if self.suffixed else None

    def ends(self, profile: Profile, client: Endpoint, server: Endpoint) -> SessionEnds:
        ends = self._ends.get((client, server))
        if ends is None:
            ends = self._ends[client, server] = SessionEnds(profile, client, server)
        return ends

    def cohort(self, ends: SessionEnds, groups: Membership) -> Cohort:
        cohort = ends._cohorts.get(groups)
        if cohort is None:
            cohort = self.add_cohort(self.next_cohort, ends, groups)
            self.dirty_cohorts[cohort] = None
        return cohort

    def add_cohort(self, number: int, ends: SessionEnds, groups: Membership) -> Cohort:
        cohort = self.cohorts[number] = Cohort(number, ends, groups)
        self.next_cohort = max(self.next_cohort, number + 1)
        self._emptied[cohort] = None
        self._index(cohort)
        return cohort

    def free_key(self, session_id: bytes, application: int) -> bytes:
        """RFC 6733 §8.8 lets applications share a Session-Id."""
        return alias(session_id, application) if session_id in self.sessions else session_id

    def add(self, session: Session, suffixed: bool) -> None:
        self.sessions[session.id] = session
        session.cohort.sessions[session] = None
        self.by_state[session.state] += 1
        session._bits = session._bits & ~SUFFIXED | (SUFFIXED if suffixed else 0)
        self.suffixed += suffixed

    def count(self, states: Iterable[State]) -> int:
        return sum([self.by_state[state] for state in states])

    def touch(self, session: Session) -> None:
        """The store must get this session with the next batch."""
        if not session._bits & DIRTY and not session.is_final():  # its id may be another's by now
            session._bits |= DIRTY
            self.dirty.append(session)

    def set_state(self, session: Session, state: State) -> None:
        """For `Lifecycle` alone."""
        self.touch(session)
        self.by_state[session.state] -= 1
        session._state = state
        if session.is_final():
            del self.sessions[session.id]
            self.suffixed -= session._bits & SUFFIXED != 0
            self._leave(session)
        else:
            self.by_state[state] += 1

    def _move(self, session: Session, ends: SessionEnds, groups: Membership) -> None:
        old = session.cohort
        if session.is_final() or (ends is old.ends and groups is old.membership):
            return
        cohort = self.cohort(ends, groups)
        if cohort is not old:
            self._leave(session)
            session._cohort = cohort
            cohort.sessions[session] = None
            self.touch(session)

    def rebind(
        self, session: Session, client: Endpoint, server: Endpoint, groups: Membership
    ) -> None:
        same = client is session.client and server is session.server
        ends = session.cohort.ends if same else self.ends(session.profile, client, server)
        self._move(session, ends, groups)

    def regroup(self, session: Session, groups: Membership) -> None:
        self._move(session, session.cohort.ends, groups)

    def cohorts_of(self, groups: Iterable[bytes]) -> list[Cohort]:
        found: dict[Cohort, None] = {}
        for group in groups:
            found.update(self.groups.get(group, {}))
        return [cohort for cohort in found if cohort.sessions]

    def cohorts_at(self, host: Endpoint, groups: Iterable[bytes]) -> list[Cohort]:
        """The cohorts of these groups that this client or server knows."""
        hop, name = host.hop, host.name
        cohorts = [
            c for c in self.cohorts_of(groups) if c.ends.client.application == host.application
        ]
        if hop.is_server:
            return [c for c in cohorts if c.ends.server.accepts_server(hop, name)]
        return [
            c for c in cohorts if c.ends.client.name == name and c.ends.client.accepts_client(hop)
        ]

    def sessions_at(self, host: Endpoint, groups: Iterable[bytes]) -> tuple[Session, ...]:
        return tuple([s for cohort in self.cohorts_at(host, groups) for s in cohort.sessions])

    def rewrite(
        self, cohorts: Iterable[Cohort], change: Callable[[Membership], Membership]
    ) -> None:
        """Change the groups of all these cohorts' sessions at once."""
        for cohort in cohorts:
            changed = change(cohort.membership)
            if changed != cohort.membership and cohort.number in self.cohorts:
                self._unindex(cohort)
                cohort._membership = changed
                self._index(cohort)
                self.dirty_cohorts[cohort] = None

    def reap(self, most: int) -> None:
        """Drop empty cohorts. With a group's last one goes the group (RFC 9390 §4.3)."""
        while self._emptied and most:
            cohort = self._emptied.popitem()[0]
            most -= 1
            if not cohort.sessions:
                self._unindex(cohort)
                del self.cohorts[cohort.number]
                self.dirty_cohorts[cohort] = None

    def close(self) -> None:
        """For a process that outlives its table: the collector cannot free sessions."""
        for cohort in self.cohorts.values():
            cohort.sessions.clear()
        self.sessions.clear()
        self.dirty.clear()

    def endpoints_in_use(self) -> set[Endpoint]:
        """Also forgets the pairs of ends that no cohort has."""
        used = {cohort.ends for cohort in self.cohorts.values()}
        self._ends = {(ends.client, ends.server): ends for ends in used}
        return {endpoint for pair in self._ends for endpoint in pair}

    def _leave(self, session: Session) -> None:
        cohort = session.cohort
        del cohort.sessions[session]
        if not cohort.sessions:
            self._emptied[cohort] = None  # dropped later: the next session may need it again

    def _index(self, cohort: Cohort) -> None:
        cohort.ends._cohorts.setdefault(cohort.membership, cohort)
        for group in membership.mentioned(cohort.membership):
            self.groups.setdefault(group, {})[cohort] = None
        for group in membership.current(cohort.membership):
            self.listed[group] = self.listed.get(group, 0) + 1

    def _unindex(self, cohort: Cohort) -> None:
        if cohort.ends._cohorts.get(cohort.membership) is cohort:
            del cohort.ends._cohorts[cohort.membership]
        for group in membership.mentioned(cohort.membership):
            del self.groups[group][cohort]
            if not self.groups[group]:
                del self.groups[group]
        for group in membership.current(cohort.membership):
            self.listed[group] -= 1
            if not self.listed[group]:
                del self.listed[group]
