"""A bad message in a sound frame gets its error and the link stays. A broken frame closes it."""

import struct
from dataclasses import replace

import pytest

from proxy.config.schema import Limits
from proxy.wire import codes as c
from tests.support.faults import (
    APN,
    GRACE,
    INITIAL,
    TERMINATION,
    UPDATE,
    S,
    connect,
    kind,
    start,
)
from tests.support.messages import Host, Msg, avp, command_for, info, rule
from tests.support.rig import INTERNET, PGW, PGW2

GOOD = Host(PGW).ccr(S, UPDATE, 1)


def plus(*avps, to=GOOD):
    return replace(to, avps=[*to.avps, *avps])


def header(code, length, flags=0x40):
    return struct.pack("!II", code, flags << 24 | length)


def sized(message, size):
    return plus(avp(9999, bytes(size - len(bytes(message)) - 8), 0), to=message)


def assert_still_serves(rig, pgw, pcrf):
    pgw.send(pgw.ccr(S, UPDATE, 2))
    assert [kind(ccr) for ccr in pcrf.answer_all()] == [(S, UPDATE, 2)]
    assert pgw.one().result == c.SUCCESS and rig.groups(S) == {INTERNET}


@pytest.fixture
def live():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    return rig, pgw, pcrf


# The request, its result (RFC 6733 §7.1), and the code of the AVP in Failed-AVP (§7.5).
BAD = {
    "version 2": (b"\2" + bytes(GOOD)[1:], 5011, None),
    "E bit": (replace(GOOD, flags=GOOD.flags | c.ERROR), 3008, None),
    "AVP shorter than its header": (plus(header(30, 4)), 5014, 30),
    "AVP of length 0": (plus(header(30, 0)), 5014, 30),
    "AVP past the end": (plus(header(30, 400)), 5014, 30),
    "no room for the vendor": (plus(header(30, 8, 0xC0)), 5014, 30),
    "half an AVP header": (plus(b"\0\0\0\x1e"), 5014, 30),
    "no Session-Id": (GOOD.without(263), 5005, 263),
    "no Origin-Host": (GOOD.without(264), 5005, 264),
    "no Origin-Realm": (GOOD.without(296), 5005, 296),
    "no CC-Request-Type": (GOOD.without(416), 5005, 416),
    "no CC-Request-Number": (GOOD.without(415), 5005, 415),
    "two Session-Ids": (plus(avp(263, "other")), 5009, 263),
    "two Origin-Hosts": (plus(avp(264, PGW2)), 5009, 264),
    "long Session-Id": (Host(PGW).ccr("s" * 1025, INITIAL, 0), 5004, 263),
    "long Origin-Host": (Host("h" * 256).ccr("s", INITIAL, 0), 5004, 264),
    "no control vector": (plus(avp(671, [avp(673, "a;b")])), 5005, 671),
    "group id not UTF-8": (plus(info(b"a;\xff")), 5004, 671),
    "long group id": (plus(info("a;" + "b" * 511)), 5004, 671),
    "unknown response action": (plus(*command_for("a;b", action=4)), 5004, 674),
    "unknown common command": (Host(PGW).common(999), 3001, None),
    "malformed watchdog": (plus(header(30, 4), to=Host(PGW).common(280)), 5014, 30),
}


@pytest.mark.parametrize(("bad", "result", "failed"), BAD.values(), ids=BAD)
def test_a_bad_request_in_a_sound_frame_gets_its_error(live, bad, result, failed):
    rig, pgw, pcrf = live
    answer = pgw.ask(bad)
    assert answer.result == result and answer.error
    assert bytes(answer)[5:20] == bytes(bad)[5:20]  # the command, application and both ids
    assert answer.flags & (c.REQUEST | c.ERROR) == (c.ERROR if result < 4000 else 0)
    assert [int.from_bytes(run[:4]) for run in answer.all(c.FAILED_AVP)] == [failed] * bool(failed)
    assert_still_serves(rig, pgw, pcrf)


def test_bad_requests_do_not_disturb_their_neighbours_in_one_write(live):
    _, pgw, pcrf = live
    pgw.send(*[bad for bad, _, _ in BAD.values()], pgw.ccr(S, UPDATE, 2))
    assert [answer.result for answer in pgw.take()] == [result for _, result, _ in BAD.values()]
    assert kind(pcrf.one()) == (S, UPDATE, 2)


@pytest.mark.parametrize("harm", ["AVP length", "command", "version"])
def test_a_bad_answer_is_not_answered_and_its_request_gets_3002(live, harm):
    rig, pgw, pcrf = live
    pgw.send(GOOD)
    answer = pcrf.answer(pcrf.one())
    bad = {
        "AVP length": plus(header(30, 400), to=answer),
        "command": replace(answer, command=c.RE_AUTH),
        "version": b"\2" + bytes(answer)[1:],
    }
    pcrf.send(bad[harm])
    assert pcrf.take() == [] and pgw.one().result == c.UNABLE_TO_DELIVER
    assert_still_serves(rig, pgw, pcrf)


