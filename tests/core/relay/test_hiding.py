"""Topology hiding, on either side and on both.

The two sides' names and realms share no word with the proxy's. After each test the `net` fixture
searches all that a masked peer has received for the other side's word.
"""

from dataclasses import replace

import pytest

from proxy.config.schema import Client, Hide, Server
from proxy.wire import codes as c
from tests.core.groups.scene import Scene
from tests.support.messages import (
    ALL_GROUPS,
    REALM,
    RELEASE,
    Host,
    avp,
    command_for,
    info,
    parse,
    rule,
)
from tests.support.rig import INTERNET, PCRF, PROXY, Rig

ACCESS, CORE = "access.test", "core.test"
GW1, GW2, POLICY = f"gw1.{ACCESS}", f"gw2.{ACCESS}", f"policy.{CORE}"
APN = avp(c.CALLED_STATION_ID, "internet")
RX = 16777236
REVEALING = (c.SESSION_ID, c.SESSION_GROUP_ID)


def trail(realm):
    """What agents on that side would have added to a request."""
    proxy_info = [avp(c.PROXY_HOST, f"agent.{realm}"), avp(c.PROXY_STATE, "state")]
    return [avp(c.PROXY_INFO, proxy_info), avp(c.ROUTE_RECORD, f"agent.{realm}")]


def leaks(message, word):
    """Searches every byte, at any depth, but for the two ids that must name their makers."""
    data = bytes(message).lower()
    inner = [
        a
        for key in (c.SESSION_GROUP_INFO, c.FAILED_AVP)
        for run in message.all(key)
        for a in parse(run)
    ]
    for each in message.avps + inner:
        if each.key in REVEALING:
            data = data.replace(bytes(each).lower(), b"")
    return word.encode() in data


def carriers(host):
    """Wherever a peer may put its name, besides Origin-Host."""
    source = avp(649, host.identity, 0)  # SourceID (RFC 8581)
    return {
        "overload report": avp(c.OC_OLR, [avp(624, bytes(8)), source], 0),
        "overload features": avp(c.OC_SUPPORTED_FEATURES, [source], 0),
        "load": avp(c.LOAD, [source], 0),
        "proxy info": trail(host.realm)[0],
        "proxy host": avp(c.FAILED_AVP, [avp(c.PROXY_HOST, host.identity)]),
        "deep": avp(c.FAILED_AVP, [avp(279 + 1000, [avp(c.DESTINATION_HOST, host.identity)])]),
        "a vendor's": avp(9 << 32 | 1, [avp(9 << 32 | 2, host.origin)], 0),
        "error message": avp(c.ERROR_MESSAGE, f"no route from {host.identity}", 0),
        "redirect realm": avp(620, host.realm, 0),
    }


class Recorder(Rig):
    serves = (RX,)

    def __init__(self, **settings):
        self.heard = []
        super().__init__(**settings)

    def settle(self):
        super().settle()
        known = {id(message) for _, message in self.heard}
        self.heard += [(w, m) for w in self.wires.values() for m in w.inbox if id(m) not in known]


class Net:
    """Each side addresses the other as it has come to know it."""

    def __init__(self, hide):
        self.hide = hide
        self.rig = Recorder(
            hide=hide,
            client=(Client(identity=f"*.{ACCESS}"),),
            server=(Server(identity=POLICY, realm=CORE),),
        )
        served = {"applications": (c.GX, c.GY, c.NASREQ, RX)}
        self.gw1, self.gw2 = (self.rig.connect(name, ACCESS, **served) for name in (GW1, GW2))
        self.server = self.rig.connect(POLICY, CORE, **served)
        self.to_server = self.as_seen(POLICY, CORE, hide.servers)
        self.to_gw1 = self.as_seen(GW1, ACCESS, hide.clients)

    @staticmethod
    def as_seen(host, realm, hidden):
        return {"host": PROXY, "realm": REALM} if hidden else {"host": host, "realm": realm}

    def ccr(self, gateway, session, kind, number, *avps):
        return gateway.ccr(session, kind, number, APN, *avps, **self.to_server)

    def open(self, gateway, number, *avps, application=c.GX):
        session, realm = f"{gateway.identity};{number}", self.to_server["realm"]
        if application == c.GX:
            gateway.send(gateway.ccr(session, c.INITIAL_REQUEST, 0, APN, *avps, realm=realm))
        else:
            gateway.send(gateway.aar(session, APN, *avps, realm=realm))
        self.server.send(self.server.accept(self.server.one()))
        assert gateway.one().result == c.SUCCESS
        return session

    def check(self):
        for wire, message in self.rig.heard:
            if self.hide.clients if wire is self.server else self.hide.servers:
                assert not leaks(message, ACCESS if wire is self.server else CORE), message
                assert (message.text(c.ORIGIN_HOST), message.text(c.ORIGIN_REALM)) == (PROXY, REALM)
            if message.is_request:
                assert message.text(c.DESTINATION_HOST) in (None, wire.identity), message
                assert message.text(c.DESTINATION_REALM) == wire.realm, message


