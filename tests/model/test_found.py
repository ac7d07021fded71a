"""Faults that the model has found, each as a directed test."""

import pytest

from proxy.wire import codes as c
from tests.support.messages import (
    ALL_GROUPS,
    CAPABLE,
    DELETE,
    JOIN,
    LEAVE,
    PER_GROUP,
    RELEASE,
    avp,
    command_for,
    info,
    rule,
    usage,
)
from tests.support.rig import INTERNET, PCRF, PGW, PGW2, PROXY, Rig

A, B = f"{PGW};a", f"{PGW};b"
DAY, GOLD = f"{PCRF};day", f"{PGW};gold"
APN = avp(c.CALLED_STATION_ID, "internet")
IMS = f"{PROXY};ims"
TO_IMS = avp(c.CALLED_STATION_ID, "ims")
INVITE = info(None, 0x01)


def linked(rig=None):
    rig = rig or Rig()
    return rig, rig.connect(PGW), rig.connect(PCRF)


def update(pgw, session, number, *avps):
    return pgw.send(pgw.ccr(session, c.UPDATE_REQUEST, number, *avps))


def quiet(rig, pgw, pcrf):
    """Let both peers agree to everything for a while. Returns the requests that each got."""
    at_client, at_server = [], []
    for _ in range(40):
        rig.advance(1)
        for wire, seen in (pgw, at_client), (pcrf, at_server):
            requests = [message for message in wire.take() if message.is_request]
            seen += requests
            wire.send(*map(wire.accept, requests))
    return at_client, at_server


def told(requests, session):
    """What these requests say of the session's groups."""
    return {g: flags for r in requests if r.session == session for g, flags in r.infos.items()}


# Request numbers and transactions


def test_a_first_request_that_is_sent_twice_holds_up_no_group_command():
    rig, pgw, pcrf = linked()
    first = pgw.ccr(A, c.INITIAL_REQUEST, 0, APN)
    pgw.send(first, first.retransmitted())
    pcrf.send(*map(pcrf.accept, pcrf.take()))
    assert not rig.core.tracker.offers.in_flight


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
    pcrf.send(pcrf.answer(second), pcrf.answer(pcrf.one(), c.TOO_BUSY))
    rig.advance(10)
    assert pcrf.take() == rig.rejected_usage == []


def test_a_debt_is_not_written_off_on_the_stored_failure_of_a_group_termination():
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


# Who a command reaches, and in which order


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


def test_a_held_request_gets_the_later_of_two_groups_answers():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, application=c.NASREQ, assign=[info(DAY)])
    pcrf.send(pcrf.rar(A, *command_for(DAY, INTERNET, action=PER_GROUP), application=c.NASREQ))
    pgw.answer_all()
    pcrf.take()
    pgw.send(pgw.aar(A))
    for policy in "old", "new":
        pcrf.send(pcrf.accept(pcrf.one(), avp(c.FILTER_ID, policy)))
    assert pgw.one().text(c.FILTER_ID) == "new"


def test_a_member_that_the_client_may_not_know_of_gets_its_own_copy():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    rig.advance(30)
    rig.open(pgw, pcrf, B, INVITE)
    pgw.drop()  # perhaps with the answer for B unread
    pgw = rig.connect(PGW)
    pcrf.send(pcrf.rar(A, RELEASE, *command_for(INTERNET, action=ALL_GROUPS)))
    assert sorted(copy.session for copy in pgw.take()) == [A, B]


def test_a_group_termination_spares_a_member_that_the_client_may_not_know_of():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    rig.advance(30)
    rig.open(pgw, pcrf, B, INVITE)
    pgw.drop()
    pgw = rig.connect(PGW)
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(INTERNET)))
    assert [(request.session, request.infos) for request in pcrf.take()] == [(A, {})]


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


def test_a_request_after_a_group_re_authorization_is_not_answered_from_an_older_one():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE, application=c.NASREQ)
    other = rig.connect(PGW2)
    rig.open(other, pcrf, f"{PGW2};c", application=c.NASREQ)
    pcrf.send(pcrf.rar(A, *command_for(INTERNET, action=ALL_GROUPS), application=c.NASREQ))
    pgw.send(pgw.accept(pgw.one()))
    other.answer_all()
    other.send(other.aar(f"{PGW2};c"))
    rig.advance(1)
    pcrf.send(pcrf.accept(pcrf.take()[-1], avp(c.FILTER_ID, "old")))
    pgw.send(pgw.aar(A, *command_for(INTERNET)))
    pcrf.answer_all(c.SUCCESS, avp(c.FILTER_ID, "new"))
    pgw.send(pgw.aar(A))
    pcrf.answer_all(c.SUCCESS, avp(c.FILTER_ID, "new"))
    assert [answer.text(c.FILTER_ID) for answer in pgw.take()] == ["new", "new"]


