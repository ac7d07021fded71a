"""What active instances do for each other, on virtual time."""

import random

import pytest

from proxy.core.cluster import notes
from proxy.wire import codes as c
from tests.daemon.cluster.fleet import ALL, CLUSTER, INTERNET, Fleet, Scene
from tests.support.messages import (
    ALL_GROUPS,
    CAPABLE,
    DELETE,
    LEAVE,
    RELEASE,
    command_for,
    info,
    rule,
    usage,
)
from tests.support.rig import BY_APN, PCRF, PCRF2


@pytest.mark.parametrize("via", range(3))
def test_a_command_at_any_instance_reaches_every_member_once(via):
    scene = Scene()
    scene.command(via=via)
    scene.fleet.advance(3)
    assert scene.reached() == ALL
    assert [[m.result for m in pcrf.take()] for pcrf in scene.pcrfs] == [
        [c.SUCCESS] if n == via else [] for n in range(3)
    ]
    assert not any(
        rig.core.operations.running or rig.core.cluster.commands.running for rig in scene.rigs
    )


@pytest.mark.parametrize("host", [CLUSTER, "proxy0.example.net", "proxy2.example.net"])
def test_naming_the_cluster_or_any_instance_addresses_all_clients(host):
    scene = Scene()
    pcrf = scene.pcrfs[0]
    pcrf.send(pcrf.rar("1.0", *command_for(INTERNET), host=host))
    assert scene.reached() == ALL


def test_naming_a_client_of_another_instance_gets_the_answer_under_its_name():
    scene = Scene()
    pcrf = scene.pcrfs[0]
    pcrf.send(pcrf.rar("1.0", *command_for(INTERNET), host="pgw1.example.net"))
    assert scene.reached() == ["1.0", "1.1"]
    assert pcrf.one().text(c.ORIGIN_HOST) == "pgw1.example.net"


def test_instances_never_share_an_end_to_end_id():
    scene = Scene()
    scene.command()
    assert len({m.end_to_end for pgw in scene.pgws for m in pgw.take()}) == 6


def test_all_failing_at_one_instance_is_a_partial_failure():
    scene = Scene()
    scene.command()
    scene.pgws[2].answer_all(5012)
    scene.reached(0, 1)
    answer = scene.pcrfs[0].one()
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {"2.0", "2.1"})
    assert [m.infos for m in scene.pcrfs[2].take()] == [{INTERNET: LEAVE}] * 2
    assert scene.rigs[1].groups("1.0") == {INTERNET}


def test_a_total_failure_deletes_the_group_everywhere():
    scene = Scene()
    scene.command()
    for pgw in scene.pgws:
        pgw.answer_all(5003)
    assert scene.pcrfs[0].one().result == 5003
    assert [rig.groups(f"{n}.0") for n, rig in enumerate(scene.rigs)] == [set()] * 3


def test_the_members_of_a_dead_instance_are_failed_and_it_hears_so_on_its_return():
    scene = Scene()
    scene.command()
    scene.fleet.kill(scene.rigs[2])
    scene.reached(0, 1)
    scene.fleet.advance(0.2)
    assert scene.pcrfs[0].one().failed_sessions == {"2.0", "2.1"}
    scene.fleet.revive(scene.rigs[2])
    scene.fleet.advance(0.2)
    assert scene.rigs[2].groups("2.0") == set()


def test_an_instance_that_hears_nothing_is_failed_in_bounded_time():
    scene = Scene()
    scene.rigs[2].hears = False
    scene.command()
    scene.reached(0, 1)
    scene.fleet.advance(7.4)
    assert scene.pcrfs[0].one().failed_sessions == {"2.0", "2.1"}


def test_members_that_cannot_be_read_fail_the_whole_command():
    scene = Scene()
    scene.fleet.kill(scene.rigs[2])
    scene.fleet.store_is_up = False
    scene.command()
    scene.reached(0, 1)
    scene.fleet.advance(7.3)
    answer = scene.pcrfs[0].take()[0]
    assert (answer.result, "cannot tell" in answer.error, answer.infos) == (5012, True, {})


