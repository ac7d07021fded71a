"""The terminations that follow a group release (RFC 9390 §4.4.1, §7.4, Appendix A)."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import (
    ALL,
    BY_APN_AND_ALL,
    GOLD,
    IMS,
    SLOW,
    Scene,
    answer_each,
    ids,
    infos_of,
    limited,
    take_answer,
)
from tests.support.messages import ALL_GROUPS, JOIN, LEAVE, PER_GROUP, PER_SESSION, avp, info, usage
from tests.support.rig import INTERNET, PGW, PGW2

APPLICATIONS = pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])


def release(scene, action=ALL_GROUPS, groups=(INTERNET,), **results):
    return scene.fan_out(scene.group_release(groups, action), **results)[1]


def end(scene, *sessions):
    """The client's plain terminations. Returns the answers that it gets at once."""
    scene.client.send(*map(scene.termination, sessions or scene.sessions))
    return scene.client.take()


def is_termination(request):
    kind = request.number(c.CC_REQUEST_TYPE)
    return request.command == c.SESSION_TERMINATION or kind == c.TERMINATION_REQUEST


def paid_singly(scene):
    """The sessions that the server hears end, none of them by a group termination."""
    requests = []
    for _ in range(30):
        scene.rig.advance(1)
        requests += filter(is_termination, scene.serve())
    assert not any(request.infos for request in requests)
    return ids(requests)


@APPLICATIONS
def test_all_groups_makes_one_termination_for_all(application):
    scene = Scene(2, application)
    scene.open("s2", apn="ims")
    assert release(scene, ALL_GROUPS, [INTERNET, IMS]).result == c.SUCCESS
    assert [answer.result for answer in end(scene, "s0", "s1", "s2")] == [c.SUCCESS] * 3
    [merged] = scene.serve()
    assert is_termination(merged) and merged.text(c.ORIGIN_HOST) == PGW
    assert merged.infos == {INTERNET: JOIN, IMS: JOIN} and merged.session in ("s0", "s1", "s2")
    assert merged.all(c.GROUP_RESPONSE_ACTION) == [ALL_GROUPS.to_bytes(4)]
    assert scene.is_empty()


@APPLICATIONS
def test_per_group_makes_one_termination_for_each_group(application):
    scene = Scene(1, application)
    scene.open("s1", apn="ims")
    release(scene, PER_GROUP, [INTERNET, IMS])
    end(scene, "s0", "s1")
    assert {m.session: m.infos for m in scene.serve()} == {
        "s0": {INTERNET: JOIN},
        "s1": {IMS: JOIN},
    }
    assert scene.is_empty()


def test_per_group_with_nested_groups_names_a_live_session_each_time():
    scene = Scene(2, c.NASREQ, policy=BY_APN_AND_ALL)
    scene.open("s2", apn="ims")
    release(scene, PER_GROUP, [ALL, INTERNET])
    end(scene, "s0", "s1", "s2")
    inner, outer = scene.serve()
    assert (inner.infos, outer.infos, outer.session) == ({INTERNET: JOIN}, {ALL: JOIN}, "s2")
    assert scene.is_empty()


@APPLICATIONS
def test_per_session_forwards_each_termination(application):
    scene = Scene(3, application)
    release(scene, PER_SESSION)
    assert end(scene) == []
    assert paid_singly(scene) == ids(scene.client.take()) == scene.sessions
    assert scene.is_empty()


def test_the_group_termination_waits_for_the_group_answer():
    scene = Scene(2, c.NASREQ)
    scene.server.send(scene.group_release(action=ALL_GROUPS))
    first, last = scene.client.take()
    scene.client.send(scene.client.answer(first))
    assert len(end(scene)) == 2 and scene.server.inbox == []
    scene.client.send(scene.client.answer(last))
    answer, merged = scene.server.take()
    assert (answer.is_request, answer.result, merged.infos) == (False, c.SUCCESS, {INTERNET: JOIN})


def test_the_clients_answer_and_the_group_termination_each_have_the_right_number():
    scene = Scene(1)
    scene.trip(scene.update("s0"))
    release(scene)
    [answer], [merged] = end(scene), scene.serve()
    assert answer.number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST
    assert answer.number(c.CC_REQUEST_NUMBER) == merged.number(c.CC_REQUEST_NUMBER) == 2


