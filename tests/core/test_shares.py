"""No peer uses up a table for the others, and what is kept of a peer has a bound in bytes."""

import pytest

from proxy.config.schema import Limits
from proxy.core.relay.shares import Recent
from proxy.wire import codes as c
from tests.core.exchanges import APN
from tests.core.groups.scene import SLOW, Scene, answer_each, take_answer
from tests.support.messages import CAPABLE, DELETE, Host, avp, command_for, info, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY

LARGE = avp(9999, bytearray(100_000), 0)


def results(scene, client, requests):
    client.send(*requests)
    scene.serve()
    return [answer.result for answer in client.take()]


@pytest.mark.parametrize("limit", ["sessions", "hosts"])
def test_a_client_that_fills_a_table_leaves_room_for_another(limit):
    scene = Scene(0, limits=Limits(**{limit: 64}))
    other = scene.rig.connect(PGW2)

    def openings(prefix):
        return [Host(f"{prefix}{n}").ccr(f"{prefix}{n}", 1, 0, APN, host=PCRF) for n in range(70)]

    greedy = results(scene, scene.client, openings("a"))
    assert 50 < greedy.count(c.SUCCESS) <= 56 and set(greedy) == {c.SUCCESS, c.TOO_BUSY}
    assert results(scene, other, openings("b")).count(c.SUCCESS) == 8
    assert f"limits.{limit} (64)" in scene.client.ask(openings("c")[0]).error


def test_a_client_on_its_own_has_all_of_limits_sessions():
    scene = Scene(64, limits=Limits(sessions=64))
    assert scene.client.ask(scene.opening("more")).error == "limits.sessions (64) is reached"


def test_a_clients_groups_leave_room_for_a_servers():
    scene = Scene(0, limits=Limits(groups=64))
    for n in range(70):
        scene.open(f"s{n}", CAPABLE, info(f"{PGW};{n}"))
    assert len(scene.rig.table.groups) == 56
    _, answer = scene.open("x", assigns=[info(f"{PCRF};gold")], client=scene.rig.connect(PGW2))
    assert answer.result == c.SUCCESS and f"{PCRF};gold" in scene.rig.groups("x")


def test_a_server_with_stuck_commands_leaves_a_place_for_another():
    scene = Scene(1, limits=Limits(group_commands=8))
    server, client = scene.rig.connect(PCRF2), scene.rig.connect(PGW2)
    scene.open("x", client=client, server=server)
    scene.server.send(*[scene.group_rar(SLOW) for _ in range(50)])
    assert {answer.result for answer in scene.server.take()} == {c.TOO_BUSY}
    server.send(server.rar("x", SLOW, *command_for(INTERNET), host=PROXY))
    answer_each(client)
    assert take_answer(server).result == c.SUCCESS


def test_a_client_that_floods_a_server_is_shed_before_a_quiet_one():
    scene = Scene(0, limits=Limits(pending=100))
    other = scene.rig.connect(PGW2)
    scene.client.send(*[scene.opening(f"s{n}") for n in range(200)])
    assert len(scene.server.take()) < 70
    assert scene.open("x", client=other)[1].result == c.SUCCESS


def test_idle_connections_from_one_address_do_not_push_out_anothers():
    rig = Scene(0, limits=Limits(handshakes=4)).rig
    real = rig.accept(PGW2)
    for _ in range(20):
        rig.accept("stranger").link.remote_address = "127.0.0.2"
    assert not real.closed and len(rig.core.peers.handshakes) == 4


def test_in_a_full_memory_the_peer_that_holds_most_loses_its_oldest():
    dropped = []
    recent = Recent(10, lambda key, value: dropped.append(key))
    recent.add("quiet", 1, until=100, peer=b"a")
    for n in range(12):
        recent.add(n, 1, until=100, peer=b"b")
    recent.add("late", 1, until=200, peer=b"a")
    assert dropped == [0, 1, 2, 3] and recent.incomplete_until == 100
    recent.expire(100)
    assert list(recent.entries) == ["late"]


def test_spellings_of_one_name_take_one_place():
    scene = Scene(1)
    before = len(scene.rig.core.tracker.endpoints.all)
    for n in range(1, 5):
        scene.trip(Host(PGW[:n].upper() + PGW[n:]).ccr("s0", c.UPDATE_REQUEST, n))
    assert len(scene.rig.core.tracker.endpoints.all) == before


