"""The benchmark's messages. Each request is built, with its exact answer, before a clock starts.

Every variable field has a fixed width, so the generator finds it by its offset.
"""

import itertools
import struct
import time
from typing import NamedTuple

from proxy.sim import gx
from proxy.sim.node import REALM
from proxy.wire import answers, avp, codes, group_avps
from proxy.wire.message import HEADER_SIZE, build

AGENT = b"agent.example.net"
SERVER = b"pcrf.example.net"
SERVER_ORIGIN = answers.origin(SERVER, REALM)
APN = b"internet"  # any other APN must be as long
NOBODY = 9_999_999_999  # the index of a session that is never opened
SUCCESS = avp.unsigned(codes.RESULT_CODE, codes.SUCCESS)
NEW_QOS, FIRST_QOS = gx.qos(20_000_000), gx.qos(50_000_000)
REQUEST = codes.REQUEST | codes.PROXIABLE
INITIAL, UPDATE, TERMINATION = (
    codes.INITIAL_REQUEST,
    codes.UPDATE_REQUEST,
    codes.TERMINATION_REQUEST,
)

_BLOCK = 2048  # sessions that open, update and end together
_STARTED = int(time.time())
_pack_ids = struct.Struct("!II").pack
_numbers = itertools.count(1)


def client(number):
    return b"pcef%03d.example.net" % number


def session_id(identity, index):
    return b"%b;%010d;%010d" % (identity, _STARTED, index)


def group_id(apn):
    return AGENT + b";apn-" + apn


def next_ids():
    number = next(_numbers)
    return _pack_ids(number, number)


SESSION_AT = HEADER_SIZE + 8
SESSION_STOP = SESSION_AT + len(session_id(client(0), 0))
SESSION_END = SESSION_STOP + 3 & ~3
CCR_HEAD_END = HEADER_SIZE + len(gx.credit_control(session_id(client(0), 0), 0, 0))
REQUEST_TYPE_AT = CCR_HEAD_END - 13

CCA_TAILS = {
    INITIAL: SUCCESS + SERVER_ORIGIN + gx.initial_policy(50_000_000),
    UPDATE: SUCCESS + SERVER_ORIGIN,
    TERMINATION: SUCCESS + SERVER_ORIGIN,
}


class Batch(NamedTuple):
    """Requests for one link, and their answers from the command flags on."""

    requests: list
    answers: set


def header(flags, command, length):
    """A Gx header up to its identifiers."""
    return struct.pack("!III", 1 << 24 | length, flags << 24 | command, codes.GX)


def _template(flags, command, body, *fields):
    """A %-format for the message: its identifiers, then `fields`, in the order they occur."""
    rest = body
    parts = [header(flags, command, HEADER_SIZE + len(body))]
    for field in fields:
        before, found, rest = rest.partition(field)
        assert found, field
        parts.append(before)
    escaped = [part.replace(b"%", b"%%") for part in [*parts, rest]]
    return escaped[0] + b"%b" + b"%b".join(escaped[1:])


class Gateway:
    """The messages of one PCEF's sessions, which are known by their index."""

    def __init__(self, number):
        self.identity = client(number)
        self.origin = answers.origin(self.identity, REALM)
        sample = session_id(self.identity, 0)
        self._prefix = sample[:-10]
        who = gx.subscriber(0x123456, APN)
        number = avp.unsigned(codes.CC_REQUEST_NUMBER, 0)
        bound = self.origin + gx.destination(REALM, SERVER)
        self.ccr_tails = {
            INITIAL: self.origin + gx.destination(REALM) + gx.attach(who),
            UPDATE: bound + gx.MOVED,
            TERMINATION: bound + avp.unsigned(codes.TERMINATION_CAUSE, codes.LOGOUT),
        }
        self._ccr, self._cca = {}, {}
        for kind, tail in self.ccr_tails.items():
            head = gx.credit_control(sample, kind, 0)
            fields = (sample, *who[:4]) if kind == INITIAL else (sample, number)
            self._ccr[kind] = _template(REQUEST, codes.CREDIT_CONTROL, head + tail, *fields)
            body = head + CCA_TAILS[kind]
            fields = (sample,) if kind == INITIAL else fields
            self._cca[kind] = _template(codes.PROXIABLE, codes.CREDIT_CONTROL, body, *fields)[4:]
        self._rar_tail = SERVER_ORIGIN + gx.destination(REALM, self.identity) + NEW_QOS
        self._rar = _template(REQUEST, codes.RE_AUTH, gx.re_auth(sample) + self._rar_tail, sample)
        self.raa_tail = SUCCESS + self.origin
        body = avp.encode(codes.SESSION_ID, sample) + self.raa_tail
        self._raa = _template(codes.PROXIABLE, codes.RE_AUTH, body, sample)[4:]

    def session_id(self, index):
        return b"%b%010d" % (self._prefix, index)

    def opening(self, indexes, apns=(APN,), batch=None):
        batch = batch or Batch([], set())
        ccr, cca = self._ccr[INITIAL], self._cca[INITIAL]
        for index in indexes:
            ids, session = next_ids(), self.session_id(index)
            who = gx.subscriber(index, apns[index % len(apns)])
            batch.requests.append(ccr % (ids, session, *who[:4]))
            batch.answers.add(cca % (ids, session))
        return batch

    def continuing(self, kind, indexes, request_number, batch=None):
        """A CCR-U or a CCR-T for each session."""
        batch = batch or Batch([], set())
        number = avp.unsigned(codes.CC_REQUEST_NUMBER, request_number)
        for index in indexes:
            fields = next_ids(), self.session_id(index), number
            batch.requests.append(self._ccr[kind] % fields)
            batch.answers.add(self._cca[kind] % fields)
        return batch

    def lifetimes(self, indexes, apns=(APN,)):
        """A CCR-I, a CCR-U and a CCR-T for each session."""
        batch = Batch([], set())
        for start in range(0, len(indexes), _BLOCK):
            block = indexes[start : start + _BLOCK]
            self.opening(block, apns, batch)
            self.continuing(UPDATE, block, 1, batch)
            self.continuing(TERMINATION, block, 2, batch)
        return batch

    def single_rars(self, indexes):
        batch = Batch([], set())
        for index in indexes:
            fields = next_ids(), self.session_id(index)
            batch.requests.append(self._rar % fields)
            batch.answers.add(self._raa % fields)
        return batch

    def group_rar(self, index, apn, everywhere=False):
        """The RAR for every session on this APN, of which session `index` must be one."""
        said = group_avps.GroupAvps(True, group_avps.ALL_GROUPS, (group_id(apn),))
        tail = (
            SERVER_ORIGIN + gx.destination(REALM, AGENT) + NEW_QOS if everywhere else self._rar_tail
        )
        body = gx.re_auth(self.session_id(index)) + tail + group_avps.encode(said)
        number = next(_numbers)
        return build(REQUEST, codes.RE_AUTH, codes.GX, number, number, body)
