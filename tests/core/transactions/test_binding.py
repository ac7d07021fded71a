"""TS 29.213 §7.3: Rx, and a subscriber's further Gx sessions, go to the PCRF that has the UE."""

import pytest

from proxy.config.schema import Application, Client, Limits, Server, Timeouts
from proxy.wire import codes as c
from tests.daemon.cluster.fleet import Fleet
from tests.support.calls import (
    AF,
    BOTH,
    CLIENTS,
    Network,
    PcrfRig,
    aar,
    address,
    apn,
    identity,
    prefix,
)
from tests.support.messages import CAPABLE, REALM, Host, avp, parse
from tests.support.rig import PCRF, PCRF2, PGW, PGW2, PROXY

IMSI, MSISDN, UE = "001010000000001", "15550100001", address("10.0.0.1")
NO_BINDING = 5065


def test_each_call_reaches_the_pcrf_of_its_ue_also_after_a_crash():
    net = Network()
    ues = [address(f"10.0.0.{n}") for n in range(1, 41)]
    pcrfs = [net.attach(f"gx{n}", ue) for n, ue in enumerate(ues)]
    assert pcrfs.count(0) == pcrfs.count(1)
    assert [net.call(f"a{n}", ues[n]) for n in reversed(range(40))] == pcrfs[::-1]
    net.rig.restart()
    net.connect()
    assert [net.call(f"b{n}", ues[n]) for n in reversed(range(40))] == pcrfs[::-1]
    assert [net.hang_up(f"a{n}") for n in reversed(range(40))] == pcrfs[::-1]


@pytest.mark.parametrize("at", [0, 1])
@pytest.mark.parametrize(
    "said",
    [
        UE,
        avp(c.FRAMED_IP_ADDRESS, b"\0\1\x0a\0\0\1"),
        prefix("2001:db8:0:1::7/128"),
        prefix("2001:db8:0:1::/64"),
        address("2001:db8:0:1::7"),
        identity(IMSI),
        identity(MSISDN, 0),
        identity(f"tel:+{MSISDN}", 0),
        identity(f"sip:{IMSI}@ims.example.net", 2),
        identity(f"sip:+{MSISDN}@ims.example.net;user=phone", 2),
    ],
)
def test_an_af_may_name_the_ue_in_any_of_these_ways(said, at):
    net = Network()
    net.attach("gx", UE, prefix("2001:db8:0:1::/64"), identity(IMSI), identity(MSISDN, 0), at=at)
    net.attach("other", address("10.0.0.2"), prefix("2001:db8:0:2::/64"), at=1 - at)
    assert net.call("rx", said) == at


def test_the_longest_prefix_counts_and_an_address_before_a_subscriber():
    net = Network()
    net.attach("narrow", prefix("2001:db8:0:1::/64"), at=1)
    net.attach("wide", prefix("2001:db8::/56"), identity(IMSI), at=0)
    assert net.call("a", prefix("2001:db8:0:1::7/128"), identity(IMSI)) == 1
    assert net.call("b", prefix("2001:db8:0:2::7/128")) == 0


def test_ip_domain_id_tells_overlapping_pools_apart():
    named = Client(identity=PGW, ip_domain="north"), Client(identity=PGW2, ip_domain="south")
    net = Network(client=(*named, Client(identity=AF)))
    net.attach("n", UE, at=0)
    net.attach("s", UE, at=1, pgw=net.rig.connect(PGW2))
    domains = ["north", "SOUTH", PGW]
    assert [net.call(d, UE, avp(c.IP_DOMAIN_ID, d)) for d in domains] == [0, 1, 0]
    assert net.call("w", UE, avp(c.IP_DOMAIN_ID, "west")).result == NO_BINDING


def test_the_subscriber_or_the_apn_tells_them_apart_too():
    net = Network()
    net.attach("a", UE, identity(IMSI), apn("ims"), at=0)
    net.attach("b", UE, identity("001010000000002"), apn("internet"), at=1)
    assert net.call("1", UE, identity(f"sip:{IMSI}@ims.example.net", 2)) == 0
    assert net.call("2", UE, apn("IMS.mnc001.mcc001.gprs")) == 0
    assert net.call("3", UE) == 1


