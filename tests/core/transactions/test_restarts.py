"""Peers that come back, with or without their state (RFC 6733 §8.16)."""

import pytest

from proxy.config.schema import Client, Server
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
    kind,
    populate,
    reconnect,
    restart,
    servers,
    start,
)
from tests.support.messages import JOIN, REALM, RELEASE, Host, avp, command_for, info, rule
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, Rig

AGENT = "dra.example.net"


def state(value):
    return avp(c.ORIGIN_STATE_ID, value)


def test_a_restarted_clients_sessions_are_ended_at_the_server_and_no_others():
    rig, pgw, pcrf = start()
    sessions = populate(rig, pgw, pcrf, 5)
    others = populate(rig, connect(rig, PGW2), pcrf, 2)
    pgw = restart(pgw)
    rig.advance(1)
    ended = pcrf.answer_all()
    rig.open(pgw, pcrf, f"{PGW};new")
    assert sorted(map(kind, ended)) == [(session, TERMINATION, 1) for session in sessions]
    assert {ccr.text(c.ORIGIN_HOST) for ccr in ended} == {PGW}
    assert rig.sessions() == {*others, f"{PGW};new"} and pgw.take() == []


def test_those_terminations_keep_to_the_servers_window():
    rig, pgw, pcrf = start(server=servers(window=8))
    populate(rig, pgw, pcrf, 40)
    pgw = restart(pgw)
    rig.advance(2)
    assert len(pcrf.inbox) == 8
    assert len(pcrf.answer_all()) == 40
    assert_nothing_left(rig, pgw, pcrf)


def test_those_terminations_keep_to_the_servers_rate():
    rig, pgw, pcrf = start(server=servers(rate=20))
    populate(rig, pgw, pcrf, 100)
    restart(pgw)
    ended = []
    for _ in range(100):
        rig.advance(0.02)
        ended += pcrf.answer_all()
    assert 30 <= len(ended) <= 44


def test_a_metered_session_waits_for_a_termination_that_the_client_may_replay():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, assign=[QUOTA])
    restart(pgw)
    rig.advance(GRACE - 1)
    assert pcrf.take() == []
    rig.advance(2)
    assert kind(pcrf.one()) == (S, TERMINATION, 1)


@pytest.mark.parametrize("served", [False, True])
def test_a_session_that_a_restarted_client_turns_out_to_have_stays_even_across_a_crash(served):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, assign=[QUOTA])
    pgw = reconnect(pgw, origin_state=2)
    if not served:
        pcrf.drop()
    pgw.send(pgw.ccr(S, UPDATE, 1))
    pcrf.answer_all()
    assert rig.sessions() == {S}
    rig.restart()
    rig.advance(0.5)
    assert rig.sessions() == {S}


def test_a_restart_while_the_proxy_was_down_is_noticed():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    rig.restart()
    pgw = connect(rig, PGW, origin_state=2)
    rig.advance(0)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(60, step=1)
    pcrf = connect(rig, PCRF)
    rig.advance(1)
    assert kind(pcrf.one()) == (S, TERMINATION, 1)


@pytest.mark.parametrize("side", ["client", "server"])
def test_a_crash_right_after_a_peers_restart_does_not_forget_it(side):
    """The first commit has the new Origin-State-Id, so the restart is never seen again."""
    rig, pgw, pcrf = start(server=servers(on_restart="end"))
    populate(rig, pgw, pcrf, 600)
    rig.advance(60, step=5)
    rig.open(pgw, pcrf, f"{PGW};last")  # a crash audits only this one
    old = pgw if side == "client" else pcrf
    old.drop()
    new = rig.accept(old.identity)
    cer = new.common(c.CAPABILITIES_EXCHANGE, *new.capabilities(origin_state=2))
    rig.core.receive(new.link, bytes(cer))
    rig.core.work()
    rig._commit()
    rig.restart()
    pgw, pcrf = (connect(rig, n, origin_state=1 + (n == old.identity)) for n in (PGW, PCRF))
    rig.advance(0)
    assert len((pgw if side == "client" else pcrf).answer_all(c.UNKNOWN_SESSION_ID)) == 8
    assert len(rig.sessions()) == 0


