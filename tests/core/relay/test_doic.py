"""The proxy as a reacting node of RFC 7683, and as a reader of RFC 8583's load."""

from collections import Counter

import pytest

from proxy.config.schema import Client, Hide, Server
from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene, clients
from tests.support.calls import AF, BOTH, Network, address, apn
from tests.support.messages import REALM, RELEASE, Host, avp, command_for, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW

HOST, OF_REALM, PEER = 0, 1, 2
THROTTLED = c.UNABLE_TO_COMPLY


def supported(vector=1):
    return avp(c.OC_SUPPORTED_FEATURES, [avp(622, vector.to_bytes(8), 0)], 0)


def olr(percent, sequence=1, seconds=30, kind=HOST):
    members = [avp(624, sequence.to_bytes(8)), avp(626, kind), avp(627, percent)]
    return avp(c.OC_OLR, members + ([] if seconds is None else [avp(625, seconds)]), 0)


def load(value, source, kind=HOST):
    return avp(c.LOAD, [avp(651, kind), avp(652, value.to_bytes(8)), avp(649, source)], 0)


def doic_avps(message):
    return [a.key for a in message.avps if a.key in (c.OC_SUPPORTED_FEATURES, c.OC_OLR, c.LOAD)]


class Overloaded(Network):
    """Each PCRF has one session, `s0` or `s1`, by whose updates it reports."""

    def __init__(self, second=True, gateway=False, agent=False, **settings):
        first = Server(identity=PCRF, realm=REALM, overload_control=True, agent=agent)
        servers = first, Server(identity=PCRF2, realm=REALM, overload_control=second)
        pgw = Client(identity=PGW, overload_control=gateway)
        super().__init__(server=servers, client=(pgw, Client(identity=AF)), **settings)
        self.count = 0
        self.numbers = Counter()
        for at in 0, 1:
            self.attach(f"s{at}", address(f"10.0.0.{at + 1}"), at=at)

    def update(self, at, *avps):
        self.numbers[at] += 1
        return self.pgw.ccr(f"s{at}", c.UPDATE_REQUEST, self.numbers[at], *avps)

    def report(self, *avps, at=0, asks=()):
        """By a retransmission, which is never abated."""
        assert self.through(self.pgw, self.update(at, *asks).retransmitted(), *avps) == at

    def wait(self, seconds):
        for _ in range(seconds):
            self.rig.advance(1, step=1)
            self.pgw.answer_all()

    def outcomes(self, count, *avps, at=None):
        """Of so many new sessions: the PCRF's position, or the proxy's result."""
        self.count += count
        found = [self.attach(f"n{self.count - n}", *avps, at=at) for n in range(count)]
        return Counter(getattr(each, "result", each) for each in found)

    def refused(self):
        """Of 100 for the first PCRF."""
        return self.outcomes(100, at=0)[THROTTLED]


def test_every_request_to_a_trusted_peer_announces_the_loss_algorithm():
    net = Overloaded(second=False)
    net.report()
    assert [a for a in net.seen.avps if a.key == c.OC_SUPPORTED_FEATURES] == [supported()]
    net.report(at=1, asks=[supported()])
    assert doic_avps(net.seen) == []
    scene = Scene(2, client=clients(overload_control=True))
    scene.server.send(scene.server.rar("s0", SLOW, *command_for(INTERNET)))
    assert [doic_avps(m) for m in scene.client.answer_all()] == [[c.OC_SUPPORTED_FEATURES]] * 2


@pytest.mark.parametrize("percent", [1, 25, 100])
def test_the_requested_share_is_abated(percent):
    net = Overloaded()
    net.report(supported(), olr(percent))
    assert percent - 1 <= net.refused() <= percent


def test_a_new_session_is_diverted_where_it_can_be():
    net = Overloaded()
    net.report(olr(100))
    assert net.outcomes(20) == {1: 20}
    assert net.detach("n20") == 1
    assert net.rig.core.node.counts["overload_diverted"] > 0


