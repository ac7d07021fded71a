"""Whom a group command reaches while a session joins or leaves, or its groups are in doubt."""

import pytest

from proxy.wire import codes as c
from tests.core.exchanges import APN, DAY, GOLD, IMS, INVITE, TO_IMS, A, B, linked, update
from tests.support.messages import (
    ALL_GROUPS,
    JOIN,
    RELEASE,
    command_for,
    info,
    rule,
)
from tests.support.rig import INTERNET, PGW


def test_a_first_request_that_is_sent_twice_holds_up_no_group_command():
    rig, pgw, pcrf = linked()
    first = pgw.ccr(A, c.INITIAL_REQUEST, 0, APN)
    pgw.send(first, first.retransmitted())
    pcrf.send(*map(pcrf.accept, pcrf.take()))
    assert not rig.core.tracker.offers.in_flight.by_session


def test_a_command_that_waited_for_an_assignment_does_not_undo_newer_policy():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    update(pgw, A, 1, TO_IMS)
    offer = pcrf.one()
    pcrf.send(pcrf.rar(A, rule("old"), *command_for(IMS)), pcrf.rar(A, rule("new"), host=PGW))
    pcrf.send(pcrf.accept(offer))
    assert rule("new") in pgw.answer_all()[-1].avps


def test_a_command_does_not_reach_a_session_that_joined_after_its_first_answer():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, f"{PGW};member", assign=[info(DAY)])
    pgw.send(*[pgw.ccr(session, c.INITIAL_REQUEST, 0, APN) for session in (A, B)])
    first, second = pcrf.take()
    pcrf.send(pcrf.rar(f"{PGW};member", rule("old"), *command_for(DAY)))
    pcrf.send(pcrf.accept(first), pcrf.rar(A, info(DAY), host=PGW), pcrf.accept(second))
    copies = [request.session for request in pgw.answer_all() if rule("old") in request.avps]
    assert copies == [f"{PGW};member"]


def test_a_command_does_not_reach_a_session_whose_offer_the_server_refused():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    rig.open(pgw, pcrf, B, apn="ims")
    update(pgw, A, 1, TO_IMS)
    pcrf.send(pcrf.answer(pcrf.one(), c.UNABLE_TO_COMPLY))
    pcrf.send(pcrf.rar(B, RELEASE, *command_for(IMS)))
    assert [copy.session for copy in pgw.answer_all()] == [B]


def test_a_command_waits_for_the_stored_answer_that_may_assign_a_member():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    rig.open(pgw, pcrf, B, assign=[info(DAY)])
    request = update(pgw, A, 1)
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    pgw.send(request.retransmitted())
    stored = pcrf.accept(pcrf.one(), info(DAY))
    pcrf.send(pcrf.rar(B, RELEASE, *command_for(DAY)).retransmitted(), stored)
    assert sorted(copy.session for copy in pgw.answer_all()) == [A, B]


def test_after_a_crash_a_command_waits_for_an_offer_of_an_earlier_policy():
    rig, pgw, pcrf = linked()
    first = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    stored = pcrf.accept(pcrf.one())
    rig.reload(policy="")
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    pgw.send(first.retransmitted())
    stored.hop_by_hop = pcrf.one().hop_by_hop
    pcrf.send(pcrf.rar(A, RELEASE, *command_for(INTERNET)), stored)
    assert [message.command for message in pgw.take()] == [c.CREDIT_CONTROL, c.RE_AUTH]


def test_a_command_counts_a_lost_offer_until_its_withdrawal_is_answered():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    update(pgw, A, 1, info(GOLD))
    rig.advance(16)
    pgw.answer_all()
    pgw.take()
    assert pcrf.take()[-1].infos[GOLD] != JOIN
    pcrf.send(pcrf.rar(A, RELEASE, *command_for(GOLD)))
    assert RELEASE in pgw.one().avps


def test_a_member_that_the_client_may_not_know_of_gets_its_own_copy():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    rig.advance(30)
    rig.open(pgw, pcrf, B, INVITE)
    pgw.drop()  # perhaps with the answer for B unread
    pgw = rig.connect(PGW)
    pcrf.send(pcrf.rar(A, RELEASE, *command_for(INTERNET, action=ALL_GROUPS)))
    assert sorted(copy.session for copy in pgw.take()) == [A, B]


def test_no_command_goes_whole_while_any_members_groups_are_in_doubt():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE, assign=[info(DAY)])
    rig.advance(30)
    rig.open(pgw, pcrf, B, INVITE, apn="ims")
    pgw.drop()
    pgw = rig.connect(PGW)
    pcrf.send(pcrf.rar(A, rule("slow"), *command_for(DAY, IMS)))
    assert {copy.session: copy.infos for copy in pgw.take()} == {A: {}, B: {}}


