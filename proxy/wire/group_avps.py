"""The AVPs of RFC 9390 §7. The proxy sends them with the M bit clear, so any peer may skip them."""

from typing import Final, NamedTuple

from proxy.wire import avp, codes
from proxy.wire.avp import Refusal

ALLOCATION_ACTION: Final = 0x01
STATUS: Final = 0x10
BASE_SESSION_GROUP_CAPABILITY: Final = 0x01

ALL_GROUPS: Final = 1
PER_GROUP: Final = 2
PER_SESSION: Final = 3

MAX_ID_SIZE: Final = 512

KEYS: Final[frozenset[int]] = frozenset(
    range(codes.SESSION_GROUP_INFO, codes.SESSION_GROUP_CAPABILITY_VECTOR + 1)
)

CAPABILITY: Final = avp.unsigned(
    codes.SESSION_GROUP_CAPABILITY_VECTOR, BASE_SESSION_GROUP_CAPABILITY, 0
)


class GroupAvps(NamedTuple):
    """What the group AVPs of one message say."""

    capable: bool = False
    action: int = 0  # Group-Response-Action, or 0
    assigned: tuple[bytes, ...] = ()
    removed: tuple[bytes, ...] = ()
    deleted: tuple[bytes, ...] = ()
    invites: bool = False  # no id, allocation set: the server may assign its own (§4.2.1)
    removes_all: bool = False  # no id, allocation clear (§4.2.2)
    extras: tuple[tuple[bytes, bytes], ...] = ()  # further members of a group's Info, for its echo

    def names_a_group(self) -> bool:
        return bool(self.assigned or self.removed or self.deleted)

    def has_info(self) -> bool:
        return self.invites or self.removes_all or self.names_a_group()


NONE: Final = GroupAvps()


def command(action: int, groups: frozenset[bytes]) -> GroupAvps:
    return GroupAvps(capable=True, action=action, assigned=tuple(sorted(groups)))


def info(control: int, group: bytes = b"", extra: bytes = b"") -> bytes:
    members = avp.unsigned(codes.SESSION_GROUP_CONTROL_VECTOR, control, 0)
    if group:
        members += avp.encode(codes.SESSION_GROUP_ID, group, 0)
    return avp.encode(codes.SESSION_GROUP_INFO, members + extra, 0)


def encode(avps: GroupAvps) -> bytes:
    """In the order of §6.1. Removals go first, for a peer that applies them as it reads."""
    parts = [CAPABILITY] if avps.capable else []
    extras = dict(avps.extras)
    if avps.removes_all:
        parts.append(info(0, b"", extras.get(b"", b"")))
    parts += [info(0, group, extras.get(group, b"")) for group in avps.deleted]
    parts += [info(STATUS, group, extras.get(group, b"")) for group in avps.removed]
    parts += [
        info(ALLOCATION_ACTION | STATUS, group, extras.get(group, b"")) for group in avps.assigned
    ]
    if avps.invites:
        parts.append(info(ALLOCATION_ACTION, b"", extras.get(b"", b"")))
    if avps.action:
        parts.append(avp.unsigned(codes.GROUP_RESPONSE_ACTION, avps.action, 0))
    return b"".join(parts)


