"""The transition table, and what the docs and the store make of it."""

import re
from pathlib import Path

import pytest

from proxy.core.sessions import Event, State, record, states
from proxy.core.sessions.transitions import TRANSITIONS
from tests.support.faults import S, start

IN_TABLE = set(State) - states.FINAL
ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize("event", Event)
def test_every_pair_is_decided_and_every_row_can_be_reached(event):
    undecided = set(IN_TABLE)
    for row in TRANSITIONS[event]:
        assert row.states & undecided, f"no state gets as far as {row}"
        if row.guard is None:
            undecided -= row.states
    assert undecided == set()


def test_nothing_leaves_a_final_state():
    assert all(row.states <= IN_TABLE for rows in TRANSITIONS.values() for row in rows)


def test_the_diagram_has_the_tables_transitions():
    page = (ROOT / "docs/architecture.md").read_text()
    boxes = {"IN_TABLE": IN_TABLE}
    for name, members in re.findall(r"state (\w+) \{([\w\s]*)\}", page):
        boxes[name] = {State[member] for member in members.split()}
        assert boxes[name] == getattr(states, name)
    drawn = {
        (state, Event[event], State[to])
        for source, to, events in re.findall(r"(\w+) --> (\w+): (.*)", page)
        for state in boxes.get(source) or [State[source]]
        for event in events.split(", ")
        if state is not State[to]
    }
    decided = set()
    for event, rows in TRANSITIONS.items():
        undecided = set(IN_TABLE)
        for row in rows:
            moved = row.states & undecided - {row.to} if row.to else ()
            decided |= {(state, event, row.to) for state in moved}
            undecided -= set() if row.guard else row.states
    assert drawn == decided


@pytest.mark.parametrize(
    ("state", "bits", "restored"),
    [
        (State.OPENING, 0, State.OPENING),
        (State.AUTHENTICATING, 0x4000, State.AUTHENTICATING),
        (State.OPEN, 1, State.OPEN),
        (State.RELEASED, 0x801, State.RELEASED),
        (State.LOST, 2, State.LOST),
        (State.ENDED, 0x1002, State.ENDED),
        (State.HELD, 0x1002, State.ENDED),
        (State.DROPPED, 3, State.DROPPED),
    ],
)
def test_each_state_has_its_bits_of_format_1(state, bits, restored):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    rig.table._set_state(rig.table.sessions[S.encode()], state)
    [stored] = rig.core.take_batch().sessions
    assert stored[2] & 0x5807 == bits and record.state_of(stored) is restored


@pytest.mark.parametrize("state", State)
def test_each_state_is_in_one_set_that_its_predicate_agrees_with_and_can_be_stored(state):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, S)
    session = rig.table.sessions[S.encode()]
    rig.table._set_state(session, state)
    sets = states.PENDING, states.LIVE, states.OWED, states.FINAL
    predicates = session.is_pending, session.is_live, session.is_owed, session.is_final
    assert [holds() for holds in predicates] == [state in each for each in sets]
    assert sum(state in each for each in sets) == (state is not State.DROPPED)
    assert len(rig.core.take_batch()) == (state is not State.ADOPTING)


@pytest.mark.parametrize(
    ("bits", "state"),
    [(0x4001, State.OPEN), (0x800, State.OPENING), (0x802, State.LOST), (0x4803, State.DROPPED)],
)
def test_a_bit_that_format_1_kept_from_an_earlier_state_is_ignored(bits, state):
    assert record.state_of((b"", 1, bits, 0, 0, 0, 0, 0, b"", b"", b"", b"", b"")) is state