def test_a_group_termination_spares_a_member_that_the_client_may_not_know_of():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    rig.advance(30)
    rig.open(pgw, pcrf, B, INVITE)
    pgw.drop()
    pgw = rig.connect(PGW)
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(INTERNET)))
    assert [(request.session, request.infos) for request in pcrf.take()] == [(A, {})]


def test_a_group_termination_spares_a_session_whose_first_answer_the_client_still_awaits():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, info(GOLD))
    first = pgw.send(pgw.ccr(B, c.INITIAL_REQUEST, 0, APN, info(GOLD)))
    stored = pcrf.send(pcrf.accept(pcrf.one()))
    pgw.send(first.retransmitted(), pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(GOLD)))
    stored.hop_by_hop = pcrf.inbox.pop(0).hop_by_hop
    pcrf.send(stored)
    assert [(m.session, m.infos) for m in pcrf.take()] == [(A, {})]


def test_a_member_that_a_group_termination_spares_is_audited():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, info(GOLD))
    pcrf.send(pcrf.rar(A, rule("slow"), *command_for(INTERNET)))
    rig.advance(61)
    pgw.take()
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(GOLD)))
    pcrf.answer_all()
    rig.advance(11)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    assert rig.sessions() == set()


def given_up(late):
    """B's first request has had 3002. Its server has put it in DAY, which A is in too."""
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, assign=[info(DAY)])
    first = pgw.send(pgw.ccr(B, c.INITIAL_REQUEST, 0, APN))
    answer = pcrf.accept(pcrf.one(), info(DAY))
    rig.advance(6, step=1)
    assert pgw.one().result == c.UNABLE_TO_DELIVER
    if late:
        pcrf.send(answer)
    return rig, pgw, pcrf, first


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("group", [INTERNET, DAY])
def test_a_release_reaches_a_session_whose_first_request_is_sent_again_after_it(late, group):
    _, pgw, pcrf, first = given_up(late)
    pcrf.send(pcrf.rar(A, RELEASE, *command_for(group)))
    assert [m.session for m in pgw.answer_all()] == [A] and pcrf.inbox == []
    pgw.send(first.retransmitted())
    pcrf.send(pcrf.accept(pcrf.one(), info(DAY)))
    assert [m.session for m in pgw.answer_all()] == [B] and pcrf.one().result == c.SUCCESS


def test_policy_is_not_sent_over_a_first_answer_that_may_be_newer_and_the_server_is_told():
    _, pgw, pcrf, first = given_up(late=False)
    pcrf.send(pcrf.rar(A, rule("old"), *command_for(DAY)))
    pgw.answer_all()
    pgw.send(first.retransmitted())
    pcrf.send(pcrf.accept(pcrf.one(), info(DAY), rule("new")))
    assert not any(m.get(c.CHARGING_RULE_INSTALL) for m in pgw.answer_all())
    assert [m.failed_sessions for m in pcrf.take() if not m.is_request] == [{B}]


def test_a_command_waits_for_a_first_request_that_was_given_up_only_as_long_as_that_may_return():
    rig, pgw, pcrf, _ = given_up(late=False)
    pcrf.send(pcrf.rar(A, rule("x"), *command_for(DAY)))
    pgw.answer_all()
    rig.advance(rig.config.timeouts.grace)
    assert [m.result for m in pcrf.take() if not m.is_request] == [c.SUCCESS]


def test_after_a_late_answer_only_commands_to_its_groups_wait():
    _, pgw, pcrf, _ = given_up(late=True)
    pcrf.send(pcrf.rar(A, rule("x"), info(f"{pcrf.identity};night"), host=PGW))
    pgw.answer_all()
    pcrf.take()
    pcrf.send(pcrf.rar(A, rule("x"), *command_for(f"{pcrf.identity};night")))
    pgw.answer_all()
    assert pcrf.one().result == c.SUCCESS


def test_a_group_that_a_client_may_yet_refuse_a_member_of_is_not_passed_on_whole():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE, assign=[info(DAY)])
    rig.open(pgw, pcrf, B, INVITE)
    pcrf.send(pcrf.rar(B, info(DAY), host=PGW), pcrf.rar(A, RELEASE, *command_for(DAY)))
    joining, *sent = pgw.take()
    pgw.send(pgw.answer(joining, c.UNABLE_TO_COMPLY))
    assert [(m.session, m.infos) for m in sent + pgw.take()] == [(A, {}), (B, {})]
