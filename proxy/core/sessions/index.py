"""Sessions by the hash of a key, in a fifth of the memory that a dict and its keys would take.

It is open addressing with linear probing. The table is in parts, so that no growth stops traffic.
"""

from array import array
from typing import Final

from proxy.core.sessions.session import Session

_PARTS: Final = 256


class _Part:
    def __init__(self, size: int) -> None:
        self.sessions: list[Session | None] = [None] * size
        self.hashes = array("I", bytes(4 * size))
        self.mask = size - 1
        self.count = 0

    def put(self, hashed: int, session: Session) -> None:
        at = hashed & self.mask
        while self.sessions[at] is not None:
            at = at + 1 & self.mask
        self.sessions[at], self.hashes[at] = session, hashed
        self.count += 1

    def vacate(self, gap: int) -> None:
        """Later entries move up, so that no search stops short of them."""
        sessions, mask = self.sessions, self.mask
        at = gap + 1 & mask
        while sessions[at] is not None:
            hashed: int = self.hashes[at]
            if at - hashed & mask >= at - gap & mask:
                sessions[gap], self.hashes[gap], gap = sessions[at], hashed, at
            at = at + 1 & mask
        sessions[gap] = None
        self.count -= 1

    def resized(self, size: int) -> "_Part":
        part = _Part(size)
        for at in range(len(self.sessions)):
            session = self.sessions[at]
            if session is not None:
                part.put(self.hashes[at], session)
        return part


def _hash(key: bytes) -> int:
    """The low 8 bits choose the part."""
    return hash(key) & 0xFF_FFFF_FFFF


class SessionIndex:
    def __init__(self) -> None:
        self._parts = [_Part(1)] * _PARTS  # which counts as full, so it is never written

    def __len__(self) -> int:
        return sum([part.count for part in self._parts])

    def find(self, key: bytes) -> list[Session]:
        """Those that were added under this key, and very seldom one that was not."""
        hashed = _hash(key)
        part, found = self._parts[hashed & 0xFF], []
        at = hashed >> 8 & part.mask
        while (session := part.sessions[at]) is not None:
            other: int = part.hashes[at]
            if other == hashed >> 8:
                found.append(session)
            at = at + 1 & part.mask
        return found

    def add(self, key: bytes, session: Session) -> None:
        hashed = _hash(key)
        part = self._parts[hashed & 0xFF]
        if 4 * part.count >= 3 * part.mask:
            part = self._parts[hashed & 0xFF] = part.resized(2 * (part.mask + 1))
        part.put(hashed >> 8, session)

    def remove(self, key: bytes, session: Session) -> None:
        hashed = _hash(key)
        part = self._parts[hashed & 0xFF]
        at = hashed >> 8 & part.mask
        while (there := part.sessions[at]) is not None:
            if there is session and part.hashes[at] == hashed >> 8:
                part.vacate(at)
                return
            at = at + 1 & part.mask
