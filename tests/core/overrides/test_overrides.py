"""Overrides between a gateway and a server that knows no groups."""

import pytest
from msgspec import structs

from proxy.config import pcc_rules
from proxy.core.overrides import encoding
from proxy.core.overrides.override import Override
from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene, answer_each, clients, ids
from tests.daemon.cluster import fleet
from tests.support.faults import connect
from tests.support.messages import JOIN, avp, info, parse, rule
from tests.support.rig import INTERNET, PCRF, PGW

M = 1_000_000
UL, DL = c.APN_AGGREGATE_MAX_BITRATE_UL, c.APN_AGGREGATE_MAX_BITRATE_DL
BLOCK = encoding.predefined("block")
LANE = encoding.defined(
    pcc_rules.parse({"name": "r", "precedence": 1, "qci": 8, "priority": 9, "flow": {}})[0]
)


def ambr(up, down, *more):
    return avp(c.QOS_INFORMATION, [avp(UL, up, 0), avp(DL, down, 0), *more])


def rates(message):
    members = parse(message.get(c.QOS_INFORMATION) or b"")
    return tuple(int.from_bytes(member.data) for member in members)


def names(message, key):
    return [m.data.decode() for run in message.avps if run.key == key for m in parse(run.data)]


def removal(name):
    return avp(c.CHARGING_RULE_REMOVE, [avp(c.CHARGING_RULE_NAME, name)])


def report(*rules):
    failure = avp(c.PCC_RULE_STATUS, 1), avp(c.RULE_FAILURE_CODE, 1)
    return avp(c.CHARGING_RULE_REPORT, [*[avp(c.CHARGING_RULE_NAME, n) for n in rules], *failure])


def features(mask):
    return avp(c.SUPPORTED_FEATURES, [avp(c.FEATURE_LIST_ID, 1), avp(c.FEATURE_LIST, mask)])


def scene_of(count=1, *policy, **settings):
    return Scene(count, aware_server=False, assigns=policy or [ambr(50 * M, 100 * M)], **settings)


def add(rig, name="a", group=INTERNET, seconds=0, **effect):
    now = rig.core.node.epoch + rig.core.node.now
    override = Override(name, group.encode(), now, now + seconds if seconds else 0, **effect)
    command = rig.core.overrides.put(override, override.rate)
    rig.settle()
    return command


def remove(rig, name="a"):
    override = rig.core.tracker.overrides.table.in_force[name]
    rig.core.overrides.put(structs.replace(override, until=1.0), 0.0)
    rig.settle()


def pushed(scene, seconds=0.3):
    scene.rig.advance(seconds)
    return scene.client.answer_all()


def rates_within(scene, seconds):
    return [
        rates(request) for _ in range(seconds) for request in pushed(scene, 1) if rates(request)
    ]


def test_a_cap_reaches_present_and_later_members_and_is_undone():
    scene = scene_of(2)
    scene.open("other", apn="ims", assigns=[ambr(M, M)])
    command = add(scene.rig, max_up=M, max_down=2 * M)
    requests = pushed(scene)
    assert ids(requests) == ["s0", "s1"] and set(map(rates, requests)) == {(M, 2 * M)}
    assert {request.text(c.ORIGIN_HOST) for request in requests} == {PCRF}
    assert (command.succeeded, command.result) == (2, c.SUCCESS)
    assert rates(scene.open("later", assigns=[ambr(9 * M, M)])[1]) == (M, M)
    assert scene.is_quiet()
    remove(scene.rig)
    restored = {request.session: rates(request) for request in pushed(scene)}
    assert restored == {"s0": (50 * M, 100 * M), "s1": (50 * M, 100 * M), "later": (9 * M, M)}
    assert scene.is_quiet()


@pytest.mark.parametrize("way", ["rar", "answer", "group"])
def test_the_servers_later_rate_is_capped_and_is_the_one_that_returns(way):
    scene = Scene(1, assigns=[ambr(50 * M, 100 * M)])
    add(scene.rig, max_down=2 * M)
    pushed(scene)
    if way == "rar":
        seen = scene.push(scene.rar("s0", ambr(5 * M, 7 * M)))[0]
    elif way == "answer":
        seen = scene.trip(scene.update("s0"), ambr(5 * M, 7 * M))[1]
    else:
        [seen] = scene.fan_out(scene.group_rar(ambr(5 * M, 7 * M)))[0]
    assert rates(seen) == (5 * M, 2 * M) and scene.is_quiet()
    remove(scene.rig)
    assert list(map(rates, pushed(scene))) == [(5 * M, 7 * M)]