@pytest.mark.parametrize(
    ("application", "news"),
    [
        (c.GX, usage(42)),
        (c.GX, avp(c.CHARGING_RULE_REPORT, [avp(c.CHARGING_RULE_NAME, "slow")])),
        (c.GY, avp(c.MULTIPLE_SERVICES_CREDIT_CONTROL, [avp(c.USED_SERVICE_UNIT, b"")])),
        (c.NASREQ, avp(c.CLASS, "own")),
        (c.NASREQ, avp(99999, "unknown")),
    ],
    ids=["Gx usage", "report", "Gy usage", "Class", "unknown AVP"],
)
def test_a_termination_with_news_goes_alone_and_the_group_termination_last(application, news):
    scene = Scene(3, application)
    release(scene)
    end(scene, "s1", "s2")
    scene.client.send(scene.termination("s0", news))
    scene.rig.advance(1)
    alone = scene.server.one()
    assert (alone.session, alone.infos) == ("s0", {}) and news in alone.avps
    scene.server.send(scene.server.answer(alone))
    assert scene.client.one().session == "s0"
    [merged] = scene.serve()
    assert merged.session != "s0" and merged.infos == {INTERNET: JOIN}
    assert scene.is_empty()


def test_if_every_termination_has_usage_no_group_termination_follows():
    scene = Scene()
    release(scene)
    for session in scene.sessions:
        assert usage(1) in scene.trip(scene.termination(session, usage(1)))[0].avps
    assert scene.is_empty()


def test_usage_that_has_not_reached_the_server_holds_back_the_group_termination():
    scene = Scene()
    release(scene)
    scene.trip(scene.termination("s0", usage(1)), result=c.TOO_BUSY)
    end(scene, "s1", "s2")
    scene.rig.advance(3)
    first = scene.server.inbox[0]
    assert (first.session, first.infos) == ("s0", {}) and usage(1) in first.avps


def test_a_member_that_refuses_stays_and_the_others_are_ended_singly():
    scene = Scene(3, c.NASREQ)
    answer = release(scene, s1=c.UNABLE_TO_COMPLY)
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {"s1"})
    end(scene, "s0", "s2")
    assert paid_singly(scene) == ["s0", "s2"]
    assert scene.rig.sessions() == {"s1"}


def test_the_group_is_ended_whole_only_once_the_server_has_confirmed_the_refusers_removal():
    scene = Scene()
    release(scene, s1=c.UNABLE_TO_COMPLY)
    end(scene, "s0", "s2")
    scene.rig.advance(1)
    removal = scene.server.one()
    assert (removal.session, removal.infos[INTERNET]) == ("s1", LEAVE)
    scene.server.send(scene.server.accept(removal))
    assert [request.infos for request in scene.serve()] == [{INTERNET: JOIN}]
    assert scene.is_quiet() and scene.rig.sessions() == {"s1"}


def test_a_client_that_refuses_to_end_any_keeps_them_all():
    scene = Scene(2, c.NASREQ)
    assert release(scene, s0=5012, s1=5012).result == c.UNABLE_TO_COMPLY
    assert scene.is_quiet() and scene.rig.sessions() == {"s0", "s1"}


def test_a_session_that_joined_late_is_not_ended_with_the_group():
    scene = Scene(2)
    release(scene)
    scene.open("late")
    end(scene)
    assert paid_singly(scene) == ["s0", "s1"]
    assert scene.rig.sessions() == {"late"}


def test_an_assignment_in_flight_settles_before_the_group_termination():
    scene = Scene(2)
    release(scene)
    scene.client.send(scene.opening("late"))
    offer = scene.server.one()
    end(scene)
    scene.rig.advance(1)
    assert scene.server.inbox == []
    scene.server.send(scene.server.accept(offer))
    assert paid_singly(scene) == ["s0", "s1"]


def test_the_group_is_offered_to_nobody_until_its_termination_is_answered():
    scene = Scene(2)
    release(scene)
    end(scene)
    merged = scene.server.one()
    assert INTERNET not in scene.open("new")[0].infos
    scene.server.send(scene.server.accept(merged))
    scene.rig.advance(1)
    assert [(m.session, m.infos) for m in scene.serve()] == [("new", {INTERNET: JOIN})]


