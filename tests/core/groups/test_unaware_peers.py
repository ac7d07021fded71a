"""Neither side knows of groups: the policy's groups serve the operator's own commands."""

import pytest

from proxy.core.groups.operator import OperatorCommand
from proxy.wire import codes as c
from tests.core.groups.scene import Scene, clients, ids
from tests.support.messages import LEAVE, RELEASE, info
from tests.support.rig import INTERNET, PCRF


def operate(scene, ends):
    core = scene.rig.core
    core.operations.start(OperatorCommand(core.tracker, (INTERNET.encode(),), ends, 0.0))
    scene.rig.settle()
    return scene.client.answer_all()


@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
def test_an_operator_ends_a_group_that_no_peer_knows(application):
    scene = Scene(3, application, aware_server=False)
    scene.open("outsider", apn="ims")
    releases = operate(scene, ends=True)
    assert ids(releases) == scene.sessions
    for release in releases:
        assert RELEASE in release.avps if application == c.GX else release.command == 274
        assert (release.text(c.ORIGIN_HOST), release.group_avps) == (PCRF, [])
        assert scene.trip(scene.termination(release.session))[0].group_avps == []
    assert scene.is_quiet() and scene.rig.sessions() == {"outsider"}


def test_an_operators_command_acts_on_what_the_policy_wants_and_a_servers_on_what_it_agreed():
    scene = Scene(1, c.NASREQ)
    scene.open("refused", says=[info(INTERNET, LEAVE)])
    assert scene.reached(INTERNET) == ["s0"]
    assert ids(operate(scene, ends=False)) == ["refused", "s0"]


def test_a_reload_during_a_command_spares_those_whom_it_takes_out():
    scene = Scene(3, aware_server=False, client=clients(window=1))
    core = scene.rig.core
    core.operations.start(OperatorCommand(core.tracker, (INTERNET.encode(),), True, 0.0))
    scene.rig.settle()
    scene.rig.reload(policy="")
    assert len(scene.client.answer_all()) == 1
    scene.rig.advance(1)
    assert not scene.client.take()
    [command] = core.operations.running.values()
    assert (command.skipped, command.failed) == (2, [])
