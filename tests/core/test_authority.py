"""What a peer may do follows from its link, whatever names it writes."""

import pytest

from proxy.config.schema import Client, Server
from proxy.wire import codes as c
from tests.core.exchanges import APN, INVITE, quiet, told
from tests.core.groups.scene import GOLD, NORTH, SLOW, Scene, answer_each, ids, take_answer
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
    usage,
)
from tests.support.rig import BY_APN, INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY, Rig

FAR = "far.example.net"
WITH_AGENT = (Client(identity="pgw*"), Client(identity="dra.example.net", agent=True))


@pytest.mark.parametrize("owner", [PGW, FAR])
def test_a_client_cannot_delete_a_group_by_writing_its_owners_name(owner):
    scene, group = Scene(0, client=WITH_AGENT), f"{owner};north"
    link = scene.client if owner == PGW else scene.rig.connect("dra.example.net")
    scene.trip(Host(owner).ccr("s0", 1, 0, CAPABLE, info(group), host=PCRF), client=link)
    other = scene.rig.connect(PGW2)
    forged = Host(owner).ccr("x", 1, 0, CAPABLE, info(group, DELETE), host=PCRF)
    assert group not in scene.trip(forged, client=other)[0].infos
    assert group not in scene.trip(Host(owner).ccr("s0", 2, 1), client=link)[0].infos
    assert group in scene.rig.groups("s0") & scene.rig.groups("s0", "client")


def test_a_host_behind_a_client_deletes_a_group_that_has_only_its_own_sessions():
    scene, group = Scene(0), f"{FAR};north"
    scene.trip(Host(FAR).ccr("s0", 1, 0, CAPABLE, info(group), host=PCRF))
    forwarded, _ = scene.trip(Host(FAR).ccr("s0", 2, 1, CAPABLE, info(group, DELETE)))
    assert forwarded.infos[group] == DELETE and group not in scene.rig.groups("s0")


@pytest.mark.parametrize("owner", [PCRF, FAR])
def test_a_server_cannot_delete_a_group_at_the_clients_by_writing_its_owners_name(owner):
    group = f"{owner};gold"
    scene = Scene(1, asks=[CAPABLE, INVITE], assigns=[info(group)])
    other = scene.rig.connect(PCRF2)
    scene.open("x", CAPABLE, INVITE, server=other)
    other.send(Host(owner).rar("x", SLOW, info(group, DELETE), host=PGW))
    assert scene.client.one().infos.get(group) != DELETE
    assert group in scene.rig.groups("s0") & scene.rig.groups("s0", "client")


@pytest.mark.parametrize("extra", [(), command_for(f"{PGW2};x"), [info(NORTH, 0x01)]])
def test_no_usage_is_logged_under_another_clients_session(extra):
    scene = Scene(1)
    other = scene.rig.connect(PGW2)
    assert other.ask(other.ccr("s0", c.UPDATE_REQUEST, 1, usage(5), *extra)).result > 5000
    assert scene.rig.rejected_usage == []


def test_logged_usage_names_the_link_that_it_came_by():
    scene = Scene(0)
    other = scene.rig.connect(PGW2)
    scene.trip(Host(PGW).ccr("gone", 3, 1, usage(5)), result=c.UNABLE_TO_COMPLY, client=other)
    assert [entry.peer for entry in scene.rig.rejected_usage] == [PGW2]


def test_an_answer_cannot_speak_for_another_session():
    scene = Scene(1)
    other = scene.rig.connect(PGW2)
    scene.open("x", client=other)
    scene.server.send(scene.rar("x", SLOW, host=PGW2))
    answer = other.answer(other.one(), c.UNKNOWN_SESSION_ID, usage(5))
    answer.avps[0] = avp(c.SESSION_ID, "s0")
    other.send(answer)
    assert take_answer(scene.server).session == "x" and "s0" in scene.rig.sessions()


@pytest.mark.parametrize("result", [c.REDIRECT_INDICATION, c.TOO_BUSY, c.UNABLE_TO_DELIVER])
def test_a_clients_answer_sends_no_request_to_another_client(result):
    scene = Scene(0)
    other = scene.rig.connect(PGW2)
    scene.server.send(scene.rar("unknown", SLOW, host=None))
    [asked] = [wire for wire in (scene.client, other) if wire.inbox]
    [spared] = {scene.client, other} - {asked}
    asked.send(asked.answer(asked.one(), result, avp(c.REDIRECT_HOST, f"aaa://{spared.identity}")))
    assert spared.inbox == [] and scene.server.one().result == result


def test_no_peer_can_take_a_session_id_that_is_anothers_to_make():
    scene, name = Scene(0), f"{PGW};1"
    scene.open(name, client=scene.rig.connect(PGW2))
    scene.client.send(scene.client.ccr(name, c.INITIAL_REQUEST, 0, APN, host=PCRF))
    assert [m.number(c.CC_REQUEST_TYPE) for m in scene.serve()] == [3, 1]
    assert scene.client.one().result == c.SUCCESS


