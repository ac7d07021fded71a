"""Snapshots behave as sets, whatever becomes of the cohorts that they were taken from."""

from random import Random

import pytest

from proxy.core.sessions import EMPTY, Session
from proxy.core.sessions.snapshot import Snapshot
from tests.support.faults import populate, start


@pytest.mark.parametrize("seed", range(30))
def test_against_a_set(seed):
    rig, pgw, pcrf = start()
    populate(rig, pgw, pcrf, 8)
    random, table = Random(seed), rig.table
    sessions = list(table.sessions.values())
    groups = [sessions[0].membership, EMPTY]
    pairs = [(Snapshot(), set()) for _ in range(3)]
    for step in range(300):
        session, at = random.choice(sessions), random.randrange(3)
        snapshot, expected = pairs[at]
        match random.randrange(8):
            case 0:
                snapshot.clear()
                pairs[at] = Snapshot(), set(table.sessions.values())
                for cohort in table.cohorts.values():
                    pairs[at][0].add_cohort(cohort)
            case 1:
                snapshot.add(session)
                expected.add(session)
            case 2:
                snapshot.discard(session)
                expected.discard(session)
            case 3 | 4 if expected:
                expected.remove(snapshot.pop())
            case 5 if session.id in table.sessions:
                table.unload(session)
                sessions.append(Session(b"%d" % step, session.cohort, 0, b""))
                table.add(sessions[-1], suffixed=False)
            case 6 | 7 if session.id in table.sessions:
                table.regroup(session, random.choice(groups))
        for snapshot, expected in pairs:
            assert len(snapshot) == len([*snapshot]) == len(expected)
            assert {s for s in sessions if s in snapshot} == {*snapshot} == expected
