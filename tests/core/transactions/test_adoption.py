"""Sessions from before the proxy was put in."""

import pytest

from proxy.config.schema import Limits
from proxy.wire import codes as c
from tests.support.faults import (
    APN,
    GRACE,
    REQUEST,
    TERMINATION,
    UPDATE,
    S,
    assert_nothing_left,
    connect,
    crash,
    kind,
    logged_usage,
    start,
)
from tests.support.messages import command_for, rule, usage
from tests.support.rig import INTERNET, PCRF2, PGW


def test_an_unknown_live_session_is_adopted_with_its_groups():
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, UPDATE, 41, APN))
    update = pcrf.one()
    assert kind(update) == (S, UPDATE, 41) and not rig.sessions()
    pcrf.send(pcrf.accept(update))
    assert pgw.one().group_avps == []
    pgw, pcrf = crash(rig)
    pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
    assert pgw.one().session == S


@pytest.mark.parametrize("result", [c.UNKNOWN_SESSION_ID, c.UNABLE_TO_COMPLY, c.TOO_BUSY])
def test_it_is_not_adopted_on_a_failure(result):
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, UPDATE, 41))
    pcrf.answer_all(result)
    assert pgw.one().result == result
    assert_nothing_left(rig, pgw, pcrf)


@pytest.mark.parametrize("fault", ["timeout", "crash"])
def test_an_adoption_that_gets_no_answer_never_ends_the_live_session(fault):
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, UPDATE, 41))
    pcrf.take()
    if fault == "crash":
        pgw, pcrf = crash(rig)
    else:
        rig.advance(REQUEST + 1)
        assert pgw.one().result == c.UNABLE_TO_DELIVER
    assert_nothing_left(rig, pgw, pcrf)


def test_the_server_that_has_it_is_searched_for_and_then_bound():
    rig, pgw, pcrf = start()
    pcrf2 = connect(rig, PCRF2)
    pgw.send(pgw.ccr(S, UPDATE, 41, usage(9)))
    pcrf.answer_all(c.UNKNOWN_SESSION_ID)
    pcrf2.answer_all()
    assert pgw.one().result == c.SUCCESS and logged_usage(rig) == []
    pgw.send(pgw.ccr(S, UPDATE, 42))
    assert pcrf2.one().session == S
    rig.advance(GRACE + 1)
    assert pcrf.take() == []


@pytest.mark.parametrize("result", [c.SUCCESS, c.UNKNOWN_SESSION_ID])
def test_a_termination_replayed_hours_later_is_forwarded(result):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    request = pgw.send(pgw.ccr(S, TERMINATION, 1))
    pcrf.answer_all()
    pgw.take()
    rig.advance(3 * 3600, step=60)
    pgw.send(request.retransmitted())
    assert [kind(ccr) for ccr in pcrf.answer_all(result)] == [(S, TERMINATION, 1)]
    assert pgw.one().result == result
    assert_nothing_left(rig, pgw, pcrf)


def test_a_servers_request_for_an_unknown_session_reaches_the_client_it_names():
    _, pgw, pcrf = start()
    pcrf.send(pcrf.rar(S, rule("slow"), host=PGW))
    assert rule("slow") in pgw.answer_all()[0].avps and pcrf.one().result == c.SUCCESS


def test_with_the_table_full_an_unknown_session_still_flows():
    rig, pgw, pcrf = start(limits=Limits(sessions=1))
    rig.open(pgw, pcrf, f"{PGW};known")
    pgw.send(pgw.ccr(S, UPDATE, 41))
    assert pcrf.answer_all()[0].group_avps == []
    assert pgw.one().result == c.SUCCESS and rig.sessions() == {f"{PGW};known"}