def test_a_lost_note_is_repeated():
    scene = Scene()
    scene.rigs[2].hears = False
    scene.command()
    scene.rigs[2].hears = True
    scene.fleet.advance(1.2)
    assert scene.reached() == ALL
    assert scene.pcrfs[0].one().result == c.SUCCESS


def test_after_the_leaders_death_a_retransmission_repeats_nothing():
    scene = Scene()
    command = scene.command()
    assert scene.reached(1, 2) == ALL[2:]
    scene.fleet.kill(scene.rigs[0])
    scene.pcrfs[1].send(command.retransmitted())
    scene.fleet.advance(0.3)
    assert scene.reached(1, 2) == []
    assert scene.pcrfs[1].one().failed_sessions == {"0.0", "0.1"}


def test_a_retransmission_at_another_instance_gets_the_stored_answer():
    scene = Scene()
    command = scene.command()
    scene.reached()
    assert scene.pcrfs[2].ask(command.retransmitted()).result == c.SUCCESS
    assert scene.reached() == []


@pytest.mark.parametrize(("most", "result", "reached"), [(5, 5003, []), (6, 2001, ALL)])
def test_a_permit_counts_the_sessions_of_all_instances(most, result, reached):
    scene = Scene(f"{BY_APN}\n[[permit]]\npeers = ['*']\nmax_sessions = {most}")
    scene.command()
    assert (scene.reached(), scene.pcrfs[0].one().result) == (reached, result)


def test_terminations_go_singly_since_no_instance_has_the_whole_group():
    scene = Scene()
    scene.command(RELEASE, action=ALL_GROUPS)
    scene.reached()
    scene.pcrfs[0].take()
    for n, pgw in enumerate(scene.pgws):
        pgw.send(pgw.ccr(f"{n}.0", 3, 1), pgw.ccr(f"{n}.1", 3, 1, usage(5)))
        assert [m.group_avps for m in scene.pcrfs[n].answer_all()] == [[], []]
    assert not any(rig.table.sessions or rig.stored_sessions for rig in scene.rigs)


def test_a_deletion_reaches_every_instance():
    gold = f"{PCRF};gold"
    scene = Scene(assign=[info(gold)])
    scene.pcrfs[0].send(scene.pcrfs[0].rar("0.0", info(gold, DELETE)))
    assert scene.rigs[2].groups("2.1") == {INTERNET}


@pytest.mark.parametrize("dead", [False, True])
def test_a_client_that_fails_over_finds_its_session_its_server_and_its_numbers(dead):
    scene = Scene()
    scene.pcrfs[1].send(scene.pcrfs[1].rar("1.0", CAPABLE))  # the proxy spends number 1
    scene.pgws[1].answer_all()
    [own] = [m for m in scene.pcrfs[1].take() if m.is_request]
    scene.pcrfs[1].send(scene.pcrfs[1].accept(own))
    if dead:
        scene.fleet.kill(scene.rigs[1])
    other = scene.rigs[2].connect(PCRF2)
    pgw = scene.fail_over(1, to=2)
    pgw.send(pgw.ccr("1.0", 2, 1, usage(1)), pgw.ccr("1.0", 2, 2))
    seen = scene.pcrfs[2].take()
    assert ([m.number(c.CC_REQUEST_NUMBER) for m in seen], other.take()) == ([2, 3], [])
    scene.fleet.advance(0.2)
    assert scene.rigs[2].groups("1.0") == {INTERNET}
    assert b"1.0" in scene.rigs[2].stored_sessions and b"1.0" not in scene.rigs[1].stored_sessions
    assert not scene.rigs[2].core.cluster.claims.open


