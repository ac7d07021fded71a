"""The model as a hypothesis state machine, and the runner for long runs."""

from click.testing import CliRunner
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.model import history, steps
from tests.model.__main__ import main

SEEDS = st.integers(0, 0xFFFF)


def one_of(listed):
    return st.tuples(st.sampled_from(listed), SEEDS)


class Histories(RuleBasedStateMachine):
    """Each rule takes a step, and then lets the network do something, or nothing."""

    run = None

    @initialize(seed=SEEDS, sessions=st.lists(SEEDS, min_size=1, max_size=4))
    def begin(self, seed, sessions):
        self.run = history.Run(seed)
        self._take(*[(steps.open_session, each) for each in sessions], (steps.deliver_all, 0))

    @rule(step=one_of(steps.CLIENTS), then=st.lists(one_of(steps.NETWORK), max_size=3))
    def a_client_acts(self, step, then):
        self._take(step, *then)

    @rule(step=one_of(steps.SERVERS), then=st.lists(one_of(steps.NETWORK), max_size=3))
    def a_server_acts(self, step, then):
        self._take(step, *then)

    @rule(step=one_of(steps.FAULTS), then=st.lists(one_of(steps.NETWORK), max_size=3))
    def something_fails(self, step, then):
        self._take(step, *then)

    def teardown(self):
        if self.run is not None and not self.run.failed:
            self.run.finish()

    def _take(self, *taken):
        for step, seed in taken:
            self.run.take(step, seed)


TestHistories = Histories.TestCase
TestHistories.settings = settings(max_examples=200, stateful_step_count=20)


def test_plain_histories_pass_and_reach_what_they_are_meant_to():
    pairings, counted, outcomes = set(), set(), set()
    for seed in range(500):
        world = history.play(seed, history.draw(seed))
        pairings |= {
            (world.app.name, c.aware, s.aware) for c in world.clients for s in world.servers
        }
        counted |= {name for name, count in world.rig.core.node.counts.items() if count}
        outcomes |= world.rig.core.operations.outcomes.keys()
    assert len(pairings) == 3 * 4
    assert outcomes >= {"succeeded", "partly_failed", "failed"}
    assert counted >= {
        "copies",
        "whole_commands",
        "merged_follow_ups",
        "duplicate_commands",
        "terminations_paid",
        "usage_rejected",
        "timeouts",
        "audits",
    }


def test_the_runner_counts_and_replays():
    run = CliRunner().invoke(main, ["--histories", "5", "--seed", "7", "--jobs", "2"])
    assert run.exit_code == 0, run.output
    assert run.output.startswith("5 histories") and run.output.endswith(" 0 failed\n")
    replay = CliRunner().invoke(main, ["--replay", "7"])
    assert replay.exit_code == 0, replay.output
    assert "proxy -> pcrf1" in replay.output and "no more faults" in replay.output
