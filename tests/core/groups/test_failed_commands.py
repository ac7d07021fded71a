"""What holds after a group command is refused or gets no answer (RFC 9390 §4.4.3)."""

import pytest

from proxy.wire import codes as c
from tests.core.exchanges import GOLD, INVITE, A, B, linked, quiet, told, update
from tests.support.faults import crash, reconnect
from tests.support.messages import (
    DELETE,
    JOIN,
    command_for,
    info,
    rule,
)
from tests.support.rig import INTERNET, PGW


def fail_for_all(pgw, pcrf):
    command = pcrf.send(pcrf.rar(A, rule("slow"), *command_for(INTERNET), host=PGW))
    pgw.answer_all(c.UNABLE_TO_COMPLY)
    assert pcrf.one().result == c.UNABLE_TO_COMPLY
    return command


def test_the_answer_to_a_failed_command_survives_a_crash():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    command = fail_for_all(pgw, pcrf)
    pgw, pcrf = crash(rig)
    quiet(rig, pgw, pcrf)
    rig.open(pgw, pcrf, B)
    pcrf.send(command.retransmitted())
    assert pgw.take() == []
    assert pcrf.take()[0].infos == {INTERNET: DELETE}


@pytest.mark.parametrize(("lost", "groups"), [(True, set()), (False, {INTERNET})])
def test_a_failure_that_is_told_again_counts_only_if_the_first_may_be_lost(lost, groups):
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    command = fail_for_all(pgw, pcrf)
    pcrf = reconnect(pcrf) if lost else pcrf
    rig.open(pgw, pcrf, B)
    pcrf.send(command.retransmitted())  # only now may the server delete the group
    quiet(rig, pgw, pcrf)
    assert rig.groups(B) == groups


def test_an_answer_that_crosses_a_clients_refusal_is_followed_by_its_groups():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    rig.advance(30)
    update(pgw, A, 1, info(INTERNET))
    request = pcrf.one()
    pcrf.send(pcrf.rar(A, rule("slow"), *command_for(INTERNET)), pcrf.accept(request))
    command, answer = pgw.take()
    assert answer.infos == {INTERNET: JOIN}  # read after the refusal, so A is a member again
    pgw.send(pgw.answer(command, c.UNABLE_TO_COMPLY, info(INTERNET)))
    at_client, _ = quiet(rig, pgw, pcrf)
    assert told(at_client, A) == {None: 0}


def test_a_member_stays_if_the_server_refuses_the_group_termination_and_the_client_has_it():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, info(GOLD))
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(GOLD)))
    pcrf.send(pcrf.answer(pcrf.one(), c.UNABLE_TO_COMPLY, info(GOLD)))
    quiet(rig, pgw, pcrf)
    assert rig.sessions() == {B}


def test_a_client_that_never_answers_a_whole_command_is_told_its_groups_again():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, info(GOLD))
    pcrf.send(pcrf.rar(A, rule("slow"), *command_for(GOLD)))
    pgw.take()
    rig.advance(61)
    assert told(quiet(rig, pgw, pcrf)[0], A)[None] == DELETE


def test_both_sides_are_asked_if_a_clients_group_termination_gets_no_answer():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, info(GOLD))
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(GOLD)))
    pcrf.take()
    rig.advance(61)
    assert all(B in {m.session for m in side} for side in quiet(rig, pgw, pcrf))
    assert rig.sessions() == {B}
