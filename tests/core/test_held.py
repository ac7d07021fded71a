"""Links open while the sessions are still being loaded, and what peers send waits for them."""

import pytest

from proxy.config.schema import Limits
from proxy.core.entrance import Core
from proxy.core.sessions.record import Batch
from proxy.wire import codes as c
from tests.support.faults import (
    APN,
    GRACE,
    INITIAL,
    REQUEST,
    TERMINATION,
    UPDATE,
    connect,
    kind,
    populate,
    servers,
    start,
)
from tests.support.rig import PCRF, PCRF2, PGW, WALL


def crash_and_begin_loading(rig):
    """Returns what finishes it."""
    rig.wires, rig.core = {}, Core(rig.config, rig.policy, rig.now, WALL + rig.now, 1)
    rig.table, first, rest = rig.core.tracker.table, Batch(), Batch()
    first.entries = dict(rig.stored_entries)
    first.sessions, rest.sessions = [[*rig.stored_sessions.values()][at::2] for at in (0, 1)]
    rig.core.loader.load(first)
    assert rig.core.open_early()

    def finish():
        rig.core.loader.load(rest)
        rig.core.finish_loading()
        rig.settle()

    return finish


def at_rest(count=2, **settings):
    rig, pgw, pcrf = start(**settings)
    sessions = populate(rig, pgw, pcrf, count)
    return rig, sessions


def test_requests_wait_in_order_and_nothing_is_stored_meanwhile():
    rig, sessions = at_rest()
    origin_state, stored = rig.core.node.origin_state, dict(rig.stored_entries)
    finish = crash_and_begin_loading(rig)
    pgw, pcrf = connect(rig, PGW), connect(rig, PCRF)
    assert pgw.cea.number(c.ORIGIN_STATE_ID) == origin_state
    sent = [pgw.ccr(sessions[1], UPDATE, 1), pgw.ccr("new", INITIAL, 0, APN)]
    sent.append(pgw.ccr(sessions[0], UPDATE, 1))
    pgw.send(*sent)
    rig.advance(2)
    assert pgw.ask(pgw.common(c.DEVICE_WATCHDOG)).result == c.SUCCESS
    assert not pcrf.take() and rig.stored_entries == stored

    finish()
    assert list(map(kind, pcrf.answer_all())) == list(map(kind, sent))
    assert [answer.result for answer in pgw.take() if not answer.is_request] == [c.SUCCESS] * 3
    assert rig.sessions() == {*sessions, "new"}


def test_a_sender_is_not_read_from_once_too_much_waits():
    rig, sessions = at_rest(4, limits=Limits(pending=16))
    finish = crash_and_begin_loading(rig)
    pgw, pcrf = connect(rig, PGW), connect(rig, PCRF)
    for session in sessions:
        assert not pgw.link.paused
        pgw.send(pgw.ccr(session, UPDATE, 1))
    assert pgw.link.paused and not pcrf.link.paused
    finish()
    assert not pgw.link.paused and [request.session for request in pcrf.take()] == sessions


def test_a_termination_goes_out_though_its_client_has_left():
    rig, sessions = at_rest()
    finish = crash_and_begin_loading(rig)
    pgw, pcrf = connect(rig, PGW), connect(rig, PCRF)
    pgw.send(pgw.ccr(sessions[0], TERMINATION, 1))
    pgw.drop()
    finish()
    assert list(map(kind, pcrf.answer_all())) == [(sessions[0], TERMINATION, 1)]
    assert rig.sessions() == {sessions[1]}


@pytest.mark.parametrize(("waited", "audited"), [(REQUEST - 1, False), (REQUEST + 1, True)])
def test_a_client_that_has_waited_long_is_asked_whether_it_has_given_up(waited, audited):
    rig, _ = at_rest()
    finish = crash_and_begin_loading(rig)
    pgw, pcrf = connect(rig, PGW), connect(rig, PCRF)
    pgw.send(pgw.ccr("new", INITIAL, 0, APN))
    rig.advance(waited)
    finish()
    pcrf.send(pcrf.accept(pcrf.one()))
    assert pgw.one().result == c.SUCCESS
    rig.advance(GRACE + 1)
    assert ("new" in {audit.session for audit in pgw.take()}) == audited


def test_the_servers_of_a_pool_that_has_restarted_meanwhile_do_not_vouch_for_each_other():
    rig, pgw, pcrf = start(server=servers(pool="both", on_restart="end"))
    connect(rig, PCRF2)
    populate(rig, pgw, pcrf, 2)
    finish = crash_and_begin_loading(rig)
    pool = [connect(rig, name, origin_state=2) for name in (PCRF, PCRF2)]
    finish()
    for server in pool * 3:
        rig.advance(0.1)
        server.answer_all(c.UNKNOWN_SESSION_ID)
    assert len(rig.events("peer restarted")) == 1


def test_a_restart_of_a_peer_meanwhile_counts_for_all_its_sessions():
    rig, sessions = at_rest()
    finish = crash_and_begin_loading(rig)
    connect(rig, PCRF)
    connect(rig, PGW, origin_state=2).drop()
    pgw = connect(rig, PGW, origin_state=2)
    finish()
    rig.advance(0)
    assert {audit.session for audit in pgw.answer_all(c.UNKNOWN_SESSION_ID)} == set(sessions)
    assert not rig.sessions() and rig.core.node.counts["peer_restarts"] == 1


def test_links_stay_closed_if_the_store_does_not_say_what_a_server_serves():
    rig, _ = at_rest()
    batch = Batch()
    batch.entries = {k: v for k, v in rig.stored_entries.items() if not k.startswith(b"serves:")}
    core = Core(rig.config, rig.policy, rig.now, WALL + rig.now, 1)
    core.loader.load(batch)
    assert not core.open_early()


def test_a_request_from_before_a_restart_is_no_sign_of_life():
    rig, sessions = at_rest(20)
    finish = crash_and_begin_loading(rig)
    pcrf, pgw = connect(rig, PCRF), connect(rig, PGW)
    pgw.send(pgw.ccr(sessions[0], UPDATE, 1))
    pgw.drop()
    pgw = connect(rig, PGW, origin_state=2)
    finish()
    for _ in range(5):
        pcrf.answer_all()
        pgw.answer_all(c.UNKNOWN_SESSION_ID)
        rig.advance(0.2)
    assert len(rig.events("peer restarted")) == 1 and not rig.sessions()
