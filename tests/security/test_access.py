"""Who may connect as whom, and who may touch a session."""

from ipaddress import ip_network

import pytest

from proxy.config.schema import Address, Client, Server
from proxy.wire import codes as c
from tests.support.messages import DELETE, REALM, RELEASE, Host, avp, command_for, info, rule, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY, Rig

SESSION = f"{PGW};1"
AGENT = "dra.example.net"
CLIENTS = (Client(identity="pgw*.example.net"),)
SERVERS = (Server(identity=PCRF, realm=REALM), Server(identity=PCRF2, realm=REALM))
ELSEWHERE = (ip_network("127.0.5.0/24"),)


def one_session(**settings):
    rig = Rig(**settings)
    pgw, pcrf = rig.connect(PGW), rig.connect(PCRF)
    rig.open(pgw, pcrf, SESSION)
    return rig, pgw, pcrf


def assert_forbidden(rig, sender, request, reason):
    """It is answered with the reason, counted and logged, and nobody else hears of it."""
    before = dict(rig.stored_sessions), rig.core.node.drops.get("forbidden", 0)
    answer = sender.ask(request)
    assert answer.result == c.AUTHORIZATION_REJECTED and reason in answer.error
    assert rig.events("request forbidden")[-1] == {"peer": sender.identity, "reason": answer.error}
    assert (rig.stored_sessions, rig.core.node.drops["forbidden"] - 1) == before
    assert not any(wire.inbox for wire in rig.wires.values()) and not rig.rejected_usage


def test_a_dialled_peer_must_answer_under_its_configured_name():
    rig = Rig(server=(Server(identity=PCRF, connect=Address("127.0.0.1", 3868)),))
    wire = rig.dialled(PCRF)
    wire.send(Host(PCRF2).answer(wire.one(), c.SUCCESS, *wire.capabilities()))
    assert wire.closed and rig.events("peer unreachable")[0]["reason"] == f"it answered as {PCRF2}"


def test_a_dialled_peer_must_be_within_its_networks():
    """A name in `connect` may resolve to any address."""
    pinned = Server(identity=PCRF, connect=Address("localhost", 3868), networks=ELSEWHERE)
    rig = Rig(server=(pinned,))
    wire = rig.dialled(PCRF)
    wire.send(*[wire.answer(cer, c.SUCCESS, *wire.capabilities()) for cer in wire.take()])
    assert wire.closed and not rig.events("peer open")
    assert "127.0.0.1" in rig.events("peer unreachable")[0]["reason"]


@pytest.mark.parametrize("change", [{"networks": ELSEWHERE}, {"tls": True}])
def test_a_reload_closes_a_link_that_is_no_longer_allowed(change):
    rig, pgw, pcrf = one_session()
    rig.reload(client=(Client(identity=PGW, **change),))
    assert pgw.closed and not pcrf.closed


@pytest.mark.parametrize("identity", ["stranger.example.net", PROXY])
def test_a_stranger_gets_no_further_than_its_cer(identity):
    rig, _, pcrf = one_session(client=(*CLIENTS, Client(identity="pro*")))
    wire = rig.accept(identity)
    cer = wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities())
    wire.send(cer, wire.ccr(SESSION, c.TERMINATION_REQUEST, 1))
    assert wire.one().result == c.UNKNOWN_PEER and wire.closed
    assert pcrf.take() == [] and rig.sessions() == {SESSION}


@pytest.mark.parametrize("agent", [False, True])
@pytest.mark.parametrize("avps", [[], command_for(INTERNET)], ids=["single", "group"])
def test_a_client_cannot_pose_as_a_server(agent, avps):
    rig, _, _ = one_session(client=(*CLIENTS, Client(identity=AGENT, agent=agent)))
    other = rig.connect(AGENT)
    for name in (PCRF, PCRF.upper(), PCRF2):
        forged = Host(name).rar(SESSION, RELEASE, *avps, host=PGW)
        assert_forbidden(rig, other, forged, "a server's Origin-Host")
    assert_forbidden(rig, other, other.rar(SESSION, RELEASE, *avps, host=PGW), "only a server")
    assert_forbidden(rig, other, other.asr(SESSION, *avps, application=c.GX), "only a server")


def test_a_client_cannot_pose_as_a_server_that_a_glob_names():
    rig, pgw, _ = one_session(server=(Server(identity="pcrf*.example.net", realm=REALM),))
    forged = Host("pcrf9.example.net").ccr("new", c.INITIAL_REQUEST, 0)
    assert_forbidden(rig, pgw, forged, "a server's Origin-Host")


def test_a_clients_request_never_reaches_another_client():
    rig, pgw, pcrf = one_session()
    other = rig.connect(PGW2, applications=(c.RELAY,))
    other.send(other.rar(SESSION, application=16777250, host=PGW))
    assert pgw.take() == pcrf.take() == [] and c.is_protocol_error(other.one().result)


def test_an_answer_counts_only_on_the_link_that_was_asked():
    rig, pgw, pcrf = one_session()
    pgw.send(pgw.ccr(SESSION, c.UPDATE_REQUEST, 1))
    asked = pcrf.one()
    for other in (rig.connect(PGW2), rig.connect(PCRF2)):
        other.send(pcrf.answer(asked, c.UNKNOWN_SESSION_ID))
    assert pgw.take() == [] and rig.sessions() == {SESSION}


