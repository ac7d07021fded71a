"""[[route]], and requests from one server to another."""

import pytest

from proxy.config import policy_file
from proxy.config.schema import Client, Hide, Server
from proxy.wire import codes as c
from tests.support.calls import Network, apn, identity
from tests.support.messages import REALM, avp
from tests.support.rig import PCRF, PCRF2, PGW, PROXY, Rig

OCS, SY, SPENDING_LIMIT, SPENDING_STATUS = "ocs.example.net", 16777302, 8388635, 8388636
IMSI = identity("001010000000001")


def route(match, *servers, name="r"):
    return f'[[route]]\nname = "{name}"\nmatch = {{ {match} }}\nservers = {list(servers)}\n'


def attached(net, *avps, count=4):
    first = len(net.rig.table.sessions)
    return {net.attach(f"s{first + n}", *avps) for n in range(count)}


def hits(rig):
    return [each.hits for each in rig.policy.routes.each]


@pytest.mark.parametrize(
    ("match", "fits"),
    [
        ('apn = "ims"', [apn("IMS.mnc001.mcc001.gprs")]),
        ('imsi.range = ["001010000000000", "001010000000009"]', [IMSI]),
        ('RAT-Type = "EUTRAN"', [avp(c.TGPP | 1032, 1004)]),
        ('Filter-Id.prefix = "go"', [avp(c.FILTER_ID, "gold")]),
    ],
)
def test_a_route_takes_what_matches_and_the_rest_is_spread(match, fits):
    net = Network(route(match, PCRF2))
    assert attached(net, apn("internet")) == {0, 1}
    assert attached(net, *fits) == {1}


def test_the_first_route_counts_and_its_hits_outlast_a_reload():
    policy = route('apn = "ims"', PCRF2, name="a") + route(f'peer = "{PGW}"', PCRF, name="b")
    net = Network(policy)
    assert (attached(net, apn("ims")), attached(net, count=3)) == ({1}, {0})
    changed = policy_file.parse(policy.replace(PCRF2, PCRF), PROXY)
    changed.inherit(net.rig.policy)
    net.rig.reload(changed)
    assert attached(net, apn("ims"), count=1) == {0}
    assert hits(net.rig) == [5, 3]
    assert net.detach("s0") == 1


def test_a_destination_host_and_a_binding_come_first():
    net = Network(route('apn = "ims"', PCRF2))
    assert net.attach("a", apn("ims"), IMSI, at=0) == 0
    assert net.attach("b", apn("ims"), IMSI) == 0
    assert hits(net.rig) == [0]


@pytest.mark.parametrize("name", ["p", "pcrf*.example.net"])
def test_within_a_route_priority_decides_and_a_failed_request_stays_within_it(name):
    servers = [Server(identity=n, realm="other.example.net", pool="p") for n in (PCRF, PCRF2)]
    servers[0] = Server(identity=PCRF, realm="other.example.net", pool="p", priority=2)
    rig = Rig(route("", name), server=(*servers, Server(identity=OCS, realm=REALM)))
    second, first = (rig.connect(n, "other.example.net") for n in (PCRF, PCRF2))
    outside, pgw = rig.connect(OCS), rig.connect(PGW)
    pgw.send(pgw.ccr("s", c.INITIAL_REQUEST, 0))
    first.send(first.answer(first.one(), c.TOO_BUSY))
    second.send(second.answer(second.one(), c.TOO_BUSY))
    assert pgw.one().result == c.TOO_BUSY and not outside.inbox
    assert hits(rig) == [1]


def test_with_its_servers_away_a_route_refuses():
    net = Network(route('apn = "ims"', PCRF2))
    net.pcrfs[1].drop()
    answer = net.attach("s", apn("ims"))
    assert answer.result == c.UNABLE_TO_DELIVER and '"r"' in answer.error


def test_so_it_does_before_any_of_them_has_connected():
    servers = Server(identity=PCRF, realm=REALM), Server(identity="iot*.example.net")
    rig = Rig(route("", "iot*"), new=True, server=servers)
    pcrf, pgw = rig.connect(PCRF), rig.connect(PGW)
    assert pgw.ask(pgw.ccr("s", c.INITIAL_REQUEST, 0)).result == c.UNABLE_TO_DELIVER
    assert not pcrf.inbox


def with_ocs(policy="", **settings):
    servers = tuple(Server(identity=name, realm=REALM) for name in (PCRF, PCRF2, OCS))
    rig = Rig(policy, new=True, server=servers, **settings)
    pcrfs = [rig.connect(name, applications=[c.GX, SY]) for name in (PCRF, PCRF2)]
    ocs = rig.connect(OCS, applications=[c.GY, SY])
    return rig, pcrfs, ocs, rig.connect(PGW, applications=[c.GX, c.GY])


def test_a_route_is_skipped_for_an_application_that_its_servers_lack():
    _, _, ocs, pgw = with_ocs(route("", PCRF2))
    pgw.send(pgw.ccr("gy", c.INITIAL_REQUEST, 0, application=c.GY))
    assert ocs.one().session == "gy"


@pytest.mark.parametrize("hide", [Hide(), Hide(clients=True, servers=True)])
@pytest.mark.parametrize("host", [None, OCS])
def test_sy_passes_between_two_servers_in_both_directions(host, hide):
    _, [pcrf, other], ocs, pgw = with_ocs(hide=hide)
    for n in range(2):
        request = pcrf.send(pcrf.request(SPENDING_LIMIT, SY, f"{PCRF};{n}", host=host))
        seen = ocs.one()
        assert seen.avps == [*request.avps, avp(c.ROUTE_RECORD, PCRF)]
        answer = ocs.send(ocs.answer(seen))
        assert pcrf.one().avps == answer.avps
    ocs.send(ocs.request(SPENDING_STATUS, SY, f"{PCRF};0", host=PCRF))
    assert pcrf.answer_all() and ocs.one().result == c.SUCCESS
    assert not (other.inbox or pgw.inbox)


def test_a_server_cannot_reach_another_in_an_application_that_is_tracked():
    _, [pcrf, other], _, _ = with_ocs()
    assert pcrf.ask(pcrf.rar("s", host=PCRF2)).result != c.SUCCESS
    assert not other.inbox


def test_a_request_for_a_client_of_a_relayed_application_still_reaches_it():
    rig, [pcrf, _], ocs, _ = with_ocs(client=(Client(identity="*.example.net"),))
    client = rig.connect("client.example.net", applications=[SY])
    ocs.send(ocs.request(SPENDING_STATUS, SY, "client.example.net;1"))
    assert client.one().command == SPENDING_STATUS and not pcrf.inbox
