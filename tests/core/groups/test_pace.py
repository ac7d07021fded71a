"""Pace, order, retries, retransmissions and End-to-End ids in a fan-out."""

from dataclasses import replace

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene, answer_each, clients, ids
from tests.support.messages import experimental, rule
from tests.support.rig import PCRF, PGW2

FAST = rule("fast")
BUSY = pytest.mark.parametrize("busy", [[c.TOO_BUSY], [None, experimental(4144)]], ids=str)


def one_waits():
    """A command for two sessions: its first copy, and the session whose copy is still queued."""
    scene = Scene(2, client=clients(window=1))
    scene.server.send(scene.group_rar(SLOW))
    first = scene.client.one()
    return scene, first, ({"s0", "s1"} - {first.session}).pop()


def rules(messages, session):
    return [a for m in messages if m.session == session for a in m.avps if a in (SLOW, FAST)]


def test_each_client_has_a_window_of_its_own():
    scene = Scene(5, client=clients(window=2))
    other = scene.rig.connect(PGW2)
    for n in range(5):
        scene.open(f"t{n}", client=other)
    scene.server.send(scene.group_rar(SLOW))
    assert len(other.answer_all()) == 5
    first, _ = scene.client.take()
    scene.client.send(scene.client.answer(first))
    assert len(scene.client.take()) == 1


def test_the_rate_spreads_the_copies_over_time():
    scene = Scene(40, client=clients(rate=10.0))
    scene.server.send(scene.group_rar(SLOW))
    copies = []
    for _ in range(200):
        scene.rig.advance(0.01)
        copies += scene.client.answer_all()
    assert 18 <= len(copies) <= 22


def test_ordinary_traffic_passes_a_full_window():
    scene, _, _ = one_waits()
    assert scene.open("new")[1].result == c.SUCCESS
    assert scene.push(scene.rar("new", FAST))[1].result == c.SUCCESS


def test_3004_shrinks_the_window():
    scene = Scene(30, client=clients(window=8))
    scene.server.send(scene.group_rar(SLOW))
    first, *rest = scene.client.take()
    scene.client.send(scene.client.answer(first, c.TOO_BUSY), *map(scene.client.answer, rest))
    scene.rig.advance(0.5)
    assert 0 < len(scene.client.inbox) < 8


@BUSY
def test_a_busy_member_is_tried_again_with_a_new_request(busy):
    scene = Scene(1)
    scene.server.send(scene.group_rar(SLOW))
    [first] = answer_each(scene.client, s0=busy)
    scene.rig.advance(1)
    [second] = scene.client.answer_all()
    assert second.avps == first.avps and second.end_to_end != first.end_to_end
    assert not second.flags & c.RETRANSMITTED
    assert scene.server.one().result == c.SUCCESS


@BUSY
def test_a_member_that_stays_busy_fails_after_three_retries(busy):
    scene, copies = Scene(2), []
    scene.server.send(scene.group_rar(SLOW))
    while not scene.server.inbox:
        copies += answer_each(scene.client, s1=busy)
        scene.rig.advance(0.1)
    assert ids(copies) == ["s0"] + ["s1"] * 4
    assert scene.server.inbox[0].failed_sessions == {"s1"}


def test_a_retry_never_undoes_newer_policy():
    scene = Scene(2)
    scene.server.send(scene.group_rar(SLOW))
    answer_each(scene.client, s1=[None, experimental(4144)])
    assert FAST in scene.trip(scene.update("s1"), FAST)[1].avps
    scene.rig.advance(2)
    assert scene.client.take() == []
    assert scene.server.inbox[0].failed_sessions == {"s1"}


def test_the_members_of_a_client_that_is_down_fail_at_once():
    scene = Scene(2)
    other = scene.rig.connect(PGW2)
    scene.open("t0", client=other)
    other.drop()
    assert scene.fan_out(scene.group_rar(SLOW))[1].failed_sessions == {"t0"}


def test_a_silent_client_costs_one_request_timeout_in_all():
    scene = Scene(10, client=clients(window=2))
    scene.server.send(scene.group_rar(SLOW))
    scene.rig.advance(5.5)
    assert (len(scene.client.inbox), scene.server.one().result) == (2, c.UNABLE_TO_DELIVER)