def test_another_client_cannot_take_a_session():
    scene = Scene()
    assert scene.pgws[2].ask(scene.pgws[2].ccr("1.0", 3, 1)).result == c.AUTHORIZATION_REJECTED
    assert "1.0" in scene.rigs[1].sessions()


def test_a_servers_request_finds_the_session_at_another_instance():
    scene = Scene()
    request = scene.pcrfs[0].send(scene.pcrfs[0].rar("2.0", rule("one")))
    assert scene.reached() == ["2.0"]
    answer = scene.pcrfs[0].one()
    assert (answer.result, answer.hop_by_hop) == (c.SUCCESS, request.hop_by_hop)
    assert "2.0" in scene.rigs[2].sessions()


def test_a_servers_request_gets_an_answer_if_that_instance_dies():
    scene = Scene()
    scene.pcrfs[0].send(scene.pcrfs[0].rar("2.0", rule("one")))
    scene.fleet.kill(scene.rigs[2])
    scene.fleet.advance(0.1)
    assert scene.pcrfs[0].one().result == c.UNABLE_TO_DELIVER


def test_a_servers_request_gets_an_answer_if_that_instance_is_silent():
    scene = Scene()
    scene.rigs[2].hears = False
    scene.pcrfs[0].send(scene.pcrfs[0].rar("2.0", rule("one")))
    scene.fleet.advance(10.3)
    assert scene.pcrfs[0].one().result == c.UNABLE_TO_DELIVER


def test_without_the_store_an_unknown_session_is_adopted():
    scene = Scene()
    scene.fleet.store_is_up = False
    pgw = scene.fail_over(1, to=2)
    pgw.send(pgw.ccr("1.0", 3, 1, usage(1)))
    assert scene.pcrfs[2].one().session == "1.0"


def test_a_clients_group_command_covers_its_sessions_at_every_instance():
    fleet, mine = Fleet(2), "pgw1.example.net;mine"
    pgws = [rig.connect("pgw1.example.net") for rig in fleet]
    pcrfs = [rig.connect(PCRF) for rig in fleet]
    for n, rig in enumerate(fleet):
        rig.open(pgws[n], pcrfs[n], f"s{n}", info(mine), application=c.NASREQ)
    pgws[0].send(pgws[0].str("s1", *command_for(mine)))
    assert [[m.session for m in pcrf.answer_all()] for pcrf in pcrfs] == [["s0"], ["s1"]]
    assert pgws[0].one().result == c.SUCCESS
    assert not any(rig.table.sessions for rig in fleet)


def test_an_outcome_and_a_deletion_are_repeated_until_they_are_heard():
    gold = f"{PCRF};gold"
    scene = Scene(assign=[info(gold)])
    scene.command()
    scene.fleet.lost = lambda sent: isinstance(sent.note, notes.Outcome | notes.Deleted)
    for pgw in scene.pgws:
        pgw.answer_all(5003)
    scene.pcrfs[0].send(scene.pcrfs[0].rar("0.0", info(gold, DELETE)))
    assert scene.rigs[2].groups("2.0") == {INTERNET, gold}
    scene.fleet.lost = lambda sent: False
    scene.fleet.advance(2.1)
    assert scene.rigs[2].groups("2.0") == set()
    assert not any(rig.core.cluster.bus.owed for rig in scene.rigs)


def test_a_repeated_deletion_spares_the_sessions_that_have_joined_since():
    gold = f"{PCRF};gold"
    scene = Scene(assign=[info(gold)])
    scene.fleet.lost = lambda sent: isinstance(sent.note, notes.Receipt)
    scene.pcrfs[0].send(scene.pcrfs[0].rar("0.0", info(gold, DELETE)))
    scene.rigs[2].open(scene.pgws[2], scene.pcrfs[2], "new", assign=[info(gold)])
    scene.fleet.advance(3)
    assert gold in scene.rigs[2].groups("new")


