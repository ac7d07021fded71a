"""Sessions that go silent, expire or are refused."""

import pytest

from proxy.config.schema import Timeouts
from proxy.wire import codes as c
from tests.support.faults import (
    APN,
    GRACE,
    INITIAL,
    TERMINATION,
    UPDATE,
    S,
    assert_nothing_left,
    crash,
    kind,
    populate,
    reconnect,
    start,
)
from tests.support.messages import RELEASE, avp, command_for, experimental, rule
from tests.support.rig import INTERNET, PCRF, PGW

IDLE = 100


def idle():
    rig, pgw, pcrf = start(timeouts=Timeouts(idle=IDLE))
    rig.open(pgw, pcrf, S)
    return rig, pgw, pcrf


def test_an_idle_session_is_audited_with_a_bare_rar_and_stays_if_it_lives():
    rig, pgw, pcrf = idle()
    for _ in range(2):
        rig.advance(IDLE - 1, step=1)
        assert pgw.take() == []
        rig.advance(5)
        [audit] = pgw.answer_all()
        assert (audit.command, audit.session) == (c.RE_AUTH, S)
        assert (audit.text(c.ORIGIN_HOST), audit.text(c.DESTINATION_HOST)) == (PCRF, PGW)
        assert {a.key for a in audit.avps} == {263, 264, 296, 283, 293, 258, 285}
    assert pcrf.take() == [] and rig.groups(S) == {INTERNET}


def test_an_audit_that_gets_5002_ends_the_session_at_the_server():
    rig, pgw, pcrf = idle()
    rig.advance(IDLE + 4, step=1)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(1)
    assert [kind(ccr) for ccr in pcrf.answer_all()] == [(S, TERMINATION, 1)]
    assert_nothing_left(rig, pgw, pcrf)


@pytest.mark.parametrize("result", [None, c.TOO_BUSY, 4001, 5012])
def test_an_audit_that_shows_nothing_ends_nothing(result):
    rig, pgw, pcrf = idle()
    asked = 0
    for _ in range(2 * IDLE):
        rig.advance(1, step=1)
        asked += len(pgw.answer_all(result) if result else pgw.take())
    assert 0 < asked <= 20 and pcrf.take() == [] and rig.sessions() == {S}


def test_traffic_puts_the_audit_off():
    rig, pgw, pcrf = idle()
    for number in range(1, 4):
        rig.advance(IDLE - 10, step=1)
        pgw.send(pgw.ccr(S, UPDATE, number))
        pcrf.answer_all()
        assert not pgw.one().is_request


def test_the_audit_can_be_turned_off():
    rig, pgw, pcrf = start(timeouts=Timeouts(idle=0))
    rig.open(pgw, pcrf, S)
    rig.advance(3 * 86400, step=600)
    assert pgw.take() == [] and rig.sessions() == {S}


def test_the_audit_waits_for_a_client_that_is_down():
    rig, pgw, pcrf = idle()
    pgw.drop()
    rig.advance(3 * IDLE, step=1)
    assert pcrf.take() == [] and rig.sessions() == {S}
    pgw = reconnect(pgw)
    rig.advance(1)
    assert pgw.one().session == S


def test_idle_time_counts_across_a_restart():
    rig, pgw, pcrf = idle()
    pgw.send(pgw.ccr(S, UPDATE, 1))
    pcrf.answer_all()
    rig.advance(IDLE - 10, step=1)
    pgw, _ = crash(rig)
    rig.advance(14, step=1)
    assert pgw.one().session == S


@pytest.mark.parametrize(
    ("terms", "seconds"),
    [
        ({c.SESSION_TIMEOUT: 60}, 60),
        ({c.AUTHORIZATION_LIFETIME: 60}, 60),
        ({c.AUTHORIZATION_LIFETIME: 60, c.AUTH_GRACE_PERIOD: 30}, 90),
        ({c.AUTHORIZATION_LIFETIME: 60, c.SESSION_TIMEOUT: 200}, 60),
    ],
)
def test_a_session_past_its_time_is_checked_and_ended(terms, seconds):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, application=c.NASREQ, assign=[avp(*term) for term in terms.items()])
    rig.advance(seconds + GRACE - 1, step=1)
    assert pgw.take() == pcrf.take() == []
    rig.advance(5)
    assert len(pgw.answer_all(c.UNKNOWN_SESSION_ID)) == 1
    rig.advance(1)
    assert [r.command for r in pcrf.answer_all(c.UNKNOWN_SESSION_ID)] == [c.SESSION_TERMINATION]
    assert_nothing_left(rig, pgw, pcrf)