def test_where_it_cannot_be_it_is_throttled_with_5012():
    net = Overloaded()
    net.report(olr(100))
    net.report(olr(100), at=1)
    answer = net.attach("new")
    assert (answer.result, answer.flags & c.ERROR) == (THROTTLED, 0) and "overload" in answer.error
    assert net.rig.sessions() == {"s0", "s1"} == {s.decode() for s in net.rig.table.sessions}


def test_a_bound_call_is_throttled_and_never_diverted():
    net = Overloaded()
    net.through(net.af, net.af.request(c.AA, c.RX, "rx", address("10.0.0.1")), olr(100))
    assert net.call("next", address("10.0.0.1")).result == THROTTLED
    assert net.refused() == 0  # a report holds for one application


@pytest.mark.parametrize(("on", "says"), [("sos", []), ("ims", [avp(c.SERVICE_URN, "sos.fire")])])
def test_an_emergency_call_is_never_shed(on, says):
    net = Overloaded()
    net.attach("gx", address("10.0.0.9"), apn(on), at=0)
    net.through(net.af, net.af.request(c.AA, c.RX, "rx", address("10.0.0.1")), olr(100))
    assert net.call("emergency", address("10.0.0.9"), *says) == 0


def test_nothing_is_diverted_to_a_drained_server():
    net = Overloaded()
    net.rig.core.peers.peers[PCRF2.encode()].draining = True
    net.report(olr(100))
    assert net.outcomes(4) == {THROTTLED: 4}


def test_a_realm_report_goes_by_the_realm_that_a_request_is_sent_to():
    net = Overloaded(policy=f'[[route]]\nservers = "{PCRF}"')
    net.report(olr(100, kind=OF_REALM))
    request = net.pgw.ccr("new", c.INITIAL_REQUEST, 0, realm="old.example.net")
    assert net.through(net.pgw, request).result == THROTTLED


def test_a_stored_termination_and_a_group_release_pass_a_full_reduction():
    net = Overloaded()
    net.report(olr(100, seconds=3600))
    net.pcrfs[0].drop()
    assert net.pgw.ask(net.pgw.ccr("s0", c.TERMINATION_REQUEST, 9, usage(5))).result == c.SUCCESS
    pcrf = net.rig.connect(PCRF, applications=BOTH)
    net.rig.advance(40, step=1)
    assert pcrf.inbox[0].number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST

    scene = Scene(5, client=clients(overload_control=True))
    scene.server.send(scene.server.rar("s0", SLOW))
    scene.client.answer_all(c.SUCCESS, olr(100, seconds=3600))
    scene.server.send(scene.server.rar("s0", RELEASE, *command_for(INTERNET)))
    assert len(scene.client.answer_all()) == 5


def test_new_sessions_are_shed_before_updates():
    net = Overloaded()
    net.report(olr(40))
    updates, new = [], Counter()
    for _ in range(100):
        updates.append(net.through(net.pgw, net.update(0)))
        new += net.outcomes(1, at=0)
    assert updates == [0] * 100 and 79 <= new[THROTTLED] <= 80


def test_updates_are_shed_when_that_is_not_enough_and_terminations_never():
    net = Overloaded()
    net.report(olr(100))
    assert net.through(net.pgw, net.update(0)).result == THROTTLED
    assert net.outcomes(3, apn("sos"), at=0) == {0: 3}
    assert net.detach("s0", 9) == 0


def test_a_realm_report_covers_requests_for_no_host_and_each_report_of_an_answer_counts():
    net = Overloaded()
    net.report(olr(50, kind=OF_REALM), olr(20))
    assert net.outcomes(10, at=1) == {1: 10}
    assert 19 <= net.refused() <= 20
    assert 49 <= net.outcomes(100)[THROTTLED] <= 50


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [(5, 6, 100), (5, 5, 50), (5, 4, 50), (2**64 - 1, 1, 100), (2**63, 1, 50)],
)
def test_only_a_later_sequence_number_updates_a_report(first, second, expected):
    net = Overloaded()
    net.report(olr(50, first))
    net.report(olr(100, second))
    net.report()
    assert net.refused() == pytest.approx(expected, abs=1)