def test_a_bad_first_answer_leaves_no_session_at_the_server():
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.send(plus(header(30, 400), to=pcrf.accept(pcrf.one())))
    rig.advance(GRACE + 1)
    assert pgw.one().result == c.UNABLE_TO_DELIVER and kind(pcrf.one()) == (S, TERMINATION, 1)


def test_a_malformed_group_command_changes_nothing(live):
    rig, pgw, pcrf = live
    command = pcrf.rar(S, rule("slow"), *command_for(INTERNET), avp(671, header(672, 400)))
    assert pcrf.ask(command).result in (c.INVALID_AVP_VALUE, c.INVALID_AVP_LENGTH)
    assert_still_serves(rig, pgw, pcrf)


BROKEN = {
    "length 0": b"\1" + bytes(19),
    "length 19": b"\1\0\0\x13" + bytes(GOOD)[4:],
    "zeros": bytes(64),
    "HTTP": b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "TLS": b"\x16\3\1\2\0\1\0\1\xfc\3\3" + bytes(32),
    "16 MB": b"\1\xff\xff\xfc" + bytes(GOOD)[4:],
}


@pytest.mark.parametrize("noise", BROKEN.values(), ids=BROKEN)
def test_a_broken_frame_closes_that_link_alone(live, noise):
    rig, pgw, pcrf = live
    other, stranger = connect(rig, PGW2), rig.accept("stranger")
    other.send(other.ccr(f"{PGW2};1", INITIAL, 0), noise, other.ccr(f"{PGW2};2", INITIAL, 0))
    stranger.send(noise)
    assert other.closed and stranger.closed
    assert [ccr.session for ccr in pcrf.take()] == [f"{PGW2};1"]
    assert_still_serves(rig, pgw, pcrf)
    assert not connect(rig, PGW2).closed


@pytest.mark.parametrize("settings", [{}, {"message_size": 4096}])
def test_a_message_past_the_size_limit_is_refused_from_its_header(settings):
    rig, pgw, pcrf = start(limits=Limits(**settings))
    limit = settings.get("message_size", 1 << 20)
    pgw.send(sized(GOOD, limit))
    assert len(pcrf.one().get(9999)) > limit - 200
    answer = pgw.ask(bytes(sized(GOOD, limit + 4))[:20])
    assert answer.result == c.INVALID_MESSAGE_LENGTH
    assert f"limits.message_size ({limit})" in answer.error and pgw.closed
    assert "limits.message_size" in rig.events("peer closed")[0]["reason"]


def test_a_stranger_gets_little_room(live):
    stranger = live[0].accept(PGW2)
    stranger.send(bytes(sized(stranger.common(c.CAPABILITIES_EXCHANGE), 65540))[:20])
    assert stranger.closed


@pytest.mark.parametrize("key", [c.SUBSCRIPTION_ID, c.USAGE_MONITORING_INFORMATION, c.PROXY_INFO])
def test_nesting_of_any_depth_is_forwarded_unread(key):
    rig, pgw, pcrf = start()
    nested = avp(key, b"")
    for _ in range(5000):
        nested = avp(key, [nested])
    pgw.send(pgw.ccr(S, INITIAL, 0, APN, nested))
    request = pcrf.one()
    pcrf.send(pcrf.accept(request))
    assert nested in request.avps and rig.groups(S) == {INTERNET}


def test_one_message_cannot_make_a_session_large():
    rig, pgw, pcrf = start()
    big = bytes(200_000)
    asked = [avp(key, big) for key in (c.USER_NAME, c.SUBSCRIPTION_ID, c.TGPP_SGSN_MCC_MNC)]
    rig.open(pgw, pcrf, S, *asked, assign=[avp(c.CLASS, big)])
    [record] = rig.stored_sessions.values()
    assert sum(len(part) for part in record if isinstance(part, bytes)) < 20_000


def test_the_largest_message_that_the_header_allows_cannot_break_the_next_link():
    """With the Route-Record, its length would not fit in 24 bits."""
    _, pgw, pcrf = start(limits=Limits(message_size=1 << 24, send_buffer=1 << 28))
    pgw.send(sized(GOOD, (1 << 24) - 4))
    assert pcrf.take() == [] and not pcrf.buffer and not pcrf.closed
    assert not c.is_success(pgw.one().result)


def test_a_peers_control_characters_never_reach_the_log():
    rig, _, _ = start()
    stranger = rig.accept("evil\n\x1b[2J")
    stranger.send(stranger.common(c.CAPABILITIES_EXCHANGE, *stranger.capabilities()))
    [event] = rig.events("connection refused")
    assert "evil" in event["reason"] and event["reason"].isprintable()


def test_a_request_with_no_avps_at_all(live):
    rig, pgw, pcrf = live
    for wire, command in (pgw, c.CREDIT_CONTROL), (pcrf, c.RE_AUTH):
        assert wire.ask(Msg(0xC0, command, c.GX, [])).result == c.MISSING_AVP
    assert_still_serves(rig, pgw, pcrf)
