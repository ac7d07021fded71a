"""The session table.

Sessions with the same two ends and the same groups share a cohort, and a group points to cohorts.
So a session costs one entry however many groups it is in, a union of groups has no duplicates,
and a change to a whole group touches its cohorts, not its million sessions.
"""

from collections.abc import Callable, Iterable
from typing import Final

from mypy_extensions import mypyc_attr

from proxy.core.apps.base import Profile
from proxy.core.relay.endpoints import Endpoint
from proxy.core.sessions import membership
from proxy.core.sessions.membership import Membership
from proxy.policy.policy import Context

# States. These numbers, and the flags up to DURABLE, are part of the stored format.
OPENING: Final = 0  # the server has yet to accept it
OPEN: Final = 1
OWED: Final = 2  # it is over at the client, and the server has yet to confirm its termination
DROPPED: Final = 3  # it is over at the server, and the client may still hold it
GONE: Final = 4
STATE_NAMES: Final = ("opening", "open", "owed", "dropped", "gone")

# Flags
METERED: Final = 1 << 3  # it has quota or usage monitoring
FRESH: Final = 1 << 4  # the client's last answer had news that nothing shows it received
DOUBT: Final = 1 << 5  # ask the client whether it still has the session
RESTATE: Final = 1 << 6  # tell the client all its groups again
SYNC: Final = 1 << 7  # a request to the server is due, and cannot wait for the client's next
ASKED: Final = 1 << 8  # the next request to the server lists the session's groups
OFFERING: Final = 1 << 9  # a request with groups is in flight
EVICT: Final = 1 << 10  # tell the client to end the session
RELEASED: Final = 1 << 11  # the client has agreed to, and its termination is expected
ENDED: Final = 1 << 12  # the client's termination has come
SUFFIXED: Final = 1 << 13  # its id in the table is more than its Session-Id
BOUND: Final = 1 << 14  # while opening: the server has answered a round, so it cannot move
DURABLE: Final = (1 << 15) - 1
ADOPTING: Final = 1 << 15  # first seen in mid-life: the server's answer shows whether it lives
HELD: Final = 1 << 16  # a group termination is to pay this debt
OWN_TO_CLIENT: Final = 1 << 17  # a request of the proxy's own is outstanding
OWN_TO_SERVER: Final = 1 << 18
OVERTAKEN: Final = 1 << 19  # newer policy has reached the client, so the own request is not resent
DIRTY: Final = 1 << 20
MOVED: Final = 1 << 21  # gone, but only to another instance
TRY: Final = 1 << 22  # the bits from here up count the failures of the current chore

SUFFIX: Final = b"\xff\0"
"""Sets apart two sessions with one Session-Id: in two applications, or at two servers after a
failover. It is not UTF-8, so no Session-Id has it."""


class Binding:
    """The two ends of some sessions."""

    def __init__(self, profile: Profile, client: Endpoint, server: Endpoint) -> None:
        self.profile = profile
        self.client = client
        self.server = server
        self.context = Context(client.hop.name, client.realm.lower(), profile.application)
        self.cohorts: dict[Membership, Cohort] = {}


class Cohort:
    def __init__(self, number: int, binding: Binding, groups: Membership) -> None:
        self.number = number
        self.binding = binding
        self.membership = groups
        self.sessions: dict[Session, None] = {}


@mypyc_attr(acyclic=True)  # or the collector would stop traffic to walk a million of them
class Session:
    __slots__ = (
        "id",
        "cohort",
        "state",
        "flags",
        "number",
        "shift",
        "spent",
        "earlier",
        "seen",
        "expires",
        "due",
        "to_server",
        "to_client",
        "shared",
        "personal",
        "classes",
        "repeated",
        "debt",
        "pushing",
    )

    def __init__(self, session_id: bytes, cohort: Cohort, seen: int) -> None:
        self.id = session_id
        self.cohort = cohort
        self.state = OPENING
        self.flags = 0
        self.number = -1  # the client's highest CC-Request-Number, or else its last End-to-End id
        self.shift = 0  # what the server's number for that request is above it
        self.spent = 0  # numbers that the proxy has used since
        self.earlier: tuple[int, int] | None = None  # the last number with another shift, and that
        self.seen = seen  # the last sign of life, in Unix time
        self.expires = 0
        self.due = 0  # its place in the agenda
        self.to_server = 0  # requests outstanding
        self.to_client = 0
        self.shared = b""  # the AVPs that policy reads
        self.personal = b""
        self.classes = b""  # the server's Class AVPs
        self.repeated = b""  # AVPs that each of its requests must have
        self.debt = b""  # owed: the client's termination; open: policy that the client must get
        self.pushing = b""  # such policy on its way: after a crash, it is a debt again

    def wire_id(self) -> bytes:
        return self.id.partition(SUFFIX)[0] if self.flags & SUFFIXED else self.id

    def server_number(self, number: int) -> int:
        """The server's CC-Request-Number for the client's. A retransmission keeps its first."""
        if number > self.number:
            if self.spent:
                self.earlier = self.number, self.shift
            self.number = number
            self.shift += self.spent
            self.spent = 0
        elif self.earlier is not None and number <= self.earlier[0]:
            return number + self.earlier[1]
        return number + self.shift

    def next_number(self) -> int:
        return self.number + self.shift + self.spent + 1