@pytest.mark.parametrize(
    "key", [c.ORIGIN_HOST, c.ORIGIN_REALM, c.DESTINATION_HOST, c.DESTINATION_REALM]
)
def test_a_name_longer_than_any_real_one_is_refused_in_a_request_and_in_an_answer(key):
    scene = Scene(0)
    request = scene.opening("s0").without(key)
    request.avps.append(avp(key, "x" * 256))
    assert scene.client.ask(request).result == c.INVALID_AVP_VALUE
    scene.client.send(scene.opening("s1"))
    answer = scene.server.accept(scene.server.one()).without(key)
    answer.avps.append(avp(key, "x" * 256))
    scene.server.send(answer)
    assert scene.client.one().result == c.UNABLE_TO_DELIVER


def test_large_requests_that_wait_are_bounded_in_bytes_and_small_ones_go_on():
    scene = Scene(0, limits=Limits(send_buffer=1 << 20))
    for n in range(40):
        scene.client.send(scene.opening(f"s{n}", LARGE))
    assert len(scene.server.take()) == 21
    assert {answer.result for answer in scene.client.take()} == {c.TOO_BUSY}
    assert scene.open("small")[1].result == c.SUCCESS


def test_large_requests_that_have_timed_out_are_not_all_remembered():
    scene = Scene(0)
    for n in range(100):
        scene.client.send(scene.opening(f"s{n}", LARGE))
    scene.rig.advance(6, step=1)
    hop = scene.rig.core.forwarder.router.hops[PCRF.encode()]
    assert 0 < sum(len(kept.body) for kept in hop.expired.values()) < 5 << 20


def test_a_large_command_has_few_copies_out_however_many_hosts_it_goes_to():
    scene = Scene(0, limits=Limits(send_buffer=2 << 20))
    wires = [scene.rig.connect(f"pgw-{n}.example.net") for n in range(40)]
    for n, wire in enumerate(wires):
        scene.open(f"s{n}", client=wire)
    scene.server.send(scene.group_rar(SLOW, LARGE))
    copies = 0
    while asked := [wire for wire in wires if wire.inbox]:
        assert len(asked) <= 5
        copies += sum(len(answer_each(wire)) for wire in asked)
        scene.rig.advance(0.1)
    assert copies == 40 and take_answer(scene.server).result == c.SUCCESS


@pytest.mark.parametrize("result", [None, c.UNABLE_TO_COMPLY])
def test_a_termination_too_large_to_keep_stays_the_clients_and_is_logged(result):
    scene = Scene(1)
    scene.client.send(scene.termination("s0", usage(7), LARGE))
    if result:
        scene.server.send(scene.server.answer(scene.server.one(), result))
    else:
        scene.server.drop()
    assert scene.client.one().result == (result or c.UNABLE_TO_DELIVER)
    assert len(scene.rig.rejected_usage) == 1
    assert all(len(record[-1]) == 0 for record in scene.rig.stored_sessions.values())


def test_groups_that_open_at_once_do_not_pass_the_limit():
    scene = Scene(0, limits=Limits(groups=64))
    openings = [
        scene.opening(f"s{n}", CAPABLE, *[info(f"{PGW};{n}-{k}") for k in range(10)])
        for n in range(20)
    ]
    assert set(results(scene, scene.client, openings)) == {c.SUCCESS, c.RESOURCES_EXCEEDED}
    assert len(scene.rig.table.groups) <= 56


def test_a_late_answer_is_held_to_the_limits_on_groups():
    scene = Scene(1, limits=Limits(groups=64))
    scene.client.send(scene.update("s0"))
    update = scene.server.one()
    scene.rig.advance(scene.rig.config.timeouts.request + 0.3)
    scene.server.send(scene.server.accept(update, *[info(f"{PCRF};{n}") for n in range(500)]))
    assert scene.rig.groups("s0") == {INTERNET} and len(scene.rig.table.groups) == 1


def test_a_request_carries_only_a_few_of_the_deletions_that_wait():
    scene = Scene(1, asks=[CAPABLE])
    other, groups = scene.rig.connect(PCRF2), [f"{PGW};{n}" for n in range(40)]
    scene.open("x", CAPABLE, *map(info, groups), server=other)
    scene.trip(scene.update("s0", CAPABLE, *[info(group, DELETE) for group in groups]))
    carried = [scene.trip(scene.update("x", host=PCRF2), server=other)[0].infos for _ in range(4)]
    deleted = [[group for group in infos if infos[group] == DELETE] for infos in carried]
    assert [len(each) for each in deleted] == [16, 16, 8, 0]


def test_recent_entries_are_taken_from_the_peer_that_has_most():
    recent = Recent(90, lambda key, value: None)
    for peer in b"a", b"b", b"c":
        for n in range(45):
            recent.add((peer, n), n, 1e9, peer)
    assert all(28 <= len(recent.keys_of(peer)) <= 32 for peer in (b"a", b"b", b"c"))
