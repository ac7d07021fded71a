"""The frames of a pcap, pcapng or snoop file."""

import struct
from collections.abc import Iterator
from typing import Final, NamedTuple

from proxy.cli.captures.omissions import Omissions, SampleError

_PCAP: Final = {  # the byte order, and the size of a record's header
    struct.pack(order + "I", magic): (order, size)
    for magic, size in ((0xA1B2C3D4, 16), (0xA1B23C4D, 16), (0xA1B2CD34, 24))
    for order in "<>"
}
_SECTION: Final = b"\n\r\r\n"
_SECTION_ORDERS: Final = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_MAX_INTERFACES: Final = 65536
_SNOOP: Final = b"snoop\0\0\0"
_SNOOP_LINKS: Final = {0: 1, 4: 1, 0x80000001: 228, 0x80000002: 229, 0x80000006: 226}


class Frame(NamedTuple):
    link: int  # a LINKTYPE_ number
    data: bytes
    length: int  # on the wire


class _Damaged(Exception):
    def __init__(self, offset: int) -> None:
        self.offset = offset


def is_capture(data: bytes) -> bool:
    # A text may begin with pcapng's four bytes, but has no byte-order magic.
    pcapng = data[:4] == _SECTION and data[8:12] in _SECTION_ORDERS
    return pcapng or data[:4] in _PCAP or data[:8] == _SNOOP


def frames(data: bytes, omissions: Omissions) -> Iterator[Frame]:
    """A capture that stops in mid-packet is good up to there. Raises SampleError."""
    try:
        if data[:4] == _SECTION:
            yield from _pcapng(data, omissions)
        else:
            yield from _pcap(data) if data[:4] in _PCAP else _snoop(data)
    except _Damaged as damage:
        if not damage.offset:
            raise SampleError("the capture's header is damaged") from None
        cause = "at the end of the file, which is cut short or damaged there"
        omissions.add(len(data) - damage.offset, "byte", cause)


def _fields(layout: str, data: bytes, at: int) -> tuple[int, ...]:
    try:
        return struct.unpack_from(layout, data, at)
    except struct.error:
        raise _Damaged(at) from None


def _pcap(data: bytes) -> Iterator[Frame]:
    order, header = _PCAP[data[:4]]
    link = _fields(order + "20xI", data, 0)[0] & 0xFFFF  # the rest tells of a frame check sequence
    at = 24
    while at < len(data):
        size, length = _fields(order + "8xII", data, at)
        end = at + header + size
        if end > len(data) or not (size or length):  # a crash can leave zeros
            raise _Damaged(at)
        yield Frame(link, data[at + header : end], length)
        at = end


def _snoop(data: bytes) -> Iterator[Frame]:
    """RFC 1761."""
    (link,) = _fields(">12xI", data, 0)
    if link not in _SNOOP_LINKS:
        raise SampleError(f"snoop's link type {link} is not supported; convert it with editcap")
    at = 16
    while at < len(data):
        length, size, record = _fields(">III", data, at)
        if not 24 + size <= record <= len(data) - at:
            raise _Damaged(at)
        yield Frame(_SNOOP_LINKS[link], data[at + 24 : at + 24 + size], length)
        at += record


def _blocks(data: bytes) -> Iterator[tuple[str, int, bytes]]:
    """The byte order, type and body of each."""
    at, order = 0, ""
    while at < len(data):
        if data[at : at + 4] == _SECTION:
            order = _SECTION_ORDERS.get(data[at + 8 : at + 12], "")
        kind, size = _fields(order + "II", data, at)
        end = at + size + -size % 4
        if not order or size < 12 or data[end - 4 : end] != data[at + 4 : at + 8]:
            raise _Damaged(at)
        yield order, kind, data[at + 8 : end - 4]
        at = end


def _pcapng(data: bytes, omissions: Omissions) -> Iterator[Frame]:
    interfaces: list[tuple[int, int]] = []  # the link type, and the snapshot length
    for order, kind, body in _blocks(data):
        if kind == int.from_bytes(_SECTION):
            interfaces = []
        elif kind == _INTERFACE and len(interfaces) < _MAX_INTERFACES:
            interfaces.append(struct.unpack_from(order + "H2xI", body.ljust(8, b"\xff")))
        elif kind in (_PACKET, _OLD_PACKET, _SIMPLE_PACKET):
            try:
                frame = _packet(order, kind, body, interfaces)
            except (struct.error, IndexError):
                omissions.add(1, "packet", "with a damaged block or an undeclared interface")
            else:
                yield frame


def _packet(order: str, kind: int, body: bytes, interfaces: list[tuple[int, int]]) -> Frame:
    if kind == _SIMPLE_PACKET:
        link, snapshot = interfaces[0]
        (length,) = struct.unpack_from(order + "I", body)
        return Frame(link, body[4 : 4 + min(length, snapshot or length)], length)
    layout = "I8xII" if kind == _PACKET else "H10xII"
    interface, size, length = struct.unpack_from(order + layout, body)
    return Frame(interfaces[interface][0], body[20 : 20 + size], length)
