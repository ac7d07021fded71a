"""A plain Diameter codec for tests. It shares no code with the proxy, only the numbers."""

import itertools
import struct
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from proxy.wire import codes as c

REALM = "example.net"
GROUP_KEYS = range(671, 676)
ALL_GROUPS, PER_GROUP, PER_SESSION = 1, 2, 3
JOIN, LEAVE, DELETE = 0x11, 0x10, 0x00  # Session-Group-Control-Vector

_ids = itertools.count(1)
_word = struct.Struct("!I").unpack_from


@dataclass(frozen=True)
class Avp:
    key: int  # vendor << 32 | code
    data: bytes
    flags: int = 0x40

    @cached_property
    def encoded(self):
        vendor = struct.pack("!I", self.key >> 32) if self.key >> 32 else b""
        word = (self.flags | (0x80 if vendor else 0)) << 24 | 8 + len(vendor) + len(self.data)
        head = struct.pack("!II", self.key & 0xFFFFFFFF, word)
        return head + vendor + self.data + bytes(-len(self.data) % 4)

    def __bytes__(self):
        return self.encoded


def avp(key, value, flags=0x40):
    """An int is an Unsigned32, a list is Grouped, and text or bytes go as they are."""
    if isinstance(value, list):
        value = b"".join(map(bytes, value))
    return Avp(key, value, flags) if isinstance(value, bytearray) else _avp(key, value, flags)


# The same few AVPs make up nearly every message, so each is built and decoded once.
@lru_cache(4096)
def _avp(key, value, flags):
    if isinstance(value, int):
        value = struct.pack("!I", value)
    return Avp(key, value.encode() if isinstance(value, str) else value, flags)


@lru_cache(4096)
def _decode(whole):
    key, word = struct.unpack_from("!II", whole)
    if word >> 31:
        return Avp(key | int.from_bytes(whole[8:12]) << 32, whole[12:], word >> 24 & 0x7F)
    return Avp(key, whole[8:], word >> 24)


def parse(data):
    data, avps, at, size = bytes(data), [], 0, len(data)
    while at < size:
        length = _word(data, at + 4)[0] & 0xFFFFFF
        assert length >= 8 and at + length <= size, "malformed AVP"
        avps.append(_decode(data[at : at + length]))
        at += length + 3 & ~3
    return avps


@lru_cache(4096)
def _info(run):
    found = {a.key: a.data for a in parse(run)}
    return found[673].decode() if 673 in found else None, int.from_bytes(found[672])


@dataclass
class Msg:
    flags: int
    command: int
    application: int
    avps: list
    hop_by_hop: int = field(default_factory=lambda: next(_ids))
    end_to_end: int = field(default_factory=lambda: next(_ids))

    def __bytes__(self):
        body = b"".join(map(bytes, self.avps))
        words = 1 << 24 | 20 + len(body), self.flags << 24 | self.command, self.application
        return struct.pack("!5I", *words, self.hop_by_hop, self.end_to_end) + body

    @classmethod
    def decode(cls, data):
        first, second, application, *ids = struct.unpack_from("!5I", data)
        assert first == 1 << 24 | len(data), "wrong version or length"
        return cls(second >> 24, second & 0xFFFFFF, application, parse(data[20:]), *ids)

    def all(self, key):
        return [a.data for a in self.avps if a.key == key]

    def get(self, key):
        for each in self.avps:
            if each.key == key:
                return each.data
        return None

    def text(self, key):
        return None if (data := self.get(key)) is None else data.decode()

    def number(self, key):
        return None if (data := self.get(key)) is None else int.from_bytes(data)

    def without(self, *keys):
        return replace(self, avps=[a for a in self.avps if a.key not in keys])

    def retransmitted(self):
        return replace(self, flags=self.flags | c.RETRANSMITTED, hop_by_hop=next(_ids))

    @property
    def is_request(self):
        return bool(self.flags & c.REQUEST)

    @property
    def session(self):
        if self.avps and self.avps[0].key == c.SESSION_ID:  # as nearly always
            return self.avps[0].data.decode()
        return self.text(c.SESSION_ID)

    @property
    def result(self):
        if result := self.number(c.RESULT_CODE):
            return result
        nested = parse(self.get(c.EXPERIMENTAL_RESULT) or b"")
        vendors = [int.from_bytes(a.data) for a in nested if a.key == c.EXPERIMENTAL_RESULT_CODE]
        return next(iter(vendors), None)

    @property
    def error(self):
        return self.text(c.ERROR_MESSAGE)

    @property
    def group_avps(self):
        return [a for a in self.avps if a.key in GROUP_KEYS]

    @property
    def infos(self):
        """Each Session-Group-Info, as {id or None: control vector}."""
        return dict([_info(a.data) for a in self.avps if a.key == c.SESSION_GROUP_INFO])

    @property
    def failed_sessions(self):
        members = [a for run in self.all(c.FAILED_AVP) for a in parse(run)]
        return {a.data.decode() for a in members if a.key == c.SESSION_ID}


