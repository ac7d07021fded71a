"""The re-authorizations that follow a group RAR (RFC 9390 §4.4.1, §7.4, Appendix A)."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import FILTER, GOLD, IMS, SILVER, SLOW, Scene, ids, infos_of, limited
from tests.support.messages import (
    ALL_GROUPS,
    DELETE,
    JOIN,
    LEAVE,
    PER_GROUP,
    PER_SESSION,
    avp,
    info,
    usage,
)
from tests.support.rig import INTERNET, PGW2


def followed_up(scene, action=ALL_GROUPS, groups=(INTERNET,), **avps):
    """Runs a group RAR, and returns the client's requests that follow it."""
    copies, answer = scene.fan_out(scene.group_rar(groups=groups, action=action))
    assert answer.result == c.SUCCESS
    requests = [scene.update(session, *avps.get(session, ())) for session in ids(copies)]
    scene.client.send(*requests)
    return requests


def is_group_command(request):
    return request.get(c.GROUP_RESPONSE_ACTION) is not None


def test_all_groups_makes_one_request_whose_answer_serves_every_member():
    scene = Scene(2, c.NASREQ)
    scene.open("s2", apn="ims")
    requests = followed_up(scene, ALL_GROUPS, [INTERNET, IMS])
    merged = scene.server.one()
    assert (merged.command, merged.infos) == (c.AA, {INTERNET: JOIN, IMS: JOIN})
    assert merged.session in ids(requests) and is_group_command(merged)
    assert scene.client.inbox == []
    scene.server.send(scene.server.accept(merged, FILTER))
    answers = sorted(scene.client.take(), key=lambda answer: answer.session)
    for request, answer in zip(requests, answers, strict=True):
        assert (answer.hop_by_hop, answer.end_to_end) == (request.hop_by_hop, request.end_to_end)
        assert (answer.session, answer.result, answer.group_avps) == (request.session, 2001, [])
        assert FILTER in answer.avps
    assert scene.is_quiet()


def test_per_group_makes_one_request_for_each_group():
    scene = Scene(2, c.NASREQ)
    scene.open("s2", apn="ims")
    followed_up(scene, PER_GROUP, [INTERNET, IMS])
    merged = {tuple(request.infos): request.session for request in scene.serve()}
    assert merged.keys() == {(INTERNET,), (IMS,)} and merged[IMS,] == "s2"
    assert ids(scene.client.take()) == ["s0", "s1", "s2"]


def test_per_session_forwards_one_request_for_each_session():
    scene = Scene(3, c.NASREQ, assigns=[info(GOLD)])
    followed_up(scene, PER_SESSION, [INTERNET, GOLD])
    requests = scene.serve()
    assert ids(requests) == ids(scene.client.take()) == scene.sessions
    assert not any(map(is_group_command, requests))


def test_no_member_gets_another_subscribers_avps():
    scene = Scene(3, c.NASREQ)
    followed_up(scene)
    merged = scene.server.one()
    personal = [avp(c.USER_NAME, "alice"), avp(c.FRAMED_IP_ADDRESS, bytes(4)), avp(c.CLASS, "a")]
    scene.server.send(scene.server.accept(merged, *personal))
    found = {m.session: [a for a in m.avps if a in personal] for m in scene.client.take()}
    assert found == {"s0": [], "s1": [], "s2": [], merged.session: personal}


def test_each_answer_has_its_own_proxy_info():
    scene = Scene(2, c.NASREQ)
    states = {s: [avp(c.PROXY_INFO, [avp(c.PROXY_STATE, s)])] for s in scene.sessions}
    followed_up(scene, **states)
    assert len(scene.serve()) == 1
    found = {m.session: [a for a in m.avps if a.key == c.PROXY_INFO] for m in scene.client.take()}
    assert found == states


@pytest.mark.parametrize(
    "news",
    [
        avp(c.USER_PASSWORD, "secret"),
        avp(c.CLASS, "own"),
        avp(99999, "unknown"),
        avp(c.CALLED_STATION_ID, "ims"),
    ],
    ids=["credentials", "Class", "unknown AVP", "changed value"],
)
def test_a_request_with_news_is_forwarded_alone(news):
    scene = Scene(3, c.NASREQ)
    followed_up(scene, s1=[news])
    [alone] = [request for request in scene.serve() if news in request.avps]
    assert alone.session == "s1" and not is_group_command(alone)
    assert ids(scene.client.take()) == scene.sessions


@pytest.mark.parametrize("avps", [[], [usage(5)]], ids=["bare", "usage"])
@pytest.mark.parametrize("application", [c.GX, c.GY])
def test_a_ccr_u_is_never_merged(application, avps):
    scene = Scene(2, application)
    followed_up(scene, s0=avps, s1=avps)
    requests = scene.server.take()
    assert ids(requests) == scene.sessions and not any(map(is_group_command, requests))


def test_on_gx_no_follow_up_is_awaited_or_made_up():
    scene = Scene()
    scene.fan_out(scene.group_rar(SLOW, action=ALL_GROUPS))
    assert scene.is_quiet()


def test_the_group_request_waits_for_the_group_answer_but_no_client_waits_long():
    scene = Scene(2, c.NASREQ)
    scene.server.send(scene.group_rar(action=ALL_GROUPS))
    first, _ = scene.client.take()
    scene.client.send(scene.client.answer(first), scene.update(first.session))
    scene.rig.advance(1.8)
    assert scene.server.inbox == []
    scene.rig.advance(0.4)
    alone = scene.server.one()
    assert alone.session == first.session and not is_group_command(alone)


