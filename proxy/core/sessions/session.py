"""One session, and the cohort that it shares with those that have the same ends and groups.

Other packages read them. The fields are private to this package, and `make lint` holds to that.
"""

from typing import TYPE_CHECKING, Final

from mypy_extensions import i32, mypyc_attr

from proxy.core.apps.base import Profile
from proxy.core.apps.grant import UNKNOWN, Grant
from proxy.core.relay import Endpoint
from proxy.core.relay.hop import Facts
from proxy.core.sessions import bits
from proxy.core.sessions.membership import Change, Groups, Membership
from proxy.core.sessions.states import State
from proxy.policy import packing
from proxy.policy.policy import Context, Policy

if TYPE_CHECKING:
    from proxy.core.sessions.snapshot import Snapshot

SUFFIX: Final = b"\xff\0"
"""Sets apart two sessions with one Session-Id: in two applications, or at two servers after a
failover. It is not UTF-8, so no Session-Id has it."""

MAX_KEPT_SIZE: Final = 65536
"""Of a termination, or of policy for the client, that a session keeps."""


class SessionEnds:
    """The client and the server of some sessions."""

    def __init__(self, profile: Profile, client: Endpoint, server: Endpoint) -> None:
        self.profile: Final = profile
        self.client: Final = client
        self.server: Final = server
        self.context: Final = Context(client.hop.name, client.realm.lower(), profile.application)
        self._cohorts: dict[Cohort, None] = {}
        self._by_membership: dict[Membership, Cohort] = {}

    def is_known_to(self, host: Endpoint) -> bool:
        """Whether that client or server may touch these sessions."""
        if host.application != self.client.application:
            return False
        if host.hop.is_server:
            return self.server.accepts_server(host.hop, host.name)
        return self.client.name == host.name and self.client.accepts_client(host.hop)


class Rewrite:
    """A change to the groups of many cohorts."""

    def __init__(self, change: Change, groups: Groups) -> None:
        self.change: Final = change
        self.groups: Final = groups


@mypyc_attr(acyclic=True)  # there may be as many as sessions
class Cohort:
    def __init__(self, number: int, ends: SessionEnds, groups: Membership) -> None:
        self.number: Final = number
        self.ends: Final = ends
        self.sessions: Final[dict[Session, object]] = {}  # each with None, or a snapshot's mark
        self._snapshot: Snapshot | None = None
        self._stored = groups
        self._rewrites: tuple[Rewrite, ...] = ()  # that the indexes and the store have yet to get
        self._shown = 0  # how many of those `_membership` has had
        self._membership = groups

    @property
    def membership(self) -> Membership:
        while self._shown < len(self._rewrites):
            rewrite = self._rewrites[self._shown]
            self._membership = rewrite.change(self._membership, rewrite.groups)
            self._shown += 1
        return self._membership

    @property
    def stored(self) -> Membership:
        return self._stored


class Renumbering:
    """For a session in which the proxy has sent a CCR, and so used up a CC-Request-Number."""

    def __init__(self, shift: int = 0, spent: int = 0) -> None:
        self.shift = shift  # how far the server's number is above the client's highest
        self.spent = spent  # numbers that the proxy has used since that request
        self.earlier: tuple[int, int] | None = None  # the last number with another shift, and that
        self.unanswered = -1  # the End-to-End id of the proxy's last update
        self.stored_unanswered = -1


@mypyc_attr(acyclic=True)
class Rare:
    """What most sessions do not have. Those share one empty object."""

    __slots__ = ("expires", "classes", "termination", "policy")

    def __init__(self) -> None:
        self.expires = 0
        self.classes = b""
        self.termination = b""
        self.policy = b""  # that the client has yet to confirm


_NOTHING_RARE: Final = Rare()


