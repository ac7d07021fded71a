"""Single AVPs, and runs of them, as bytes (RFC 6733 §4)."""

import ipaddress
from collections.abc import Iterable
from typing import Final

from librt.strings import BytesWriter, read_u32_be, write_u32_be

from proxy.wire import codes

MAX_DEPTH: Final = 16
"""No reader opens Grouped AVPs deeper than this. What lies below is forwarded unread."""

SIEVE_MASK: Final = 0xFFF

_PADDING: Final = [b"", b"\0\0\0", b"\0\0", b"\0"]


class Refusal(Exception):
    """Why a request cannot be served, in the terms of its error answer."""

    def __init__(self, result: int, reason: str, failed_avp: bytes = b"") -> None:
        super().__init__(reason)
        self.result = result
        self.reason = reason
        self.failed_avp = failed_avp
        self.vendor = 0  # of the result, which then is an Experimental-Result
        self.peer = b""  # the next hop that is the cause, for the operator alone


def encode(key: int, value: bytes, flags: int = codes.MANDATORY) -> bytes:
    """One AVP, padded. A Grouped AVP's value is its members, joined."""
    out = BytesWriter()
    write_u32_be(out, key & 0xFFFFFFFF)
    if key >> 32:
        write_u32_be(out, (flags | codes.VENDOR_SPECIFIC) << 24 | len(value) + 12)
        write_u32_be(out, key >> 32)
    else:
        write_u32_be(out, flags << 24 | len(value) + 8)
    out.write(value)
    out.write(_PADDING[len(value) & 3])
    return out.getvalue()


def unsigned(key: int, value: int, flags: int = codes.MANDATORY) -> bytes:
    """An Unsigned32 or Enumerated AVP."""
    return encode(key, value.to_bytes(4, "big"), flags)


def address(key: int, host: str) -> bytes:
    """An Address AVP (RFC 6733 §4.3.1)."""
    ip = ipaddress.ip_address(host.partition("%")[0])
    return encode(key, (b"\0\1" if ip.version == 4 else b"\0\2") + ip.packed)


def u32_at(data: bytes, at: int) -> int:
    return read_u32_be(data, at)


def key_at(data: bytes, at: int) -> int:
    code: int = read_u32_be(data, at)
    if not data[at + 4] & codes.VENDOR_SPECIFIC:
        return code
    vendor: int = read_u32_be(data, at + 8)
    return vendor << 32 | code


def length_at(data: bytes, at: int) -> int:
    return read_u32_be(data, at + 4) & 0xFFFFFF


def sieve(keys: Iterable[int]) -> bytes:
    """A table by the low bits of the code, which rules out most other AVPs without a look-up."""
    table = bytearray(SIEVE_MASK + 1)
    for key in keys:
        table[key & SIEVE_MASK] = 1
    return bytes(table)


def bad_length(data: bytes, at: int) -> Refusal:
    """5014 for the AVP at `at`, with its header and no data in Failed-AVP (RFC 6733 §7.1.5)."""
    header = data[at : at + 12].ljust(12, b"\0")
    return Refusal(
        codes.INVALID_AVP_LENGTH,
        f"AVP {u32_at(header, 0)} has an impossible length of {length_at(header, 0)}",
        encode(key_at(header, 0), b"", header[4] & codes.MANDATORY),
    )


def split(data: bytes, at: int = 0) -> list[tuple[int, bytes]]:
    """Each AVP of a run, whole and padded, with its key. Raises Refusal if the run is broken."""
    found: list[tuple[int, bytes]] = []
    end = len(data)
    while at < end:
        length = length_at(data, at) if at + 8 <= end else 0
        if length < 8 or at + length > end or (length < 12 and data[at + 4] & 0x80):
            raise bad_length(data, at)
        padded = length + 3 & ~3
        whole = data[at : at + padded]
        # Some peers leave the padding off a Grouped AVP's last member.
        found.append(
            (key_at(data, at), whole if at + padded <= end else whole.ljust(padded, b"\0"))
        )
        at += padded
    return found


def value_of(whole: bytes) -> bytes:
    """The data of one whole AVP."""
    return whole[12 if whole[4] & codes.VENDOR_SPECIFIC else 8 : length_at(whole, 0)]


def values(data: bytes, key: int, at: int = 0) -> list[bytes]:
    """The data of each AVP with this key in a run, as far as that is sound."""
    found: list[bytes] = []
    low = key & 0xFF
    end = len(data)
    while at + 8 <= end:
        stop = at + length_at(data, at)
        start = at + (12 if data[at + 4] & codes.VENDOR_SPECIFIC else 8)
        if stop < start or stop > end:
            break
        if data[at + 3] == low and key_at(data, at) == key:
            found.append(data[start:stop])
        at = stop + 3 & ~3
    return found


def number(data: bytes, key: int, at: int = 0) -> int:
    """The first Unsigned32 or Enumerated AVP with this key in a run, or -1."""
    for value in values(data, key, at):
        if len(value) == 4:
            return u32_at(value, 0)
    return -1


def printable(text: bytes, limit: int = 256) -> str:
    """A peer's text made safe for a log, a terminal or a label: controls are escaped."""
    decoded = text[:limit].decode("utf-8", "backslashreplace")
    if not decoded.isprintable():
        decoded = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in decoded)
    return decoded + "..." if len(text) > limit else decoded
