"""Servers that fail, refuse or freeze (RFC 6733 §5.5.4, §6.1.8, §7.1.3)."""

from itertools import pairwise

import pytest

from proxy.config.schema import Address, Server
from proxy.wire import codes as c
from tests.support.faults import (
    APN,
    GRACE,
    INITIAL,
    REQUEST,
    TERMINATION,
    UPDATE,
    S,
    assert_nothing_left,
    connect,
    is_resent,
    kind,
    populate,
    reconnect,
    restart,
    servers,
    start,
)
from tests.support.messages import REALM, RELEASE, avp, command_for, rule, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, Rig


def two_servers(**settings):
    rig, pgw, pcrf = start(server=servers(**settings))
    return rig, pgw, pcrf, connect(rig, PCRF2)


def test_a_pending_first_request_fails_over_with_the_t_bit():
    rig, pgw, pcrf, pcrf2 = two_servers()
    request = pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    first = pcrf.one()
    pcrf.drop()
    again = pcrf2.one()
    assert is_resent(again) and not is_resent(first)
    assert (again.end_to_end, again.avps) == (request.end_to_end, first.avps)
    pcrf2.send(pcrf2.accept(again))
    answer = pgw.one()
    assert (answer.result, answer.hop_by_hop) == (c.SUCCESS, request.hop_by_hop)
    assert rig.groups(S) == {INTERNET}


def test_what_a_failover_may_have_left_at_the_first_server_is_ended_there():
    rig, pgw, pcrf, pcrf2 = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.drop()
    pcrf2.send(pcrf2.accept(pcrf2.one()))
    pcrf = reconnect(pcrf)
    rig.advance(1)
    assert [kind(ccr) for ccr in pcrf.answer_all()] == [(S, TERMINATION, 1)]
    pgw.send(pgw.ccr(S, UPDATE, 1))
    assert kind(pcrf2.one()) == (S, UPDATE, 1) and len(rig.table.sessions) == 1


def test_new_sessions_move_to_the_other_server_and_come_back():
    _, pgw, pcrf, pcrf2 = two_servers()
    pcrf.drop()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    assert not is_resent(pcrf2.one())
    pcrf = reconnect(pcrf)
    pgw.send(pgw.ccr(f"{PGW};2", INITIAL, 0, APN))
    assert pcrf.one().session == f"{PGW};2"


def test_a_request_for_a_named_server_that_is_lost_gets_3002():
    _, pgw, pcrf, pcrf2 = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN, host=PCRF))
    pcrf.drop()
    answer = pgw.one()
    assert (answer.result, answer.flags & c.ERROR, pcrf2.take()) == (3002, c.ERROR, [])


def test_a_bound_session_does_not_follow_without_a_pool_and_outlives_the_link():
    rig, pgw, pcrf, pcrf2 = two_servers()
    rig.open(pgw, pcrf, S)
    pgw.send(pgw.ccr(S, UPDATE, 1))
    pcrf.drop()
    assert pgw.one().result == pgw.ask(pgw.ccr(S, UPDATE, 2)).result == c.UNABLE_TO_DELIVER
    rig.advance(60, step=1)
    pgw.answer_all()
    pcrf = reconnect(pcrf)
    pgw.send(pgw.ccr(S, UPDATE, 3))
    assert kind(pcrf.one()) == (S, UPDATE, 3)
    assert pcrf2.take() == [] and rig.groups(S) == {INTERNET}


def test_a_bound_session_follows_within_a_pool_with_its_groups():
    rig, pgw, pcrf, pcrf2 = two_servers(pool="site")
    sessions = populate(rig, pgw, pcrf, 3)
    request = pgw.send(pgw.ccr(S, UPDATE, 1, host=PCRF))
    pcrf.drop()
    [again] = pcrf2.answer_all()
    assert is_resent(again) and again.end_to_end == request.end_to_end
    assert again.text(c.DESTINATION_HOST) == PCRF2 and pgw.one().result == c.SUCCESS
    pcrf2.send(pcrf2.rar(S, rule("slow"), *command_for(INTERNET)))
    assert sorted(copy.session for copy in pgw.answer_all()) == sessions
    assert pcrf2.one().result == c.SUCCESS


def test_an_owed_termination_is_paid_to_the_pool():
    rig, pgw, pcrf, pcrf2 = two_servers(pool="site")
    rig.open(pgw, pcrf, S)
    pcrf.drop()
    pgw = restart(pgw)
    rig.advance(1)
    assert [kind(ccr) for ccr in pcrf2.answer_all()] == [(S, TERMINATION, 1)]
    assert_nothing_left(rig, pgw, pcrf2)