SIDES = {
    "clients": Hide(clients=True),
    "servers": Hide(servers=True),
    "both": Hide(clients=True, servers=True),
}


@pytest.fixture(params=SIDES)
def net(request):
    net = Net(SIDES[request.param])
    yield net
    net.check()


def hiding(*sides):
    return pytest.mark.parametrize("net", sides, indirect=True)


def test_the_search_finds_names_that_are_not_hidden():
    net = Net(Hide())
    net.open(net.gw1, 1)
    net.hide = SIDES["clients"]
    with pytest.raises(AssertionError, match=ACCESS):
        net.check()


@pytest.mark.parametrize("application", [c.GX, RX], ids=["tracked", "relayed"])
@pytest.mark.parametrize("from_server", [False, True], ids=["from client", "from server"])
def test_a_request_and_its_answer(net, application, from_server):
    session, state = net.open(net.gw1, 1), avp(c.ORIGIN_STATE_ID, 1)
    hidden, shown = net.hide.clients, net.hide.servers
    if from_server:
        sender, receiver, hidden, shown = net.server, net.gw1, shown, hidden
        request = sender.rar(session, rule("a"), state, *trail(CORE), **net.to_gw1)
    else:
        sender, receiver = net.gw1, net.server
        request = net.ccr(sender, session, c.UPDATE_REQUEST, 1, state, *trail(ACCESS))
    sender.send(replace(request, application=application))
    arrived, own_state = receiver.one(), net.rig.core.node.origin_state
    assert arrived.number(c.ORIGIN_STATE_ID) == (own_state if hidden else 1)
    route = [] if hidden else [f"agent.{sender.realm}".encode(), sender.identity.encode()]
    assert arrived.all(c.ROUTE_RECORD) == route
    assert arrived.all(c.PROXY_INFO) == ([] if hidden else request.all(c.PROXY_INFO))
    assert hidden or arrived.end_to_end == request.end_to_end
    receiver.send(receiver.answer(arrived, c.SUCCESS, state, trail(receiver.realm)[1]))
    answer = sender.one()
    assert (answer.hop_by_hop, answer.end_to_end) == (request.hop_by_hop, request.end_to_end)
    assert answer.all(c.PROXY_INFO) == request.all(c.PROXY_INFO)
    assert answer.number(c.ORIGIN_STATE_ID) == (own_state if shown else 1)


@hiding("clients", "both")
def test_two_gateways_may_use_one_end_to_end_id_and_a_retransmission_keeps_its_own(net):
    gateways = net.gw1, net.gw2
    requests = [
        replace(net.ccr(gateway, f"{gateway.identity};1", c.INITIAL_REQUEST, 0), end_to_end=7)
        for gateway in gateways
    ]
    for gateway, request in zip(gateways, requests, strict=True):
        gateway.send(request)
    first = net.server.take()
    assert len({request.end_to_end for request in first}) == 2
    net.server.send(*map(net.server.accept, reversed(first)))
    for gateway, request, earlier in zip(gateways, requests, first, strict=True):
        answer = gateway.one()
        assert (answer.session, answer.end_to_end) == (request.session, 7)
        gateway.send(request.retransmitted())
        again = net.server.one()
        assert again.end_to_end == earlier.end_to_end and again.flags & c.RETRANSMITTED


