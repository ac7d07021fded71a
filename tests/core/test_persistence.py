"""kill -9 at each point of a request. The new core has only what was committed."""

import pytest

from proxy.config.schema import Client
from proxy.wire import codes as c
from tests.support.faults import (
    APN,
    GRACE,
    INITIAL,
    QUOTA,
    TERMINATION,
    UPDATE,
    S,
    assert_nothing_left,
    connect,
    crash,
    is_resent,
    kind,
    logged_usage,
    populate,
    start,
)
from tests.support.messages import ALL_GROUPS, JOIN, RELEASE, avp, command_for, info, rule, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW

GOLD = f"{PCRF};gold"


def spend_a_number(rig, pgw, pcrf):
    """A RAR with no policy makes the proxy send a CCR-U of its own."""
    pcrf.send(pcrf.rar(S, host=PGW))
    pgw.answer_all()
    rig.advance(0.2)
    _, update = pcrf.take()
    assert kind(update) == (S, UPDATE, 1)
    pcrf.send(pcrf.accept(update))


def test_sessions_bindings_and_groups_survive():
    rig, pgw, pcrf = start()
    other = f"{PGW};other"
    rig.open(pgw, pcrf, S, assign=[info(GOLD)])
    rig.open(pgw, connect(rig, PCRF2), other)
    pgw, pcrf = crash(rig)
    pcrf2 = connect(rig, PCRF2)
    assert rig.groups(S) == {INTERNET, GOLD}
    pgw.send(pgw.ccr(other, UPDATE, 1))
    assert kind(pcrf2.one()) == (other, UPDATE, 1)
    pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET, GOLD)))
    assert [copy.session for copy in pgw.answer_all()] == [S]
    assert pcrf.one().result == c.SUCCESS


def test_renumbering_survives():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    spend_a_number(rig, pgw, pcrf)
    pgw, pcrf = crash(rig)
    update = pgw.send(pgw.ccr(S, UPDATE, 1))
    assert kind(pcrf.one()) == (S, UPDATE, 2)
    pgw, pcrf = crash(rig)
    pgw.send(update.retransmitted())
    [again] = pcrf.answer_all()
    assert (kind(again), kind(pgw.one())) == ((S, UPDATE, 2), (S, UPDATE, 1))


def test_a_stored_answer_comes_back_under_the_clients_number():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    spend_a_number(rig, pgw, pcrf)
    termination = pgw.send(pgw.ccr(S, TERMINATION, 1))
    stored = pcrf.send(pcrf.answer(pcrf.one()))
    pgw, pcrf = crash(rig)
    pgw.send(termination.retransmitted())
    stored.hop_by_hop = pcrf.one().hop_by_hop  # RFC 6733 §3: a duplicate gets the same answer
    pcrf.send(stored)
    assert kind(pgw.one()) == (S, TERMINATION, 1)


def test_class_survives_for_the_proxys_own_termination():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, application=c.NASREQ, assign=[avp(c.CLASS, b"\xff\0state")])
    rig.restart()
    pcrf = connect(rig, PCRF)
    pgw = connect(rig, PGW, origin_state=2)
    rig.advance(0)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(1)
    termination = pcrf.one()
    assert (termination.command, termination.get(c.CLASS)) == (275, b"\xff\0state")


def opening_crashes(point):
    rig, pgw, pcrf = start()
    request = pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    answer = pcrf.accept(pcrf.one())
    if point == "answer read":
        rig.core.receive(pcrf.link, bytes(answer))
    elif point == "answer committed":
        pcrf.send(answer)
    return rig, *crash(rig), request


POINTS = pytest.mark.parametrize("point", ["request sent", "answer read", "answer committed"])


