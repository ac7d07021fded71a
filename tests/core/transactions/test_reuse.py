"""Session-Ids and UE addresses that are used again."""

import ipaddress

import pytest

from proxy.policy import subscriber
from proxy.wire import codes as c
from tests.core.groups.scene import IMS, SLOW, Scene, servers
from tests.support.faults import connect, kind, reconnect
from tests.support.messages import JOIN, avp, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2

NUMBERED = pytest.mark.parametrize("application", [c.GX, c.GY])


def imsi(digits):
    members = [avp(c.SUBSCRIPTION_ID_TYPE, 1), avp(c.SUBSCRIPTION_ID_DATA, digits)]
    return avp(c.SUBSCRIPTION_ID, members)


def address(text):
    packed = ipaddress.ip_address(text).packed
    if len(packed) == 4:
        return avp(c.FRAMED_IP_ADDRESS, packed)
    return avp(c.FRAMED_IPV6_PREFIX, b"\0\x80" + packed)


V4, V6 = address("10.45.0.2"), address("2001:db8::1")
RELEASED = avp(c.EVENT_TRIGGER, c.UE_IP_ADDRESS_RELEASE)
ALLOCATED = avp(c.EVENT_TRIGGER, c.UE_IP_ADDRESS_ALLOCATE)


def facts(scene, session="s0"):
    return b"".join(scene.rig.table.sessions[session.encode()].facts)


def kinds(requests):
    return [(r.number(c.CC_REQUEST_TYPE), r.number(c.CC_REQUEST_NUMBER)) for r in requests]


def open_again(scene, *avps):
    scene.numbers.clear()
    return scene.client.send(scene.opening("s0", *avps, apn="ims"))


@NUMBERED
@pytest.mark.parametrize("origin_state", [None, 1, 2])
def test_a_reused_id_is_a_new_session_after_the_old_ones_end(origin_state, application):
    scene = Scene(1, application, asks=[imsi("001010000000001"), V4])
    scene.trip(scene.update("s0"))
    scene.client.drop()
    scene.client = scene.rig.connect(PGW, origin_state=origin_state)
    open_again(scene, imsi("001010000000002"))
    assert kinds(scene.server.inbox) == [(c.TERMINATION_REQUEST, 2)]
    _, opening = scene.serve()
    assert kinds([opening]) == [(c.INITIAL_REQUEST, 0)] and opening.infos[IMS] == JOIN
    assert scene.client.one().result == c.SUCCESS and scene.is_quiet()
    shown = subscriber.describe(*scene.rig.table.sessions[b"s0"].facts)
    assert shown["imsi"] == "001010000000002" and V4.data not in facts(scene)
    assert scene.rig.groups("s0") == {IMS}
    assert kinds(scene.trip(scene.update("s0"))) == [(c.UPDATE_REQUEST, 1)] * 2


@NUMBERED
def test_the_new_sessions_requests_wait_in_order(application):
    scene = Scene(1, application)
    open_again(scene)
    scene.client.send(scene.update("s0"), scene.termination("s0"))
    assert kinds(scene.serve()) == [(3, 1), (1, 0), (2, 1), (3, 2)]
    assert kinds(scene.client.take()) == [(1, 0), (2, 1), (3, 2)] and scene.is_empty()


@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
def test_an_id_that_is_reused_right_behind_its_termination_waits_for_that_answer(application):
    scene = Scene(1, application)
    ending = scene.client.send(scene.termination("s0", usage(5)))
    opening = open_again(scene)
    assert len(scene.server.inbox) == 1
    assert [r.end_to_end for r in scene.serve()] == [ending.end_to_end, opening.end_to_end]
    assert scene.rig.groups("s0") == {IMS} and scene.rig.rejected_usage == []


@pytest.mark.parametrize("result", [c.UNKNOWN_SESSION_ID, c.UNABLE_TO_COMPLY, None])
def test_the_new_session_opens_whatever_becomes_of_the_old_ones_end(result):
    scene = Scene(1)
    open_again(scene)
    ending = scene.server.one()
    if result:
        scene.server.send(scene.server.answer(ending, result))
    else:
        scene.rig.advance(5.5)
    assert kinds(scene.serve()) == [(c.INITIAL_REQUEST, 0)]
    assert scene.client.one().result == c.SUCCESS
    assert scene.is_quiet() and scene.rig.groups("s0") == {IMS}


def test_usage_that_waits_for_its_server_is_not_lost_to_a_reused_id():
    scene = Scene(1, c.GY)
    scene.server.drop()
    scene.client.ask(scene.termination("s0", usage(5)))
    open_again(scene)
    assert scene.client.one().result == c.UNABLE_TO_DELIVER
    scene.server = scene.rig.connect(PCRF)
    scene.rig.advance(3)
    assert usage(5) in scene.server.one().avps


