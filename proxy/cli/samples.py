"""Diameter messages from a file of hex, of raw bytes, or of captured packets."""

import contextlib
import io
import re
import struct
from collections.abc import Iterator
from typing import Any, Final, NamedTuple

import dpkt

from proxy.config.document import decode
from proxy.wire.framing import Framer
from proxy.wire.message import HEADER_SIZE

MAX_SIZE: Final = 256 << 20

_LARGEST_MESSAGE: Final = 0xFFFFFF
_PCAPNG: Final = b"\n\r\r\n"
_PCAP: Final = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x4d\x3c\xb2\xa1")
_LINK_LAYERS: Final = {1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
_BEFORE_IP: Final = {0: 4, 108: 4, 12: 0, 101: 0, 228: 0, 229: 0}  # loopback and raw IP


class SampleError(Exception):
    pass


class _Segment(NamedTuple):
    sequence: int  # TCP's sequence number, or SCTP's TSN
    span: int  # how far it moves that number on
    packet: int
    payload: bytes


def messages(data: bytes) -> list[bytes]:
    """In the order of the file. Raises SampleError."""
    if len(data) > MAX_SIZE:
        raise SampleError(f"the file is larger than {MAX_SIZE >> 20} MiB; cut a part out of it")
    if data[:4] in _PCAP or (data[:4] == _PCAPNG and b"\x2b" in data[8:12]):
        return _captured(data)
    stream = data if data[:1] == b"\1" else _unhex(data)
    found = Framer(_LARGEST_MESSAGE).feed(stream)
    if rest := stream[sum(map(len, found)) :]:
        cause = "does not begin with a Diameter header"
        if _begins_a_message(rest):
            cause = f"is cut short: it has {len(rest)} of {_length(rest)} bytes"
        raise SampleError(f"message {len(found) + 1} {cause}")
    return found


def _unhex(data: bytes) -> bytes:
    try:
        text = decode(data)
    except UnicodeDecodeError:
        raise SampleError("the file is neither hex nor a pcap or pcapng capture") from None
    digits = []
    for number, line in enumerate(text.split("\n"), 1):
        digits.append(re.sub(r"0[xX]|[\s:,\ufeff]", "", line.partition("#")[0]))
        if not re.fullmatch("[0-9a-fA-F]*", digits[-1]):
            raise SampleError(f"line {number} is not plain hex, and the file is not a capture")
    try:
        return bytes.fromhex("".join(digits))
    except ValueError:
        raise SampleError("the file has an odd number of hex digits") from None


def _begins_a_message(data: bytes) -> bool:
    return len(data) > 4 and data[0] == 1 and _length(data) >= HEADER_SIZE and not data[4] & 0x0F


def _length(message: bytes) -> int:
    return int.from_bytes(message[1:4])


def _captured(data: bytes) -> list[bytes]:
    flows: dict[object, list[_Segment]] = {}
    for number, ip in enumerate(_ip_packets(data)):
        carried = ip.data
        if isinstance(carried, dpkt.tcp.TCP) and carried.data:
            segment = _Segment(carried.seq, len(carried.data), number, bytes(carried.data))
            flows.setdefault((ip.src, ip.dst, carried.sport, carried.dport), []).append(segment)
        elif isinstance(carried, dpkt.sctp.SCTP):
            # An association is known by its tag, since it may use several addresses.
            flow = flows.setdefault((carried.vtag, carried.sport, carried.dport), [])
            for chunk in carried.chunks:
                if chunk.type == dpkt.sctp.DATA:
                    tsn = int.from_bytes(chunk.data[:4])
                    flow.append(_Segment(tsn, 1, number, chunk.data[12:]))
    found = [entry for flow in flows.values() if flow for entry in _reassembled(flow)]
    return [message for _, message in sorted(found, key=lambda entry: entry[0])]


def _ip_packets(data: bytes) -> Iterator[Any]:
    damaged = (dpkt.Error, ValueError, IndexError, AttributeError, struct.error)
    try:
        reader = (dpkt.pcapng if data[:4] == _PCAPNG else dpkt.pcap).Reader(io.BytesIO(data))
    except damaged:
        raise SampleError("the capture's header is damaged") from None
    link = reader.datalink()
    if link not in _LINK_LAYERS and link not in _BEFORE_IP:
        raise SampleError(f"link type {link} is not supported; give the message as hex")
    with contextlib.suppress(*damaged):  # a capture stopped in mid-packet is good up to there
        for _, frame in reader:
            with contextlib.suppress(*damaged):
                if isinstance(ip := _ip(link, frame), dpkt.ip.IP | dpkt.ip6.IP6):
                    yield ip


def _ip(link: int, frame: bytes) -> object:
    if link in _LINK_LAYERS:
        return _LINK_LAYERS[link](frame).data
    packet = frame[_BEFORE_IP[link] :]
    return dpkt.ip.IP(packet) if packet[0] >> 4 == 4 else dpkt.ip6.IP6(packet)


def _reassembled(flow: list[_Segment]) -> Iterator[tuple[int, bytes]]:
    """After a gap, or at the start, it waits for a segment that begins a message."""
    base = flow[0].sequence - (1 << 31)  # the numbers wrap
    framer: Framer | None = None
    expected = 0
    for start, span, packet, payload in sorted(
        segment._replace(sequence=(segment.sequence - base) & 0xFFFFFFFF) for segment in flow
    ):
        if start + span <= expected:
            continue
        payload = payload[max(expected - start, 0) :]
        if start > expected or framer is None or framer.broken:
            framer = Framer(_LARGEST_MESSAGE) if _begins_a_message(payload) else None
        expected = start + span
        if framer:
            yield from ((packet, message) for message in framer.feed(payload))
