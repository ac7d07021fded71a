"""Several links under one Origin-Host."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene, clients, ids, servers
from tests.support.messages import CAPABLE, avp, command_for, info, rule
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, Rig

MANY = [f"s{n}" for n in range(8)]


def split(rig, name, **capabilities):
    """A link for Gx and one for Gy."""
    return [rig.connect(name, applications=[a], **capabilities) for a in (c.GX, c.GY)]


def cer_result(rig, applications):
    wire = rig.accept(PGW)
    return wire.ask(wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities(applications))).result


def test_each_request_to_a_client_takes_the_link_that_has_its_application():
    rig = Rig()
    pcrf, (gx, gy) = rig.connect(PCRF), split(rig, PGW)
    for link, other, application in (gx, gy, c.GX), (gy, gx, c.GY):
        session = f"s{application}"
        assert rig.open(link, pcrf, session, application=application).result == c.SUCCESS
        for name, avps in (session, []), (session, command_for(INTERNET)), ("unknown", []):
            pcrf.send(pcrf.rar(name, SLOW, *avps, application=application, host=PGW))
            assert (ids(link.answer_all()), other.take()) == ([name], [])
            assert pcrf.one().result == c.SUCCESS


def test_a_server_may_have_a_link_for_each_application_too():
    rig = Rig(new=True)
    gx, gy = split(rig, PCRF)
    pgw = rig.connect(PGW)
    assert rig.open(pgw, gx, "a").result == c.SUCCESS
    assert rig.open(pgw, gy, "b", application=c.GY).result == c.SUCCESS
    rig.restart()
    pgw = rig.connect(PGW)
    split(rig, PCRF)
    assert not pgw.closed


def test_the_loss_of_one_link_concerns_only_its_application():
    rig = Rig()
    pcrf, (gx, gy) = rig.connect(PCRF), split(rig, PGW)
    rig.open(gx, pcrf, "a")
    rig.open(gy, pcrf, "b", application=c.GY)
    pcrf.send(pcrf.rar("a", SLOW), pcrf.rar("b", application=c.GY))
    gy.drop()
    assert (pcrf.one().result, ids(gx.answer_all())) == (c.UNABLE_TO_DELIVER, ["a"])
    assert pcrf.one().result == c.SUCCESS
    assert pcrf.ask(pcrf.rar("b", application=c.GY)).result == c.UNABLE_TO_DELIVER
    gy = rig.connect(PGW, applications=[c.GY])
    pcrf.send(pcrf.rar("b", application=c.GY))
    assert (ids(gy.take()), gx.take(), rig.sessions()) == (["b"], [], {"a", "b"})


@pytest.mark.parametrize("applications", [[c.GX], [c.GY, c.GX], [c.RELAY]])
@pytest.mark.parametrize("links", [1, 3])
def test_links_for_one_application_are_limited_by_the_setting(links, applications):
    rig = Rig(client=clients(links=links))
    opened = [rig.connect(PGW, applications=[c.GX]) for _ in range(links)]
    assert cer_result(rig, applications) == c.UNABLE_TO_COMPLY
    assert not any(link.closed for link in opened)
    opened[0].drop()
    assert cer_result(rig, applications) == c.SUCCESS


def sharing():
    rig = Rig(client=clients(links=2))
    pcrf, first, second = rig.connect(PCRF), rig.connect(PGW), rig.connect(PGW)
    for session in MANY:
        rig.open(first, pcrf, session)
    return rig, pcrf, first, second


def test_an_answer_takes_the_link_of_its_request_whatever_the_hop_by_hop_id():
    _, pcrf, first, second = sharing()
    requests = [first.ccr(session, c.UPDATE_REQUEST, 1) for session in MANY[:2]]
    requests[1].hop_by_hop = requests[0].hop_by_hop
    first.send(requests[0])
    second.send(requests[1])
    pcrf.answer_all()
    assert (first.one().session, second.one().session) == ("s0", "s1")


def test_links_share_the_load_and_each_session_keeps_to_one():
    _, pcrf, *links = sharing()
    shares = []
    for _ in range(2):
        pcrf.send(*[pcrf.rar(session, SLOW) for session in MANY])
        shares.append([ids(link.answer_all()) for link in links])
    assert shares[0] == shares[1] and all(shares[0])
    assert sorted(shares[0][0] + shares[0][1]) == MANY


def test_what_a_lost_link_leaves_unanswered_is_sent_again_on_the_other():
    _, pcrf, first, second = sharing()
    pcrf.send(pcrf.rar("s0", SLOW, *command_for(INTERNET)))
    lost = ids(first.take())
    first.drop()
    copies = second.answer_all()
    assert ids(copies) == MANY and pcrf.one().result == c.SUCCESS
    assert ids([copy for copy in copies if copy.flags & c.RETRANSMITTED]) == lost != []


def test_a_dpr_closes_only_its_own_link():
    _, pcrf, first, second = sharing()
    assert first.ask(first.common(c.DISCONNECT_PEER)).result == c.SUCCESS
    pcrf.send(*[pcrf.rar(session, SLOW) for session in MANY])
    assert (first.take(), ids(second.take())) == ([], MANY)


def test_each_link_has_its_own_watchdog():
    rig, _, first, second = sharing()
    first.mute = True
    rig.advance(120, step=1)
    assert (first.closed, second.closed, rig.sessions()) == (True, False, set(MANY))


def test_links_for_different_applications_may_each_have_their_own_origin_state_id():
    rig = Rig()
    pcrf, gx = rig.connect(PCRF), rig.connect(PGW, applications=[c.GX], origin_state=100)
    rig.open(gx, pcrf, "s")
    rig.connect(PGW, applications=[c.GY], origin_state=101)
    rig.advance(5)
    assert (gx.take(), rig.core.node.counts.get("peer_restarts")) == ([], None)


@pytest.mark.parametrize(("pool", "named"), [("ocs", PCRF), (None, PCRF2)])
def test_a_server_whose_link_for_the_application_is_down_is_failed_over(pool, named):
    rig = Rig(server=servers(pool=pool))
    (_, gy), mate, pgw = split(rig, PCRF), rig.connect(PCRF2), rig.connect(PGW)
    rig.open(pgw, gy, "s", application=c.GY)
    gy.drop()
    pgw.send(pgw.ccr("s", c.UPDATE_REQUEST, 1, application=c.GY, host=named))
    assert ids(mate.take()) == ["s"]


@pytest.mark.parametrize("newer", [False, True])
@pytest.mark.parametrize("way", ["single", "copy", "whole"])
def test_policy_follows_to_the_other_link_unless_newer_policy_has_passed_it(way, newer):
    asks = [CAPABLE, info(None, 0x01)] * (way == "whole")
    scene = Scene(1, asks=asks, client=clients(links=2))
    links = [scene.client, scene.rig.connect(PGW)]
    scene.server.send(scene.rar("s0", SLOW) if way == "single" else scene.group_rar(SLOW))
    lost, other = links if links[0].take() else links[::-1]
    scene.trip(scene.update("s0"), *[rule("fast")] * newer, client=other)
    lost.drop()
    assert len(other.take()) == (not newer)
    assert [answer.result for answer in scene.server.take()] == [c.UNABLE_TO_DELIVER] * newer


def test_an_answer_with_nothing_that_a_rar_may_hold_passes_no_policy():
    scene = Scene(1, client=clients(links=2))
    links = [scene.client, scene.rig.connect(PGW)]
    scene.server.send(scene.rar("s0", SLOW))
    lost, other = links if links[0].take() else links[::-1]
    scene.trip(scene.update("s0"), avp(60_001, "unknown", 0), client=other)
    lost.drop()
    assert SLOW in other.one().avps
