"""Taking a session from another instance, so that in the end only one has it.

It is read from the other's store, which has all that was ever answered, and the other is told to
let go. A dead instance's copy is erased instead. Until then there is a claim on that copy.

Where two instances have a copy, as when a client goes back and forth and a note is late, the one
that has seen the client's later request keeps it. No note makes both let go.
"""

from collections.abc import Callable
from functools import partial
from itertools import islice
from math import inf
from typing import NamedTuple

from msgspec import msgpack

from proxy.core.cluster.bus import PAGE, REPEAT, Bus, Erase, Stored
from proxy.core.cluster.commands import ClusterCommands
from proxy.core.cluster.deletions import ClusterDeletions
from proxy.core.cluster.notes import Released, SessionKey, Taken
from proxy.core.loading import Loader
from proxy.core.sessions import Event, Membership, numbering, record
from proxy.core.sessions.session import Session, SessionEnds
from proxy.core.transactions.tracker import Tracker

StoredClaim = tuple[bytes, int]
"""The id of the other's copy, and the number of the client's latest request here."""


class Found(NamedTuple):
    """The copies of one session at other instances."""

    key: SessionKey
    copies: list[Stored]
    best: Stored  # the one that was used last
    ends: SessionEnds
    groups: Membership


class _Claim:
    def __init__(self, session: Session | None, stored_id: bytes, number: int) -> None:
        self.session = session  # it may have ended since
        self.stored_id = stored_id  # of the other's copy, if that has been read
        self.number = number  # of the client's latest request, which may still be parked
        self.made = -inf  # if the other was alive then

    def latest(self) -> int:
        last = -1 if self.session is None else numbering.last_request(self.session)
        return self.number if is_later(self.number, last) else last


def is_later(number: int, other: int) -> bool:
    """Of two CC-Request-Numbers or End-to-End ids, which wrap around. -1 is no request."""
    return number >= 0 and (other < 0 or 0 < (number - other) % (1 << 32) < 1 << 31)


def _entry(instance: bytes, key: SessionKey) -> bytes:
    return b"taken:%b %d %b" % (instance, key[1], key[0])


