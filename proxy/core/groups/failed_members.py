"""The members that group commands have failed for, kept for the operator once they are over."""

from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

from proxy.core.groups.fanout import Fanout
from proxy.core.relay.failures import bounded_facts
from proxy.core.sessions import Session
from proxy.core.transactions.subjects import kept_facts

MAX_MEMBERS: Final = 1000  # of one command
MAX_BYTES: Final = 4 << 20  # of them all

_OVERHEAD: Final = 200  # bytes that a member takes beside its text


class Member(NamedTuple):
    session_id: bytes
    facts: bytes
    peer: bytes  # that it is reached through
    result: int
    vendor: int


def member(session: Session, to_server: bool, result: int, vendor: int = 0) -> Member:
    peer = (session.server if to_server else session.client).hop.name
    return Member(session.wire_id(), bounded_facts(kept_facts(session)), peer, result, vendor)


def failed_in(fanout: Fanout) -> Iterator[Member]:
    """Those that have failed so far. The command may go on while they are read."""
    return _members(fanout, fanout.failed, fanout.results, len(fanout.failed))


def _members(
    fanout: Fanout, sessions: list[Session], results: list[int], count: int
) -> Iterator[Member]:
    for at in range(count):
        session = sessions[at]
        yield member(session, fanout.to_server, results[at], fanout.vendors.get(session, 0))


class Kept:
    def __init__(self) -> None:
        self.members: list[Member] = []
        self.omitted = 0
        self.size = 0


class FailedMembers:
    """When it is full, the oldest command loses its members, and keeps their number."""

    def __init__(self) -> None:
        self._by_operation: dict[int, Kept] = {}  # oldest first
        self._size = 0

    def of(self, operation: int) -> Kept:
        return self._by_operation.get(operation) or Kept()

    def add(self, operation: int, members: Iterable[Member], count: int) -> None:
        """Only as many of the `count` members are read as are kept."""
        if not count:
            return
        kept = self._by_operation[operation] = self.of(operation)
        kept.omitted += count
        for each in members:
            if len(kept.members) == MAX_MEMBERS:
                break
            size = _OVERHEAD + len(each.session_id) + len(each.facts)
            kept.members.append(each)
            kept.omitted -= 1
            kept.size += size
            self._size += size
        for oldest in self._by_operation.values():
            if self._size <= MAX_BYTES:
                break
            self._size -= oldest.size
            oldest.omitted += len(oldest.members)
            oldest.members, oldest.size = [], 0

    def forget(self, operation: int) -> None:
        if operation in self._by_operation:
            self._size -= self._by_operation.pop(operation).size
