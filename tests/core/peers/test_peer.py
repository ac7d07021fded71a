"""RFC 6733 §5.6 and §5.4, on virtual time."""

import itertools

import pytest

from proxy.config.schema import Address, Client, Server
from proxy.wire import codes as c
from tests.support.messages import REALM, avp
from tests.support.rig import PCRF, PGW, Rig

LOWER, HIGHER = "aaa.example.net", "zzz.example.net"
SOMEWHERE = Address("127.0.0.1", 1)


def dialling(identity=PCRF):
    return Rig(server=(Server(identity=identity, realm=REALM, connect=SOMEWHERE),))


def state(rig, identity):
    return rig.core.peers.peers[identity.encode()].state.value


def cer(wire):
    return wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities())


def welcome(wire):
    wire.send(wire.answer(wire.one(), c.SUCCESS, *wire.capabilities()))
    return wire


def test_the_proxy_dials_servers_and_clients_alike():
    rig = Rig(
        client=(Client(identity=PGW, connect=SOMEWHERE),),
        server=(Server(identity=PCRF, connect=SOMEWHERE),),
    )
    pgw, pcrf = welcome(rig.dialled(PGW)), welcome(rig.dialled(PCRF))
    assert state(rig, PGW) == state(rig, PCRF) == "i-open"
    assert rig.open(pgw, pcrf, "s").result == c.SUCCESS


def test_a_cea_from_another_host_closes_the_link():
    rig = dialling()
    wire = rig.dialled(PCRF)
    wire.identity = "other.example.net"
    assert welcome(wire).closed


@pytest.mark.parametrize("dialled", [True, False])
def test_a_first_message_that_is_no_capabilities_exchange_closes_the_link(dialled):
    rig = dialling()
    wire = rig.dialled(PCRF) if dialled else rig.accept(PGW)
    wire.take()
    wire.send(wire.common(c.DEVICE_WATCHDOG))
    assert wire.closed and wire.take() == []


@pytest.mark.parametrize("dialled", [True, False])
def test_the_capabilities_exchange_has_a_deadline(dialled):
    rig = dialling()
    wire = rig.dialled(PCRF) if dialled else rig.accept(PGW)
    rig.advance(9.8)
    assert not wire.closed
    rig.advance(0.3)
    assert wire.closed


def test_requests_may_follow_the_cer_in_the_same_write():
    rig = Rig()
    pcrf, pgw = rig.connect(PCRF), rig.accept(PGW)
    pgw.send(cer(pgw), pgw.ccr("s", 1, 0))
    assert pcrf.one().session == "s"


def test_the_winner_of_an_election_closes_the_connection_that_it_dialled():
    rig = dialling(LOWER)
    ours, theirs = rig.dialled(LOWER), rig.accept(LOWER.upper())
    assert theirs.ask(cer(theirs)).result == c.SUCCESS
    assert (ours.closed, theirs.closed, state(rig, LOWER)) == (True, False, "r-open")


def test_the_loser_of_an_election_keeps_the_connection_that_it_dialled():
    rig = dialling(HIGHER)
    ours, theirs = rig.dialled(HIGHER), rig.accept(HIGHER)
    theirs.send(cer(theirs))
    assert (theirs.take(), state(rig, HIGHER)) == ([], "wait-returns")
    welcome(ours)
    assert (ours.closed, theirs.closed, state(rig, HIGHER)) == (False, True, "i-open")


def test_the_loser_takes_the_other_connection_if_its_own_fails():
    rig = dialling(HIGHER)
    ours, theirs = rig.dialled(HIGHER), rig.accept(HIGHER)
    theirs.send(cer(theirs))
    ours.drop()
    assert (theirs.one().result, state(rig, HIGHER)) == (c.SUCCESS, "r-open")


def test_the_loser_waits_for_its_cea_if_the_other_connection_fails():
    rig = dialling(HIGHER)
    ours, theirs = rig.dialled(HIGHER), rig.accept(HIGHER)
    theirs.send(cer(theirs))
    theirs.drop()
    assert state(rig, HIGHER) == "wait-i-cea"
    assert not welcome(ours).closed


