"""Groups that the policy renames, merges, splits or hides between the sides (RFC 9390 §5)."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import (
    GOLD,
    NORTH,
    SILVER,
    SLOW,
    SOUTH,
    Scene,
    ids,
    limited,
    take_answer,
)
from tests.support.messages import DELETE, JOIN, LEAVE, command_for, info
from tests.support.rig import PROXY

A, B = f"{PROXY};a", f"{PROXY};b"
INVITATION = info(None, 0x01)
MAPPINGS = pytest.mark.parametrize("names", [["a"], ["a", "b"]], ids=["renamed", "split"])


def translating(direction, names):
    return Scene(0, policy=f'[[{direction}]]\ngroups = "*"\nas = {names!r}')


def named(message):
    return {group: control for group, control in message.infos.items() if group}


def images(names):
    return {f"{PROXY};{name}": JOIN for name in names}


@pytest.mark.parametrize("names", [["a"], ["a", "b"], []], ids=["renamed", "split", "hidden"])
def test_each_side_sees_only_its_own_names(names):
    offer, answer = translating("to_server", names).open("s0", info(NORTH))
    assert (named(offer), named(answer)) == (images(names), {NORTH: JOIN})
    _, answer = translating("to_client", names).open("s0", INVITATION, assigns=[info(GOLD)])
    assert named(answer) == images(names)


@MAPPINGS
def test_a_clients_command_is_translated_and_so_is_its_answer(names):
    scene = translating("to_server", names)
    for session in "s0", "s1":
        scene.open(session, info(NORTH))
    request, answer = scene.trip(scene.termination("s0", *command_for(NORTH)))
    assert (request.infos, answer.infos) == (images(names), {NORTH: JOIN})
    assert scene.is_empty()


@MAPPINGS
def test_a_servers_command_is_translated_and_so_is_its_answer(names):
    scene = translating("to_client", names)
    for session in "s0", "s1":
        scene.open(session, INVITATION, assigns=[info(GOLD)])
    scene.server.send(scene.group_rar(SLOW, groups=[GOLD]))
    whole = scene.client.one()
    scene.client.send(limited(scene.client, whole, "s1"))
    answer = take_answer(scene.server)
    assert (whole.infos, answer.infos) == (images(names), {GOLD: JOIN})
    assert answer.failed_sessions == {"s1"}
    assert scene.rig.groups("s1") == scene.rig.groups("s1", "client") == set()


def test_a_command_for_a_merged_group_names_all_its_parts():
    scene = translating("to_server", ["a"])
    scene.open("s0", info(NORTH))
    scene.open("s1", info(SOUTH))
    scene.server.send(scene.group_rar(SLOW, groups=[A]))
    assert scene.client.one().infos == {NORTH: JOIN, SOUTH: JOIN}


def test_a_clients_command_for_one_part_of_a_merged_group_spares_the_other():
    scene = translating("to_server", ["a"])
    for session, group in ("s0", NORTH), ("s1", NORTH), ("s2", SOUTH):
        scene.open(session, info(group))
    scene.client.send(scene.termination("s0", *command_for(NORTH)))
    requests = scene.serve()
    assert ids(requests) == ["s0", "s1"] and not any(request.infos for request in requests)
    assert scene.rig.sessions() == {"s2"}


@pytest.mark.parametrize("names", [["a"], []], ids=["merged", "hidden"])
def test_a_servers_command_that_the_client_has_no_name_for_is_fanned_out(names):
    scene = translating("to_client", names)
    for session, group in ("s0", GOLD), ("s1", GOLD), ("s2", SILVER):
        scene.open(session, INVITATION, assigns=[info(group)])
    copies, answer = scene.fan_out(scene.group_rar(SLOW, groups=[GOLD]))
    assert ids(copies) == ["s0", "s1"] and not any(copy.infos for copy in copies)
    assert answer.result == c.SUCCESS


def test_a_session_stays_in_a_merged_group_until_it_has_left_every_part():
    scene = translating("to_server", ["a"])
    scene.open("s0", info(NORTH), info(SOUTH))
    assert scene.trip(scene.update("s0", info(NORTH, LEAVE)))[0].infos.get(A, JOIN) == JOIN
    assert scene.trip(scene.update("s0", info(SOUTH, LEAVE)))[0].infos[A] == LEAVE


def test_deleting_one_part_does_not_delete_the_merged_group():
    scene = translating("to_server", ["a"])
    scene.open("s0", info(NORTH))
    scene.open("s1", info(SOUTH))
    request, answer = scene.trip(scene.update("s0", info(NORTH, DELETE)))
    assert (named(request), named(answer)) == ({A: LEAVE}, {NORTH: DELETE})
    assert scene.rig.groups("s1") == {A}


def test_the_servers_rejection_of_the_image_rejects_the_clients_group():
    scene = translating("to_server", ["a", "b"])
    _, answer = scene.open("s0", info(NORTH), says=[info(A, LEAVE), info(B, LEAVE)])
    assert answer.infos == {NORTH: LEAVE}
