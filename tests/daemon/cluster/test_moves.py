"""A client's sessions follow its link, and nothing that is due to them is lost on the way."""

import pytest

from proxy.config.schema import Limits
from proxy.core.cluster import moves, notes
from proxy.wire import codes as c
from tests.daemon.cluster.fleet import ALL, INTERNET, Instance, Scene
from tests.support.faults import connect, is_resent, kind, reconnect
from tests.support.messages import DELETE, JOIN, info, rule, usage
from tests.support.rig import BY_APN, PCRF

either_way = pytest.mark.parametrize("dead", [False, True], ids=["alive", "dead"])


def held(scene):
    return [sorted(key.decode() for key in rig.stored_sessions) for rig in scene.rigs]


def leave(scene, dead, **capabilities):
    """Gateway 1 goes to instance 2."""
    if dead:
        scene.fleet.kill(scene.rigs[1])
    return scene.fail_over(1, to=2, **capabilities)


def reached_in(scene, seconds):
    reached = []
    for _ in range(round(seconds * 10)):
        scene.fleet.advance(0.1)
        reached += scene.copies()
    return sorted(reached)


@either_way
def test_all_sessions_move_with_the_link_and_no_message_is_needed(dead):
    scene = Scene()
    for number in range(2, 2 * moves.PAGE + 5):
        scene.rigs[1].open(scene.pgws[1], scene.pcrfs[1], f"1.{number}")
    own = held(scene)[1]
    scene.fleet.advance(8)
    leave(scene, dead)
    scene.fleet.advance(0.5)
    assert held(scene) == [ALL[:2], [], sorted(own + ALL[4:])]
    assert not any(wire.take() for wire in scene.pgws + scene.pcrfs)
    assert not [key for rig in scene.rigs for key in rig.stored_entries if b"taken" in key]


def test_they_stay_while_the_client_has_a_link_to_both():
    scene = Scene()
    second = scene.rigs[2].connect("pgw1.example.net")
    scene.fleet.advance(2)
    second.send(second.ccr("1.0", 2, 1))
    assert held(scene)[1:] == [["1.1"], ["1.0", "2.0", "2.1"]]


@either_way
@pytest.mark.parametrize("via", [0, 2])
@pytest.mark.parametrize("delay", [0, 0.1, 0.2, 1])
def test_a_command_during_the_move_reaches_every_member_once(dead, via, delay):
    scene = Scene()
    leave(scene, dead)
    scene.fleet.advance(delay)
    scene.command(via=via)
    assert reached_in(scene, 1.5) == ALL
    assert scene.pcrfs[via].one().result == c.SUCCESS


def test_so_does_one_at_the_instance_that_they_leave():
    scene = Scene()
    leave(scene, dead=False)
    scene.command(via=1)
    assert reached_in(scene, 1) == ALL
    assert scene.pcrfs[1].one().result == c.SUCCESS


@pytest.mark.parametrize("standby", [False, True])
def test_so_does_one_that_comes_before_the_death_is_noticed(standby):
    scene = Scene()
    old = scene.rigs[1]
    old.alive = False
    pgw = scene.fail_over(1, to=2)
    scene.command()
    pgw.send(pgw.ccr("1.0", 2, 1))  # which moves ahead of the other
    reached = reached_in(scene, 1.5)
    scene.pcrfs[2].answer_all()
    pgw.take()
    (scene.fleet.revive if standby else scene.fleet.kill)(old)
    assert sorted(reached + reached_in(scene, 3)) == ALL
    assert scene.pcrfs[0].one().result == c.SUCCESS


def test_a_member_that_has_had_newer_policy_is_listed_and_gets_no_copy():
    scene = Scene()
    scene.rigs[1].alive = False
    pgw, pcrf = scene.fail_over(1, to=2), scene.pcrfs[2]
    scene.command()
    pgw.send(pgw.ccr("1.0", 2, 1))
    reached = reached_in(scene, 1.5)
    pcrf.send(pcrf.accept(pcrf.one(), rule("newer")))
    pgw.take()
    scene.fleet.kill(scene.rigs[1])
    assert sorted(reached + reached_in(scene, 2)) == [name for name in ALL if name != "1.0"]
    assert scene.pcrfs[0].one().failed_sessions == {"1.0"}


def test_a_member_that_has_had_its_copy_gets_no_second():
    scene = Scene()
    scene.command()
    assert scene.reached(1) == ["1.0", "1.1"]
    leave(scene, dead=False)
    scene.fleet.advance(0.5)
    assert scene.reached() == ALL[:2] + ALL[4:]
    assert scene.pcrfs[0].one().result == c.SUCCESS