@POINTS
def test_a_first_request_in_flight_opens_the_session_when_it_comes_again(point):
    rig, pgw, pcrf, request = opening_crashes(point)
    pgw.send(request.retransmitted())
    again = pcrf.one()
    assert is_resent(again) and again.end_to_end == request.end_to_end
    pcrf.send(pcrf.accept(again, *([] if again.infos else [info(INTERNET)])))
    assert pgw.one().result == c.SUCCESS
    for _ in range(3 * int(GRACE)):
        rig.advance(1)
        assert not any(RELEASE in audit.avps for audit in pgw.answer_all())
        for check in pcrf.take():
            assert kind(check) == (S, UPDATE, 1)
            pcrf.send(pcrf.accept(check))
    assert rig.sessions() == {S} and rig.groups(S) == {INTERNET}


@POINTS
def test_a_first_request_in_flight_leaves_no_session_that_only_the_server_knows(point):
    rig, pgw, pcrf, _ = opening_crashes(point)
    rig.advance(GRACE - 1)
    assert pcrf.take() == []
    rig.advance(2)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(1)
    assert [kind(ccr) for ccr in pcrf.answer_all()] == [(S, TERMINATION, 1)]
    assert_nothing_left(rig, pgw, pcrf)


@pytest.mark.parametrize("group", [INTERNET, GOLD])
def test_a_stored_first_answer_does_not_bring_back_a_group_deleted_since(group):
    rig, pgw, pcrf = start()
    request = pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    stored = pcrf.accept(pcrf.one(), info(GOLD))
    pgw, pcrf = crash(rig)
    pcrf.send(pcrf.rar(S, rule("slow"), *command_for(group)))
    rig.advance(1)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    held = {INTERNET, GOLD}
    if any(not c.is_success(answer.result) for answer in pcrf.take()):
        held.remove(group)  # RFC 9390 §4.4.3
    pgw.send(request.retransmitted())
    stored.hop_by_hop = pcrf.one().hop_by_hop
    pcrf.send(stored)
    for _ in range(2 * int(GRACE)):
        rig.advance(1)
        pgw.answer_all()
        for update in [message for message in pcrf.take() if message.is_request]:
            said = {name: control for name, control in update.infos.items() if name}
            held = held - said.keys() | {name for name in said if said[name] == JOIN}
            pcrf.send(pcrf.accept(update))
    assert rig.groups(S) == held


def test_a_group_command_does_not_pass_over_a_session_whose_first_answer_a_crash_lost():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, f"{PGW};other")
    request = pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    stored = pcrf.accept(pcrf.one())
    pgw, pcrf = crash(rig)
    pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
    copies = pgw.answer_all()
    pgw.send(request.retransmitted())
    stored.hop_by_hop = pcrf.inbox.pop().hop_by_hop
    pcrf.send(stored)
    rig.advance(1)
    copies += pgw.answer_all()
    [answer] = [message for message in pcrf.take() if not message.is_request]
    assert (
        S in {copy.session for copy in copies if rule("slow") in copy.avps} | answer.failed_sessions
    )


def test_a_doubt_about_the_last_answer_outlives_a_second_crash():
    rig, pgw, pcrf, _ = opening_crashes("answer committed")
    rig.advance(GRACE - 1)
    rig.open(pgw, pcrf, f"{PGW};later")
    pgw, pcrf = crash(rig)
    rig.advance(GRACE + 1)
    assert S in [audit.session for audit in pgw.take()]


def test_a_crash_audits_only_the_sessions_that_were_answered_just_before():
    rig, pgw, pcrf = start()
    populate(rig, pgw, pcrf, 20)
    rig.advance(60, step=1)
    rig.open(pgw, pcrf, f"{PGW};last")
    pgw, pcrf = crash(rig)
    rig.advance(GRACE + 2)
    assert [audit.session for audit in pgw.answer_all()] == [f"{PGW};last"]
    assert len(rig.sessions()) == 21 and pcrf.take() == []


def test_a_termination_in_flight_is_sent_again_with_its_usage():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, assign=[QUOTA])
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    pgw, pcrf = crash(rig)
    rig.advance(GRACE + 1)
    [again] = pcrf.answer_all()
    assert kind(again) == (S, TERMINATION, 1) and usage(500) in again.avps
    assert is_resent(again) and again.end_to_end == request.end_to_end  # so it is billed once
    assert_nothing_left(rig, pgw, pcrf)


