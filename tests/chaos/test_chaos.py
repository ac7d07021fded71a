"""A few rounds of chaos, and proof that each of its checks can fail."""

import shutil
from random import Random

import pytest

from tests.chaos.cluster import Cluster, ClusterChaos
from tests.chaos.harness import FAULTS, PATIENCE, Chaos, Disagreement
from tests.chaos.networks import Processes, Simulated, make_proxy
from tests.support.messages import rule


def test_nothing_is_lost_between_real_processes(tmp_path):
    with Processes([make_proxy(tmp_path)]) as network:
        chaos = Chaos(network, seed=1)
        chaos.round("kill_in_fan_out", "cut_server")
        chaos.round("kill_in_merged_termination", "restart_client")
        chaos.round("restart_server", "kill", "cut_client")
        counts = chaos.ledger.counts
        for _ in range(5):  # on a slow machine, a fault may have found no traffic to hit
            if not (counts["aimed kills"] and counts["retransmissions"]):
                chaos.round("kill_in_fan_out")
    assert counts["aimed kills"] and counts["retransmissions"] and chaos.ledger.billed


def test_nothing_is_lost_in_a_cluster(tmp_path):
    with Cluster(tmp_path, Random(1), count=2) as network:
        chaos = ClusterChaos(network, seed=1)
        chaos.round("command_after_a_move", "command_after_a_kill")
    assert chaos.ledger.counts["group commands"] > 2


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_lost_on_virtual_time(seed):
    chaos = Chaos(Simulated(Random(seed)), seed)
    chaos.run(len(FAULTS))
    counts = chaos.ledger.counts
    for _ in range(20):  # which command a round has is left to chance
        if not counts["group terminations"]:
            chaos.round()
    assert counts["group terminations"] and counts["duplicates"]


def test_a_proxy_that_loses_its_store_is_caught(tmp_path):
    [proxy] = proxies = [make_proxy(tmp_path)]
    with Processes(proxies) as network:
        chaos = Chaos(network, seed=1)
        chaos.round()
        proxy.kill()
        shutil.rmtree(tmp_path / "state")
        proxy.start()
        finding = "sessions missing at the proxy"
        assert chaos.wait(PATIENCE, lambda: finding in str(chaos.differences()))


def first(mapping):
    return next(iter(mapping.values()))


def end_at_client(chaos):
    chaos.gateways[0].sessions.popitem()


def end_at_server(chaos):
    chaos.servers[0].sessions.popitem()


def regroup_at_server(chaos):
    first(chaos.servers[0].sessions).groups.add("other")


def release_without_cause(chaos):
    chaos.gateways[0].open("spared")
    chaos.rest()
    server, session = next(
        (server, key)
        for server in chaos.servers
        for key in server.members({"proxy.example.net;spared"})
    )
    del server.sessions[session]
    chaos.gateways[0].update(chaos.gateways[0].sessions[session])


def confirm_an_unsent_rule(chaos):
    chaos.ledger.confirmed.append((rule("unsent"), set(chaos.gateways[0].sessions)))


def lose_usage(chaos):
    chaos.ledger.billed.popitem()


def bill_twice(chaos):
    chaos.ledger.billed[min(chaos.ledger.billed)] += 1


def reuse_an_end_to_end_id(chaos):
    gateway, server = chaos.gateways[0], chaos.servers[0]
    request = server.rar(first(gateway.sessions).id)
    gateway.receive(request)
    gateway.receive(request)


@pytest.mark.parametrize(
    ("harm", "finding"),
    [
        (end_at_client, "sessions missing at the client: 1,"),
        (end_at_server, "sessions missing at the server: 1,"),
        (regroup_at_server, "other groups at the proxy than at the server: 1,"),
        (release_without_cause, "answered sessions ended without cause: 1,"),
        (confirm_an_unsent_rule, "lack a rule"),
        (lose_usage, "neither billed nor in the usage log: 1,"),
        (bill_twice, "billed twice: 1,"),
        (reuse_an_end_to_end_id, "End-to-End id"),
    ],
)
def test_each_check_can_fail(harm, finding):
    chaos = Chaos(Simulated(Random(1)), seed=1)
    chaos.round()
    harm(chaos)
    with pytest.raises(Disagreement, match=finding):
        chaos.rest(patience=3)