def test_a_lost_handover_is_repeated():
    scene = Scene()
    scene.fleet.lost = lambda sent: isinstance(sent.note, notes.Handed)
    leave(scene, dead=False)
    scene.command()
    assert reached_in(scene, 0.8) == ALL[:2] + ALL[4:] and not scene.pcrfs[0].take()
    scene.fleet.lost = lambda sent: False
    assert reached_in(scene, 2) == ["1.0", "1.1"]
    assert scene.pcrfs[0].one().result == c.SUCCESS


def test_members_are_reached_though_the_instance_that_handed_them_over_is_replaced():
    scene = Scene()
    scene.fleet.advance(8)
    scene.pgws[1].drop()
    scene.command()
    scene.fleet.lost = lambda sent: isinstance(sent.note, notes.Handed | notes.Released)
    leave(scene, dead=False)
    reached = reached_in(scene, 0.3)
    scene.fleet.lost = lambda sent: False
    scene.fleet.revive(scene.rigs[1])
    connect(scene.rigs[1], PCRF)
    assert sorted(reached + reached_in(scene, 3)) == ALL
    assert scene.pcrfs[0].one().result == c.SUCCESS


def test_members_are_reached_at_an_instance_that_joins_during_the_command():
    scene = Scene()
    scene.fleet.advance(8)
    scene.pgws[1].drop()
    scene.command()
    scene.fleet.advance(0.1)
    newcomer = Instance(scene.fleet, "proxy3.example.net", BY_APN)
    newcomer.now = scene.rigs[0].now
    newcomer.advance(0)
    newcomer.core.cluster.join(3)
    scene.rigs.append(newcomer)
    scene.fleet.tell_members()
    newcomer.connect(PCRF)
    scene.fail_over(1, to=3)
    assert reached_in(scene, 5) == ALL
    assert scene.pcrfs[0].one().result == c.SUCCESS
    assert not any(rig.core.cluster.bus.owed for rig in scene.rigs)


@pytest.mark.parametrize("room", [0, 1])
def test_a_survivor_that_was_full_takes_the_rest_once_it_has_room(room):
    scene = Scene()
    scene.rigs[2].reload(limits=Limits(sessions=2 + room))
    leave(scene, dead=True)
    scene.fleet.advance(5)
    assert len(held(scene)[2]) == 2 + room
    scene.rigs[2].reload(limits=Limits(sessions=100))
    scene.fleet.advance(3)
    assert held(scene) == [ALL[:2], [], ALL[2:]]


@pytest.mark.parametrize("later", [1, 600])
def test_a_group_that_was_deleted_does_not_return_with_a_dead_instances_sessions(later):
    gold = f"{PCRF};gold"
    scene = Scene(assign=[info(gold, JOIN)])
    scene.fleet.advance(9)
    scene.fleet.kill(scene.rigs[1])
    scene.pcrfs[0].send(scene.pcrfs[0].rar("0.0", info(gold, DELETE)))
    reached_in(scene, 1)
    scene.fleet.advance(later)
    scene.fail_over(1, to=2)
    scene.fleet.advance(1)
    assert "1.0" in held(scene)[2] and gold.encode() not in scene.rigs[2].table.groups
    told = scene.pcrfs[2].take()
    assert told and not any(gold.encode() in bytes(message) for message in told)


def test_a_command_does_not_wait_for_ever_for_a_move():
    scene = Scene()
    scene.fleet.lost = lambda sent: isinstance(sent.note, notes.Offered)
    leave(scene, dead=False)
    scene.fleet.advance(0.2)
    scene.command()
    reached_in(scene, 7.5)
    assert scene.pcrfs[0].one().failed_sessions == {"1.0", "1.1"}


def test_a_permit_counts_a_dead_instances_members_and_they_are_still_reached():
    scene = Scene(f"{BY_APN}\n[[permit]]\npeers = ['*']\nmax_sessions = 6")
    leave(scene, dead=True)
    scene.command()
    assert reached_in(scene, 2) == ALL


@either_way
@pytest.mark.parametrize("via", range(3))
def test_a_servers_request_goes_to_the_clients_new_instance(dead, via):
    scene = Scene()
    scene.fleet.lost = lambda sent: isinstance(sent.note, notes.Offered)
    pgw, pcrf = leave(scene, dead), scene.pcrfs[0 if dead and via == 1 else via]
    scene.fleet.advance(0.2)
    pcrf.send(pcrf.rar("1.0", rule("one")))
    assert [rar.session for rar in pgw.answer_all()] == ["1.0"]
    assert pcrf.one().result == c.SUCCESS


