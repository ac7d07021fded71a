"""Each usage report has one owner: the server, the proxy, or the client and the usage log."""

import pytest
from msgspec import msgpack

from proxy.wire import codes as c
from tests.core.groups.scene import NORTH, SLOW, Scene, take_answer
from tests.support.faults import (
    GRACE,
    INITIAL,
    QUOTA,
    REQUEST,
    TERMINATION,
    S,
    connect,
    crash,
    kind,
    logged_usage,
    restart,
    start,
)
from tests.support.messages import ALL_GROUPS, CAPABLE, avp, command_for, info, usage
from tests.support.rig import PCRF, PGW

USED = usage(500)
CARD = f"{PGW};card"
FAULTS = pytest.mark.parametrize("fault", ["away", "silent", "busy", "lost"])


def metered(*avps):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, *avps, assign=[QUOTA])
    return rig, pgw, pcrf


def terminate_despite(fault, rig, pgw, pcrf, *avps):
    """Returns the request, its answer, and the server, which is willing again."""
    if fault == "away":
        pcrf.drop()
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, USED, *avps))
    if fault == "silent":
        rig.advance(REQUEST + 0.2)
    elif fault == "busy":
        pcrf.send(pcrf.answer(pcrf.one(), c.TOO_BUSY))
    elif fault == "lost":
        pcrf.drop()
    pcrf.take()
    return request, pgw.one(), connect(rig, PCRF) if pcrf.closed else pcrf


def delivered(rig, pcrf):
    found = []
    for _ in range(3 * int(GRACE)):
        rig.advance(1)
        found += pcrf.answer_all()
    return found


@FAULTS
def test_a_stored_termination_is_confirmed_and_delivered_once(fault):
    rig, pgw, pcrf = metered()
    request, answer, pcrf = terminate_despite(fault, rig, pgw, pcrf)
    assert (answer.result, kind(answer)) == (c.SUCCESS, (S, TERMINATION, 1))
    assert pgw.ask(request.retransmitted()).result == c.SUCCESS
    [paid] = delivered(rig, pcrf)
    assert USED in paid.avps and paid.all(c.ROUTE_RECORD) == [PGW.encode()]
    pgw, pcrf = crash(rig)
    assert pgw.ask(request.retransmitted()).result == c.SUCCESS
    assert delivered(rig, pcrf) == logged_usage(rig) == []


@FAULTS
def test_a_termination_that_cannot_be_stored_is_refused_and_logged_and_never_delivered(fault):
    rig, pgw, pcrf = metered()
    rig.store_fails = True
    request, answer, pcrf = terminate_despite(fault, rig, pgw, pcrf)
    assert answer.result == c.UNABLE_TO_DELIVER and "store" in answer.error
    rig.store_fails = False
    [own] = delivered(rig, pcrf)
    assert USED not in own.avps and kind(own) == (S, TERMINATION, 2)
    assert logged_usage(rig) == [(c.UNABLE_TO_DELIVER, request)]


def test_a_termination_that_was_stored_before_the_store_failed_is_the_proxys():
    rig, pgw, pcrf = metered()
    pgw.send(pgw.ccr(S, TERMINATION, 1, USED))
    rig.store_fails = True
    pcrf.drop()
    assert pgw.one().result == c.SUCCESS and logged_usage(rig) == []


def test_no_2001_leaves_before_the_store_has_said_yes():
    rig, pgw, pcrf = metered()
    pcrf.drop()
    rig.core.receive(pgw.link, bytes(pgw.ccr(S, TERMINATION, 1, USED)))
    assert rig.core.take_output() == []
    rig.store_fails = True
    rig.settle()
    assert pgw.one().result == c.UNABLE_TO_DELIVER


