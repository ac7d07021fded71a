"""Terminations that the proxy sends or repeats: their numbers, their ids and their usage."""

from proxy.wire import codes as c
from tests.core.exchanges import INVITE, A, linked, quiet
from tests.support.messages import (
    RELEASE,
    command_for,
    info,
    usage,
)
from tests.support.rig import INTERNET, PGW


def test_the_proxys_termination_uses_up_its_number():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    pcrf.send(pcrf.rar(A, RELEASE, host=PGW))
    pgw.answer_all()
    pcrf.take()
    rig.advance(11)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(1)
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1))
    assert [request.number(c.CC_REQUEST_NUMBER) for request in pcrf.take()] == [1, 2]


def refused_termination():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    request = pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, usage(7)))
    pcrf.answer_all(c.TOO_BUSY)
    rig.advance(3)
    return rig, pgw, pcrf, request, pcrf.one()


def test_a_second_try_at_a_termination_is_retransmitted_if_it_times_out():
    rig, _, pcrf, _, second = refused_termination()
    rig.advance(9)
    third = pcrf.one()
    assert third.end_to_end == second.end_to_end and third.flags & c.RETRANSMITTED


def test_usage_that_a_second_try_delivered_is_not_logged():
    rig, pgw, pcrf, request, second = refused_termination()
    pgw.send(request.retransmitted())
    assert pgw.take()[-1].result == c.SUCCESS
    pcrf.send(pcrf.answer(second))
    rig.advance(10)
    assert pcrf.take() == rig.rejected_usage == []


def test_a_termination_is_still_delivered_after_the_stored_failure_of_a_group_termination():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(INTERNET)))
    failure = pcrf.answer(pcrf.one(), c.UNABLE_TO_COMPLY, info(INTERNET))
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    rig.advance(11)
    failure.hop_by_hop = pcrf.one().hop_by_hop
    pcrf.send(failure)
    _, at_server = quiet(rig, pgw, pcrf)
    assert [r.number(c.CC_REQUEST_TYPE) for r in at_server] == [c.TERMINATION_REQUEST]
