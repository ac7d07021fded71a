"""A client's group command, to servers that know of groups and to those that do not."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import (
    FILTER,
    GOLD,
    NORTH,
    SLOW,
    SOUTH,
    Scene,
    answer_each,
    ids,
    infos_of,
    limited,
    servers,
    take_answer,
)
from tests.support.messages import ALL_GROUPS, CAPABLE, JOIN, avp, command_for, info, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2

FOR_NORTH = command_for(NORTH, action=ALL_GROUPS)
MONITORED = avp(c.USAGE_MONITORING_INFORMATION, [avp(c.MONITORING_KEY, "key")])
SERVERS = pytest.mark.parametrize("aware_server", [True, False], ids=["aware", "unaware"])


def north(application=c.NASREQ, aware_server=False, count=3, **settings):
    return Scene(count, application, aware_server=aware_server, asks=[info(NORTH)], **settings)


def fan_out(scene, command, **results):
    scene.client.send(command)
    return answer_each(scene.server, **results), take_answer(scene.client)


# To an unaware server


@pytest.mark.parametrize("kind", ["update", "termination"])
@pytest.mark.parametrize("application", [c.GX, c.NASREQ])
def test_an_unaware_server_gets_one_request_for_each_member(application, kind):
    scene = north(application)
    scene.open("outsider", info(SOUTH))
    command = getattr(scene, kind)("s1", *FOR_NORTH)
    copies, answer = fan_out(scene, command)
    assert ids(copies) == scene.sessions
    assert all(copy.command == command.command and not copy.group_avps for copy in copies)
    assert len({copy.end_to_end for copy in copies}) == 3
    assert (answer.result, answer.session, answer.infos) == (c.SUCCESS, "s1", {NORTH: JOIN})
    assert answer.text(c.ORIGIN_HOST) == PCRF
    assert answer.get(c.CC_REQUEST_NUMBER) == command.get(c.CC_REQUEST_NUMBER)
    assert scene.is_quiet()
    assert scene.rig.sessions() == {"outsider", *(scene.sessions if kind == "update" else ())}


def test_each_copy_has_its_own_number_and_the_series_stay_unbroken():
    scene = north(c.GX)
    scene.trip(scene.update("s2"))
    copies, _ = fan_out(scene, scene.update("s0", *FOR_NORTH))
    assert {m.session: m.number(c.CC_REQUEST_NUMBER) for m in copies} == {"s0": 1, "s1": 1, "s2": 2}
    later = {session: scene.trip(scene.update(session)) for session in ("s0", "s1")}
    numbers = {s: [m.number(c.CC_REQUEST_NUMBER) for m in pair] for s, pair in later.items()}
    assert numbers == {"s0": [2, 2], "s1": [2, 1]}


def test_each_copy_has_its_own_class():
    scene = north(count=0)
    for session in "s0", "s1":
        scene.open(session, info(NORTH), says=[avp(c.CLASS, session)])
    copies, _ = fan_out(scene, scene.termination("s0", avp(c.CLASS, "s0"), *FOR_NORTH))
    assert {m.session: m.all(c.CLASS) for m in copies} == {"s0": [b"s0"], "s1": [b"s1"]}


def test_usage_and_identity_go_with_the_named_session_only():
    scene, personal = north(c.GX), [usage(42), avp(c.USER_NAME, "alice")]
    copies, _ = fan_out(scene, scene.termination("s1", *personal, *FOR_NORTH))
    found = {m.session: [a for a in m.avps if a in personal] for m in copies}
    assert found == {"s0": [], "s1": personal, "s2": []}


def test_the_copies_keep_to_the_servers_window():
    scene = north(count=5, server=servers(window=2))
    scene.client.send(scene.termination("s0", *FOR_NORTH))
    assert len(scene.server.inbox) == 2 and ids(scene.serve()) == scene.sessions


def test_what_all_the_answers_say_alike_is_in_the_group_answer():
    scene = north()
    alike = dict.fromkeys(scene.sessions, [c.SUCCESS, FILTER])  # noqa: RUF024
    _, answer = fan_out(scene, scene.update("s0", *FOR_NORTH), **alike)
    assert answer.result == c.SUCCESS and FILTER in answer.avps


def test_a_member_whose_answer_differs_is_failed_so_that_it_asks_alone():
    scene = north(count=2)
    filters = {s: [c.SUCCESS, avp(c.FILTER_ID, s)] for s in scene.sessions}
    _, answer = fan_out(scene, scene.update("s0", *FOR_NORTH), **filters)
    assert answer.result == c.LIMITED_SUCCESS
    assert sorted([*answer.failed_sessions, answer.text(c.FILTER_ID)]) == scene.sessions


def test_on_gx_each_members_policy_reaches_the_client_as_a_rar():
    scene = north(c.GX)
    _, answer = fan_out(scene, scene.update("s0", *FOR_NORTH), s1=[c.SUCCESS, SLOW])
    [rar] = scene.client.answer_all()
    assert (answer.result, rar.session, rar.infos) == (c.SUCCESS, "s1", {})
    assert SLOW in rar.avps and SLOW not in answer.avps


def test_a_member_that_the_server_rejects_is_listed_and_leaves():
    scene = north()
    _, answer = fan_out(scene, scene.update("s0", *FOR_NORTH), s1=c.AUTHORIZATION_REJECTED)
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {"s1"})
    assert ids(fan_out(scene, scene.update("s0", *FOR_NORTH))[0]) == ["s0", "s2"]


def test_a_command_that_fails_for_all_deletes_the_group():
    scene = north(c.GX, count=2)
    _, answer = fan_out(scene, scene.update("s0", *FOR_NORTH), s0=5012, s1=5012)
    assert answer.result == c.UNABLE_TO_COMPLY
    assert scene.rig.groups("s1", "client") == set() and scene.rig.sessions() == {"s0", "s1"}


def test_a_rejected_group_re_authorization_ends_the_sessions():
    scene = north(count=2)
    _, answer = fan_out(scene, scene.update("s0", *FOR_NORTH), s0=5003, s1=5003)
    assert answer.result == c.AUTHORIZATION_REJECTED
    scene.rig.advance(15)
    scene.client.answer_all(c.UNKNOWN_SESSION_ID)
    scene.rig.advance(1)
    scene.server.answer_all(c.UNKNOWN_SESSION_ID)
    assert scene.is_empty()


def test_a_retransmitted_command_runs_once():
    scene = north()
    command = scene.termination("s0", *FOR_NORTH)
    _, answer = fan_out(scene, command)
    assert scene.client.ask(command.retransmitted()).avps == answer.avps
    assert scene.is_empty()


# To an aware server


@pytest.mark.parametrize("kind", ["update", "termination"])
@pytest.mark.parametrize("application", [c.GX, c.NASREQ])
def test_an_aware_server_gets_one_command(application, kind):
    scene = north(application, True)
    command = getattr(scene, kind)("s1", *FOR_NORTH)
    request, answer = scene.trip(command)
    assert (request.session, request.end_to_end) == ("s1", command.end_to_end)
    assert request.infos == answer.infos == {NORTH: JOIN} and answer.result == c.SUCCESS
    assert request.number(c.GROUP_RESPONSE_ACTION) == ALL_GROUPS
    assert scene.is_quiet() if kind == "update" else scene.is_empty()


def test_the_servers_failures_reach_the_client_and_leave_both_views():
    scene = north(c.GX, True)
    scene.client.send(scene.update("s0", *FOR_NORTH))
    scene.server.send(limited(scene.server, scene.server.one(), "s1"))
    assert scene.client.one().failed_sessions == {"s1"}
    assert scene.rig.groups("s1") == scene.rig.groups("s1", "client") == {INTERNET}


def test_a_group_re_authorization_that_an_aware_server_rejects_leaves_nothing():
    scene = north(aware_server=True)
    scene.client.send(scene.update("s0", *FOR_NORTH))
    whole = scene.server.one()
    scene.server.send(scene.server.answer(whole, c.AUTHORIZATION_REJECTED, *infos_of(whole)))
    assert scene.client.one().result == c.AUTHORIZATION_REJECTED
    for _ in range(30):  # by Appendix A, both ends have now dropped the sessions without a word
        scene.rig.advance(1)
        scene.client.answer_all(c.UNKNOWN_SESSION_ID)
        scene.server.answer_all(c.UNKNOWN_SESSION_ID)
    assert scene.is_empty()


def test_after_a_servers_fallback_the_rest_go_singly():
    scene = north(aware_server=True)
    requests, answer = fan_out(scene, scene.termination("s1", *FOR_NORTH))
    assert ids(requests) == scene.sessions and answer.result == c.SUCCESS
    assert [bool(request.infos) for request in requests] == [True, False, False]
    assert scene.is_empty()


def test_a_group_shared_with_another_client_is_not_ended_whole():
    scene = north(aware_server=True, count=2)
    scene.open("t0", info(NORTH), client=scene.rig.connect(PGW2))
    copies, _ = fan_out(scene, scene.termination("s0", *FOR_NORTH))
    assert ids(copies) == ["s0", "s1"] and not any(copy.infos for copy in copies)
    assert scene.rig.sessions() == {"t0"}


def test_a_group_over_an_aware_and_an_unaware_server_gets_one_answer():
    scene = north(aware_server=True, count=2)
    unaware = scene.rig.connect(PCRF2)
    for session in "t0", "t1":
        scene.open(session, info(NORTH), server=unaware, says=[])
    scene.client.send(scene.termination("s0", *FOR_NORTH))
    assert [request.infos for request in scene.serve()] == [{NORTH: JOIN}]
    copies = unaware.answer_all()
    assert {(m.text(c.ORIGIN_HOST), m.text(c.DESTINATION_HOST)) for m in copies} == {(PGW, PCRF2)}
    assert (ids(copies), scene.client.one().result) == (["t0", "t1"], c.SUCCESS)
    assert scene.is_empty()


# To either


@SERVERS
@pytest.mark.parametrize("kind", ["update", "termination"])
def test_a_group_ccr_fails_for_members_with_usage_monitoring(kind, aware_server):
    scene = north(c.GX, aware_server, 2)
    scene.open("metered", info(NORTH), assigns=[MONITORED])
    scene.client.send(getattr(scene, kind)("s0", *FOR_NORTH))
    requests = scene.serve()
    assert ids(requests) == ["s0", "s1"]
    assert not any(request.get(c.GROUP_RESPONSE_ACTION) for request in requests)
    assert scene.client.one().failed_sessions == {"metered"}
    assert usage(7) in scene.trip(scene.termination("metered", usage(7)))[0].avps


@SERVERS
def test_on_gy_a_group_ccr_serves_the_named_session_only(aware_server):
    scene = north(c.GY, aware_server)
    request, answer = scene.trip(scene.termination("s0", usage(7), *FOR_NORTH))
    assert usage(7) in request.avps and request.infos == {}
    assert answer.failed_sessions == {"s1", "s2"}


@SERVERS
def test_usage_in_a_command_without_members_is_kept(aware_server):
    scene = north(c.GX, aware_server)
    answer = scene.client.ask(scene.update("s0", usage(7), *command_for(SOUTH)))
    assert answer.result == c.UNABLE_TO_COMPLY
    assert [bytes(usage(7)) in kept.message for kept in scene.rig.rejected_usage] == [True]


@SERVERS
def test_a_group_termination_that_cannot_be_delivered_is_paid_later(aware_server):
    scene = north(c.GX, aware_server)
    scene.server.drop()
    scene.client.ask(scene.termination("s0", usage(7), *FOR_NORTH))
    scene.server = scene.rig.connect(PCRF)
    scene.rig.advance(4)
    requests = scene.serve()
    assert ids(requests) == scene.sessions
    assert [(m.session, m.infos) for m in requests if usage(7) in m.avps] == [("s0", {})]
    assert scene.is_empty()


def test_a_sessions_first_request_cannot_be_a_group_command():
    scene = north(c.GX)
    assert scene.client.ask(scene.opening("new", *FOR_NORTH)).result == c.INVALID_AVP_VALUE
    assert scene.is_quiet()


@SERVERS
def test_a_command_stands_if_the_named_session_has_just_ended(aware_server):
    scene = north(aware_server=aware_server)
    scene.trip(scene.termination("s0"))
    scene.client.send(scene.termination("s0", *FOR_NORTH))
    assert "s0" not in ids(scene.serve())
    assert scene.client.one().result == c.SUCCESS and scene.is_empty()


@SERVERS
def test_a_session_whose_assignment_is_in_flight_is_ended_with_its_group(aware_server):
    scene = north(aware_server=aware_server)
    scene.client.send(scene.opening("late", info(NORTH)), scene.termination("s0", *FOR_NORTH))
    scene.serve()
    assert [(m.session, m.result) for m in scene.client.take()] == [("late", 2001), ("s0", 2001)]
    assert scene.is_empty()


def test_members_stay_if_their_termination_can_be_neither_delivered_nor_stored():
    scene = Scene(2, aware_server=False, asks=[CAPABLE, info(NORTH)])
    scene.rig.store_fails = True
    scene.client.send(scene.termination("s0", *command_for(NORTH)))
    scene.rig.advance(6, step=1)
    assert scene.client.one().result == c.UNABLE_TO_DELIVER
    assert scene.rig.table.sessions[b"s1"].is_live()


def test_a_termination_does_not_pass_the_group_update_that_has_its_usage():
    scene = north(c.GX, count=2)
    scene.client.send(scene.update("s0", usage(1), *FOR_NORTH), scene.termination("s0", usage(2)))
    seen = [request for request in scene.serve() if request.session == "s0"]
    assert [request.number(c.CC_REQUEST_NUMBER) for request in seen] == [1, 2]
    assert usage(1) in seen[0].avps and usage(2) in seen[1].avps
    assert scene.rig.rejected_usage == []


@pytest.mark.parametrize("result", [4012, c.UNABLE_TO_COMPLY])
def test_a_session_whose_usage_the_server_has_refused_gets_the_servers_own_answer(result):
    scene = north(c.GX, count=2)
    _, answer = fan_out(scene, scene.update("s0", usage(5), *FOR_NORTH), s0=result)
    assert (answer.result, answer.infos, answer.text(c.ORIGIN_HOST)) == (result, {}, PCRF)


def test_a_group_accounting_request_goes_to_the_server_that_it_names():
    scene = north(count=2)
    other = scene.rig.connect(PCRF2)
    record = avp(c.ACCOUNTING_RECORD_TYPE, 3), avp(c.ACCOUNTING_RECORD_NUMBER, 1), *FOR_NORTH
    scene.client.send(scene.client.request(c.ACCOUNTING, c.NASREQ, "s0", *record, host=PCRF2))
    assert ids(other.answer_all()) == ["s0"] and scene.server.inbox == []
    answer = scene.client.one()
    assert (answer.result, answer.infos) == (c.SUCCESS, {})


def test_a_termination_spares_a_session_whose_joining_it_has_crossed():
    scene = Scene(1, asks=[CAPABLE, info(None, 0x01)], assigns=[info(GOLD)])
    scene.open("new", CAPABLE, info(None, 0x01))
    scene.server.send(scene.rar("new", info(GOLD), host=PGW))
    joining = scene.client.one()
    scene.client.send(scene.termination("s0", *command_for(GOLD)), scene.client.accept(joining))
    assert [
        (request.session, request.infos.get(GOLD))
        for request in scene.server.inbox
        if request.is_request
    ] == [("s0", None)]
    assert "new" in scene.rig.sessions()


def test_an_update_goes_whole_for_all_the_members_at_a_server_or_for_none():
    """Otherwise the server could add one that gets a copy to a group of the whole command."""
    scene = north(c.GX, aware_server=True, count=2)
    scene.open("south", info(SOUTH))
    scene.open("outsider", info(SOUTH), client=scene.rig.connect(PGW2))
    copies, answer = fan_out(scene, scene.update("s0", *command_for(NORTH, SOUTH)))
    assert ids(copies) == ["s0", "s1", "south"] and not any(copy.infos for copy in copies)
    assert answer.result == c.SUCCESS


def test_a_retransmitted_termination_ends_a_recent_member_only_if_its_client_denies_it():
    scene = north(c.GX, count=2)
    scene.rig.advance(300, step=10)
    command = scene.termination("s0", *FOR_NORTH)
    for session in "ended", "opened since":
        scene.open(session, info(NORTH))
    copies, answer = fan_out(scene, command.retransmitted())
    assert ids(copies) == ["s0", "s1"] and answer.result == c.SUCCESS
    scene.rig.advance(20)
    answer_each(scene.client, ended=c.UNKNOWN_SESSION_ID)
    assert scene.rig.sessions() == {"opened since"}