class Roamer:
    """A client with a link to every instance, and one session."""

    def __init__(self, application=c.GX):
        self.fleet, self.application, self.number = Fleet(), application, 0
        self.rigs = self.fleet.instances
        self.pgws = [rig.connect("pgw1.example.net") for rig in self.rigs]
        self.pcrfs = [rig.connect(PCRF) for rig in self.rigs]
        self.rigs[0].open(self.pgws[0], self.pcrfs[0], "s", application=application)

    def update(self, at, again=False):
        if again:
            self.last = self.last.retransmitted()
        else:
            self.number += 1
            pgw = self.pgws[at]
            self.last = pgw.ccr("s", 2, self.number) if self.application == c.GX else pgw.aar("s")
        self.pgws[at].send(self.last)
        self.wait(0)

    def wait(self, seconds):
        for _ in range(round(seconds * 10) + 1):
            for pcrf in self.pcrfs:
                for request in pcrf.take():
                    pcrf.send(pcrf.accept(request))
            self.fleet.advance(0.1 if seconds else 0)

    def holders(self):
        """Once all notes get through again."""
        self.fleet.lost = lambda sent: False
        for rig in self.rigs:
            rig.catch_up()
        self.wait(3.5)
        assert not any(rig.core.cluster.claims.open for rig in self.rigs)
        holders = [n for n, rig in enumerate(self.rigs) if rig.sessions()]
        assert all(self.rigs[n].groups("s") == {INTERNET} for n in holders), "it was adopted"
        return holders


@pytest.mark.parametrize("application", [c.GX, c.NASREQ])
@pytest.mark.parametrize("lost", [notes.Taken, notes.Released, (notes.Taken, notes.Released)])
@pytest.mark.parametrize("path", [(1, 0), (1, 0, 1), (1, 2), (1, 2, 0), (2, 1, 2, 0)])
def test_a_client_that_goes_back_and_forth_keeps_its_session(application, lost, path):
    client = Roamer(application)
    client.fleet.lost = lambda sent: isinstance(sent.note, lost)
    for at in path:
        client.update(at)
        client.wait(1.2)
    assert client.holders() == [path[-1]]


def test_an_old_taken_does_not_drop_a_session_that_has_come_back():
    client, sent = Roamer(), []
    client.fleet.lost = sent.append
    client.update(1)
    client.update(0)
    old = next(envelope for envelope in sent if isinstance(envelope.note, notes.Taken))
    client.rigs[1].core.cluster.bus.send(old.note, old.to)
    assert client.holders() == [0]


@pytest.mark.parametrize("again", [False, True])
def test_of_two_instances_that_take_a_session_at_once_one_keeps_it(again):
    client = Roamer()
    for rig in client.rigs:
        rig.backlog = []
    client.update(1)
    client.update(2, again)
    assert client.holders() in ([1], [2])
    assert [client.pgws[n].one().result for n in (1, 2)] == [c.SUCCESS] * 2


@pytest.mark.parametrize("seed", range(40))
def test_with_lost_and_late_notes_a_session_ends_up_where_its_client_is(seed):
    client, dice = Roamer(), random.Random(seed)
    client.fleet.lost = lambda sent: dice.random() < 0.3
    for _ in range(12):
        rig = dice.choice(client.rigs)
        if rig.backlog is None:
            rig.backlog = []
        else:
            rig.catch_up()
        client.update(at := dice.randrange(3))
        client.wait(1.2)  # for the answer
    assert client.holders() == [at]


def test_a_quick_command_costs_one_note_for_each_instance_and_a_lost_outcome_is_asked_for():
    scene, sent = Scene(), []
    scene.fleet.lost = lambda e: sent.append(type(e.note)) or isinstance(e.note, notes.Outcome)
    scene.command()
    scene.reached()
    assert sent == [notes.Command, notes.Progress, notes.Progress, notes.Outcome]
    scene.fleet.lost = lambda envelope: False
    scene.fleet.advance(2.2)
    assert not any(rig.core.operations.running for rig in scene.rigs)