def test_a_first_request_in_flight_when_its_client_restarts_leaves_nothing():
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pgw = reconnect(pgw, origin_state=2)
    pcrf.send(pcrf.accept(pcrf.one()))
    rig.advance(GRACE + 1)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(1)
    assert [kind(ccr) for ccr in pcrf.answer_all()] == [(S, TERMINATION, 1)]
    assert_nothing_left(rig, pgw, pcrf)


@pytest.mark.parametrize("value", [4, 6])
def test_a_client_that_knows_one_of_its_sessions_has_not_restarted(value):
    """Some hosts take their Origin-State-Id from the clock, which may also step back."""
    rig = Rig()
    pgw, pcrf = connect(rig, PGW, origin_state=5), connect(rig, PCRF)
    sessions = populate(rig, pgw, pcrf, 50)
    rig.advance(60, step=1)
    pgw = reconnect(pgw, origin_state=value)
    rig.advance(0)
    assert len(pgw.answer_all()) == 1
    rig.advance(3 * GRACE, step=1)
    assert pgw.take() == pcrf.take() == [] and rig.sessions() == set(sessions)
    rig.restart()
    pgw = connect(rig, PGW, origin_state=value)
    rig.advance(1)
    assert pgw.take() == []


def test_a_lower_origin_state_id_can_be_a_restart_too():
    rig = Rig()
    pgw, pcrf = connect(rig, PGW, origin_state=5), connect(rig, PCRF)
    populate(rig, pgw, pcrf, 50)
    pgw = restart(pgw, origin_state=4)
    rig.advance(1)
    assert len(pgw.denied) == 8 and len(pcrf.answer_all()) == 50
    assert len(rig.events("peer restarted")) == 1


@pytest.mark.parametrize("kept", [slice(0, 25), slice(25, 50)], ids=["oldest", "newest"])
def test_a_client_that_has_lost_some_sessions_keeps_the_others(kept):
    rig, pgw, pcrf = start()
    known = populate(rig, pgw, pcrf, 50)[kept]
    pgw = reconnect(pgw, origin_state=2)
    rig.advance(0)
    while asked := pgw.take():
        pgw.send(*[pgw.answer(rar, 2001 if rar.session in known else 5002) for rar in asked])
    rig.advance(1)
    assert rig.sessions() >= set(known) and len(pcrf.answer_all()) <= 4


@pytest.mark.parametrize("result", [None, c.COMMAND_UNSUPPORTED, c.UNABLE_TO_COMPLY])
def test_a_client_that_will_not_say_loses_no_session(result):
    rig, pgw, pcrf = start()
    sessions = populate(rig, pgw, pcrf, 20)
    rig.advance(60, step=1)
    pgw = reconnect(pgw, origin_state=2)
    for _ in range(120):
        rig.advance(1)
        pgw.answer_all(result) if result else pgw.take()
    assert rig.sessions() == set(sessions) and not rig.core.restarts.inquiries


def test_sessions_that_a_restarted_client_opens_meanwhile_stay():
    rig, pgw, pcrf = start()
    populate(rig, pgw, pcrf, 20)
    pgw = reconnect(pgw, origin_state=2)
    rig.open(pgw, pcrf, f"{PGW};new")
    rig.advance(0)
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    assert rig.sessions() == {f"{PGW};new"}


@pytest.mark.parametrize(("before", "after"), [(5, 5), (5, 0), (5, None), (0, 5), (None, 5)])
def test_only_a_changed_origin_state_id_raises_the_question(before, after):
    rig = Rig(server=servers(on_restart="end"))
    pgw, pcrf = (connect(rig, name, origin_state=before) for name in (PGW, PCRF))
    rig.open(pgw, pcrf, S)
    rig.advance(60, step=1)
    pgw, pcrf = (reconnect(wire, origin_state=after) for wire in (pgw, pcrf))
    rig.advance(3 * GRACE, step=1)
    assert pgw.take() == pcrf.take() == [] and rig.groups(S) == {INTERNET}


