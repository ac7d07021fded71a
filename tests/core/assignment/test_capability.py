"""Who is taken to know of groups, and who hears of them (RFC 9390 §4.1)."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import GOLD, NORTH, SLOW, Scene, clients, ids, servers
from tests.support.messages import CAPABLE, JOIN, Host, info
from tests.support.rig import INTERNET, PCRF, PCRF2


def test_a_first_request_advertises_offers_each_policy_group_and_invites():
    offer, _ = Scene(0).open("s0")
    assert CAPABLE in offer.avps
    assert offer.infos == {INTERNET: JOIN, None: 0x01}


def test_an_unaware_client_never_sees_a_group_avp():
    scene = Scene(0)
    seen = [scene.open("s0", assigns=[info(GOLD)])[1]]
    seen += [scene.trip(scene.update("s0"), CAPABLE, info(GOLD))[1]]
    seen += [scene.push(scene.rar("s0", SLOW, CAPABLE, info(GOLD)))[0]]
    seen += [
        scene.push(scene.rar("unknown", SLOW, CAPABLE, info(GOLD), host="pgw1.example.net"))[0]
    ]
    seen += scene.fan_out(scene.group_rar(SLOW, CAPABLE))[0]
    seen += [scene.trip(scene.termination("s0"), CAPABLE, info(GOLD))[1]]
    assert [message.group_avps for message in seen] == [[]] * 6


@pytest.mark.parametrize("sign", [CAPABLE, info(NORTH)], ids=["capability", "info"])
def test_a_client_is_aware_from_its_first_group_avp(sign):
    scene = Scene(1)
    assert CAPABLE in scene.open("s1", sign)[1].avps
    assert scene.trip(scene.update("s0"))[1].group_avps == [CAPABLE]


def test_capability_is_kept_for_each_application():
    scene = Scene(1, asks=[CAPABLE])
    assert scene.rig.open(scene.client, scene.server, "nas", application=c.NASREQ).group_avps == []


def test_capability_is_kept_for_each_host_behind_an_agent():
    scene = Scene(0, client=clients(agent=True))
    aware, unaware = Host("a.example.net"), Host("b.example.net")
    scene.trip(scene.opening("s0", CAPABLE, client=aware))
    assert scene.trip(scene.opening("s1", client=unaware))[1].group_avps == []
    assert scene.trip(scene.opening("s2", client=aware))[1].group_avps == [CAPABLE]


@pytest.mark.parametrize("event", ["reconnect", "restart"])
def test_an_advertised_capability_outlives_the_connection(event):
    scene = Scene(1, asks=[CAPABLE])
    scene.rig.advance(30, step=1)
    if event == "restart":
        scene.rig.restart()
    else:
        scene.client.drop()
        scene.server.drop()
    scene.connect()
    assert scene.open("s1", says=[])[1].group_avps == [CAPABLE]
    assert INTERNET in scene.open("s2")[0].infos


def test_a_server_that_accepts_a_session_without_group_avps_gets_no_more():
    scene = Scene(1, aware_server=False)
    seen = [scene.open("s1", CAPABLE, info(NORTH))[0], scene.trip(scene.update("s0"))[0]]
    seen += [scene.trip(scene.termination("s1", CAPABLE, info(NORTH)))[0]]
    assert [request.group_avps for request in seen] == [[]] * 3


def test_a_refused_session_says_nothing_of_the_servers_capability():
    scene = Scene(0)
    scene.open("s0", result=c.USER_UNKNOWN)
    assert INTERNET in scene.open("s1")[0].infos


def test_an_unaware_server_is_offered_groups_again_on_a_new_connection():
    scene = Scene(1, aware_server=False)
    scene.server.drop()
    scene.server = scene.rig.connect(PCRF)
    assert INTERNET in scene.open("s1")[0].infos
    assert scene.open("s2")[0].group_avps == []


def test_one_servers_ignorance_says_nothing_of_another():
    scene = Scene(1, aware_server=False)
    assert INTERNET in scene.open("s1", server=scene.rig.connect(PCRF2))[0].infos


def test_a_plain_answer_from_an_aware_server_concerns_that_session_alone():
    scene = Scene(1)
    scene.open("s1", says=[])
    scene.open("s2")
    assert scene.reached(INTERNET) == ["s0", "s2"]


def test_a_server_configured_as_unaware_gets_no_offer():
    assert Scene(0, server=servers(groups="unaware")).open("s0")[0].group_avps == []


def test_a_server_configured_as_aware_is_always_offered_groups():
    scene = Scene(2, aware_server=False, server=servers(groups="aware"))
    assert INTERNET in scene.open("s2")[0].infos


def test_a_client_configured_as_aware_needs_no_vector():
    assert Scene(0, client=clients(groups="aware")).open("s0")[1].group_avps == [CAPABLE]


def test_a_client_configured_as_unaware_is_not_believed():
    scene = Scene(2, client=clients(groups="unaware"), asks=[CAPABLE, info(NORTH)])
    offer, answer = scene.open("s2", CAPABLE, info(NORTH))
    assert NORTH not in offer.infos and answer.group_avps == []
    assert ids(scene.fan_out(scene.group_rar(SLOW))[0]) == ["s0", "s1", "s2"]


def test_a_server_may_advertise_in_an_answer_that_refuses_a_session():
    scene = Scene(0)
    scene.open("s0", result=c.USER_UNKNOWN, says=[CAPABLE])
    scene.open("s1", says=[])
    assert INTERNET in scene.open("s2")[0].infos


def test_a_client_may_advertise_in_an_answer():
    scene = Scene(1)
    scene.push(scene.rar("s0", SLOW), CAPABLE)
    assert scene.trip(scene.update("s0"))[1].group_avps == [CAPABLE]


def test_a_plain_first_answer_counts_also_if_the_session_has_ended_meanwhile():
    scene = Scene(0)
    scene.client.send(scene.opening("s0"), scene.termination("s0"))
    scene.server.answer_all()
    scene.client.send(scene.opening("s1"))
    assert scene.server.one().group_avps == []
