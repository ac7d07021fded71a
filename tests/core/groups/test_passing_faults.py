"""A fault that passes costs no group, and every command gets an answer."""

import pytest

from proxy.config.schema import Client, Hide, Limits, Timeouts
from proxy.core.groups import operator
from proxy.wire import codes as c
from tests.core.groups.scene import (
    GOLD,
    NORTH,
    SLOW,
    Scene,
    answer_each,
    clients,
    ids,
    servers,
    take_answer,
)
from tests.support.faults import connect, reconnect
from tests.support.messages import (
    CAPABLE,
    DELETE,
    JOIN,
    LEAVE,
    REALM,
    Host,
    avp,
    command_for,
    info,
    parse,
    rule,
)
from tests.support.rig import BY_APN, INTERNET, PCRF, PGW, PGW2, PROXY, Rig

FORBIDDING = f'{BY_APN}\n[[permit]]\npeers = "*"\nterminate = false'


def assert_unprocessed(scene, answer, result):
    assert (answer.result, answer.group_avps, answer.text(c.ORIGIN_HOST)) == (result, [], PROXY)
    assert bool(answer.flags & c.ERROR) == (result < 4000)
    assert all(scene.rig.groups(session) >= {INTERNET} for session in scene.sessions)


def two_gateways(count=3, **settings):
    scene = Scene(count, **settings)
    scene.other = scene.rig.connect(PGW2)
    scene.open("t0", client=scene.other, assigns=settings.get("assigns", ()))
    return scene


def test_a_command_without_permission_changes_nothing():
    scene = Scene(policy=FORBIDDING)
    assert_unprocessed(scene, scene.server.ask(scene.group_release()), c.AUTHORIZATION_REJECTED)
    assert scene.is_quiet()


@pytest.mark.parametrize(("named", "result"), [("s0", 5012), ("unknown", 5002)])
def test_a_command_with_no_member_changes_nothing(named, result):
    scene = Scene()
    assert_unprocessed(scene, scene.server.ask(scene.group_rar(groups=[GOLD], named=named)), result)


@pytest.mark.parametrize("host", [PROXY, PGW])
def test_a_command_while_every_client_is_away_changes_nothing(host):
    scene = Scene(assigns=[info(GOLD)])
    scene.client.drop()
    command = scene.group_rar(SLOW, groups=[GOLD, INTERNET], host=host)
    assert_unprocessed(scene, scene.server.ask(command), c.UNABLE_TO_DELIVER)
    assert_unprocessed(scene, scene.server.ask(command.retransmitted()), c.UNABLE_TO_DELIVER)
    scene.client = connect(scene.rig, PGW)
    assert scene.reached(GOLD) == scene.sessions


@pytest.mark.parametrize("returns", [True, False])
def test_a_client_that_has_just_gone_gets_a_moment_to_return(returns):
    scene = Scene(settle=0.2)
    scene.rig.advance(5)
    scene.client.drop()
    scene.server.send(scene.group_rar(SLOW))
    scene.rig.advance(1.5)
    assert scene.server.inbox == []
    if returns:
        scene.client = connect(scene.rig, PGW)
    scene.rig.advance(0.6)
    assert ids(scene.client.answer_all()) == (scene.sessions if returns else [])
    assert scene.server.one().result == (c.SUCCESS if returns else c.UNABLE_TO_DELIVER)


def test_commands_past_the_limit_wait_in_order_and_only_a_full_queue_refuses():
    scene = Scene(limits=Limits(group_commands=1))
    scene.server.send(*[scene.group_rar(rule(str(n))) for n in range(6)])
    refused = scene.server.one()
    assert_unprocessed(scene, refused, c.TOO_BUSY)
    assert "limits.group_commands (1)" in refused.error
    copies = [copy for copy in scene.client.answer_all() if copy.session == "s1"]
    assert [copy.avps[-2] for copy in copies] == [rule(str(n)) for n in range(5)]
    assert [answer.result for answer in scene.server.take()] == [c.SUCCESS] * 5


def test_a_waiting_commands_copy_goes_before_a_later_message_for_its_session():
    scene = Scene(1, limits=Limits(group_commands=1))
    scene.open("t0", apn="ims")
    scene.server.send(scene.group_rar(SLOW, groups=[f"{PROXY};ims"], named="t0"))
    scene.server.send(scene.group_rar(rule("old")), scene.rar("s0", rule("new")))
    sent = [m.get(c.CHARGING_RULE_INSTALL) for m in scene.client.answer_all() if m.session == "s0"]
    assert sent == [rule("old").data, rule("new").data]


