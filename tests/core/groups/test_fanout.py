"""A server's group command to unaware clients: who the members are, and what each one gets."""

from dataclasses import replace

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import (
    ALL,
    BY_APN_AND_ALL,
    GOLD,
    IMS,
    SLOW,
    Scene,
    answer_each,
    clients,
    ids,
    servers,
)
from tests.support.messages import (
    ALL_GROUPS,
    JOIN,
    LEAVE,
    REALM,
    RELEASE,
    Host,
    avp,
    command_for,
    info,
)
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY


def test_a_session_in_several_named_groups_gets_the_command_once():
    scene = Scene(2, policy=BY_APN_AND_ALL)
    scene.open("s2", apn="ims")
    assert scene.reached(INTERNET) == ["s0", "s1"]
    assert scene.reached(INTERNET, IMS) == scene.reached(INTERNET, ALL) == ["s0", "s1", "s2"]


def test_only_the_senders_sessions_of_that_application_are_members():
    scene = Scene(1)
    scene.open("elsewhere", server=scene.rig.connect(PCRF2))
    scene.rig.open(scene.client, scene.server, "nas", application=c.NASREQ)
    assert scene.reached(INTERNET) == ["s0"]


@pytest.mark.parametrize(
    ("host", "scope", "everyone", "answerer"),
    [
        (PGW, "addressed", False, PGW),
        (PGW.upper(), "addressed", False, PGW),
        (PROXY, "addressed", True, PROXY),
        (None, "addressed", True, PROXY),
        (PGW, "all", True, PGW),
    ],
)
def test_destination_host_sets_the_scope_and_who_answers(host, scope, everyone, answerer):
    scene = Scene(1, server=servers(command_scope=scope))
    other = scene.rig.connect(PGW2)
    scene.open("t0", client=other)
    scene.server.send(scene.group_rar(SLOW, host=host))
    assert ids(scene.client.answer_all()) == ["s0"]
    assert ids(other.answer_all()) == ["t0"] * everyone
    answer = scene.server.one()
    assert (answer.result, answer.text(c.ORIGIN_HOST)) == (c.SUCCESS, answerer)


@pytest.mark.parametrize("avps", [[], [info(INTERNET)], [avp(674, ALL_GROUPS, 0)]])
def test_without_both_an_info_and_an_action_a_request_is_for_one_session(avps):
    scene = Scene()
    assert ids(scene.fan_out(scene.rar("s1", SLOW, *avps))[0]) == ["s1"]


@pytest.mark.parametrize(
    ("says", "members"), [(JOIN, ["late", "s0"]), (LEAVE, ["s0"])], ids=["confirmed", "rejected"]
)
@pytest.mark.parametrize("group", [INTERNET, GOLD])
def test_an_assignment_in_flight_counts_if_its_answer_confirms_it(group, says, members):
    scene = Scene(1, assigns=[info(GOLD)])
    scene.client.send(scene.opening("late"))
    offer = scene.server.one()
    scene.server.send(scene.group_rar(SLOW, groups=[group]))
    scene.server.send(scene.server.answer(offer, c.SUCCESS, info(group, says)))
    late = [message.command for message in scene.client.inbox if message.session == "late"]
    assert late[0] == c.CREDIT_CONTROL  # the client must know the session first
    assert ids(scene.client.answer_all()) == members
    assert scene.server.one().result == c.SUCCESS


def test_an_offer_whose_answer_was_lost_counts():
    scene = Scene(1)
    scene.client.send(scene.update("s0", avp(c.CALLED_STATION_ID, "ims")))
    scene.server.take()
    scene.rig.advance(5.5)
    assert scene.client.one().result == c.UNABLE_TO_DELIVER
    assert scene.reached(IMS) == ["s0"]


def test_a_session_that_joins_after_the_command_is_no_member():
    scene = Scene(2, client=clients(window=1))
    scene.server.send(scene.group_rar(SLOW))
    first = scene.client.one()
    scene.open("late")
    scene.client.send(scene.client.answer(first))
    assert ids([first, *scene.client.answer_all()]) == ["s0", "s1"]


def test_a_member_that_ends_meanwhile_is_skipped_and_is_no_failure():
    scene = Scene(2, client=clients(window=1))
    scene.server.send(scene.group_rar(SLOW))
    first = scene.client.one()
    [waiting] = {"s0", "s1"} - {first.session}
    scene.trip(scene.termination(waiting))
    scene.client.send(scene.client.answer(first))
    assert (scene.client.take(), scene.server.one().result) == ([], c.SUCCESS)


def test_a_copy_that_crosses_the_members_termination_is_no_failure():
    scene = Scene(2)
    scene.server.send(scene.group_rar(SLOW))
    copies = scene.client.take()
    scene.trip(scene.termination("s1"))
    scene.client.inbox = copies
    answer_each(scene.client, s1=c.UNKNOWN_SESSION_ID)
    assert scene.server.one().result == c.SUCCESS
    assert scene.is_quiet()


