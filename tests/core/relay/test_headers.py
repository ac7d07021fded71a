"""Requests that bend the rules of the header, of numbering and of addressing."""

from dataclasses import replace

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import IMS, SLOW, Scene, ids
from tests.support.messages import avp
from tests.support.rig import INTERNET, PGW, PGW2

APPLICATIONS = pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
BENDS = pytest.mark.parametrize(
    "bend",
    [{"flags": c.REQUEST}, {"application": 0}, {"flags": c.REQUEST, "application": 0}],
    ids=["no P bit", "application 0", "both"],
)


def header(message):
    return message.flags & c.PROXIABLE, message.application


@APPLICATIONS
@BENDS
def test_a_clients_requests_are_served_and_keep_their_header(bend, application):
    scene = Scene(0, application)
    for build, left in (scene.opening, {"s"}), (scene.update, {"s"}), (scene.termination, set()):
        request = replace(build("s"), **bend)
        forwarded, answer = scene.trip(request)
        assert header(forwarded) == header(answer) == header(request)
        assert (answer.result, scene.rig.sessions()) == (c.SUCCESS, left)


@APPLICATIONS
@BENDS
@pytest.mark.parametrize("session", ["s0", "unknown"])
@pytest.mark.parametrize("build", [Scene.rar, Scene.asr])
def test_a_servers_request_is_served_and_keeps_its_header(build, session, bend, application):
    scene = Scene(1, application)
    request = replace(build(scene, session, SLOW, host=PGW), **bend)
    forwarded, answer = scene.push(request)
    assert header(forwarded) == header(answer) == header(request) and answer.result == c.SUCCESS


@BENDS
def test_a_group_command_is_served_with_proper_copies(bend):
    scene = Scene()
    request = replace(scene.group_rar(SLOW), **bend)
    copies, answer = scene.fan_out(request)
    assert ids(copies) == scene.sessions and set(map(header, copies)) == {(c.PROXIABLE, c.GX)}
    assert (answer.result, header(answer)) == (c.SUCCESS, header(request))


@BENDS
def test_the_proxys_own_error_has_the_header_of_the_request(bend):
    scene = Scene(1)
    scene.client.drop()
    request = replace(scene.rar("s0", SLOW), **bend)
    answer = scene.server.ask(request)
    assert (answer.result, header(answer)) == (c.UNABLE_TO_DELIVER, header(request))


def test_an_answer_may_have_application_0_and_no_p_bit():
    scene = Scene(0)
    scene.client.send(scene.opening("s"))
    scene.server.send(replace(scene.server.accept(scene.server.one()), application=0, flags=0))
    assert (scene.client.one().result, scene.rig.groups("s")) == (c.SUCCESS, {INTERNET})


def test_application_0_is_served_by_vendor_specific_application_id_too():
    scene = Scene(1)
    members = [avp(c.VENDOR_ID, c.VENDOR_3GPP), avp(c.AUTH_APPLICATION_ID, c.GX)]
    rar = scene.rar("s0", SLOW, avp(c.VENDOR_SPECIFIC_APPLICATION_ID, members))
    scene.server.send(replace(rar.without(c.AUTH_APPLICATION_ID), application=0))
    assert ids(scene.client.take()) == ["s0"]


@pytest.mark.parametrize("application", [c.GX, c.GY])
def test_requests_that_all_have_number_0_are_each_new(application):
    scene = Scene(1, application)
    for apn, group in ("ims", IMS), ("internet", INTERNET):
        scene.numbers.clear()
        _, answer = scene.trip(scene.update("s0", avp(c.CALLED_STATION_ID, apn)))
        assert (answer.number(c.CC_REQUEST_NUMBER), scene.rig.groups("s0")) == (0, {group})
    scene.numbers.clear()
    scene.trip(scene.termination("s0"))
    assert scene.is_empty()


def test_the_same_end_to_end_id_marks_a_repeat_without_the_t_bit():
    scene = Scene(0)
    opening = scene.opening("s")
    scene.trip(opening)
    forwarded, _ = scene.trip(replace(opening, hop_by_hop=7))
    assert forwarded.number(c.CC_REQUEST_TYPE) == c.INITIAL_REQUEST
    assert scene.is_quiet() and scene.rig.groups("s") == {INTERNET}


@pytest.mark.parametrize("maker", [PGW, PGW2, PGW2.upper()])
def test_a_rar_without_a_host_goes_to_the_one_that_the_session_id_begins_with(maker):
    scene = Scene(0)
    gateways = {PGW: scene.client, PGW2: scene.rig.connect(PGW2)}
    scene.server.send(*[scene.rar(f"{maker};1;{n}", SLOW, host=None) for n in range(4)])
    assert len(gateways.pop(maker.lower()).take()) == 4
    assert [other.take() for other in gateways.values()] == [[]]


def test_no_other_gateway_is_asked_while_that_one_is_away():
    scene = Scene(0)
    scene.rig.connect(PGW2).drop()
    assert scene.server.ask(scene.rar(f"{PGW2};1", host=None)).result == c.UNABLE_TO_DELIVER
    assert scene.client.take() == []


def test_a_known_session_is_found_whatever_its_id_begins_with():
    scene = Scene(0)
    other = scene.rig.connect(PGW2)
    scene.open(f"{PGW2};1")
    scene.server.send(scene.rar(f"{PGW2};1", SLOW, host=None))
    assert (len(scene.client.take()), other.take()) == (1, [])
