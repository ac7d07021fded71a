"""The AVPs that are kept for each session, so that a new policy can regroup it.

They are two runs of whole AVPs: `shared`, which many sessions have in common, and `personal`.
If AVPs beyond the usual ones are kept, `shared` begins with a marker that lists their keys.
"""

from typing import Final

from proxy.policy.cache import Cache
from proxy.wire import avp, codes
from proxy.wire.avp import key_at, length_at, u32_at
from proxy.wire.codes import TGPP
from proxy.wire.message import HEADER_SIZE, Message

MAX_RUN_SIZE: Final = 4096

E164: Final = 0  # Subscription-Id-Type (RFC 8506 §8.47)
IMSI: Final = 1

USUAL: Final = frozenset(
    {
        codes.CALLED_STATION_ID,
        codes.RAT_TYPE,
        codes.IP_CAN_TYPE,
        codes.TGPP_SGSN_MCC_MNC,
        codes.SUBSCRIPTION_ID,
        codes.USER_NAME,
        codes.FRAMED_IP_ADDRESS,
        codes.FRAMED_IPV6_PREFIX,
    }
)
# A follow-up that repeats these is merged only if they have not changed, so they are kept too.
_COMPARED: Final = frozenset(
    {
        codes.NAS_IP_ADDRESS,
        codes.NAS_PORT,
        6,  # Service-Type
        7,  # Framed-Protocol
        codes.CALLING_STATION_ID,
        codes.NAS_IDENTIFIER,
        61,  # NAS-Port-Type
        87,  # NAS-Port-Id
        95,  # NAS-IPv6-Address
        408,  # Origin-AAA-Protocol
    }
)
_SERVICE_INFORMATION: Final = TGPP | 873
_PS_INFORMATION: Final = TGPP | 874

# Stored sessions depend on this list: a key that moves is looked for in the wrong run.
PERSONAL: Final = frozenset(
    {
        codes.SUBSCRIPTION_ID,
        codes.USER_NAME,
        codes.FRAMED_IP_ADDRESS,
        codes.FRAMED_IPV6_PREFIX,
        codes.CALLING_STATION_ID,
        codes.CLASS,
        codes.EVENT_TIMESTAMP,
        codes.NAS_PORT,
        codes.USER_EQUIPMENT_INFO,
        44,  # Acct-Session-Id
        87,  # NAS-Port-Id
        123,  # Delegated-IPv6-Prefix
        653,  # User-Equipment-Info-Extension
        TGPP | 1,  # 3GPP-IMSI
        TGPP | 2,  # 3GPP-Charging-Id
        TGPP | 20,  # 3GPP-IMEISV
        TGPP | 22,  # 3GPP-User-Location-Info
        TGPP | 1022,  # Access-Network-Charging-Identifier-Gx
        _SERVICE_INFORMATION,
    }
)

_MARKER: Final = 0  # no AVP has this code
_MARKER_START: Final = bytes(4)


def _end_of(run: bytes, at: int, end: int) -> int:
    """Where the AVP at `at` ends, before its padding, or 0 if there is no sound one."""
    if at + 8 > end:
        return 0
    length = length_at(run, at)
    if length < (12 if run[at + 4] & 0x80 else 8) or at + length > end:
        return 0
    return at + length


def find(run: bytes, key: int) -> list[bytes]:
    """The data of each AVP with this key, as far as the run is sound."""
    found: list[bytes] = []
    low = key & 0xFF
    at = 0
    end = len(run)
    while at + 8 <= end:
        stop = at + (run[at + 5] << 16 | run[at + 6] << 8 | run[at + 7])
        start = at + (12 if run[at + 4] & 0x80 else 8)
        if stop < start or stop > end:
            break
        if run[at + 3] == low and key_at(run, at) == key:
            found.append(run[start:stop])
        at = stop + 3 & ~3
    return found


def subscription_type(members: bytes) -> int:
    for value in find(members, codes.SUBSCRIPTION_ID_TYPE):
        if len(value) == 4:
            return u32_at(value, 0)
    return -1


def subscriptions(personal: bytes, kind: int) -> list[bytes]:
    """The Subscription-Id-Data of each Subscription-Id of this type."""
    found: list[bytes] = []
    for members in find(personal, codes.SUBSCRIPTION_ID):
        if subscription_type(members) == kind:
            found += find(members, codes.SUBSCRIPTION_ID_DATA)
    return found


def extras_of(shared: bytes) -> frozenset[int]:
    """The keys beyond the usual ones that are kept for this session, present or not."""
    listed = _marker_of(shared)
    return frozenset([int.from_bytes(listed[at : at + 8]) for at in range(8, len(listed) - 7, 8)])


def _marker_of(shared: bytes) -> bytes:
    return shared[: _end_of(shared, 0, len(shared))] if shared.startswith(_MARKER_START) else b""


def _marker(extras: frozenset[int]) -> bytes:
    listed = b"".join([key.to_bytes(8) for key in sorted(extras)])
    return avp.encode(_MARKER, listed, 0) if listed else b""


