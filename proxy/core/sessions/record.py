"""A session as it is stored, and the batch that takes it to a store and back."""

from collections.abc import Container
from typing import Any, Final

from msgspec import msgpack

from proxy.core.apps import grant
from proxy.core.sessions import bits, numbering
from proxy.core.sessions.session import SUFFIX, Cohort, Renumbering, Session
from proxy.core.sessions.states import State
from proxy.core.sessions.table import SessionTable
from proxy.policy import packing
from proxy.policy.policy import Policy

FORMAT: Final = 1
"""The version of everything below, and of what `proxy.core.persistence` puts in entries.

Redis and exports have this number. The state folder has its own, which must rise with it.
"""

SessionRecord = tuple[bytes, int, int, int, int, int, int, int, bytes, bytes, bytes, bytes, bytes]
"""As `_encode` lists it. It is a plain tuple, because one is made for each message."""

Changes = tuple[list[bytes], list[SessionRecord], dict[bytes, list[bytes]]]
"""A batch's `ended`, `sessions` and `grants`."""

_GRANTS_PER_RECORD: Final = 4  # about, in room

# A stored state is a number in the low bits, and for some states one more bit.
_NUMBER: Final = 7
_STORED: Final = {
    State.OPENING: 0,
    State.AUTHENTICATING: 0 | 1 << 14,
    State.OPEN: 1,
    State.RELEASED: 1 | 1 << 11,
    State.LOST: 2,
    State.ENDED: 2 | 1 << 12,
    State.HELD: 2 | 1 << 12,
    State.DROPPED: 3,
}
_RESTORED: Final = [
    (State.OPENING, 1 << 14, State.AUTHENTICATING),
    (State.OPEN, 1 << 11, State.RELEASED),
    (State.LOST, 1 << 12, State.ENDED),
    (State.DROPPED, 0, State.DROPPED),
]

# The shared AVPs end with the grant. Version 1.0 keeps that AVP but clears this bit, so a grant
# that it has let go out of date is not read.
_HAS_GRANT: Final = 1 << 19
_SUPPLANTED: Final = 1 << 20


class Batch:
    """Changes that are committed together or not at all: `grants`, `ended`, and then `sessions`.

    An abridged batch, which the state folder takes, has packed personal AVPs. And where only a
    session's grant has changed, as by a group command, it has just the session's id in `grants`.
    """

    def __init__(self) -> None:
        self.sessions: list[SessionRecord] = []
        self.ended: list[bytes] = []
        self.grants: dict[bytes, list[bytes]] = {}  # by `Grant.stored`
        self.entries: dict[bytes, bytes | None] = {}  # all that is not a session; None deletes

    def __len__(self) -> int:
        return len(self.sessions) + len(self.ended) + len(self.grants) + len(self.entries)

    def changes(self) -> Changes:
        return self.ended, self.sessions, self.grants

    def records(self) -> int:
        return _records(self.changes())

    def add(self, session: Session, abridged: bool = False) -> None:
        if session.is_final():
            self.ended.append(session.id)
        elif session.state is not State.ADOPTING:  # its client's next request brings it back
            self.sessions.append(_encode(session, abridged))

    def add_changed(self, table: SessionTable, entries: dict[bytes, bytes | None]) -> None:
        last, keys = grant.UNKNOWN, list[bytes]()
        for session in table.regranted:
            if not session._bits & bits.DIRTY:
                if session._grant is not last:
                    last, keys = session._grant, self.grants.setdefault(session._grant.stored, [])
                keys.append(session.id)
        table.regranted.clear()
        for session in table.dirty:
            session._bits &= ~bits.DIRTY
            known = session._renumbering
            if known is not None and known.stored_unanswered != known.unanswered:
                sent = known.stored_unanswered = known.unanswered
                entries[b"update:" + session.id] = None if sent < 0 else msgpack.encode(sent)
            self.add(session, table.abridges)
        table.dirty.clear()


class Newest:
    """Picks each session's newest record out of changes that come newest first."""

    def __init__(self, loaded: Container[bytes] | None = None) -> None:
        """If the caller puts each id that it takes into `loaded`, this need not keep them too."""
        self.records = 0  # that it has been given
        self._loaded = loaded
        self._picked: set[bytes] = set()
        self._ended: set[bytes] = set()
        self._grants: dict[bytes, bytes] = {}  # by id, for a record that is still to come
        self._batch = Batch()

    def add(self, many: list[Changes]) -> int:
        """Returns how many there are to take."""
        for changes in many:
            self._add(changes)
        return len(self._batch.sessions)

    def _add(self, changes: Changes) -> None:
        ended, sessions, grants = changes
        self.records += _records(changes)
        records: list[Any] = sessions  # or the compiled code would take each apart and copy it
        for record in records[::-1]:
            key = record[0]
            if self._is_settled(key):
                continue
            self._picked.add(key)
            newer = self._grants.pop(key, None) if self._grants else None
            self._batch.sessions.append(record if newer is None else with_grant(record, newer))
        for key in ended:
            self._ended.add(key)
        for stored, keys in grants.items():
            for key in keys:
                if not self._is_settled(key):
                    self._grants.setdefault(key, stored)

    def take(self) -> Batch:
        batch, self._batch = self._batch, Batch()
        if self._loaded is not None:
            self._picked.clear()
        return batch

    def _is_settled(self, key: bytes) -> bool:
        loaded = self._loaded
        return key in self._picked or key in self._ended or (loaded is not None and key in loaded)


