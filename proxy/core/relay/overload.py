"""When a next hop has too much waiting, senders are slowed first, and then requests are shed."""

from collections.abc import Iterable
from typing import Final

from proxy.core.peers import Link, Node
from proxy.core.relay.hop import Hop
from proxy.wire import Message, Refusal, codes

# How full a hop may be, as a share of its limits, for each kind of request.
OWN_WORK: Final = 0.25
_BACK_PRESSURE: Final = 0.4
NEW_SESSION: Final = 0.6
ORDINARY: Final = 0.85
TERMINATION: Final = 2.0

LARGE: Final = 8192  # bytes. Smaller requests are bounded by their number.

_MODEST: Final = 0.125
_DEFAULT_PRIORITY: Final = 10  # RFC 7944 §8
_PER_PRIORITY: Final = 0.015  # all sixteen fit between the kinds above
_PROGRESS: Final = 0.25
_MEASURE: Final = 0.1  # of the request timeout
_FEW: Final = 10
_LEAST_CAPACITY: Final = 100.0


class Overload:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._measured = node.now

    def load(self, hop: Hop) -> float:
        # Requests stop well short of send_buffer. Past it, the shell stops reading from the peer.
        unsent = 0.0
        for opened in hop.peer.links:
            unsent += 2.5 * opened.link.unsent / self._node.send_buffer
        pending = len(hop.pending) / (hop.capacity or float(self._node.max_pending))
        return pending if pending > unsent else unsent

    def measure(self, hops: Iterable[Hop]) -> None:
        """A peer whose delay has grown gets no more than it can answer in time."""
        node = self._node
        elapsed, timeout = node.now - self._measured, node.request_timeout
        if elapsed < _MEASURE * timeout:
            return
        self._measured = node.now
        for hop in hops:
            delay, backlog = hop.delays / max(hop.answers, 1), len(hop.pending)
            steady = backlog <= max(hop.last_backlog, _FEW) and self.load(hop) < _BACK_PRESSURE
            if hop.answers and (steady or delay < hop.base_delay):  # it is just far away
                hop.base_delay = delay
            slow = delay - hop.base_delay > _MEASURE * timeout
            capacity = max(hop.answers * timeout / elapsed, _LEAST_CAPACITY)
            # One slow spell may be a pause, after which a fast peer catches up at once.
            hop.capacity = min(capacity, float(node.max_pending)) if slow and hop.was_slow else 0.0
            hop.was_slow = slow
            hop.answers, hop.delays, hop.last_backlog = 0, 0.0, backlog

    def check(
        self, source: Hop, link: Link, request: Message, hop: Hop, share: float
    ) -> Refusal | None:
        load = self.load(hop)
        if load < _BACK_PRESSURE or self._is_modest(source, request, hop):
            return None
        if self._node.now - hop.peer.last_heard < _PROGRESS:
            link.throttled = True  # never for a stalled hop: that would slow its other traffic
        priority = request.number(codes.DRMP)
        if 0 <= priority <= 15:
            share += (_DEFAULT_PRIORITY - priority) * _PER_PRIORITY
        if load < share:
            return None
        self._node.drop("shed")
        limit = "limits.send_buffer"
        if len(hop.pending) >= share * self._node.max_pending:
            limit = "limits.pending"
        elif hop.capacity and len(hop.pending) >= share * hop.capacity:
            limit = "it would not answer within timeouts.request"
        # A termination is not turned away as such: its session keeps it, and it is sent later.
        result = codes.UNABLE_TO_DELIVER if share > ORDINARY + 0.5 else codes.TOO_BUSY
        refusal = Refusal(result, f"the next hop is overloaded ({limit})")
        refusal.peer = hop.name
        return refusal

    def _is_modest(self, source: Hop, request: Message, hop: Hop) -> bool:
        """A peer with little waiting is not made to pay for the load of others."""
        node = self._node
        senders = node.peers - node.clients if source.is_server else node.clients
        equal_part = min(len(hop.pending), hop.capacity or node.max_pending) / max(senders, 1)
        return source.unanswered <= _MODEST * equal_part and len(request.data) <= LARGE