class _Picker:
    """Takes the usual AVPs and some extra ones out of a request, in one pass."""

    def __init__(self, extras: frozenset[int]) -> None:
        self._personal = {key: key in PERSONAL for key in USUAL | _COMPARED | extras}
        # The low 12 bits of the code rule out most AVPs without a look-up.
        sieve = bytearray(4096)
        for key in (*self._personal, _SERVICE_INFORMATION):
            sieve[key & 0xFFF] = 1
        self._sieve = bytes(sieve)

    def pick(self, data: bytes) -> tuple[bytes, bytes]:
        shared = personal = service = b""
        sieve = self._sieve
        at = HEADER_SIZE
        end = len(data)
        while at + 8 <= end:
            length = data[at + 5] << 16 | data[at + 6] << 8 | data[at + 7]
            following = at + (length + 3 & ~3)
            if length < 8 or following > end:
                break
            if sieve[(data[at + 2] & 15) << 8 | data[at + 3]]:
                if length < 12 and data[at + 4] & 0x80:
                    break
                key = key_at(data, at)
                if key == _SERVICE_INFORMATION:
                    service = data[at + 12 : at + length]
                is_personal = self._personal.get(key)
                if is_personal is None:
                    pass
                elif is_personal:
                    if len(personal) + length <= MAX_RUN_SIZE:
                        personal += data[at:following]
                elif len(shared) + length <= MAX_RUN_SIZE:
                    shared += data[at:following]
            at = following
        return _with_packet_switched(shared, service) if service else shared, personal


def _with_packet_switched(shared: bytes, service: bytes) -> bytes:
    """Gy has the APN and the PLMN in PS-Information (TS 32.299), not at the top level."""
    for members in find(service, _PS_INFORMATION)[:1]:
        for key in (codes.CALLED_STATION_ID, codes.TGPP_SGSN_MCC_MNC):
            for value in find(members, key)[:1]:
                if len(shared) + len(value) + 16 <= MAX_RUN_SIZE and not find(shared, key):
                    shared += avp.encode(key, value)
    return shared


def _slots(run: bytes) -> dict[int, bytes]:
    """A run's AVPs by what replaces them: their key, or a Subscription-Id's type."""
    slots: dict[int, bytes] = {}
    at = 0
    while stop := _end_of(run, at, len(run)):
        slot = key_at(run, at)
        if slot == codes.SUBSCRIPTION_ID:
            slot = -2 - subscription_type(run[at + 8 : stop])
        following = stop + 3 & ~3
        slots[slot] = slots.get(slot, b"") + run[at:following]
        at = following
    return slots


def _merge(kept: bytes, carried: bytes) -> bytes:
    old = _slots(kept)
    new = old | _slots(carried)
    if new == old:
        return kept
    merged = b"".join(new.values())
    return merged if len(merged) <= 2 * MAX_RUN_SIZE else carried


def _without_released(personal: bytes, carried: bytes, request: Message) -> bytes:
    """With this trigger, the address in the request is one that is given up (TS 29.212 §5.3.7)."""
    released = (
        codes.FRAMED_IP_ADDRESS
        if find(carried, codes.FRAMED_IP_ADDRESS)
        else codes.FRAMED_IPV6_PREFIX
    )
    if not find(carried, released):
        return personal
    triggers = [int.from_bytes(value) for value in request.values(codes.EVENT_TRIGGER)]
    if codes.UE_IP_ADDRESS_RELEASE not in triggers or codes.UE_IP_ADDRESS_ALLOCATE in triggers:
        return personal
    return b"".join([run for key, run in _slots(personal).items() if key != released])


class Keeper:
    """Keeps the usual AVPs, and the `extras` that one policy names."""

    def __init__(self, extras: frozenset[int]) -> None:
        self.extras = extras
        self.interned: Cache[bytes, bytes] = Cache()
        self._marker = _marker(extras)
        self._picker = _Picker(extras)
        self._pickers: dict[bytes, _Picker] = {}
        self._merged: Cache[tuple[bytes, bytes], bytes] = Cache()

    def intern(self, shared: bytes) -> bytes:
        known = self.interned.entries.get(shared)
        return self.interned.put(shared, shared, len(shared)) if known is None else known

    def facts(self, request: Message) -> tuple[bytes, bytes]:
        shared, personal = self._picker.pick(request.data)
        return self.intern(self._marker + shared), personal

    def update(self, shared: bytes, personal: bytes, request: Message) -> tuple[bytes, bytes]:
        marker = _marker_of(shared)
        picker = self._picker if marker == self._marker else self._picker_for(marker)
        new_shared, new_personal = picker.pick(request.data)
        if new_shared and new_shared != shared:
            merged = self._merge_shared(shared, marker, new_shared)
            if merged != shared:
                shared = merged
        if new_personal:
            personal = personal if new_personal == personal else _merge(personal, new_personal)
            personal = _without_released(personal, new_personal, request)
        if marker != self._marker:
            shared = self._note_learnt(shared, marker, new_shared + new_personal)
        return shared, personal

    def _merge_shared(self, shared: bytes, marker: bytes, carried: bytes) -> bytes:
        merged = self._merged.entries.get((shared, carried))
        if merged is None:
            merged = self.intern(marker + _merge(shared[len(marker) :], carried))
            self._merged.put((shared, carried), merged, len(shared) + len(carried) + len(merged))
        return merged

    def _picker_for(self, marker: bytes) -> _Picker:
        """What an earlier policy kept for a session stays fresh, in case that rule returns."""
        picker = self._pickers.get(marker)
        if picker is None:
            if len(self._pickers) >= 256:
                self._pickers.clear()
            picker = self._pickers[marker] = _Picker(self.extras | extras_of(marker))
        return picker

    def _note_learnt(self, shared: bytes, marker: bytes, carried: bytes) -> bytes:
        """An AVP that was not kept at first is known from the request that carries it."""
        learnt = frozenset([key for key in self.extras if find(carried, key)])
        if not learnt or learnt <= extras_of(marker):
            return shared
        return self.intern(_marker(extras_of(marker) | learnt) + shared[len(marker) :])
