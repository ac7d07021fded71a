"""A gateway may answer a release with 2001 and keep the session."""

import pytest

from proxy.core.groups.operator import OperatorCommand
from proxy.wire import codes as c
from tests.core.groups.scene import Scene, answer_each, clients, ids
from tests.support.messages import RELEASE
from tests.support.rig import INTERNET

APPLICATIONS = pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])


def terminate(scene):
    command = OperatorCommand(scene.rig.core.tracker, (INTERNET.encode(),), True, 0.0)
    scene.rig.core.operations.start(command)
    scene.rig.settle()


def release_group(scene):
    scene.server.send(scene.group_release())


def release_each(scene):
    for session in scene.sessions:
        gx = scene.application == c.GX
        scene.server.send(scene.rar(session, RELEASE) if gx else scene.asr(session))


def go_on(scene, seconds=40, **results):
    """The client answers what it is asked, and does nothing. Returns those requests."""
    asked = []
    for _ in range(seconds):
        asked += answer_each(scene.client, **results)
        scene.rig.advance(1, step=0.5)
    return asked


def outcome(scene):
    line = scene.rig.core.operations.recent[-1]
    return line["ended"], line["still_up"]


def requests(wire):
    return [message for message in wire.take() if message.is_request]


@APPLICATIONS
@pytest.mark.parametrize("release", [terminate, release_group, release_each])
def test_the_sessions_stay_in_their_groups_and_are_counted_and_logged(release, application):
    scene = Scene(3, application)
    release(scene)
    assert ids(go_on(scene)) == sorted(2 * scene.sessions)  # the release, and one audit
    assert requests(scene.server) == [] and scene.is_quiet()
    assert scene.rig.core.node.counts["releases_ignored"] == 3
    assert sorted(e["session"] for e in scene.rig.events("release ignored")) == scene.sessions
    assert scene.reached(INTERNET) == scene.sessions


@APPLICATIONS
@pytest.mark.parametrize("release", [terminate, release_group])
def test_the_operation_tells_the_ended_from_those_that_are_still_up(release, application):
    scene = Scene(4, application)
    release(scene)
    scene.client.answer_all()
    scene.server.take()
    scene.trip(scene.termination("s0"))
    go_on(scene, 11, s1=c.UNKNOWN_SESSION_ID)  # ended without a word
    go_on(scene, 3, s1=c.UNKNOWN_SESSION_ID)
    assert outcome(scene) == (2, 2) and scene.rig.sessions() == {"s2", "s3"}
    assert scene.rig.core.node.counts["releases_ignored"] == 2


def test_a_server_gets_its_answer_at_once_and_the_log_gets_the_truth_later():
    scene = Scene()
    assert scene.fan_out(scene.group_release())[1].result == c.SUCCESS
    scene.trip(scene.termination("s0"))
    go_on(scene)
    assert scene.rig.events("group release") == [{"id": 1, "ended": 1, "still_up": 2}]


def test_an_operators_command_runs_until_the_last_termination_and_no_longer():
    scene = Scene(2)
    terminate(scene)
    scene.client.answer_all()
    for session in scene.sessions:
        scene.rig.advance(4)
        assert scene.rig.core.operations.running
        scene.trip(scene.termination(session))
    line = scene.rig.core.operations.recent[-1]
    assert (line["result"], line["succeeded"], line["failed"], outcome(scene)) == (
        c.SUCCESS,
        2,
        0,
        (2, 0),
    )
    assert scene.is_empty() and not scene.rig.events("release ignored")


def test_an_operators_command_that_ends_nothing_has_failed():
    scene = Scene()
    terminate(scene)
    go_on(scene)
    line = scene.rig.core.operations.recent[-1]
    assert (line["result"], line["succeeded"], line["failed"]) == (c.UNABLE_TO_COMPLY, 0, 3)


def test_a_member_that_the_client_had_lost_counts_as_ended():
    scene = Scene(1)
    terminate(scene)
    go_on(scene, 1, s0=c.UNKNOWN_SESSION_ID)
    assert outcome(scene) == (1, 0)
    assert scene.server.one().number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST


def test_a_client_that_goes_away_after_agreeing_is_not_waited_for_and_loses_nothing():
    scene = Scene()
    terminate(scene)
    scene.client.answer_all()
    scene.client.drop()
    assert scene.is_quiet() and outcome(scene) == (0, 3)
    assert scene.rig.sessions() == set(scene.sessions)


def test_a_session_that_is_in_use_after_its_release_is_still_up():
    scene = Scene(1)
    terminate(scene)
    scene.client.answer_all()
    assert scene.trip(scene.update("s0"))[1].result == c.SUCCESS
    go_on(scene)
    assert outcome(scene) == (0, 1) and scene.server.take() == []


def test_a_termination_long_after_the_release_ends_the_session_as_any_other():
    scene = Scene(1)
    terminate(scene)
    go_on(scene)
    forwarded, answer = scene.trip(scene.termination("s0"))
    assert (forwarded.number(c.CC_REQUEST_NUMBER), answer.result) == (1, c.SUCCESS)
    assert scene.is_empty()


@pytest.mark.parametrize(("result", "left"), [(c.SUCCESS, {"s0"}), (c.UNKNOWN_SESSION_ID, set())])
def test_after_a_crash_the_client_is_still_asked(result, left):
    scene = Scene(1)
    scene.rig.advance(60, step=1)
    scene.fan_out(scene.group_release())
    scene.rig.restart()
    scene.connect()
    assert ids(go_on(scene, 15, s0=result)) == ["s0"] and scene.rig.sessions() == left


def test_sessions_that_end_without_a_word_are_not_called_up_because_audits_are_slow():
    scene = Scene(60, client=clients(window=1))
    terminate(scene)
    scene.client.answer_all()
    for _ in range(120):
        scene.rig.advance(0.5, step=0.5)
        audits = scene.client.take()
        scene.client.send(*[scene.client.answer(audit, c.UNKNOWN_SESSION_ID) for audit in audits])
        scene.server.answer_all()
    assert scene.rig.sessions() == set() and outcome(scene) == (60, 0)
