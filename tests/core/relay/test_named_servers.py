"""Requests that name another server than their session's: Gy failover, and accounting."""

from dataclasses import replace

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import Scene, ids
from tests.support.faults import reconnect
from tests.support.messages import JOIN, avp, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW


def two_servers(application=c.GY):
    scene = Scene(2, application)
    return scene, scene.rig.connect(PCRF2)


def to_secondary(request):
    avps = [*request.without(c.DESTINATION_HOST).avps, avp(c.DESTINATION_HOST, PCRF2)]
    return replace(request, avps=avps).retransmitted()


def is_down(scene):
    scene.server.drop()
    return scene.update("s0", usage(1), host=PCRF2)


def has_timed_out(scene):
    update = scene.client.send(scene.update("s0", usage(1)))
    scene.rig.advance(6)
    assert scene.client.one().result == c.UNABLE_TO_DELIVER
    return to_secondary(update)


def outlasts_the_clients_timer(scene):
    update = scene.client.send(scene.update("s0", usage(1)))
    scene.rig.advance(2)
    return to_secondary(update)


@pytest.mark.parametrize("failure", [is_down, has_timed_out, outlasts_the_clients_timer])
def test_a_session_moves_to_the_secondary_that_its_client_names(failure):
    scene, second = two_servers()
    forwarded, answer = scene.trip(failure(scene), server=second)
    assert (forwarded.text(c.DESTINATION_HOST), answer.result) == (PCRF2, c.SUCCESS)
    assert usage(1) in forwarded.avps
    assert scene.trip(scene.update("s0", host=None), server=second)[1].result == c.SUCCESS
    second.send(second.rar("s0", application=c.GY, host=PGW))
    assert ids(scene.client.take()) == ["s0"]


def test_a_secondary_that_knows_groups_is_offered_those_of_a_moved_session():
    scene, second = two_servers()
    scene.open("other", server=second)
    scene.trip(is_down(scene), server=second)
    assert scene.trip(scene.update("s0", host=PCRF2), server=second)[0].infos[INTERNET] == JOIN


def test_a_secondary_that_has_had_no_session_yet_is_offered_them_too():
    scene, second = two_servers()
    scene.trip(is_down(scene), server=second)
    scene.trip(scene.update("s0", host=PCRF2), server=second)
    assert scene.rig.groups("s0") == {INTERNET}


def test_a_move_outlives_a_restart_and_takes_no_other_session_along():
    scene, second = two_servers()
    scene.trip(is_down(scene), server=second)
    scene.rig.restart()
    scene.connect()
    second = scene.rig.connect(PCRF2)
    scene.client.send(scene.update("s0", host=None), scene.update("s1", host=None))
    assert (ids(second.take()), ids(scene.server.take())) == (["s0"], ["s1"])


def test_a_slow_answer_of_the_primary_does_not_undo_a_move():
    scene, second = two_servers()
    scene.trip(outlasts_the_clients_timer(scene), server=second)
    scene.server.answer_all()
    scene.client.send(scene.update("s0", host=PCRF2))
    assert (ids(second.take()), scene.server.take()) == (["s0"], [])


def test_a_slow_5002_of_the_primary_does_not_end_a_moved_session():
    scene, second = two_servers()
    scene.trip(outlasts_the_clients_timer(scene), server=second)
    scene.server.answer_all(c.UNKNOWN_SESSION_ID)
    assert scene.rig.sessions() == {"s0", "s1"}


def test_a_5002_of_the_primary_after_its_timeout_does_not_end_a_moved_session():
    scene, second = two_servers()
    scene.trip(has_timed_out(scene), server=second)
    scene.server.answer_all(c.UNKNOWN_SESSION_ID)
    assert scene.rig.sessions() == {"s0", "s1"}


@pytest.mark.parametrize("result", [c.UNKNOWN_SESSION_ID, c.UNABLE_TO_COMPLY])
def test_a_secondary_that_refuses_neither_takes_the_session_nor_ends_it(result):
    scene, second = two_servers()
    assert scene.trip(is_down(scene), server=second, result=result)[1].result == result
    scene.server = scene.rig.connect(PCRF)
    assert scene.trip(scene.update("s0", host=None))[1].result == c.SUCCESS
    assert scene.rig.groups("s0") == {INTERNET}


def test_a_termination_takes_its_usage_to_the_secondary():
    scene, second = two_servers()
    scene.server.drop()
    forwarded, answer = scene.trip(scene.termination("s0", usage(7), host=PCRF2), server=second)
    assert usage(7) in forwarded.avps and answer.result == c.SUCCESS
    scene.server = scene.rig.connect(PCRF)
    assert scene.is_quiet() and (scene.rig.sessions(), scene.rig.rejected_usage) == ({"s1"}, [])


def test_a_busy_primary_gives_way_to_the_secondary_that_is_named():
    scene, second = two_servers()
    scene.client.send(scene.update("s0", host=PCRF2))
    scene.server.answer_all(c.TOO_BUSY)
    assert ids(second.answer_all()) == ["s0"] and scene.client.one().result == c.SUCCESS


def test_a_session_stays_with_a_healthy_server_whatever_is_named():
    scene, second = two_servers()
    forwarded, _ = scene.trip(scene.update("s0", host=PCRF2))
    assert (forwarded.text(c.DESTINATION_HOST), second.take()) == (PCRF, [])


def acr(scene, host):
    return scene.client.request(c.ACCOUNTING, c.NASREQ, "s0", host=host)


@pytest.mark.parametrize("result", [c.SUCCESS, c.UNKNOWN_SESSION_ID])
def test_accounting_goes_to_the_server_that_it_names_and_leaves_the_session_alone(result):
    scene, second = two_servers(c.NASREQ)
    forwarded, answer = scene.trip(acr(scene, PCRF2), server=second, result=result)
    assert (forwarded.text(c.DESTINATION_HOST), forwarded.group_avps) == (PCRF2, [])
    assert answer.result == result and scene.is_quiet()
    assert scene.trip(scene.update("s0", host=None))[1].result == c.SUCCESS
    assert scene.rig.groups("s0") == {INTERNET}


def test_accounting_that_names_nobody_goes_to_the_sessions_server():
    scene, second = two_servers(c.NASREQ)
    scene.client.send(acr(scene, None), acr(scene, None))
    assert (len(scene.server.take()), second.take()) == (2, [])


def test_accounting_for_a_server_that_is_down_gets_3002():
    scene, second = two_servers(c.NASREQ)
    second.drop()
    scene.client.send(acr(scene, PCRF2))
    assert scene.server.take() == [] and scene.client.one().result == c.UNABLE_TO_DELIVER


def test_a_first_request_that_is_resent_to_the_secondary_ends_the_session_at_the_first():
    scene = Scene(0, c.GY)
    first = scene.client.ccr("s0", c.INITIAL_REQUEST, 0, application=c.GY, host=PCRF)
    scene.trip(first)
    scene.server.drop()
    secondary = scene.rig.connect(PCRF2, applications={c.GY})
    again = scene.client.ccr("s0", c.INITIAL_REQUEST, 0, application=c.GY, host=PCRF2)
    scene.trip(again.retransmitted(), server=secondary)
    scene.server = reconnect(scene.server)
    scene.rig.advance(30, step=1)
    assert scene.server.take()[0].number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST
    assert scene.rig.sessions() >= {"s0"} and secondary.take() == []
