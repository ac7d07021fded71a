"""A distant server answers late however little it is asked; an overloaded one, ever later."""

import itertools
from collections import Counter, deque

import pytest

from proxy.wire import codes as c
from tests.core.exchanges import linked

STEP = 0.1


class Load:
    """New sessions for a server that is `delay` away, and answers `most` of them in a step."""

    def __init__(self, delay, most=10_000):
        self.rig, self.pgw, self.pcrf = linked()
        self.delay, self.most = delay, most
        self.queue = deque()
        self.serials = itertools.count()

    def request(self):
        return self.pgw.ccr(f"s{next(self.serials)}", c.INITIAL_REQUEST, 0)

    def run(self, seconds, per_step):
        """Returns how often the client got each result."""
        for _ in range(round(seconds / STEP)):
            self.pgw.send(*[self.request() for _ in range(per_step)])
            self.queue += [(self.rig.now + self.delay, request) for request in self.pcrf.take()]
            self.rig.advance(STEP)
            for _ in range(self.most):
                if not self.queue or self.queue[0][0] > self.rig.now + STEP / 2:
                    break
                self.pcrf.send(self.pcrf.answer(self.queue.popleft()[1]))
        return Counter(answer.result for answer in self.pgw.take())

    def burst(self):
        return self.run(STEP, 500) + self.run(self.delay + 1, 0)


@pytest.mark.parametrize("delay", [0.3, 1.0, 4.0])
@pytest.mark.parametrize("per_step", [1, 5])
def test_a_distant_server_is_shed_nothing_not_even_for_a_burst(delay, per_step):
    load = Load(delay)
    assert load.run(8, per_step) + load.burst() == {c.SUCCESS: 80 * per_step + 500}
    assert not load.pgw.link.throttled


def test_a_server_that_returns_from_further_away_is_measured_anew():
    load = Load(STEP)
    load.run(2, 3)
    load.pcrf.drop()
    load.pcrf, load.delay = load.rig.connect(load.pcrf.identity), 1.0
    assert set(load.run(5, 3) + load.burst()) == {c.SUCCESS}


def test_one_quick_answer_does_not_make_a_distant_server_an_overloaded_one():
    load = Load(1.0)
    load.run(3, 2)
    load.pgw.send(load.request())
    load.pcrf.answer_all(c.USER_UNKNOWN)
    assert c.TOO_BUSY not in load.run(5, 2) + load.burst()


@pytest.mark.parametrize("delay", [STEP, 1.0])
def test_a_server_whose_backlog_grows_is_shed_near_or_far_and_then_recovers(delay):
    load = Load(delay, most=5)
    load.run(3, 1)
    load.run(15, 15)
    results = load.run(5, 15)
    assert set(results) == {c.SUCCESS, c.TOO_BUSY} and results[c.SUCCESS] > 200
    load.run(10, 1)
    assert set(load.run(3, 4)) == {c.SUCCESS}