JOINS = f'{BY_APN}\n[[join]]\npeers = "pgw1*"\ngroups = "{PROXY};trial"\n'


@pytest.mark.parametrize(
    ("policy", "client", "group", "allowed"),
    [
        (BY_APN, PGW, GOLD, True),
        (JOINS, PGW, NORTH, True),
        (JOINS, PGW, f"{PROXY};trial", True),
        (JOINS, PGW, GOLD, False),
        (JOINS, PGW, f"{PROXY};vip", False),
        (JOINS, PGW2, f"{PGW2};own", False),
        (JOINS + "own = false", PGW, NORTH, False),
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_the_policy_says_which_groups_a_client_may_join(policy, client, group, allowed, first):
    scene = Scene(0, policy=policy)
    wire = scene.client if client == PGW else scene.rig.connect(client)
    forwarded, answer = scene.open("s0", CAPABLE, info(group) if first else INVITE, client=wire)
    if not first:
        forwarded, answer = scene.trip(scene.update("s0", info(group), client=wire), client=wire)
    assert (group in forwarded.infos, answer.infos[group]) == (allowed, JOIN if allowed else LEAVE)
    assert scene.rig.groups("s0") == {INTERNET} | ({group} if allowed else set())


def test_a_join_goes_by_the_link_and_not_by_the_origin_host():
    scene = Scene(0, policy=JOINS)
    other, trial = scene.rig.connect(PGW2), f"{PROXY};trial"
    forged = Host(PGW).ccr("x", 1, 0, CAPABLE, info(trial), host=PCRF)
    assert trial not in scene.trip(forged, client=other)[0].infos
    assert trial not in told(quiet(scene.rig, other, scene.server)[1], "x")


@pytest.mark.parametrize(
    ("joining", "reached", "result"), [(0, 2, 2001), (1, 3, 2001), (5, 3, 2002)]
)
def test_a_permit_counts_members_and_not_other_sessions_that_are_opening(joining, reached, result):
    permit = f'{BY_APN}\n[[permit]]\npeers = "{PCRF}"\nmax_sessions = 3'
    scene = Scene(2, assigns=[info(GOLD)], policy=permit)
    scene.client.send(*[scene.opening(f"new{n}") for n in range(10)])
    opening = scene.server.take()
    scene.server.send(scene.group_rar(SLOW, groups=[GOLD]))
    scene.server.send(*[scene.server.accept(m, info(GOLD)) for m in opening[:joining]])
    scene.server.send(*map(scene.server.accept, opening[joining:]))
    assert len(ids(answer_each(scene.client))) == reached
    assert take_answer(scene.server).result == result


def test_a_server_cannot_delete_a_group_by_writing_a_clients_name_or_the_proxys():
    scene = Scene(2, asks=[CAPABLE, info(NORTH)])
    scene.push(Host(PGW).rar("s0", SLOW, CAPABLE, info(NORTH, DELETE), host=PGW))
    scene.client.send(scene.update("s0"))
    scene.server.send(Host(PROXY).answer(scene.server.one(), c.SUCCESS, info(INTERNET, DELETE)))
    assert scene.rig.groups("s1") == scene.rig.groups("s1", "client") == {INTERNET, NORTH}


def test_a_wrong_realm_from_one_client_is_not_used_for_anothers_session():
    rig = Rig(server=(Server(identity="dra", realm=REALM, realms=("*",), agent=True),))
    agent, pgw, other, far = (
        rig.connect("dra"),
        rig.connect(PGW),
        rig.connect(PGW2),
        Host(FAR, "far"),
    )
    other.send(other.ccr("x", 1, 0, host=FAR, realm="wrong"))
    agent.send(agent.answer(agent.one(), c.UNABLE_TO_DELIVER))
    pgw.send(pgw.ccr("s0", 1, 0, host=FAR, realm="far"))
    agent.send(far.accept(agent.one()))
    pgw.one()
    agent.send(far.rar("s0", SLOW, host=PGW))
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    rig.advance(30, step=1)
    own = [request for request in agent.take() if request.is_request and request.session == "s0"]
    assert {request.text(c.DESTINATION_REALM) for request in own} == {"far"}


def test_sessions_that_may_not_join_a_group_do_not_count_against_its_permit():
    policy = f'{BY_APN}\n[[join]]\npeers = "pgw*"\n[[permit]]\npeers = "*"\nmax_sessions = 3'
    scene = Scene(1, policy=policy, assigns=[info(GOLD)])
    scene.client.send(*[scene.opening(f"x{n}", CAPABLE, info(GOLD)) for n in range(5)])
    assert not any(GOLD in request.infos for request in scene.server.take())
    scene.server.send(scene.group_rar(SLOW, groups=[GOLD]))
    assert ids(scene.client.take()) == ["s0"]
