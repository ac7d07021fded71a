"""Policy in an answer that the gateway does not get reaches it in a RAR, or the server hears."""

from itertools import pairwise

import pytest

from proxy.core.groups.operator import OperatorCommand
from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene, answer_each
from tests.support.faults import REQUEST, UPDATE, S, crash, reconnect, start
from tests.support.messages import (
    CAPABLE,
    GROUP_KEYS,
    avp,
    command_for,
    experimental,
    info,
    parse,
    rule,
)
from tests.support.rig import INTERNET, PCRF, PGW

VIDEO = rule("video")
REPORT = avp(
    c.CHARGING_RULE_REPORT, [avp(c.CHARGING_RULE_NAME, "video"), avp(c.PCC_RULE_STATUS, 1)]
)


def prompted():
    """Returns the proxy's own CCR-U too."""
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    rig.advance(60, step=1)
    pcrf.send(pcrf.rar(S, host=PGW))
    pgw.answer_all()
    rig.advance(0.2)
    return rig, pgw, pcrf, pcrf.take()[-1]


@pytest.mark.parametrize("sender", ["proxy", "client"])
def test_policy_in_a_late_answer_is_pushed(sender):
    rig, pgw, pcrf, update = prompted()
    if sender == "client":
        pcrf.send(pcrf.accept(update))
        pgw.send(pgw.ccr(S, UPDATE, 1))
        update = pcrf.one()
    rig.advance(REQUEST + 0.2)
    pgw.take()
    pcrf.send(pcrf.accept(update, VIDEO))
    push = pgw.one()
    assert (push.command, VIDEO in push.avps) == (c.RE_AUTH, True)


@pytest.mark.parametrize(
    "key", [418, c.LOAD, c.REDIRECT_HOST, *[c.TGPP | n for n in (618, 1000, 2822)]]
)
def test_a_push_has_only_what_a_rar_may_hold(key):
    _, pgw, pcrf, update = prompted()
    vendors = avp(9 << 32 | 131250, "a vendor's own policy")
    pcrf.send(pcrf.accept(update, avp(key, 1), VIDEO, vendors))
    assert pgw.one().avps[-3:] == [avp(c.RE_AUTH_REQUEST_TYPE, 0), VIDEO, vendors]


@pytest.mark.parametrize(
    "result", [[c.SUCCESS], [None, experimental(5142)], [None, experimental(4141)]]
)
def test_a_rule_report_in_the_raa_goes_to_the_server(result):
    _, pgw, pcrf, update = prompted()
    pcrf.send(pcrf.accept(update, VIDEO))
    pgw.answer_all(*result, REPORT)
    report = pcrf.one()
    assert REPORT in report.avps and report.number(c.CC_REQUEST_NUMBER) == 2


def test_a_refusal_without_a_report_reaches_the_server_as_one():
    _, pgw, pcrf, update = prompted()
    defined = avp(c.CHARGING_RULE_DEFINITION, [avp(c.CHARGING_RULE_NAME, "defined")])
    pcrf.send(pcrf.accept(update, VIDEO, avp(c.CHARGING_RULE_INSTALL, [defined])))
    pgw.answer_all(c.UNABLE_TO_COMPLY)
    assert parse(pcrf.one().get(c.CHARGING_RULE_REPORT)) == [
        avp(c.CHARGING_RULE_NAME, "video"),
        avp(c.CHARGING_RULE_NAME, "defined"),
        avp(c.PCC_RULE_STATUS, 1),
        avp(c.RULE_FAILURE_CODE, 4),
    ]


@pytest.mark.parametrize("fault", ["crash", "silence"])
def test_a_report_that_is_lost_is_brought_about_again(fault):
    rig, pgw, pcrf, update = prompted()
    pcrf.send(pcrf.accept(update, VIDEO))
    pgw.answer_all(c.UNABLE_TO_COMPLY, REPORT)
    pcrf.take()
    if fault == "crash":
        pgw, pcrf = crash(rig)
    reports = []
    for _ in range(30):
        rig.advance(1)
        pgw.answer_all(c.UNABLE_TO_COMPLY, REPORT)
        reports += [ccr for ccr in pcrf.answer_all() if REPORT in ccr.avps]
    assert len(reports) == 1


def test_a_refused_push_is_not_tried_again_after_newer_policy():
    rig, pgw, pcrf, update = prompted()
    pcrf.send(pcrf.accept(update, VIDEO))
    pgw.answer_all(c.UNABLE_TO_COMPLY)
    pcrf.send(pcrf.rar(S, rule("newer"), host=PGW))
    pgw.answer_all()
    pgw, pcrf = crash(rig)
    rig.advance(30, step=1)
    assert not [rar for rar in pgw.take() if VIDEO in rar.avps]