@hiding("clients", "both")
def test_a_restarted_gateways_new_request_is_not_taken_for_a_duplicate(net):
    ids = set()
    for state in (2, 3):
        net.gw1.drop()
        gateway = net.rig.connect(GW1, ACCESS, origin_state=state)
        net.rig.advance(1)
        net.server.answer_all()
        gateway.send(
            replace(net.ccr(gateway, f"{GW1};{state}", c.INITIAL_REQUEST, 0), end_to_end=7)
        )
        ids |= {request.end_to_end for request in net.server.answer_all()}
        net.gw1 = gateway
    assert len(ids) == 2


@hiding("clients", "both")
def test_no_end_to_end_id_repeats_after_the_proxy_restarts(net):
    for number in range(5):
        net.open(net.gw1, number)
    net.rig.restart()
    server, net.server = net.server, net.rig.connect(POLICY, CORE)
    net.gw1 = net.rig.connect(GW1, ACCESS)
    before = [m.end_to_end for wire, m in net.rig.heard if wire is server and m.is_request]
    net.rig.heard.clear()
    net.open(net.gw1, 9)
    [after] = [m.end_to_end for wire, m in net.rig.heard if wire is net.server and m.is_request]
    assert len({*before, after}) == 6


@hiding("clients", "both")
def test_one_group_command_covers_every_gateway(net):
    sessions = {gateway: net.open(gateway, 1) for gateway in (net.gw1, net.gw2)}
    command = net.server.rar(sessions[net.gw1], rule("slow"), *command_for(INTERNET), **net.to_gw1)
    net.server.send(command)
    for gateway, result in ((net.gw1, c.SUCCESS), (net.gw2, c.UNABLE_TO_COMPLY)):
        assert [copy.session for copy in gateway.answer_all(result)] == [sessions[gateway]]
    [answer] = [message for message in net.server.take() if not message.is_request]
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {sessions[net.gw2]})


@pytest.mark.parametrize("aware", [False, True], ids=["copies", "whole"])
@pytest.mark.parametrize("result", [c.SUCCESS, c.UNABLE_TO_COMPLY, c.UNABLE_TO_DELIVER])
def test_a_servers_group_command_and_its_answer(net, result, aware):
    sessions = [net.open(net.gw1, n, *([info()] if aware else [])) for n in range(3)]
    avps = rule("slow"), *trail(CORE), *command_for(INTERNET)
    command = net.server.send(net.server.rar(sessions[0], *avps, **net.to_gw1))
    copies = net.gw1.take()
    assert len({copy.end_to_end for copy in copies}) == (1 if aware else 3)
    reporter = avp(c.ERROR_REPORTING_HOST, f"agent.{ACCESS}", 0)
    net.gw1.send(*[net.gw1.answer(m, result, reporter, *m.group_avps[:2]) for m in copies])
    answer = net.server.one()
    assert answer.result == result and answer.all(c.PROXY_INFO) == command.all(c.PROXY_INFO)
    assert net.server.ask(command.retransmitted()).avps == answer.avps


def test_a_clients_group_command_and_its_answer(net):
    card = f"{GW1};card"
    sessions = [net.open(net.gw1, number, info(card)) for number in range(3)]
    avps = *trail(ACCESS), *command_for(card)
    command = net.gw1.send(net.ccr(net.gw1, sessions[0], c.TERMINATION_REQUEST, 1, *avps))
    net.server.send(*map(net.server.accept, net.server.take()))
    answer = net.gw1.one()
    assert answer.result == c.SUCCESS and answer.all(c.PROXY_INFO) == command.all(c.PROXY_INFO)
    assert net.rig.sessions() == set()


def test_merged_terminations(net):
    sessions = [net.open(net.gw1, number) for number in range(3)]
    group = command_for(INTERNET, action=ALL_GROUPS)
    net.server.send(net.server.rar(sessions[0], RELEASE, *group, **net.to_gw1))
    net.gw1.answer_all()
    net.server.one()
    for session in sessions:
        ending = net.ccr(net.gw1, session, c.TERMINATION_REQUEST, 1, *trail(ACCESS))
        assert net.gw1.ask(ending).all(c.PROXY_INFO) == ending.all(c.PROXY_INFO)
    assert net.server.one().number(c.GROUP_RESPONSE_ACTION) == ALL_GROUPS


