"""Nothing of one subscriber's goes into another's message."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import NORTH, SLOW, Scene, ids
from tests.support.messages import ALL_GROUPS, CAPABLE, avp, command_for, info, rule
from tests.support.rig import INTERNET

KNOWN = [c.USER_NAME, 89, 123, 653, 659, *[c.TGPP | code for code in (1, 20, 22, 29, 701)]]
UNKNOWN = [77, 18, 9999, c.TGPP | 9999, 9 << 32 | 1]
FILTER = avp(c.FILTER_ID, "day")


def marked(keys):
    return [avp(key, "subscriber 0") for key in keys]


def leaks(messages):
    return [
        (m.session, a.key)
        for m in messages
        for a in m.avps
        if b"subscriber 0" in a.data and m.session != "s0"
    ]


@pytest.mark.parametrize("application", [c.GX, c.NASREQ])
@pytest.mark.parametrize("kind", ["update", "termination"])
def test_a_clients_command_shares_only_what_is_known_to_be_safe(application, kind):
    scene = Scene(3, application, aware_server=False, asks=[CAPABLE, info(NORTH)])
    own = marked(KNOWN + UNKNOWN)
    scene.client.send(getattr(scene, kind)("s0", *own, *command_for(NORTH)))
    copies = scene.server.answer_all()
    assert ids(copies) == scene.sessions and leaks(copies) == []
    assert set(own) <= set(next(copy for copy in copies if copy.session == "s0").avps)


def test_a_servers_command_shares_all_that_is_not_known_to_be_personal():
    scene = Scene()
    vendors = avp(9 << 32 | 1, "for the group")
    copies, _ = scene.fan_out(scene.group_rar(SLOW, vendors, *marked([*KNOWN, c.TGPP | 2805])))
    assert leaks(copies) == [] and all(vendors in copy.avps for copy in copies)


def test_another_members_answer_does_not_reach_the_client_under_the_named_session():
    scene = Scene(2, c.NASREQ, aware_server=False, asks=[CAPABLE, info(NORTH)])
    scene.trip(scene.termination("s1"))
    scene.client.send(scene.update("s1", *command_for(NORTH)))
    scene.server.answer_all(c.SUCCESS, FILTER, *marked(KNOWN + UNKNOWN))
    answer = scene.client.one()
    assert leaks([answer]) == [] and answer.result == c.UNABLE_TO_COMPLY  # so it asks singly


def follow_ups(scene, **avps):
    """The server's group RAR, and each session's follow-up. Returns what the server gets."""
    scene.fan_out(scene.group_rar(action=ALL_GROUPS))
    scene.client.send(*[scene.update(s, *avps.get(s, ())) for s in scene.sessions])
    scene.rig.advance(1)
    return scene.server.take()


def test_a_merged_answer_gives_the_others_only_what_is_safe():
    scene = Scene(3, c.NASREQ)
    [merged] = follow_ups(scene)
    scene.server.send(scene.server.accept(merged, FILTER, *marked([*KNOWN, 78, c.CLASS])))
    answers = scene.client.take()
    assert merged.session == "s0" and ids(answers) == scene.sessions and leaks(answers) == []
    assert all(FILTER in answer.avps for answer in answers)


@pytest.mark.parametrize("key", UNKNOWN)
def test_if_the_merged_answer_has_more_the_others_ask_singly(key):
    scene = Scene(3, c.NASREQ)
    [merged] = follow_ups(scene)
    scene.server.send(scene.server.accept(merged, *marked([key])))
    assert ids(scene.client.take()) == ["s0"] and ids(scene.server.take()) == ["s1", "s2"]


@pytest.mark.parametrize("key", [6, 7, 61, c.NAS_IDENTIFIER, c.NAS_PORT, c.USER_NAME, 31])
def test_a_follow_up_is_merged_only_with_values_that_the_server_knows(key):
    known, other = avp(key, 1), avp(key, 2)
    scene = Scene(3, c.NASREQ, asks=[known])
    requests = follow_ups(scene, s0=[known], s1=[known], s2=[other])
    assert [(m.session, m.infos) for m in requests] == [("s2", {}), ("s0", {INTERNET: 0x11})]


@pytest.mark.parametrize("news", [avp(6, 6), avp(c.AUTH_REQUEST_TYPE, 3), rule("x")])
def test_a_follow_up_with_something_that_the_session_never_had_goes_alone(news):
    scene = Scene(2, c.NASREQ)
    scene.fan_out(scene.group_rar(action=ALL_GROUPS))
    request = scene.update("s1").without(news.key)
    request.avps.append(news)
    scene.client.send(request)
    assert news in scene.server.one().avps


def test_what_the_server_has_refused_is_not_granted_by_a_merged_answer():
    scene = Scene(2, c.NASREQ)
    scene.trip(scene.update("s1", avp(6, 6)), result=c.AUTHORIZATION_REJECTED)
    assert follow_ups(scene, s1=[avp(6, 6)])[0].session == "s1"


def test_a_termination_with_a_cause_of_its_own_is_not_merged():
    scene = Scene(2, c.NASREQ)
    scene.fan_out(scene.group_release(action=ALL_GROUPS))
    request = scene.termination("s1").without(c.TERMINATION_CAUSE)
    request.avps.append(avp(c.TERMINATION_CAUSE, 5))
    scene.client.send(request)
    assert scene.server.one().number(c.TERMINATION_CAUSE) == 5


@pytest.mark.parametrize("key", [4, 32, 94, 95, 363, 366])
def test_a_servers_command_keeps_one_nas_and_its_counters_from_the_others(key):
    scene = Scene(2, c.NASREQ)
    copies, _ = scene.fan_out(scene.group_rar(*marked([key])))
    assert ids(copies) == scene.sessions and leaks(copies) == []


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        (1001, c.TGPP | 1020),
        (1016, c.TGPP | 1020),
        (1033, c.TGPP | 22),
        (1067, c.USED_SERVICE_UNIT),
    ],
)
def test_personal_members_of_a_grouped_avp_stay_with_the_named_session(outer, inner):
    scene, common = Scene(2), avp(c.TGPP | 1066, "for the group")
    mixed = avp(c.TGPP | outer, [common, *marked([inner])])
    copies, _ = scene.fan_out(scene.group_rar(mixed))
    by_session = {copy.session: copy for copy in copies}
    assert mixed in by_session["s0"].avps
    assert avp(c.TGPP | outer, [common]) in by_session["s1"].avps and leaks(copies) == []


def test_they_also_stay_in_a_clients_command():
    scene = Scene(2, aware_server=False, asks=[CAPABLE, info(NORTH)])
    qos = avp(c.QOS_INFORMATION, marked([c.TGPP | 1020]))
    scene.client.send(scene.update("s0", qos, *command_for(NORTH)))
    copies = scene.serve()
    assert ids(copies) == scene.sessions and leaks(copies) == []


def test_a_bearer_that_is_named_inside_a_rule_stays_with_its_session():
    scene = Scene(2)
    qos = avp(c.QOS_INFORMATION, [avp(c.TGPP | 1020, "subscriber 0")])
    defined = avp(c.CHARGING_RULE_DEFINITION, [avp(c.CHARGING_RULE_NAME, "x"), qos])
    install = avp(c.CHARGING_RULE_INSTALL, [defined])
    copies, _ = scene.fan_out(scene.group_rar(install))
    assert ids(copies) == scene.sessions and leaks(copies) == []
    assert install in next(copy for copy in copies if copy.session == "s0").avps
