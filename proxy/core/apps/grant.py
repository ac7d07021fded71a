"""What a Gx client has been granted for a session: by its server, and by overrides on top.

Only what an override must put back is kept. Sessions that are alike share one object.
"""

import functools
from typing import Final

from librt.strings import read_u32_be
from msgspec import msgpack
from mypy_extensions import i64

from proxy.wire import avp, codes, scan
from proxy.wire.avp import key_at

Cap = tuple[int, int]
"""In bit/s, up and down. 0 is no cap."""
OwnRules = tuple[tuple[bytes, int], ...]
"""Each name with a checksum of its definition, in order."""
_Stored = tuple[bytes, list[bytes] | None, int, tuple[int, int], list[tuple[bytes, int]], bool]

NO_CAP: Final = 0, 0
UNCONFIRMED: Final = -1
"""In place of a rate or a checksum: the client may have any, or none."""

UPLINK: Final = codes.APN_AGGREGATE_MAX_BITRATE_UL, codes.EXTENDED_APN_AMBR_UL
DOWNLINK: Final = codes.APN_AGGREGATE_MAX_BITRATE_DL, codes.EXTENDED_APN_AMBR_DL

_KEY: Final = 0xFFFFFFFF << 32 | 1  # of the AVP that it is stored in
_MAX_AMBR_SIZE: Final = 512
_MAX_NAMES_SIZE: Final = 2048
_MAX_CACHED_SIZE: Final = 4096


class Grant:
    def __init__(
        self,
        ambr: bytes,
        rules: frozenset[bytes] | None,
        features: int,
        cap: Cap,
        own_rules: OwnRules,
        refused: bool,
    ) -> None:
        self.ambr: Final = ambr  # the server's latest, as members of QoS-Information
        self.rules: Final = rules  # that the server has installed, if all are known
        self.features: Final = features  # its Feature-List 1 (TS 29.212 §5.4.1)
        self.cap: Final = cap
        self.own_rules: Final = own_rules
        self.refused: Final = refused  # the client has reported that one of those has failed
        self.is_overridden: Final = cap != NO_CAP or bool(own_rules)
        names = None if rules is None else sorted(rules)
        packed = msgpack.encode((ambr, names, features, cap, own_rules, refused))
        packed += bytes(-len(packed) & 3)
        self.stored: Final = avp.encode(_KEY, packed + (len(packed) + 16).to_bytes(4), 0)

    def overridden(self, cap: Cap, own_rules: OwnRules, refused: bool = False) -> "Grant":
        return _shared(self.ambr, self.rules, self.features, cap, own_rules, refused)

    def without(self, inactive: list[bytes]) -> "Grant":
        rules = None if self.rules is None else self.rules.difference(inactive)
        return _shared(self.ambr, rules, self.features, self.cap, self.own_rules, self.refused)

    def after(self, granted: bytes) -> "Grant":
        """With these AVPs of a server's message."""
        if self is not _last.before or granted != _last.granted:
            is_large = len(granted) > _MAX_CACHED_SIZE
            _last.after = _after(self, granted) if is_large else _cached_after(self, granted)
            _last.before, _last.granted = self, granted
        return _last.after


class _Change:
    """The members of a group command mostly have the same one in a row."""

    def __init__(self, grant: Grant) -> None:
        self.before = self.after = grant
        self.granted = b""


def granted_in(body: bytes) -> bytes:
    """The top-level AVPs that change a grant."""
    found = b""
    at: i64 = 0
    end: i64 = len(body)
    while at + 12 <= end:
        word: int = read_u32_be(body, at + 4)
        length: i64 = word & 0xFFFFFF
        following = at + (length + 3 & ~3 if length > 8 else 8)
        if word >> 31:
            key = key_at(body, at)
            if (
                key == codes.CHARGING_RULE_INSTALL
                or key == codes.CHARGING_RULE_REMOVE
                or key == codes.QOS_INFORMATION
                or key == codes.SUPPORTED_FEATURES
            ):
                found = found + body[at:following]
        at = following
    return found


def rule_names(members: bytes) -> list[bytes]:
    """In a Charging-Rule-Install, -Remove or -Report."""
    runs = [members, *avp.values(members, codes.CHARGING_RULE_DEFINITION)]
    return [name for run in runs for name in avp.values(run, codes.CHARGING_RULE_NAME)]


def _after(grant: Grant, granted: bytes) -> Grant:
    ambr, features = grant.ambr, grant.features
    for members in avp.values(granted, codes.QOS_INFORMATION):
        ambr = _merged(ambr, members)
    for members in avp.values(granted, codes.SUPPORTED_FEATURES):
        if avp.number(members, codes.FEATURE_LIST_ID) == 1:
            features = max(avp.number(members, codes.FEATURE_LIST), 0)
    removed, installed = (
        {name for members in avp.values(granted, key) for name in rule_names(members)}
        for key in (codes.CHARGING_RULE_REMOVE, codes.CHARGING_RULE_INSTALL)
    )
    rules = None if grant.rules is None else frozenset((grant.rules - removed) | installed)
    if rules is not None and sum([len(name) + 8 for name in rules]) > _MAX_NAMES_SIZE:
        rules = None
    own = tuple([each for each in grant.own_rules if each[0] not in installed])
    return _shared(ambr, rules, features, grant.cap, own, grant.refused and bool(own))


def _merged(ambr: bytes, members: bytes) -> bytes:
    """A direction that is not named keeps its rate. Conditional rates do not stay (§4.5.5.7)."""
    old, new = scan(ambr), scan(members)
    up, down = new.only(frozenset(UPLINK)), new.only(frozenset(DOWNLINK))
    conditional = new.only(frozenset({codes.CONDITIONAL_APN_AMBR}))
    if not (up or down or conditional):
        return ambr
    merged = (up or old.only(frozenset(UPLINK))) + (down or old.only(frozenset(DOWNLINK)))
    return merged + conditional if len(merged + conditional) <= _MAX_AMBR_SIZE else b""


def _restored(stored: bytes) -> Grant:
    value = avp.value_of(stored)[:-4]
    end = len(value.rstrip(b"\0"))  # it ends with a boolean, which is never 0
    ambr, rules, features, cap, own, refused = msgpack.decode(value[:end], type=_Stored)
    names = None if rules is None else frozenset(rules)
    return _shared(ambr, names, features, cap, tuple(own), refused)


def _split_off(run: bytes) -> tuple[bytes, Grant]:
    """A run of AVPs that ends with a grant's `stored`."""
    start = len(run) - avp.u32_at(run, len(run) - 4)
    return run[:start], _cached_restored(run[start:])


_shared: Final = functools.lru_cache(maxsize=16384)(Grant)
_cached_after: Final = functools.lru_cache(maxsize=4096)(_after)
_cached_restored: Final = functools.lru_cache(maxsize=4096)(_restored)
split_off: Final = functools.lru_cache(maxsize=4096)(_split_off)

UNKNOWN: Final = _shared(b"", None, 0, NO_CAP, (), False)  # noqa: FBT003 (the cache's key)
NOTHING_YET: Final = _shared(b"", frozenset(), 0, NO_CAP, (), False)  # noqa: FBT003
_last: Final = _Change(UNKNOWN)
