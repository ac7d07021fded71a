"""The fuzzer's targets on its seeds, on what it has found, and on a few mutations."""

from pathlib import Path
from random import Random

import pytest

from tests.fuzz import script
from tests.fuzz.mutate import MUTATORS
from tests.fuzz.seeds import CONVERSATIONS, SEEDS
from tests.fuzz.targets import TARGETS, Conversation

FINDINGS = sorted(Path(__file__).with_name("findings").glob("*-*"))


@pytest.mark.parametrize("path", FINDINGS, ids=lambda path: path.name)
def test_what_once_failed(path):
    TARGETS[path.name.partition("-")[0]](path.read_bytes())


@pytest.mark.parametrize(("target", "depth"), [("wire", 30), ("core", 6)])
def test_the_seeds_and_their_mutations(target, depth):
    random = Random(1)
    for data in SEEDS[target]:
        for _ in range(depth):
            TARGETS[target](data)
            data = MUTATORS[target](data, random)


def test_the_seeds_reach_the_deep_parts():
    counts = set()
    for steps in CONVERSATIONS:
        conversation = Conversation()
        for step in steps:
            conversation.play(*step)
        counts |= {name for name, count in conversation.rig.core.node.counts.items() if count}
    assert counts >= {"copies", "merged_follow_ups", "failed_members", "own_terminations"}


@pytest.mark.parametrize("copies", [0, 2])
def test_a_missing_or_second_answer_is_noticed(copies):
    conversation = Conversation()
    for step in CONVERSATIONS[0]:
        conversation.play(*step)
    conversation.wires[script.CLIENT].inbox *= copies
    with pytest.raises(AssertionError):
        conversation.finish()
