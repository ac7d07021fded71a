"""Back-pressure first, then shedding in order of worth; and each limit names itself."""

import itertools

import pytest

from proxy.config.schema import Client, Limits
from proxy.wire import codes as c
from tests.support.faults import (
    APN,
    GRACE,
    INITIAL,
    REQUEST,
    TERMINATION,
    UPDATE,
    S,
    assert_nothing_left,
    connect,
    kind,
    populate,
    start,
)
from tests.support.messages import Host, avp, command_for, info, rule, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2

PENDING = 100
_serials = itertools.count()


def loaded(**limits):
    rig, pgw, pcrf = start(limits=Limits(**{"pending": PENDING} | limits))
    return rig, pgw, pcrf, populate(rig, pgw, pcrf, 3 * PENDING)


def new(pgw, *avps, **where):
    return pgw.ccr(f"{pgw.identity};new{next(_serials)}", INITIAL, 0, APN, *avps, **where)


def fill(pgw, requests):
    """Send until one is shed. Returns that answer."""
    for request in requests:
        pgw.send(request)
        if pgw.inbox:
            return pgw.one()
    raise AssertionError("nothing was shed")


def news(pgw, *avps):
    return (new(pgw, *avps) for _ in range(10 * PENDING))


def updates(pgw, sessions, *avps):
    return (pgw.ccr(session, UPDATE, 1, *avps) for session in sessions)


def test_new_sessions_are_shed_first_then_updates_and_never_terminations_or_watchdogs():
    rig, pgw, pcrf, sessions = loaded()
    shed = fill(pgw, news(pgw))
    assert (shed.result, shed.flags & c.ERROR) == (c.TOO_BUSY, c.ERROR)
    assert "limits.pending" in shed.error and shed.session.encode() not in rig.stored_sessions
    opened = len(pcrf.take())
    assert fill(pgw, updates(pgw, sessions[:PENDING])).result == c.TOO_BUSY
    assert opened < opened + len(pcrf.take()) <= PENDING
    pgw.send(*[pgw.ccr(session, TERMINATION, 1) for session in sessions[-PENDING:]])
    assert pgw.take() == [] and len(pcrf.take()) == PENDING
    assert pgw.ask(pgw.common(c.DEVICE_WATCHDOG)).result == c.SUCCESS


def test_terminations_past_every_bound_are_kept_and_delivered():
    rig, pgw, pcrf, sessions = loaded()
    pgw.send(*[pgw.ccr(session, TERMINATION, 1, usage(1)) for session in sessions])
    assert len(pcrf.inbox) <= 2 * PENDING
    delivered = pcrf.answer_all()
    rig.advance(3)
    delivered += pcrf.answer_all()
    assert sorted(ccr.session for ccr in delivered if usage(1) in ccr.avps) == sorted(sessions)
    assert c.TOO_BUSY not in {answer.result for answer in pgw.take()}
    assert_nothing_left(rig, pgw, pcrf)


def test_drmp_orders_the_shedding():
    """RFC 7944: 0 is the highest priority, and a request without one has 10."""
    _, pgw, pcrf, _ = loaded()
    for priority in [avp(c.DRMP, 15)], [], [avp(c.DRMP, 5)], [avp(c.DRMP, 0)]:
        assert fill(pgw, news(pgw, *priority)).result == c.TOO_BUSY
        passed = pcrf.take()
        assert passed and all(p in request.avps for request in passed for p in priority)


@pytest.mark.parametrize("priority", [0, 15, 16, 0xFFFFFFFF])
def test_no_priority_passes_the_limit_or_sheds_a_termination(priority):
    _, pgw, pcrf, sessions = loaded()
    fill(pgw, updates(pgw, sessions, avp(c.DRMP, priority)))
    assert len(pcrf.take()) <= PENDING
    pgw.send(pgw.ccr(sessions[-1], TERMINATION, 1, avp(c.DRMP, priority)))
    assert kind(pcrf.one()) == (sessions[-1], TERMINATION, 1)


