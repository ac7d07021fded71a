"""Signs that a session has ended, which are no proof of it."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import (
    GOLD,
    SLOW,
    Scene,
    answer_each,
    clients,
    ids,
    servers,
    take_answer,
)
from tests.support.messages import RELEASE, Host, avp, experimental, info, rule, usage
from tests.support.rig import INTERNET, PGW

APPLICATIONS = pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
VENDORS_5002 = experimental(c.UNKNOWN_SESSION_ID)
SUB = avp(c.CC_SUB_SESSION_ID, (1).to_bytes(8))


def go_on(scene, seconds=30, **results):
    """Both peers answer what they are asked. Returns the terminations that the server got."""
    seen = []
    for _ in range(seconds):
        scene.rig.advance(1, step=0.25)
        answer_each(scene.client, **results)
        scene.server.inbox = [message for message in scene.server.inbox if message.is_request]
        seen += scene.serve()
    return ids(r for r in seen if c.is_termination(r.command, r.number(c.CC_REQUEST_TYPE) or 0))


def denied_early(build, application=c.GX):
    """The client has answered 5002 to the first request after the session's first answer."""
    scene = Scene(1, application, settle=0.2)
    scene.server.send(build(scene))
    scene.rig.advance(0.3)
    scene.client.send(scene.client.answer(scene.client.one(), c.UNKNOWN_SESSION_ID))
    return scene


def single(scene):
    return scene.rar("s0", SLOW)


def group(scene):
    return scene.group_rar(SLOW)


@APPLICATIONS
@pytest.mark.parametrize("build", [single, group])
@pytest.mark.parametrize(("again", "ended"), [(c.SUCCESS, []), (c.UNKNOWN_SESSION_ID, ["s0"])])
def test_after_an_early_5002_the_second_look_decides(again, ended, build, application):
    scene = denied_early(build, application)
    assert scene.rig.sessions() == {"s0"}
    assert go_on(scene, s0=again) == ended and scene.rig.sessions() == {"s0"} - set(ended)


def test_a_copy_that_was_denied_early_is_sent_again_as_a_new_request():
    scene = denied_early(group)
    scene.rig.advance(1)
    [copy] = scene.client.answer_all()
    assert SLOW in copy.avps and not copy.flags & c.RETRANSMITTED
    assert (scene.server.one().result, scene.rig.groups("s0")) == (c.SUCCESS, {INTERNET})


def test_a_5002_is_early_by_the_time_of_the_question():
    scene = Scene(1, settle=0.2)
    scene.server.send(single(scene))
    scene.rig.advance(3)
    scene.client.send(scene.client.answer(scene.client.one(), c.UNKNOWN_SESSION_ID))
    assert go_on(scene) == [] and scene.rig.sessions() == {"s0"}


def test_an_early_5002_ends_nothing_when_newer_policy_overtakes_the_second_look():
    scene = denied_early(group)
    scene.trip(scene.update("s0"), rule("newer"))
    assert go_on(scene) == [] and scene.rig.sessions() == {"s0"}


@pytest.mark.parametrize("build", [single, group])
def test_a_5002_for_a_settled_session_needs_no_second_look(build):
    scene = Scene(1, settle=0.2)
    scene.rig.advance(2)
    scene.server.send(build(scene))
    scene.client.answer_all(c.UNKNOWN_SESSION_ID)
    assert scene.rig.sessions() == set()


@APPLICATIONS
@pytest.mark.parametrize("build", [single, group])
def test_a_vendors_5002_from_the_client_ends_nothing(build, application):
    scene = Scene(1, application)
    scene.server.send(build(scene))
    scene.client.answer_all(None, VENDORS_5002)
    assert VENDORS_5002 in take_answer(scene.server).avps
    assert go_on(scene, s0=[None, VENDORS_5002]) == [] and scene.rig.sessions() == {"s0"}


@APPLICATIONS
def test_a_vendors_5002_from_the_server_ends_nothing(application):
    scene = Scene(1, application)
    _, answer = scene.trip(scene.update("s0"), result=None, says=[VENDORS_5002])
    assert VENDORS_5002 in answer.avps
    assert go_on(scene) == [] and scene.reached(INTERNET) == ["s0"]


@pytest.mark.parametrize(
    "says",
    [[None, VENDORS_5002], [c.AUTHORIZATION_REJECTED], [c.UNABLE_TO_COMPLY], [c.USER_UNKNOWN]],
)
def test_an_error_to_the_proxys_own_update_releases_nobody(says):
    scene = Scene(1, assigns=[info(GOLD)])
    scene.push(scene.rar("s0"))
    for _ in range(60):
        scene.rig.advance(1, step=0.5)
        scene.server.answer_all(*says)
        assert not any(RELEASE in request.avps for request in scene.client.answer_all())
    assert scene.rig.sessions() == {"s0"}