def test_a_total_failure_reaches_only_as_far_as_the_commands_scope():
    scene = two_gateways(1)
    _, answer = scene.fan_out(scene.group_rar(SLOW, host=PGW), s0=c.UNABLE_TO_COMPLY)
    assert (answer.result, answer.infos) == (c.UNABLE_TO_COMPLY, {INTERNET: JOIN})
    scene.rig.advance(1)
    assert [(m.session, m.infos) for m in scene.serve()] == [("s0", {INTERNET: LEAVE})]
    assert (scene.rig.groups("s0"), scene.rig.groups("t0")) == (set(), {INTERNET})
    assert scene.rig.events("group command")[-1]["left_out"] == 1


@pytest.mark.parametrize("hidden", [False, True])
def test_too_many_failures_to_list_cost_only_the_failed(hidden):
    scene = Scene(100, server=servers(largest_message=1024, window=10), hide=Hide(clients=hidden))
    failed = dict.fromkeys(scene.sessions[:90], c.RESOURCES_EXCEEDED)
    _, answer = scene.fan_out(scene.group_rar(SLOW), **failed)
    assert (answer.result, answer.infos) == (c.UNABLE_TO_COMPLY, {INTERNET: JOIN})
    assert "90 of 100" in answer.error and answer.get(c.FAILED_AVP) is None
    assert (f"90 at {PGW}" in answer.error) is not hidden
    scene.rig.advance(1)
    assert len(scene.server.inbox) == 10
    assert {m.session: m.infos for m in scene.serve()} == {s: {INTERNET: LEAVE} for s in failed}
    assert scene.reached(INTERNET, named="s99") == sorted(scene.sessions[90:])


@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize("by", ["its answer", "its request", "its return", "the operator"])
def test_a_failed_member_is_offered_its_wanted_group_again(by, at_once):
    scene = Scene()
    scene.fan_out(scene.group_rar(SLOW), s1=c.UNABLE_TO_COMPLY)
    if not at_once or by == "its request":
        scene.rig.advance(1)
        assert [update.infos for update in scene.serve()] == [{INTERNET: LEAVE}]
    if by == "its answer":
        scene.push(scene.rar("s1", SLOW))
    elif by == "its request":
        scene.trip(scene.update("s1"))
    elif by == "its return":
        scene.client.drop()
        scene.client = connect(scene.rig, PGW)
    else:
        operator.regroup_now(scene.rig.core.tracker, scene.rig.table.sessions[b"s1"])
    for _ in range(3):
        scene.rig.advance(0.5)
        scene.serve()
    assert scene.reached(INTERNET) == scene.sessions


@pytest.mark.parametrize(
    ("blamed", "result"), [(["x", "x", "x"], 5001), (["x", "y", "x"], 5012), ([None] * 3, 5012)]
)
def test_a_common_error_has_its_failed_avp_or_else_becomes_5012(blamed, result):
    scene = Scene()
    scene.server.send(scene.group_rar(SLOW))
    for copy, value in zip(scene.client.take(), blamed, strict=True):
        failed = [avp(c.FAILED_AVP, [avp(9999, value)])] if value else []
        scene.client.send(scene.client.answer(copy, c.AVP_UNSUPPORTED, *failed))
    answer = scene.server.one()
    assert (answer.result, answer.infos) == (result, {INTERNET: DELETE})
    assert parse(answer.get(c.FAILED_AVP) or b"") == [avp(9999, "x")] * (result == 5001)


@pytest.mark.parametrize(("host", "reporter"), [(PGW, PROXY), (PROXY, None)])
def test_an_error_under_a_clients_name_says_who_set_it(host, reporter):
    scene = Scene(1)
    _, answer = scene.fan_out(scene.group_rar(SLOW, host=host), s0=c.RESOURCES_EXCEEDED)
    assert (answer.text(c.ORIGIN_HOST), answer.text(c.ORIGIN_REALM)) == (host, REALM)
    assert answer.text(c.ERROR_REPORTING_HOST) == reporter


@pytest.mark.parametrize("first", ["CCA-I", "CCA-T"])
def test_a_session_that_ends_while_it_opens_holds_up_no_command(first):
    scene = Scene()
    scene.client.send(scene.opening("new"), scene.termination("new"))
    scene.server.send(
        *map(scene.server.accept, scene.server.take()[:: 1 if first == "CCA-I" else -1])
    )
    scene.client.take()
    assert (
        scene.reached(INTERNET) == scene.sessions
        and not scene.rig.core.tracker.offers.in_flight.by_session
    )