def test_the_sender_is_slowed_before_anything_is_shed():
    _, pgw, _, _ = loaded()
    pgw.send(new(pgw))
    assert not pgw.link.throttled
    pgw.send(*[new(pgw) for _ in range(PENDING // 2)])
    assert pgw.link.throttled and pgw.take() == []


def test_it_recovers_as_soon_as_the_server_answers():
    rig, pgw, pcrf, _ = loaded()
    fill(pgw, news(pgw))
    pcrf.answer_all()
    pgw.take()
    assert rig.open(pgw, pcrf, f"{PGW};after").result == c.SUCCESS


def test_a_slow_server_goes_on_doing_useful_work_under_the_default_limits():
    """Unless the proxy sheds, the queue outgrows timeouts.request and every answer is late."""
    rig, pgw, pcrf = start()
    for tenth in range(300):
        pgw.send(*[new(pgw) for _ in range(30)])
        pcrf.send(*map(pcrf.accept, pcrf.inbox[:10]))
        del pcrf.inbox[:10]
        rig.advance(0.1)
        if tenth == 199:
            pgw.take()
    results = [answer.result for answer in pgw.take()]
    assert results.count(c.SUCCESS) > 700 and results.count(c.TOO_BUSY) > 1500


@pytest.mark.parametrize("delay", [0.01, 1.0])
def test_a_server_that_keeps_up_is_shed_nothing_for_a_burst_or_a_lost_request(delay):
    rig, pgw, pcrf = start()
    pgw.send(new(pgw))
    pcrf.take()
    for count in 1, 1, 1, 1, 500, 1:
        pgw.send(*[new(pgw) for _ in range(count)])
        rig.advance(delay)
        pcrf.answer_all()
    assert c.TOO_BUSY not in {answer.result for answer in pgw.take()}


@pytest.mark.parametrize("offset", [0, 0.25, 0.28, 0.4])
def test_one_pause_of_a_fast_server_sheds_nothing(offset):
    rig, pgw, pcrf = start()
    rig.advance(offset, step=0.01)
    pgw.send(*[new(pgw) for _ in range(200)])
    rig.advance(0.7, step=0.01)
    for _ in range(60):
        answered, pcrf.inbox = pcrf.inbox[:20], pcrf.inbox[20:]
        pcrf.send(*map(pcrf.accept, answered))
        rig.advance(0.01)
        pgw.send(*[new(pgw) for _ in range(20)])
    assert {answer.result for answer in pgw.take()} == {c.SUCCESS}


def test_a_stalled_server_neither_slows_the_client_nor_sheds_for_another():
    rig, pgw, _, sessions = loaded()
    pcrf2 = connect(rig, PCRF2)
    rig.advance(1)
    fill(pgw, updates(pgw, sessions))
    assert not pgw.link.throttled
    assert rig.open(pgw, pcrf2, f"{PGW};elsewhere").result == c.SUCCESS


def test_what_waits_for_a_server_that_does_not_read_is_bounded():
    limit = 1 << 16
    rig, pgw, pcrf, sessions = loaded(pending=100_000, send_buffer=limit)
    pcrf.reads = False
    filler = avp(9999, bytes(1000), 0)
    assert "limits.send_buffer" in fill(pgw, updates(pgw, sessions, filler)).error
    pgw.send(*[pgw.ccr(session, TERMINATION, 2, filler) for session in sessions])
    rig.advance(5 * GRACE, step=0.5)
    assert pcrf.link.unsent <= limit


def test_a_stalled_client_does_not_hold_up_a_fan_out_to_another():
    rig, pgw, pcrf = start(client=(Client(identity="pgw*.example.net", window=4),))
    pgw2 = connect(rig, PGW2)
    stalled, healthy = populate(rig, pgw, pcrf, 20), populate(rig, pgw2, pcrf, 20)
    pgw.mute = True
    rig.advance(1)
    pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
    assert {copy.session for copy in pgw2.answer_all()} == set(healthy)
    rig.advance(REQUEST + 1)
    assert pcrf.take()[0].failed_sessions == set(stalled)


def test_a_servers_requests_to_a_slow_client_are_shed_too():
    _, pgw, pcrf, sessions = loaded()
    shed = fill(pcrf, (pcrf.rar(session, rule("slow"), host=PGW) for session in sessions))
    assert shed.result == c.TOO_BUSY and len(pgw.take()) <= PENDING


# Limits


def test_limits_sessions():
    rig, pgw, pcrf = start(limits=Limits(sessions=3))
    populate(rig, pgw, pcrf, 3)
    answer = pgw.ask(new(pgw))
    assert answer.result == c.TOO_BUSY and "limits.sessions (3)" in answer.error
    pgw.send(pgw.ccr(S, TERMINATION, 1))
    pcrf.answer_all()
    pgw.take()
    assert rig.open(pgw, pcrf, f"{PGW};next").result == c.SUCCESS


@pytest.mark.parametrize("limit", ["groups", "groups_per_session"])
def test_a_servers_groups_past_a_limit_end_the_session(limit):
    """RFC 9390 §4.2.1: a client that cannot keep an assignment ends the session."""
    rig, pgw, pcrf = start(limits=Limits(**{limit: 3}))
    groups = [info(f"{PCRF};{number}") for number in range(3)]
    assert rig.open(pgw, pcrf, f"{PGW};fits", assign=groups[:2]).result == c.SUCCESS
    answer = rig.open(pgw, pcrf, S, assign=groups)
    assert answer.result == c.RESOURCES_EXCEEDED and f"limits.{limit}" in answer.error
    rig.advance(1)
    assert kind(pcrf.one()) == (S, TERMINATION, 1) and len(rig.table.groups) == 3


def test_the_policy_makes_no_group_past_limits_groups_and_the_session_opens():
    rig, pgw, pcrf = start(limits=Limits(groups=3))
    for number in range(6):
        assert rig.open(pgw, pcrf, f"{PGW};{number}", apn=f"apn{number}").result == c.SUCCESS
    assert len(rig.table.groups) == 3
    assert "limits.groups" in str(rig.log)


def test_limits_hosts():
    rig, pgw, pcrf = start(limits=Limits(hosts=4), client=(Client(identity=PGW, agent=True),))
    shed = fill(pgw, (new(Host(f"gw{number}.example.net")) for number in range(5)))
    assert shed.result == c.TOO_BUSY and "limits.hosts (4)" in shed.error
    pcrf.answer_all(c.USER_UNKNOWN)
    rig.advance(3)
    pgw.send(new(Host("later.example.net")))
    assert pcrf.one().text(c.ORIGIN_HOST) == "later.example.net"


def test_limits_peers():
    rig, pgw, _ = start(limits=Limits(peers=3))
    late = rig.accept(PGW2)
    cea = late.ask(late.common(c.CAPABILITIES_EXCHANGE, *late.capabilities()))
    assert "limits.peers (3)" in cea.error and late.closed
    pgw.drop()
    rig.advance(2)
    assert not connect(rig, PGW2).closed


def test_connections_without_a_cer_are_bounded_in_count_and_time():
    rig, pgw, _ = start(limits=Limits(handshakes=3))
    silent = [rig.accept("stranger") for _ in range(5)]
    assert [wire.closed for wire in silent] == [True, True, False, False, False]
    assert not connect(rig, PGW2).closed
    rig.advance(10.2)
    assert all(wire.closed for wire in silent) and not pgw.closed
    reasons = {event["reason"] for event in rig.events("connection refused")}
    assert reasons == {"limits.handshakes (3) is reached", "no CER within timeouts.handshake"}


def test_requests_that_wait_for_one_session_are_bounded():
    rig, pgw, pcrf = start(client=(Client(identity=PGW),))
    rig.open(pgw, pcrf, S)
    pcrf.send(pcrf.rar(S, rule("first"), *command_for(INTERNET)))
    shed = fill(pcrf, (pcrf.rar(S, rule("next"), host=PGW) for _ in range(65)))
    assert shed.result == c.TOO_BUSY and len(pgw.answer_all()) == 65