def test_another_gateway_cannot_end_a_session_by_using_its_id():
    scene = Scene(1)
    other = scene.rig.connect(PGW2)
    assert other.ask(other.ccr("s0", c.INITIAL_REQUEST, 0)).result == c.AUTHORIZATION_REJECTED
    assert scene.is_quiet() and scene.rig.sessions() == {"s0"}


def test_what_waits_for_an_old_sessions_end_is_bounded():
    scene = Scene(1)
    open_again(scene)
    scene.client.send(*[scene.update("s0") for _ in range(99)])
    assert [answer.result for answer in scene.client.take()] == [c.TOO_BUSY] * 36


@pytest.mark.parametrize(
    ("avps", "kept", "gone"),
    [
        ([RELEASED, V4], V6, V4),
        ([V4, V6, avp(c.EVENT_TRIGGER, 2), RELEASED], V6, V4),
        ([RELEASED, ALLOCATED, address("10.45.0.3")], address("10.45.0.3"), V4),
        ([RELEASED, V6], V4, V6),
    ],
)
def test_a_released_address_is_forgotten_and_the_session_keeps_the_other(avps, kept, gone):
    scene = Scene(1, asks=[V4, V6])
    scene.trip(scene.update("s0", *avps))
    scene.rig.restart()
    assert kept.data in facts(scene) and gone.data not in facts(scene)


def test_an_address_may_be_allocated_again():
    scene = Scene(1, asks=[V4, V6])
    for trigger in RELEASED, ALLOCATED:
        scene.trip(scene.update("s0", trigger, V4))
    assert V4.data in facts(scene)


def holders(old, new, spare=True):
    scene = Scene(1, asks=old, server=servers(spare_reused_addresses=spare))
    scene.rig.advance(1)
    scene.open("new", *new)
    return scene


def is_ended_at_server(scene, session="s0"):
    """After the client has said that it no longer has the session."""
    scene.push(scene.rar(session, SLOW), result=c.UNKNOWN_SESSION_ID)
    scene.rig.advance(1)
    ended = [request.session for request in scene.serve()]
    assert session.encode() not in scene.rig.table.sessions and ended in ([], [session])
    return bool(ended)


@pytest.mark.parametrize(
    ("old", "new"), [([V4], [V4]), ([V4, V6], [V6]), ([V6], [address("2001:db8::2")])]
)
@pytest.mark.parametrize("spare", [True, False])
def test_the_setting_spares_an_address_that_a_newer_session_holds(spare, old, new):
    assert is_ended_at_server(holders(old, new, spare)) is not spare


@pytest.mark.parametrize(
    ("old", "new"), [([V4], [address("10.45.0.3")]), ([V6], [address("2001:db8:0:1::1")]), ([], [])]
)
def test_a_session_with_an_address_of_its_own_is_ended(old, new):
    assert is_ended_at_server(holders(old, new))


def test_the_newest_holder_is_ended():
    assert is_ended_at_server(holders([V4], [V4]), "new")


@pytest.mark.parametrize("build", [Scene.update, Scene.termination])
def test_an_address_that_the_newer_session_has_given_up_is_not_spared(build):
    scene = holders([V4], [V4, V6])
    scene.trip(build(scene, "new", RELEASED, V4))
    assert is_ended_at_server(scene)


def test_a_holder_at_another_server_spares_nothing():
    scene = holders([V4], [])
    scene.open("elsewhere", V4, server=scene.rig.connect(PCRF2))
    assert is_ended_at_server(scene)


def test_an_address_is_spared_after_a_restart_and_once_a_reload_sets_it():
    scene = holders([V4], [V4])
    scene.rig.restart()
    scene.connect()
    assert not is_ended_at_server(scene)
    scene = holders([V4], [V4], spare=False)
    scene.rig.reload(server=servers(spare_reused_addresses=True))
    assert not is_ended_at_server(scene)


def test_a_clients_own_termination_always_goes_and_the_index_empties():
    scene = holders([V4], [V4, V6])
    for session in "s0", "new":
        assert scene.trip(scene.termination(session))[1].result == c.SUCCESS
    assert len(scene.rig.core.tracker.bindings.index) == 0


def test_a_reused_id_does_not_cost_a_newer_session_its_address():
    scene = holders([V4], [V4])
    open_again(scene, address("10.45.0.3"))
    assert kinds(scene.serve()) == [(c.INITIAL_REQUEST, 0)]