@pytest.mark.parametrize("result", [c.UNABLE_TO_DELIVER, c.TOO_BUSY])
def test_a_hops_error_is_retried_elsewhere_without_the_t_bit(result):
    rig, pgw, pcrf, pcrf2 = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.answer_all(result)
    again = pcrf2.one()
    assert not is_resent(again)  # RFC 6733 §3: never after an error answer
    pcrf2.send(pcrf2.accept(again))
    assert pgw.one().result == c.SUCCESS and rig.sessions() == {S}


def test_when_every_server_is_busy_the_client_gets_the_last_answer():
    rig, pgw, pcrf, pcrf2 = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.answer_all(c.TOO_BUSY)
    pcrf2.answer_all(c.TOO_BUSY)
    answer = pgw.one()
    assert (answer.result, answer.text(c.ORIGIN_HOST)) == (c.TOO_BUSY, PCRF2)
    assert_nothing_left(rig, pgw, pcrf, pcrf2)


@pytest.mark.parametrize("result", [3001, 3003, 4001, 5012])
def test_other_errors_are_not_retried(result):
    _, pgw, pcrf, pcrf2 = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.answer_all(result)
    assert (pgw.one().result, pcrf2.take()) == (result, [])


@pytest.mark.parametrize("pool", [None, "site"])
def test_3004_for_a_bound_session_is_retried_only_within_a_pool(pool):
    rig, pgw, pcrf, pcrf2 = two_servers(pool=pool)
    rig.open(pgw, pcrf, S)
    pgw.send(pgw.ccr(S, UPDATE, 1))
    pcrf.answer_all(c.TOO_BUSY)
    pcrf2.answer_all()
    assert pgw.one().result == (c.SUCCESS if pool else c.TOO_BUSY) and rig.sessions() == {S}


def test_a_redirect_to_a_peer_is_followed_and_binds_the_session():
    _, pgw, pcrf, pcrf2 = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    hosts = "aaa://stranger.example.net", f"aaa://{PCRF2}:3868;transport=tcp"
    pcrf.answer_all(c.REDIRECT_INDICATION, *[avp(c.REDIRECT_HOST, host) for host in hosts])
    pcrf2.send(pcrf2.accept(pcrf2.one()))
    assert pgw.one().result == c.SUCCESS
    pgw.send(pgw.ccr(S, UPDATE, 1))
    assert kind(pcrf2.one()) == (S, UPDATE, 1)


@pytest.mark.parametrize("host", ["stranger.example.net", PCRF, PGW])
def test_a_redirect_that_cannot_be_followed_reaches_the_client(host):
    rig, pgw, pcrf, pcrf2 = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    pcrf.answer_all(c.REDIRECT_INDICATION, avp(c.REDIRECT_HOST, f"aaa://{host}"))
    answer = pgw.one()
    assert (answer.result, answer.text(c.REDIRECT_HOST)) == (3006, f"aaa://{host}")
    assert_nothing_left(rig, pgw, pcrf, pcrf2)


def test_a_request_is_tried_at_three_servers_at_most():
    names = [f"pcrf{number}.example.net" for number in range(1, 6)]
    rig = Rig(server=tuple(Server(identity=name, realm=REALM) for name in names))
    pgw, wires = connect(rig, PGW), [connect(rig, name) for name in names]
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    tries = [request for wire in wires * 5 for request in wire.answer_all(c.TOO_BUSY)]
    assert (len(tries), pgw.one().result) == (3, c.TOO_BUSY)


def test_a_frozen_server_costs_3002_and_then_gets_no_new_sessions():
    rig, pgw, pcrf, pcrf2 = two_servers()
    pcrf.mute = True
    rig.advance(1)
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    rig.advance(REQUEST - 0.2)
    assert pgw.take() == []
    rig.advance(0.4)
    answer = pgw.one()
    assert answer.result == c.UNABLE_TO_DELIVER and "timeouts.request" in answer.error
    pgw.send(pgw.ccr(f"{PGW};2", INITIAL, 0, APN))
    assert pcrf2.one().session == f"{PGW};2"


def test_a_frozen_server_is_closed_by_the_watchdog_and_its_sessions_stay():
    rig, pgw, pcrf, _ = two_servers()
    rig.open(pgw, pcrf, S)
    pcrf.mute = True
    rig.advance(3 * 32 + 1, step=1)  # RFC 3539 §3.4.1: a DWR, suspect, down
    assert pcrf.closed and rig.groups(S) == {INTERNET}


def test_a_frozen_client_costs_the_server_3002_and_keeps_its_session():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    pcrf.send(pcrf.rar(S, rule("slow"), host=PGW))
    rig.advance(REQUEST + 0.2)
    assert pcrf.one().result == c.UNABLE_TO_DELIVER
    pgw.answer_all()
    assert pcrf.take() == [] and rig.sessions() == {S}
    assert rig.core.node.drops == {"late_answer": 1}