def test_one_unanswered_copy_does_not_fail_a_client_that_answers_the_others():
    scene = Scene(8, client=clients(window=2))
    scene.server.send(scene.group_rar(SLOW))
    lost = scene.client.inbox.pop()
    for _ in range(7):
        scene.rig.advance(1)
        scene.client.send(*map(scene.client.answer, scene.client.take()))
    assert scene.server.inbox[0].failed_sessions == {lost.session}


def test_a_queued_copy_goes_before_a_later_request_and_one_at_a_time():
    scene, _, waiting = one_waits()
    scene.server.send(scene.rar(waiting, FAST))
    assert rules(scene.client.inbox, waiting) == [SLOW]
    assert rules(scene.client.answer_all(), waiting) == [SLOW, FAST]


def test_a_queued_copy_goes_before_a_later_answer():
    scene, _, waiting = one_waits()
    scene.client.send(scene.update(waiting))
    scene.server.send(scene.server.accept(scene.server.one(), FAST))
    assert rules(scene.client.inbox, waiting) == [SLOW, FAST]


def test_a_copy_waits_for_the_answer_to_an_earlier_request():
    scene = Scene(1)
    scene.server.send(scene.rar("s0", SLOW), scene.group_rar(FAST))
    assert rules(scene.client.inbox, "s0") == [SLOW]
    assert rules(scene.client.answer_all(), "s0") == [SLOW, FAST]


@pytest.mark.parametrize("window", [1, 3, 256])
def test_overlapping_commands_reach_each_session_in_order(window):
    scene = Scene(6, client=clients(window=window))
    scene.server.send(scene.group_rar(SLOW), scene.group_rar(FAST), scene.group_rar(SLOW))
    copies = []
    while batch := scene.client.take():
        assert len(set(ids(batch))) == len(batch)
        copies += batch
        scene.client.send(*map(scene.client.answer, batch))
    assert [rules(copies, session) for session in scene.sessions] == [[SLOW, FAST, SLOW]] * 6
    assert [answer.result for answer in scene.server.take()] == [c.SUCCESS] * 3


def test_a_retransmission_joins_the_running_command():
    scene = Scene()
    command = scene.server.send(scene.group_rar(SLOW))
    scene.server.drop()
    scene.server = scene.rig.connect(PCRF)
    again = scene.server.send(command.retransmitted())
    assert ids(scene.client.answer_all()) == scene.sessions
    answer = scene.server.one()
    assert (answer.result, answer.hop_by_hop) == (c.SUCCESS, again.hop_by_hop)


@pytest.mark.parametrize("flag", [c.RETRANSMITTED, 0], ids=["T set", "T clear"])
def test_a_retransmission_gets_the_stored_answer_for_four_minutes(flag):
    scene = Scene()
    command = scene.group_rar(SLOW)
    _, first = scene.fan_out(command, s1=c.UNABLE_TO_COMPLY)
    scene.rig.advance(1)
    scene.serve()
    scene.rig.advance(235, step=1)
    again = scene.server.ask(replace(command.retransmitted(), flags=command.flags | flag))
    assert again.avps == first.avps and scene.client.inbox == []
    scene.rig.advance(10, step=1)
    assert ids(scene.fan_out(command)[0]) == ["s0", "s2"]


def test_after_a_crash_a_retransmission_runs_again():
    scene = Scene()
    command = scene.server.send(scene.group_rar(SLOW))
    before = scene.client.take()
    scene.rig.restart()
    scene.connect()
    after, answer = scene.fan_out(command.retransmitted())
    assert ids(before) == ids(after) == scene.sessions and answer.result == c.SUCCESS


@pytest.mark.parametrize("own", [5, 0x7FFF_FFFE, 0xFFFF_FFF0])
def test_end_to_end_ids_are_far_from_the_senders_own_and_never_repeat(own):
    scene, used = Scene(5), []
    for n in range(4):
        command = replace(scene.group_rar(SLOW), end_to_end=own + n)
        used += [copy.end_to_end for copy in scene.fan_out(command)[0]]
        if n % 2:
            scene.rig.restart()
            scene.connect()
    distances = [(used_id - own) % 2**32 for used_id in used]
    assert len(used) == 20 and distances == sorted(set(distances))
    assert all(2**30 < distance < 3 * 2**30 for distance in distances)
