"""What each profile makes of a session's life, and how one is attached to an application."""

import pytest

from proxy.config.schema import Application
from proxy.wire import codes as c
from tests.core.groups.scene import GOLD, NORTH, SLOW, Scene, ids
from tests.support.messages import ALL_GROUPS, CAPABLE, JOIN, avp, command_for, info
from tests.support.rig import INTERNET, PCRF, PGW

OTHER = 16777272  # S6b
APPLICATIONS = pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ, OTHER])
BASE_MACHINE = pytest.mark.parametrize("application", [c.NASREQ, OTHER])


def tracked(application, count, **settings):
    return Scene(count, application, entries=(Application(id=OTHER, profile="base"),), **settings)


def own_termination(scene, session="s0"):
    """The termination that the proxy sends once the client says that it has lost the session."""
    scene.push(scene.rar(session, SLOW), result=c.UNKNOWN_SESSION_ID)
    scene.rig.advance(11)
    return scene.server.inbox[0]


@APPLICATIONS
def test_a_session_is_grouped_from_its_first_answer_to_its_termination(application):
    scene = tracked(application, 2)
    scene.trip(scene.update("s0"))
    assert scene.reached(INTERNET) == ["s0", "s1"]
    for session in scene.sessions:
        scene.trip(scene.termination(session))
    assert scene.is_empty()


def test_the_base_profile_merges_follow_ups():
    scene = tracked(OTHER, 3)
    copies, _ = scene.fan_out(scene.group_release(action=ALL_GROUPS))
    assert [copy.command for copy in copies] == [c.ABORT_SESSION] * 3
    scene.client.send(*map(scene.termination, scene.sessions))
    [merged] = scene.serve()
    assert (merged.command, merged.application) == (c.SESSION_TERMINATION, OTHER)
    assert merged.infos == {INTERNET: JOIN}


def test_the_gx_profile_can_serve_another_application_id():
    scene = Scene(0, OTHER, entries=(Application(id=OTHER, profile="gx"),))
    scene.numbered = True
    scene.open("s0")
    [copy], _ = scene.fan_out(scene.group_release())
    assert (copy.command, copy.application) == (c.RE_AUTH, OTHER)


@pytest.mark.parametrize(
    "entry",
    [Application(id=c.GX, stateless=True), Application(id=OTHER)],
    ids=["stateless", "no profile"],
)
def test_a_stateless_application_passes_group_avps_untouched(entry):
    scene = Scene(0, entry.id, entries=(entry,))
    opening = scene.opening("s0", CAPABLE, info(NORTH), avp(671, b"malformed"))
    request, answer = scene.trip(opening, says=[info(GOLD)])
    assert request.avps == [*opening.avps, avp(c.ROUTE_RECORD, PGW)]
    assert answer.group_avps == [info(GOLD)]
    command = scene.rar("s0", SLOW, *command_for(GOLD), host=PGW)
    request, answer = scene.push(command, info(GOLD))
    assert request.avps == [*command.avps, avp(c.ROUTE_RECORD, PCRF)]
    assert answer.group_avps == [info(GOLD)]
    assert scene.open("s1")[0].group_avps == [] and scene.is_empty()


@BASE_MACHINE
def test_a_session_with_no_state_at_the_server_is_not_kept(application):
    scene = tracked(application, 0)
    scene.open("s0", assigns=[avp(c.AUTH_SESSION_STATE, c.NO_STATE_MAINTAINED)])
    assert scene.is_empty()


@BASE_MACHINE
def test_a_session_joins_its_groups_with_the_last_round_of_authentication(application):
    scene = tracked(application, 0)
    scene.open("s0", result=c.MULTI_ROUND_AUTH)
    assert scene.rig.sessions() == set()
    assert scene.trip(scene.update("s0"))[0].infos[INTERNET] == JOIN
    assert scene.reached(INTERNET) == ["s0"]


@pytest.mark.parametrize("application", [c.NASREQ, c.GX, c.GY])
@pytest.mark.parametrize("result", [3004, 4001, 4010, 4012, 5002, 5003, 5012, 5030])
def test_only_5002_to_an_update_ends_a_session(application, result):
    scene = Scene(2, application)
    assert scene.trip(scene.update("s1"), result=result)[1].result == result
    assert scene.reached(INTERNET) == ["s0", "s1"][: 1 + (result != c.UNKNOWN_SESSION_ID)]


@pytest.mark.parametrize(
    "terms",
    [
        [avp(c.SESSION_TIMEOUT, 100)],
        [avp(c.AUTHORIZATION_LIFETIME, 70), avp(c.AUTH_GRACE_PERIOD, 30)],
    ],
    ids=["Session-Timeout", "Authorization-Lifetime"],
)
@BASE_MACHINE
def test_a_session_past_its_time_is_checked_and_ended(application, terms):
    scene = tracked(application, 1, assigns=terms)
    scene.rig.advance(100, step=1)
    assert scene.client.inbox == []
    scene.rig.advance(14, step=1)
    assert ids(scene.client.answer_all(c.UNKNOWN_SESSION_ID)) == ["s0"]
    scene.rig.advance(1)
    assert [request.command for request in scene.serve()] == [c.SESSION_TERMINATION]
    assert scene.is_empty()


def test_re_authorization_renews_the_lifetime():
    lifetime = avp(c.AUTHORIZATION_LIFETIME, 70)
    scene = Scene(1, c.NASREQ, assigns=[lifetime])
    for _ in range(3):
        assert scene.is_quiet()
        scene.trip(scene.update("s0"), lifetime)


@pytest.mark.parametrize("carrier", ["answer", "RAR", "group RAR"])
def test_the_proxys_termination_has_the_newest_class(carrier):
    scene, newer = Scene(1, c.NASREQ, assigns=[avp(c.CLASS, "old")]), avp(c.CLASS, "new")
    if carrier == "answer":
        scene.trip(scene.update("s0"), newer)
    else:
        scene.fan_out(scene.rar("s0", newer) if carrier == "RAR" else scene.group_rar(newer))
    assert own_termination(scene).all(c.CLASS) == [b"new"]


def test_the_proxys_gy_termination_has_what_a_ccr_must():
    context = avp(c.SERVICE_CONTEXT_ID, "32251@3gpp.org")
    termination = own_termination(Scene(1, c.GY, asks=[context]))
    assert context in termination.avps and termination.number(c.AUTH_APPLICATION_ID) == c.GY
    assert termination.number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST
    assert termination.number(c.CC_REQUEST_NUMBER) == 1


def test_a_one_time_event_opens_no_session():
    scene = Scene(0, c.GY)
    event = scene.client.ccr("s0", c.EVENT_REQUEST, 0, application=c.GY, host=PCRF)
    assert scene.trip(event)[0].group_avps == [] and scene.is_empty()


@pytest.mark.parametrize("missing", [c.CC_REQUEST_TYPE, c.CC_REQUEST_NUMBER])
def test_a_ccr_without_its_type_or_number_is_refused(missing):
    scene = Scene(0)
    assert scene.client.ask(scene.opening("s0").without(missing)).result == c.MISSING_AVP
