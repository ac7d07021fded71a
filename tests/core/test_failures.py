"""Each request that ends badly is remembered once, with its subscriber and who has decided."""

import tracemalloc

import pytest

from proxy.config.schema import Hide, Limits, Server
from proxy.core.groups import failed_members, operations
from proxy.core.groups.operator import OperatorCommand
from proxy.core.relay import failures
from proxy.policy import subscriber
from proxy.wire import codes as c
from tests.core.groups.scene import NORTH, SLOW, Scene, answer_each, clients, infos_of
from tests.support.messages import REALM, avp, command_for, experimental, info, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY, WALL, Rig

IMSI = "001010000000007"
SUBSCRIBER = avp(c.SUBSCRIPTION_ID, [avp(450, 1), avp(444, IMSI)])


def kept(rig):
    return rig.core.forwarder.failures.newest_first()[::-1]


def rows(rig):
    """The sender, the peer, the result, who has decided, and the IMSI."""
    return [
        (
            f.subject.sender.decode(),
            f.peer.decode(),
            f.result,
            f.decided_by.decode(),
            subscriber.describe(b"", f.subject.facts).get("imsi"),
        )
        for f in kept(rig)
    ]


def outcomes(rig):
    return {key: count for key, count in rig.core.forwarder.failures.outcomes().items() if count}


@pytest.fixture
def scene():
    return Scene(1, asks=[SUBSCRIBER])


def test_success_leaves_nothing(scene):
    scene.trip(scene.update("s0"))
    scene.push(scene.rar("s0", SLOW))
    scene.fan_out(scene.group_rar(SLOW))
    scene.trip(scene.termination("s0"))
    assert (kept(scene.rig), outcomes(scene.rig)) == ([], {"accepted": 1})


def test_a_rejected_attach(scene):
    scene.open("new", SUBSCRIBER, result=5030, says=[avp(c.ERROR_MESSAGE, "who?")])
    assert rows(scene.rig) == [(PGW, PCRF, 5030, PCRF, IMSI)]
    [failure] = kept(scene.rig)
    assert (failure.reason, failure.subject.session_id) == (b"who?", b"new")
    assert failure.time == WALL + scene.rig.now
    assert outcomes(scene.rig) == {"accepted": 1, "rejected": 1}


def test_a_vendors_result_and_the_host_that_has_set_it(scene):
    says = [experimental(5140), avp(c.ERROR_REPORTING_HOST, "spr.example.net")]
    scene.trip(scene.update("s0"), result=None, says=says)
    assert rows(scene.rig) == [(PGW, PCRF, 5140, "spr.example.net", IMSI)]
    assert kept(scene.rig)[0].vendor == c.VENDOR_3GPP


def test_no_result_is_a_failure_and_a_challenge_is_none():
    scene = Scene(0, c.NASREQ)
    scene.open("s", result=c.MULTI_ROUND_AUTH)
    assert not kept(scene.rig) and not outcomes(scene.rig)
    scene.open("s", result=None)
    assert rows(scene.rig) == [(PGW, PCRF, 0, PCRF, None)]
    assert outcomes(scene.rig) == {"rejected": 1}


@pytest.mark.parametrize("hide", [False, True])
def test_a_timeout_names_the_silent_peer_once(hide):
    scene = Scene(0, hide=Hide(servers=hide))
    scene.client.send(scene.opening("new", SUBSCRIBER))
    scene.rig.advance(5.2)
    scene.server.answer_all(c.UNABLE_TO_COMPLY)
    assert rows(scene.rig) == [(PGW, PCRF, 3002, PROXY, IMSI)]
    assert b"did not answer within timeouts.request" in kept(scene.rig)[0].reason
    assert outcomes(scene.rig) == {"timed_out": 1}


def test_a_lost_link_and_then_no_route(scene):
    scene.client.send(scene.update("s0"))
    scene.server.drop()
    scene.client.send(scene.update("s0"), scene.opening("new", SUBSCRIBER))
    assert rows(scene.rig) == [(PGW, PCRF, 3002, PROXY, IMSI)] * 3
    assert outcomes(scene.rig) == {"accepted": 1, "undelivered": 1}


@pytest.mark.parametrize(("servers", "peer"), [([PCRF], PCRF), ([PCRF, PCRF2], "")])
def test_with_no_route_the_peer_is_known_if_only_one_could_have_served(servers, peer):
    rig = Rig(server=tuple(Server(identity=name, realm=REALM) for name in servers))
    pgw = rig.connect(PGW)
    pgw.send(pgw.ccr("s", c.INITIAL_REQUEST, 0, SUBSCRIBER))
    assert rows(rig) == [(PGW, peer, 3002, PROXY, IMSI)]