@mypyc_attr(acyclic=True)  # or the collector would stop traffic to walk a million of them
class Session:
    __slots__ = (
        "id", "repeated", "_cohort", "_state", "_request_number", "_end_to_end", "_renumbering",
        "_seen", "_opened", "_shared", "_packed", "_grant", "_rare", "_bits", "_due", "_to_server",
        "_to_client",
    )  # fmt: skip

    def __init__(self, key: bytes, cohort: Cohort, seen: int, repeated: bytes) -> None:
        self.id: Final = key  # in the table
        self.repeated: Final = repeated  # AVPs that each of its requests must have
        self._cohort = cohort
        self._state = State.OPENING
        self._request_number = -1  # the client's highest
        self._end_to_end = -1  # of the client's last request
        self._renumbering: Renumbering | None = None
        self._seen = seen
        self._opened = -1e9  # when the server accepted it, if this process has seen that
        self._shared = b""
        self._packed = b""  # its personal AVPs
        self._grant = UNKNOWN
        self._rare = _NOTHING_RARE
        # Side by side, these take half the room.
        self._bits: i32 = 0
        self._due: i32 = 0  # its slot in the timers
        self._to_server: i32 = 0  # requests outstanding
        self._to_client: i32 = 0

    def _own_rare(self) -> Rare:
        """The one to set a value in. To clear one, `_rare` will do."""
        if self._rare is _NOTHING_RARE:
            self._rare = Rare()
        return self._rare

    @property
    def cohort(self) -> Cohort:
        return self._cohort

    @property
    def client(self) -> Endpoint:
        return self._cohort.ends.client

    @property
    def server(self) -> Endpoint:
        return self._cohort.ends.server

    @property
    def profile(self) -> Profile:
        return self._cohort.ends.profile

    @property
    def membership(self) -> Membership:
        return self._cohort.membership

    @property
    def state(self) -> State:
        return self._state

    @property
    def seen(self) -> int:
        """Its last sign of life, in Unix time."""
        return self._seen

    @property
    def shared(self) -> bytes:
        """Of the AVPs that policy reads, those that many sessions have alike."""
        return self._shared

    @property
    def personal(self) -> bytes:
        return packing.unpack(self._packed)

    @property
    def facts(self) -> tuple[bytes, bytes]:
        return self._shared, self.personal

    @property
    def classes(self) -> bytes:
        """The server's Class AVPs."""
        return self._rare.classes

    @property
    def termination(self) -> bytes:
        """The client's, kept whole for its usage until the server has answered it."""
        return self._rare.termination

    @property
    def grant(self) -> Grant:
        return self._grant

    def wire_id(self) -> bytes:
        return self.id.partition(SUFFIX)[0] if self._bits & bits.SUFFIXED else self.id

    def groups_under(self, policy: Policy) -> frozenset[bytes]:
        context, named = self._cohort.ends.context, self.profile.grouped_by_application
        return policy.groups(context, self.wire_id(), self._shared, self._packed, named)

    def facts_in_context(self) -> Facts:
        return self._cohort.ends.context, self._shared, self.personal

    def is_pending(self) -> bool:
        state = self._state
        return state is State.OPENING or state is State.ADOPTING or state is State.AUTHENTICATING

    def is_live(self) -> bool:
        return self._state is State.OPEN or self._state is State.RELEASED

    def is_owed(self) -> bool:
        return self._state is State.ENDED or self._state is State.LOST or self._state is State.HELD

    def is_final(self) -> bool:
        state = self._state
        return state is State.CLOSED or state is State.GONE or state is State.MOVED

    def was_terminated(self) -> bool:
        """By its client."""
        return self._state in (State.ENDED, State.HELD, State.CLOSED)

    def owns_termination(self) -> bool:
        return self._bits & bits.OWNED != 0 and self._state is State.ENDED

    def is_metered(self) -> bool:
        return self._bits & bits.METERED != 0

    # Work that is due. `Work` changes it.

    def needs_audit(self) -> bool:
        return self._bits & bits.AUDIT != 0

    def needs_restating(self) -> bool:
        return self._bits & bits.RESTATE != 0

    def needs_sync(self) -> bool:
        return self._bits & bits.SYNC != 0

    def needs_release(self) -> bool:
        return self._bits & bits.RELEASE != 0

    def needs_push(self) -> bool:
        return self._bits & bits.PUSH != 0 and self.is_live()

    def needs_override(self) -> bool:
        return self._bits & bits.OVERRIDE != 0 and self._state is State.OPEN

    def needs_client(self) -> bool:
        if self._bits & (bits.AUDIT | bits.RELEASE):
            return True
        return self.needs_push() or self.needs_override()

    def has_group_news(self) -> bool:
        """Whether the server has yet to hear, or to answer, something about its groups."""
        return self._bits & (bits.SYNC | bits.LIST_GROUPS | bits.OFFERING) != 0

    def _awaits_own(self, to_server: bool) -> bool:
        return self._bits & (bits.OWN_TO_SERVER if to_server else bits.OWN_TO_CLIENT) != 0


def has_suffix(key: bytes) -> bool:
    """Compiled, this loop is several times as fast as `in`."""
    for at in range(len(key) - 1):  # noqa: SIM110
        if key[at] == 0xFF and not key[at + 1]:
            return True
    return False


def alias(session_id: bytes, application: int) -> bytes:
    """The id in the table, if another application's session has this Session-Id already."""
    return session_id + SUFFIX + b"%d" % application