def _records(changes: Changes) -> int:
    ended, sessions, grants = changes
    named = sum([len(keys) for keys in grants.values()]) if grants else 0
    return len(ended) + len(sessions) + -(-named // _GRANTS_PER_RECORD)


def _encode(session: Session, abridged: bool) -> SessionRecord:
    renumbering, rare = session._renumbering, session._rare
    implied = grant.NOTHING_YET if session._state is State.OPENING else grant.UNKNOWN
    granted = session._grant is not implied and session.profile.takes_overrides
    granted = granted and not session.is_owed()
    flags = session._bits & bits.STORED | _STORED[session._state] | (_HAS_GRANT if granted else 0)
    return (
        session.id,
        session._cohort.number,
        flags | _SUPPLANTED if session._bits & bits.SUPPLANTED else flags,
        numbering.last_request(session),
        0 if renumbering is None else renumbering.shift,
        0 if renumbering is None else renumbering.spent,
        session._seen,
        rare.expires,
        session._shared + session._grant.stored if granted else session._shared,
        session._packed if abridged else session.personal,
        rare.classes,
        session.repeated,
        rare.termination or rare.policy,
    )


def with_grant(r: SessionRecord, stored: bytes) -> SessionRecord:
    shared = (grant.split_off(r[8])[0] if r[2] & _HAS_GRANT else r[8]) + stored
    flags = r[2] | _HAS_GRANT
    return r[0], r[1], flags, r[3], r[4], r[5], r[6], r[7], shared, r[9], r[10], r[11], r[12]


def unabridged(r: SessionRecord) -> SessionRecord:
    personal = packing.unpack(r[9])
    return r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], personal, r[10], r[11], r[12]


class Splitter:
    """Takes the grant off a record's shared AVPs. Records in a row mostly have the same ones."""

    def __init__(self) -> None:
        self._stored = self._shared = b""
        self._grant = grant.UNKNOWN

    def split(self, stored: bytes) -> tuple[bytes, grant.Grant]:
        if stored != self._stored:
            self._shared, self._grant = grant.split_off(stored)
            self._stored = stored
        return self._shared, self._grant


def decode(
    record: SessionRecord, key: bytes, cohort: Cohort, policy: Policy, splitter: Splitter
) -> Session:
    """What was in flight when it was stored becomes work that is due."""
    _, _, flags, last, shift, spent, seen, expires, shared, personal, classes, repeated, owed = (
        record
    )
    session = Session(key, cohort, seen, policy.intern(repeated))
    session._state, session._bits = state_of(record), flags & bits.STORED
    session._bits |= bits.SUPPLANTED if flags & _SUPPLANTED else 0
    if flags & bits.OFFERING:
        session._bits = session._bits & ~bits.OFFERING | bits.SYNC
    if cohort.ends.profile.numbered:
        session._request_number = last
    else:
        session._end_to_end = last
    if shift or spent:
        session._renumbering = Renumbering(shift, spent)
    if expires or classes:
        rare = session._own_rare()
        rare.expires, rare.classes = expires, classes
    if flags & _HAS_GRANT:
        shared, session._grant = splitter.split(shared)
    elif session._state is State.OPENING:
        session._grant = grant.NOTHING_YET
    session._shared, session._packed = policy.intern(shared), packing.pack(personal)
    if owed and session.is_owed():
        session._own_rare().termination = owed
        session._bits |= bits.OWNED
    elif owed:
        session._own_rare().policy = owed
        session._bits |= bits.PUSH
    return session


def key_of(record: SessionRecord) -> bytes:
    return record[0]


def session_id_of(record: SessionRecord) -> bytes:
    return record[0].partition(SUFFIX)[0]


def cohort_of(record: SessionRecord) -> int:
    return record[1]


def last_request_of(record: SessionRecord) -> int:
    return record[3]


def seen_of(record: SessionRecord) -> int:
    return record[6]


def state_of(record: SessionRecord) -> State:
    plain, bit, marked = _RESTORED[record[2] & _NUMBER]
    return marked if record[2] & bit else plain


def recency(record: SessionRecord, numbered: bool) -> tuple[int, int]:
    """Higher for the copy of a session that was used later."""
    return record[3] if numbered else 0, record[6]
