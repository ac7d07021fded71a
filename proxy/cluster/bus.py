"""The other instances, and what the shell must do to reach them and their stored state.

Notes leave through `link` as any output does, so each is sent after the batch that it speaks of.
"""

from collections.abc import Callable
from typing import Final, NamedTuple

from msgspec import msgpack

from proxy.cluster.notes import AnyNote, Envelope
from proxy.peers.link import Link
from proxy.peers.node import Node
from proxy.store.batch import SessionRecord

MAX_UNSENT: Final = 64 << 20

_encode: Final = msgpack.Encoder().encode


class Stored(NamedTuple):
    """A session in another instance's store."""

    instance: bytes
    record: SessionRecord
    cohort: bytes


class Fetch(NamedTuple):
    """Look in every other instance's store for sessions with these ids."""

    ids: list[bytes]
    done: Callable[[list[Stored] | None], None]  # None if the store cannot be read


class Scan(NamedTuple):
    """List the sessions in an instance's store whose cohort is `wanted`."""

    instance: bytes
    wanted: Callable[[bytes], bool]
    found: Callable[[list[SessionRecord]], None]  # a slice at a time, each session once
    done: Callable[[bool], None]  # False if the store cannot be read


class Erase(NamedTuple):
    """Delete sessions from an instance's store, unless its lease is held."""

    instance: bytes
    ids: list[bytes]
    done: Callable[[bool], None]  # whether they are gone


class Bus:
    def __init__(self, node: Node, ready: list[Link]) -> None:
        self.link = Link(ready, 0, 0.0)  # each note has a length of 4 bytes before it
        self.errands: list[Fetch | Scan | Erase] = []  # the shell takes these and calls them back
        self.alive: frozenset[bytes] = frozenset()  # the others, by identity in lower case
        self.dead: frozenset[bytes] = frozenset()  # those with stored state and no lease
        self._node = node

    @property
    def others(self) -> frozenset[bytes]:
        return self.alive | self.dead

    def send(self, note: AnyNote, to: bytes = b"") -> None:
        """A note may be lost. Whatever matters is repeated until it has had its reply."""
        if self.link.unsent > MAX_UNSENT:
            self._node.drop("cluster_note")
            return
        data = _encode(Envelope(self._node.name, to, note))
        self.link.send(len(data).to_bytes(4) + data)