def test_a_request_that_has_waited_for_the_old_session_does_not_reach_the_new_one():
    scene = Scene(1, settle=0.2)
    scene.server.send(scene.rar("s0", SLOW))
    scene.client.send(scene.client.ccr("s0", c.INITIAL_REQUEST, 0, host=PCRF))
    scene.server.answer_all()
    assert scene.client.one().result == c.SUCCESS
    scene.rig.advance(1)
    assert scene.client.take() == [] and scene.server.one().result == c.UNABLE_TO_COMPLY


@pytest.mark.parametrize("same", [False, True])
def test_after_a_new_origin_state_id_the_t_bit_alone_does_not_make_a_repeat(same):
    scene = Scene(0)
    first = scene.opening("s0")
    scene.trip(first)
    scene.client = reconnect(scene.client, origin_state=2)
    again = first if same else scene.client.ccr("s0", c.INITIAL_REQUEST, 0, host=PCRF)
    scene.client.send(again.retransmitted())
    assert kind(scene.server.one())[1] == (c.INITIAL_REQUEST if same else c.TERMINATION_REQUEST)


def test_a_new_session_begins_its_own_series_also_with_the_t_bit():
    scene = Scene(1, aware_server=False)
    scene.trip(scene.update("s0"))
    scene.client = reconnect(scene.client, origin_state=2)
    scene.numbers.clear()
    scene.client.send(scene.opening("s0").retransmitted())
    scene.serve()
    scene.client.send(scene.update("s0"), scene.update("s0"))
    assert [kind(request)[2] for request in scene.server.take()] == [1, 2]


@pytest.mark.parametrize("updated", [False, True])
def test_a_reused_id_with_the_t_bit_after_a_crash_still_gets_its_groups(updated):
    scene = Scene(1)
    if updated:
        scene.trip(scene.update("s0"))
    scene.rig.restart()
    scene.server = connect(scene.rig, PCRF)
    scene.client = connect(scene.rig, PGW, origin_state=2)
    scene.numbers.clear()
    scene.client.send(scene.opening("s0").retransmitted())
    seen = scene.serve()
    for _ in range(15):
        scene.rig.advance(1)
        scene.client.answer_all()
        seen += scene.serve()
    assert any(request.infos.get(INTERNET) == JOIN for request in seen)
    assert (kind(seen[0])[1] == c.TERMINATION_REQUEST) == updated


def test_a_new_session_does_not_take_the_numbers_of_an_old_one_that_is_yet_to_be_ended():
    scene = Scene(1, aware_server=False)
    scene.trip(scene.update("s0"))
    scene.server.drop()
    scene.numbers.clear()
    assert scene.client.ask(scene.opening("s0")).result == c.UNABLE_TO_DELIVER
    scene.server = connect(scene.rig, PCRF)
    scene.rig.advance(2)
    assert kind(scene.server.one())[1:] == (c.TERMINATION_REQUEST, 2)
    scene.numbers.clear()
    scene.open("s0")
    assert [kind(scene.trip(scene.update("s0"))[0])[2] for _ in range(2)] == [1, 2]


@NUMBERED
def test_a_termination_whose_number_was_used_gets_the_next_one(application):
    scene = Scene(1, application)
    scene.trip(scene.update("s0"))
    scene.trip(scene.update("s0"))
    scene.numbers["s0"] = 1
    forwarded, answer = scene.trip(scene.termination("s0"))
    assert [message.number(c.CC_REQUEST_NUMBER) for message in (forwarded, answer)] == [3, 1]


@NUMBERED
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (imsi("001010000000001"), imsi("001010000000002")),
        (avp(c.USER_NAME, "one"), avp(c.USER_NAME, "two")),
        (avp(c.CALLING_STATION_ID, "1"), avp(c.CALLING_STATION_ID, "2")),
    ],
)
@pytest.mark.parametrize("same", [False, True])
@pytest.mark.parametrize("crashed", [False, True])
def test_another_subscriber_makes_a_new_session_where_no_id_can_tell(
    crashed, same, old, new, application
):
    scene = Scene(1, application, asks=[old])
    if crashed:
        scene.rig.restart()
        scene.server, scene.client = connect(scene.rig, PCRF), connect(scene.rig, PGW)
    else:
        scene.trip(scene.update("s0"))
    scene.numbers.clear()
    scene.client.send(scene.opening("s0", old if same else new).retransmitted())
    ending = [] if same else [(c.TERMINATION_REQUEST, 1 if crashed else 2)]
    assert kinds(scene.serve()) == [*ending, (c.INITIAL_REQUEST, 0)]
    assert (old.data in facts(scene)) == same
