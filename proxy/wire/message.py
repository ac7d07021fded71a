"""A message stays bytes: one scan notes what the proxy reads, and edits splice the rest."""

from typing import Final

from librt.strings import BytesWriter, read_u32_be, write_u32_be
from mypy_extensions import i64, mypyc_attr

from proxy.wire import avp, codes, group_avps
from proxy.wire.avp import SIEVE_MASK, Refusal, key_at, length_at, u32_at

HEADER_SIZE: Final = 20
MAX_NAME_SIZE: Final = 255  # of a host or a realm, as of any domain name (RFC 1035 §2.3.4)

# Marks: which of the rarer AVPs a message has, so that nobody searches for them in vain.
HAS_ROUTE_RECORD: Final = 1
HAS_PROXY_INFO: Final = 2
HAS_GROUP_AVP: Final = 4
HAS_CLASS: Final = 8
HAS_LIFETIME: Final = 16
HAS_UNITS: Final = 32
HAS_RELEASE_CAUSE: Final = 64
HAS_RULE_REPORT: Final = 128
HAS_SUB_SESSION: Final = 256
HAS_VENDOR_RESULT: Final = 512  # and no Result-Code
FROM_OTHER_HOST: Final = 1024  # set by the relay on a 5002 from a host that never had the session
HAS_OVERLOAD_AVP: Final = 2048

_MARKS: Final = {
    codes.ROUTE_RECORD: HAS_ROUTE_RECORD,
    codes.PROXY_INFO: HAS_PROXY_INFO,
    codes.CLASS: HAS_CLASS,
    codes.SESSION_TIMEOUT: HAS_LIFETIME,
    codes.AUTHORIZATION_LIFETIME: HAS_LIFETIME,
    codes.AUTH_SESSION_STATE: HAS_LIFETIME,
    codes.GRANTED_SERVICE_UNIT: HAS_UNITS,
    codes.USED_SERVICE_UNIT: HAS_UNITS,
    codes.MULTIPLE_SERVICES_CREDIT_CONTROL: HAS_UNITS,
    codes.USAGE_MONITORING_INFORMATION: HAS_UNITS,
    codes.SESSION_RELEASE_CAUSE: HAS_RELEASE_CAUSE,
    codes.CHARGING_RULE_REPORT: HAS_RULE_REPORT,
    codes.CC_SUB_SESSION_ID: HAS_SUB_SESSION,
    codes.ADC_RULE_REPORT: HAS_RULE_REPORT,
    codes.OC_SUPPORTED_FEATURES: HAS_OVERLOAD_AVP,
    codes.OC_OLR: HAS_OVERLOAD_AVP,
    codes.LOAD: HAS_OVERLOAD_AVP,
}
_READ: Final = [
    codes.SESSION_ID,
    codes.ORIGIN_HOST,
    codes.ORIGIN_REALM,
    codes.DESTINATION_HOST,
    codes.DESTINATION_REALM,
    codes.RESULT_CODE,
    codes.EXPERIMENTAL_RESULT,
    codes.CC_REQUEST_TYPE,
    codes.CC_REQUEST_NUMBER,
    codes.ORIGIN_STATE_ID,
]
_NOTED: Final = avp.sieve([*_READ, *_MARKS, *group_avps.KEYS])


def build(
    flags: int, command: int, application: int, hop_by_hop: int, end_to_end: int, body: bytes
) -> bytes:
    out = BytesWriter()
    write_header(out, len(body), flags, command, application, hop_by_hop, end_to_end)
    return out.getvalue() + body


def write_header(
    out: BytesWriter,
    body_size: int,
    flags: int,
    command: int,
    application: int,
    hop_by_hop: int,
    end_to_end: int,
) -> None:
    write_u32_be(out, 1 << 24 | HEADER_SIZE + body_size)
    write_u32_be(out, flags << 24 | command)
    write_u32_be(out, application)
    write_u32_be(out, hop_by_hop)
    write_u32_be(out, end_to_end)


