"""A peer that comes back from a restart with more or less support for groups."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import NORTH, Scene
from tests.support.messages import CAPABLE, avp, info
from tests.support.rig import INTERNET, PCRF, PGW


def server_returns(scene, origin_state):
    scene.server.drop()
    scene.server = scene.rig.connect(PCRF, origin_state=origin_state)


@pytest.mark.parametrize("origin_state", [None, 1, 2])
def test_a_server_that_now_refuses_group_avps_still_serves(origin_state):
    scene = Scene(1)
    server_returns(scene, origin_state)
    scene.client.send(scene.opening("new"))
    refusal = c.AVP_UNSUPPORTED, avp(c.FAILED_AVP, [CAPABLE])
    scene.server.send(scene.server.answer(scene.server.one(), *refusal))
    assert [request.group_avps for request in scene.server.answer_all()] == [[]]
    assert scene.client.one().result == c.SUCCESS
    for request in scene.opening("next"), scene.update("s0"):
        assert scene.trip(request)[0].group_avps == []


def test_a_restarted_server_that_now_ignores_groups_gets_one_offer():
    scene = Scene(1)
    server_returns(scene, 2)
    scene.aware_server = False
    assert [bool(scene.open(name)[0].group_avps) for name in "abc"] == [True, False, False]


def test_a_server_that_comes_back_with_support_gets_groups():
    scene = Scene(2, aware_server=False)
    server_returns(scene, 2)
    scene.aware_server = True
    scene.open("new")
    assert scene.rig.groups("new") == {INTERNET}


def test_a_restarted_client_sees_no_group_avp_until_it_sends_one():
    scene = Scene(1, asks=[CAPABLE, info(NORTH)])
    scene.client.drop()
    scene.client = scene.rig.connect(PGW, origin_state=2)
    assert scene.open("plain")[1].group_avps == []
    assert CAPABLE in scene.open("aware", CAPABLE)[1].avps