def test_the_answer_to_a_rar_that_told_nothing_takes_nothing_back():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE, assign=[info(DAY)])
    pcrf.send(pcrf.rar(A, info(DAY), host=PGW), pcrf.rar(A, info(DAY, DELETE), host=PGW))
    pgw.send(*map(pgw.accept, pgw.take()))
    assert rig.groups(A, "client") == {INTERNET}


# Late and stored answers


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


def test_a_deletion_in_a_stored_answer_is_checked_with_the_server():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, assign=[info(DAY)])
    pgw.send(update(pgw, A, 1).retransmitted())
    first, again = pcrf.take()
    pcrf.send(pcrf.accept(first, info(DAY, DELETE)))
    pgw.take()
    rig.open(pgw, pcrf, B, assign=[info(DAY)])
    pcrf.send(pcrf.accept(again, info(DAY, DELETE)))
    _, at_server = quiet(rig, pgw, pcrf)
    assert (DAY in rig.groups(B)) == (told(at_server, B).get(DAY, JOIN) == JOIN)


def test_groups_added_to_a_retransmitted_rar_are_told_again():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE)
    pcrf.send(pcrf.rar(A, info(DAY), host=PGW).retransmitted())
    pgw.send(pgw.answer(pgw.one(), c.SUCCESS, info(INTERNET)))  # stored, from the first copy
    at_client, _ = quiet(rig, pgw, pcrf)
    assert told(at_client, A) == {None: 0, INTERNET: JOIN, DAY: JOIN}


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


def test_no_command_goes_whole_while_any_members_groups_are_in_doubt():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE, assign=[info(DAY)])
    rig.advance(30)
    rig.open(pgw, pcrf, B, INVITE, apn="ims")
    pgw.drop()
    pgw = rig.connect(PGW)
    pcrf.send(pcrf.rar(A, rule("slow"), *command_for(DAY, IMS)))
    assert {copy.session: copy.infos for copy in pgw.take()} == {A: {}, B: {}}


def fail_for_all(pgw, pcrf):
    command = pcrf.send(pcrf.rar(A, rule("slow"), *command_for(INTERNET), host=PGW))
    pgw.answer_all(c.UNABLE_TO_COMPLY)
    assert pcrf.one().result == c.UNABLE_TO_COMPLY
    return command


def test_the_answer_to_a_failed_command_survives_a_crash():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    command = fail_for_all(pgw, pcrf)
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    rig.open(pgw, pcrf, B)
    pcrf.send(command.retransmitted())
    assert pgw.take() == []
    assert pcrf.take()[0].infos == {INTERNET: DELETE}


def test_a_failure_that_is_told_again_takes_out_the_members_that_joined_since():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A)
    command = fail_for_all(pgw, pcrf)
    rig.open(pgw, pcrf, B)
    pcrf.send(command.retransmitted())  # only now does the server delete the group
    quiet(rig, pgw, pcrf)
    assert rig.groups(B) == set()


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


# Deletions


def test_a_deletion_counts_though_its_session_has_just_ended():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, assign=[info(DAY)])
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1))
    pcrf.send(pcrf.rar(A, info(DAY, DELETE), host=PGW))
    assert rig.groups(B) == {INTERNET}


def test_a_deletion_that_the_client_refuses_is_told_to_each_member():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, INVITE, assign=[info(DAY)])
    pcrf.send(pcrf.rar(A, info(DAY, DELETE), host=PGW))
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    at_client, _ = quiet(rig, pgw, pcrf)
    assert told(at_client, B) == {None: 0, INTERNET: JOIN}


def test_a_retransmitted_deletion_is_checked_with_the_server():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, assign=[info(DAY)])
    deletion = pcrf.send(pcrf.rar(A, info(DAY, DELETE), host=PGW))
    pgw.answer_all()
    pcrf.take()
    rig.open(pgw, pcrf, B, assign=[info(DAY)])
    pcrf.send(deletion.retransmitted())
    _, at_server = quiet(rig, pgw, pcrf)
    assert (DAY in rig.groups(B)) == (told(at_server, B).get(DAY, JOIN) == JOIN)


def deleting_gold():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, CAPABLE, info(GOLD))
    rig.advance(30)
    return rig, pgw, pcrf, update(pgw, A, 1, info(GOLD, DELETE))


