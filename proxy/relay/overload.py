"""When a next hop has too much waiting, senders are slowed first, and then requests are shed."""

from typing import Final

from proxy.peers.link import Link
from proxy.peers.node import Node
from proxy.relay.hop import Hop
from proxy.wire import codes
from proxy.wire.avp import Refusal
from proxy.wire.message import Message

# How full a hop may be, as a share of its limits, for each kind of request.
OWN_WORK: Final = 0.25
_BACK_PRESSURE: Final = 0.4
NEW_SESSION: Final = 0.6
ORDINARY: Final = 0.85
TERMINATION: Final = 2.0

_DEFAULT_PRIORITY: Final = 10  # RFC 7944 §8
_PER_PRIORITY: Final = 0.015  # all sixteen fit between the kinds above
_PROGRESS: Final = 0.25


class Overload:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._pending = 1
        self._send_buffer = 1
        self.configure()

    def configure(self) -> None:
        self._pending = self._node.config.limits.pending
        # Requests stop well short of the limit. Past it, the shell stops reading from the peer.
        self._send_buffer = self._node.config.limits.send_buffer * 2 // 5

    def load(self, hop: Hop) -> float:
        link = hop.peer.link
        return max(
            len(hop.pending) / self._pending, (link.unsent if link else 0) / self._send_buffer
        )

    def check(self, source: Link, request: Message, hop: Hop, share: float) -> Refusal | None:
        load = self.load(hop)
        if load < _BACK_PRESSURE:
            return None
        link = hop.peer.link
        if link is not None and self._node.now - link.heard < _PROGRESS:
            source.throttled = True  # never for a stalled hop: that would slow its other traffic
        priority = request.number(codes.DRMP)
        if 0 <= priority <= 15:
            share += (_DEFAULT_PRIORITY - priority) * _PER_PRIORITY
        if load < share:
            return None
        self._node.drop("shed")
        limit = (
            "limits.pending" if len(hop.pending) / self._pending >= load else "limits.send_buffer"
        )
        # A termination is not turned away as such: its session keeps it, and it is sent later.
        result = codes.UNABLE_TO_DELIVER if share > ORDINARY + 0.5 else codes.TOO_BUSY
        return Refusal(result, f"the next hop is overloaded ({limit})")