def test_a_server_that_answers_each_report_with_the_same_policy_starts_no_endless_loop():
    _, pgw, pcrf, update = prompted()
    pcrf.inbox.append(update)
    rounds = 0
    while pcrf.answer_all(c.SUCCESS, VIDEO) and rounds < 100:
        rounds += len(pgw.answer_all(c.UNABLE_TO_COMPLY))
    assert rounds == 9


def test_an_unanswered_update_backs_off_and_is_never_given_up():
    rig, _, pcrf, _ = prompted()
    times = [rig.now]
    while len(times) < 9:
        rig.advance(0.5)
        times += [rig.now for _ in pcrf.take()]
    waits = [round(later - earlier - REQUEST - 0.3) for earlier, later in pairwise(times)]
    assert waits == [1, 2, 4, 8, 16, 30, 30, 30] and rig.sessions() == {S}


def test_a_push_that_is_lost_is_sent_again_although_a_plain_rar_waits_behind_it():
    scene = Scene(1)
    scene.push(scene.rar("s0", CAPABLE))
    scene.rig.advance(1)
    scene.server.send(scene.server.accept(scene.server.one(), SLOW))
    scene.server.send(scene.rar("s0"))
    scene.client.drop()
    scene.client = scene.rig.connect(PGW)
    scene.rig.advance(3, step=0.5)
    assert any(SLOW in rar.avps for rar in answer_each(scene.client))


@pytest.mark.parametrize("crashes", [False, True])
def test_an_update_whose_answer_is_lost_is_sent_again_and_commands_wait_for_it(crashes):
    rig, pgw, pcrf, update = prompted()
    if crashes:
        pgw, pcrf = crash(rig)
    else:
        pcrf = reconnect(pcrf)
    again, night = pcrf.one(), f"{PCRF};night"
    assert (again.end_to_end, again.avps) == (update.end_to_end, update.without(*GROUP_KEYS).avps)
    assert again.flags & c.RETRANSMITTED
    pcrf.send(pcrf.rar(S, SLOW, *command_for(night)))
    assert not pcrf.take()
    pcrf.send(pcrf.answer(again, c.SUCCESS, info(night)))
    assert [SLOW in rar.avps for rar in pgw.answer_all()] == [True]
    assert pcrf.one().result == c.SUCCESS
    assert not [key for key in rig.stored_entries if key.startswith(b"update:")]


def test_policy_in_the_stored_answer_to_an_update_is_pushed():
    rig, *_ = prompted()
    pgw, pcrf = crash(rig)
    pcrf.send(pcrf.accept(pcrf.one(), VIDEO))
    assert VIDEO in pgw.one().avps


def test_newer_policy_waits_until_the_store_has_forgotten_the_push():
    rig, pgw, pcrf, update = prompted()
    pcrf.send(pcrf.accept(update, VIDEO))
    pgw.send(pgw.ccr(S, UPDATE, 1))
    pgw.one()
    rig.core.receive(pcrf.link, bytes(pcrf.accept(pcrf.one(), SLOW)))
    assert not list(rig.core.take_output())
    rig.settle()
    assert SLOW in pgw.one().avps
    pgw, pcrf = crash(rig)
    rig.advance(30, step=1)
    assert not [rar for rar in pgw.take() if VIDEO in rar.avps]


def test_a_push_outlasts_an_operators_release_that_fails():
    rig, pgw, pcrf, update = prompted()
    pcrf.send(pcrf.accept(update, VIDEO))
    pgw, pcrf = crash(rig)
    rig.core.operations.start(OperatorCommand(rig.core.tracker, (INTERNET.encode(),), True, 0.0))
    rig.settle()
    pgw.drop()
    pgw, seen = reconnect(pgw), []
    for _ in range(60):
        rig.advance(1)
        seen += pgw.answer_all()
    assert any(VIDEO in request.avps for request in seen)


@pytest.mark.parametrize(("pause", "refuses_all"), [(1, False), (3, True), (10, True)])
def test_a_report_that_the_server_refuses_is_repeated_a_few_times_however_busy_the_session(
    pause, refuses_all
):
    rig, pgw, pcrf, update = prompted()
    pcrf.send(pcrf.accept(update, VIDEO))
    reports = 0
    for number in range(1, 200):
        pgw.send(*[pgw.answer(rar, c.SUCCESS, REPORT) for rar in pgw.take() if rar.is_request])
        if number % pause == 0:
            pgw.send(pgw.ccr(S, UPDATE, number))
        for ccr in pcrf.take():
            reports += REPORT in ccr.avps
            if refuses_all or REPORT in ccr.avps:
                pcrf.send(pcrf.answer(ccr, c.UNABLE_TO_COMPLY))
            else:
                pcrf.send(pcrf.answer(ccr, c.SUCCESS, info(INTERNET)))
        rig.advance(1)
    assert 1 < reports <= 5