@pytest.mark.parametrize("stored", [True, False])
def test_the_same_holds_for_the_usage_in_a_group_termination(stored):
    rig, pgw, pcrf = metered(CAPABLE, info(CARD))
    rig.store_fails = not stored
    command = command_for(CARD, action=ALL_GROUPS)
    request, answer, pcrf = terminate_despite("away", rig, pgw, pcrf, *command)
    rig.store_fails = False
    assert answer.result == (c.SUCCESS if stored else c.UNABLE_TO_DELIVER)
    assert [USED in ccr.avps for ccr in delivered(rig, pcrf)] == [stored]
    assert logged_usage(rig) == [(c.UNABLE_TO_DELIVER, request)] * (not stored)


def test_a_second_termination_with_more_usage_does_not_replace_the_stored_one():
    rig, pgw, pcrf = metered()
    pcrf.drop()
    pgw.ask(pgw.ccr(S, TERMINATION, 1, USED))
    second = pgw.send(pgw.ccr(S, TERMINATION, 2, usage(7)))
    assert pgw.one().result == c.UNABLE_TO_DELIVER
    assert [USED in ccr.avps for ccr in delivered(rig, connect(rig, PCRF))] == [True]
    assert logged_usage(rig) == [(c.UNABLE_TO_DELIVER, second)]


def ended_by_the_proxy():
    rig, pgw, pcrf = metered()
    pgw = restart(pgw)
    assert [kind(ccr) for ccr in delivered(rig, pcrf)] == [(S, TERMINATION, 1)]
    return rig, pgw, pcrf


@pytest.mark.parametrize("hours", [0, 20])
@pytest.mark.parametrize("crashed", [False, True])
def test_a_late_termination_does_not_get_the_number_of_the_proxys_own(hours, crashed):
    rig, pgw, pcrf = ended_by_the_proxy()
    rig.advance(3600 * hours, step=20)
    if crashed:
        pgw, pcrf = crash(rig)
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, USED))
    assert [kind(ccr) for ccr in pcrf.answer_all(c.UNKNOWN_SESSION_ID)] == [(S, TERMINATION, 2)]
    assert kind(pgw.one()) == (S, TERMINATION, 1)
    assert logged_usage(rig) == [(c.UNKNOWN_SESSION_ID, request)]


def test_a_new_session_with_that_id_begins_its_own_series():
    _rig, pgw, pcrf = ended_by_the_proxy()
    pgw.send(pgw.ccr(S, INITIAL, 0), pgw.ccr(S, c.UPDATE_REQUEST, 1))
    assert [ccr.number(c.CC_REQUEST_NUMBER) for ccr in pcrf.take()] == [0, 1]


def test_what_is_remembered_goes_after_a_day():
    rig, _, _ = ended_by_the_proxy()
    rig.advance(86400, step=20)
    assert not [key for key in rig.stored_entries if key.startswith(b"ended:")]


def test_while_too_many_have_ended_to_remember_a_late_termination_is_logged():
    rig, pgw, pcrf = start()
    until = rig.core.node.second + 3600
    stored = [(b"%d" % n, msgpack.encode((until, 0, 0, 1, False, True))) for n in range(1 << 17)]
    rig.core.tracker.ended.restore(stored)
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, USED))
    assert len(pcrf.answer_all()) == 1 and logged_usage(rig) == [(5002, request)]


def test_a_group_acr_reports_for_the_named_session_alone():
    _rig, pgw, aaa = start()
    sessions = [f"{PGW};{n}" for n in range(3)]
    for session in sessions:
        pgw.send(pgw.aar(session, CAPABLE, info(CARD)))
        aaa.answer_all()
    pgw.take()
    octets = avp(363, (7777).to_bytes(8))
    pgw.send(pgw.request(c.ACCOUNTING, c.NASREQ, S, octets, *command_for(CARD)))
    assert [(acr.session, octets in acr.avps) for acr in aaa.answer_all()] == [(S, True)]
    answer = pgw.one()
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, set(sessions) - {S})


def test_a_late_termination_is_renumbered_also_while_the_store_fails():
    rig, pgw, pcrf = metered()
    pgw = restart(pgw)
    rig.advance(GRACE + 2, step=1)
    assert [kind(own) for own in pcrf.answer_all()] == [(S, TERMINATION, 1)]
    rig.store_fails = True
    rig.advance(0)
    pgw.send(pgw.ccr(S, TERMINATION, 1, USED))
    assert kind(pcrf.one()) == (S, TERMINATION, 2)