@mypyc_attr(acyclic=True)
class Message:
    """One framed message. Absent text is empty, an absent number is -1, and no result is 0.

    A message that cannot be scanned has a `fault`; what came before the fault is still noted.
    """

    def __init__(self, data: bytes) -> None:
        length = len(data)
        # Some peers leave the padding off the last AVP.
        self.data = data + bytes(-length & 3) if length & 3 else data
        self.flags = data[4]
        self.command = length_at(data, 0)
        self.application = u32_at(data, 8)
        self.hop_by_hop = u32_at(data, 12)
        self.end_to_end = u32_at(data, 16)
        self.session_id = b""
        self.origin_host = b""
        self.origin_realm = b""
        self.destination_host = b""
        self.destination_realm = b""
        self.result = 0  # Result-Code, or else Experimental-Result-Code
        self.request_type = -1
        self.request_number = -1
        self.origin_state = -1
        self.marks = 0
        self.fault: Refusal | None = None
        self._end = HEADER_SIZE  # where the sound AVPs end
        self._groups_start = 0  # where the group AVPs are, or -1 if they are not all in one run
        self._groups_stop = 0
        if data[0] == 1:
            self._scan(data)
            if not self.application and self.command and self.command not in codes.PEER_COMMANDS:
                # Some peers put 0 in the header of a RAR, ASR or STR, as RFC 3588 was read.
                runs = self.body, *self.values(codes.VENDOR_SPECIFIC_APPLICATION_ID)
                keys = codes.AUTH_APPLICATION_ID, codes.ACCT_APPLICATION_ID
                self.application = max(0, *[avp.number(run, key) for run in runs for key in keys])
        else:
            self.fault = Refusal(codes.UNSUPPORTED_VERSION, f"version {data[0]} is not Diameter 1")

    def _scan(self, data: bytes) -> None:
        at: i64 = HEADER_SIZE  # machine integers make the compiled loop much faster
        end: i64 = len(data)
        while at < end:
            read = 0
            if at + 8 <= end:  # as one expression, the compiled code would box the number
                read = read_u32_be(data, at + 4)
            word: i64 = read
            start = at + 8 + (word >> 31 << 2)
            stop = at + (word & 0xFFFFFF)
            if stop < start or stop > end:
                self.fault = avp.bad_length(data, at)
                break
            code: int = read_u32_be(data, at)
            if _NOTED[code & SIEVE_MASK]:
                self._note(key_at(data, at) if word >> 31 else code, data, at, start, stop)
            at = stop + 3 & ~3
        self._end = at

    def _note(self, key: int, data: bytes, at: i64, start: i64, stop: i64) -> None:
        if key == codes.SESSION_ID:
            self.session_id = self._once(key, self.session_id, data[start:stop])
        elif key == codes.ORIGIN_HOST:
            self.origin_host = self._once(key, self.origin_host, data[start:stop])
        elif key == codes.ORIGIN_REALM:
            self.origin_realm = data[start:stop]
        elif key == codes.DESTINATION_REALM:
            self.destination_realm = data[start:stop]
        elif key == codes.DESTINATION_HOST:
            self.destination_host = data[start:stop]
        elif key == codes.CC_REQUEST_TYPE and stop - start == 4:
            self.request_type = read_u32_be(data, start)
        elif key == codes.CC_REQUEST_NUMBER and stop - start == 4:
            self.request_number = read_u32_be(data, start)
        elif key == codes.RESULT_CODE and stop - start == 4:
            self.result = read_u32_be(data, start)
            self.marks &= ~HAS_VENDOR_RESULT
        elif key == codes.ORIGIN_STATE_ID and stop - start == 4:
            self.origin_state = read_u32_be(data, start)
        elif key == codes.EXPERIMENTAL_RESULT and not self.result:
            self.result = max(avp.number(data[start:stop], codes.EXPERIMENTAL_RESULT_CODE), 0)
            self.marks |= HAS_VENDOR_RESULT
        elif codes.SESSION_GROUP_INFO <= key <= codes.SESSION_GROUP_CAPABILITY_VECTOR:
            if not self.marks & HAS_GROUP_AVP:
                self._groups_start = at
            elif at != self._groups_stop:
                self._groups_start = -1
            self._groups_stop = stop + 3 & ~3
            self.marks |= HAS_GROUP_AVP
        else:
            self.marks |= _MARKS.get(key, 0)

    def _once(self, key: int, known: bytes, value: bytes) -> bytes:
        # Access control rests on these AVPs, and the next hop might read the other one.
        if len(known) and known != value:
            reason = f"AVP {key} occurs twice"
            self.fault = Refusal(codes.AVP_OCCURS_TOO_MANY_TIMES, reason, avp.encode(key, value))
            return known
        return value

    @property
    def is_request(self) -> bool:
        return self.flags & codes.REQUEST != 0

    @property
    def header_application(self) -> int:
        return u32_at(self.data, 8)

    @property
    def meaning(self) -> int:
        """The result to act on. Of a vendor's code only the class is known (RFC 6733 §7.7)."""
        vague = self.marks & (HAS_VENDOR_RESULT | FROM_OTHER_HOST)
        if vague and self.result not in (0, codes.PENDING_TRANSACTION):
            return self.result // 1000 * 1000 + 999
        return self.result

    @property
    def body(self) -> bytes:
        return self.data[HEADER_SIZE:]

    def overlong_name(self) -> Refusal | None:
        """The proxy keeps hosts' and realms' names, so none may be longer than a real one."""
        if len(self.origin_host) > MAX_NAME_SIZE:
            key, name = codes.ORIGIN_HOST, "Origin-Host"
        elif len(self.origin_realm) > MAX_NAME_SIZE:
            key, name = codes.ORIGIN_REALM, "Origin-Realm"
        elif len(self.destination_host) > MAX_NAME_SIZE:
            key, name = codes.DESTINATION_HOST, "Destination-Host"
        elif len(self.destination_realm) > MAX_NAME_SIZE:
            key, name = codes.DESTINATION_REALM, "Destination-Realm"
        else:
            return None
        reason = f"{name} is longer than {MAX_NAME_SIZE} bytes"
        return Refusal(codes.INVALID_AVP_VALUE, reason, avp.encode(key, b""))

    def group_avps(self) -> bytes:
        if self._groups_start < 0:
            return self.only(group_avps.KEYS)
        return self.data[self._groups_start : self._groups_stop]

    def plain_body(self) -> bytes:
        """The body less its group AVPs."""
        if not self._groups_start:
            return self.data[HEADER_SIZE:]
        if self._groups_start < 0:
            return self.without(group_avps.KEYS)
        return self.data[HEADER_SIZE : self._groups_start] + self.data[self._groups_stop :]

    def avps(self) -> list[tuple[int, bytes]]:
        """Each top-level AVP, whole, with its key."""
        return avp.split(self.data[: self._end], HEADER_SIZE)

    def values(self, key: int) -> list[bytes]:
        """The data of each top-level AVP with this key."""
        return avp.values(self.data, key, HEADER_SIZE)

    def number(self, key: int) -> int:
        """The first top-level Unsigned32 or Enumerated AVP with this key, or -1."""
        return avp.number(self.data, key, HEADER_SIZE)

    def only(self, keys: frozenset[int]) -> bytes:
        """The top-level AVPs with these keys, in order."""
        return self._filter(keys, keep=True)

    def without(self, keys: frozenset[int]) -> bytes:
        """The body less the top-level AVPs with these keys."""
        return self._filter(keys, keep=False)

    def _filter(self, keys: frozenset[int], keep: bool) -> bytes:
        data = self.data
        runs: list[bytes] = []
        start = at = HEADER_SIZE
        while at < self._end:
            following = at + (length_at(data, at) + 3 & ~3)
            if (key_at(data, at) in keys) != keep:
                if start < at:
                    runs.append(data[start:at])
                start = following
            at = following
        runs.append(data[start:at])
        return b"".join(runs)


def scan(body: bytes) -> Message:
    """A run of AVPs, read as a message would be."""
    return Message(build(0, 0, 0, 0, 0, body))


def replace(body: bytes, changes: dict[int, bytes]) -> bytes:
    """Give top-level AVPs new data, in place and with their flags. Absent ones stay absent."""
    return b"".join(
        [
            avp.encode(key, changes[key], whole[4] & 0x7F) if key in changes else whole
            for key, whole in avp.split(body)
        ]
    )


def renumber(body: bytes, number: int) -> bytes:
    return replace(body, {codes.CC_REQUEST_NUMBER: (number & 0xFFFFFFFF).to_bytes(4)})


def with_end_to_end(data: bytes, end_to_end: int) -> bytes:
    return data[:16] + end_to_end.to_bytes(4) + data[HEADER_SIZE:]