def test_a_clients_deletion_in_a_request_that_fails_is_told_to_each_member():
    rig, pgw, pcrf, _ = deleting_gold()
    pcrf.send(pcrf.answer(pcrf.one(), c.UNABLE_TO_COMPLY))
    at_client, _ = quiet(rig, pgw, pcrf)
    assert told(at_client, B) == {None: 0, INTERNET: JOIN}


def test_a_command_that_crosses_a_deletion_reaches_the_members():
    _, pgw, pcrf, _ = deleting_gold()
    pcrf.send(pcrf.rar(A, rule("slow"), *command_for(GOLD)))
    assert sorted(copy.session for copy in pgw.answer_all()) == [A, B]


def test_a_deletion_that_a_crash_loses_still_reaches_the_server():
    rig, pgw, pcrf, request = deleting_gold()
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    pgw.send(request.retransmitted())
    _, at_server = quiet(rig, pgw, pcrf)
    deleted = any(request.infos.get(GOLD) == DELETE for request in at_server)
    assert deleted or told(at_server, B).get(GOLD, JOIN) != JOIN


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


def test_a_session_that_returns_does_not_use_its_terminations_number_again():
    rig, pgw, pcrf = linked()
    first = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    rig.advance(5.1)
    pcrf.send(pcrf.accept(pcrf.one()))
    pgw.send(first.retransmitted())
    numbers = [request.number(c.CC_REQUEST_NUMBER) for request in quiet(rig, pgw, pcrf)[1]]
    assert numbers == [1, 0, 2]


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


def test_a_session_that_joins_between_a_deletion_and_its_duplicate_is_told_its_groups():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, info(GOLD))
    deletion = update(pgw, A, 1, info(GOLD, DELETE))
    pgw.send(pgw.ccr(B, c.INITIAL_REQUEST, 0, APN, info(GOLD)), deletion.retransmitted())
    pcrf.send(*map(pcrf.accept, pcrf.take()))
    restated = told(quiet(rig, pgw, pcrf)[0], B)
    assert {g for g, flags in restated.items() if flags == JOIN} == rig.groups(B, "client")
    assert restated[None] == DELETE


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


def test_a_group_termination_spares_a_session_whose_first_answer_the_client_still_awaits():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, info(GOLD))
    first = pgw.send(pgw.ccr(B, c.INITIAL_REQUEST, 0, APN, info(GOLD)))
    stored = pcrf.send(pcrf.accept(pcrf.one()))
    pgw.send(first.retransmitted(), pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(GOLD)))
    stored.hop_by_hop = pcrf.inbox.pop(0).hop_by_hop
    pcrf.send(stored)
    assert [(m.session, m.infos) for m in pcrf.take()] == [(A, {})]


def test_an_assignment_for_an_opening_session_survives_a_crash():
    rig, pgw, pcrf = linked()
    first = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN))
    pcrf.send(pcrf.rar(A, rule("day"), info(DAY), host=PGW))
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    pgw.send(first.retransmitted())
    quiet(rig, pgw, pcrf)
    assert rig.groups(A) == {INTERNET, DAY}


def test_a_member_stays_if_the_server_refuses_the_group_termination_and_the_client_has_it():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, info(GOLD))
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1, *command_for(GOLD)))
    pcrf.send(pcrf.answer(pcrf.one(), c.UNABLE_TO_COMPLY, info(GOLD)))
    quiet(rig, pgw, pcrf)
    assert rig.sessions() == {B}


def test_a_lost_request_that_may_have_made_a_deleted_group_anew_is_withdrawn():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, INVITE, assign=[info(DAY)])
    update(pgw, A, 1, INVITE)
    pcrf.send(pcrf.rar(B, rule("night"), info(DAY, DELETE), host=PGW))
    pcrf.drop()
    assert told(quiet(rig, pgw, rig.connect(PCRF))[1], A) == {DAY: LEAVE, INTERNET: JOIN}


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


def test_no_command_names_a_group_to_a_client_that_is_deleting_it():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, info(GOLD))
    pgw.send(pgw.ccr(B, c.INITIAL_REQUEST, 0, APN, info(GOLD)))
    update(pgw, A, 1, info(GOLD, DELETE))
    pcrf.send(pcrf.accept(pcrf.take()[0]), pcrf.rar(B, rule("slow"), *command_for(GOLD)))
    copies = [message for message in pgw.take() if message.is_request]
    assert B in {copy.session for copy in copies} and not any(copy.infos for copy in copies)
