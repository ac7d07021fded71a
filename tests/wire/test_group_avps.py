"""The AVPs of RFC 9390 §7, as the proxy writes them and as it takes them."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import GOLD, NORTH, SLOW, Scene, ids
from tests.support.messages import CAPABLE, JOIN, LEAVE, Avp, avp, command_for, info, parse
from tests.support.rig import INTERNET, PROXY

VECTOR, ID, ACTION = avp(672, JOIN, 0), avp(673, INTERNET, 0), avp(674, 3, 0)

MALFORMED = {
    "no control vector": ([avp(671, [ID])], c.MISSING_AVP, 671),
    "empty info": ([avp(671, b"")], c.MISSING_AVP, 671),
    "short control vector": ([avp(671, [avp(672, b"\x11"), ID])], c.INVALID_AVP_VALUE, 671),
    "two control vectors": ([avp(671, [VECTOR, VECTOR, ID])], c.AVP_OCCURS_TOO_MANY_TIMES, 671),
    "two ids": ([avp(671, [VECTOR, ID, ID])], c.AVP_OCCURS_TOO_MANY_TIMES, 671),
    "empty id": ([avp(671, [VECTOR, avp(673, b"")])], c.INVALID_AVP_VALUE, 671),
    "id not UTF-8": ([avp(671, [VECTOR, avp(673, b"a;\xff")])], c.INVALID_AVP_VALUE, 671),
    "id too long": ([info("a;" + "x" * 511)], c.INVALID_AVP_VALUE, 671),
    "joins a deleted group": ([info(GOLD, 0x01)], c.INVALID_AVP_VALUE, 671),
    "cut short": ([avp(671, bytes(VECTOR) + bytes(ID)[:12])], c.INVALID_AVP_VALUE, 671),
    "action 0": ([avp(674, 0)], c.INVALID_AVP_VALUE, 674),
    "action 4": ([avp(674, 4)], c.INVALID_AVP_VALUE, 674),
    "long action": ([avp(674, bytes(8))], c.INVALID_AVP_VALUE, 674),
    "two actions": ([ACTION, ACTION], c.AVP_OCCURS_TOO_MANY_TIMES, 674),
    "short capability": ([avp(675, b"\1")], c.INVALID_AVP_VALUE, 675),
    "two capabilities": ([CAPABLE, CAPABLE], c.AVP_OCCURS_TOO_MANY_TIMES, 675),
}


def test_the_proxy_writes_codes_671_to_675_with_no_flag_set():
    offer, _ = Scene(0).open("s0")
    assert [(a.key, a.flags) for a in offer.group_avps] == [(675, 0), (671, 0), (671, 0)]
    assert offer.get(675) == b"\0\0\0\1"
    assert [parse(run) for run in offer.all(671)] == [[VECTOR, ID], [avp(672, 0x01, 0)]]


def test_a_group_of_the_proxy_begins_with_its_identity():
    offer, _ = Scene(0).open("s0", apn="ims")
    assert offer.infos.keys() == {f"{PROXY};ims", None}


@pytest.mark.parametrize("sender", ["client", "server"])
@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_group_avp_is_refused_and_changes_nothing(case, sender):
    avps, result, offender = MALFORMED[case]
    scene = Scene()
    if sender == "client":
        answer = scene.client.ask(scene.update("s0", info(NORTH), *avps))
    else:
        answer = scene.server.ask(scene.rar("s0", info(GOLD), *avps))
    assert (answer.result, answer.flags & c.ERROR) == (result, 0)
    assert [a.key for a in parse(answer.get(c.FAILED_AVP))] == [offender]
    assert scene.is_quiet()
    assert (scene.rig.groups("s0"), scene.rig.groups("s0", "client")) == ({INTERNET}, set())


@pytest.mark.parametrize(
    ("bad", "result"),
    [
        ([info(INTERNET, LEAVE)], c.INVALID_AVP_VALUE),
        ([info(INTERNET), info(GOLD, 0)], c.INVALID_AVP_VALUE),
        ([info(INTERNET, 0x01)], c.INVALID_AVP_VALUE),
        ([info()], c.MISSING_AVP),
    ],
)
def test_a_group_command_needs_an_id_and_both_flags(bad, result):
    scene = Scene()
    answer = scene.server.ask(scene.rar("s0", SLOW, *bad, ACTION))
    assert answer.result == result and answer.get(c.FAILED_AVP)
    assert scene.is_quiet()
    assert scene.reached(INTERNET) == scene.sessions


def test_a_malformed_group_avp_in_an_answer_counts_as_none():
    scene = Scene(1)
    _, answer = scene.open("s1", says=[info(INTERNET), avp(671, [ID])])
    assert (answer.result, answer.group_avps) == (c.SUCCESS, [])
    assert scene.reached(INTERNET) == ["s0"]


@pytest.mark.parametrize(
    "lenient",
    [
        avp(671, [avp(672, JOIN), avp(673, INTERNET)]),
        avp(671, [VECTOR, ID], 0x20),
        avp(671, [ID, VECTOR]),
        avp(671, [VECTOR, ID, avp(9999, "extension", 0)]),
        info(INTERNET, JOIN | 0x8000_0102),
    ],
    ids=["M bit", "P bit", "any order", "extension AVP", "unknown control flags"],
)
def test_harmless_variations_are_understood(lenient):
    scene = Scene()
    copies, answer = scene.fan_out(scene.rar("s0", SLOW, lenient, ACTION))
    assert (ids(copies), answer.result) == (scene.sessions, c.SUCCESS)


@pytest.mark.parametrize("status", [0x00, 0x10])
def test_the_status_flag_means_nothing_without_an_id(status):
    scene = Scene(0, policy="")
    _, answer = scene.open("s0", info(None, 0x01 | status), assigns=[info(GOLD)])
    assert answer.infos[GOLD] == JOIN
    scene.trip(scene.update("s0"), says=[info(None, status)])
    assert scene.rig.groups("s0") == set()


def test_a_vendors_avp_with_the_same_code_is_not_a_group_avp():
    scene, foreign = Scene(), Avp(c.TGPP | 671, b"anything")
    copies, _ = scene.fan_out(scene.rar("s0", foreign, *command_for(INTERNET)))
    assert [foreign in copy.avps for copy in copies] == [True] * 3
