"""The keys that a UE is known by, so that a gateway's spelling and an AF's come out the same."""

import re
from typing import Final

from proxy.policy.facts import E164, IMSI
from proxy.wire import avp, codes, dictionary
from proxy.wire.avp import key_at, length_at

IPV4: Final = b"4"
IPV6: Final = b"6"  # then the prefix's length, and its 8 bytes
SUBSCRIBER: Final = b"s"

UE_PREFIX: Final = 64  # whatever length it is sent with (TS 23.401 §5.3.1.2.2)
_MAX_KEYS: Final = 8
_NUMBER: Final = re.compile(rb"(?:(?:sips?|tel):)?\+?([0-9]{7,15})(?:[@;].*)?", re.IGNORECASE)


def keys_of(personal: bytes) -> list[bytes]:
    """Of its addresses, IMSI and MSISDN. The IMSI comes first."""
    keys: list[bytes] = []
    at = 0
    while at + 8 <= len(personal) and len(keys) < _MAX_KEYS:
        stop, code, key = at + length_at(personal, at), key_at(personal, at), b""
        is_imsi = False
        if code == codes.SUBSCRIPTION_ID:
            kind, data = _subscription(personal, at + 8, stop)
            is_imsi = kind == IMSI
            is_plain = (is_imsi or kind == E164) and data.isdigit()
            key = SUBSCRIBER + data if is_plain else _number_in(data)
        elif code == codes.FRAMED_IP_ADDRESS:
            key = _address(personal[at + 8 : stop])
        elif code == codes.FRAMED_IPV6_PREFIX and stop > at + 10:
            key = prefix_key(personal[at + 10 : stop], personal[at + 9])
        if key and key not in keys:
            keys.insert(0 if is_imsi else len(keys), key)
        at = max(stop + 3 & ~3, at + 8)
    return keys


def is_address(key: bytes) -> bool:
    return not key.startswith(SUBSCRIBER)


def prefix_key(packed: bytes, length: int) -> bytes:
    length = min(length, UE_PREFIX)
    spare = UE_PREFIX - length
    bits = int.from_bytes(packed[:8].ljust(8, b"\0")) >> spare << spare
    return IPV6 + bytes([length]) + bits.to_bytes(8) if bits else b""


def _address(value: bytes) -> bytes:
    """Some AFs put an IPv6 address here."""
    packed = dictionary.packed_address(value)
    if len(packed) == 16:
        return prefix_key(packed, UE_PREFIX)
    return IPV4 + packed if packed and packed != b"\0\0\0\0" else b""


def _subscription(run: bytes, at: int, end: int) -> tuple[int, bytes]:
    kind, data = -1, b""
    while at + 8 <= end:
        stop, code = at + length_at(run, at), avp.u32_at(run, at)
        if stop < at + 8 or stop > end:
            break
        if code == codes.SUBSCRIPTION_ID_TYPE and stop == at + 12:
            kind = avp.u32_at(run, at + 8)
        elif code == codes.SUBSCRIPTION_ID_DATA:
            data = run[at + 8 : stop]
        at = stop + 3 & ~3
    return kind, data


def _number_in(identity: bytes) -> bytes:
    """An AF has a SIP or tel URI, whose user is mostly the IMSI or the MSISDN."""
    found = _NUMBER.fullmatch(identity)
    return SUBSCRIBER + found[1] if found else b""
