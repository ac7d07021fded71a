"""The settings for Open5GS, between peers that act as it does.

Some tests take one setting away, to show that the peers then come to harm.
"""

import pytest
from msgspec.structs import replace

from proxy.config.schema import Server
from proxy.core.groups.operator import OperatorCommand
from proxy.wire import codes as c
from tests.interop.open5gs import (
    IP_CAN_SESSION_NOT_AVAILABLE,
    PCRF,
    PROXY,
    SMF,
    Network,
    Pcrf,
    Smf,
    preset,
)
from tests.support.messages import command_for, rule

INTERNET, IMS = f"{PROXY};apn-internet", f"{PROXY};apn-ims"


@pytest.fixture
def rig(tmp_path):
    return preset(tmp_path)


def start_command(network, name):
    """A group RAR that installs a rule. Returns a list that its answer will be put in."""
    answers, named = [], next(iter(network.pcrf.sessions))
    network.pcrf.push(named, rule(name), *command_for(INTERNET), then=answers.append)
    return answers


def command(network, name):
    answers = start_command(network, name)
    network.until(lambda: answers)
    return answers[0].result


@pytest.mark.parametrize("first", [None, SMF, PCRF])
def test_ues_attach_and_detach_whichever_node_starts_first(rig, first):
    network = Network(rig, first=first)
    network.attach(range(20))
    network.attach([20], "unknown")
    network.smf.detach(0)
    network.run(1)
    assert network.smf.advertised == {c.GX, c.RX} and not rig.events("applications changed")
    assert (len(network.smf.sessions), network.smf.rejected) == (19, [20]) and network.agrees()


@pytest.mark.parametrize("first", [None, SMF, PCRF])
def test_the_smf_does_not_hear_of_gy_even_without_the_applications_setting(rig, first):
    rig.reload(server=(replace(rig.config.server[0], applications=()),))
    network = Network(rig, first=first)
    network.attach(range(3))
    assert c.GY not in network.smf.advertised and len(network.smf.sessions) == 3


def test_an_smf_that_is_told_of_a_gy_server_that_is_down_rejects_every_attach(rig):
    ocs = Server(identity="ocs.localdomain", applications=(c.GY,))
    rig.reload(server=(*rig.config.server, ocs))
    network = Network(rig)
    network.attach(range(3))
    assert network.smf.rejected == [0, 1, 2]


def test_group_rars_reach_every_ue_while_others_attach_and_detach(rig):
    network = Network(rig, aware=True)
    smf = network.smf
    network.attach(range(30))
    for turn in range(10):
        passing = list(range(100 + 10 * turn, 110 + 10 * turn))
        network.attach(passing[:5])
        answers = start_command(network, f"rule{turn}")
        for leaving, coming in zip(passing[:5], passing[5:], strict=True):
            smf.attach(coming)
            network.step()
            smf.detach(leaving)
        network.until(lambda answers=answers: answers)
        assert answers[0].result == c.SUCCESS
        assert all(f"rule{turn}" in smf.rules[smf.sessions[ue]] for ue in range(30))
    network.run(2)
    assert not smf.aborted and len(smf.sessions) == 80 and network.agrees()


def test_with_a_wide_window_the_smf_aborts(rig):
    rig.reload(client=(replace(rig.config.client[0], window=256),))
    network = Network(rig, aware=True)
    network.attach(range(30))
    start_command(network, "slow")
    network.run(1)
    assert network.smf.aborted


@pytest.mark.parametrize(("race", "denials"), [(Smf.RACE, 0), (0.5, 1)])
def test_a_rar_right_behind_an_attach_waits_or_else_is_sent_again(rig, race, denials):
    network = Network(rig, aware=True)
    network.smf.RACE = race
    network.run(1)
    network.attach([1])
    assert command(network, "slow") == c.SUCCESS
    assert (list(network.smf.rules.values()), len(network.smf.denied)) == ([{"slow"}], denials)
    assert network.agrees()


def test_terminate_says_that_the_ues_are_still_up_and_their_calls_work(rig):
    network = Network(rig)
    network.attach(range(3), "ims")
    rig.core.operations.start(OperatorCommand(rig.core.tracker, (IMS.encode(),), True, 0.0))
    network.run(1)
    network.smf.detach(0)
    network.until(lambda: rig.core.operations.recent)
    [line] = rig.core.operations.recent
    assert (line["ended"], line["still_up"]) == (1, 2)
    network.run(30)
    assert network.agrees() and network.call(1) == c.SUCCESS
    assert network.smf.rules[network.smf.sessions[1]] == {"voice"}


@pytest.mark.parametrize(
    ("spare", "result"), [(None, c.SUCCESS), (False, IP_CAN_SESSION_NOT_AVAILABLE)]
)
def test_a_call_works_after_a_ues_stale_session_is_found_out(rig, spare, result):
    if spare is not None:
        rig.reload(server=(replace(rig.config.server[0], spare_reused_addresses=spare),))
    network = Network(rig, aware=True)
    for _ in range(2):
        network.attach([1])
        network.run(2)
    assert command(network, "slow") == c.LIMITED_SUCCESS
    network.run(15)
    assert rig.sessions() == set(network.smf.rules) and network.call(1) == result


def test_the_policy_in_the_answer_to_the_proxys_update_reaches_the_ue(rig):
    network = Network(rig, aware=True)
    network.attach([1])
    network.pcrf.push(network.smf.sessions[1])
    network.until(lambda: list(network.smf.rules.values()) == [{"default"}])


def test_attaches_work_within_two_seconds_of_the_proxys_return(rig):
    network = Network(rig, aware=True)
    network.attach(range(5))
    rig.restart()
    returned = rig.now
    network.step()
    network.until(network.smf.is_open)
    network.attach([5])
    assert rig.now - returned < 2 and network.smf.advertised == {c.GX, c.RX}
    assert command(network, "slow") == c.SUCCESS
    network.run(15)
    assert list(network.smf.rules.values()) == [{"slow"}] * 6 and network.agrees()
    assert network.smf.dropped == network.pcrf.dropped == []


def test_a_group_rar_is_not_lost_on_a_link_that_has_just_been_mended(rig):
    network = Network(rig, aware=True)
    network.attach(range(5))
    network.smf.wire.drop()
    network.step()
    network.until(lambda: network.smf.advertised)
    assert command(network, "slow") == c.SUCCESS
    assert network.smf.dropped == [] and list(network.smf.rules.values()) == [{"slow"}] * 5


def test_a_restarted_smfs_sessions_end_and_its_new_ones_keep_their_addresses(rig):
    network = Network(rig)
    network.attach(range(10), "ims")
    network.run(5)
    network.smf.wire.drop()
    network.smf = Smf(rig)
    network.until(network.smf.is_open)
    network.attach([0, 1], "ims")
    network.run(15)
    assert rig.sessions() == set(network.smf.rules)
    results = [network.call(ue) for ue in range(3)]
    assert results == [c.SUCCESS, c.SUCCESS, IP_CAN_SESSION_NOT_AVAILABLE]


@pytest.mark.parametrize("aware", [False, True])
def test_a_restart_of_the_pcrf_detaches_nobody(rig, aware):
    network = Network(rig, aware)
    network.attach(range(3))
    network.run(5)
    network.pcrf.wire.drop()
    network.pcrf = Pcrf(rig, aware)
    network.until(network.pcrf.is_open)
    network.attach([3])
    network.smf.detach(0)
    network.run(15)
    assert rig.sessions() == set(network.smf.rules) and sorted(network.smf.sessions) == [1, 2, 3]