def test_a_slow_group_answer_lets_the_held_requests_go_alone():
    scene = Scene(2, c.NASREQ)
    followed_up(scene)
    merged = scene.server.one()
    scene.rig.advance(2.2)
    assert ids(scene.serve()) == ids(scene.client.take()) == scene.sessions
    scene.server.send(scene.server.accept(merged))
    assert scene.is_quiet()


def test_a_straggler_holds_up_nobody_and_is_answered_from_the_same_answer():
    scene = Scene(2, c.NASREQ)
    scene.fan_out(scene.group_rar(action=ALL_GROUPS))
    scene.client.send(scene.update("s0"))
    scene.rig.advance(1)
    scene.server.send(scene.server.accept(scene.server.one(), FILTER))
    assert scene.client.one().session == "s0"
    assert FILTER in scene.client.ask(scene.update("s1")).avps
    assert scene.is_quiet()


def test_only_the_first_request_after_the_rar_is_a_follow_up():
    scene = Scene(2, c.NASREQ)
    followed_up(scene)
    scene.serve()
    scene.client.take()
    assert not is_group_command(scene.trip(scene.update("s0"))[0])


def test_a_termination_in_place_of_the_follow_up_is_forwarded():
    scene = Scene(2, c.NASREQ)
    scene.fan_out(scene.group_rar(action=ALL_GROUPS))
    assert scene.trip(scene.termination("s0"))[0].infos == {}


def test_nothing_is_merged_while_the_group_has_members_outside_the_scope():
    scene = Scene(2, c.NASREQ)
    scene.open("t0", client=scene.rig.connect(PGW2))
    scene.fan_out(scene.group_rar(action=ALL_GROUPS, host=scene.client.identity))
    assert not is_group_command(scene.trip(scene.update("s0"))[0])


def test_members_that_the_group_answer_fails_go_singly_and_leave_the_group():
    scene = Scene(3, c.NASREQ)
    followed_up(scene)
    scene.server.send(limited(scene.server, scene.server.one(), "s1"))
    assert {m.session: m.result for m in scene.client.take()} == {"s0": 2001, "s2": 2001}
    [alone] = scene.serve()
    assert (alone.session, alone.infos[INTERNET], is_group_command(alone)) == ("s1", LEAVE, False)
    assert scene.client.one().session == "s1"


def test_after_a_failed_group_answer_each_session_gets_its_own_verdict():
    scene = Scene(2, c.NASREQ)
    followed_up(scene)
    merged = scene.server.one()
    scene.server.send(scene.server.answer(merged, c.AUTHORIZATION_REJECTED, *infos_of(merged)))
    results = {"s0": c.SUCCESS, "s1": c.AUTHORIZATION_REJECTED}
    scene.server.send(*[scene.server.answer(m, results[m.session]) for m in scene.server.take()])
    assert {m.session: m.result for m in scene.client.take()} == results
    scene.rig.advance(11)
    assert set(ids(scene.client.answer_all(c.UNKNOWN_SESSION_ID))) == {"s1"}
    assert scene.rig.sessions() == {"s0"}


def test_the_proxy_deletes_its_own_group_after_its_command_failed_for_all():
    scene = Scene(2, c.NASREQ)
    followed_up(scene)
    merged = scene.server.one()
    scene.server.send(scene.server.answer(merged, c.UNABLE_TO_COMPLY, *infos_of(merged)))
    assert DELETE in [request.infos.get(INTERNET) for request in scene.serve()]


def test_after_a_fallback_the_other_requests_go_singly():
    scene = Scene(3, c.NASREQ)
    followed_up(scene)
    merged = scene.server.one()
    scene.server.send(scene.server.answer(merged, c.SUCCESS, FILTER))
    assert scene.client.one().session == merged.session
    assert sorted([merged.session, *ids(scene.serve())]) == scene.sessions


def test_a_deletion_in_the_group_answer_is_applied():
    scene = Scene(2, c.NASREQ, assigns=[info(GOLD), info(SILVER)])
    followed_up(scene, groups=[GOLD])
    scene.server.send(scene.server.accept(scene.server.one(), info(SILVER, DELETE)))
    assert scene.rig.groups("s0") == scene.rig.groups("s1") == {INTERNET, GOLD}


def test_a_follow_up_to_a_later_command_does_not_get_the_earlier_answer():
    scene = Scene(2, c.NASREQ)
    scene.fan_out(scene.group_rar(action=ALL_GROUPS))
    scene.client.send(scene.update("s0"))
    scene.rig.advance(1)
    scene.server.send(scene.server.accept(scene.server.one(), avp(c.FILTER_ID, "old")))
    scene.client.take()
    followed_up(scene)
    scene.server.send(scene.server.accept(scene.server.one(), FILTER))
    assert [answer.all(c.FILTER_ID) for answer in scene.client.take()] == [[b"slow"]] * 2


def test_a_session_that_joined_late_is_not_re_authorized_with_the_group():
    scene = Scene(2, c.NASREQ)
    scene.fan_out(scene.group_rar(action=ALL_GROUPS))
    scene.open("late")
    scene.client.send(*map(scene.update, scene.sessions))
    requests = scene.serve()
    assert ids(requests) == scene.sessions and not any(map(is_group_command, requests))