@pytest.mark.parametrize("result", [c.SUCCESS, 5030])
def test_only_the_last_servers_answer_counts(result):
    scene = Scene(0)
    other = scene.rig.connect(PCRF2)
    scene.client.send(scene.opening("new", host=None))
    first, second = (scene.server, other) if scene.server.inbox else (other, scene.server)
    first.answer_all(c.TOO_BUSY)
    second.answer_all(result)
    last = second.identity
    assert rows(scene.rig) == [(PGW, last, 5030, last, None)] * (result == 5030)
    assert sum(outcomes(scene.rig).values()) == 1


def test_the_proxys_own_refusals():
    scene = Scene(1, asks=[SUBSCRIBER], limits=Limits(sessions=1))
    other = scene.rig.connect(PGW2)
    scene.client.send(scene.opening("new", SUBSCRIBER))
    scene.client.send(scene.opening("new", SUBSCRIBER).without(c.CC_REQUEST_NUMBER))
    other.send(scene.update("s0", client=other))
    assert rows(scene.rig) == [
        (PGW, "", c.TOO_BUSY, PROXY, IMSI),
        (PGW, "", c.MISSING_AVP, PROXY, IMSI),
        (PGW2, "", c.AUTHORIZATION_REJECTED, PROXY, IMSI),
    ]
    assert outcomes(scene.rig) == {"accepted": 1, "refused": 2}


def test_a_message_that_is_too_large(scene):
    header = b"\1\xff\xff\xfc" + bytes(scene.update("s0"))[4:20]
    scene.client.send(header)
    assert rows(scene.rig) == [(PGW, "", c.INVALID_MESSAGE_LENGTH, PROXY, None)]


def test_a_servers_requests(scene):
    scene.push(scene.rar("s0", SLOW), result=c.UNABLE_TO_COMPLY)
    scene.client.drop()
    scene.server.send(scene.rar("s0", SLOW))
    assert rows(scene.rig) == [(PCRF, PGW, 5012, PGW, IMSI), (PCRF, PGW, 3002, PROXY, IMSI)]


def test_an_application_that_is_only_relayed():
    rig = Rig()
    pcrf, pgw = (rig.connect(name, applications=[16777250]) for name in (PCRF, PGW))
    pgw.send(pgw.aar("s", SUBSCRIBER, application=16777250))
    pcrf.send(pcrf.answer(pcrf.one(), None, experimental(5065)))
    assert rows(rig) == [(PGW, PCRF, 5065, PCRF, IMSI)] and not outcomes(rig)


@pytest.mark.parametrize(("store_fails", "answered"), [(False, c.SUCCESS), (True, 3002)])
def test_a_termination_has_the_servers_result_whoever_owns_it(scene, store_fails, answered):
    scene.rig.store_fails = store_fails
    assert scene.trip(scene.termination("s0", usage(1)), result=c.TOO_BUSY)[1].result == answered
    assert rows(scene.rig) == [(PGW, PCRF, c.TOO_BUSY, PCRF, IMSI)]


def test_a_termination_that_waits_for_its_server(scene):
    scene.server.drop()
    assert scene.client.ask(scene.termination("s0")).result == c.SUCCESS
    scene.rig.advance(60, step=1)
    assert rows(scene.rig) == [(PGW, PCRF, 3002, PROXY, IMSI)]


@pytest.mark.parametrize("result", [c.SUCCESS, c.UNABLE_TO_COMPLY])
def test_an_own_request_that_is_repeated_counts_once(scene, result):
    scene.push(scene.rar("s0"))  # so the proxy sends a CCR-U
    scene.server.answer_all(c.TOO_BUSY)
    scene.rig.advance(0.1)
    assert len(scene.server.answer_all(result)) == 1
    assert rows(scene.rig) == [("", PCRF, 5012, PCRF, IMSI)] * (result != c.SUCCESS)
    assert {f.subject.request_type for f in kept(scene.rig)} <= {c.UPDATE_REQUEST}


def test_a_group_command_and_its_copy_and_not_its_retransmission(scene):
    command = scene.group_rar(SLOW)
    scene.fan_out(command, s0=c.UNABLE_TO_COMPLY)
    scene.server.send(command.retransmitted())
    assert rows(scene.rig) == [("", PGW, 5012, PGW, IMSI), (PCRF, "", 5012, PROXY, None)]
    assert {f.subject.operation for f in kept(scene.rig)} == {1}