@pytest.mark.parametrize("origin", [PGW2, PGW], ids=["own name", "the owner's name"])
@pytest.mark.parametrize("kind", [c.INITIAL_REQUEST, c.UPDATE_REQUEST, c.TERMINATION_REQUEST, 4])
def test_a_client_cannot_touch_another_clients_session(origin, kind):
    rig, _, _ = one_session()
    other = rig.connect(PGW2, applications=(c.RELAY,))  # to advertise it earns no trust
    request = Host(origin).ccr(SESSION, kind, 1, usage(5), info(INTERNET, DELETE))
    assert_forbidden(rig, other, request, "another client")


@pytest.mark.parametrize("origin", [PCRF2, PCRF], ids=["own name", "the owner's name"])
def test_a_server_cannot_touch_another_servers_session(origin):
    rig, _, _ = one_session()
    other = rig.connect(PCRF2, applications=(c.RELAY,))
    for avps in ([RELEASE], [info(INTERNET, DELETE)]):
        assert_forbidden(rig, other, Host(origin).rar(SESSION, *avps, host=PGW), "another server")


@pytest.mark.parametrize("origin", [PCRF2, PCRF], ids=["own name", "the owner's name"])
def test_a_servers_group_command_does_not_reach_another_servers_sessions(origin):
    rig, pgw, _ = one_session()
    answer = rig.connect(PCRF2).ask(Host(origin).rar(SESSION, RELEASE, *command_for(INTERNET)))
    assert not c.is_success(answer.result) and pgw.take() == []
    assert rig.sessions() == {SESSION} and rig.groups(SESSION) == {INTERNET}


@pytest.mark.parametrize("origin", [PGW2, PGW], ids=["own name", "the owner's name"])
def test_a_clients_group_command_does_not_reach_another_clients_sessions(origin):
    rig, pgw, pcrf = one_session()
    card = f"{PGW};card"
    rig.open(pgw, pcrf, f"{PGW};2", info(card))
    ending = Host(origin).ccr(f"{PGW};2", c.TERMINATION_REQUEST, 1, *command_for(card, INTERNET))
    assert not c.is_success(rig.connect(PGW2).ask(ending).result) and pcrf.take() == []
    assert len(rig.sessions()) == 2 and card in rig.groups(f"{PGW};2", "client")


def test_a_peer_cannot_end_another_hosts_sessions_by_claiming_its_restart():
    rig, pgw, pcrf = one_session()
    other = rig.connect(PGW2)
    for state in (5, 6):
        other.send(Host(PGW).ccr(f"x{state}", c.INITIAL_REQUEST, 0, avp(c.ORIGIN_STATE_ID, state)))
        pcrf.answer_all()
    rig.advance(20)
    assert SESSION in rig.sessions() and SESSION not in [m.session for m in pgw.take()]


def test_a_peer_cannot_block_anothers_group_command_by_using_its_id_first():
    rig, pgw, pcrf = one_session()
    command = pcrf.rar(SESSION, rule("slow"), *command_for(INTERNET))
    rig.connect(PCRF2).send(command)
    pcrf.send(command)
    assert len(pgw.answer_all()) == 1 and pcrf.one().result == c.SUCCESS


def updates(sender, pcrf):
    sender.send(Host(PGW).ccr(SESSION, c.UPDATE_REQUEST, 1))
    pcrf.answer_all()
    return sender.one().result == c.SUCCESS


def reauthorizes(sender, pgw, origin):
    results = []
    for avps in ([], command_for(INTERNET)):
        sender.send(Host(origin).rar(SESSION, rule("slow"), *avps, host=PGW))
        results.append((len(pgw.answer_all()), sender.one().result))
    return results == [(1, c.SUCCESS)] * 2


def test_a_session_from_behind_a_relay_may_go_on_over_its_hosts_own_link():
    rig = Rig()
    relay, pcrf = rig.connect(PGW2), rig.connect(PCRF)
    relay.send(Host(PGW).ccr(SESSION, c.INITIAL_REQUEST, 0))
    pcrf.answer_all()
    assert updates(rig.connect(PGW), pcrf)


def test_an_agent_may_speak_for_a_client():
    rig, _, pcrf = one_session(client=(*CLIENTS, Client(identity=AGENT, agent=True)))
    assert updates(rig.connect(AGENT), pcrf)


def test_an_agent_may_speak_for_a_sessions_own_server_only():
    rig, pgw, _ = one_session(server=(*SERVERS, Server(identity=AGENT, agent=True)))
    agent = rig.connect(AGENT)
    assert reauthorizes(agent, pgw, PCRF)
    assert_forbidden(rig, agent, Host(PCRF2).rar(SESSION, host=PGW), "another server")


@pytest.mark.parametrize(("pool", "allowed"), [("a", True), ("b", False), (None, False)])
def test_a_server_may_stand_in_for_one_of_its_own_pool(pool, allowed):
    servers = Server(identity=PCRF, pool="a"), Server(identity=PCRF2, pool=pool)
    rig, pgw, _ = one_session(server=servers)
    assert reauthorizes(rig.connect(PCRF2), pgw, PCRF2) is allowed
