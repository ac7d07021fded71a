"""What is remembered of an ended session in which the proxy has sent a CCR.

A server knows a duplicate by Session-Id and CC-Request-Number (RFC 8506 §5.7). A client's late
termination would have the number that the proxy's own has used, and its usage would be lost.
"""

from collections import OrderedDict
from typing import Final

from msgspec import msgpack

from proxy.core.peers.node import Node
from proxy.core.sessions.session import METERED, OWNED, Renumbering, Session, alias
from proxy.core.sessions.states import State
from proxy.wire import Message, codes

_FOR_RETRANSMISSIONS: Final = 240  # seconds (RFC 6733 §3)
_FOR_LATE_USAGE: Final = 86400
_MAX_KEPT: Final = 1 << 17  # of each of the two
_PER_TICK: Final = 1024

Ended = tuple[int, int, int, int, bool]
"""Until when; the client's last number; the shift and the spent numbers; and whether the proxy
had answered the client's termination."""


class EndedSessions:
    def __init__(self, node: Node, entries: dict[bytes, bytes | None]) -> None:
        self.recent: OrderedDict[bytes, Ended] = OrderedDict()
        self.unreported: OrderedDict[bytes, Ended] = OrderedDict()  # their usage may yet come
        self._incomplete_until = 0
        self._node = node
        self._entries = entries

    def add(self, session: Session) -> None:
        numbers = session._renumbering or Renumbering()
        awaits_usage = session.is_metered() and session.state is not State.CLOSED
        until = self._node.second + (_FOR_LATE_USAGE if awaits_usage else _FOR_RETRANSMISSIONS)
        ended = (
            until,
            session._request_number,
            numbers.shift,
            numbers.spent,
            session._bits & OWNED != 0,
        )
        key = alias(session.wire_id(), session.profile.application)
        self._forget(key)
        self._entries[b"ended:" + key] = msgpack.encode(ended)
        self._keep(key, ended)

    def revive(self, session: Session, request: Message, opens: bool) -> None:
        """Its Session-Id is back. The numbering goes on, unless the request begins a new series.

        A first request does, except as the retransmission of the client's latest.
        """
        key = alias(session.wire_id(), session.profile.application)
        metered, ended = key in self.unreported, self._forget(key)
        resent = request.flags & codes.RETRANSMITTED != 0
        if ended is not None and (not opens or (resent and ended[1] == request.request_number)):
            _, session._request_number, shift, spent, _ = ended
            session._renumbering = Renumbering(shift, spent)
            session._bits |= METERED if metered else 0

    def remembers(self, request: Message) -> bool:
        key = alias(request.session_id, request.application)
        return key in self.recent or key in self.unreported

    def has_answered(self, termination: Message) -> bool:
        ended = self.recent.get(alias(termination.session_id, termination.application))
        return ended is not None and ended[1] == termination.request_number and ended[4]

    def may_collide(self, request: Message) -> bool:
        """Whether the proxy may have used its number, for all that it remembers now."""
        key = alias(request.session_id, request.application)
        return key in self.unreported or self._node.second < self._incomplete_until

    def expire(self) -> None:
        for kept in self.recent, self.unreported:
            for _ in range(min(len(kept), _PER_TICK)):
                key, ended = next(iter(kept.items()))
                if ended[0] > self._node.second:
                    break
                self._forget(key)

    def stored(self) -> dict[bytes, bytes]:
        both = [*self.recent.items(), *self.unreported.items()]
        return {b"ended:" + key: msgpack.encode(ended) for key, ended in both}

    def restore(self, stored: list[tuple[bytes, bytes]]) -> None:
        decoded = [(msgpack.decode(value, type=Ended), key) for key, value in stored]
        for ended, key in sorted(decoded):
            self._keep(key, ended)

    def _keep(self, key: bytes, ended: Ended) -> None:
        long = ended[0] > self._node.second + _FOR_RETRANSMISSIONS
        kept = self.unreported if long else self.recent
        kept[key] = ended
        if long and len(kept) >= _MAX_KEPT:
            self._incomplete_until = next(iter(kept.values()))[0]
        if len(kept) > _MAX_KEPT:
            self._forget(next(iter(kept)))

    def _forget(self, key: bytes) -> Ended | None:
        ended = self.recent.pop(key, None) or self.unreported.pop(key, None)
        if ended is not None:
            self._entries[b"ended:" + key] = None
        return ended
