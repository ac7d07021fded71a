"""Hosts that are reached through two agents, and several nodes behind one link."""

import pytest

from proxy.config.schema import Client
from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, clients, ids, servers
from tests.support.messages import Host, avp, command_for
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, Rig

FAR = Host("far.example.net")
NODE1, NODE2 = Host("node1.example.net"), Host("node2.example.net")
APN = avp(c.CALLED_STATION_ID, "internet")


def behind_two_agents(**settings):
    rig = Rig(**{"client": clients(agent=True)} | settings)
    pcrf, first, second = rig.connect(PCRF), rig.connect(PGW), rig.connect(PGW2)
    for session in "a", "b":
        first.send(FAR.ccr(session, c.INITIAL_REQUEST, 0, APN))
        pcrf.send(pcrf.accept(pcrf.one()))
    first.take()
    return rig, pcrf, first, second


@pytest.mark.parametrize("host", [FAR.identity, None])
@pytest.mark.parametrize("in_flight", [False, True])
@pytest.mark.parametrize(("avps", "reached"), [([], ["a"]), (command_for(INTERNET), ["a", "b"])])
def test_a_rar_takes_the_second_agent_once_the_first_is_lost(avps, reached, in_flight, host):
    _, pcrf, first, second = behind_two_agents()
    rar = pcrf.rar("a", SLOW, *avps, host=host)
    if in_flight:
        pcrf.send(rar)
    first.drop()
    if not in_flight:
        pcrf.send(rar)
    requests = second.take()
    assert ids(requests) == reached
    assert {request.text(c.DESTINATION_HOST) for request in requests} == {FAR.identity}
    assert {bool(request.flags & c.RETRANSMITTED) for request in requests} == {in_flight}
    second.send(*map(FAR.answer, requests))
    assert pcrf.one().result == c.SUCCESS


def test_a_session_follows_the_agent_that_its_gateway_used_last():
    rig, pcrf, first, second = behind_two_agents()
    second.send(FAR.ccr("a", c.UPDATE_REQUEST, 1))
    pcrf.answer_all()
    assert second.one().result == c.SUCCESS
    pcrf.send(pcrf.rar("a", SLOW, *command_for(INTERNET), host=FAR.identity))
    assert (ids(second.take()), ids(first.take())) == (["a"], ["b"])
    assert rig.groups("a") == {INTERNET}


def test_a_gateway_that_is_no_agent_never_stands_in_for_one():
    _, pcrf, first, second = behind_two_agents(
        client=(Client(identity=PGW, agent=True), *clients())
    )
    first.drop()
    assert pcrf.ask(pcrf.rar("a", SLOW, host=FAR.identity)).result == c.UNABLE_TO_DELIVER
    assert second.take() == []


def test_a_rar_without_a_host_for_an_older_session_behind_an_agent_goes_to_that_agent():
    _, pcrf, agent, other = behind_two_agents(client=(Client(identity=PGW, agent=True), *clients()))
    pcrf.send(*[pcrf.rar(f"{FAR.identity};{n}", SLOW) for n in range(4)])
    assert (len(agent.take()), other.take()) == (4, [])


def at_node1(application=c.GX, **settings):
    rig = Rig(server=servers(**settings))
    link, pgw = rig.connect(PCRF), rig.connect(PGW)
    for session in "a", "b":
        pgw.send(pgw.ccr(session, c.INITIAL_REQUEST, 0, APN, application=application))
        link.send(NODE1.accept(link.one()))
    pgw.take()
    return rig, link, pgw


def test_a_server_behind_two_agents_is_reached_through_the_second():
    rig, first, pgw = at_node1(agent=True)
    second = rig.connect(PCRF2)
    first.drop()
    pgw.send(pgw.ccr("a", c.UPDATE_REQUEST, 1))
    update = second.one()
    assert update.text(c.DESTINATION_HOST) == NODE1.identity
    second.send(NODE1.answer(update))
    assert pgw.one().result == c.SUCCESS
    second.send(NODE1.rar("b", SLOW, *command_for(INTERNET)))
    assert ids(pgw.take()) == ["a", "b"]


@pytest.mark.parametrize("sender", [NODE1, NODE2, Host(PCRF)], ids=lambda host: host.identity)
@pytest.mark.parametrize(("avps", "reached"), [([], ["a"]), (command_for(INTERNET), ["a", "b"])])
def test_the_nodes_behind_one_link_speak_for_each_other(sender, avps, reached):
    _, link, pgw = at_node1()
    link.send(sender.rar("a", SLOW, *avps, host=PGW))
    assert ids(pgw.answer_all()) == reached and link.one().result == c.SUCCESS


def test_another_node_may_answer_an_update_and_the_groups_stay():
    rig, link, pgw = at_node1()
    pgw.send(pgw.ccr("a", c.UPDATE_REQUEST, 1))
    link.send(NODE2.accept(link.one()))
    assert (pgw.one().result, rig.groups("a")) == (c.SUCCESS, {INTERNET})
    link.send(NODE1.rar("a", SLOW, *command_for(INTERNET)))
    assert ids(pgw.take()) == ["a", "b"]


def test_the_servers_behind_an_agent_do_not_speak_for_each_other():
    _, link, pgw = at_node1(agent=True)
    assert link.ask(NODE2.rar("a", SLOW, host=PGW)).result == c.AUTHORIZATION_REJECTED
    assert not c.is_success(link.ask(NODE2.rar("a", SLOW, *command_for(INTERNET))).result)
    assert pgw.take() == []


def test_a_gy_session_may_move_to_a_secondary_behind_the_same_agent():
    rig, link, pgw = at_node1(c.GY, agent=True)
    update = pgw.send(pgw.ccr("a", c.UPDATE_REQUEST, 1, application=c.GY, host=NODE1.identity))
    link.take()
    rig.advance(6)
    assert pgw.one().result == c.UNABLE_TO_DELIVER
    again = update.without(c.DESTINATION_HOST).retransmitted()
    again.avps.append(avp(c.DESTINATION_HOST, NODE2.identity))
    pgw.send(again)
    assert link.one().text(c.DESTINATION_HOST) == NODE2.identity


def test_accounting_may_name_another_server_behind_the_same_agent():
    rig = Rig(server=servers(agent=True))
    link, nas = rig.connect(PCRF), rig.connect(PGW)
    nas.send(nas.aar("s"))
    link.send(NODE1.answer(link.one()))
    nas.send(nas.request(c.ACCOUNTING, c.NASREQ, "s", host=NODE2.identity))
    assert link.one().text(c.DESTINATION_HOST) == NODE2.identity