@pytest.mark.parametrize("term", [(c.SESSION_TIMEOUT, 0), (c.AUTHORIZATION_LIFETIME, 0xFFFFFFFF)])
def test_the_values_for_no_limit(term):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, application=c.NASREQ, assign=[avp(*term)])
    rig.advance(600, step=2)
    assert pgw.take() == [] and rig.sessions() == {S}


def test_reauthorization_renews_the_lifetime():
    rig, pgw, pcrf = start()
    lifetime = avp(c.AUTHORIZATION_LIFETIME, 60)
    rig.open(pgw, pcrf, S, application=c.NASREQ, assign=[lifetime])
    for _ in range(3):
        rig.advance(55, step=1)
        pgw.send(pgw.aar(S))
        pcrf.answer_all(c.SUCCESS, lifetime)
        assert not pgw.one().is_request


def test_nothing_is_kept_where_the_server_keeps_no_state():
    rig, pgw, pcrf = start()
    stateless = avp(c.AUTH_SESSION_STATE, c.NO_STATE_MAINTAINED)
    assert rig.open(pgw, pcrf, S, application=c.NASREQ, assign=[stateless]).result == c.SUCCESS
    assert_nothing_left(rig, pgw, pcrf)


@pytest.mark.parametrize("refusal", [(5003,), (4001,), (None, experimental(5140))])
def test_nothing_is_kept_for_a_refused_session(refusal):
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.answer_all(*refusal)
    assert pgw.one().result == (refusal[0] or 5140) and not rig.stored_sessions
    assert_nothing_left(rig, pgw, pcrf)


def test_success_in_an_experimental_result_opens_the_session():
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.answer_all(None, experimental(2001))
    assert rig.sessions() == {S}


def test_skipped_request_numbers_go_as_they_are():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    for number in 5, 6, 900:
        pgw.send(pgw.ccr(S, UPDATE, number))
        assert kind(pcrf.answer_all()[0]) == kind(pgw.one()) == (S, UPDATE, number)


@pytest.mark.parametrize("refusal", [(4002,), (None, experimental(c.PENDING_TRANSACTION))])
def test_a_4xxx_answer_to_a_rar_that_crosses_an_update_leaves_the_session(refusal):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    pgw.send(pgw.ccr(S, UPDATE, 1))
    pcrf.send(pcrf.rar(S, rule("slow"), host=PGW))
    pgw.answer_all(*refusal)
    pcrf.answer_all()
    assert (pcrf.one().result, pgw.one().result) == (refusal[0] or 4144, c.SUCCESS)
    rig.advance(3 * GRACE, step=1)
    assert pcrf.take() == [] and rig.groups(S) == {INTERNET}


def test_no_rar_goes_to_a_session_that_has_just_ended():
    rig, pgw, pcrf = start()
    _, other = populate(rig, pgw, pcrf, 2)
    pgw.send(pgw.ccr(S, TERMINATION, 1))
    pcrf.take()
    assert pcrf.ask(pcrf.rar(S, rule("slow"), host=PGW)).result == c.UNKNOWN_SESSION_ID
    pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
    assert [copy.session for copy in pgw.answer_all()] == [other]
    assert pcrf.one().result == c.SUCCESS


def test_a_client_that_agrees_to_a_release_and_never_terminates_is_asked_and_then_stood_in_for():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    pcrf.send(pcrf.rar(S, RELEASE, host=PGW))
    pgw.answer_all()
    pcrf.take()
    rig.advance(GRACE - 1)
    assert pcrf.take() == []
    rig.advance(2)
    assert pcrf.take() == [] and len(pgw.answer_all(c.UNKNOWN_SESSION_ID)) == 1
    rig.advance(1)
    assert [kind(ccr) for ccr in pcrf.answer_all()] == [(S, TERMINATION, 1)]
    assert_nothing_left(rig, pgw, pcrf)
