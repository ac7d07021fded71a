"""A usage report reaches the server, or else the usage log."""

import pytest

from proxy.config.schema import Limits
from proxy.wire import codes as c
from tests.support.faults import (
    GRACE,
    QUOTA,
    REQUEST,
    TERMINATION,
    UPDATE,
    S,
    assert_nothing_left,
    connect,
    is_resent,
    kind,
    logged_usage,
    reconnect,
    restart,
    servers,
    start,
)
from tests.support.messages import ALL_GROUPS, RELEASE, avp, command_for, experimental, rule, usage
from tests.support.rig import INTERNET, PCRF2, PGW

USED = avp(c.USED_SERVICE_UNIT, [avp(c.CC_TOTAL_OCTETS, (500).to_bytes(8))])


def metered(**settings):
    rig, pgw, pcrf = start(**settings)
    rig.open(pgw, pcrf, S, assign=[QUOTA])
    return rig, pgw, pcrf


@pytest.mark.parametrize("request_type", [UPDATE, TERMINATION])
@pytest.mark.parametrize("result", [c.UNKNOWN_SESSION_ID, c.UNABLE_TO_COMPLY])
@pytest.mark.parametrize(
    ("application", "report"),
    [(c.GX, usage(500)), (c.GY, USED), (c.GY, avp(c.MULTIPLE_SERVICES_CREDIT_CONTROL, [USED]))],
    ids=["gx", "gy", "gy-mscc"],
)
def test_rejected_usage_is_logged_whole_and_counted(request_type, result, application, report):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, application=application)
    request = pgw.send(pgw.ccr(S, request_type, 1, report, application=application))
    pcrf.answer_all(result)
    assert pgw.one().result == result
    assert logged_usage(rig) == [(result, request)] and rig.core.node.counts["usage_rejected"] == 1


@pytest.mark.parametrize(
    ("report", "answer"),
    [
        (usage(500), (c.SUCCESS,)),
        (usage(500), (c.CREDIT_LIMIT_REACHED,)),  # RFC 8506 §9.1: the used units are deducted
        (usage(500), (None, experimental(c.PENDING_TRANSACTION))),  # the client sends it again
        (QUOTA, (c.UNABLE_TO_COMPLY,)),
    ],
)
def test_what_is_not_logged(report, answer):
    rig, pgw, pcrf = metered()
    pgw.send(pgw.ccr(S, UPDATE, 1, report))
    pcrf.answer_all(*answer)
    assert len(pgw.take()) == 1 and logged_usage(rig) == []


@pytest.mark.parametrize("fault", ["down", "lost", "silent"])
def test_usage_in_an_update_that_cannot_be_delivered_is_logged(fault):
    rig, pgw, pcrf = metered()
    if fault == "down":
        pcrf.drop()
    request = pgw.send(pgw.ccr(S, UPDATE, 1, usage(500)))
    if fault == "lost":
        pcrf.drop()
    rig.advance(REQUEST + 1)
    assert pgw.one().result == c.UNABLE_TO_DELIVER and logged_usage(rig) == [(3002, request)]


@pytest.mark.parametrize("known", [True, False])
def test_a_termination_waits_for_its_server_however_long_and_across_a_crash(known):
    rig, pgw, pcrf = metered() if known else start()
    pcrf.drop()
    assert pgw.ask(pgw.ccr(S, TERMINATION, 1, usage(500))).result == c.SUCCESS
    rig.advance(3600, step=10)
    rig.restart()
    pcrf = connect(rig, pcrf.identity)
    rig.advance(GRACE + 1)
    [paid] = pcrf.answer_all()
    assert kind(paid) == (S, TERMINATION, 1) and usage(500) in paid.avps
    assert logged_usage(rig) == []
    assert_nothing_left(rig, pcrf)


def test_a_termination_that_a_busy_server_turns_away_is_sent_again_as_a_new_request():
    rig, pgw, pcrf = metered()
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    pcrf.answer_all(c.TOO_BUSY)
    pgw.take()
    rig.advance(3)
    [again] = pcrf.answer_all()
    assert usage(500) in again.avps
    assert not is_resent(again) and again.end_to_end != request.end_to_end
    assert_nothing_left(rig, pgw, pcrf)


def test_a_termination_that_is_turned_away_for_good_is_logged_once():
    rig, pgw, pcrf = metered()
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    tries = []
    for _ in range(120):
        tries += pcrf.answer_all(c.TOO_BUSY)
        rig.advance(0.5, step=0.5)
    request.end_to_end = tries[-1].end_to_end
    assert pgw.one().result == c.SUCCESS and logged_usage(rig) == [(c.TOO_BUSY, request)]
    assert_nothing_left(rig, pgw, pcrf)


def test_usage_that_is_owed_to_a_server_taken_out_of_the_configuration_is_logged():
    rig, pgw, pcrf = metered()
    pcrf.drop()
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    rig.reload(server=tuple(server for server in servers() if server.identity == PCRF2))
    rig.advance(GRACE)
    assert logged_usage(rig) == [(c.UNABLE_TO_DELIVER, request)] and not rig.stored_sessions


def test_a_server_is_not_told_5002_while_usage_waits_for_it():
    rig, pgw, pcrf = metered()
    pcrf.drop()
    pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    pcrf = reconnect(pcrf)
    pcrf.send(pcrf.rar(S, rule("slow"), host=PGW))
    rig.advance(0.5)
    answer, termination = pcrf.take()
    assert answer.result == c.TOO_BUSY and usage(500) in termination.avps


def test_the_clients_own_termination_takes_the_place_of_the_proxys():
    rig, pgw, pcrf = metered()
    pcrf.send(pcrf.rar(S, rule("slow"), host=PGW))
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    pcrf.take()
    rig.advance(GRACE - 1)
    pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    rig.advance(3)  # past the grace period, with the client's pending
    [only] = pcrf.answer_all()
    assert usage(500) in only.avps and pgw.one().result == c.SUCCESS
    assert_nothing_left(rig, pgw, pcrf)


def test_usage_that_comes_after_the_proxys_own_termination_is_logged():
    rig, pgw, pcrf = metered()
    pgw = restart(pgw)
    rig.advance(GRACE + 1)
    own = pcrf.one()
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    pcrf.send(pcrf.answer(own))
    pcrf.answer_all(c.UNKNOWN_SESSION_ID)
    assert logged_usage(rig) == [(c.UNKNOWN_SESSION_ID, request)]


def test_a_group_termination_never_overtakes_usage_that_is_still_owed():
    rig, pgw, pcrf = metered()
    rig.open(pgw, pcrf, f"{PGW};2")
    pcrf.send(pcrf.rar(S, RELEASE, *command_for(INTERNET, action=ALL_GROUPS)))
    pgw.answer_all()
    pcrf.take()
    pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)), pgw.ccr(f"{PGW};2", TERMINATION, 1))
    pcrf.send(pcrf.answer(pcrf.one(), c.TOO_BUSY))
    rig.advance(GRACE + 5)
    for request in pcrf.take():
        assert not request.get(c.GROUP_RESPONSE_ACTION)
        if usage(500) in request.avps:
            return
    pytest.fail("the usage was not sent again")


def test_usage_in_a_request_that_is_shed_is_logged():
    rig, pgw, _ = metered(limits=Limits(pending=10))
    requests = [pgw.ccr(S, UPDATE, number, usage(number)) for number in range(1, 13)]
    pgw.send(*requests)
    assert logged_usage(rig) == [(c.TOO_BUSY, request) for request in requests[9:]]
