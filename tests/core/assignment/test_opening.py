"""Group assignment when a session opens (RFC 9390 §4.2.1)."""

import pytest

from proxy.config.schema import Limits
from proxy.wire import codes as c
from tests.core.groups.scene import ALL, BY_APN_AND_ALL, GOLD, NORTH, SILVER, SOUTH, Scene
from tests.support.messages import CAPABLE, JOIN, LEAVE, avp, info
from tests.support.rig import INTERNET

INVITATION = info(None, 0x01)


def joined(message):
    return {group for group, control in message.infos.items() if control & 0x01}


# The proxy as a client


def test_each_group_is_offered_in_an_info_of_its_own_with_both_flags():
    offer, _ = Scene(0, policy=BY_APN_AND_ALL).open("s0")
    assert len(offer.all(c.SESSION_GROUP_INFO)) == 3
    assert offer.infos == {ALL: JOIN, INTERNET: JOIN, None: 0x01}


def test_a_session_with_no_policy_group_still_invites_the_server():
    assert Scene(0, policy="").open("s0")[0].infos == {None: 0x01}


def test_the_session_joins_every_group_in_the_answer():
    scene = Scene(1)
    scene.open("s1", assigns=[info(GOLD), info(SILVER)])
    assert scene.reached(INTERNET) == ["s0", "s1"]
    assert scene.reached(GOLD, named="s1") == scene.reached(SILVER, named="s1") == ["s1"]


@pytest.mark.parametrize(
    "says",
    [[info(INTERNET, LEAVE), info(None, 0)], [CAPABLE], []],
    ids=["rejected", "ignored by an aware server", "no group AVP"],
)
def test_an_offer_that_is_not_taken_leaves_a_single_session_and_is_not_repeated(says):
    scene = Scene(1)
    assert scene.open("s1", says=says)[1].result == c.SUCCESS
    assert scene.trip(scene.update("s1"))[0].infos == {}
    assert scene.reached(INTERNET) == ["s0"]
    assert scene.is_quiet()


def test_after_an_ignored_offer_not_even_a_new_group_is_requested():
    scene = Scene(1)
    scene.open("s1", says=[])
    assert scene.trip(scene.update("s1", avp(c.CALLED_STATION_ID, "ims")))[0].infos == {}


def test_an_answer_that_lists_only_the_failed_group_leaves_a_single_session():
    scene = Scene(0, policy=BY_APN_AND_ALL)
    scene.open("s0", says=[info(ALL, LEAVE)])
    assert scene.rig.groups("s0") == set()


def test_a_refused_session_joins_nothing():
    scene = Scene(0)
    scene.open("s0", result=c.AUTHORIZATION_REJECTED, says=[CAPABLE, info(INTERNET)])
    assert scene.is_empty()


@pytest.mark.parametrize("limits", [Limits(groups_per_session=2), Limits(groups=2)])
def test_a_session_whose_groups_cannot_be_kept_is_terminated(limits):
    scene = Scene(0, limits=limits)
    _, answer = scene.open("s0", assigns=[info(GOLD), info(SILVER)])
    assert answer.result == c.RESOURCES_EXCEEDED
    scene.rig.advance(1)
    [termination] = scene.serve()
    assert termination.number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST
    assert scene.is_empty()


def test_membership_survives_a_restart_with_who_assigned_it():
    scene = Scene(2, assigns=[info(GOLD)])
    scene.rig.restart()
    scene.connect()
    _, answer = scene.push(scene.rar("s0", avp(9999, 1), info(GOLD, LEAVE), info(INTERNET, LEAVE)))
    assert answer.infos == {GOLD: LEAVE, INTERNET: JOIN}
    assert (scene.reached(GOLD, named="s1"), scene.reached(INTERNET)) == (["s1"], ["s0", "s1"])


# The proxy as a server


@pytest.mark.parametrize("aware_server", [True, False])
def test_a_clients_groups_are_stored_and_echoed(aware_server):
    scene = Scene(0, policy="", aware_server=aware_server)
    _, answer = scene.open("s0", info(NORTH), info(SOUTH), INVITATION)
    assert answer.infos == {NORTH: JOIN, SOUTH: JOIN, None: 0x01}
    assert scene.rig.groups("s0", "client") == {NORTH, SOUTH}


def test_the_echo_is_the_info_as_it_was_received():
    extended = avp(671, [avp(672, JOIN, 0), avp(673, NORTH, 0), avp(9999, "extension", 0)], 0)
    assert extended in Scene(0).open("s0", extended)[1].avps


def test_a_clients_groups_are_offered_to_the_server_beside_the_policys():
    offer, _ = Scene(0).open("s0", info(NORTH))
    assert joined(offer) == {NORTH, INTERNET, None}


@pytest.mark.parametrize("asks", [INVITATION, info(NORTH)], ids=["invitation", "own group"])
def test_a_client_that_sent_an_info_learns_of_further_groups(asks):
    _, answer = Scene(0).open("s0", asks, assigns=[info(GOLD)])
    assert answer.infos[GOLD] == answer.infos[INTERNET] == JOIN


def test_a_client_that_sent_no_info_is_assigned_nothing():
    scene = Scene(0)
    assert scene.open("s0", CAPABLE, assigns=[info(GOLD)])[1].infos == {}
    assert scene.trip(scene.update("s0", CAPABLE), info(SILVER))[1].infos == {}


def test_the_servers_rejection_reaches_the_client_and_the_session_goes_on():
    scene = Scene(0)
    rejection = [info(NORTH, LEAVE), info(INTERNET, LEAVE), info(None, 0)]
    _, answer = scene.open("s0", info(NORTH), says=rejection)
    assert (answer.result, answer.infos) == (c.SUCCESS, {NORTH: LEAVE})
    assert scene.rig.groups("s0", "client") == set()


def test_a_rejection_clears_the_flag_in_the_invitation_too():
    rejection = [info(NORTH, LEAVE), info(INTERNET, LEAVE), info(None, 0)]
    _, answer = Scene(0).open("s0", info(NORTH), INVITATION, says=rejection)
    assert answer.infos.keys() == {NORTH, None} and joined(answer) == set()


def test_a_client_that_asks_for_too_many_groups_is_assigned_to_none():
    scene = Scene(0, limits=Limits(groups_per_session=1))
    _, answer = scene.open("s0", info(NORTH), info(SOUTH))
    assert (answer.result, answer.infos) == (c.SUCCESS, {NORTH: LEAVE, SOUTH: LEAVE})


def test_if_one_of_a_clients_groups_fails_the_whole_assignment_does():
    scene = Scene(0, policy="")
    _, answer = scene.open("s0", info(NORTH), info(SOUTH), says=[info(NORTH), info(SOUTH, LEAVE)])
    assert (answer.result, joined(answer)) == (c.SUCCESS, set())
