"""SIGTERM: finish what is in flight, send DPR, and exit 0 within timeouts.drain."""

import signal

import pytest

from proxy.wire import codes as c
from tests.support.faults import APN, INITIAL, TERMINATION, UPDATE, S, is_resent
from tests.support.messages import ALL_GROUPS, RELEASE, command_for, rule, usage
from tests.support.process import PATIENCE, PEERS, Proxy, until
from tests.support.rig import INTERNET, PCRF, PGW


def serving(tmp_path, drain):
    return Proxy(tmp_path, f'{PEERS}[timeouts]\ndrain = {drain}\ngrace = "10m"')


def restart(proxy):
    """What it owes is sent once the grace period is over."""
    proxy.write(f'{PEERS}[timeouts]\ngrace = "100ms"')
    proxy.start()


def populated(proxy, count=1):
    pgw, pcrf = proxy.connect(PGW), proxy.connect(PCRF)
    pgw.send(*[pgw.ccr(f"{PGW};{n + 1}", INITIAL, 0, APN) for n in range(count)])
    pcrf.send(*map(pcrf.accept, pcrf.many(count)))
    pgw.many(count)
    return pgw, pcrf


def begin_to_stop(proxy, how=signal.SIGTERM):
    proxy.process.send_signal(how)
    until(lambda: "stopping" in proxy.get("/readyz")[1], "/readyz to say so")


def assert_leaves_in_good_order(proxy, *peers):
    for peer in peers:
        with pytest.raises(ConnectionError):
            peer.one()
        dpr = peer.common_requests[-1]
        assert (dpr.command, dpr.number(c.DISCONNECT_CAUSE)) == (c.DISCONNECT_PEER, c.REBOOTING)
    assert proxy.process.wait(PATIENCE) == 0


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_request_in_flight_is_finished_and_a_new_session_is_turned_away(tmp_path, how):
    with serving(tmp_path, drain=600) as proxy:
        pgw, pcrf = populated(proxy)
        pgw.send(pgw.ccr(f"{PGW};2", INITIAL, 0, APN))
        request = pcrf.one()
        begin_to_stop(proxy, how)
        refusal = pgw.ask(pgw.ccr(f"{PGW};3", INITIAL, 0, APN))
        assert refusal.result == c.TOO_BUSY and "stopping" in refusal.error
        pgw.send(pgw.ccr(S, TERMINATION, 1))
        pcrf.send(pcrf.accept(request), pcrf.answer(pcrf.one()))
        assert [answer.result for answer in pgw.many(2)] == [c.SUCCESS] * 2
        assert_leaves_in_good_order(proxy, pgw, pcrf)
        restart(proxy)
        assert [row["id"] for row in proxy.call("sessions")] == [f"{PGW};2"]


def test_a_running_group_command_is_finished(tmp_path):
    with serving(tmp_path, drain=600) as proxy:
        pgw, pcrf = populated(proxy, 600)
        pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
        first = pgw.one()
        begin_to_stop(proxy)
        pgw.send(pgw.answer(first))
        for _ in range(599):
            pgw.send(pgw.answer(pgw.one()))
        assert pcrf.one().result == c.SUCCESS
        assert_leaves_in_good_order(proxy, pgw, pcrf)


def test_merged_terminations_that_are_owed_at_the_stop_are_paid_after_it(tmp_path):
    with serving(tmp_path, drain=2) as proxy:
        pgw, pcrf = populated(proxy, 2)
        pcrf.send(pcrf.rar(S, RELEASE, *command_for(INTERNET, action=ALL_GROUPS)))
        pgw.send(*map(pgw.answer, pgw.many(2)))
        assert pgw.ask(pgw.ccr(S, TERMINATION, 1)).result == c.SUCCESS
        assert proxy.stop() == 0
        restart(proxy)
        pgw, pcrf = proxy.connect(PGW), proxy.connect(PCRF)
        pgw.send(pgw.answer(pgw.one(), c.UNKNOWN_SESSION_ID))  # the audit of the other one
        assert {ccr.session for ccr in pcrf.many(2)} == {S, f"{PGW};2"}


def test_peers_that_never_answer_cannot_hold_it_up_or_lose_usage(tmp_path):
    with serving(tmp_path, drain=1) as proxy:
        pgw, pcrf = populated(proxy, 2)
        update = pgw.ccr(f"{PGW};2", UPDATE, 1, usage(4))
        pgw.send(update, pgw.ccr(S, TERMINATION, 1, usage(5)))
        pcrf.many(2)
        assert proxy.stop() == 0  # long before timeouts.request
        assert [answer.result for answer in pgw.many(2)] == [c.UNABLE_TO_DELIVER, c.SUCCESS]
        assert bytes(update).hex() in (tmp_path / "state" / "rejected-usage.jsonl").read_text()
        restart(proxy)
        again = proxy.connect(PCRF).one()
        assert usage(5) in again.avps and is_resent(again)
