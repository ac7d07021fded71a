"""Finds the messages in what was captured of one direction of a connection."""

import bisect
import itertools
import re
from collections.abc import Iterator
from typing import Final, NamedTuple

from proxy.cli.captures.omissions import Omissions
from proxy.wire.message import HEADER_SIZE

_PORTS: Final = frozenset({3868, 5658, 5868})
_TLS: Final = re.compile(rb"[\x14-\x17](\x03[\0-\4]|\xfe[\xfd\xff])")  # or DTLS
# Version 1 and flags with no reserved bit; then an AVP with the same.
_CANDIDATE: Final = re.compile(
    rb"\x01(?=[\0-\x3f]..[\0\x20\x40\x60\x80\x90\xc0\xd0].{19}[\0\x20\x40\x60\x80\xa0\xc0\xe0])",
    re.DOTALL,
)
_AVPS_CHECKED: Final = 16


class Piece(NamedTuple):
    packet: int  # its place in the file
    data: bytes


Run = list[Piece]
"""Bytes of a stream with no gap between them."""


def begins_a_message(data: bytes, at: int = 0) -> bool:
    if len(data) <= at + 4:
        return False
    return data[at] == 1 and length(data, at) >= HEADER_SIZE and not data[at + 4] & 0x0F


def length(data: bytes, at: int = 0) -> int:
    return int.from_bytes(data[at + 1 : at + 4])


def holds_diameter(data: bytes) -> bool:
    return next(_headers(data, 0), None) is not None


def differ(one: bytes, other: bytes) -> bool:
    """A repeat may be longer or shorter than the original."""
    return not (one.startswith(other) or other.startswith(one))


def unwrapped(number: int, first: int) -> int:
    """How far a 32-bit sequence number is after the first one seen, or before it."""
    return (number - first + (1 << 31)) % (1 << 32) - (1 << 31)


def messages(
    runs: list[Run], ports: tuple[int, ...], missing: tuple[int, str], omissions: Omissions
) -> list[Piece]:
    """`missing` is the size of the gaps, and its unit. Other protocols are no omission."""
    found: list[Piece] = []
    diameter, encrypted, unread = not _PORTS.isdisjoint(ports), False, 0
    for run in runs:
        data = b"".join(piece.data for piece in run)
        ends = list(itertools.accumulate(len(piece.data) for piece in run))
        # A receiver has a byte only when it has all before it.
        packets = list(itertools.accumulate((piece.packet for piece in run), max))
        unread += len(data)
        end = 0
        for start, end in _spans(data):
            found.append(Piece(packets[bisect.bisect_left(ends, end)], data[start:end]))
            unread -= end - start
        diameter = diameter or bool(end) or holds_diameter(data)
        # TLS may follow a capabilities exchange, and a capture may begin inside a record.
        starts = [data[end : end + 3]] if end else [piece.data for piece in run]
        encrypted = encrypted or any(map(_TLS.match, starts))
    if encrypted:
        omissions.add(unread, "byte", "of TLS; `dgproxy trace --write` captures in the clear")
    elif diameter:
        omissions.add(*missing, "that the capture missed in a Diameter stream")
        omissions.add(unread, "byte", "of incomplete Diameter messages")
    return found


def _spans(data: bytes) -> Iterator[tuple[int, int]]:
    at = 0
    while at < len(data):
        end = at + length(data, at)
        # A run may begin inside a message, where five bytes prove little.
        if not (
            begins_a_message(data, at)
            and end <= len(data)
            and (at or end == len(data) or begins_a_message(data, end) or _has_avps(data, at))
        ):
            whole = (start for start in _headers(data, at + 1) if _is_whole(data, start))
            if not (at := next(whole, 0)):
                return
            end = at + length(data, at)
        yield at, end
        at = end


def _is_whole(data: bytes, at: int) -> bool:
    return at + length(data, at) <= len(data)


def _headers(data: bytes, start: int) -> Iterator[int]:
    candidates = (match.start() for match in _CANDIDATE.finditer(data, start))
    return (at for at in candidates if _has_avps(data, at))


def _has_avps(data: bytes, at: int) -> bool:
    """Whether the first AVPs, as far as they were captured, fit the header at this place."""
    end = at + length(data, at)
    if (end - at) % 4 or end - at <= HEADER_SIZE:
        return False
    at += HEADER_SIZE
    for _ in range(_AVPS_CHECKED):
        if at == end or at + 8 > len(data):
            break
        size = length(data, at + 4)
        if size < 8 or at + size > end or data[at + 4] & 0x1F:
            return False
        at += size + -size % 4
    return True
