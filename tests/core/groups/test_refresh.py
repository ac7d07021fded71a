"""A refresh brings each member its server's current policy."""

from proxy.core.groups.refresh import RefreshCommand
from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene, answer_each, clients, ids
from tests.support.rig import INTERNET


def refresh(scene):
    command = RefreshCommand(scene.rig.core.tracker, (INTERNET.encode(),), 0.0)
    scene.rig.core.operations.start(command)
    scene.rig.settle()
    return command


def test_each_outcome_is_counted():
    scene = Scene(4, aware_server=False)
    command, server = refresh(scene), scene.server
    asked = {request.session: request for request in server.take()}
    assert {request.text(c.CALLED_STATION_ID) for request in asked.values()} == {"internet"}
    server.send(*[server.answer(asked[name], c.SUCCESS, SLOW) for name in ("s0", "s1")])
    server.send(server.answer(asked["s2"]), server.answer(asked["s3"], c.UNABLE_TO_COMPLY))
    pushes = answer_each(scene.client, s1=c.UNABLE_TO_COMPLY)
    assert ids(pushes) == ["s0", "s1"] and all(SLOW in push.avps for push in pushes)
    assert command.outcomes == {"with_policy": 1, "without_policy": 1}
    assert (sorted(s.id for s in command.failed), command.result) == ([b"s1", b"s3"], 2002)
    scene.serve()  # the report of the refused rule
    forwarded, answer = scene.trip(scene.update("s0"))
    assert (forwarded.number(c.CC_REQUEST_NUMBER), answer.number(c.CC_REQUEST_NUMBER)) == (2, 1)


def test_it_keeps_to_the_gateways_window():
    scene = Scene(6, aware_server=False, client=clients(window=2))
    command = refresh(scene)
    for _ in range(3):
        asked = scene.server.take()
        scene.server.send(*[scene.server.answer(request, c.SUCCESS, SLOW) for request in asked])
        assert (len(asked), scene.server.take()) == (2, [])
        pushes = scene.client.take()
        scene.client.send(*map(scene.client.answer, pushes))
    assert command.outcomes["with_policy"] == 6


def test_a_server_that_is_away_fails_its_members():
    scene = Scene(2, aware_server=False)
    scene.server.drop()
    assert refresh(scene).results == [c.UNABLE_TO_DELIVER] * 2


def test_a_silent_server_costs_one_timeout():
    scene = Scene(20, aware_server=False, client=clients(window=2))
    scene.rig.advance(1)
    command = refresh(scene)
    scene.rig.advance(scene.rig.config.timeouts.request + 1)
    assert (len(command.failed), command.result) == (20, c.UNABLE_TO_COMPLY)


def test_in_another_application_the_client_is_told_to_ask():
    scene = Scene(2, c.GY, aware_server=False)
    command = refresh(scene)
    assert ids(scene.client.answer_all()) == scene.sessions
    assert command.succeeded == 2 and not scene.server.take()