def test_merged_reauthorizations(net):
    sessions = [net.open(net.gw1, number, application=c.NASREQ) for number in range(3)]
    group = command_for(INTERNET, action=ALL_GROUPS)
    net.server.send(net.server.rar(sessions[0], *group, application=c.NASREQ, **net.to_gw1))
    net.gw1.answer_all()
    net.server.one()
    net.gw1.send(*[net.gw1.aar(session, *trail(ACCESS), **net.to_server) for session in sessions])
    net.server.send(net.server.accept(net.server.one()))
    assert [a.all(c.PROXY_INFO) for a in net.gw1.take()] == [[trail(ACCESS)[0].data]] * 3


def test_the_proxys_own_update_push_and_release(net):
    session = net.open(net.gw1, 1)
    for result, avps in ((c.SUCCESS, [rule("new")]), (c.UNKNOWN_SESSION_ID, [])):
        net.server.send(net.server.rar(session, **net.to_gw1))
        net.gw1.answer_all()
        net.rig.advance(1)
        [update] = [message for message in net.server.take() if message.is_request]
        net.server.send(net.server.answer(update, result, *avps, *update.group_avps))
        net.rig.advance(1)
        [rar] = net.gw1.answer_all()
        assert (avps or [RELEASE])[0] in rar.avps


def test_the_proxys_own_audit_and_termination(net):
    session = net.open(net.gw1, 1)
    net.gw1.send(net.ccr(net.gw1, session, c.UPDATE_REQUEST, 1))
    net.server.answer_all(c.UNABLE_TO_COMPLY)
    net.rig.advance(11)
    assert len(net.gw1.answer_all(c.UNKNOWN_SESSION_ID)) == 1
    net.rig.advance(11)
    assert net.server.answer_all()[0].number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST


def peers_of(net, session, from_server):
    if from_server:
        return net.server, net.gw1, lambda s=session: net.server.rar(s, rule("a"), **net.to_gw1)
    return net.gw1, net.server, lambda s=session: net.ccr(net.gw1, s, c.UPDATE_REQUEST, 1)


@pytest.mark.parametrize("from_server", [False, True], ids=["from client", "from server"])
def test_the_proxys_own_errors(net, from_server):
    sender, receiver, request = peers_of(net, net.open(net.gw1, 1), from_server)
    net.gw2.drop()
    sender.send(request())
    receiver.send(replace(receiver.answer(receiver.one()), command=c.ACCOUNTING))
    assert "malformed" in sender.one().error
    sender.send(request())
    net.rig.advance(6)
    assert "did not answer" in sender.one().error
    sender.send(request())
    receiver.drop()
    assert sender.one().result == c.UNABLE_TO_DELIVER
    for message in (request(), request("unknown"), replace(request(), application=RX)):
        assert c.is_protocol_error(sender.ask(message).result)


@pytest.mark.parametrize("from_server", [False, True], ids=["from client", "from server"])
@pytest.mark.parametrize(
    "said",
    [
        lambda host: [avp(c.ERROR_REPORTING_HOST, host.identity, 0)],
        lambda host: [avp(c.FAILED_AVP, [avp(c.DESTINATION_HOST, host.identity)])],
        lambda host: [avp(c.REDIRECT_HOST, f"aaa://other.{host.realm}")],
        lambda host: [avp(c.DESTINATION_REALM, host.realm)],  # as the OCS of the Magma capture does
    ],
    ids=["reporting host", "failed avp", "redirect", "realm"],
)
def test_what_an_answer_says_of_its_sender(net, from_server, said):
    sender, receiver, request = peers_of(net, net.open(net.gw1, 1), from_server)
    sender.send(request())
    receiver.answer_all(c.UNABLE_TO_COMPLY, *said(receiver))
    assert sender.one().result == c.UNABLE_TO_COMPLY
    net.check()


