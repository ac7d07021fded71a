"""The AVPs that are kept for each session, so that a new policy can regroup it.

They are two runs of whole AVPs: `shared`, which many sessions have in common, and `personal`.
If AVPs beyond the usual ones are kept, `shared` begins with a marker that lists their keys. It
also says whether the session was adopted.
"""

from typing import Final

from librt.strings import read_u32_be
from mypy_extensions import i64

from proxy.policy.cache import Cache
from proxy.policy.packing import unpack
from proxy.wire import avp, codes
from proxy.wire.avp import SIEVE_MASK, key_at, length_at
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
        codes.SERVICE_INFORMATION,
    }
)

_MARKER: Final = 0  # no AVP has this code
_MARKER_START: Final = bytes(4)
_ADOPTED: Final = frozenset({0})


def subscriptions(personal: bytes, kind: int) -> list[bytes]:
    """The Subscription-Id-Data of each Subscription-Id of this type."""
    found: list[bytes] = []
    for members in avp.values(personal, codes.SUBSCRIPTION_ID):
        if avp.number(members, codes.SUBSCRIPTION_ID_TYPE) == kind:
            found += avp.values(members, codes.SUBSCRIPTION_ID_DATA)
    return found


def extras_of(shared: bytes) -> frozenset[int]:
    """The keys beyond the usual ones that are kept for this session, present or not."""
    listed = _marker_of(shared)
    return frozenset([int.from_bytes(listed[at : at + 8]) for at in range(8, len(listed) - 7, 8)])


def is_adopted(shared: bytes) -> bool:
    """Its first request was not seen, so an AVP that is not kept may have been in that one."""
    return shared.startswith(_MARKER_START) and shared[8:16] == bytes(8)


def _marker_of(shared: bytes) -> bytes:
    return shared[: length_at(shared, 0)] if shared.startswith(_MARKER_START) else b""


def _marker(extras: frozenset[int]) -> bytes:
    listed = b"".join([key.to_bytes(8) for key in sorted(extras)])
    return avp.encode(_MARKER, listed, 0) if listed else b""


class _Wanted:
    """One of a chain of keys with the same low bits. A dict would need an object for each key."""

    def __init__(self, key: int, others: "_Wanted | None") -> None:
        self.key: Final = key
        self.is_personal: Final = key in PERSONAL
        self.others: Final = others


class _Picker:
    """Takes the usual AVPs and some extra ones out of a request, in one pass."""

    def __init__(self, extras: frozenset[int]) -> None:
        keys = USUAL | _COMPARED | extras
        self._sieve = avp.sieve([*keys, codes.SERVICE_INFORMATION])
        self._wanted: list[_Wanted | None] = [None] * 256
        for key in keys:
            self._wanted[key & 0xFF] = _Wanted(key, self._wanted[key & 0xFF])

    def pick(self, data: bytes) -> tuple[bytes, bytes]:
        shared = personal = service = b""
        sieve = self._sieve
        at: i64 = HEADER_SIZE
        end: i64 = len(data)
        while at + 8 <= end:
            word: int = read_u32_be(data, at + 4)
            length: i64 = word & 0xFFFFFF
            following = at + (length + 3 & ~3)
            if length < 8 or following > end:
                break
            code: int = read_u32_be(data, at)
            if sieve[code & SIEVE_MASK]:
                if length < 12 and data[at + 4] & 0x80:
                    break
                key = key_at(data, at)
                if key == codes.SERVICE_INFORMATION:
                    service = data[at + 12 : at + length]
                wanted = self._wanted[code & 0xFF]
                while wanted is not None and wanted.key != key:
                    wanted = wanted.others
                if wanted is None:
                    pass
                elif wanted.is_personal:
                    if len(personal) + length <= MAX_RUN_SIZE:
                        personal = personal + data[at:following]  # compiled, += is slower
                elif len(shared) + length <= MAX_RUN_SIZE:
                    shared = shared + data[at:following]
            at = following
        return _with_packet_switched(shared, service) if service else shared, personal


def _with_packet_switched(shared: bytes, service: bytes) -> bytes:
    """Gy has the APN and the PLMN in PS-Information (TS 32.299), not at the top level."""
    for members in avp.values(service, _PS_INFORMATION)[:1]:
        for key in (codes.CALLED_STATION_ID, codes.TGPP_SGSN_MCC_MNC):
            for value in avp.values(members, key)[:1]:
                if len(shared) + len(value) + 16 <= MAX_RUN_SIZE and not avp.values(shared, key):
                    shared += avp.encode(key, value)
    return shared


