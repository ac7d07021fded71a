"""A server's group command to clients that know of groups, alone or beside those that do not."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import (
    FILTER,
    GOLD,
    SILVER,
    SLOW,
    Scene,
    answer_each,
    clients,
    ids,
    infos_of,
    limited,
    take_answer,
)
from tests.support.messages import (
    ALL_GROUPS,
    CAPABLE,
    JOIN,
    PER_GROUP,
    PER_SESSION,
    avp,
    command_for,
    info,
    rule,
    usage,
)
from tests.support.rig import INTERNET, PCRF, PGW, PGW2

ASKS = [CAPABLE, info(None, 0x01)]


def aware(count=3, application=c.GX, **settings):
    return Scene(count, application, asks=ASKS, assigns=[info(GOLD)], **settings)


def passed(scene, command):
    scene.server.send(command)
    return scene.client.one()


def mixed(application=c.GX):
    """The group has s0 and s1 at an aware client, and t0 and t1 at an unaware one."""
    scene = aware(2, application)
    unaware = scene.rig.connect(PGW2)
    for session in "t0", "t1":
        scene.open(session, client=unaware, assigns=[info(GOLD)])
    return scene, unaware


@pytest.mark.parametrize("action", [ALL_GROUPS, PER_GROUP, PER_SESSION])
def test_a_group_command_stays_one_command(action):
    scene = aware()
    command = scene.group_rar(SLOW, groups=[GOLD, INTERNET], action=action, named="s1")
    whole = passed(scene, command)
    assert (whole.session, whole.infos) == ("s1", {GOLD: JOIN, INTERNET: JOIN})
    assert whole.all(c.GROUP_RESPONSE_ACTION) == [action.to_bytes(4)]
    assert (whole.end_to_end, whole.text(c.DESTINATION_HOST)) == (command.end_to_end, PGW)
    assert SLOW in whole.avps and CAPABLE in whole.avps
    scene.client.send(scene.client.accept(whole))
    assert scene.server.one().result == c.SUCCESS
    assert scene.is_quiet()


def test_the_command_names_a_member_if_the_named_session_has_ended():
    scene = aware(2)
    scene.trip(scene.termination("s0"))
    command = scene.group_rar(SLOW, avp(c.USER_NAME, "alice"), groups=[GOLD])
    whole = passed(scene, command)
    assert (whole.session, whole.infos, whole.get(c.USER_NAME)) == ("s1", {GOLD: JOIN}, None)


def test_a_client_that_was_never_told_of_the_group_gets_copies():
    scene = Scene(asks=[CAPABLE])
    copies, _ = scene.fan_out(scene.group_rar(SLOW))
    assert ids(copies) == scene.sessions and not any(copy.infos for copy in copies)


def test_one_command_is_not_used_if_it_would_reach_another_servers_sessions():
    scene = aware(2)
    scene.open("elsewhere", *ASKS, server=scene.rig.connect("pcrf2.example.net"))
    copies, _ = scene.fan_out(scene.group_rar(SLOW))
    assert ids(copies) == ["s0", "s1"] and not any(copy.infos for copy in copies)


def test_the_clients_failures_reach_the_server_and_leave_both_views():
    scene = aware()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD]))
    scene.client.send(limited(scene.client, whole, "s1"))
    answer = take_answer(scene.server)
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {"s1"})
    assert scene.rig.groups("s1") == scene.rig.groups("s1", "client") == {INTERNET}
    assert scene.rig.groups("s0") == scene.rig.groups("s0", "client") == {INTERNET, GOLD}


def test_the_clients_total_failure_deletes_the_group_from_both_views():
    scene = aware()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD]))
    scene.client.send(scene.client.answer(whole, c.RESOURCES_EXCEEDED, *infos_of(whole)))
    assert scene.server.one().result == c.RESOURCES_EXCEEDED
    assert scene.rig.groups("s1") == scene.rig.groups("s1", "client") == {INTERNET}


@pytest.mark.parametrize("says", [[], [CAPABLE]], ids=["plain", "capability only"])
@pytest.mark.parametrize(("result", "failed"), [(2001, set()), (5012, {"s1"})])
def test_an_answer_that_names_no_group_covers_the_named_session_only(result, failed, says):
    scene = aware()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD], named="s1"))
    scene.client.send(scene.client.answer(whole, result, *says))
    copies = scene.client.answer_all()
    assert ids(copies) == ["s0", "s2"] and not any(copy.infos for copy in copies)
    assert take_answer(scene.server).failed_sessions == failed


def test_a_fallback_never_undoes_newer_policy():
    scene = aware()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD]))
    scene.push(scene.rar("s1", rule("fast")))
    scene.client.send(scene.client.answer(whole))
    assert ids(scene.client.answer_all()) == ["s2"]
    assert take_answer(scene.server).failed_sessions == {"s1"}


def test_the_proxy_waits_longer_for_a_group_answer_than_for_a_single_one():
    scene = aware()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD], action=ALL_GROUPS))
    scene.rig.advance(50, step=1)
    scene.client.send(scene.client.accept(whole))
    assert scene.server.one().result == c.SUCCESS


def test_overlapping_commands_stay_whole_and_in_order():
    scene = aware()
    first, second = scene.group_rar(SLOW), scene.group_rar(rule("fast"))
    scene.server.send(first, second)
    for command in first, second:
        whole = scene.client.one()
        assert (whole.end_to_end, whole.infos) == (command.end_to_end, {INTERNET: JOIN})
        scene.client.send(scene.client.accept(whole))
    assert [answer.result for answer in scene.server.take()] == [c.SUCCESS] * 2


def test_a_group_asr_and_its_group_str_pass_as_one_message_each():
    scene = aware(3, c.NASREQ)
    whole = passed(scene, scene.group_release([GOLD], ALL_GROUPS))
    scene.client.send(scene.client.accept(whole))
    assert (whole.command, scene.server.one().result) == (c.ABORT_SESSION, c.SUCCESS)
    request, answer = scene.trip(scene.termination("s2", *command_for(GOLD, action=ALL_GROUPS)))
    assert request.infos == answer.infos == {GOLD: JOIN}
    assert scene.is_empty()


def test_a_group_rar_and_its_group_re_authorization_pass_as_one_message_each():
    scene = aware(3, c.NASREQ)
    whole = passed(scene, scene.group_rar(groups=[GOLD], action=ALL_GROUPS))
    scene.client.send(scene.client.accept(whole))
    scene.server.one()
    request, answer = scene.trip(scene.update("s2", *command_for(GOLD, action=ALL_GROUPS)), FILTER)
    assert request.infos == answer.infos == {GOLD: JOIN} and FILTER in answer.avps
    assert scene.is_quiet()


def test_a_follow_up_never_overtakes_the_group_answer():
    scene = aware(3, c.NASREQ)
    whole = passed(scene, scene.group_release([GOLD], ALL_GROUPS))
    follow_up = scene.termination("s0", *command_for(GOLD, action=ALL_GROUPS))
    scene.client.send(scene.client.accept(whole), follow_up)
    assert [message.is_request for message in scene.server.take()] == [False, True]


def test_a_follow_up_without_an_action_ends_one_session_and_the_answer_says_so():
    scene = aware(2, c.NASREQ)
    request, answer = scene.trip(scene.termination("s0", info(GOLD)))
    assert request.infos == answer.infos == {}
    assert scene.rig.sessions() == {"s1"}


@pytest.mark.parametrize(
    "failed", [set(), {"s1"}, {"t1"}, {"s1", "t1"}], ids=lambda failed: "+".join(sorted(failed))
)
def test_a_group_over_aware_and_unaware_clients_gets_one_answer(failed):
    scene, unaware = mixed()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD]))
    copies = answer_each(unaware, **dict.fromkeys(failed, c.UNABLE_TO_COMPLY))
    assert ids(copies) == ["t0", "t1"] and not any(copy.group_avps for copy in copies)
    assert scene.server.inbox == []
    client = scene.client
    client.send(limited(client, whole, "s1") if "s1" in failed else client.accept(whole))
    answer = take_answer(scene.server)
    assert (answer.result, answer.failed_sessions) == (2002 if failed else 2001, failed)


def test_follow_ups_from_aware_and_unaware_clients_become_one():
    scene, unaware = mixed(c.NASREQ)
    whole = passed(scene, scene.group_release([GOLD], ALL_GROUPS))
    assert whole.number(c.GROUP_RESPONSE_ACTION) == PER_SESSION
    scene.client.send(scene.client.accept(whole))
    unaware.answer_all()
    assert scene.server.one().result == c.SUCCESS
    scene.client.send(*map(scene.termination, scene.sessions))
    unaware.send(*[scene.termination(session, client=unaware) for session in ("t0", "t1")])
    assert len(scene.client.take()) == len(unaware.take()) == 2
    assert [request.infos for request in scene.serve()] == [{GOLD: JOIN}]
    assert scene.is_empty()


def test_a_member_that_the_client_does_not_know_to_be_one_gets_a_copy():
    scene = aware(2)
    scene.open("uninvited", assigns=[info(GOLD), info(SILVER)])
    scene.server.send(scene.group_rar(SLOW, groups=[GOLD]))
    whole = scene.client.inbox.pop(0)
    scene.client.send(scene.client.accept(whole))
    assert (whole.infos, ids(scene.client.answer_all())) == ({GOLD: JOIN}, ["uninvited"])
    assert (whole.text(c.ORIGIN_HOST), scene.server.one().result) == (PCRF, c.SUCCESS)


def test_a_busy_aware_client_is_tried_again():
    scene = aware()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD]))
    scene.client.send(scene.client.answer(whole, c.TOO_BUSY))
    scene.rig.advance(1)
    scene.client.send(*map(scene.client.accept, scene.client.take()))
    assert take_answer(scene.server).result == c.SUCCESS


def test_a_command_to_a_silent_aware_client_fails_after_the_group_timeout():
    scene = aware()
    passed(scene, scene.group_rar(SLOW, groups=[GOLD]))
    scene.rig.advance(61, step=1)
    assert take_answer(scene.server).result == c.UNABLE_TO_DELIVER


def test_an_earlier_command_does_not_undo_one_that_was_passed_on_whole():
    scene = Scene(1, asks=[CAPABLE, info(None)])
    scene.open("s1", apn="ims", assigns=[info(GOLD)])
    scene.push(scene.rar("s0", CAPABLE))
    scene.rig.advance(1)
    update = scene.server.one()
    older, newer = rule("older"), rule("newer")
    scene.server.send(scene.group_rar(older, groups=[GOLD], named="s1"), scene.group_rar(newer))
    scene.server.send(scene.server.accept(update, info(GOLD)))
    sent = [rar for rar in answer_each(scene.client) if rar.session == "s0"]
    assert newer in sent[0].avps and not any(older in rar.avps for rar in sent)


@pytest.mark.parametrize("echoes", [True, False])
def test_usage_in_the_answer_to_a_whole_command_is_logged_and_fails_its_session(echoes):
    scene = aware(2)
    scene.server.send(scene.group_rar(SLOW))
    command = scene.client.one()
    groups = infos_of(command) if echoes else []
    scene.client.send(scene.client.answer(command, c.SUCCESS, usage(777), *groups))
    scene.client.answer_all()
    answer = take_answer(scene.server)
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {"s0"})
    assert len(scene.rig.rejected_usage) == 1


@pytest.mark.parametrize("told", [True, False])
def test_a_whole_command_is_resent_unless_it_would_reach_a_member_that_has_had_a_copy(told):
    scene = aware(client=clients(links=2))
    scene.client.send(scene.opening("late", *ASKS * told))
    opening = scene.server.one()
    whole = passed(scene, scene.group_rar(SLOW, groups=[GOLD]))
    scene.server.send(scene.server.accept(opening, info(GOLD)))
    assert whole.infos and ids(answer_each(scene.client)) == ["late"]
    second = scene.rig.connect(PGW)
    scene.client.drop()
    again = [rar.end_to_end for rar in second.take() if SLOW in rar.avps]
    assert again == ([] if told else [whole.end_to_end])