def test_an_assignment_that_is_never_settled_holds_a_command_up_for_a_bounded_time():
    scene = Scene()
    scene.open("t0", apn="ims")
    scene.rig.core.tracker.offers.begin_unknown(scene.rig.table.sessions[b"t0"])
    scene.server.send(scene.group_rar(SLOW))
    scene.client.answer_all()
    scene.rig.advance(Timeouts().grace + Timeouts().request + 1)
    assert scene.server.one().result == c.SUCCESS


def test_a_command_that_is_stuck_is_answered_and_changes_nothing():
    scene = Scene()
    scene.rig.table.sessions[b"s0"].client.pace.in_flight = 1000
    scene.server.send(scene.group_rar(SLOW))
    scene.rig.advance(90, step=1)
    assert_unprocessed(scene, scene.server.one(), c.UNABLE_TO_COMPLY)
    assert not scene.rig.core.operations.running and not scene.rig.core.tracker.to_client.backlogs


class Bug(Exception):
    pass


def test_a_command_that_meets_a_bug_is_answered():
    scene = Scene()
    scene.rig.table.sessions[b"s0"].client.ids._table.stride = 0  # its next id divides by this
    with pytest.raises(ZeroDivisionError):
        scene.server.send(scene.group_rar(SLOW))
    scene.rig.settle()
    assert_unprocessed(scene, scene.server.one(), c.UNABLE_TO_COMPLY)


def test_a_background_job_begins_anew_after_an_exception_and_a_walk_goes_on():
    rig, runs, visited = Scene(0).rig, [], []
    jobs = rig.core.tracker.jobs

    def job():
        runs.append(rig.now)
        while len(runs) > 1:
            yield False
        raise Bug

    def visit(number):
        if number == 1:
            raise Bug
        visited.append(number)

    jobs.keep_running(job)
    jobs.start(jobs.each([0, 1, 2], visit))
    jobs.work()
    assert [type(bug) for bug in rig.core.node.bugs] == [Bug, Bug]
    rig.core.node.bugs.clear()
    rig.advance(5)
    assert len(runs) == 2 and visited == [0, 2]


def test_a_failed_member_that_the_answer_does_not_list_is_one_until_the_server_is_told():
    scene = two_gateways(1, application=c.NASREQ)
    scene.fan_out(scene.group_rar(host=PGW), s0=c.UNABLE_TO_COMPLY)
    scene.client.answer_all()  # the prompt, whose follow-up is yet to come
    scene.server.send(scene.group_release(host=PGW))
    assert ids(m for m in scene.client.take() if m.command == c.ABORT_SESSION) == ["s0"]


def test_a_client_is_told_of_the_failed_members_that_its_answer_does_not_list():
    small = clients(largest_message=1024)
    scene = Scene(100, aware_server=False, asks=[CAPABLE, info(NORTH)], client=small)
    scene.client.send(scene.update("s99", *command_for(NORTH)))
    answer_each(scene.server, **dict.fromkeys(scene.sessions[:90], c.UNABLE_TO_COMPLY))
    assert "largest_message" in scene.client.one().error
    told = []
    for _ in range(20):
        scene.rig.advance(1)
        told += answer_each(scene.client)
    assert ids(m for m in told if m.infos.get(NORTH) == LEAVE) == sorted(scene.sessions[:90])


@pytest.mark.parametrize(("retransmitted", "copies"), [(True, 0), (False, 1)])
def test_after_a_new_origin_state_id_the_t_bit_tells_a_repeated_command(retransmitted, copies):
    scene = Scene(1, c.NASREQ)
    command = scene.group_rar()
    scene.fan_out(command)
    scene.server = reconnect(scene.server, origin_state=2)
    scene.server.send(command.retransmitted() if retransmitted else command)
    assert len(scene.client.take()) == copies


def test_a_failed_group_termination_is_made_anew_with_another_number():
    scene = Scene(1, asks=[CAPABLE, info(NORTH)])
    scene.client.send(scene.termination("s0", *command_for(NORTH)))
    scene.server.drop()
    scene.server = connect(scene.rig, scene.server.identity)
    scene.rig.advance(2)
    [repeated] = scene.server.take()
    scene.server.send(scene.server.answer(repeated, c.UNABLE_TO_COMPLY, info(NORTH)))
    scene.rig.advance(4)
    numbers = [m.number(c.CC_REQUEST_NUMBER) for m in (repeated, *scene.server.take())]
    assert numbers == [1, 2]


