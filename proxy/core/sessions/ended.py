"""What is remembered of an ended session in which the proxy has sent a CCR.

A server knows a duplicate by Session-Id and CC-Request-Number (RFC 8506 §5.7). A client's late
termination would have the number that the proxy's own has used, and its usage would be lost.

Also remembered is an orphan or an Rx session that the proxy has ended, since its first request may
come again.
"""

from typing import Final

from msgspec import msgpack

from proxy.core.peers import Node
from proxy.core.relay import Recent
from proxy.core.sessions import bits
from proxy.core.sessions.session import Renumbering, Session, alias
from proxy.core.sessions.states import State
from proxy.wire import Message, codes

_FOR_LATE_TERMINATIONS: Final = 86400
_MAX_KEPT: Final = 1 << 17  # in each of the tables

Ended = tuple[int, int, int, int, bool, bool]
"""Until when; the client's last number; the shift and the spent numbers; whether the proxy had
answered the client's termination; and whether usage may yet come."""


class EndedSessions:
    def __init__(self, node: Node, entries: dict[bytes, bytes | None]) -> None:
        self.recent: Recent[bytes, Ended] = Recent(_MAX_KEPT, self._dropped)
        # The client's termination may yet come. Those with usage have a table to themselves.
        self.unterminated: Recent[bytes, Ended] = Recent(_MAX_KEPT, self._dropped)
        self.unreported: Recent[bytes, Ended] = Recent(_MAX_KEPT, self._dropped)
        self._tables = self.recent, self.unterminated, self.unreported
        self._node = node
        self._entries = entries

    def is_empty(self) -> bool:
        return not (self.recent.entries or self.unterminated.entries or self.unreported.entries)

    def add(self, session: Session, orphan: bool) -> None:
        """An orphan is known by its own id, since its session lives on and may move back."""
        numbers = session._renumbering or Renumbering()
        awaited = session.state is not State.CLOSED and not orphan
        until = self._node.second + (_FOR_LATE_TERMINATIONS if awaited else codes.DUPLICATE_WINDOW)
        owned = session._bits & bits.OWNED != 0
        unreported = awaited and session.is_metered()
        ended = until, session._request_number, numbers.shift, numbers.spent, owned, unreported
        key = session.id if orphan else alias(session.wire_id(), session.profile.application)
        self.take(key)
        self._entries[b"ended:" + key] = msgpack.encode(ended)
        self._keep(key, ended, session.client.hop.name)

    def revive(self, session: Session, request: Message, opens: bool) -> None:
        """Its Session-Id is back. The numbering goes on, unless the request begins a new series.

        A first request does, except as the retransmission of the client's latest.
        """
        key = alias(session.wire_id(), session.profile.application)
        metered, ended = key in self.unreported.entries, self.take(key)
        resent = request.flags & codes.RETRANSMITTED != 0
        if ended is not None and (not opens or (resent and ended[1] == request.request_number)):
            _, session._request_number, shift, spent, _, _ = ended
            session._renumbering = Renumbering(shift, spent)
            session._bits |= bits.METERED if metered else 0

    def remembers(self, request: Message) -> bool:
        key = alias(request.session_id, request.application)
        return any(key in table.entries for table in self._tables)

    def forget(self, request: Message) -> bool:
        """Returns whether it has remembered that session."""
        return self.take(alias(request.session_id, request.application)) is not None

    def has_answered(self, termination: Message) -> bool:
        ended = self.recent.get(alias(termination.session_id, termination.application))
        return ended is not None and ended[1] == termination.request_number and ended[4]

    def may_collide(self, request: Message) -> bool:
        """Whether the proxy may have used its number, for all that it remembers now."""
        key = alias(request.session_id, request.application)
        return (
            key in self.unreported.entries or self._node.second < self.unreported.incomplete_until
        )

    def take(self, key: bytes) -> Ended | None:
        return self.recent.pop(key) or self.unterminated.pop(key) or self.unreported.pop(key)

    def expire(self) -> None:
        for table in self._tables:
            table.expire(self._node.second)

    def restore(self, stored: list[tuple[bytes, bytes]]) -> None:
        decoded = [(msgpack.decode(value, type=Ended), key) for key, value in stored]
        for ended, key in sorted(decoded):
            self._keep(key, ended, b"")
        if len(self.unreported.entries) == _MAX_KEPT:  # so some may have had to go
            self.unreported.incomplete_until = next(iter(self.unreported.entries.values()))[1]

    def _keep(self, key: bytes, ended: Ended, peer: bytes) -> None:
        long = ended[0] > self._node.second + codes.DUPLICATE_WINDOW
        table = self.unreported if ended[5] else self.unterminated if long else self.recent
        table.add(key, ended, ended[0], peer)

    def _dropped(self, key: bytes, ended: Ended) -> None:
        self._entries[b"ended:" + key] = None
