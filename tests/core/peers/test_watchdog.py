"""RFC 3539 Appendix A, on virtual time. Tw is 30 s, give or take 2."""

from proxy.wire import codes as c
from tests.support.rig import PCRF, PGW, Rig


def status(rig):
    links = rig.core.peers.peers[PCRF.encode()].links
    return links[0].watchdog.status.value if links else "down"


def muted():
    rig = Rig()
    pcrf = rig.connect(PCRF)
    pcrf.mute = True
    return rig, pcrf


def advance_until(rig, condition):
    started = rig.now
    while not condition():
        assert rig.now - started < 200
        rig.advance(0.1)
    return rig.now - started


def reopened():
    rig, pcrf = muted()
    pcrf.drop()
    pcrf = rig.accept(PCRF)
    pcrf.mute = True
    pcrf.send(pcrf.common(c.CAPABILITIES_EXCHANGE, *pcrf.capabilities()))
    del pcrf.inbox[0]
    return rig, pcrf


def test_a_dwr_gets_a_dwa():
    rig, pcrf = muted()
    dwa = pcrf.ask(pcrf.common(c.DEVICE_WATCHDOG))
    assert (dwa.result, dwa.number(c.ORIGIN_STATE_ID)) == (2001, rig.core.node.origin_state)


def test_a_silent_link_gets_a_dwr_every_tw_with_jitter():
    rig, pcrf = muted()
    waits = []
    for _ in range(8):
        waits.append(advance_until(rig, lambda: pcrf.inbox))
        pcrf.send(pcrf.answer(pcrf.one()))
    assert all(28 <= wait <= 32.1 for wait in waits) and max(waits) - min(waits) > 1


def test_any_input_restarts_the_timer():
    rig, pcrf = muted()
    for _ in range(5):
        rig.advance(27)
        assert not pcrf.ask(pcrf.common(c.DEVICE_WATCHDOG)).is_request


def test_okay_to_suspect_to_down_with_one_dwr():
    rig, pcrf = muted()
    assert 56 <= advance_until(rig, lambda: status(rig) == "suspect") <= 64.2
    pgw = rig.connect(PGW)
    assert pgw.ask(pgw.ccr("s", 1, 0)).result == c.UNABLE_TO_DELIVER
    assert 28 <= advance_until(rig, lambda: pcrf.closed) <= 32.1
    assert status(rig) == "down"
    assert [message.command for message in pcrf.take()] == [c.DEVICE_WATCHDOG]


def test_any_input_ends_suspicion():
    rig, pcrf = muted()
    advance_until(rig, lambda: status(rig) == "suspect")
    pcrf.take()
    pcrf.ask(pcrf.common(c.DEVICE_WATCHDOG))
    assert status(rig) == "okay"
    assert rig.open(rig.connect(PGW), pcrf, "s").result == c.SUCCESS


def test_a_reopened_link_gets_requests_after_three_exchanges():
    rig, pcrf = reopened()
    pgw = rig.connect(PGW)
    pgw.send(pgw.ccr("s", 1, 0))
    for _ in range(3):
        assert status(rig) == "reopen"
        dwr = pcrf.one()
        assert dwr.command == c.DEVICE_WATCHDOG
        pcrf.send(pcrf.answer(dwr))
    assert (status(rig), pcrf.one().session) == ("okay", "s")


def test_a_reopened_link_that_stays_silent_is_closed_after_two_periods():
    rig, pcrf = reopened()
    assert 56 <= advance_until(rig, lambda: pcrf.closed) <= 64.2


def test_a_late_dwa_on_a_reopened_link_starts_the_count_again():
    rig, pcrf = reopened()
    rig.advance(33)
    exchanges = 0
    while status(rig) == "reopen":
        pcrf.send(pcrf.answer(pcrf.one()))
        exchanges += 1
    assert (exchanges, status(rig)) == (4, "okay")
