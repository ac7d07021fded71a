"""The other instances, and what the shell must do to reach them and their stored state.

Notes leave through `link` as any output does, so each is sent after the batch that it speaks of.
"""

from collections.abc import Callable
from itertools import islice
from typing import Final, NamedTuple

from msgspec import msgpack

from proxy.core.cluster.notes import AnyNote, Envelope, Receipt, SessionKey
from proxy.core.peers import Link, Node
from proxy.core.sessions.record import SessionRecord
from proxy.core.sessions.session import alias

MAX_UNSENT: Final = 64 << 20
REPEAT: Final = 1.0
PAGE: Final = 1024  # sessions

_MAX_OWED: Final = 4096
_MAX_REPEATED: Final = 64  # for one instance at a time
_MAX_SEEN: Final = 4 * _MAX_OWED

_encode: Final = msgpack.Encoder().encode


class Stored(NamedTuple):
    """A session in another instance's store."""

    instance: bytes
    record: SessionRecord
    cohort: bytes


Fetched = Callable[[list[Stored], frozenset[bytes]], None]
"""Also gets the instances whose stores could not be read."""


class Fetch(NamedTuple):
    """Look in every other instance's store for sessions with these ids."""

    ids: list[bytes]
    done: Fetched


class Scan(NamedTuple):
    """List the sessions in an instance's store whose cohort is `wanted`."""

    instance: bytes
    wanted: Callable[[bytes], bool]
    found: Callable[[list[Stored]], None]  # a slice at a time, each session once
    done: Callable[[bool], None]  # False if the store cannot be read
    peers: dict[bytes, bytes]  # to be filled with its entries for them, before any is `found`


class Erase(NamedTuple):
    """Delete sessions from an instance's store, unless its lease is held."""

    instance: bytes
    ids: list[bytes]
    done: Callable[[bool], None]  # whether they are gone


class _Owed(NamedTuple):
    note: AnyNote
    size: int
    sent: float
    instances: set[bytes]  # that have yet to confirm it


class Bus:
    def __init__(self, node: Node, ready: list[Link]) -> None:
        self.link = Link(ready, 0, 0.0)  # each note has a length of 4 bytes before it
        self.store_requests: list[Fetch | Scan | Erase] = []  # for the shell to carry out
        self.alive: frozenset[bytes] = frozenset()  # the others, by identity in lower case
        self.dead: frozenset[bytes] = frozenset()  # those that are members, and do not serve
        self.owed: dict[int, _Owed] = {}  # by serial, oldest first
        self._node = node
        self._serial = node.random.getrandbits(48)
        self._owed_bytes = 0
        self._seen: dict[tuple[bytes, int], None] = {}
        self._repeated = 0.0

    @property
    def others(self) -> frozenset[bytes]:
        return self.alive | self.dead

    def ask(self, request: Fetch | Scan | Erase) -> None:
        self.store_requests.append(request)
        self.link.send(b"")  # so that the shell looks

    def fetch(self, keys: list[SessionKey], done: Fetched) -> None:
        self.ask(Fetch([name for key in keys for name in (key[0], alias(*key))], done))

    def send(self, note: AnyNote, to: bytes = b"", serial: int = 0) -> int:
        """It may be lost, but never overtakes an earlier note. Returns its size."""
        data = _encode(Envelope(self._node.name, to, note, serial))
        if self.link.unsent > MAX_UNSENT:
            self._node.drop("cluster_note")
        else:
            self.link.send(len(data).to_bytes(4) + data)
        return len(data)

    def announce(self, note: AnyNote, instances: frozenset[bytes], to: bytes = b"") -> int:
        """Send it, and repeat it until these have it, also after a death. Returns its serial."""
        if not instances:
            self.send(note)
            return 0
        self._serial += 1
        size = self.send(note, to, self._serial)
        self.owed[self._serial] = _Owed(note, size, self._node.now, set(instances))
        self._owed_bytes += size
        while len(self.owed) > _MAX_OWED or self._owed_bytes > MAX_UNSENT:
            self._owed_bytes -= self.owed.pop(next(iter(self.owed))).size
            self._node.drop("cluster_note")
        return self._serial

    def is_new(self, sender: bytes, serial: int) -> bool:
        """Confirms an announcement, and says whether this is its first arrival."""
        self.send(Receipt(serial), sender)
        if (sender, serial) in self._seen:
            return False
        self._seen[sender, serial] = None
        if len(self._seen) > _MAX_SEEN:
            self._seen = dict.fromkeys(islice(self._seen, _MAX_OWED, None))
        return True

    def confirmed(self, instance: bytes, serial: int) -> None:
        if owed := self.owed.get(serial):
            owed.instances.discard(instance)
            if not owed.instances:
                self._owed_bytes -= self.owed.pop(serial).size

    def set_members(self, alive: frozenset[bytes], dead: frozenset[bytes]) -> None:
        returned, forgotten = alive - self.alive, self.others - alive - dead
        self.alive, self.dead = alive, dead
        for instance in forgotten:
            for serial in list(self.owed):
                self.confirmed(instance, serial)
        self._repeat(returned, self._node.now)

    def tick(self) -> None:
        now = self._node.now
        if self.owed and now - self._repeated >= REPEAT:
            self._repeated = now
            self._repeat(self.alive, now - REPEAT)

    def _repeat(self, instances: frozenset[bytes], sent_by: float) -> None:
        for instance in instances & set().union(*[o.instances for o in self.owed.values()]):
            due = [item for item in self.owed.items() if instance in item[1].instances]
            for serial, owed in due[:_MAX_REPEATED]:
                if owed.sent <= sent_by:
                    self.send(owed.note, instance, serial)