@APPLICATIONS
@pytest.mark.parametrize(
    "error", [c.UNKNOWN_SESSION_ID, c.AUTHORIZATION_REJECTED, c.UNABLE_TO_COMPLY, c.TOO_BUSY, 4012]
)
def test_a_later_success_outweighs_an_error(error, application):
    scene = Scene(2, application)
    assert scene.trip(scene.update("s0"), result=error)[1].result == error
    scene.client.send(scene.update("s0"))
    scene.serve()
    assert take_answer(scene.client).result == c.SUCCESS
    assert go_on(scene) == []
    scene.trip(scene.update("s0"))
    assert scene.reached(INTERNET) == scene.sessions


def test_a_success_outweighs_the_error_to_a_request_that_was_in_flight_with_it():
    scene = Scene(1)
    scene.client.send(scene.update("s0"), scene.update("s0"))
    first, second = scene.server.take()
    scene.server.send(scene.server.answer(first, c.UNKNOWN_SESSION_ID), scene.server.accept(second))
    assert go_on(scene) == [] and scene.rig.groups("s0") == {INTERNET}


@pytest.mark.parametrize("application", [c.GX, c.GY])
def test_sub_sessions_open_and_end_within_their_session(application):
    scene = Scene(2, application)
    for build in scene.opening, scene.update, scene.termination:
        request = build("s0", SUB, usage(1))
        forwarded, answer = scene.trip(request)
        assert forwarded.end_to_end == request.end_to_end and answer.result == c.SUCCESS
    assert go_on(scene) == [] and scene.reached(INTERNET) == scene.sessions
    scene.trip(scene.termination("s0"))
    assert scene.rig.sessions() == {"s1"}


def test_a_session_that_went_with_its_only_sub_session_is_found_out():
    scene = Scene(0, c.GY)
    scene.open("s0", SUB)
    scene.trip(scene.termination("s0", SUB))
    go_on(scene, s0=c.UNKNOWN_SESSION_ID)
    assert scene.is_empty()


@pytest.mark.parametrize("build", [Scene.update, Scene.termination])
def test_a_servers_5002_for_a_sub_session_leaves_the_session(build):
    scene = Scene(1, c.GY)
    scene.trip(build(scene, "s0", SUB), result=c.UNKNOWN_SESSION_ID)
    assert go_on(scene) == [] and scene.reached(INTERNET) == ["s0"]


@pytest.mark.parametrize("result", [c.SUCCESS, c.UNKNOWN_SESSION_ID])
@pytest.mark.parametrize("build", [Scene.rar, Scene.asr])
def test_a_clients_answer_about_a_sub_session_leaves_the_session(build, result):
    scene = Scene(1, c.GY)
    assert scene.push(build(scene, "s0", SUB), result=result)[1].result == result
    assert go_on(scene) == [] and scene.rig.sessions() == {"s0"}
    assert not scene.rig.events("release ignored")


@pytest.mark.parametrize("order", [1, -1], ids=["in order", "reversed"])
@pytest.mark.parametrize("result", [c.SUCCESS, c.UNKNOWN_SESSION_ID])
@APPLICATIONS
def test_a_termination_before_the_first_answer_leaves_nothing(application, result, order):
    scene = Scene(0, application)
    scene.client.send(scene.opening("s"), scene.termination("s"))
    opening, ending = scene.server.take()
    scene.server.send(*[scene.server.accept(opening), scene.server.answer(ending, result)][::order])
    assert len(scene.client.take()) == 2
    ended_again = go_on(scene)
    assert ended_again == ["s"] or result == c.SUCCESS  # a server that denied it has it now
    assert scene.is_empty()


def test_an_answer_that_crosses_a_refused_update_does_not_call_the_audit_off():
    scene = Scene(1, c.NASREQ, aware_server=False)
    scene.server.send(scene.rar("s0"))
    rar = scene.client.one()
    scene.trip(scene.update("s0"), result=c.UNABLE_TO_COMPLY)
    scene.client.send(scene.client.answer(rar))  # before it read the error, and dropped the session
    assert go_on(scene, s0=c.UNKNOWN_SESSION_ID) == ["s0"]