@pytest.mark.parametrize("delay", [REQUEST + 1, REQUEST + GRACE + 5])
def test_a_late_first_answer_is_dropped_and_its_session_ended_at_the_server(delay):
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    request = pcrf.one()
    rig.advance(delay)
    assert pgw.one().result == c.UNABLE_TO_DELIVER
    early = pcrf.answer_all(c.UNKNOWN_SESSION_ID)  # a termination may overtake the slow request
    pcrf.send(pcrf.accept(request))
    rig.advance(1 if early else GRACE)  # in which the client may ask again
    assert [kind(ccr) for ccr in pcrf.answer_all()] == [(S, TERMINATION, 1 + len(early))]
    assert rig.core.node.drops == {"late_answer": 1}
    assert_nothing_left(rig, pgw, pcrf)


def test_a_late_5002_ends_the_session_at_the_client():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    pgw.send(pgw.ccr(S, UPDATE, 1))
    rig.advance(REQUEST + 1)
    pgw.take()
    pcrf.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(1)
    assert RELEASE in pgw.one().avps


def test_a_late_answer_to_a_termination_ends_the_session():
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    pgw.send(pgw.ccr(S, TERMINATION, 1, usage(7)))
    rig.advance(REQUEST + 0.2)
    assert pgw.one().result == c.SUCCESS
    pcrf.answer_all()
    assert_nothing_left(rig, pgw, pcrf)


def test_an_answer_that_comes_twice_is_passed_on_once():
    rig, pgw, pcrf = start()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN))
    answer = pcrf.accept(pcrf.one())
    pcrf.send(answer, answer)
    assert pgw.one().result == c.SUCCESS and rig.core.node.drops == {"unexpected_answer": 1}


def test_a_server_is_redialled_for_ever_with_back_off_and_jitter():
    rig = Rig(server=(Server(identity=PCRF, connect=Address("127.0.0.1", 3869)),))
    times = []
    while len(times) < 30:
        rig.advance(0.25, step=0.25)
        while rig.core.peers.dials:
            times.append(rig.now)
            rig.core.peers.disconnected(rig.core.peers.dials.pop()[0], "Connection refused")
    waits = [later - earlier for earlier, later in pairwise(times)]
    assert waits[0] <= 1.25 and waits[:5] == sorted(waits[:5])
    assert all(15 < wait <= 30.25 for wait in waits[5:]) and len(set(waits[5:])) > 5


def test_a_copy_that_is_tried_again_has_an_id_of_the_host_that_it_speaks_for():
    rig, pgw, pcrf, mate = two_servers(pool="pool")
    rig.open(pgw, pcrf, S)
    mate.send(mate.rar(S, rule("slow"), *command_for(INTERNET)))
    first = pgw.one()
    pgw.send(pgw.answer(first, c.TOO_BUSY))
    rig.advance(0.2)
    again = pgw.one()
    assert (again.text(c.ORIGIN_HOST), again.end_to_end) == (PCRF2, first.end_to_end + 1)


def test_an_update_that_fails_over_takes_no_new_change_of_groups_along():
    rig, pgw, pcrf, mate = two_servers(pool="pool")
    rig.open(pgw, pcrf, S)
    pgw.send(pgw.ccr(S, UPDATE, 1))
    rig.reload("")
    pcrf.drop()
    assert mate.one().infos == {}  # the pool may answer it as a duplicate


def test_a_first_request_goes_to_no_other_server_once_its_session_has_ended():
    _, pgw, pcrf, other = two_servers()
    pgw.send(pgw.ccr(S, INITIAL, 0, APN), pgw.ccr(S, TERMINATION, 1))
    pcrf.send(pcrf.answer(pcrf.take()[0], c.TOO_BUSY))
    assert other.take() == [] and pgw.one().result == c.TOO_BUSY


@pytest.mark.parametrize("application", [c.GX, c.NASREQ])
@pytest.mark.parametrize("answered", [False, True])
def test_a_first_request_does_not_return_to_a_server_where_it_was_ended(answered, application):
    rig, pgw, pcrf, pcrf2 = two_servers()
    first = pgw.send(pgw.ccr(S, INITIAL, 0, APN) if application == c.GX else pgw.aar(S, APN))
    pcrf.one()
    pcrf = reconnect(pcrf)
    ending = pcrf.one()
    if answered:
        pcrf.send(pcrf.answer(ending))
    rig.restart()
    pgw, pcrf, pcrf2 = (connect(rig, name) for name in (PGW, PCRF, PCRF2))
    pgw.send(first.retransmitted())
    assert pcrf2.one().end_to_end == first.end_to_end
    pcrf2.drop()
    assert pgw.one().result == c.UNABLE_TO_DELIVER and not pcrf.take()
