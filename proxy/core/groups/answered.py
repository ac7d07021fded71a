"""The answers to recent group commands, which a retransmission gets again (RFC 6733 §3)."""

from collections import OrderedDict
from typing import Final

from msgspec import msgpack

from proxy.core.groups.verdict import Verdict
from proxy.core.peers.node import Node

Key = tuple[bytes, int]
"""Whose command it was, and its End-to-End id."""

_DUPLICATE_WINDOW: Final = 240.0
_MAX_KEPT: Final = 65536
_MAX_BYTES: Final = 32 << 20


class Answered:
    """One that has changed groups is stored too, since only the answer says so."""

    def __init__(self, node: Node, entries: dict[bytes, bytes | None]) -> None:
        self._node = node
        self._entries = entries
        self._kept: OrderedDict[Key, tuple[float, Verdict]] = OrderedDict()
        self._doubted: set[Key] = set()
        self._bytes = 0

    def get(self, key: Key, retransmitted: bool = True) -> Verdict | None:
        if key in self._doubted and not retransmitted:
            self._drop(key)
        kept = self._kept.get(key)
        return None if kept is None else kept[1]

    def add(self, key: Key, verdict: Verdict) -> None:
        if key not in self._kept:
            verdict = verdict._replace(leaving=())
            self._keep(key, verdict)
            if verdict.changes_groups():
                self._entries[b"verdict:%s:%d" % key] = msgpack.encode(verdict)

    def doubt(self, name: bytes) -> None:
        """This host may have restarted, so an id that it used before needs the T bit to count."""
        self._doubted.update([key for key in self._kept if key[0] == name])

    def expire(self) -> None:
        oldest = self._node.now - _DUPLICATE_WINDOW
        while self._kept:
            key, (since, _) = next(iter(self._kept.items()))
            if len(self._kept) <= _MAX_KEPT and self._bytes <= _MAX_BYTES and since > oldest:
                break
            self._drop(key)

    def stored(self) -> dict[bytes, bytes]:
        changes = [
            (key, verdict) for key, (_, verdict) in self._kept.items() if verdict.changes_groups()
        ]
        return {b"verdict:%s:%d" % key: msgpack.encode(verdict) for key, verdict in changes}

    def restore(self, name: bytes, value: bytes) -> None:
        host, _, end_to_end = name.rpartition(b":")
        self._keep((host, int(end_to_end)), msgpack.decode(value, type=Verdict))

    def _keep(self, key: Key, verdict: Verdict) -> None:
        self._kept[key] = self._node.now, verdict
        self._bytes += len(verdict.avps)

    def _drop(self, key: Key) -> None:
        verdict = self._kept.pop(key)[1]
        self._doubted.discard(key)
        self._bytes -= len(verdict.avps)
        if verdict.changes_groups():
            self._entries[b"verdict:%s:%d" % key] = None