def test_usage_in_the_answer_to_a_push_is_logged():
    scene = Scene(1)
    scene.push(scene.rar("s0", CAPABLE))
    scene.rig.advance(1)
    scene.server.send(scene.server.accept(scene.server.one(), SLOW))
    scene.client.send(scene.client.answer(scene.client.one(), c.SUCCESS, USED))
    assert len(scene.rig.rejected_usage) == 1


@pytest.mark.parametrize("to_group", [False, True])
def test_usage_in_a_late_answer_to_a_rar_is_logged(to_group):
    scene = Scene(1)
    scene.server.send(scene.group_rar(SLOW) if to_group else scene.rar("s0", SLOW))
    request = scene.client.one()
    scene.rig.advance(REQUEST + 1, step=1)
    scene.client.send(scene.client.answer(request, c.SUCCESS, USED))
    assert len(scene.rig.rejected_usage) == 1


def test_a_second_termination_with_the_same_number_and_other_usage_is_logged():
    scene = Scene(1, c.GY)
    scene.server.drop()
    for octets in 1, 2:
        scene.client.send(scene.client.ccr("s0", TERMINATION, 1, usage(octets), application=c.GY))
    assert [answer.result for answer in scene.client.take()] == [c.SUCCESS, c.UNABLE_TO_DELIVER]
    [logged] = scene.rig.rejected_usage
    assert bytes(usage(2)) in logged.message


def test_a_group_termination_that_is_resent_after_a_crash_is_delivered_and_not_logged():
    scene = Scene(3, aware_server=False, asks=(CAPABLE, info(NORTH)))
    request = scene.termination("s0", USED, *command_for(NORTH))
    scene.client.send(request)
    scene.rig.restart()
    scene.connect()
    scene.client.send(request.retransmitted())
    scene.rig.advance(GRACE + 1, step=0.5)
    assert [ccr.session for ccr in scene.serve() if USED in ccr.avps] == ["s0"]
    assert not scene.rig.rejected_usage


def test_a_failed_group_acr_is_answered_with_its_record_type_and_number():
    scene = Scene(2, c.NASREQ, aware_server=False, asks=(CAPABLE, info(NORTH)))
    record = [avp(c.ACCOUNTING_RECORD_TYPE, 3), avp(c.ACCOUNTING_RECORD_NUMBER, 1)]
    for result in c.SUCCESS, c.UNABLE_TO_COMPLY:
        avps = *record, *command_for(NORTH)
        scene.client.send(scene.client.request(c.ACCOUNTING, c.NASREQ, "s0", *avps, host=PCRF))
        scene.server.send(scene.server.answer(scene.server.one(), result, *record))
        assert [a for a in take_answer(scene.client).avps if a in record] == record


@pytest.mark.parametrize("size", [1100, 5000])
def test_a_long_service_context_is_repeated_whole_or_not_at_all(size):
    context = avp(c.SERVICE_CONTEXT_ID, "x" * size)
    scene = Scene(1, c.GY, asks=[context])
    scene.push(scene.rar("s0"), result=c.UNKNOWN_SESSION_ID)
    scene.rig.advance(GRACE + 1, step=1)
    repeated = [a for a in scene.server.one().avps if a.key == c.SERVICE_CONTEXT_ID]
    assert repeated == ([context] if size == 1100 else [])


def test_after_a_crash_a_retried_termination_is_sent_as_the_retry_that_the_server_has():
    scene = Scene(1, c.GY)
    scene.trip(scene.termination("s0", USED), result=c.TOO_BUSY)
    scene.rig.advance(3, step=0.5)
    retry = scene.server.one()
    scene.rig.restart()
    scene.connect()
    scene.rig.advance(GRACE + 1, step=0.5)
    again = scene.server.take()[0]
    assert again.end_to_end == retry.end_to_end and again.flags & c.RETRANSMITTED
