"""The answers to recent group commands, which a retransmission gets again (RFC 6733 §3)."""

from typing import Final

from msgspec import msgpack

from proxy.core.groups.verdict import Verdict
from proxy.core.peers import Link, Node
from proxy.core.relay import Hop, Recent
from proxy.wire import codes

Key = tuple[bytes, int]
"""Whose command it was, and its End-to-End id."""

_MAX_BYTES: Final = 32 << 20
_LEAST_BYTES: Final = 512  # for each


class Answered:
    """One that has changed groups is stored too, since only the answer says so."""

    def __init__(self, node: Node, entries: dict[bytes, bytes | None]) -> None:
        self._node = node
        self._entries = entries
        self._kept: Recent[Key, Verdict] = Recent(_MAX_BYTES, self._dropped)
        self._doubted: set[Key] = set()
        self._links: dict[Key, Link] = {}  # by which each has gone

    def get(self, key: Key, retransmitted: bool = True) -> Verdict | None:
        if key in self._doubted and not retransmitted:
            self._kept.pop(key)
        return self._kept.get(key)

    def add(self, key: Key, verdict: Verdict, sender: Hop) -> None:
        if key not in self._kept.entries:
            verdict = verdict._replace(leaving=())
            if verdict.changes_groups():
                self._entries[b"verdict:%s:%d" % key] = msgpack.encode(verdict)
            self._keep(key, verdict, sender.name)

    def note_sent(self, key: Key, link: Link) -> bool:
        """Returns whether an earlier copy has gone by a link that is still open, and so arrives."""
        earlier = self._links.get(key)
        if earlier is not None and not earlier.closed:
            return True
        if key in self._kept.entries:
            self._links[key] = link
        return False

    def doubt(self, name: bytes) -> None:
        """This host may have restarted, so an id that it used before needs the T bit to count."""
        keys = self._kept.keys_of(name) + self._kept.keys_of(b"")
        self._doubted.update([key for key in keys if key[0] == name])

    def expire(self) -> None:
        self._kept.expire(self._node.now)

    def restore(self, name: bytes, value: bytes) -> None:
        host, _, end_to_end = name.rpartition(b":")
        self._keep((host, int(end_to_end)), msgpack.decode(value, type=Verdict), b"")

    def _keep(self, key: Key, verdict: Verdict, peer: bytes) -> None:
        size = max(len(verdict.avps), _LEAST_BYTES)
        self._kept.add(key, verdict, self._node.now + codes.DUPLICATE_WINDOW, peer, size)

    def _dropped(self, key: Key, verdict: Verdict) -> None:
        self._doubted.discard(key)
        self._links.pop(key, None)
        if verdict.changes_groups():
            self._entries[b"verdict:%s:%d" % key] = None
