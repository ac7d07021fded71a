"""The two simulators together, with no proxy: directly, and through freeDiameter."""

import contextlib

import pytest
import trio

from proxy.sim import gx, traffic, views
from proxy.sim.node import for_each
from proxy.sim.pcef import Pcef
from proxy.sim.pcrf import Outcome, Pcrf
from proxy.wire import codes
from tests.support import freediameter, needs

RED = b"pcrf.example.net;red"


async def until(condition):
    with trio.fail_after(30):
        while True:
            if condition():
                return
            await trio.sleep(0.01)


@pytest.fixture
async def pair(nursery):
    pcef, pcrf = Pcef(), Pcrf()
    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(pcrf.accept, listeners)
    nursery.start_soon(pcef.dial, *listeners[0].socket.getsockname())
    nursery.start_soon(pcef.run)
    await for_each(map(traffic.subscriber, range(5)), pcef.open)
    return pcef, pcrf


def group_all(pcrf):
    pcrf.groups[RED] = set(pcrf.sessions)
    for session in pcrf.sessions.values():
        session.groups.add(RED)


def mirror(pcrf):
    return {session_id: set(session.groups) for session_id, session in pcrf.sessions.items()}


def test_an_initial_request_has_a_realistic_size():
    assert 450 < len(gx.attach(traffic.subscriber(1))) < 550  # 150 more for header and routing


async def test_sessions_open_update_and_close(pair):
    pcef, pcrf = pair
    first, second, *_ = pcef.sessions
    await pcef.update(first)
    await pcef.close(second)
    assert (len(pcrf.sessions), pcrf.received[codes.CREDIT_CONTROL]) == (4, 7)
    assert views.differences(pcef, mirror(pcrf), pcrf) == []


async def test_without_a_proxy_every_session_needs_its_own_rar(pair):
    pcef, pcrf = pair
    group_all(pcrf)
    assert await pcrf.release([RED]) == Outcome(5, 2001, 4)
    await until(lambda: not pcef.sessions)
    assert views.differences(pcef, {}, pcrf) == ["messages that brought a group AVP to the PCEF: 1"]


async def test_a_refusal_happens_once(pair):
    pcef, pcrf = pair
    group_all(pcrf)
    pcef.refuse_once.add(min(pcef.sessions))
    assert await pcrf.set_bitrate([RED], 8000) == Outcome(5, gx.PCC_BEARER_EVENT, 5)
    assert [session.bitrate for session in pcef.sessions.values()] == [8000] * 5


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda pcef, proxy, pcrf, one: pcef.sessions.pop(one), "missing at the PCEF"),
        (lambda pcef, proxy, pcrf, one: proxy.pop(one), "missing at the proxy"),
        (lambda pcef, proxy, pcrf, one: pcrf.sessions.pop(one), "missing at the PCRF"),
        (
            lambda pcef, proxy, pcrf, one: proxy[one].add(RED),
            "in other groups at the proxy than at the PCRF",
        ),
        (
            lambda pcef, proxy, pcrf, one: setattr(pcef.sessions[one], "bitrate", 1),
            "with another QoS at the PCEF than at the PCRF",
        ),
    ],
)
async def test_each_kind_of_difference_is_found(pair, spoil, kind):
    pcef, pcrf = pair
    proxy, one = mirror(pcrf), max(pcef.sessions)
    spoil(pcef, proxy, pcrf, one)
    assert views.differences(pcef, proxy, pcrf) == [f"sessions {kind}: 1, such as {one.decode()}"]


async def test_light_traffic_fills_up_and_commands_groups(pair, nursery, monkeypatch):
    pcef, pcrf = pair
    monkeypatch.setattr(traffic, "COMMAND_INTERVAL", 0.01)
    group_all(pcrf)
    nursery.start_soon(traffic.light, pcef, pcrf, 20)
    await until(lambda: len(pcrf.sessions) == 20 and pcef.received[codes.RE_AUTH])


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


async def test_through_freediameter(tmp_path, stack, nursery):
    """The PCEF dials the relay, and the relay dials the PCRF."""
    needs.program(freediameter.PROGRAM, freediameter.PACKAGE)
    pcef, pcrf = Pcef(), Pcrf()
    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(pcrf.accept, listeners)
    peers = [
        freediameter.Peer("pcef.example.net"),
        freediameter.Peer("pcrf.example.net", listeners[0].socket.getsockname()[1]),
    ]
    relay = stack.enter_context(freediameter.relay(tmp_path, peers))
    nursery.start_soon(pcef.dial, "127.0.0.1", relay.port)
    await until(lambda: relay.is_open("pcef.example.net") and relay.is_open("pcrf.example.net"))
    await for_each(map(traffic.subscriber, range(20)), pcef.open)
    group_all(pcrf)
    assert await pcrf.set_bitrate([RED], 8000) == Outcome(20, 2001, 19)
    assert [session.bitrate for session in pcef.sessions.values()] == [8000] * 20