@pytest.mark.parametrize("connects", [True, False])
def test_a_cer_that_comes_while_the_proxy_is_connecting_waits(connects):
    rig = dialling(LOWER)
    rig.advance(0)
    theirs = rig.accept(LOWER)
    theirs.send(cer(theirs))
    assert (theirs.take(), state(rig, LOWER)) == ([], "wait-conn-ack/elect")
    if connects:
        assert rig.dialled(LOWER).closed
    else:
        rig.core.peers.disconnected(rig.core.peers.dials[0][0], "refused")
        rig.settle()
    assert (theirs.one().result, state(rig, LOWER)) == (c.SUCCESS, "r-open")


def test_an_open_peers_second_connection_is_refused_and_the_first_is_probed():
    rig = Rig()
    first, second = rig.connect(PGW), rig.accept(PGW)
    first.mute = True
    assert "already connected" in second.ask(cer(second)).error
    assert (first.closed, second.closed) == (False, True)
    assert first.one().command == c.DEVICE_WATCHDOG


def test_a_dpr_is_answered_and_the_peer_gets_no_more_requests():
    rig = Rig()
    pgw, pcrf = rig.connect(PGW), rig.connect(PCRF)
    pgw.send(pgw.ccr("before", 1, 0))
    pending = pcrf.one()
    assert pcrf.ask(pcrf.common(c.DISCONNECT_PEER, avp(c.DISCONNECT_CAUSE, 0))).result == c.SUCCESS
    assert pgw.ask(pgw.ccr("after", 1, 0)).result == c.UNABLE_TO_DELIVER
    pcrf.send(pcrf.answer(pending))
    assert (pgw.one().result, pcrf.closed) == (c.SUCCESS, False)
    rig.advance(5.1)
    assert pcrf.closed


@pytest.mark.parametrize(("cause", "quiet"), [(c.REBOOTING, 0.7), (c.BUSY, 29.5), (2, 29.5)])
def test_the_disconnect_cause_decides_how_soon_the_proxy_redials(cause, quiet):
    rig = dialling()
    wire = welcome(rig.dialled(PCRF))
    wire.send(wire.common(c.DISCONNECT_PEER, avp(c.DISCONNECT_CAUSE, cause)))
    wire.drop()
    rig.advance(quiet)
    assert rig.core.peers.dials == []
    rig.advance(1)
    assert len(rig.core.peers.dials) == 1


def test_stopping_sends_dpr_and_closes_on_the_dpa():
    rig = Rig()
    pgw = rig.connect(PGW)
    pgw.mute = True
    rig.core.stop()
    rig.settle()
    dpr = pgw.one()
    assert (dpr.number(c.DISCONNECT_CAUSE), pgw.closed) == (c.REBOOTING, False)
    pgw.send(pgw.answer(dpr))
    assert pgw.closed


def test_redialling_backs_off_with_jitter_and_never_ends():
    rig, times = dialling(), []
    while len(times) < 12:
        rig.advance(0.1)
        while rig.core.peers.dials:
            times.append(rig.now)
            rig.core.peers.disconnected(rig.core.peers.dials.pop()[0], "refused")
    gaps = [b - a for a, b in itertools.pairwise(times)]
    for gap, most in zip(gaps, [1, 2, 4, 8, 16, *[30] * 6], strict=True):
        assert 0.75 * most <= gap <= most + 0.11
    assert len({round(gap) for gap in gaps[5:]}) > 1
    assert len(rig.events("peer unreachable")) == 1


def test_a_reload_drops_only_the_links_that_it_changes():
    rig = Rig(client=(Client(identity=PGW), Client(identity="old.example.net")))
    kept, removed = rig.connect(PGW), rig.connect("old.example.net")
    rig.reload(client=(Client(identity=PGW, window=5),))
    assert (kept.closed, removed.closed) == (False, True)