def test_a_group_aware_gateway_gets_copies_while_its_members_are_capped():
    scene = Scene(2, asks=[info(None, JOIN)], assigns=[ambr(9 * M, 9 * M)])
    [whole] = scene.fan_out(scene.group_rar(ambr(8 * M, 8 * M)))[0][:1]
    assert whole.get(c.GROUP_RESPONSE_ACTION)
    scene.client.answer_all()
    add(scene.rig, max_down=M)
    assert list(map(rates, pushed(scene))) == [(8 * M, M)] * 2
    copies, _ = scene.fan_out(scene.group_rar(ambr(7 * M, 7 * M)))
    assert list(map(rates, copies)) == [(7 * M, M)] * 2


def test_a_group_command_that_brings_a_first_rate_is_capped_too():
    scene = Scene(2, asks=[info(None, JOIN)])
    add(scene.rig, max_down=M)
    copies, _ = scene.fan_out(scene.group_rar(ambr(7 * M, 7 * M)))
    assert list(map(rates, copies)) == [(7 * M, M)] * 2


@pytest.mark.parametrize("way", ["rar", "group"])
def test_what_the_gateway_refuses_of_the_server_does_not_count(way):
    scene = Scene(1, assigns=[ambr(50 * M, 100 * M)])
    add(scene.rig, max_down=M, rules=(BLOCK,))
    pushed(scene)
    policy = rule("block"), ambr(5 * M, 5 * M)
    if way == "rar":
        scene.push(scene.rar("s0", *policy), result=c.UNABLE_TO_COMPLY)
    else:
        scene.fan_out(scene.group_rar(*policy), s0=c.UNABLE_TO_COMPLY)
    pushed(scene)
    remove(scene.rig)
    [request] = pushed(scene)
    assert rates(request) == (50 * M, 100 * M) and removal("block") in request.avps


def test_each_part_applies_where_it_can():
    scene = scene_of(1, avp(c.QOS_INFORMATION, [avp(DL, 9 * M, 0)]))
    add(scene.rig, max_up=M, max_down=M, rules=(BLOCK,))
    assert list(map(rates, pushed(scene))) == [(M,)]
    scene.push(scene.rar("s0", *[rule(f"{n:100}") for n in range(30)]))
    assert scene.is_quiet()


def test_a_rule_of_the_server_that_has_failed_gives_way():
    scene = scene_of(1, rule("block"))
    assert report("block") in scene.trip(scene.update("s0", report("block")))[0].avps
    add(scene.rig, rules=(BLOCK,))
    assert rule("block") in pushed(scene)[0].avps


def test_a_refusal_that_names_only_another_rule_is_tried_again():
    scene = scene_of()
    add(scene.rig, max_down=M)
    scene.client.send(scene.client.answer(scene.client.one(), c.UNABLE_TO_COMPLY, report("slow")))
    assert len(scene.serve()) == 1
    assert rates_within(scene, 5) == [(50 * M, M)]


def test_of_several_caps_the_lowest_holds():
    scene = scene_of()
    add(scene.rig, "a", max_up=3 * M, max_down=M)
    add(scene.rig, "b", max_up=2 * M, max_down=4 * M)
    assert rates(pushed(scene)[-1]) == (2 * M, M)
    remove(scene.rig, "a")
    assert list(map(rates, pushed(scene))) == [(2 * M, 4 * M)]


@pytest.mark.parametrize(
    ("cap", "expected"), [(M, (M, M)), (5000 * M, (M, 2**32 - 1, 5_000_000))], ids=["low", "high"]
)
def test_an_extended_rate_is_capped_too(cap, expected):
    full = ambr(M, 2**32 - 1, avp(c.EXTENDED_APN_AMBR_DL, 9_000_000, 0))
    scene = scene_of(1, full)
    add(scene.rig, max_down=cap)
    assert list(map(rates, pushed(scene))) == [expected]
    remove(scene.rig)
    assert full in pushed(scene)[0].avps


def test_a_conditional_rate_is_capped_and_not_erased():
    def conditional(rate):
        return avp(c.CONDITIONAL_APN_AMBR, [avp(DL, rate, 0), avp(c.RAT_TYPE, 1000, 0)], 0)

    scene = scene_of(1, ambr(M, 9 * M, conditional(8 * M)))
    add(scene.rig, max_down=M)
    assert ambr(M, M, conditional(M)) in pushed(scene)[0].avps


