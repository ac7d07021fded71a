"""The window opens gradually, and a new session or link gets a moment."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene, clients, ids, take_answer
from tests.support.messages import avp, rule
from tests.support.rig import PGW

SETTLE = 0.2


def rounds(scene, *avps):
    """How many copies of one command are outstanding in each round trip."""
    scene.server.send(scene.group_rar(SLOW, *avps))
    sizes = []
    while copies := scene.client.take():
        sizes.append(len(copies))
        scene.client.send(*map(scene.client.answer, copies))
    assert scene.server.one().result == c.SUCCESS
    return sizes


@pytest.mark.parametrize(
    ("window", "sizes"), [(256, [10, 20, 40, 30]), (25, [10, 20, 25, 25, 20]), (4, [4] * 25)]
)
def test_the_window_doubles_with_each_round_trip_up_to_the_setting(window, sizes):
    assert rounds(Scene(100, client=clients(window=window))) == sizes


def test_the_window_stays_open_for_the_next_command_but_not_after_a_pause():
    scene = Scene(70)
    assert (rounds(scene), rounds(scene)) == ([10, 20, 40], [70])
    scene.rig.advance(3)
    assert rounds(scene) == [10, 20, 40]


def test_a_trickle_does_not_open_the_window():
    scene = Scene(30)
    scene.open("alone", apn="ims")
    for _ in range(50):
        scene.reached(*scene.rig.groups("alone"), named="alone")
    assert rounds(scene)[0] == 10


@pytest.mark.parametrize(("size", "most"), [(60_000, 17), (300_000, 3), (900_000, 1)])
def test_no_more_than_a_mebibyte_of_copies_is_outstanding(size, most):
    assert max(rounds(Scene(3 * most), avp(9999, bytes(size), 0))) == most


def settled(count=1, **settings):
    scene = Scene(count, settle=SETTLE, **settings)
    scene.rig.advance(2)
    return scene


@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
def test_a_new_session_gets_its_copy_a_moment_later_and_holds_up_no_other(application):
    scene = settled(2, application=application, client=clients(window=1))
    scene.open("new")
    scene.server.send(scene.group_rar(SLOW))
    assert ids(scene.client.answer_all()) == ["s0", "s1"]
    scene.rig.advance(SETTLE - 0.05)
    assert scene.client.take() == scene.server.take() == []
    scene.rig.advance(0.1)
    assert ids(scene.client.answer_all()) == ["new"] and scene.server.one().result == c.SUCCESS


def test_requests_for_a_new_session_wait_and_keep_their_order():
    scene = settled()
    scene.open("new")
    scene.server.send(scene.rar("new", rule("1")), scene.group_rar(rule("2")))
    scene.server.send(scene.rar("new", rule("3")))
    assert ids(scene.client.answer_all()) == ["s0"]
    scene.rig.advance(SETTLE + 0.05)
    policy = [request.get(c.CHARGING_RULE_INSTALL) for request in scene.client.answer_all()]
    assert policy == [rule(name).data for name in "123"]


def test_a_new_sessions_own_requests_do_not_wait():
    scene = settled()
    scene.open("new")
    assert scene.trip(scene.update("new"))[1].result == c.SUCCESS
    assert scene.trip(scene.termination("new"))[1].result == c.SUCCESS


def test_a_member_that_ends_while_it_settles_gets_no_copy():
    scene = settled()
    scene.open("new")
    scene.server.send(scene.group_rar(SLOW))
    scene.client.answer_all()
    scene.trip(scene.termination("new"))
    scene.rig.advance(1)
    assert scene.client.take() == [] and scene.server.one().result == c.SUCCESS


def test_a_session_that_ends_while_it_settles_gets_no_rar():
    scene = settled()
    scene.open("new")
    scene.server.send(scene.rar("new", SLOW))
    scene.trip(scene.termination("new"))
    scene.rig.advance(1)
    assert scene.client.take() == [] and scene.server.one().result == c.UNKNOWN_SESSION_ID


@pytest.mark.parametrize("crash", [False, True])
def test_a_new_link_gets_copies_a_moment_later(crash):
    scene = settled(2)
    if crash:
        scene.rig.restart()
        scene.connect()
    else:
        scene.client.drop()
        scene.client = scene.rig.connect(PGW)
    scene.server.send(scene.group_rar(SLOW))
    scene.rig.advance(SETTLE - 0.05)
    assert scene.client.take() == []
    scene.rig.advance(0.1)
    assert ids(scene.client.answer_all()) == scene.sessions
    assert take_answer(scene.server).result == c.SUCCESS