@pytest.mark.parametrize("aware", [False, True])
def test_policy_in_a_late_answer_to_a_clients_command_is_pushed(aware):
    scene = Scene(1, aware_server=aware, asks=[CAPABLE, info(NORTH)])
    scene.client.send(scene.update("s0", *command_for(NORTH)))
    request = scene.server.one()
    scene.rig.advance(61 if aware else 6, step=1)
    assert scene.client.one().result == c.UNABLE_TO_DELIVER
    scene.server.send(scene.server.answer(request, c.SUCCESS, SLOW))
    assert SLOW in scene.client.one().avps


def test_a_session_whose_first_answer_is_lost_may_be_a_member_beyond_the_scope():
    scene = Scene(1, assigns=[info(GOLD)])
    other = scene.rig.connect(PGW2)
    first = other.send(scene.opening("other", client=other))
    scene.rig.advance(6, step=1)
    scene.server.take()
    scene.server.send(scene.group_rar(SLOW, groups=[GOLD], host=PGW))
    answer_each(scene.client, s0=c.UNABLE_TO_COMPLY)
    other.send(first.retransmitted())
    scene.server.send(scene.server.accept(scene.server.one(), info(GOLD)))
    assert take_answer(scene.server).result == c.UNABLE_TO_COMPLY
    assert GOLD in scene.rig.groups("other")
    scene.rig.advance(1)
    assert [update.session for update in scene.serve() if GOLD in update.infos] == ["s0"]


def test_a_command_that_a_stop_cancels_unanswered_changes_nothing():
    scene = Scene(assigns=[info(GOLD)], client=clients(window=1))
    scene.server.send(scene.group_rar(SLOW, groups=[GOLD]))
    scene.client.one()
    scene.rig.core.stop()
    scene.rig.settle()
    assert_unprocessed(scene, take_answer(scene.server), c.UNABLE_TO_DELIVER)
    scene.rig.restart()
    assert all(GOLD in scene.rig.groups(session) for session in scene.sessions)


def test_a_command_whose_copies_are_all_lost_with_the_link_changes_nothing():
    scene = Scene(assigns=[info(GOLD)])
    scene.server.send(scene.group_rar(SLOW, groups=[GOLD]))
    scene.client.drop()
    scene.rig.advance(1)
    assert_unprocessed(scene, take_answer(scene.server), c.UNABLE_TO_DELIVER)
    assert all(GOLD in scene.rig.groups(session) for session in scene.sessions)


def test_an_answer_with_no_policy_does_not_fail_a_member_whose_client_may_yet_return():
    scene = Scene(1, settle=0.2)
    scene.rig.advance(1)
    scene.client.send(scene.update("s0"))
    update = scene.server.one()
    scene.client.drop()
    scene.server.send(scene.group_rar(SLOW))
    scene.server.send(scene.server.accept(update))
    client = scene.rig.connect(PGW)
    scene.rig.advance(1)
    assert [rar.get(c.CHARGING_RULE_INSTALL) for rar in client.answer_all()] == [SLOW.data]
    assert scene.server.one().result == c.SUCCESS


@pytest.mark.parametrize("result", [c.UNABLE_TO_DELIVER, c.TOO_BUSY])
@pytest.mark.parametrize("trusted", [False, True])
def test_an_agent_that_cannot_reach_the_gateway_costs_no_group(trusted, result):
    agent = "dra1.example.net"
    rig = Rig(client=(Client(identity=agent, agent=trusted),))
    pcrf, dra, pgw = rig.connect(PCRF), rig.connect(agent), Host(PGW)
    for session in "abc":
        dra.send(pgw.ccr(session, c.INITIAL_REQUEST, 0, avp(c.CALLED_STATION_ID, "internet")))
        pcrf.send(pcrf.accept(pcrf.one(), info(GOLD)))
        dra.one()
    pcrf.send(pcrf.rar("a", SLOW, *command_for(GOLD, INTERNET), host=PROXY))
    for _ in range(30):
        dra.answer_all(result)
        rig.advance(0.1)
    answer = pcrf.one()
    assert answer.result == result and not answer.group_avps
    assert all(rig.groups(session) == {GOLD, INTERNET} for session in "abc")
