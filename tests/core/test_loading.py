"""A core that has followed every batch is in the same state as one that loads the result."""

import pytest

from proxy.core.entrance import Core
from proxy.core.sessions import State
from proxy.core.sessions.record import Batch
from tests.model import history
from tests.support.faults import reconnect, start
from tests.support.messages import info
from tests.support.rig import PGW, WALL, Rig


@pytest.fixture
def batches(monkeypatch):
    """All that any rig stores, in the form that Redis takes."""
    seen, store = [], Rig._store
    monkeypatch.setattr(Rig, "takes_abridged", False)
    monkeypatch.setattr(Rig, "_store", lambda rig, one: (seen.append(one), store(rig, one)))
    return seen


def core_from(rig, batches):
    core = Core(rig.config, rig.policy, rig.now, WALL + rig.now, 0)
    for batch in batches:
        core.loader.load(batch)
    core.loader.finish()
    while core.work():
        pass
    return core


def loaded(rig, batches):
    core = core_from(rig, batches)
    table, timers = core.tracker.table, core.tracker.timers
    sessions = Batch()
    for key in sorted(table.sessions):
        sessions.add(table.sessions[key])
    return {
        "sessions": sessions.sessions,
        "states": {state: table.count([state]) for state in State},
        "cohorts": {
            number: (cohort.ends.client.name, cohort.ends.server.name, cohort.membership)
            for number, cohort in table.cohorts.items()
        },
        "groups": table.listed,
        "due": {key for key, session in table.sessions.items() if timers.is_set(session)},
        "entries": core.persistence.lasting,
        "suffixed": table.suffixed,
    }


@pytest.mark.parametrize("seed", range(-60, 0))
def test_following_gives_what_loading_gives(seed, batches):
    run = history.Run(seed)
    rig, first, whole = run.world.rig, Batch(), Batch()
    first.entries = dict(rig.stored_entries)
    for step in history.draw(seed):
        run.take(*step)
    whole.entries, whole.sessions = dict(rig.stored_entries), list(rig.stored_sessions.values())
    assert loaded(rig, [first, *batches]) == loaded(rig, [whole])


def test_a_follower_forgets_that_a_client_knew_of_groups_when_the_holder_does(batches):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, "old", info(f"{PGW};gold"))
    pgw = reconnect(pgw, origin_state=2)
    pgw.take()
    rig.open(pgw, pcrf, "new")
    assert not core_from(rig, batches).tracker.table.sessions[b"new"].client.is_aware()


def test_peers_get_their_moment_to_return_from_the_takeover_on(batches):
    rig, pgw, pcrf = start()
    rig.open(pgw, pcrf, "s")
    core = Core(rig.config, rig.policy, rig.now, WALL + rig.now, 0)
    for batch in batches:
        core.loader.load(batch)
    core.node.start_clock(rig.now + 3600, WALL)
    core.loader.finish()
    assert {peer.since for peer in core.peers.peers.values()} == {rig.now + 3600}
