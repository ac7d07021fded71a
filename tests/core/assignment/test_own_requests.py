"""Changes that cannot wait: the requests that the proxy sends for them, and their numbers."""

import pytest

from proxy.core.groups import operator
from proxy.wire import codes as c
from tests.core.groups.scene import GOLD, IMS, SLOW, Scene, ids, servers
from tests.support.messages import JOIN, LEAVE, RELEASE, info, usage
from tests.support.rig import INTERNET, PCRF, PGW


def prompted(scene):
    """The CCR-U that the proxy sends after the server's bare RAR."""
    scene.push(scene.rar("s0"))
    scene.rig.advance(0.5)
    return scene.server.one()


def regroup_now(scene):
    scene.rig.reload('[[group]]\nname = "ims"')
    for session in list(scene.rig.table.sessions.values()):
        operator.regroup_now(scene.rig.core.tracker, session)
    scene.rig.advance(0.5)


def number(message):
    return message.number(c.CC_REQUEST_NUMBER)


def test_on_gx_a_bare_rar_is_followed_by_an_update_in_the_clients_name():
    scene = Scene(1)
    update = prompted(scene)
    assert (update.text(c.ORIGIN_HOST), update.text(c.DESTINATION_HOST)) == (PGW, PCRF)
    assert (update.number(c.CC_REQUEST_TYPE), number(update)) == (c.UPDATE_REQUEST, 1)
    assert update.infos == {INTERNET: JOIN}
    scene.server.send(scene.server.accept(update, info(GOLD)))
    assert scene.is_quiet()
    assert scene.reached(GOLD) == ["s0"]


@pytest.mark.parametrize(("aware_server", "avps"), [(True, [SLOW]), (False, [])])
def test_no_update_follows_policy_or_an_unaware_servers_rar(aware_server, avps):
    scene = Scene(1, aware_server=aware_server)
    scene.push(scene.rar("s0", *avps))
    assert scene.is_quiet()


@pytest.mark.parametrize("restart", [False, True])
def test_each_side_sees_an_unbroken_series_of_numbers(restart):
    scene = Scene(1)
    at_server, at_client = [], []
    for build in scene.update, scene.update, scene.termination:
        own = prompted(scene)
        scene.server.send(scene.server.accept(own))
        if restart:
            scene.rig.restart()
            scene.connect()
        request, answer = scene.trip(build("s0"))
        at_server += [number(own), number(request)]
        at_client += [number(answer)]
    assert (at_server, at_client) == ([1, 2, 3, 4, 5, 6], [1, 2, 3])


def test_a_retransmission_keeps_the_number_that_it_first_got():
    scene = Scene(1)
    scene.server.send(scene.server.accept(prompted(scene)))
    update = scene.update("s0")
    first, _ = scene.trip(update)
    scene.server.send(scene.server.accept(prompted(scene)))
    again, answer = scene.trip(update.retransmitted())
    assert (number(first), number(again), number(answer)) == (2, 2, 1)
    assert number(scene.trip(scene.update("s0"))[0]) == 4


def test_a_retransmission_keeps_its_number_even_after_a_later_request():
    scene = Scene(1)
    update = scene.update("s0", usage(7))
    first, _ = scene.trip(update)
    scene.server.send(scene.server.accept(prompted(scene)))
    scene.trip(scene.update("s0"))
    assert number(scene.trip(update.retransmitted())[0]) == number(first) == 1


def test_the_proxy_sends_no_update_while_the_clients_is_unresolved():
    scene = Scene(1)
    scene.client.send(scene.update("s0"))
    pending = scene.server.one()
    scene.push(scene.rar("s0"))
    scene.rig.advance(2)
    assert scene.server.take() == []
    scene.server.send(scene.server.accept(pending))
    scene.rig.advance(1)
    assert number(scene.server.one()) == 2


def test_a_termination_that_crosses_the_proxys_update_takes_the_next_number():
    scene = Scene(1)
    own = prompted(scene)
    scene.client.send(scene.termination("s0", usage(7)))
    scene.server.send(scene.server.accept(own))
    [termination] = scene.serve()
    assert number(termination) == 2 and usage(7) in termination.avps
    assert number(scene.client.one()) == 1
    assert scene.is_empty()


def test_policy_in_the_answer_reaches_the_client_as_a_rar():
    scene = Scene(1)
    scene.server.send(scene.server.accept(prompted(scene), SLOW))
    [rar] = scene.client.answer_all()
    assert (rar.command, rar.text(c.ORIGIN_HOST), rar.group_avps) == (c.RE_AUTH, PCRF, [])
    assert SLOW in rar.avps and number(rar) is None
    assert scene.is_quiet()


def test_a_fatal_answer_ends_the_session_at_the_client_too():
    scene = Scene(1)
    scene.server.send(scene.server.answer(prompted(scene), c.UNKNOWN_SESSION_ID))
    scene.rig.advance(0.5)
    assert [RELEASE in rar.avps for rar in scene.client.answer_all()] == [True]
    scene.trip(scene.termination("s0"), result=c.UNKNOWN_SESSION_ID)
    assert scene.is_empty()


def test_on_gx_an_urgent_change_goes_in_updates_at_the_servers_pace():
    scene = Scene(5, server=servers(window=2))
    regroup_now(scene)
    assert len(scene.server.inbox) == 2
    updates = scene.serve()
    assert ids(updates) == scene.sessions and scene.client.inbox == []
    assert [update.infos for update in updates] == [{INTERNET: LEAVE, IMS: JOIN}] * 5


@pytest.mark.parametrize("application", [c.GY, c.NASREQ])
def test_elsewhere_an_urgent_change_prompts_the_client_and_rides_on_its_follow_up(application):
    scene = Scene(1, application)
    regroup_now(scene)
    [prompt] = scene.client.answer_all()
    assert (prompt.command, prompt.group_avps, scene.server.inbox) == (c.RE_AUTH, [], [])
    assert scene.trip(scene.update("s0"))[0].infos == {INTERNET: LEAVE, IMS: JOIN}
    assert scene.is_quiet()
