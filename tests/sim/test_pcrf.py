import pytest
import trio

from proxy.sim import gx, traffic
from proxy.sim.pcrf import INITIAL_BITRATE, Outcome, Pcrf
from proxy.wire import answers, avp, codes, group_avps
from proxy.wire.group_avps import GroupAvps
from proxy.wire.message import HAS_GROUP_AVP, Message, build

RED, BLUE, GOLD = b"far.example.net;red", b"far.example.net;blue", b"pcrf.example.net;gold"
IDS = [b"s;0", b"s;1", b"s;2"]


def ccr(pcrf, session_id, kind, report=b"", **said):
    body = gx.credit_control(session_id, kind, 0) + answers.origin(b"pcef", b"example.net")
    body += report + group_avps.encode(GroupAvps(**said))
    request = Message(build(codes.REQUEST, codes.CREDIT_CONTROL, codes.GX, 1, 1, body))
    return Message(pcrf.serve(request))


def said_in(message):
    return group_avps.decode(message.only(group_avps.KEYS))


@pytest.fixture
def pcrf():
    """Three sessions in red and gold; the last also in blue."""
    pcrf = Pcrf(assign=lambda imsi: [b"gold"])
    for session_id in IDS:
        groups = (RED, BLUE) if session_id == IDS[2] else (RED,)
        ccr(pcrf, session_id, codes.INITIAL_REQUEST, assigned=groups, invites=True)
    return pcrf


@pytest.mark.parametrize(
    ("index", "invites", "groups"),
    [(10, True, (RED, GOLD)), (11, True, (RED,)), (10, False, (RED,))],
)
def test_accepts_offered_groups_and_adds_its_own_when_invited(index, invites, groups):
    pcrf = Pcrf(assign=traffic.tariff)
    report = gx.attach(traffic.subscriber(index))
    offer = {"capable": True, "assigned": (RED,), "invites": invites}
    answer = ccr(pcrf, b"s", codes.INITIAL_REQUEST, report, **offer)
    assert said_in(answer) == GroupAvps(capable=True, assigned=groups, invites=invites)
    assert pcrf.sessions[b"s"].groups == set(groups)


def test_a_plain_request_gets_a_plain_answer(pcrf):
    assert not ccr(pcrf, b"plain", codes.INITIAL_REQUEST).marks & HAS_GROUP_AVP
    assert ccr(pcrf, b"unknown", codes.UPDATE_REQUEST).result == 5002


@pytest.mark.parametrize(
    ("said", "groups"),
    [
        ({"removed": (BLUE,)}, {RED: set(IDS), GOLD: set(IDS)}),
        ({"removes_all": True}, {RED: set(IDS[:2]), GOLD: set(IDS[:2])}),
        ({"deleted": (RED,)}, {BLUE: {IDS[2]}, GOLD: set(IDS)}),
    ],
)
def test_removals_are_applied_and_echoed(pcrf, said, groups):
    assert said_in(ccr(pcrf, IDS[2], codes.UPDATE_REQUEST, **said)) == GroupAvps(**said)
    assert pcrf.groups == groups


def test_only_a_group_termination_ends_other_members(pcrf):
    ccr(pcrf, IDS[0], codes.TERMINATION_REQUEST, assigned=(RED,))
    assert list(pcrf.sessions) == IDS[1:]
    answer = ccr(pcrf, IDS[1], codes.TERMINATION_REQUEST, assigned=(RED,), action=1)
    assert (answer.result, said_in(answer).assigned) == (2001, (RED,))
    assert (pcrf.sessions, pcrf.groups) == ({}, {})


ECHO = group_avps.encode(GroupAvps(assigned=(RED, GOLD)))
FAILED = avp.encode(codes.FAILED_AVP, avp.encode(codes.SESSION_ID, IDS[1]))


@pytest.mark.parametrize(
    ("result", "extra", "retried", "red", "gold"),
    [
        (2001, ECHO, [], IDS, IDS),
        (2002, ECHO + FAILED, [IDS[1]], IDS, [IDS[0], IDS[2]]),
        (5012, ECHO, IDS, [], []),
        (2001, b"", IDS[1:], IDS, IDS),
    ],
    ids=["success", "partial failure", "total failure", "single-session fallback"],
)
async def test_retries_singly_what_a_group_rar_missed(
    pcrf, link, result, extra, retried, red, gold
):
    wire = await (await link(pcrf))()

    async def client():
        rar = await wire.receive()
        assert said_in(rar) == GroupAvps(True, group_avps.ALL_GROUPS, (RED, GOLD))
        await wire.answer(rar, result, extra)
        singles = [await wire.receive() for _ in retried]
        assert sorted(single.session_id for single in singles) == retried
        for single in singles:
            assert not single.marks & HAS_GROUP_AVP
            await wire.answer(single)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(client)
        assert await pcrf.set_bitrate([RED, GOLD], 8000) == Outcome(3, result, len(retried))
    assert [session.bitrate for session in pcrf.sessions.values()] == [8000] * 3
    assert (pcrf.members([RED]), pcrf.members([GOLD])) == (set(red), set(gold))


async def test_a_failed_retry_keeps_the_old_qos_or_ends_a_lost_session(pcrf, link):
    wire = await (await link(pcrf))()

    async def client():
        await wire.answer(await wire.receive(), 5012)
        for _ in IDS:
            rar = await wire.receive()
            await wire.answer(rar, dict(zip(IDS, (2001, 5012, 5002), strict=True))[rar.session_id])

    async with trio.open_nursery() as nursery:
        nursery.start_soon(client)
        await pcrf.set_bitrate([RED], 8000)
    bitrates = {session_id: session.bitrate for session_id, session in pcrf.sessions.items()}
    assert bitrates == {IDS[0]: 8000, IDS[1]: INITIAL_BITRATE}