@pytest.mark.parametrize("newest", [0, 1])
def test_the_newest_session_holds_a_reused_address_also_after_a_crash(newest):
    net = Network()
    net.attach("old", UE, at=1 - newest)
    net.attach("new", UE, at=newest)
    net.rig.advance(5)
    net.through(net.pgw, net.pgw.ccr("old", c.UPDATE_REQUEST, 1, UE))
    assert net.call("a", UE) == newest
    net.rig.restart()
    net.connect()
    assert net.call("b", UE) == newest


def test_a_refused_session_takes_no_address():
    net = Network()
    net.attach("stale", UE, at=0)
    net.attach("holder", UE, at=1)
    net.pgw.send(net.pgw.ccr("refused", c.INITIAL_REQUEST, 0, UE, host=PCRF))
    net.pcrfs[0].answer_all(c.AUTHORIZATION_REJECTED)
    net.pgw.one()
    net.rig.advance(100, step=1)
    net.through(net.pgw, net.pgw.ccr("stale", c.UPDATE_REQUEST, 1, apn("other")))
    net.rig.restart()
    net.connect()
    assert net.call("rx", UE) == 1


def test_a_session_that_has_lost_one_address_can_take_another():
    net, second = Network(), address("10.0.0.2")
    net.attach("a", UE, at=0)
    net.attach("b", UE, at=1)
    net.attach("stale", second, at=1)
    net.through(net.pgw, net.pgw.ccr("a", c.UPDATE_REQUEST, 1, second))
    assert net.call("rx", second) == 0


def test_among_many_holders_of_an_address_the_subscriber_is_found():
    net = Network()
    for n in range(20):
        net.attach(f"s{n}", UE, identity(f"0010100000001{n:02}"), at=int(n > 0))
    assert net.call("rx", UE, identity("001010000000100")) == 0


def test_an_address_that_comes_or_goes_in_an_update_is_followed():
    net = Network()
    net.attach("gx", identity(IMSI), at=1)
    for number, (trigger, expected) in enumerate([(18, 1), (19, NO_BINDING)], 1):
        update = net.pgw.ccr("gx", c.UPDATE_REQUEST, number, avp(c.EVENT_TRIGGER, trigger), UE)
        net.through(net.pgw, update)
        found = net.call(f"rx{number}", UE)
        assert getattr(found, "result", found) == expected


def test_a_call_finds_a_session_whose_ccr_is_still_unanswered():
    net = Network()
    net.pgw.send(net.pgw.ccr("gx", c.INITIAL_REQUEST, 0, UE, host=PCRF2))
    net.pcrfs[1].one()
    assert net.call("rx", UE) == 1


def test_a_call_outlives_its_gx_session():
    net = Network()
    net.attach("gx", UE, at=1)
    net.call("rx", UE)
    net.detach("gx")
    net.attach("next", UE, at=0)
    pcrf = net.pcrfs[1]
    pcrf.send(pcrf.asr("rx", application=c.RX))
    net.af.answer_all()
    assert pcrf.one().result == c.SUCCESS
    assert net.call("rx", UE) == net.hang_up("rx") == 1
    assert net.rig.sessions() == {"next"}


def test_a_subscribers_sessions_share_a_pcrf_even_a_draining_one():
    net = Network()
    first = net.attach("internet", identity(IMSI))
    net.rig.core.peers.peers[net.pcrfs[first].identity.encode()].draining = True
    assert [net.attach(f"s{n}", identity(IMSI)) for n in range(3)] == [first] * 3
    assert net.call("rx", identity(IMSI)) == first
    assert [net.attach(f"t{n}", identity(f"00101000000010{n}")) for n in range(2)] == [
        1 - first
    ] * 2


def test_devices_that_share_a_number_are_not_bound_together():
    net = Network()
    imsis = [identity(f"00101000000000{n}") for n in range(2)]
    assert {net.attach(f"s{n}", identity(MSISDN, 0), imsis[n]) for n in range(2)} == {0, 1}