def test_a_termination_that_the_client_sends_again_is_not_paid_twice():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, assign=[QUOTA])
    request = pgw.send(pgw.ccr(S, TERMINATION, 1, usage(500)))
    pgw, pcrf = crash(rig)
    pgw.send(request.retransmitted())
    assert len(pcrf.answer_all()) == 1 and pgw.one().result == c.SUCCESS
    assert_nothing_left(rig, pgw, pcrf)
    assert logged_usage(rig) == []


def test_a_change_of_groups_in_flight_is_settled_with_the_server():
    rig, pgw, pcrf = start(policy='[[group]]\nname = "rat-{RAT-Type}"')
    rig.open(pgw, pcrf, S, avp(c.RAT_TYPE, 1004))
    pgw.send(pgw.ccr(S, UPDATE, 1, avp(c.RAT_TYPE, 1000)))
    offered = pcrf.one().infos
    pgw, pcrf = crash(rig)
    rig.advance(GRACE + 1)
    pgw.answer_all()
    rig.advance(1)
    update = pcrf.one()
    assert kind(update) == (S, UPDATE, 2) and offered.items() <= update.infos.items()
    pcrf.send(pcrf.accept(update))
    assert rig.groups(S) == {"proxy.example.net;rat-UTRAN"}


def test_a_group_command_runs_again_with_ids_that_no_copy_has_had():
    rig, pgw, pcrf = start(client=(Client(identity=PGW, window=4),))
    sessions = populate(rig, pgw, pcrf, 10)
    command = pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
    before = pgw.take()
    assert 0 < len(before) < 10
    pgw, pcrf = crash(rig)
    pcrf.send(command.retransmitted())
    after = pgw.answer_all()
    assert sorted(copy.session for copy in after) == sorted(sessions)
    assert len({copy.end_to_end for copy in before + after}) == len(before) + 10
    assert pcrf.one().result == c.SUCCESS


def test_a_command_that_runs_again_covers_a_failed_member_that_the_server_never_heard_of():
    rig, pgw, pcrf = start()
    populate(rig, pgw, pcrf, 2)
    command = pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
    pgw.send(*[pgw.answer(r, 5012 if r.session == S else c.SUCCESS) for r in pgw.take()])
    assert pcrf.take()[0].failed_sessions == {S}
    pgw, pcrf = crash(rig)
    pcrf.send(command.retransmitted())
    reached = {copy.session for copy in pgw.answer_all()}
    [answer] = [message for message in pcrf.take() if not message.is_request]
    assert S in reached | answer.failed_sessions


@pytest.mark.parametrize("answered", [2, 5])
def test_merged_terminations_that_are_owed_are_paid(answered):
    """With all five answered, the group termination is in flight."""
    rig, pgw, pcrf = start()
    sessions = populate(rig, pgw, pcrf, 5)
    pcrf.send(pcrf.rar(S, RELEASE, *command_for(INTERNET, action=ALL_GROUPS)))
    pgw.answer_all()
    pgw.send(*[pgw.ccr(session, TERMINATION, 1) for session in sessions[:answered]])
    assert [answer.result for answer in pgw.take()] == [c.SUCCESS] * answered
    pgw, pcrf = crash(rig)
    rig.advance(GRACE + 1)
    assert sorted(m.session for m in pgw.answer_all(c.UNKNOWN_SESSION_ID)) == sessions[answered:]
    rig.advance(1)
    paid = sorted(kind(ccr)[:2] for ccr in pcrf.answer_all())
    assert paid == [(session, TERMINATION) for session in sessions]
    assert_nothing_left(rig, pgw, pcrf)


def test_the_proxys_origin_state_id_rises_only_with_the_loss_of_its_store():
    rig, pgw, _ = start()
    first = pgw.cea.number(c.ORIGIN_STATE_ID)
    rig.advance(5)
    assert crash(rig)[0].cea.number(c.ORIGIN_STATE_ID) == first
    rig.stored_entries.clear()
    assert crash(rig)[0].cea.number(c.ORIGIN_STATE_ID) > first