def alias(session_id: bytes, application: int) -> bytes:
    """The id in the table, if another application's session has this Session-Id already."""
    return session_id + SUFFIX + b"%d" % application


class SessionTable:
    def __init__(self) -> None:
        self.sessions: dict[bytes, Session] = {}
        self.by_state = [0, 0, 0, 0, 0]
        self.suffixed = 0
        self.cohorts: dict[int, Cohort] = {}
        self.groups: dict[bytes, dict[Cohort, None]] = {}  # by any mention in a membership
        self.listed: dict[bytes, int] = {}  # how many cohorts are currently in each group
        self.dirty: list[Session] = []
        self.dirty_cohorts: dict[Cohort, None] = {}
        self.next_cohort = 1
        self._bindings: dict[tuple[Endpoint, Endpoint], Binding] = {}
        self._emptied: dict[Cohort, None] = {}

    def find(self, session_id: bytes, application: int) -> Session | None:
        session = self.sessions.get(session_id)
        if session is not None and session.cohort.binding.profile.application == application:
            return None if session.flags & SUFFIXED else session
        return self.sessions.get(alias(session_id, application)) if self.suffixed else None

    def binding(self, profile: Profile, client: Endpoint, server: Endpoint) -> Binding:
        binding = self._bindings.get((client, server))
        if binding is None:
            binding = self._bindings[client, server] = Binding(profile, client, server)
        return binding

    def cohort(self, binding: Binding, groups: Membership) -> Cohort:
        cohort = binding.cohorts.get(groups)
        if cohort is None:
            cohort = self.add_cohort(self.next_cohort, binding, groups)
            self.dirty_cohorts[cohort] = None
        return cohort

    def add_cohort(self, number: int, binding: Binding, groups: Membership) -> Cohort:
        cohort = self.cohorts[number] = Cohort(number, binding, groups)
        self.next_cohort = max(self.next_cohort, number + 1)
        self._emptied[cohort] = None
        self._index(cohort)
        return cohort

    def add(self, session: Session) -> None:
        self.sessions[session.id] = session
        session.cohort.sessions[session] = None
        self.by_state[session.state] += 1
        if session.flags & SUFFIXED:
            self.suffixed += 1

    def touch(self, session: Session) -> None:
        """The store must get this session with the next batch."""
        if not session.flags & DIRTY and session.state != GONE:  # its id may be another's by now
            session.flags |= DIRTY
            self.dirty.append(session)

    def set_state(self, session: Session, state: int) -> None:
        self.by_state[session.state] -= 1
        self.by_state[state] += 1
        session.state = state
        self.touch(session)

    def move(self, session: Session, binding: Binding, groups: Membership) -> None:
        old = session.cohort
        if session.state == GONE or (binding is old.binding and groups is old.membership):
            return
        cohort = self.cohort(binding, groups)
        if cohort is not old:
            self._leave(session)
            session.cohort = cohort
            cohort.sessions[session] = None
            self.touch(session)

    def regroup(self, session: Session, groups: Membership) -> None:
        self.move(session, session.cohort.binding, groups)

    def remove(self, session: Session) -> None:
        if session.state != GONE:
            self.by_state[session.state] -= 1
            self.touch(session)
            session.state = GONE
            del self.sessions[session.id]
            if session.flags & SUFFIXED:
                self.suffixed -= 1
            self._leave(session)

    def cohorts_of(self, groups: Iterable[bytes]) -> list[Cohort]:
        found: dict[Cohort, None] = {}
        for group in groups:
            found.update(self.groups.get(group, {}))
        return [cohort for cohort in found if cohort.sessions]

    def rewrite(
        self, cohorts: Iterable[Cohort], change: Callable[[Membership], Membership]
    ) -> None:
        """Change the groups of all these cohorts' sessions at once."""
        for cohort in cohorts:
            changed = change(cohort.membership)
            if changed != cohort.membership and cohort.number in self.cohorts:
                self._unindex(cohort)
                cohort.membership = changed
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
        """Also forgets the bindings that no cohort has."""
        used = {cohort.binding for cohort in self.cohorts.values()}
        self._bindings = {(binding.client, binding.server): binding for binding in used}
        return {endpoint for pair in self._bindings for endpoint in pair}

    def _leave(self, session: Session) -> None:
        cohort = session.cohort
        del cohort.sessions[session]
        if not cohort.sessions:
            self._emptied[cohort] = None  # dropped later: the next session may need it again

    def _index(self, cohort: Cohort) -> None:
        cohort.binding.cohorts.setdefault(cohort.membership, cohort)
        for group in membership.mentioned(cohort.membership):
            self.groups.setdefault(group, {})[cohort] = None
        for group in membership.current(cohort.membership):
            self.listed[group] = self.listed.get(group, 0) + 1

    def _unindex(self, cohort: Cohort) -> None:
        if cohort.binding.cohorts.get(cohort.membership) is cohort:
            del cohort.binding.cohorts[cohort.membership]
        for group in membership.mentioned(cohort.membership):
            del self.groups[group][cohort]
            if not self.groups[group]:
                del self.groups[group]
        for group in membership.current(cohort.membership):
            self.listed[group] -= 1
            if not self.listed[group]:
                del self.listed[group]
