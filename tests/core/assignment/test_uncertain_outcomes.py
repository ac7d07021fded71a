"""Groups stay right when a message that changes them is late, repeated, refused or lost."""

import pytest

from proxy.wire import codes as c
from tests.core.exchanges import (
    APN,
    DAY,
    INVITE,
    TO_IMS,
    A,
    B,
    linked,
    quiet,
    told,
    update,
)
from tests.core.groups.scene import GOLD, SLOW, Scene, answer_each
from tests.support.messages import (
    ALL_GROUPS,
    CAPABLE,
    DELETE,
    JOIN,
    LEAVE,
    command_for,
    info,
    rule,
)
from tests.support.rig import INTERNET, PCRF, PGW


def test_the_answer_to_a_rar_that_told_nothing_takes_nothing_back():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE, assign=[info(DAY)])
    pcrf.send(pcrf.rar(A, info(DAY), host=PGW), pcrf.rar(A, info(DAY, DELETE), host=PGW))
    pgw.send(*map(pgw.accept, pgw.take()))
    assert rig.groups(A, "client") == {INTERNET}


@pytest.mark.parametrize("fate", ["late", "retransmitted"])
def test_an_assignment_in_a_late_or_stored_answer_is_not_lost(fate):
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    request = update(pgw, A, 1)
    if fate == "late":
        rig.advance(6)
    else:
        rig.restart()
        rig, pgw, pcrf = linked(rig)
        pgw.send(request.retransmitted())
    pcrf.send(pcrf.accept(pcrf.one(), info(DAY)))
    quiet(rig, pgw, pcrf)
    assert rig.groups(A) == {INTERNET, DAY}


def test_groups_added_to_a_retransmitted_rar_are_told_again():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    pcrf.send(pcrf.rar(A, info(DAY), host=PGW).retransmitted())
    pgw.send(pgw.answer(pgw.one(), c.SUCCESS, info(INTERNET)))  # stored, from the first copy
    at_client, _ = quiet(rig, pgw, pcrf)
    assert told(at_client, A) == {None: 0, INTERNET: JOIN, DAY: JOIN}


def test_groups_are_told_again_if_the_client_refuses_the_rar_that_restates_them():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, CAPABLE, INVITE)
    pgw.drop()
    pgw = rig.connect(PGW)
    rig.advance(10.5)
    pgw.send(pgw.answer(pgw.one(), c.UNABLE_TO_COMPLY))
    assert told(quiet(rig, pgw, pcrf)[0], A) == {None: DELETE, INTERNET: JOIN}


def test_an_assignment_in_a_rar_that_overtakes_the_first_answer_is_kept():
    rig, pgw, pcrf = linked()
    pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    first = pcrf.one()
    pcrf.send(pcrf.rar(A, rule("day"), info(DAY), host=PGW), pcrf.accept(first))
    quiet(rig, pgw, pcrf)
    assert rig.groups(A) == {INTERNET, DAY}


def test_an_assignment_for_an_opening_session_survives_a_crash():
    rig, pgw, pcrf = linked()
    first = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    pcrf.send(pcrf.rar(A, rule("day"), info(DAY), host=PGW))
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    pgw.send(first.retransmitted())
    quiet(rig, pgw, pcrf)
    assert rig.groups(A) == {INTERNET, DAY}


def test_policy_from_the_proxys_own_update_survives_a_crash():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    pcrf.send(pcrf.rar(A, host=PGW))
    pgw.answer_all()
    rig.advance(1)
    pcrf.send(pcrf.accept(pcrf.take()[-1], rule("new")))
    rig.restart()
    at_client, _ = quiet(*linked(rig))
    assert rule("new") in at_client[0].avps


def test_groups_are_checked_if_the_answer_to_a_merged_request_is_lost():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, application=c.NASREQ)
    pcrf.send(pcrf.rar(A, *command_for(INTERNET, action=ALL_GROUPS), application=c.NASREQ))
    pgw.answer_all()
    pgw.send(pgw.aar(A))
    pcrf.drop()
    pcrf = rig.connect(PCRF)
    pgw.send(pgw.aar(A))
    assert pcrf.one().infos == {INTERNET: JOIN}


def test_groups_are_restated_if_an_error_has_overtaken_the_answer_that_gave_them():
    scene = Scene(1, settle=0.2, asks=[CAPABLE, info(None)])
    request = scene.client.send(scene.update("s0"))
    forwarded = scene.server.one()
    scene.server.send(scene.rar("s0", SLOW), scene.server.accept(forwarded, info(GOLD)))
    scene.server.drop()
    scene.client.send(request.retransmitted())
    assert scene.client.one().result == c.UNABLE_TO_DELIVER
    scene.rig.advance(1, step=0.25)
    answer_each(scene.client)
    scene.client.take()
    scene.rig.advance(11, step=1)
    assert GOLD in scene.client.one().infos


@pytest.mark.parametrize("control", [DELETE, LEAVE])
def test_a_removal_that_crosses_a_request_with_that_group_outlasts_a_crash(control):
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, APN, assign=[info(DAY)])
    update(pgw, A, 1, TO_IMS)
    assert pcrf.one().infos[DAY] == JOIN
    pcrf.send(pcrf.rar(A, rule("any"), info(DAY, control), host=PGW))
    rig.restart()
    assert told(quiet(*linked(rig))[1], A)[DAY] == LEAVE


def test_a_request_that_waits_to_be_sent_again_is_still_pending():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, CAPABLE, INVITE)
    pgw.drop()
    pgw = rig.connect(PGW)
    rig.advance(10.5)
    pgw.send(pgw.answer(pgw.one(), c.TOO_BUSY))
    assert rig.core.forwarder.pending() == 1
    rig.advance(0.1)
    pgw.send(pgw.accept(pgw.one()))
    assert rig.core.forwarder.pending() == 0


def test_a_deletion_that_crosses_another_sessions_request_has_its_groups_restated():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, APN, assign=[info(DAY)])
    update(pgw, A, 1, TO_IMS)
    crossing = pcrf.one()
    pcrf.send(pcrf.rar(B, rule("any"), info(DAY, DELETE), host=PGW))
    pgw.answer_all()
    pcrf.take()
    pcrf.send(pcrf.accept(crossing))
    pgw.take()
    assert [request.session for request in quiet(rig, pgw, pcrf)[1]] == [A]


def test_a_deletion_is_restated_if_a_request_that_has_timed_out_lists_the_group():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, APN, assign=[info(DAY)])
    update(pgw, A, 1, TO_IMS)
    assert pcrf.one().infos[DAY] == JOIN
    rig.advance(5.1)
    pcrf.send(pcrf.rar(A, rule("any"), info(DAY, DELETE), host=PGW))
    rig.restart()
    assert told(quiet(*linked(rig))[1], A)[DAY] == LEAVE