class Claims:
    def __init__(
        self,
        tracker: Tracker,
        bus: Bus,
        commands: ClusterCommands,
        deletions: ClusterDeletions,
        loader: Loader,
    ) -> None:
        self.open: dict[bytes, dict[SessionKey, _Claim]] = {}  # by instance, oldest first
        self.on_settled: Callable[[SessionKey], None] = lambda key: None
        self.on_lost: Callable[[SessionKey], None] = lambda key: None  # another has it now
        self._tracker = tracker
        self._node = tracker.node
        self._bus = bus
        self._commands = commands
        self._deletions = deletions
        self._loader = loader
        self._untold: dict[bytes, list[SessionKey]] = {}
        self._reminded = 0.0
        self._erasing: set[bytes] = set()

    def restore(self, entries: dict[bytes, bytes]) -> None:
        """Without them, a session that has ended here could come back from an old copy."""
        for name, value in entries.items():
            if name.startswith(b"taken:"):
                instance, application, session_id = name[6:].split(b" ", 2)
                key, stored = (
                    (session_id, int(application)),
                    msgpack.decode(value, type=StoredClaim),
                )
                claim = _Claim(self._tracker.table.find(*key), *stored)
                self.open.setdefault(instance, {})[key] = claim

    def tick(self) -> None:
        if self._node.now - self._reminded > REPEAT:
            self._reminded = self._node.now
            for instance in self._bus.alive.intersection(self.open):
                self._untold[instance] = list(islice(self.open[instance], 4 * PAGE))
            self.tell()
        for instance in self._bus.dead.intersection(self.open) - self._erasing:
            self._erase(instance)
        for instance in self.open.keys() - self._bus.others:  # it has been forgotten
            self.released(instance, list(islice(self.open[instance], 4 * PAGE)))

    # Taking

    def sort(self, keys: list[SessionKey], stored: list[Stored]) -> dict[SessionKey, Found]:
        """What a look-up has found, without the copies that are claimed already."""
        cohorts = {each.cohort for each in stored}
        decoded = {cohort: self._loader.decode_cohort(cohort) for cohort in cohorts}
        copies: dict[SessionKey, list[Stored]] = {key: [] for key in keys}
        for each in stored:
            key = record.session_id_of(each.record), decoded[each.cohort][0].profile.application
            if key in copies and key not in self.open.get(each.instance, ()):
                copies[key].append(each)
        found = {}
        for key, own in copies.items():
            if own:
                numbered = decoded[own[0].cohort][0].profile.numbered
                best = max([(record.recency(each.record, numbered), each) for each in own])[1]
                found[key] = Found(key, own, best, *decoded[best.cohort])
        return found

    def take(self, found: Found) -> Session | None:
        """Unless there is no room. `tell` must follow."""
        table, holder = self._tracker.table, found.best.instance
        session = table.find(*found.key)
        theirs = record.last_request_of(found.best.record)
        if session is not None and is_later(theirs, self._latest(found.key, session)):
            self._let_go(found.key, session, b"")
            session = None
        if session is None:
            if len(table.sessions) >= self._node.max_sessions:
                return None
            ends = table.ends(found.ends.profile, found.ends.client, found.ends.server)
            groups = self._deletions.since(record.seen_of(found.best.record), ends, found.groups)
            cohort = table.cohort(ends, groups)
            session = self._loader.adopt(found.best.record, table.free_key(*found.key), cohort)
            table.touch(session)
            self._node.count("sessions_taken")
            if groups != found.groups:
                self._tracker.work.sync(session)
            self._commands.arrived(session, holder)
        for stored in found.copies:
            claim = _Claim(session, record.key_of(stored.record), numbering.last_request(session))
            self._claim(stored.instance, found.key, claim)
        return session

    def note_request(self, key: SessionKey, number: int) -> None:
        """A client's, which waits for the other to let go."""
        for instance, claims in self.open.items():
            if key in claims and is_later(number, claims[key].number):
                claims[key].number = number
                self._store(instance, key, claims[key])

    def tell(self) -> None:
        untold, self._untold = self._untold, {}
        for instance, keys in untold.items():
            claims = self.open.get(instance, {})
            sessions = [(key, claims[key].latest()) for key in keys if key in claims]
            self._bus.send(Taken(sessions, self._commands.awaiting(instance)), instance)

    # Notes

    def taken_by(self, instance: bytes, note: Taken, from_here: bool) -> None:
        if from_here and not self._commands.knows(note.commands):
            return  # it counts on this instance to have counted them in; both notes come again
        released = []
        for key, number in note.sessions:
            session = self._tracker.table.find(*key)
            ours = self._latest(key, session)
            if self._yields(instance, key, session, ours, number, from_here):
                if session is not None:
                    self._let_go(key, session, instance)
                released.append(key)
            elif key not in self.open.get(instance, ()):
                self._claim(instance, key, _Claim(session, b"", ours))
        self.tell()
        self._commands.hand_over()
        if released and from_here:
            self._bus.send(Released(released), instance)

    def let_go_by(self, instance: bytes, keys: list[SessionKey]) -> None:
        """If it was away or slow, it may have told the server its old copy's groups."""
        claims, work = self.open.get(instance, {}), self._tracker.work
        for claim in [claims[key] for key in keys if key in claims]:
            session, is_late = claim.session, self._node.now - claim.made > REPEAT
            if is_late and session is not None and session.server.is_aware():
                work.sync(session, work.grace)
        self.released(instance, keys)

    def released(self, instance: bytes, keys: list[SessionKey]) -> None:
        for key in keys:
            if self._drop(instance, key):
                self.on_settled(key)

    def _latest(self, key: SessionKey, session: Session | None) -> int:
        number = -1 if session is None else numbering.last_request(session)
        for claims in self.open.values():
            if key in claims and is_later(claims[key].latest(), number):
                number = claims[key].latest()
        return number

    def _yields(
        self,
        instance: bytes,
        key: SessionKey,
        session: Session | None,
        ours: int,
        theirs: int,
        from_here: bool,
    ) -> bool:
        if session is None:  # if it has ended here, the other has revived an old copy
            return not is_later(ours, theirs)
        if ours != theirs:
            return is_later(theirs, ours)
        # Both have seen one request. If each may be telling the other to let go, one must not.
        contested = not from_here or key in self.open.get(instance, ())
        return not contested or instance < self._node.name

    def _let_go(self, key: SessionKey, session: Session, taker: bytes) -> None:
        """The instance that has the session now has seen the other copies, and sees to them."""
        self._commands.leaving(session, taker)
        self._tracker.lifecycle.report(session, Event.TAKEN)
        for instance in list(self.open):
            self._drop(instance, key)
        self.on_lost(key)

    def _claim(self, instance: bytes, key: SessionKey, claim: _Claim) -> None:
        claim.made = self._node.now if instance in self._bus.alive else -inf
        self.open.setdefault(instance, {})[key] = claim
        self._untold.setdefault(instance, []).append(key)
        self._store(instance, key, claim)

    def _store(self, instance: bytes, key: SessionKey, claim: _Claim) -> None:
        stored: StoredClaim = claim.stored_id, claim.number
        self._tracker.entries[_entry(instance, key)] = msgpack.encode(stored)

    def _drop(self, instance: bytes, key: SessionKey) -> bool:
        claims = self.open.get(instance, {})
        if claims.pop(key, None) is None:
            return False
        self._tracker.entries[_entry(instance, key)] = None
        if not claims:
            del self.open[instance]
        return True

    # A dead instance's copies

    def _erase(self, instance: bytes) -> None:
        # A command that has not counted a session in here finds it among the dead instance's.
        oldest = islice(self.open[instance].items(), 2 * PAGE)
        claims = {k: c for k, c in oldest if not (c.session and self._commands.lacks(c.session))}
        if claims:
            self._erasing.add(instance)
            ids = [claim.stored_id or key[0] for key, claim in claims.items()]
            self._bus.ask(Erase(instance, ids, partial(self._erased, instance, list(claims))))

    def _erased(self, instance: bytes, keys: list[SessionKey], gone: bool) -> None:
        self._erasing.remove(instance)
        if gone:
            self._commands.last_move = self._node.now
            self.released(instance, keys)