@hiding("servers", "both")
def test_a_redirect_that_cannot_be_followed_is_not_passed_on_without_its_hosts(net):
    net.gw1.send(net.ccr(net.gw1, "new", c.INITIAL_REQUEST, 0))
    net.server.answer_all(c.REDIRECT_INDICATION, avp(c.REDIRECT_HOST, f"aaa://other.{CORE}"))
    assert net.gw1.one().result == c.UNABLE_TO_DELIVER  # 3006 needs a Redirect-Host (§7.1.3)


def test_hosts_behind_a_peer(net):
    far_client, far_server = Host(f"far.{ACCESS}", ACCESS), Host(f"far.{CORE}", CORE)
    net.gw1.send(far_client.ccr("far;1", c.INITIAL_REQUEST, 0, realm=net.to_server["realm"]))
    net.server.send(far_server.accept(net.server.one()))
    assert net.gw1.one().result == c.SUCCESS
    net.check()
    where = net.as_seen(far_client.identity, ACCESS, net.hide.clients)
    net.server.send(far_server.rar("far;1", rule("a"), **where))
    assert net.gw1.one().text(c.DESTINATION_HOST) == far_client.identity
    assert not net.hide.servers or not leaks(net.rig.heard[-1][1], CORE)
    net.rig.heard.pop()


@pytest.mark.parametrize("carrier", carriers(Host(PROXY)))
def test_a_name_within_another_avp(net, carrier):
    session = net.open(net.gw1, 1)
    for from_server in False, True:
        sender, receiver, request = peers_of(net, session, from_server)
        message = request()
        message.avps.append(carriers(sender)[carrier])
        sender.send(message)
        receiver.answer_all(c.SUCCESS, carriers(receiver)[carrier])
        assert sender.one().result == c.SUCCESS
    said = carriers(net.server)[carrier]
    net.server.send(net.server.rar(session, rule("x"), said, *command_for(INTERNET), **net.to_gw1))
    assert len(net.gw1.answer_all(c.SUCCESS, carriers(net.gw1)[carrier])) == 1
    net.server.send(net.server.rar(session, **net.to_gw1))  # so that the proxy sends a CCR-U
    net.gw1.answer_all()
    net.rig.advance(1)
    assert net.server.answer_all(c.SUCCESS, rule("y"), said)
    assert net.gw1.answer_all()[0].get(c.CHARGING_RULE_INSTALL)


@hiding("both")
def test_what_only_looks_like_a_name_is_left_as_it_is(net):
    session, name = net.open(net.gw1, 1), avp(c.ORIGIN_HOST, "elsewhere")
    kept = [
        avp(c.CLASS, [name]),
        avp(c.CC_TOTAL_OCTETS, bytes(avp(c.ORIGIN_HOST, ""))),
        avp(9999, bytes(name)[:-6]),
    ]
    net.gw1.send(net.ccr(net.gw1, session, c.UPDATE_REQUEST, 1, *kept))
    assert set(kept) <= set(net.server.one().avps)


@pytest.mark.parametrize("tail", [0, 4], ids=["unpadded", "junk"])
def test_a_name_is_hidden_in_a_grouped_avp_that_ends_badly(tail):
    scene = Scene(1, hide=Hide(servers=True))
    source = bytes(avp(649, PCRF, 0))
    members = source + bytes(tail) if tail else source[: 8 + len(PCRF)]
    _, answer = scene.trip(scene.update("s0", host=PROXY), says=[avp(621, members, 0)])
    assert answer.result == c.SUCCESS and PCRF.encode() not in bytes(answer)


def test_a_peers_text_is_removed_also_under_the_proxys_name():
    net = Net(Hide(servers=True))
    net.gw1.send(net.ccr(net.gw1, "s", c.INITIAL_REQUEST, 0))
    text = avp(c.ERROR_MESSAGE, f"at {POLICY}", 0)
    net.server.send(Host(PROXY).answer(net.server.one(), c.UNABLE_TO_COMPLY, text))
    answer = net.gw1.one()
    assert (answer.result, answer.error) == (c.UNABLE_TO_COMPLY, None)