def test_a_request_that_a_dying_instance_was_passed_is_sent_again():
    scene = Scene()
    scene.rigs[1].alive = False
    pgw, pcrf = scene.fail_over(1, to=2), scene.pcrfs[0]
    scene.fleet.advance(0.2)
    pcrf.send(pcrf.rar("1.0", rule("one")))
    scene.fleet.kill(scene.rigs[1])
    scene.fleet.advance(0.1)
    assert [is_resent(rar) for rar in pgw.answer_all()] == [True]
    assert pcrf.one().result == c.SUCCESS


def test_one_survivor_delivers_a_dead_instances_terminations():
    scene, report = Scene(), usage(7)
    scene.pcrfs[1].drop()
    assert scene.pgws[1].ask(scene.pgws[1].ccr("1.0", 3, 1, report)).result == c.SUCCESS
    scene.fleet.kill(scene.rigs[1])
    scene.fleet.advance(11)
    [termination] = scene.pcrfs[0].answer_all()
    assert kind(termination) == ("1.0", 3, 1) and report in termination.avps
    assert (held(scene), scene.pcrfs[2].take()) == ([ALL[:2], ["1.1"], ALL[4:]], [])
    scene.fail_over(1, to=2)
    scene.fleet.advance(0.3)
    assert held(scene)[1:] == [[], ["1.1", *ALL[4:]]]


@either_way
def test_a_client_that_has_restarted_has_its_old_sessions_ended(dead):
    scene = Scene()
    scene.fleet.advance(8)
    pgw = leave(scene, dead, origin_state=2)
    scene.fleet.advance(0.5)
    assert scene.pcrfs[2].take() == []
    assert sorted(m.session for m in pgw.answer_all(c.UNKNOWN_SESSION_ID)) == ["1.0", "1.1"]
    scene.fleet.advance(0.1)
    assert sorted(m.session for m in scene.pcrfs[2].answer_all()) == ["1.0", "1.1"]


def test_a_server_that_restarted_while_the_instance_was_dead_is_asked():
    scene = Scene()
    scene.fleet.kill(scene.rigs[1])
    scene.fleet.advance(8)
    pcrf = reconnect(scene.pcrfs[2], origin_state=2)
    scene.fleet.advance(0.1)
    pcrf.answer_all(c.UNKNOWN_SESSION_ID)
    scene.fail_over(1, to=2)
    scene.fleet.advance(0.5)
    assert {m.session for m in pcrf.answer_all(c.UNKNOWN_SESSION_ID)} == {"1.0", "1.1"}
    assert scene.rigs[2].groups("1.0") == set()


def test_members_that_failed_at_a_dead_instance_rejoin_when_their_client_returns():
    scene = Scene()
    scene.fleet.advance(9)
    scene.fleet.kill(scene.rigs[1])
    scene.command()
    reached_in(scene, 0.5)
    assert scene.pcrfs[0].one().failed_sessions == {"1.0", "1.1"}
    scene.fail_over(1, to=2)
    scene.fleet.advance(0.5)
    assert [m.infos for m in scene.pcrfs[2].take()] == [{INTERNET: JOIN}] * 2


def test_the_server_is_told_again_if_an_old_copy_may_have_spoken_to_it():
    scene = Scene()
    scene.fleet.advance(8)
    scene.fleet.lost = lambda sent: isinstance(sent.note, notes.Taken)
    leave(scene, dead=False)
    scene.fleet.advance(2)
    scene.fleet.lost = lambda sent: False
    reached_in(scene, 20)
    told = scene.pcrfs[2].take()[:2]
    assert {m.session: m.infos for m in told} == {s: {INTERNET: JOIN} for s in ("1.0", "1.1")}


def test_a_session_that_ended_after_its_move_stays_ended_across_a_crash():
    scene = Scene()
    old, new = scene.rigs[1:]
    old.alive = False
    pgw = scene.fail_over(1, to=2)
    pgw.send(pgw.ccr("1.0", 3, 1))
    scene.fleet.advance(1.2)
    scene.pcrfs[2].answer_all()
    scene.fleet.revive(new)
    connect(new, "pgw1.example.net"), connect(new, PCRF)
    scene.fleet.revive(old)
    scene.fleet.advance(2.5)
    assert held(scene)[1:] == [[], ["1.1", *ALL[4:]]]
