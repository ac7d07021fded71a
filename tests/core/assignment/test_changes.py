"""Changes in mid-session, permissions and deletion (RFC 9390 §3.3, §4.2.2, §4.2.3, §4.3)."""

import pytest

from proxy.config.schema import Limits
from proxy.core.groups import operator
from proxy.wire import codes as c
from proxy.wire.avp import Refusal
from tests.core.groups.scene import GOLD, IMS, NORTH, SILVER, SLOW, SOUTH, Scene, clients
from tests.support.messages import CAPABLE, DELETE, JOIN, LEAVE, RELEASE, Host, avp, info
from tests.support.rig import INTERNET, PGW2, PROXY

EVERY_GROUP = info(None, 0)


def everyone_assigns(count=2, application=c.GX):
    """Each session is in a group of the client's, one of the proxy's and one of the server's."""
    return Scene(count, application, asks=[info(NORTH)], assigns=[info(GOLD)])


def views(scene, session="s0"):
    return scene.rig.groups(session, "client"), scene.rig.groups(session, "server")


# By the policy


@pytest.mark.parametrize(
    ("field", "before", "after", "old", "new"),
    [
        ("RAT-Type", avp(c.RAT_TYPE, 1004), avp(c.RAT_TYPE, 1000), "EUTRAN", "UTRAN"),
        (
            "3GPP-SGSN-MCC-MNC",
            avp(c.TGPP_SGSN_MCC_MNC, "00101"),
            avp(c.TGPP_SGSN_MCC_MNC, "00102"),
            "00101",
            "00102",
        ),
    ],
)
def test_an_update_that_changes_what_a_rule_reads_carries_the_move(field, before, after, old, new):
    scene = Scene(2, policy=f'[[group]]\nname = "{{{field}}}"', asks=[before])
    old, new = f"{PROXY};{old}", f"{PROXY};{new}"
    request, answer = scene.trip(scene.update("s0", after))
    assert (request.infos, answer.group_avps) == ({old: LEAVE, new: JOIN}, [])
    assert (scene.reached(new), scene.reached(old, named="s1")) == (["s0"], ["s1"])


def test_an_update_that_changes_nothing_carries_no_info():
    scene = Scene(1)
    assert scene.trip(scene.update("s0"))[0].infos == {}


def test_a_new_policy_rides_on_the_sessions_next_request():
    scene = Scene(1)
    scene.rig.reload('[[group]]\nname = "ims"')
    assert scene.is_quiet()
    assert scene.trip(scene.update("s0"))[0].infos == {INTERNET: LEAVE, IMS: JOIN}


def test_a_change_counts_from_the_answer():
    scene = Scene(1)
    scene.trip(scene.update("s0", avp(c.CALLED_STATION_ID, "ims")), says=[info(IMS, LEAVE)])
    assert scene.rig.groups("s0") == set()
    assert scene.trip(scene.update("s0"))[0].infos == {}


# By the client


def test_a_client_moves_a_session_between_its_groups():
    scene = everyone_assigns()
    request, answer = scene.trip(scene.update("s0", info(NORTH, LEAVE), info(SOUTH)))
    for message in request, answer:
        assert (message.infos[NORTH], message.infos[SOUTH]) == (LEAVE, JOIN)
    assert views(scene) == ({SOUTH, INTERNET, GOLD},) * 2
    assert views(scene, "s1") == ({NORTH, INTERNET, GOLD},) * 2


def test_a_client_removes_a_session_from_all_groups():
    scene = Scene(1, policy="", asks=[info(NORTH), info(SOUTH)])
    _, answer = scene.trip(scene.update("s0", EVERY_GROUP))
    assert not any(control & 0x01 for control in answer.infos.values())
    assert views(scene) == (set(), set())


def test_removal_from_all_groups_spares_what_others_assigned():
    scene = everyone_assigns()
    _, answer = scene.trip(scene.update("s0", EVERY_GROUP))
    assert answer.infos == {NORTH: LEAVE, INTERNET: JOIN, GOLD: JOIN}
    assert views(scene) == ({INTERNET, GOLD},) * 2


