"""Topology hiding: towards a masked peer, the proxy stands in for every host of the other side."""

from typing import Final

from proxy.peers.node import Node
from proxy.wire import avp, codes
from proxy.wire.message import HEADER_SIZE, build

_REVEALING_IN_ANSWERS: Final = frozenset(
    {
        codes.ROUTE_RECORD,
        codes.ERROR_REPORTING_HOST,
        codes.REDIRECT_HOST,
        codes.REDIRECT_HOST_USAGE,
        codes.REDIRECT_MAX_CACHE_TIME,
    }
)
_REVEALING_IN_REQUESTS: Final = frozenset({codes.ROUTE_RECORD, codes.PROXY_INFO})
_MAX_REMEMBERED: Final = 1 << 18


class Mask:
    def __init__(self, node: Node) -> None:
        self._node = node
        # Two generations, so that the old ones go without a search.
        self._ids: dict[tuple[bytes, int], int] = {}
        self._older_ids: dict[tuple[bytes, int], int] = {}
        self._turned = node.now

    def request(self, body: bytes) -> tuple[bytes, bytes]:
        """The body to send, and the Origin-Host that it had."""
        origin = b"".join(avp.values(body, codes.ORIGIN_HOST)[:1])
        return self._rewrite(body, _REVEALING_IN_REQUESTS), origin

    def answer(self, data: bytes) -> bytes:
        body = self._rewrite(data[HEADER_SIZE:], _REVEALING_IN_ANSWERS)
        ids = avp.u32_at(data, 12), avp.u32_at(data, 16)
        return build(data[4], avp.length_at(data, 0), avp.u32_at(data, 8), *ids, body)

    def end_to_end(self, origin: bytes, theirs: int, fresh: int) -> int:
        """Two hosts may use one id, so each request gets a new one. A retransmission keeps it."""
        key = origin.lower(), theirs
        known = self._ids.get(key, self._older_ids.get(key))
        if known is not None:
            return known
        if len(self._ids) >= _MAX_REMEMBERED or self._node.now - self._turned > 240:
            self._older_ids, self._ids, self._turned = self._ids, {}, self._node.now
        self._ids[key] = fresh
        return fresh

    def _rewrite(self, body: bytes, revealing: frozenset[int]) -> bytes:
        node = self._node
        own = {
            codes.ORIGIN_HOST: node.identity,
            codes.ORIGIN_REALM: node.realm,
            codes.ORIGIN_STATE_ID: node.origin_state.to_bytes(4),  # RFC 6733 §8.16
        }
        parts = []
        for key, whole in avp.split(body):
            if key in own:
                parts.append(avp.encode(key, own[key]))
            elif key not in revealing:
                parts.append(whole)
        return b"".join(parts)