def decode(run: bytes) -> GroupAvps:
    """Read a message's top-level group AVPs. Raises Refusal if one is malformed."""
    numbers: dict[int, int] = {}
    controls: dict[bytes, int] = {}
    extras: dict[bytes, bytes] = {}
    invites = removes_all = False
    for key, whole in avp.split(run):
        if key == codes.SESSION_GROUP_INFO:
            control, group, extra = _decode_info(whole)
            if extra:
                extras[group] = extra
            if group:
                controls[group] = control
            elif control & ALLOCATION_ACTION:
                invites = True
            else:
                removes_all = True
        elif key in (codes.GROUP_RESPONSE_ACTION, codes.SESSION_GROUP_CAPABILITY_VECTOR):
            if key in numbers:
                raise _repeated(key, whole)
            numbers[key] = _unsigned(key, whole, nested=False)
            if key == codes.GROUP_RESPONSE_ACTION and not 1 <= numbers[key] <= PER_SESSION:
                reason = f"Group-Response-Action {numbers[key]} is not 1, 2 or 3"
                raise Refusal(codes.INVALID_AVP_VALUE, reason, whole)
    capability = numbers.get(codes.SESSION_GROUP_CAPABILITY_VECTOR, 0)
    return GroupAvps(
        capable=capability & BASE_SESSION_GROUP_CAPABILITY != 0,
        action=numbers.get(codes.GROUP_RESPONSE_ACTION, 0),
        assigned=tuple([g for g, c in controls.items() if c == ALLOCATION_ACTION | STATUS]),
        removed=tuple([g for g, c in controls.items() if c == STATUS]),
        deleted=tuple([g for g, c in controls.items() if c == 0]),
        invites=invites,
        removes_all=removes_all,
        extras=tuple(extras.items()),
    )


def owner(group: bytes) -> bytes:
    """The identity that begins a Session-Group-Id (§7.3), in lower case."""
    return group.partition(b";")[0].lower()


def _decode_info(whole: bytes) -> tuple[int, bytes, bytes]:
    """Its control vector, its id if it has one, and any members that are not group AVPs."""
    try:
        members = avp.split(avp.value_of(whole))
    except Refusal as broken:
        reason = f"in Session-Group-Info, {broken.reason}"
        raise Refusal(codes.INVALID_AVP_VALUE, reason, _within(broken.failed_avp)) from None
    found: dict[int, bytes] = {}
    others: list[bytes] = []
    for key, member in members:
        if key not in KEYS:
            others.append(member)
        elif key in found:
            raise _repeated(key, _within(member))
        else:
            found[key] = member
    vector, extra = found.get(codes.SESSION_GROUP_CONTROL_VECTOR), b"".join(others)
    if vector is None:
        example = _within(avp.unsigned(codes.SESSION_GROUP_CONTROL_VECTOR, 0, 0))
        raise Refusal(codes.MISSING_AVP, "Session-Group-Control-Vector is missing", example)
    control = _unsigned(codes.SESSION_GROUP_CONTROL_VECTOR, vector, nested=True)
    control &= ALLOCATION_ACTION | STATUS
    if codes.SESSION_GROUP_ID not in found:
        return control, b"", extra
    group = avp.value_of(found[codes.SESSION_GROUP_ID])
    if not 0 < len(group) <= MAX_ID_SIZE or group.decode("utf-8", "ignore").encode() != group:
        reason = f"Session-Group-Id is not 1 to {MAX_ID_SIZE} bytes of UTF-8"
        raise Refusal(codes.INVALID_AVP_VALUE, reason, _within(found[codes.SESSION_GROUP_ID]))
    if control == ALLOCATION_ACTION:  # §4.2.1, §4.3
        reason = "SESSION_GROUP_ALLOCATION_ACTION is set for a group whose status is deleted"
        raise Refusal(codes.INVALID_AVP_VALUE, reason, whole)
    return control, group, extra


def _unsigned(key: int, whole: bytes, nested: bool) -> int:
    value = avp.value_of(whole)
    if len(value) != 4:
        failed = _within(whole) if nested else whole
        raise Refusal(codes.INVALID_AVP_VALUE, f"AVP {key} is not an Unsigned32", failed)
    return avp.u32_at(value, 0)


def _repeated(key: int, failed: bytes) -> Refusal:
    return Refusal(codes.AVP_OCCURS_TOO_MANY_TIMES, f"AVP {key} occurs more than once", failed)


def _within(member: bytes) -> bytes:
    """A member of Session-Group-Info as Failed-AVP shows it (RFC 6733 §7.5)."""
    return avp.encode(codes.SESSION_GROUP_INFO, member, 0)