def test_a_command_that_is_passed_whole():
    scene = Scene(2, asks=[SUBSCRIBER, info(NORTH)])
    scene.client.send(scene.update("s0", *command_for(NORTH)))
    whole = scene.server.one()
    scene.server.send(scene.server.answer(whole, c.UNABLE_TO_COMPLY, *infos_of(whole)))
    assert rows(scene.rig) == [("", PCRF, 5012, PCRF, None), (PGW, "", 5012, PROXY, None)]
    assert len(scene.rig.core.operations.failed_members.of(1).members) == 2


def operate(scene):
    command = OperatorCommand(scene.rig.core.tracker, (INTERNET.encode(),), True, 0.0)
    scene.rig.core.operations.start(command)
    scene.rig.settle()
    return command


@pytest.mark.parametrize("cancelled", [False, True])
def test_members_that_were_never_sent_a_copy(cancelled):
    scene = Scene(3, asks=[SUBSCRIBER], client=clients(window=1))
    operate(scene).cancelled = cancelled
    scene.rig.advance(5.5)
    assert rows(scene.rig) == [("", PGW, 3002, PROXY, IMSI)] * (1 if cancelled else 3)


def test_no_flood_hides_another_peers_attach_or_update():
    scene = Scene(100)
    noisy = scene.rig.connect(PGW2)
    scene.open("attach", result=5030)
    scene.trip(scene.update("s0"), result=5012)
    operate(scene)
    scene.client.answer_all(c.UNABLE_TO_COMPLY)
    noisy.reads = False
    noisy.send(*[noisy.ccr(f"n{n}", 1 + n % 2, 0, realm="nowhere") for n in range(12_000)])
    found = [(f.subject.sender.decode(), f.subject.session_id) for f in kept(scene.rig)]
    assert found[:2] == [(PGW, b"attach"), (PGW, b"s0")] and found[-1] == (PGW2, b"n11999")
    assert (PGW2, b"n0") not in found and (PGW2, b"n1") not in found


def test_the_size_is_bounded_whatever_a_peer_says():
    scene, large = Scene(0), "x" * 20_000
    says = [avp(c.ERROR_MESSAGE, large), avp(c.ERROR_REPORTING_HOST, large)]
    scene.open("s", avp(c.USER_NAME, large[:3000]), SUBSCRIBER, result=5030, says=says)
    scene.client.send(scene.opening(large, avp(c.USER_NAME, large), *[SUBSCRIBER] * 100))
    assert [row[-1] for row in rows(scene.rig)] == [IMSI, IMSI]
    for f in kept(scene.rig):
        assert sum(map(len, [f.reason, f.decided_by, f.subject.facts, f.subject.session_id])) < 2100


def test_a_full_table_takes_no_more_memory_than_its_bound():
    rig = Rig()
    pgw = rig.connect(PGW)
    requests = [bytes(pgw.ccr(f"{PGW};{n}", 1, 0, SUBSCRIBER)) for n in range(6000)]
    pgw.reads = False
    tracemalloc.start()
    try:
        pgw.send(*requests)
        taken = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 4000 < len(kept(rig)) < 6000 and taken < 1.1 * failures.MAX_BYTES


def test_a_commands_failed_members_are_kept_with_their_vendor():
    scene = Scene(3, asks=[SUBSCRIBER])
    scene.fan_out(scene.group_rar(SLOW), s1=5012, s2=[None, experimental(5001)])
    members = scene.rig.core.operations.failed_members.of(1).members
    assert sorted((m.session_id, m.peer, m.result, m.vendor) for m in members) == [
        (b"s1", PGW.encode(), 5012, 0),
        (b"s2", PGW.encode(), 5001, c.VENDOR_3GPP),
    ]


def test_kept_members_are_bounded_and_go_with_their_command():
    store, many = failed_members.FailedMembers(), 10**6
    member = failed_members.Member(bytes(1000), b"", b"", 5012, 0)
    for number in range(1, 11):
        store.add(number, (member for _ in range(many)), many)
    sizes = [len(store.of(number).members) for number in range(1, 11)]
    assert sizes == [0] * 7 + [failed_members.MAX_MEMBERS] * 3
    assert [many - store.of(number).omitted for number in range(1, 11)] == sizes

    scene = Scene(1)
    for _ in range(operations.MAX_RECENT + 1):
        operate(scene)
        answer_each(scene.client, s0=c.UNABLE_TO_COMPLY)
        scene.rig.advance(0.1)
    store = scene.rig.core.operations.failed_members
    assert not store.of(1).members and store.of(2).members