def test_origin_state_ids_in_a_peers_own_messages_are_no_restart():
    rig, pgw, pcrf = start(server=servers(on_restart="end"))
    rig.open(pgw, pcrf, S, state(1))
    for number in range(1, 4):
        pgw.send(pgw.ccr(S, UPDATE, number, state(100 * number)))
        pcrf.answer_all(c.SUCCESS, state(200 * number))
        pcrf.send(pcrf.rar(S, rule("slow"), state(300 * number), host=PGW))
        pgw.answer_all(c.SUCCESS, state(300 * number))  # it echoes the server's
    pgw.take(), pcrf.take()
    rig.advance(3 * GRACE, step=1)
    assert pgw.take() == pcrf.take() == [] and rig.groups(S) == {INTERNET}


def behind_an_agent():
    rig = Rig(client=(Client(identity=AGENT, agent=True),))
    dra, pcrf = connect(rig, AGENT), connect(rig, PCRF)
    for host in Host(PGW), Host(PGW2):
        for number in 1, 2:
            dra.send(host.ccr(f"{host.identity};{number}", INITIAL, 0, APN, state(1)))
            pcrf.send(pcrf.accept(pcrf.one()))
    dra.take()
    rig.advance(60, step=1)
    return rig, dra, pcrf


@pytest.mark.parametrize("result", [c.SUCCESS, c.UNKNOWN_SESSION_ID])
def test_a_changed_value_from_behind_an_agent_raises_the_question_once(result):
    rig, dra, pcrf = behind_an_agent()
    host, asked = Host(PGW), []
    for number in 2, 3, 4:
        dra.send(host.ccr(f"{PGW};new{number}", INITIAL, 0, APN, state(number)))
        pcrf.answer_all(c.USER_UNKNOWN)
        rig.advance(1)
        while audits := [message for message in dra.take() if message.is_request]:
            dra.send(*[host.answer(audit, result) for audit in audits])
            asked += audits
        rig.advance(1)
        pcrf.answer_all()
    assert (len(asked), len(rig.sessions())) == ((1, 4) if result == c.SUCCESS else (2, 2))


def test_the_restart_of_an_agent_is_not_that_of_the_hosts_behind_it():
    rig, dra, pcrf = behind_an_agent()
    dra = reconnect(dra, origin_state=2)
    rig.advance(3 * GRACE, step=1)
    assert dra.take() == pcrf.take() == [] and len(rig.sessions()) == 4


def test_the_restart_of_an_agent_is_not_that_of_the_servers_behind_it():
    rig = Rig(server=(Server(identity=AGENT, realm=REALM, agent=True, on_restart="end"),))
    pgw, dra = connect(rig, PGW), connect(rig, AGENT)
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    dra.send(Host(PCRF).accept(dra.one()))
    pgw.take()
    reconnect(dra, origin_state=2)
    rig.advance(3 * GRACE, step=1)
    assert pgw.take() == [] and rig.groups(S) == {INTERNET}


def test_a_restarted_servers_groups_are_void_and_offered_again():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S, assign=[info(f"{PCRF};gold")])
    rig.open(pgw, connect(rig, PCRF2), f"{PGW};2")
    pcrf = restart(pcrf)
    assert (rig.groups(S), rig.groups(f"{PGW};2")) == (set(), {INTERNET})
    pgw.send(pgw.ccr(S, UPDATE, 1))
    update = pcrf.one()
    assert update.infos[INTERNET] == JOIN and f"{PCRF};gold" not in update.infos
    pcrf.send(pcrf.accept(update))
    assert rig.groups(S) == {INTERNET}


