"""The one answer to a group command, and what follows from it (RFC 9390 §4.4.3)."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import (
    ALL,
    BY_APN_AND_ALL,
    GOLD,
    SILVER,
    SLOW,
    Scene,
    ids,
    servers,
)
from tests.support.messages import CAPABLE, DELETE, JOIN, LEAVE, avp, experimental, info, usage
from tests.support.rig import INTERNET

REPORT = avp(c.CHARGING_RULE_REPORT, [avp(c.CHARGING_RULE_NAME, "slow")])


def test_one_answer_comes_after_the_last_members_and_echoes_the_groups():
    scene = Scene(policy=BY_APN_AND_ALL)
    state = avp(c.PROXY_INFO, [avp(c.PROXY_HOST, "dra.example.net"), avp(c.PROXY_STATE, "x")])
    command = scene.server.send(scene.group_rar(SLOW, state, groups=[INTERNET, ALL], named="s1"))
    for copy in scene.client.take():
        assert scene.server.inbox == []
        scene.client.send(scene.client.answer(copy))
    answer = scene.server.one()
    assert (answer.hop_by_hop, answer.end_to_end) == (command.hop_by_hop, command.end_to_end)
    assert (answer.result, answer.session, answer.flags) == (c.SUCCESS, "s1", c.PROXIABLE)
    assert answer.infos == {INTERNET: JOIN, ALL: JOIN}
    assert CAPABLE in answer.avps and state in answer.avps


@pytest.mark.parametrize("success", [c.LIMITED_SUCCESS, [None, experimental(2001)]])
def test_any_2xxx_is_a_members_success(success):
    scene = Scene()
    assert scene.fan_out(scene.group_rar(SLOW), s1=success)[1].result == c.SUCCESS


@pytest.mark.parametrize(
    "failure",
    [
        c.UNABLE_TO_COMPLY,
        c.UNABLE_TO_DELIVER,
        [None, experimental(5142)],
        [None],
        [c.SUCCESS, REPORT],
        [c.SUCCESS, usage(5)],
    ],
    ids=["5xxx", "3xxx", "experimental", "no result", "rule report", "usage"],
)
def test_some_failed_is_2002_with_their_ids_in_one_failed_avp(failure):
    scene = Scene(4)
    _, answer = scene.fan_out(scene.group_rar(SLOW), s1=failure, s3=failure)
    assert (answer.result, answer.flags & c.ERROR) == (c.LIMITED_SUCCESS, 0)
    assert len(answer.all(c.FAILED_AVP)) == 1 and answer.failed_sessions == {"s1", "s3"}
    assert answer.infos == {INTERNET: JOIN}


def test_usage_in_a_members_answer_is_kept_in_the_usage_log():
    scene = Scene()
    scene.fan_out(scene.group_rar(SLOW), s1=[c.SUCCESS, usage(5)])
    assert [bytes(usage(5)) in kept.message for kept in scene.rig.rejected_usage] == [True]


def test_a_failed_member_leaves_the_named_groups_only_and_the_server_is_told():
    scene = Scene(policy=BY_APN_AND_ALL, assigns=[info(GOLD)])
    scene.fan_out(scene.group_rar(SLOW, groups=[INTERNET, GOLD]), s1=c.UNABLE_TO_COMPLY)
    scene.rig.advance(1)
    [update] = scene.serve()
    assert (update.session, update.infos) == ("s1", {INTERNET: LEAVE, GOLD: LEAVE, ALL: JOIN})
    assert scene.reached(INTERNET, GOLD) == ["s0", "s2"]
    assert scene.reached(ALL) == scene.sessions


def test_outside_gx_the_removal_rides_on_a_prompted_request():
    scene = Scene(2, c.NASREQ)
    scene.server.send(scene.group_rar())
    results = {"s0": c.SUCCESS, "s1": c.UNABLE_TO_COMPLY}
    scene.client.send(*[scene.client.answer(m, results[m.session]) for m in scene.client.take()])
    assert scene.server.one().failed_sessions == {"s1"}
    scene.rig.advance(1)
    assert ids(scene.client.answer_all()) == ["s1"]
    assert scene.trip(scene.update("s1"))[0].infos[INTERNET] == LEAVE


@pytest.mark.parametrize(
    ("first", "second", "result"),
    [
        (c.RESOURCES_EXCEEDED, c.RESOURCES_EXCEEDED, c.RESOURCES_EXCEEDED),
        (c.COMMAND_UNSUPPORTED, c.COMMAND_UNSUPPORTED, c.COMMAND_UNSUPPORTED),
        (c.RESOURCES_EXCEEDED, c.COMMAND_UNSUPPORTED, c.UNABLE_TO_COMPLY),
        ([c.SUCCESS, REPORT], [c.SUCCESS, REPORT], c.UNABLE_TO_COMPLY),
    ],
)
def test_all_failed_is_their_common_error_or_else_5012(first, second, result):
    scene = Scene(2)
    _, answer = scene.fan_out(scene.group_rar(SLOW), s0=first, s1=second)
    assert (answer.result, bool(answer.flags & c.ERROR)) == (result, result // 1000 == 3)
    assert answer.failed_sessions == set()


def test_a_common_experimental_result_stays_experimental():
    scene, failure = Scene(2), [None, experimental(5142)]
    _, answer = scene.fan_out(scene.group_rar(SLOW), s0=failure, s1=failure)
    assert experimental(5142) in answer.avps and answer.get(c.RESULT_CODE) is None


def test_all_failed_deletes_the_named_groups_and_keeps_the_sessions():
    scene = Scene(2, assigns=[info(GOLD), info(SILVER)])
    command = scene.group_rar(SLOW, groups=[INTERNET, GOLD])
    _, answer = scene.fan_out(command, s0=c.UNABLE_TO_COMPLY, s1=c.UNABLE_TO_COMPLY)
    assert answer.infos == {INTERNET: DELETE, GOLD: JOIN}  # its own group is the sender's to delete
    assert scene.is_quiet()
    assert scene.reached(INTERNET, GOLD) == []
    assert scene.reached(SILVER) == scene.sessions
    assert scene.trip(scene.update("s0"))[0].infos == {INTERNET: JOIN, SILVER: JOIN}


def test_deletion_concerns_only_the_view_shared_with_the_sender():
    scene = Scene(1)
    scene.open("t0", server=scene.rig.connect("pcrf2.example.net"))
    scene.fan_out(scene.group_rar(SLOW), s0=c.UNABLE_TO_COMPLY)
    assert (scene.rig.groups("s0"), scene.rig.groups("t0")) == (set(), {INTERNET})


@pytest.mark.parametrize(
    ("named", "result"), [("s0", c.UNABLE_TO_COMPLY), ("stranger", c.UNKNOWN_SESSION_ID)]
)
def test_no_members_is_5012_and_5002_only_for_an_unknown_session(named, result):
    scene = Scene()
    assert scene.server.ask(scene.group_rar(SLOW, groups=[GOLD], named=named)).result == result
    assert scene.is_quiet()


def test_5002_from_all_members_does_not_disown_a_live_named_session():
    scene = Scene(1)
    scene.open("outsider", apn="ims")
    _, answer = scene.fan_out(scene.group_rar(SLOW, named="outsider"), s0=c.UNKNOWN_SESSION_ID)
    assert answer.result == c.UNABLE_TO_COMPLY


def test_an_unknown_group_beside_a_known_one_is_no_failure():
    scene = Scene()
    assert scene.fan_out(scene.group_rar(SLOW, groups=[INTERNET, GOLD]))[1].result == c.SUCCESS


def test_the_list_of_failures_is_whole_or_absent_and_the_answer_always_fits():
    results = set()
    for count in range(60, 76):
        scene = Scene(76, server=servers(largest_message=1024))
        failed = dict.fromkeys(scene.sessions[:count], c.UNABLE_TO_COMPLY)
        _, answer = scene.fan_out(scene.group_rar(SLOW), **failed)
        assert len(bytes(answer)) <= 1024
        assert answer.failed_sessions == (failed.keys() if answer.result == 2002 else set())
        results.add(answer.result)
    assert results == {c.LIMITED_SUCCESS, c.UNABLE_TO_COMPLY}


def test_a_member_that_the_client_has_lost_is_ended_at_the_server():
    scene = Scene()
    _, answer = scene.fan_out(scene.group_rar(SLOW), s1=c.UNKNOWN_SESSION_ID)
    assert answer.failed_sessions == {"s1"}
    scene.rig.advance(1)
    [termination] = scene.serve()
    assert termination.session == "s1"
    assert termination.number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST
    assert scene.is_quiet() and scene.rig.sessions() == {"s0", "s2"}


def test_a_lost_member_with_usage_gets_time_to_send_its_own_termination():
    scene = Scene(2, c.GY)
    scene.fan_out(scene.group_rar(), s1=c.UNKNOWN_SESSION_ID)
    scene.rig.advance(5)
    assert usage(9) in scene.trip(scene.termination("s1", usage(9)))[0].avps
    assert scene.is_quiet()


@pytest.mark.parametrize("aware_client", [False, True])
def test_sessions_that_both_ends_drop_after_a_failed_group_rar_do_not_linger(aware_client):
    scene = Scene(2, c.NASREQ, asks=[info(None, 0x01)] * aware_client)
    scene.server.send(scene.group_rar())
    client = scene.client
    client.send(*[client.answer(m, c.UNABLE_TO_COMPLY, *m.group_avps) for m in client.take()])
    assert scene.server.one().result == c.UNABLE_TO_COMPLY
    for _ in range(30):  # RFC 6733 §8.1 and RFC 9390 Appendix A: both ends are now idle
        scene.rig.advance(1)
        client.answer_all(c.UNKNOWN_SESSION_ID)
        scene.server.answer_all(c.UNKNOWN_SESSION_ID)
    assert scene.is_empty()