def test_the_second_look_at_a_server_has_a_number_of_its_own():
    scene = Scene(1, settle=0.2)
    scene.server.send(scene.rar("s0"))
    scene.rig.advance(0.3)
    scene.client.answer_all()
    scene.rig.advance(0.1)
    asked = scene.server.answer_all(c.UNKNOWN_SESSION_ID)
    scene.rig.advance(1)
    asked += scene.server.answer_all()
    assert [request.number(c.CC_REQUEST_NUMBER) for request in asked] == [1, 2]


def test_nor_does_the_answer_to_an_earlier_audit():
    scene = Scene(1, c.NASREQ, aware_server=False)
    scene.trip(scene.update("s0"), result=c.TOO_BUSY)
    scene.rig.advance(12)
    audit = scene.client.one()
    scene.trip(scene.update("s0"), result=c.UNABLE_TO_COMPLY)
    scene.client.send(scene.client.answer(audit))
    assert go_on(scene, s0=c.UNKNOWN_SESSION_ID) == ["s0"]


@pytest.mark.parametrize("again", [c.SUCCESS, c.UNKNOWN_SESSION_ID])
def test_after_a_servers_early_5002_it_is_asked_again(again):
    scene = Scene(1, settle=0.2)
    scene.trip(scene.update("s0"), result=c.UNKNOWN_SESSION_ID)
    scene.rig.advance(11, step=0.25)
    answer_each(scene.client)
    scene.rig.advance(1, step=0.25)
    asked = scene.server.one()
    reply = scene.server.accept(asked) if again == c.SUCCESS else scene.server.answer(asked, again)
    scene.server.send(reply)
    scene.rig.advance(1, step=0.25)
    released = [rar for rar in scene.client.take() if RELEASE in rar.avps]
    assert (len(released), scene.rig.sessions()) == (
        (0, {"s0"}) if again == c.SUCCESS else (1, set())
    )


@pytest.mark.parametrize("build", [single, group])
def test_5002_from_another_client_behind_an_agent_ends_nothing(build):
    scene = Scene(1, client=clients(agent=True))
    gateway = Host("pgw7.example.net")
    scene.client.send(gateway.ccr("s1", c.INITIAL_REQUEST, 0, avp(c.CALLED_STATION_ID, "internet")))
    scene.serve()
    scene.client.take()
    scene.trip(scene.termination("s0"))
    scene.server.send(
        scene.rar("s1", SLOW) if build is single else scene.group_rar(SLOW, named="s1")
    )
    scene.client.send(Host("pgw9.example.net").answer(scene.client.one(), c.UNKNOWN_SESSION_ID))
    assert go_on(scene) == [] and scene.rig.sessions() == {"s1"}


@pytest.mark.parametrize("whose", ["client's", "proxy's"])
def test_5002_from_another_server_behind_an_agent_ends_nothing(whose):
    scene = Scene(0, server=servers(agent=True))
    scene.client.send(scene.opening("s0"))
    scene.server.send(Host("pcrf7.example.net").accept(scene.server.one()))
    scene.client.take()
    if whose == "client's":
        scene.client.send(scene.update("s0"))
    else:
        scene.rig.core.tracker.work.sync(scene.rig.table.sessions[b"s0"])
        scene.rig.advance(1)
    scene.server.send(Host("pcrf9.example.net").answer(scene.server.one(), c.UNKNOWN_SESSION_ID))
    scene.rig.advance(0.5)
    assert scene.rig.sessions() == {"s0"}
    assert not any(RELEASE in message.avps for message in scene.client.take())


def reconnected_with_another_state_id(count):
    scene = Scene(count, settle=0.2)
    scene.rig.advance(5)
    scene.client.drop()
    scene.client = scene.rig.connect(PGW, origin_state=2)
    scene.rig.advance(0.1)
    return scene


SAMPLED = [f"s{n}" for n in (0, 1, 2, 3, 96, 97, 98, 99)]


def test_sampled_sessions_that_end_meanwhile_do_not_count_as_denied():
    scene = reconnected_with_another_state_id(100)
    for session in SAMPLED[1:]:
        scene.trip(scene.termination(session))
    assert go_on(scene, s0=c.UNKNOWN_SESSION_ID) == ["s0"]
    assert len(scene.rig.sessions()) == 92 and not scene.rig.events("peer restarted")


def test_a_client_that_has_updated_an_old_session_is_asked_about_each():
    scene = reconnected_with_another_state_id(100)
    scene.trip(scene.update("s50"))
    lost = [*SAMPLED, "s40"]
    assert go_on(scene, **dict.fromkeys(lost, c.UNKNOWN_SESSION_ID)) == sorted(lost)
    assert len(scene.rig.sessions()) == 91 and not scene.rig.events("peer restarted")
