"""Reassembles IPv4 and IPv6 datagrams."""

from collections import OrderedDict
from typing import Final

from proxy.cli.captures.omissions import Omissions

# In packets. It bounds the tables, and ends a datagram before its 16-bit id comes round again.
_LIFETIME: Final = 30_000
_MAX_PARTS: Final = 256  # enough for 64 KiB over any real link


class _Datagram:
    def __init__(self, packet: int, earlier: dict[int, bytes]) -> None:
        self.packet = packet
        self.earlier = earlier  # the fragments of the last whole datagram with this id
        self.parts: dict[int, bytes] = {}  # by offset
        self.held = 0
        self.size: int | None = None

    def whole(self) -> bytes | None:
        if self.size is None or self.held < self.size:
            return None
        data = bytearray()
        for offset, part in sorted(self.parts.items()):
            if offset > len(data):
                return None
            data += part[len(data) - offset :]
        return bytes(data[: self.size])


class Fragments:
    def __init__(self, omissions: Omissions) -> None:
        self._omissions = omissions
        self._open: OrderedDict[object, _Datagram] = OrderedDict()  # the oldest first

    def add(self, packet: int, key: object, offset: int, more: bool, part: bytes) -> bytes | None:
        """The datagram's payload, if this fragment completes it."""
        while self._open and next(iter(self._open.values())).packet < packet - _LIFETIME:
            self._give_up(next(iter(self._open)))
        if key in self._open and (held := self._open[key].parts.get(offset)) is not None:
            if held.startswith(part):
                return None
            if not part.startswith(held):  # another datagram has the id now
                self._give_up(key)
        if key in self._open and len(self._open[key].parts) >= _MAX_PARTS:
            self._give_up(key)
        datagram = self._open.setdefault(key, _Datagram(packet, {}))
        datagram.held += len(part) - len(datagram.parts.get(offset, b""))
        datagram.parts[offset] = part
        if not more:
            datagram.size = offset + len(part)
        if (whole := datagram.whole()) is not None:
            del self._open[key]
            self._open[key] = _Datagram(packet, datagram.parts)
        return whole

    def finish(self) -> None:
        for key in list(self._open):
            self._give_up(key)

    def _give_up(self, key: object) -> None:
        datagram = self._open.pop(key)
        # A capture on several interfaces has each fragment twice, and a repeat is no loss.
        lost = sum(datagram.earlier.get(at) != part for at, part in datagram.parts.items())
        self._omissions.add(lost, "IP fragment", "whose datagram is incomplete")