@pytest.mark.parametrize("result", [c.SUCCESS, c.UNKNOWN_SESSION_ID])
def test_a_session_that_the_server_adds_meanwhile_is_checked_with_it(result):
    scene = Scene(2, assigns=[info(GOLD)])
    release(scene, groups=[GOLD])
    end(scene)
    merged = scene.server.one()
    scene.open("new", assigns=[info(GOLD)])
    scene.server.send(scene.server.accept(merged))
    scene.rig.advance(1)
    check = scene.server.one()
    assert (check.session, is_termination(check), scene.client.inbox) == ("new", False, [])
    scene.server.send(scene.server.answer(check, result, *infos_of(check)))
    scene.rig.advance(1)
    assert ids(scene.client.take()) == ([] if result == c.SUCCESS else ["new"])


def test_nothing_is_merged_while_the_group_has_members_outside_the_scope():
    scene = Scene(2)
    scene.open("t0", client=scene.rig.connect(PGW2))
    scene.fan_out(scene.group_release(action=ALL_GROUPS, host=PGW))
    assert end(scene) == []
    assert paid_singly(scene) == ["s0", "s1"]


def test_a_member_that_agrees_and_drops_the_session_silently_is_ended_by_the_proxy():
    scene = Scene()
    release(scene)
    end(scene, "s0", "s2")
    scene.rig.advance(9)
    assert scene.server.inbox == []
    for _ in range(10):
        scene.rig.advance(1)
        scene.client.answer_all(c.UNKNOWN_SESSION_ID)
        scene.serve()
    assert scene.is_empty()


def test_held_terminations_survive_a_crash():
    scene = Scene()
    release(scene)
    assert len(end(scene)) == 3
    scene.rig.restart()
    scene.connect()
    assert paid_singly(scene) == scene.sessions
    assert scene.is_empty()


def test_a_retransmitted_termination_is_answered_again_and_merged_once():
    scene = Scene(2)
    release(scene)
    termination = scene.termination("s0")
    assert scene.client.ask(termination).avps == scene.client.ask(termination.retransmitted()).avps
    end(scene, "s1")
    assert len(scene.serve()) == 1 and scene.is_empty()


def test_an_update_that_crosses_the_release_is_forwarded():
    scene = Scene(2)
    scene.server.send(scene.group_release(action=ALL_GROUPS))
    copies = scene.client.take()
    assert usage(3) in scene.trip(scene.update("s0", usage(3)))[0].avps
    scene.client.inbox = copies
    answer_each(scene.client)
    take_answer(scene.server)
    end(scene)
    scene.serve()
    assert ids(scene.client.take()) == ["s0"] and scene.is_empty()


@pytest.mark.parametrize("outcome", ["some failed", "all failed", "fallback", "silence"])
def test_what_a_group_termination_did_not_end_is_ended_singly(outcome):
    scene = Scene(3, c.NASREQ)
    release(scene)
    end(scene)
    merged, server = scene.server.one(), scene.server
    others = sorted(set(scene.sessions) - {merged.session})
    answers, left = {
        "some failed": ([limited(server, merged, others[0])], others[:1]),
        "all failed": ([server.answer(merged, 5012, *infos_of(merged))], scene.sessions),
        "fallback": ([server.answer(merged)], others),
        "silence": ([], scene.sessions),
    }[outcome]
    server.send(*answers)
    scene.rig.advance(0 if answers else 59, step=1)
    assert paid_singly(scene) == left
    assert scene.is_empty()


@pytest.mark.parametrize("last", ["s0", "s1", "s2"])
def test_the_group_termination_names_no_session_that_the_server_was_told_is_gone(last):
    scene = Scene()
    release(scene)
    early = sorted(set(scene.sessions) - {last})
    end(scene, *early)
    for session in early:
        scene.server.send(scene.rar(session, SLOW))
        assert take_answer(scene.server).result == c.UNKNOWN_SESSION_ID
        scene.server.answer_all(c.UNKNOWN_SESSION_ID)
    end(scene, last)
    assert [request.session for request in scene.serve() if request.infos] == [last]
    assert scene.is_empty()
