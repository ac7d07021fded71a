"""Topology hiding: towards a masked peer, the proxy stands in for every host of the other side."""

import re
from typing import Final

from proxy.core.peers import Node
from proxy.wire import Message, answers, avp, build, codes, replace, scan

_DESTINATION: Final = frozenset({codes.DESTINATION_HOST, codes.DESTINATION_REALM})
_REVEALING: Final = _DESTINATION | {
    codes.ORIGIN_HOST,
    codes.ORIGIN_REALM,
    codes.ORIGIN_STATE_ID,
    codes.ROUTE_RECORD,
    codes.PROXY_INFO,
    codes.PROXY_HOST,
    codes.ERROR_MESSAGE,  # free text, which may name anyone
    codes.ERROR_REPORTING_HOST,
    codes.REDIRECT_HOST,
    codes.REDIRECT_HOST_USAGE,
    codes.REDIRECT_MAX_CACHE_TIME,
    620,  # Redirect-Realm (RFC 7075)
    649,  # SourceID (RFC 8581)
    codes.LOAD,
}
_HAS_THEIR_CODE: Final = re.compile(b"|".join([re.escape(key.to_bytes(4)) for key in _REVEALING]))
_OPAQUE: Final = frozenset({codes.CLASS, codes.STATE, codes.EAP_PAYLOAD})  # they must come back
_OWN_TEXT: Final = frozenset({codes.ERROR_MESSAGE})
_NOTHING: Final[frozenset[int]] = frozenset()
_MAX_REMEMBERED: Final = 1 << 18


class Mask:
    def __init__(self, node: Node) -> None:
        self._node = node
        # By a hash of the request. Two generations, so that the old ones go without a search.
        self._ids: dict[int, int] = {}
        self._older_ids: dict[int, int] = {}
        self._turned = node.now

    def request(self, body: bytes) -> tuple[bytes, bytes]:
        """The body to send, and whose request it is."""
        request = scan(body)
        whose = request.origin_host.lower() + b" " + request.session_id
        return self._rewrite(body, _DESTINATION), whose

    def answer(self, data: bytes, request: Message) -> bytes:
        answer = Message(data)
        own = answer.origin_host == self._node.identity
        body = self._rewrite(answer.body, _OWN_TEXT if own else _NOTHING)
        body += request.only(answers.PROXY_INFO)
        if answer.meaning == codes.REDIRECT_INDICATION:  # there is nowhere that it may be sent
            body = replace(body, {codes.RESULT_CODE: codes.UNABLE_TO_DELIVER.to_bytes(4)})
        ids = answer.hop_by_hop, answer.end_to_end
        return build(answer.flags, answer.command, answer.header_application, *ids, body)

    def without_borrowed_text(self, answer: Message, from_server: bool) -> Message:
        """A peer has answered in the proxy's name, so its text would pass as the proxy's."""
        hide = self._node.config.hide
        if not (hide.servers if from_server else hide.clients):
            return answer
        ids = answer.header_application, answer.hop_by_hop, answer.end_to_end
        return Message(build(answer.flags, answer.command, *ids, answer.without(_OWN_TEXT)))

    def end_to_end(self, whose: bytes, theirs: int, fresh: int) -> int:
        """Two hosts may use one id, so each request gets a new one. A retransmission keeps it."""
        key = hash(whose + theirs.to_bytes(4))
        known = self._ids.get(key, self._older_ids.get(key))
        if known is not None:
            return known
        if (
            len(self._ids) >= _MAX_REMEMBERED
            or self._node.now - self._turned > codes.DUPLICATE_WINDOW
        ):
            self._older_ids, self._ids, self._turned = self._ids, {}, self._node.now
        self._ids[key] = fresh
        return fresh

    def _rewrite(
        self, run: bytes, spared: frozenset[int], depth: int = 0, blamed: bool = False
    ) -> bytes:
        """In a Failed-AVP, which is `blamed`, an AVP stays to show what has failed, but empty."""
        node, parts = self._node, []
        for key, whole in avp.split(run):
            if key in spared or key in _OPAQUE:
                parts.append(whole)
            elif key not in _REVEALING:
                parts.append(self._within(key, whole, depth, blamed))
            elif blamed:
                parts.append(avp.encode(key, b""))
            elif key == codes.ORIGIN_HOST:
                parts.append(avp.encode(key, node.identity))
            elif key == codes.ORIGIN_REALM:
                parts.append(avp.encode(key, node.realm))
            elif key == codes.ORIGIN_STATE_ID:  # RFC 6733 §8.16
                parts.append(avp.unsigned(key, node.origin_state))
        return b"".join(parts)

    def _within(self, key: int, whole: bytes, depth: int, blamed: bool) -> bytes:
        """Any AVP may be Grouped, whether or not the proxy knows it."""
        if len(avp.value_of(whole)) <= 8 or not _HAS_THEIR_CODE.search(whole, 8):
            return whole
        blamed, run = blamed or key == codes.FAILED_AVP, avp.value_of(whole)
        sound = b"".join([member for _, member in scan(run).avps()])
        if not blamed and not _HAS_THEIR_CODE.search(sound):
            return whole  # it is not Grouped after all
        members = (
            self._rewrite(sound, _NOTHING, depth + 1, blamed) if depth < avp.MAX_DEPTH else b""
        )
        return avp.encode(key, members, whole[4] & 0x7F)
