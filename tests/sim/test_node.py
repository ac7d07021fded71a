import pytest

from proxy.sim import gx
from proxy.sim import node as node_module
from proxy.sim.node import Node
from proxy.wire import codes
from proxy.wire.message import build


@pytest.fixture
def node(monkeypatch):
    monkeypatch.setattr(node_module, "REDIAL", 0)
    return Node(b"node.example.net")


async def test_answers_watchdogs_sent_back_to_back(node, link):
    wire = await (await link(node))()
    dwrs = [build(codes.REQUEST, codes.DEVICE_WATCHDOG, 0, n, n, wire.origin) for n in range(3)]
    await wire.stream.send_all(b"".join(dwrs))
    dwas = [await wire.receive() for _ in dwrs]
    assert [(dwa.hop_by_hop, dwa.result) for dwa in dwas] == [(0, 2001), (1, 2001), (2, 2001)]


async def test_answers_a_dpr_then_closes_and_redials(node, link):
    accept = await link(node)
    wire = await accept()
    assert (await wire.ask(codes.DISCONNECT_PEER, wire.origin, 0)).result == 2001
    assert await wire.receive() is None
    wire = await accept()
    assert (await wire.ask(codes.DEVICE_WATCHDOG, wire.origin, 0)).result == 2001


async def test_says_why_it_was_refused(node, link):
    wire = await (await link(node))(codes.UNKNOWN_PEER)
    assert await wire.receive() is None
    assert (node.is_open, node.trouble) == (False, "refused with 3010")


async def test_resends_an_unanswered_request_on_the_next_link(node, link, nursery):
    accept = await link(node)
    wire = await accept()
    nursery.start_soon(node.request, codes.RE_AUTH, gx.re_auth(b"s;1"))
    first = await wire.receive()
    await wire.stream.aclose()
    again = await (await accept()).receive()
    assert not first.flags & codes.RETRANSMITTED
    assert again.flags & codes.RETRANSMITTED
    assert (again.end_to_end, again.body) == (first.end_to_end, first.body)


async def test_a_request_gives_up_in_the_end(node, autojump_clock):
    assert await node.request(codes.RE_AUTH, gx.re_auth(b"s;1")) is None
