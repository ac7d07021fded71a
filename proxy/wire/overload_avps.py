"""Overload reports (RFC 7683 §7) and load reports (RFC 8583 §7)."""

from typing import Final, NamedTuple

from proxy.wire import avp, codes

KEYS: Final = frozenset({codes.OC_SUPPORTED_FEATURES, codes.OC_OLR, codes.LOAD})

HOST: Final = 0  # OC-Report-Type and Load-Type
REALM: Final = 1  # OC-Report-Type
IDLE: Final = 65535  # Load-Value

_FEATURE_VECTOR: Final = 622
_SEQUENCE_NUMBER: Final = 624
_VALIDITY_DURATION: Final = 625
_REPORT_TYPE: Final = 626
_REDUCTION_PERCENTAGE: Final = 627
_SOURCE_ID: Final = 649
_LOAD_TYPE: Final = 651
_LOAD_VALUE: Final = 652
_LOSS: Final = 1
_DEFAULT_VALIDITY: Final = 30
_MAX_VALIDITY: Final = 86400

SUPPORTED: Final = avp.encode(
    codes.OC_SUPPORTED_FEATURES, avp.encode(_FEATURE_VECTOR, _LOSS.to_bytes(8), 0), 0
)


class Olr(NamedTuple):
    """An absent number is -1."""

    sequence: int
    type: int
    reduction: int
    validity: int


class Load(NamedTuple):
    type: int
    value: int
    source: bytes


def olr(members: bytes) -> Olr:
    validity = avp.number(members, _VALIDITY_DURATION)
    return Olr(
        _unsigned64(members, _SEQUENCE_NUMBER),
        avp.number(members, _REPORT_TYPE),
        avp.number(members, _REDUCTION_PERCENTAGE),
        validity if 0 <= validity <= _MAX_VALIDITY else _DEFAULT_VALIDITY,
    )


def load(members: bytes) -> Load:
    source = b"".join(avp.values(members, _SOURCE_ID)[:1]).lower()
    return Load(avp.number(members, _LOAD_TYPE), _unsigned64(members, _LOAD_VALUE), source)


def selects_loss(features: list[bytes]) -> bool:
    """It is the default, so an answer that names no algorithm does."""
    return all(_unsigned64(members, _FEATURE_VECTOR) & _LOSS for members in features)


def _unsigned64(members: bytes, key: int) -> int:
    found = [value for value in avp.values(members, key) if len(value) == 8]
    return int.from_bytes(found[0]) if found else -1