def test_a_session_that_leaves_the_group_is_restored():
    scene = scene_of()
    add(scene.rig, max_down=M, rules=(BLOCK,))
    pushed(scene)
    scene.trip(scene.update("s0", avp(c.CALLED_STATION_ID, "ims")))
    [request] = pushed(scene)
    assert rates(request) == (50 * M, 100 * M) and removal("block") in request.avps


def test_emergency_adopted_and_unknown_sessions_are_left_out():
    scene = scene_of(0, policy='[[group]]\nname = "all"')
    scene.open("sos", apn="SOS.mnc001.mcc001.gprs", assigns=[ambr(9 * M, 9 * M)])
    scene.open("no rate", assigns=[SLOW])
    scene.numbers["adopted"] = 5
    scene.trip(scene.update("adopted"), ambr(9 * M, 9 * M))
    add(scene.rig, group=INTERNET.replace("internet", "all"), max_down=M)
    assert scene.is_quiet()
    assert rates(scene.push(scene.rar("sos", ambr(8 * M, 8 * M)))[0]) == (8 * M, 8 * M)
    assert rates(scene.push(scene.rar("no rate", ambr(8 * M, 8 * M)))[0]) == (8 * M, M)


def test_rules_come_and_go_but_never_the_servers_own():
    scene = scene_of(3)
    scene.push(scene.rar("s1", rule("block")))
    add(scene.rig, rules=(BLOCK,))
    assert {r.session: r.avps[-1] for r in pushed(scene)} == dict.fromkeys(
        ["s0", "s2"], rule("block")
    )
    assert rule("block") in scene.open("later")[1].avps
    scene.push(scene.rar("s2", rule("block")))
    assert not scene.push(scene.rar("s0", removal("block")))[0].get(c.CHARGING_RULE_REMOVE)
    assert scene.is_quiet()
    remove(scene.rig)
    removed = {r.session: names(r, c.CHARGING_RULE_REMOVE) for r in pushed(scene)}
    assert removed == {"s0": ["block"], "later": ["block"]}


def test_its_rule_takes_the_place_of_the_servers_when_that_is_removed():
    scene = scene_of(1, rule("block"))
    add(scene.rig, rules=(BLOCK,))
    scene.push(scene.rar("s0", removal("block")))
    assert rule("block") in pushed(scene)[0].avps


def test_the_server_hears_no_report_on_a_rule_that_it_did_not_install():
    scene = scene_of(1, SLOW)
    add(scene.rig, rules=(BLOCK,))
    pushed(scene)
    assert report("slow") in scene.trip(scene.update("s0", report("block", "slow")))[0].avps
    assert scene.rig.core.node.counts["override_rule_failures"] == 1
    remove(scene.rig)
    pushed(scene)
    assert not scene.trip(scene.update("s0", report("block")))[0].get(c.CHARGING_RULE_REPORT)


def test_a_rule_that_the_gateway_refuses_is_a_failure_and_is_not_sent_again():
    scene = scene_of()
    command = add(scene.rig, rules=(BLOCK,))
    scene.client.send(scene.client.answer(scene.client.one(), c.SUCCESS, report("block")))
    assert len(command.failed) == 1 and scene.is_quiet()


@pytest.mark.parametrize(("mask", "sent"), [(0, None), (1, b"permit in ip"), (3, b"permit out ip")])
def test_a_definition_has_only_what_the_sessions_features_allow(mask, sent):
    scene = scene_of(1, features(mask))
    add(scene.rig, rules=(LANE,))
    requests = [bytes(request) for request in pushed(scene)]
    direction = (1080).to_bytes(4) + b"\x80"
    assert [(sent in r, direction in r) for r in requests] == [(True, mask == 3)] * bool(sent)


def test_it_expires_by_itself_also_across_a_crash():
    scene = scene_of(2, client=clients(window=1))
    add(scene.rig, seconds=100, max_down=M)
    scene.client.one()
    scene.rig.restart()
    scene.client = connect(scene.rig, PGW)
    assert rates_within(scene, 30) == [(50 * M, M)] * 2
    scene.rig.restart()
    scene.rig.advance(100, step=1)
    scene.client = connect(scene.rig, PGW)
    assert rates_within(scene, 30) == [(50 * M, 100 * M)] * 2