def _slots(run: bytes) -> dict[int, bytes]:
    """A run's AVPs by what replaces them: their key, or a Subscription-Id's type."""
    slots: dict[int, bytes] = {}
    for slot, whole in avp.split(run):
        if slot == codes.SUBSCRIPTION_ID:
            slot = -2 - avp.number(avp.value_of(whole), codes.SUBSCRIPTION_ID_TYPE)
        slots[slot] = slots.get(slot, b"") + whole
    return slots


def _merge(kept: bytes, carried: bytes) -> bytes:
    old = _slots(kept)
    new = old | _slots(carried)
    if new == old:
        return kept
    merged = b"".join(new.values())
    return merged if len(merged) <= 2 * MAX_RUN_SIZE else carried


def with_identities(personal: bytes, identities: bytes) -> bytes:
    """With those Subscription-Ids whose type it lacks."""
    return _merge(identities, personal)


def _without_released(personal: bytes, carried: bytes, request: Message) -> bytes:
    """With this trigger, the address in the request is one that is given up (TS 29.212 §5.3.7)."""
    addresses = codes.FRAMED_IP_ADDRESS, codes.FRAMED_IPV6_PREFIX
    released = [key for key in addresses if avp.values(carried, key)][:1]
    if not released:
        return personal
    triggers = [int.from_bytes(value) for value in request.values(codes.EVENT_TRIGGER)]
    if codes.UE_IP_ADDRESS_RELEASE not in triggers or codes.UE_IP_ADDRESS_ALLOCATE in triggers:
        return personal
    return b"".join([run for key, run in _slots(personal).items() if key not in released])


class Keeper:
    """Keeps the usual AVPs, and the `extras` that one policy names."""

    def __init__(self, extras: frozenset[int]) -> None:
        self.extras = extras
        self.interned: Cache[bytes, bytes] = Cache()
        self._marker = _marker(extras)
        self._adopted = _marker(extras | _ADOPTED)
        self._picker = _Picker(extras)
        self._pickers: dict[bytes, _Picker] = {}
        self._merged: Cache[tuple[bytes, bytes], bytes] = Cache()

    def intern(self, shared: bytes) -> bytes:
        known = self.interned.entries.get(shared)
        return self.interned.put(shared, shared, len(shared)) if known is None else known

    def facts(self, request: Message) -> tuple[bytes, bytes]:
        shared, personal = self._picker.pick(request.data)
        marker = self._adopted if request.request_type == codes.UPDATE_REQUEST else self._marker
        return self.intern(marker + shared), personal

    def update(self, shared: bytes, personal: bytes, request: Message) -> tuple[bytes, bytes]:
        marker = _marker_of(shared)
        is_current = marker == self._marker or marker == self._adopted
        picker = self._picker if is_current else self._picker_for(marker)
        new_shared, new_personal = picker.pick(request.data)
        if new_shared and new_shared != shared:
            merged = self._merge_shared(shared, marker, new_shared)
            if merged != shared:
                shared = merged
        if new_personal:
            kept = unpack(personal)
            merged = kept if new_personal == kept else _merge(kept, new_personal)
            merged = _without_released(merged, new_personal, request)
            personal = personal if merged is kept else merged
        if not is_current:
            shared = self._note_learnt(shared, marker, new_shared + new_personal)
        return shared, personal

    def overlaid(self, shared: bytes, personal: bytes, message: Message) -> tuple[bytes, bytes]:
        """What any keeper has kept, under this message's own AVPs. It is not to be kept."""
        new_shared, new_personal = self._picker.pick(message.data)
        merged = self._merged.entries.get((shared, new_shared))
        if merged is None:
            marker = self._adopted if is_adopted(shared) else self._marker
            merged = marker + _merge(shared[len(_marker_of(shared)) :], new_shared)
            self._merged.put((shared, new_shared), merged, len(shared) + 2 * len(merged))
        return merged, _merge(personal, new_personal) if new_personal else personal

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
            picker = self._pickers[marker] = _Picker(self.extras | extras_of(marker) - _ADOPTED)
        return picker

    def _note_learnt(self, shared: bytes, marker: bytes, carried: bytes) -> bytes:
        """An AVP that was not kept at first is known from the request that carries it."""
        learnt = frozenset([key for key in self.extras if avp.values(carried, key)])
        if not learnt or learnt <= extras_of(marker):
            return shared
        return self.intern(_marker(extras_of(marker) | learnt) + shared[len(marker) :])