def split(buffer):
    """Takes the whole messages off the front of a bytearray."""
    while len(buffer) >= 20 and len(buffer) >= (length := int.from_bytes(buffer[1:4])):
        data = bytes(buffer[:length])
        del buffer[:length]
        yield Msg.decode(data)


CAPABLE = avp(c.SESSION_GROUP_CAPABILITY_VECTOR, 1, 0)


@lru_cache(4096)
def info(group=None, control=JOIN):
    return avp(671, [avp(672, control, 0), *([avp(673, group, 0)] if group else [])], 0)


def command_for(*groups, action=PER_SESSION):
    """The AVPs that make a request a group command."""
    return [*map(info, groups), avp(c.GROUP_RESPONSE_ACTION, action, 0)]


def rule(name):
    return avp(c.CHARGING_RULE_INSTALL, [avp(c.CHARGING_RULE_NAME, name)])


def usage(octets):
    used = avp(c.USED_SERVICE_UNIT, [avp(c.CC_TOTAL_OCTETS, octets.to_bytes(8))])
    return avp(c.USAGE_MONITORING_INFORMATION, [avp(c.MONITORING_KEY, "key"), used])


RELEASE = avp(c.SESSION_RELEASE_CAUSE, 0)


class Host:
    """Builds the messages of one Origin-Host."""

    def __init__(self, identity, realm=REALM):
        self.identity, self.realm = identity, realm

    @property
    def origin(self):
        return [avp(c.ORIGIN_HOST, self.identity), avp(c.ORIGIN_REALM, self.realm)]

    def capabilities(self, applications=(c.GX, c.GY, c.NASREQ), origin_state=1):
        return [
            avp(c.HOST_IP_ADDRESS, b"\0\1\x7f\0\0\1"),
            avp(c.VENDOR_ID, 0),
            avp(c.PRODUCT_NAME, "test", 0),
            *([avp(c.ORIGIN_STATE_ID, origin_state)] if origin_state is not None else []),
            *[avp(c.AUTH_APPLICATION_ID, number) for number in applications],
        ]

    def common(self, command, *avps):
        return Msg(c.REQUEST, command, 0, [*self.origin, *avps])

    def request(self, command, application, session, *avps, host=None, realm=REALM):
        head = [avp(c.SESSION_ID, session), *self.origin, avp(c.DESTINATION_REALM, realm)]
        head += [avp(c.DESTINATION_HOST, host)] if host else []
        body = [*head, avp(c.AUTH_APPLICATION_ID, application), *avps]
        return Msg(c.REQUEST | c.PROXIABLE, command, application, body)

    def ccr(self, session, kind, number, *avps, application=c.GX, **where):
        own = avp(c.CC_REQUEST_TYPE, kind), avp(c.CC_REQUEST_NUMBER, number)
        return self.request(c.CREDIT_CONTROL, application, session, *own, *avps, **where)

    def rar(self, session, *avps, application=c.GX, **where):
        own = avp(c.RE_AUTH_REQUEST_TYPE, c.AUTHORIZE_ONLY)
        return self.request(c.RE_AUTH, application, session, own, *avps, **where)

    def aar(self, session, *avps, application=c.NASREQ, **where):
        return self.request(c.AA, application, session, avp(c.AUTH_REQUEST_TYPE, 2), *avps, **where)

    def asr(self, session, *avps, application=c.NASREQ, **where):
        return self.request(c.ABORT_SESSION, application, session, *avps, **where)

    def str(self, session, *avps, application=c.NASREQ, **where):
        own = avp(c.TERMINATION_CAUSE, c.ADMINISTRATIVE)
        return self.request(c.SESSION_TERMINATION, application, session, own, *avps, **where)

    def answer(self, request, result=c.SUCCESS, *avps):
        """With a result of None, the caller gives Experimental-Result among the AVPs."""
        echoed = (c.SESSION_ID, c.CC_REQUEST_TYPE, c.CC_REQUEST_NUMBER, c.AUTH_REQUEST_TYPE)
        body = [a for a in request.avps if a.key in echoed] + self.origin
        body += [avp(c.RESULT_CODE, result)] if result else []
        body += [*avps, *[a for a in request.avps if a.key == c.PROXY_INFO]]
        flags = request.flags & c.PROXIABLE | (c.ERROR if 3000 <= (result or 0) < 4000 else 0)
        ids = request.hop_by_hop, request.end_to_end
        return Msg(flags, request.command, request.application, body, *ids)

    def accept(self, request, *avps):
        """A group-aware server's success: it takes every group that the request offers."""
        offered = [a for a in request.group_avps if a.key != c.GROUP_RESPONSE_ACTION]
        return self.answer(request, c.SUCCESS, *offered, *avps)


def experimental(code):
    members = [avp(c.VENDOR_ID, c.VENDOR_3GPP), avp(c.EXPERIMENTAL_RESULT_CODE, code)]
    return avp(c.EXPERIMENTAL_RESULT, members)