def test_the_command_stands_if_the_named_session_has_just_ended():
    scene = Scene()
    scene.trip(scene.termination("s0"))
    copies, answer = scene.fan_out(scene.group_rar(SLOW, named="s0"))
    assert (ids(copies), answer.result, answer.session) == (["s1", "s2"], c.SUCCESS, "s0")


def test_a_named_session_outside_the_groups_is_left_alone():
    scene = Scene(1)
    scene.open("outsider", apn="ims")
    assert scene.reached(INTERNET, named="outsider") == ["s0"]


def test_a_copy_is_the_command_byte_for_byte_without_its_group_avps():
    scene = Scene(2)
    odd = [avp(99999, b"odd"), SLOW, avp(c.TGPP | 99999, b"", 0x20)]
    command = scene.group_rar(*odd, host=PGW)
    copies, _ = scene.fan_out(replace(command, flags=c.REQUEST))
    rest = command.without(c.SESSION_ID, *range(671, 676)).avps
    for copy, session in zip(sorted(copies, key=lambda m: m.session), scene.sessions, strict=True):
        assert copy.avps == [avp(c.SESSION_ID, session), *rest, avp(c.ROUTE_RECORD, PCRF)]
        assert copy.flags == c.REQUEST | c.PROXIABLE


def test_each_copy_is_addressed_to_its_own_client():
    scene = Scene(0, client=clients(agent=True))
    hosts = {"s0": Host("a.example.net"), "s1": Host("b.example.org", "example.org")}
    for session, host in hosts.items():
        scene.trip(scene.opening(session, client=host))
    copies, _ = scene.fan_out(scene.group_rar(SLOW))
    found = {m.session: (m.text(c.DESTINATION_HOST), m.text(c.DESTINATION_REALM)) for m in copies}
    assert found == {"s0": ("a.example.net", REALM), "s1": ("b.example.org", "example.org")}


@pytest.mark.parametrize(
    "personal",
    [
        avp(c.USER_NAME, "alice"),
        avp(c.SUBSCRIPTION_ID, [avp(c.SUBSCRIPTION_ID_TYPE, 1), avp(c.SUBSCRIPTION_ID_DATA, "1")]),
        avp(c.FRAMED_IP_ADDRESS, bytes([198, 51, 100, 7])),
        avp(c.FRAMED_IPV6_PREFIX, b"\0\x20\x20\x01\x0d\xb8"),
    ],
)
@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
def test_personal_avps_go_with_the_named_session_only(application, personal):
    scene = Scene(3, application)
    copies, _ = scene.fan_out(scene.group_rar(personal, named="s1"))
    assert [copy.session for copy in copies if copy.get(personal.key)] == ["s1"]


def test_each_copy_has_its_own_class():
    scene = Scene(0, c.NASREQ)
    for session in "s0", "s1":
        scene.open(session, assigns=[avp(c.CLASS, session)])
    copies, _ = scene.fan_out(scene.group_rar(avp(c.CLASS, "s0")))
    assert {m.session: m.all(c.CLASS) for m in copies} == {"s0": [b"s0"], "s1": [b"s1"]}


def test_any_command_can_be_a_group_command():
    scene = Scene(3, c.NASREQ)
    command = scene.server.request(8388620, c.NASREQ, "s0", *command_for(INTERNET))
    copies, answer = scene.fan_out(command)
    assert [message.command for message in (*copies, answer)] == [8388620] * 4
    assert (ids(copies), answer.result) == (scene.sessions, c.SUCCESS)


@pytest.mark.parametrize("command", ["asr", "str"])
@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
def test_a_group_asr_or_str_becomes_what_ends_a_session_there(application, command):
    scene = Scene(2, application)
    build = getattr(scene.server, command)
    request = build("s0", *command_for(INTERNET), application=application)
    copies, answer = scene.fan_out(request)
    assert (answer.command, answer.result) == (request.command, c.SUCCESS)
    assert ids(copies) == scene.sessions
    for copy in copies:
        if application == c.GX:
            assert copy.command == c.RE_AUTH and RELEASE in copy.avps
            assert copy.all(c.RE_AUTH_REQUEST_TYPE) == [bytes(4)]
        else:
            assert copy.command == c.ABORT_SESSION
        assert copy.get(c.TERMINATION_CAUSE) is None


def test_a_group_command_needs_no_session_id():
    scene = Scene()
    copies, answer = scene.fan_out(scene.group_rar(SLOW).without(c.SESSION_ID))
    assert (ids(copies), answer.result) == (scene.sessions, c.SUCCESS)


def test_a_grant_in_a_servers_command_reaches_every_member():
    granted = avp(c.GRANTED_SERVICE_UNIT, [avp(c.CC_TOTAL_OCTETS, bytes(8))])
    scene, grant = Scene(), avp(c.USAGE_MONITORING_INFORMATION, [granted])
    assert [grant in copy.avps for copy in scene.fan_out(scene.group_rar(grant))[0]] == [True] * 3
