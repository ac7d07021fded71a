"""The rules of the lease, on virtual time."""

import pytest
import trio

from proxy.daemon.store.base import Unreachable
from proxy.daemon.store.redis import keys, lease, scripts

LEASE = 2.0


class Clock:
    def __init__(self):
        self.now = 100.0
        self.fence = lease.Fence(LEASE, lambda: self.now)
        self.fence.renewed(self.now)

    def run(self, seconds):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            self.fence.tick()


@pytest.fixture
def clock():
    return Clock()


def test_output_stops_before_a_standby_can_take_over(clock):
    clock.run(0.8 * LEASE)
    assert clock.fence.is_open()
    clock.run(0.15 * LEASE)
    assert not clock.fence.is_open()


def test_output_goes_on_while_redis_is_unreachable(clock):
    clock.fence.unreachable(clock.now)
    clock.run(100 * LEASE)
    assert clock.fence.is_open()


def test_after_a_pause_only_a_new_renewal_lets_output_go(clock):
    asked = clock.now
    clock.fence.unreachable(asked)
    clock.now += LEASE
    assert not clock.fence.is_open()
    clock.fence.renewed(asked)
    clock.fence.unreachable(clock.now)
    assert not clock.fence.is_open()
    clock.fence.renewed(clock.now)
    assert clock.fence.is_open()


def test_a_timeout_that_a_stall_caused_does_not_count_as_an_outage(clock):
    clock.run(0.3 * LEASE)
    asked = clock.now
    clock.now += 0.8 * LEASE
    clock.fence.unreachable(asked)
    assert not clock.fence.is_open()
    clock.fence.unreachable(clock.now)
    assert clock.fence.is_open()


def test_a_closed_fence_stays_closed(clock):
    clock.fence.close()
    clock.fence.renewed(clock.now)
    clock.fence.unreachable(clock.now)
    assert not clock.fence.is_open()


class Redis:
    """`history` gives the lease's fields at a time, or None while Redis is away."""

    def __init__(self, history):
        self.history, self.connections, self.taken = history, 1, None

    async def follow(self):
        pass

    async def run(self, script, keys, *arguments):
        if script is scripts.ACQUIRE:
            self.taken = {"format": 1, "holder": arguments[0], "epoch": 9}
        fields = self.taken or self.history(trio.current_time())
        if fields is None:
            raise Unreachable("away")
        return [len(fields), 0, 0, [str(x).encode() for pair in fields.items() for x in pair]], 0


def held(beat, **more):
    return {"format": 1, "holder": "other", "epoch": 5, "beat": int(10 * beat)} | more


@pytest.mark.parametrize(
    ("history", "when"),
    [
        pytest.param(lambda t: held(min(t, 10)), 10 + LEASE, id="the holder dies"),
        pytest.param(lambda t: held(min(t, 10), lease=7000), 17, id="its lease is longer"),
        pytest.param(lambda t: held(t) if t < 10 else held(10, holder=""), 10, id="it releases"),
        pytest.param(lambda t: {}, LEASE, id="nobody has held it"),
        pytest.param(lambda t: held(t) if t < 10 else {}, 10 + 2 * LEASE, id="a flush"),
        pytest.param(
            lambda t: None if 1 < t < 10 else held(0), 10 + 2 * LEASE, id="Redis was away"
        ),
        pytest.param(
            lambda t: held(t) if t < 10 else held(0, holder="", epoch=4),
            10 + 2 * LEASE,
            id="a lagging replica shows an old release",
        ),
    ],
)
async def test_when_a_standby_takes_the_lease(history, when, autojump_clock, monkeypatch):
    monkeypatch.setattr(lease, "now", trio.current_time)
    assert await lease.take(Redis(history), keys.of("p"), "me", LEASE, print, print) == 9
    assert when - 0.05 <= trio.current_time() <= when + 0.25