@pytest.mark.parametrize("control", [LEAVE, DELETE])
@pytest.mark.parametrize("group", [GOLD, INTERNET])
def test_a_client_cannot_undo_what_another_node_did(group, control):
    scene = everyone_assigns()
    request, answer = scene.trip(scene.update("s0", info(group, control)))
    assert request.infos.get(group, JOIN) == answer.infos[group] == JOIN
    assert views(scene) == views(scene, "s1") == ({NORTH, INTERNET, GOLD},) * 2


def test_a_client_may_join_and_leave_a_group_that_it_does_not_own():
    scene = Scene(1, asks=[info(GOLD)])
    assert scene.reached(GOLD) == ["s0"]
    assert scene.trip(scene.update("s0", info(GOLD, LEAVE)))[1].infos[GOLD] == LEAVE
    assert views(scene) == ({INTERNET},) * 2


@pytest.mark.parametrize("control", [LEAVE, DELETE])
def test_the_answer_names_every_group_that_the_request_did(control):
    scene = everyone_assigns()
    assert not scene.trip(scene.update("s0", info(SILVER, control)))[1].infos[SILVER] & 0x01


def test_a_session_that_moves_to_another_client_takes_that_clients_groups():
    scene = Scene(0, client=clients(agent=True))
    old, new, east = Host("a.example.net"), Host("b.example.net"), "b.example.net;east"
    scene.trip(scene.opening("s0", info("a.example.net;west"), client=old))
    request, _ = scene.trip(scene.update("s0", info(east), client=new))
    assert request.infos == {"a.example.net;west": LEAVE, east: JOIN, INTERNET: JOIN}
    [copy], _ = scene.fan_out(scene.group_rar(SLOW))
    assert copy.text(c.DESTINATION_HOST) == new.identity


# By the server


@pytest.mark.parametrize(
    ("says", "left"),
    [
        ([info(GOLD, LEAVE), info(SILVER)], {NORTH, INTERNET, SILVER}),
        ([info(INTERNET, LEAVE)], {NORTH, GOLD}),
        ([EVERY_GROUP], set()),
        ([EVERY_GROUP, info(SILVER)], {SILVER}),
    ],
    ids=["move", "the proxy's group", "all groups", "all but a new one"],
)
def test_in_an_answer_the_servers_word_is_final(says, left):
    scene = everyone_assigns()
    _, answer = scene.trip(scene.update("s0"), says=says)
    assert {group for group, control in answer.infos.items() if control == JOIN} == left
    assert views(scene) == (left, left)
    assert scene.trip(scene.update("s0"))[0].infos == {}


@pytest.mark.parametrize("application", [c.NASREQ, c.GY])
def test_the_follow_up_to_a_rar_lists_the_groups_for_the_server_to_change(application):
    scene = Scene(1, application, assigns=[info(GOLD)])
    scene.push(scene.rar("s0"))
    request, _ = scene.trip(scene.update("s0"), says=[info(GOLD, LEAVE), info(SILVER)])
    assert request.infos == {INTERNET: JOIN, GOLD: JOIN}
    assert scene.rig.groups("s0") == {INTERNET, SILVER}


def test_on_gx_an_info_in_a_single_rar_is_applied_at_once_and_echoed():
    scene = Scene(2, assigns=[info(GOLD)])
    _, answer = scene.push(scene.rar("s0", SLOW, info(GOLD, LEAVE), info(SILVER)))
    assert answer.infos == {GOLD: LEAVE, SILVER: JOIN}
    assert scene.is_quiet()
    assert (scene.reached(SILVER), scene.reached(GOLD, named="s1")) == (["s0"], ["s1"])


def test_an_aware_client_hears_of_the_change_in_the_same_rar():
    scene = everyone_assigns()
    request, _ = scene.push(scene.rar("s0", SLOW, info(SILVER)), CAPABLE, info(SILVER))
    assert request.infos[SILVER] == JOIN and request.get(c.GROUP_RESPONSE_ACTION) is None
    assert views(scene) == ({NORTH, INTERNET, GOLD, SILVER},) * 2