def test_a_validity_of_zero_ends_a_report_and_an_older_one_does_not_revive_it():
    net = Overloaded()
    net.report(olr(100, 1))
    net.report(olr(100, 2, seconds=0))
    net.report(olr(100, 1))
    assert net.refused() == 0


@pytest.mark.parametrize(("seconds", "lasts"), [(60, 60), (None, 30), (86401, 30)])
def test_a_report_expires_counted_from_its_first_receipt_and_traffic_returns_gradually(
    seconds, lasts
):
    net = Overloaded()
    net.report(olr(100, seconds=seconds))
    net.wait(lasts - 1)
    net.report(olr(100, seconds=seconds))
    assert net.refused() == 100
    net.wait(6)
    assert 49 <= net.refused() <= 51
    net.wait(60)
    assert net.refused() == 0 and not net.rig.core.forwarder.doic.reports


@pytest.mark.parametrize(
    "avps",
    [
        [olr(101)],
        [olr(100, kind=PEER)],
        [supported(4), olr(100)],
        [avp(c.OC_OLR, b"damaged")],
        [avp(c.OC_OLR, [avp(626, HOST), avp(627, 100)])],
    ],
)
def test_a_report_that_is_not_understood_is_ignored(avps):
    net = Overloaded()
    net.report(*avps)
    assert net.answer.result == c.SUCCESS and net.refused() == 0


def test_an_untrusted_peers_report_is_neither_honoured_nor_passed_on():
    net = Overloaded(second=False, gateway=True)
    net.report(supported(), olr(100), load(0, PCRF2), at=1, asks=[supported()])
    assert doic_avps(net.answer) == []
    assert net.outcomes(10, at=1) == {1: 10}


@pytest.mark.parametrize(
    ("settings", "asks", "passes"),
    [
        ({"gateway": True}, [supported()], True),
        ({"gateway": True}, [], False),
        ({}, [supported()], False),
        ({"gateway": True, "hide": Hide(servers=True)}, [supported()], False),
    ],
)
def test_a_report_reaches_only_a_peer_that_has_asked_and_may_have_it(settings, asks, passes):
    net = Overloaded(**settings)
    net.report(supported(), olr(100), asks=asks)
    assert doic_avps(net.answer) == [c.OC_SUPPORTED_FEATURES, c.OC_OLR] * passes
    assert doic_avps(net.seen) == [c.OC_SUPPORTED_FEATURES]
    assert net.outcomes(4, *asks, at=0) == {0 if passes else THROTTLED: 4}  # and is abated once


def test_without_overload_control_the_peers_are_left_to_it():
    net = Network()
    for number, asks in enumerate([[supported()], []]):
        net.through(net.pgw, net.pgw.ccr(f"s{number}", 1, 0, *asks, host=PCRF), olr(100))
        assert doic_avps(net.seen) == [c.OC_SUPPORTED_FEATURES] * len(asks)
        assert doic_avps(net.answer) == [c.OC_OLR] * len(asks)


def test_a_report_counts_only_in_the_answer_to_a_pending_request():
    net = Overloaded()
    pcrf, other = net.pcrfs
    pcrf.send(pcrf.answer(net.update(0), c.SUCCESS, olr(100)), pcrf.rar("s0", olr(100)))
    assert doic_avps(net.pgw.one()) == []
    net.pgw.send(net.update(0))
    other.send(pcrf.answer(pcrf.one(), c.SUCCESS, olr(100)))
    assert net.refused() == 0