def test_a_destination_host_comes_before_a_binding_and_the_proxys_own_name_does_not():
    net = Network()
    net.attach("gx", UE, at=1)
    assert net.call("a", UE, host=PCRF) == 0
    assert net.call("b", UE, host=PROXY) == 1
    assert net.seen.text(c.DESTINATION_HOST) == PCRF2


def test_with_its_pcrf_away_a_call_fails_and_an_attach_goes_elsewhere():
    net = Network()
    net.attach("gx", UE, identity(IMSI), at=1)
    net.pcrfs[1].drop()
    answer = net.call("rx", UE)
    assert answer.result == c.UNABLE_TO_DELIVER and PCRF2 in answer.error
    assert net.attach("ims", identity(IMSI)) == 0


def test_a_pool_is_one_pcrf():
    pool = tuple(Server(identity=name, realm=REALM, pool="p") for name in (PCRF, PCRF2))
    net = Network(server=pool)
    assert net.call("rx", UE) in (0, 1)
    net.attach("gx", UE)
    assert len(net.rig.core.tracker.bindings.index) == 0


@pytest.mark.parametrize(
    ("said", "cause"), [([UE], "no Gx session through the proxy"), ([], "has no UE address")]
)
def test_with_no_binding_the_answer_names_the_cause(said, cause):
    net = Network()
    net.attach("gx", UE)
    net.detach("gx")
    answer = net.call("rx", *said)
    assert (answer.result, answer.get(c.RESULT_CODE)) == (NO_BINDING, None)
    assert parse(answer.get(c.EXPERIMENTAL_RESULT))[0] == avp(c.VENDOR_ID, c.VENDOR_3GPP)
    assert cause in answer.error and not answer.flags & c.ERROR
    assert not net.rig.table.sessions and len(net.rig.core.tracker.bindings.index) == 0


def test_a_route_takes_the_calls_that_have_no_binding():
    net = Network(f'[[route]]\nmatch.application = "rx"\nservers = ["{PCRF2}"]')
    net.attach("gx", UE, at=0)
    assert [net.call("a", UE), net.call("b", address("10.9.9.9"))] == [0, 1]


def test_rx_under_the_base_profile_is_bound_and_never_refused():
    net = Network(application=(Application(id=c.RX, profile="base"),))
    net.attach("gx", UE, at=1)
    assert [net.call(f"a{n}", UE) for n in range(2)] == [1, 1]
    assert {net.call(f"b{n}", address("10.9.9.9")) for n in range(2)} == {0, 1}


def test_one_pcrf_needs_no_index_and_a_second_one_builds_it():
    rig = PcrfRig(client=CLIENTS, server=(Server(identity=PCRF, realm=REALM),))
    pcrf, pgw = rig.connect(PCRF, applications=BOTH), rig.connect(PGW)
    rig.open(pgw, pcrf, "gx", UE)
    assert len(rig.core.tracker.bindings.index) == 0
    rig.reload(server=(*rig.config.server, Server(identity=PCRF2, realm=REALM, priority=0)))
    rig.connect(PCRF2, applications=BOTH)
    af = rig.connect(AF, applications=[c.RX])
    af.send(aar(af, "rx", UE))
    assert pcrf.one().session == "rx"


def test_behind_an_agent_the_call_names_the_host_that_has_the_ue():
    agents = tuple(Server(identity=name, realm=REALM, agent=True) for name in (PCRF, PCRF2))
    net, inner = Network(server=agents), Host("inner.example.net")
    net.pgw.send(net.pgw.ccr("gx", c.INITIAL_REQUEST, 0, UE))
    [agent] = [pcrf for pcrf in net.pcrfs if pcrf.inbox]
    agent.send(inner.answer(agent.one()))
    net.pgw.one()
    assert net.pcrfs[net.call("rx", UE)] is agent
    assert net.seen.text(c.DESTINATION_HOST) == inner.identity


def test_a_call_goes_through_when_there_is_no_room_to_keep_it():
    net = Network(limits=Limits(sessions=1))
    net.attach("gx", UE, at=1)
    assert net.call("rx", UE) == 1
    assert net.rig.sessions() == {"gx"}