@pytest.mark.parametrize(
    ("says", "left"),
    [
        (info(INTERNET, LEAVE), {INTERNET, GOLD}),
        (info(INTERNET, DELETE), {INTERNET, GOLD}),
        (EVERY_GROUP, {INTERNET}),
    ],
    ids=["removal", "deletion", "all groups"],
)
def test_a_servers_request_cannot_undo_what_the_proxy_did(says, left):
    scene = Scene(1, assigns=[info(GOLD)])
    _, answer = scene.push(scene.rar("s0", SLOW, says))
    assert answer.infos[INTERNET] == JOIN
    assert scene.rig.groups("s0") == left


def test_a_session_that_cannot_keep_a_later_assignment_is_released():
    scene = Scene(1, limits=Limits(groups_per_session=1))
    scene.client.send(scene.update("s0"))
    scene.server.send(scene.server.accept(scene.server.one(), info(GOLD)))
    scene.rig.advance(1)
    assert [RELEASE in request.avps for request in scene.client.answer_all()] == [True]


# Deletion


@pytest.mark.parametrize("carrier", ["opening", "update", "termination", "rar"])
def test_a_server_deletes_its_group_in_any_message(carrier):
    scene, deletion = Scene(2, assigns=[info(GOLD)]), info(GOLD, DELETE)
    if carrier == "rar":
        assert scene.push(scene.rar("s0", SLOW, deletion))[1].infos == {GOLD: DELETE}
    else:
        scene.trip(getattr(scene, carrier)("new" if carrier == "opening" else "s0"), deletion)
    assert scene.rig.groups("s1") == {INTERNET}
    assert "s1" in scene.rig.sessions()


@pytest.mark.parametrize("carrier", ["opening", "update", "termination"])
def test_a_client_deletes_its_group_in_any_request(carrier):
    scene = everyone_assigns()
    request = getattr(scene, carrier)("new" if carrier == "opening" else "s0", info(NORTH, DELETE))
    forwarded, answer = scene.trip(request)
    assert forwarded.infos.get(NORTH) == answer.infos.get(NORTH) == DELETE
    assert views(scene, "s1") == ({INTERNET, GOLD},) * 2


def test_a_servers_deletion_reaches_an_aware_client():
    scene = everyone_assigns()
    assert scene.trip(scene.update("s0"), says=[info(GOLD, DELETE)])[1].infos[GOLD] == DELETE
    assert views(scene, "s1") == ({NORTH, INTERNET},) * 2


def test_a_client_cannot_delete_another_clients_group():
    scene = everyone_assigns()
    other = scene.rig.connect(PGW2)
    scene.open("t0", info(NORTH), client=other)
    request, _ = scene.trip(scene.update("t0", info(NORTH, DELETE), client=other), client=other)
    assert request.infos.get(NORTH) != DELETE
    assert views(scene) == ({NORTH, INTERNET, GOLD},) * 2


def test_the_proxy_deletes_its_own_group_with_one_info_that_has_both_flags_clear():
    scene = Scene()
    operator.delete_group(scene.rig.core.tracker, INTERNET.encode())
    scene.rig.advance(1)
    assert [request.infos.get(INTERNET) for request in scene.serve()] == [DELETE]
    assert scene.is_quiet() and not scene.rig.table.groups
    assert scene.rig.sessions() == set(scene.sessions)


def test_the_proxy_deletes_no_group_of_another_node():
    scene = everyone_assigns()
    with pytest.raises(Refusal, match="only its owner"):
        operator.delete_group(scene.rig.core.tracker, GOLD.encode())


def test_a_group_goes_with_its_last_session():
    scene = everyone_assigns()
    for session in scene.sessions:
        assert len(scene.rig.table.groups) == 3
        scene.trip(scene.termination(session))
    assert scene.is_empty()
