"""The model as a hypothesis state machine, and the runner for long runs."""

from random import Random

import pytest
from click.testing import CliRunner
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.model import history, steps
from tests.model.__main__ import main
from tests.model.traits import Trait

SEEDS = st.integers(0, 2**32)


class Histories(RuleBasedStateMachine):
    """Each rule takes one step of its kind, and then the network takes up to three."""

    run = None

    @initialize(seed=SEEDS)
    def begin(self, seed):
        self.seed, self.run = seed, history.Run(seed)
        for number in range(3):
            self.run.take(steps.open_session, seed + number)
        self.run.take(steps.deliver_all, seed)

    @rule(seed=SEEDS)
    def a_client_acts(self, seed):
        self._take(steps.CLIENTS, seed)

    @rule(seed=SEEDS)
    def a_server_acts(self, seed):
        self._take(steps.SERVERS, seed)

    @rule(seed=SEEDS)
    def something_fails(self, seed):
        self._take(steps.FAULTS, seed)

    @rule(seed=SEEDS)
    def a_trait_shows(self, seed):
        for kind in steps.special(self.run.world.traits):
            self._take(kind, seed)

    def teardown(self):
        if self.run is not None and not self.run.failed:
            self.run.finish()

    def _take(self, kind, seed):
        # With the world's seed, because hypothesis repeats its numbers from example to example.
        random = Random(f"{self.seed} {seed}")
        kind = steps.allowed(self.run.world.traits, kind)
        for listed in [kind] + [steps.NETWORK] * random.randrange(4):
            self.run.take(random.choice(listed), random.getrandbits(32))


TestHistories = Histories.TestCase
TestHistories.settings = settings(max_examples=200, stateful_step_count=30)


def test_plain_histories_pass_and_reach_what_they_are_meant_to():
    pairings, counted, outcomes, drawn = set(), set(), set(), set()
    for seed in range(300):
        world = history.play(seed, history.draw(seed))
        pairings |= {
            (world.app.name, c.aware, s.aware) for c in world.clients for s in world.servers
        }
        counted |= {name for name, count in world.rig.core.node.counts.items() if count}
        outcomes |= world.rig.core.operations.outcomes.keys()
        drawn |= world.traits
    assert drawn == set(Trait)
    assert len(pairings) == 3 * 4
    assert outcomes >= {"succeeded", "partly_failed", "failed"}
    assert counted >= {
        "copies",
        "whole_commands",
        "merged_follow_ups",
        "duplicate_commands",
        "own_terminations",
        "usage_rejected",
        "timeouts",
        "audits",
        "failovers",
        "peer_restarts",
        "releases_ignored",
        "override_requests",
    }


def test_the_runner_counts_and_replays():
    run = CliRunner().invoke(main, ["--histories", "5", "--seed", "7", "--jobs", "2"])
    assert run.exit_code == 0, run.output
    assert run.output.startswith("5 histories") and run.output.endswith(" 0 failed\n")
    replay = CliRunner().invoke(main, ["--replay", "7"])
    assert replay.exit_code == 0, replay.output
    assert "proxy -> pcrf1" in replay.output and "no more faults" in replay.output


# fmt: off
RARE = [
    -15561, -16222, -19444,
    -92819, -275912, -281812, -283849, -285697, -285780, -285988, -287563, -293262, -293667,
    -298979, -299649, -495043, -694649, -698848, -790271, -795220, -797305, -868767, -871888,
    -877755, -942016, -959494, -962399, -968009, -976158, -976332, -979805, -995317, -997396,
    235727, 311881, 314105, 326578, 344383, 446736, 453861, 1017894, 1043777, 1057187,
    1355772, 1381565, 1384358, 1408883, 1429611, 1461677, -877477,
    1725892, 1727909, 1729199, 2232086, 2246895, 2247660, 2253425, 2258095, 2261666, 2419922,
    2460684, -1195732, 2646410, 2694306, 2727226, 1369947, 4118059, 6036701, 6058053,
    6083843,
]
# fmt: on


@pytest.mark.parametrize("seed", RARE)
def test_rare_crossings(seed, monkeypatch):
    """Each of these needs messages to cross in a way that few histories have, and with no call."""
    chosen = history.traits_of(seed) - {Trait.RX}
    monkeypatch.setattr(history, "traits_of", lambda _: chosen)
    assert history.verdict(seed) is None


@pytest.mark.parametrize("seed", [2249220, 2603453, 2743924, 4151230])
def test_rare_crossings_beside_calls(seed):
    assert history.verdict(seed) is None
