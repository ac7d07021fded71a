"""Topology hiding: towards a masked peer, the proxy stands in for every host of the other side."""

from typing import Final

from proxy.core.peers.node import Node
from proxy.wire import avp, codes
from proxy.wire.message import Message, build, replace, scan

_REVEALING_IN_ANSWERS: Final = frozenset(
    {
        codes.ROUTE_RECORD,
        codes.ERROR_REPORTING_HOST,
        codes.REDIRECT_HOST,
        codes.REDIRECT_HOST_USAGE,
        codes.REDIRECT_MAX_CACHE_TIME,
        codes.DESTINATION_HOST,
        codes.DESTINATION_REALM,
        649,  # SourceID (RFC 8581)
        650,  # Load (RFC 8583)
    }
)
_REVEALING_IN_REQUESTS: Final = frozenset({codes.ROUTE_RECORD, codes.PROXY_INFO})
_NAMES: Final = _REVEALING_IN_ANSWERS | {codes.ORIGIN_HOST, codes.ORIGIN_REALM, codes.PROXY_INFO}
_MAX_REMEMBERED: Final = 1 << 18


class Mask:
    def __init__(self, node: Node) -> None:
        self._node = node
        # Two generations, so that the old ones go without a search.
        self._ids: dict[tuple[bytes, int], int] = {}
        self._older_ids: dict[tuple[bytes, int], int] = {}
        self._turned = node.now

    def request(self, body: bytes) -> tuple[bytes, bytes]:
        """The body to send, and whose request it is."""
        request = scan(body)
        whose = request.origin_host.lower() + b" " + request.session_id
        return self._rewrite(body, _REVEALING_IN_REQUESTS), whose

    def answer(self, data: bytes) -> bytes:
        answer, revealing = Message(data), _REVEALING_IN_ANSWERS
        if answer.origin_host != self._node.identity:
            revealing |= {codes.ERROR_MESSAGE}  # free text, which may name anyone
        body = self._rewrite(answer.body, revealing)
        if answer.meaning == codes.REDIRECT_INDICATION:  # there is nowhere that it may be sent
            body = replace(body, {codes.RESULT_CODE: codes.UNABLE_TO_DELIVER.to_bytes(4)})
        ids = answer.hop_by_hop, answer.end_to_end
        return build(answer.flags, answer.command, answer.header_application, *ids, body)

    def end_to_end(self, whose: bytes, theirs: int, fresh: int) -> int:
        """Two hosts may use one id, so each request gets a new one. A retransmission keeps it."""
        key = whose, theirs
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
            elif key == codes.FAILED_AVP:
                members = scan(avp.value_of(whole)).avps()
                shown = [avp.encode(k, b"") if k in _NAMES else member for k, member in members]
                parts.append(avp.encode(key, b"".join(shown)))
            elif key not in revealing:
                parts.append(whole)
        return b"".join(parts)