def test_a_call_is_kept_while_the_store_fails():
    net = Network()
    net.attach("gx", UE, at=1)
    net.rig.store_fails = True
    net.rig.advance(1)
    assert net.attach("other").result == c.TOO_BUSY
    assert [net.call("a", UE), net.call("b", UE), net.hang_up("a"), net.hang_up("b")] == [1] * 4


def test_a_p_cscf_restoration_is_bound_and_leaves_no_session():
    net = Network()
    net.attach("gx", identity(IMSI), at=1)
    assert net.call("rx", identity(IMSI), avp(c.RX_REQUEST_TYPE, 2)) == 1
    assert net.rig.sessions() == {"gx"}


@pytest.mark.parametrize(("match", "joins"), [("", False), ('match.application = "rx"', True)])
def test_a_call_joins_only_groups_whose_rule_names_rx(match, joins):
    net = Network(f'[[group]]\nname = "all"\n{match}')
    net.attach("gx", UE, at=1)
    net.through(net.af, aar(net.af, "rx", UE), CAPABLE)
    assert list(net.seen.infos) == [f"{PROXY};all", None] * joins
    assert bool(net.seen.group_avps) == joins


def test_a_silent_call_is_forgotten_without_a_message():
    net = Network(timeouts=Timeouts(idle=100))
    net.attach("gx", UE, at=1)
    net.call("rx", UE)
    net.detach("gx")
    net.rig.advance(400, step=1)
    assert not net.rig.table.sessions
    assert not (net.af.inbox or net.pcrfs[1].inbox)


class Cluster:
    """The gateway is at instance 0, the AF at instance 1, and both PCRFs at both."""

    def __init__(self):
        self.fleet = Fleet(2, client=CLIENTS)
        self.pcrfs = [[r.connect(n, applications=BOTH) for n in (PCRF, PCRF2)] for r in self.fleet]
        self.pgw = self.fleet.instances[0].connect(PGW, applications=[c.GX])
        self.af = self.fleet.instances[1].connect(AF, applications=[c.RX])
        self.fleet.advance(0.2)

    def attach(self, session, *avps, at):
        self.fleet.instances[0].open(self.pgw, self.pcrfs[0][at], session, *avps)

    def arrived(self):
        return [[m.session for m in pcrf.take()] for pcrf in self.pcrfs[1]]


def test_in_a_cluster_a_call_finds_the_session_at_another_instance():
    cluster = Cluster()
    ues = [address(f"10.0.0.{n + 1}") for n in range(4)]
    for n, at in enumerate([1, 1, 0, 1]):
        cluster.attach(f"gx{n}", ues[n], at=at)
    af = cluster.af
    af.send(*[aar(af, f"rx{n}", ues[n]) for n in range(4)], aar(af, "x", address("10.9.9.9")))
    assert cluster.arrived() == [["rx2"], ["rx0", "rx1", "rx3"]]
    assert af.one().result == NO_BINDING


def test_in_a_cluster_a_subscribers_sessions_share_a_pcrf():
    cluster = Cluster()
    cluster.attach("internet", identity(IMSI), at=1)
    pgw2 = cluster.fleet.instances[1].connect(PGW2)
    pgw2.send(*[pgw2.ccr(f"s{n}", c.INITIAL_REQUEST, 0, identity(IMSI)) for n in range(2)])
    assert cluster.arrived() == [[], ["s0", "s1"]]


def test_an_instance_that_does_not_reply_delays_a_call_by_under_a_second():
    cluster = Cluster()
    cluster.fleet.instances[0].hears = False
    cluster.af.send(aar(cluster.af, "rx", UE))
    assert not cluster.af.inbox
    cluster.fleet.advance(0.9)
    assert cluster.af.one().result == NO_BINDING


def test_a_call_that_the_proxy_has_ended_meanwhile_is_set_up_anew_by_its_retransmission():
    net = Network()
    at = net.attach("gx", UE)
    request = net.af.send(aar(net.af, "call", UE))
    net.rig.restart()
    net.connect()
    net.rig.advance(Timeouts().grace + 1)
    assert c.SESSION_TERMINATION in {m.command for m in net.pcrfs[at].answer_all()}
    net.pgw.take()
    assert net.through(net.af, request.retransmitted()) == at
    assert net.seen.end_to_end != request.end_to_end == net.answer.end_to_end
