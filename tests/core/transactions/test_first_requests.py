"""A session's first request, when it is answered late or sent again."""

import pytest

from proxy.config.schema import Server
from proxy.wire import codes as c
from tests.core.exchanges import APN, IMS, TO_IMS, A, linked, quiet
from tests.support.faults import GRACE, INITIAL, S, connect, kind, reconnect, start
from tests.support.messages import REALM, RELEASE, Host, command_for
from tests.support.rig import INTERNET, PCRF, PGW, Rig


def test_an_aar_cannot_reopen_a_session_behind_the_proxys_termination():
    rig, pgw, pcrf = linked()
    first = pgw.send(pgw.aar(A, APN))
    rig.advance(16)
    assert [request.command for request in pcrf.take()] == [c.AA, c.SESSION_TERMINATION]
    pgw.take()
    assert pgw.ask(first.retransmitted()).result == c.UNABLE_TO_COMPLY


def test_a_session_whose_first_request_got_3002_and_then_2001_is_audited():
    rig, pgw, pcrf = linked()
    first = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    rig.advance(6)
    pgw.send(first.retransmitted())  # it crosses the 3002, which the client then acts on
    pcrf.send(pcrf.accept(pcrf.take()[-1]))
    assert [answer.result for answer in pgw.take()] == [c.UNABLE_TO_DELIVER, c.SUCCESS]
    at_client, _ = quiet(rig, pgw, pcrf)
    assert [(request.command, request.session) for request in at_client] == [(c.RE_AUTH, A)]


def test_a_session_that_returns_does_not_use_its_terminations_number_again():
    rig, pgw, pcrf = linked()
    first = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    rig.advance(5.1)
    pcrf.send(pcrf.accept(pcrf.one()))
    rig.advance(GRACE + 1)
    pcrf.send(pcrf.accept(pcrf.inbox[0]))
    pgw.send(first.retransmitted())
    numbers = [request.number(c.CC_REQUEST_NUMBER) for request in quiet(rig, pgw, pcrf)[1]]
    assert numbers == [1, 0, 2]


def test_a_second_attempt_is_grouped_by_what_it_says_itself():
    rig, pgw, pcrf = linked()
    pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    rig.advance(6)
    pcrf.take()
    pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, TO_IMS))
    assert pcrf.one().infos.keys() == {IMS, None}


@pytest.mark.parametrize("resent", [False, True])
def test_a_late_answer_leaves_the_client_its_time_to_ask_again(resent):
    rig, pgw, pcrf = linked()
    request = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    rig.advance(6)
    pcrf.answer_all()
    pgw.drop()  # before it has read its 3002
    assert rig.table.sessions and pcrf.take() == []
    if resent:
        connect(rig, PGW).send(request.retransmitted())
        pcrf.answer_all()
    rig.advance(GRACE + 1)
    ends = [kind(m) for m in pcrf.take() if m.number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST]
    assert ends == ([] if resent else [(A, c.TERMINATION_REQUEST, 1)])


def test_a_stopping_proxy_does_not_refuse_the_retransmission_of_a_pending_request():
    rig, pgw, pcrf = linked()
    request = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    rig.core.wind_down()
    pgw.send(request.retransmitted())
    pcrf.answer_all()
    assert [answer.result for answer in pgw.take()] == [c.SUCCESS] * 2


def test_a_command_waits_for_a_second_attempt_whose_answer_may_be_the_first_ones():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, "member")
    request = pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    first = pcrf.one()
    rig.reload("")
    pgw = reconnect(pgw)
    pgw.send(request.retransmitted())
    again = pcrf.one()
    pcrf.send(pcrf.rar("member", RELEASE, *command_for(INTERNET)))
    pcrf.send(pcrf.answer(again, c.SUCCESS, *first.group_avps))
    assert {copy.session for copy in pgw.answer_all()} == {"member", S}


def test_a_group_that_only_an_earlier_attempt_has_offered_is_left_again():
    rig, pgw, pcrf = start()
    request = pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    first = pcrf.one()
    rig.reload("")
    pgw = reconnect(pgw)
    pgw.send(request.retransmitted())
    pcrf.send(pcrf.answer(pcrf.one(), c.SUCCESS, *first.group_avps))
    quiet(rig, pgw, pcrf)
    assert rig.groups(S) == set()


def test_a_first_aar_that_comes_again_after_it_was_given_up_opens_the_session_with_its_groups():
    agent = "dra2.example.net"
    rig = Rig(settle=0.2, server=(Server(identity=agent, realm=REALM, agent=True),))
    dra, pgw = rig.connect(agent), rig.connect(PGW)
    first = pgw.send(pgw.aar(A, APN))
    forwarded = dra.one()
    rig.restart()
    pgw = rig.connect(PGW)
    rig.advance(2 * GRACE, step=1)  # it is to be terminated, once the agent is back
    dra = rig.connect(agent)
    pgw.send(first.retransmitted())
    stored = Host(PCRF).accept(forwarded)
    stored.hop_by_hop = dra.one().hop_by_hop
    dra.send(stored)
    assert pgw.one().result == c.SUCCESS
    assert rig.table.sessions[A.encode()].server.name == PCRF.encode()
    assert rig.groups(A) == {INTERNET}