def test_a_gateway_that_was_away_or_busy_gets_it_later():
    scene = scene_of()
    scene.client.drop()
    command = add(scene.rig, max_down=M)
    scene.rig.advance(30, step=1)
    assert command.results == [c.UNABLE_TO_DELIVER]
    scene.client = connect(scene.rig, PGW)
    scene.rig.advance(1)
    assert rates(answer_each(scene.client, s0=c.UNABLE_TO_COMPLY)[0]) == (50 * M, M)
    assert rates_within(scene, 60) == [(50 * M, M)]


def test_it_is_paced():
    scene = scene_of(20)
    add(scene.rig, max_down=M, rate=10.0)
    sent = sum(len(pushed(scene, 0.1)) for _ in range(10))
    assert 9 <= sent <= 12


def test_instances_learn_of_an_override_and_of_its_end():
    scene = fleet.Scene(assign=[ambr(9 * M, 9 * M)])
    add(scene.rigs[0], group=fleet.INTERNET, max_down=M)
    scene.fleet.advance(4)
    assert [rates(r) for pgw in scene.pgws for r in pgw.answer_all()] == [(9 * M, M)] * 6
    scene.fleet.kill(scene.rigs[1])
    remove(scene.rigs[2])
    scene.fail_over(1, to=2)
    scene.fleet.advance(4)
    restored = [rates(r) for pgw in scene.pgws for r in pgw.answer_all() if rates(r)]
    assert restored == [(9 * M, 9 * M)] * 6
    scene.fleet.revive(scene.rigs[1])
    scene.fleet.advance(4)
    assert not any(rig.core.tracker.overrides.any_in_force for rig in scene.rigs)


def test_the_server_hears_of_its_own_rule_that_fails_with_an_overrides_rar():
    scene = scene_of(1, ambr(50 * M, 100 * M), rule("video"))
    add(scene.rig, max_down=M, rules=(BLOCK,))
    scene.client.send(scene.client.answer(scene.client.one(), c.SUCCESS, report("block", "video")))
    assert names(scene.server.one(), c.CHARGING_RULE_REPORT)[:-2] == ["video"]


def test_removal_ends_the_paced_operation_and_restores_at_its_own_pace():
    scene = scene_of(20)
    command = add(scene.rig, max_down=M, rate=2.0)
    capped = {m.session for _ in range(3) for m in pushed(scene, 1)}
    assert 4 <= len(capped) <= 8
    ended = structs.replace(command.override, until=1.0)
    scene.rig.core.overrides.put(ended, 1.0)
    first = pushed(scene, 1)
    assert command.cancelled and command.finished > 0 and len(first) <= 2
    rest = [m for _ in range(10) for m in pushed(scene, 1)]
    assert {m.session for m in first + rest} == capped


@pytest.mark.parametrize(("first_result", "restored"), [(c.SUCCESS, 8 * M), (c.TOO_BUSY, 7 * M)])
def test_a_repeated_rar_is_not_the_servers_latest_unless_it_had_been_refused(
    first_result, restored
):
    scene = scene_of()
    older, newer = (scene.rar("s0", ambr(rate * M, rate * M)) for rate in (7, 8))
    for request, result in (older, first_result), (newer, 2001), (older.retransmitted(), 2001):
        scene.server.send(request)
        scene.client.answer_all(result)
    add(scene.rig, max_down=M)
    pushed(scene)
    remove(scene.rig)
    assert list(map(rates, pushed(scene))) == [(restored, restored)]


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_crash_repeats_the_rar_only_for_the_last_members_of_a_running_operation(rate):
    scene = scene_of(20)
    add(scene.rig, max_down=M, rate=rate)
    capped = [m.session for _ in range(100) for m in pushed(scene, 0.1)]
    scene.rig.restart()
    scene.client = connect(scene.rig, PGW)
    later = [m.session for _ in range(60) for m in pushed(scene, 1) if rates(m)]
    assert set(capped + later) == set(scene.sessions)
    assert len(capped) >= 10 and len(set(capped) & set(later)) <= (3 if rate else 0)


def test_the_rate_in_the_answer_to_a_resent_update_counts_though_all_have_the_number_0():
    scene = scene_of()
    scene.numbers.clear()
    scene.trip(scene.update("s0").retransmitted(), ambr(7 * M, 7 * M))
    add(scene.rig, max_up=M, max_down=M)
    pushed(scene, 30)
    remove(scene.rig)
    assert rates_within(scene, 3) == [(7 * M, 7 * M)]
