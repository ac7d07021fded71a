"""Follows each frame down through its headers to TCP or SCTP."""

import struct
from typing import Final

from proxy.cli.captures import links, streams
from proxy.cli.captures.files import Frame
from proxy.cli.captures.fragments import Fragments
from proxy.cli.captures.links import Inner, Layer
from proxy.cli.captures.omissions import Omissions
from proxy.cli.captures.sctp import Sctp
from proxy.cli.captures.streams import Piece
from proxy.cli.captures.tcp import Tcp

MAX_SEGMENTS: Final = 2_000_000

_MAX_HEADERS: Final = 48
_TCP: Final[Layer] = ("IP protocol", 6)
_IPV6_FRAGMENT: Final[Layer] = ("IP protocol", 44)
_ESP: Final[Layer] = ("IP protocol", 50)
_SCTP: Final[Layer] = ("IP protocol", 132)
_ICMP: Final = (("IP protocol", 1), ("IP protocol", 58))


class Dissector:
    def __init__(self, omissions: Omissions) -> None:
        self._omissions = omissions
        self._fragments = Fragments(omissions)
        self._tcp = Tcp()
        self._sctp = Sctp()
        self._exported: list[Piece] = []
        self._packet = 0
        self._addresses = b""  # of this packet's innermost IP header so far
        self._cut = False

    def add(self, frame: Frame) -> None:
        if self._tcp.kept + self._sctp.kept + len(self._exported) >= MAX_SEGMENTS:
            cause = f"after the first {MAX_SEGMENTS:,} segments; split the file with editcap"
            self._omissions.add(1, "packet", cause)
            return
        self._packet += 1
        self._addresses = b""
        self._cut = len(frame.data) < frame.length
        try:
            self._descend(("link type", frame.link), frame.data)
        except (ValueError, IndexError, struct.error):
            if not self._cut:
                self._omissions.add(1, "packet", "with a damaged header")
        if self._cut:
            cause = "in part, cut short by the snapshot length; capture with -s 0"
            self._omissions.add(1, "packet", cause)

    def finish(self) -> list[Piece]:
        self._fragments.finish()
        found = [*self._tcp.messages(self._omissions), *self._sctp.messages(self._omissions)]
        return found + self._exported

    def _descend(self, layer: Layer, data: bytes) -> None:
        for _ in range(_MAX_HEADERS):
            inner = (
                decode(data) if (decode := links.DECODERS.get(layer)) else self._take(layer, data)
            )
            if inner is None:
                return
            layer, data = inner
        raise ValueError

    def _take(self, layer: Layer, data: bytes) -> Inner | None:
        """The layers that need more than their own packet."""
        if layer == links.IPV4:
            return self._ipv4(data)
        if layer == links.IPV6:
            return self._ipv6(data)
        if layer == _IPV6_FRAGMENT:
            protocol, field, identification = struct.unpack_from("!BxHI", data)
            return self._fragment(protocol, identification, field & ~7, bool(field & 1), data[8:])
        if layer == _TCP:
            self._tcp.add(self._packet, self._addresses, data)
        elif layer == _SCTP:
            self._sctp.add(self._packet, data)
        elif layer == links.DIAMETER:
            run = [Piece(self._packet, data)]
            self._exported += streams.messages([run], (3868,), (0, "byte"), self._omissions)
        else:
            self._unknown(layer, data)
        return None

    def _unknown(self, layer: Layer, data: bytes) -> None:
        kind, number = layer
        if layer == _ESP:
            self._omissions.add(1, "packet", "of IPsec ESP")
        elif kind == "link type":
            self._omissions.add(1, "packet", f"of link type {number}, which is not supported")
        # Other traffic is no loss, and nor is the copy of a packet that an ICMP error quotes.
        elif layer not in _ICMP and streams.holds_diameter(data):
            name = f"{kind} {number:#06x}" if kind == "EtherType" else f"{kind} {number}"
            where = "" if kind == "payload" else f" ({name})"
            self._omissions.add(1, "packet", f"with Diameter in an unknown encapsulation{where}")

    def _ipv4(self, data: bytes) -> Inner | None:
        first, size, identification, field, protocol, self._addresses = struct.unpack_from(
            "!BxHHHxB2x8s", data
        )
        header = (first & 0x0F) * 4
        if first >> 4 != 4 or header < 20 or 0 < size < header:
            raise ValueError
        payload = self._trimmed(data, size)[header:]
        offset, more = (field & 0x1FFF) * 8, bool(field & 0x2000)
        return self._fragment(protocol, identification, offset, more, payload)

    def _ipv6(self, data: bytes) -> Inner:
        size, protocol, self._addresses = struct.unpack_from("!4xHBx32s", data)
        return ("IP protocol", protocol), self._trimmed(data, size and size + 40)[40:]

    def _trimmed(self, data: bytes, size: int) -> bytes:
        """Without the link's padding. Segmentation offload leaves the size at 0."""
        if size:
            # A mirror may cut what it copies, and a cut trailer is no loss.
            self._cut = len(data) < size
        return data[: size or None]

    def _fragment(
        self, protocol: int, identification: int, offset: int, more: bool, part: bytes
    ) -> Inner | None:
        if not offset and not more:
            return ("IP protocol", protocol), part
        key = self._addresses, protocol, identification
        whole = self._fragments.add(self._packet, key, offset, more or self._cut, part)
        return None if whole is None else (("IP protocol", protocol), whole)
