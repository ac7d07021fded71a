import random
from collections import defaultdict

from proxy.core.sessions.index import SessionIndex
from tests.core.groups.scene import Scene


def test_it_agrees_with_a_dict_through_growth_and_removal():
    sessions, chance = list(Scene(4).rig.table.sessions.values()), random.Random(1)
    index, plain = SessionIndex(), defaultdict(set)
    for step in range(60_000):
        key, session = b"%d" % chance.randrange(5000), chance.choice(sessions)
        if session in plain[key] or step > 50_000:
            index.remove(key, session)
            plain[key].discard(session)
        else:
            index.add(key, session)
            plain[key].add(session)
    assert len(index) == sum(map(len, plain.values())) > 5000
    assert all(set(index.find(key)) == held for key, held in plain.items())