def test_a_server_that_knows_a_session_keeps_its_groups_and_hears_each_sessions_again():
    rig, pgw, pcrf = start(server=servers(on_restart="end"))
    populate(rig, pgw, pcrf, 3)
    pcrf = reconnect(pcrf, origin_state=2)
    rig.advance(1)
    pcrf.send(pcrf.accept(pcrf.one()))
    rig.advance(3 * GRACE, step=1)
    assert pgw.take() == pcrf.take() == [] and rig.groups(S) == {INTERNET}
    for number, infos in (1, {INTERNET: JOIN}), (2, {}):
        pgw.send(pgw.ccr(S, UPDATE, number))
        update = pcrf.one()
        assert update.infos == infos
        pcrf.send(pcrf.accept(update))


def test_a_restarted_servers_sessions_end_at_their_first_5002():
    rig, pgw, pcrf = start()
    populate(rig, pgw, pcrf, 2)
    pcrf = restart(pcrf)
    rig.advance(3 * GRACE, step=1)
    assert pgw.take() == [] and len(rig.sessions()) == 2
    pgw.send(pgw.ccr(S, UPDATE, 1))
    pcrf.answer_all(c.UNKNOWN_SESSION_ID)
    assert pgw.one().result == c.UNKNOWN_SESSION_ID
    rig.advance(3 * GRACE, step=1)
    assert list(rig.stored_sessions) == [f"{PGW};2".encode()] and pcrf.take() == []


def test_a_restarted_servers_sessions_end_at_once_if_so_configured():
    rig, pgw, pcrf = start(server=servers(on_restart="end"))
    sessions = populate(rig, pgw, pcrf, 12)
    pcrf = restart(pcrf)
    rig.advance(1)
    releases = pgw.answer_all()
    assert {release.session for release in releases} == set(sessions)
    assert all(r.command == c.RE_AUTH and RELEASE in r.avps for r in releases)
    assert_nothing_left(rig, pgw, pcrf)


def test_where_only_the_client_can_ask_the_server_each_session_is_re_authorized():
    rig, pgw, pcrf = start(server=servers(on_restart="end"))
    sessions = populate(rig, pgw, pcrf, 3, application=c.NASREQ)
    pcrf = reconnect(pcrf, origin_state=2)
    rig.advance(1)
    prompts = pgw.answer_all()
    assert sorted((m.command, m.session) for m in prompts) == [(c.RE_AUTH, s) for s in sessions]
    pgw.send(*map(pgw.aar, sessions))
    pcrf.answer_all(c.UNKNOWN_SESSION_ID)
    assert [answer.result for answer in pgw.take()] == [c.UNKNOWN_SESSION_ID] * 3
    assert_nothing_left(rig, pgw, pcrf)


def test_a_restart_within_a_pool_that_still_has_the_state_changes_nothing():
    rig, pgw, pcrf = start(server=servers(pool="site", on_restart="end"))
    connect(rig, PCRF2)
    rig.open(pgw, pcrf, S)
    pcrf = reconnect(pcrf, origin_state=2)
    pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
    rig.advance(1)
    [copy] = pgw.answer_all()
    assert rule("slow") in copy.avps and pcrf.one().result == c.SUCCESS


def test_an_answer_that_a_cut_link_may_have_lost_is_followed_up():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, f"{PGW};old")
    rig.advance(60, step=1)
    rig.open(pgw, pcrf, S)
    pgw = reconnect(pgw)
    rig.advance(GRACE + 1)
    assert [audit.session for audit in pgw.answer_all(c.UNKNOWN_SESSION_ID)] == [S]
    rig.advance(1)
    assert kind(pcrf.one()) == (S, TERMINATION, 1)


def test_a_duplicate_that_opens_a_session_anew_at_a_restarted_server_has_its_policy_pushed():
    _, pgw, pcrf = start()
    for session in "shows that the server knows no groups", S:
        request = pgw.send(pgw.ccr(session, INITIAL, 0, APN))
        pcrf.send(pcrf.answer(pcrf.one(), c.SUCCESS, rule("old")))
    pgw.take()
    pcrf = reconnect(pcrf, origin_state=2)
    pgw.send(request.retransmitted())
    pcrf.send(pcrf.answer(pcrf.one(), c.SUCCESS, rule("new")))
    [push] = pgw.answer_all()
    assert rule("new") in push.avps