@pytest.mark.parametrize("agent", [False, True])
def test_only_an_agent_may_forward_another_hosts_report(agent):
    net, inner = Overloaded(agent=agent), Host("inner.example.net")
    net.pgw.send(net.update(0))
    net.pcrfs[0].send(inner.answer(net.pcrfs[0].one(), c.SUCCESS, olr(100)))
    assert [key[3] for key in net.rig.core.forwarder.doic.reports] == [b"inner.example.net"] * agent


def test_an_agent_cannot_report_for_another_peer():
    net = Overloaded(agent=True)
    net.pgw.send(net.update(0))
    net.pcrfs[0].send(net.pcrfs[1].answer(net.pcrfs[0].one(), c.SUCCESS, olr(100)))
    assert not net.rig.core.forwarder.doic.reports


def test_a_report_about_a_realm_that_the_peer_does_not_serve_is_ignored():
    net, stranger = Overloaded(), Host(PCRF, "other.example.net")
    net.pgw.send(net.update(0))
    net.pcrfs[0].send(stranger.answer(net.pcrfs[0].one(), c.SUCCESS, olr(100, kind=OF_REALM)))
    assert not net.rig.core.forwarder.doic.reports


def test_an_agents_reports_are_bounded():
    net = Overloaded(agent=True)
    for n in range(1100):
        net.pgw.send(net.update(0).retransmitted())
        net.pcrfs[0].send(Host(f"h{n}").answer(net.pcrfs[0].one(), c.SUCCESS, olr(1)))
    assert len(net.rig.core.forwarder.doic.reports) == 1024


def test_a_reload_that_ends_the_trust_ends_the_report():
    net = Overloaded()
    net.report(olr(100))
    net.rig.reload(server=tuple(Server(identity=name, realm=REALM) for name in (PCRF, PCRF2)))
    assert net.refused() == 0


def copies_in_two_seconds(percent):
    scene = Scene(300, client=clients(overload_control=True, window=10))
    scene.server.send(scene.server.rar("s0", SLOW, *command_for(INTERNET)))
    gateway, counts = scene.client, []
    for _ in range(200):
        copies = gateway.take()
        gateway.send(*[gateway.answer(m, c.SUCCESS, olr(percent, seconds=5)) for m in copies])
        counts.append(len(copies))
        scene.rig.advance(0.1)
    assert sum(counts) == 300 and scene.server.one().result == c.SUCCESS
    return sum(counts[1:21])


def test_a_gateways_report_slows_a_fan_out_and_fails_no_member():
    assert copies_in_two_seconds(0) == 200
    assert 30 <= copies_in_two_seconds(50) <= 100
    assert copies_in_two_seconds(100) == 0


def test_a_servers_rar_is_throttled_for_an_overloaded_gateway_but_not_a_release():
    scene = Scene(1, client=clients(overload_control=True))
    server = scene.server
    server.send(server.rar("s0", SLOW))
    scene.client.answer_all(c.SUCCESS, olr(100))
    assert doic_avps(server.one()) == []
    assert server.ask(server.rar("s0", SLOW)).result == THROTTLED
    server.send(server.rar("s0", RELEASE))
    assert scene.client.one().session == "s0"


def test_load_weighs_the_choice_of_server_until_it_is_old():
    net = Overloaded()
    net.report(load(15_000, PCRF))
    net.report(load(60_000, PCRF2, PEER), at=1)
    assert net.outcomes(100) == {0: 20, 1: 80}
    net.wait(35)
    assert net.outcomes(100) == {0: 50, 1: 50}


def test_a_peers_load_is_not_passed_on_and_counts_only_for_that_peer():
    net = Overloaded(gateway=True)
    net.report(load(0, PCRF2, PEER), load(65535, "inner.example.net"), asks=[supported()])
    assert net.answer.all(c.LOAD) == [load(65535, "inner.example.net").data]
    assert net.outcomes(10) == {0: 5, 1: 5}
