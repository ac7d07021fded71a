"""Which of the instances with one identity serves, and when it may speak to its peers.

The lease has no expiry time. Its holder raises a counter, and a standby takes it after watching
that counter stand still for a whole lease. So no two clocks are compared, and time in which Redis
was away does not count against the holder.
"""

import os
import socket
import time
from collections.abc import Callable
from typing import Final

import trio

from proxy.daemon.store.base import Unreachable
from proxy.daemon.store.redis import reading, scripts
from proxy.daemon.store.redis.channel import Channel
from proxy.daemon.store.redis.keys import Keys
from proxy.daemon.store.redis.login import LoginFailed

_LOOKS: Final = 20  # in the time of one lease
_MAX_POLL: Final = 0.1  # which a planned handover waits at most
_CLOCK: Final = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # also counts a suspend


def now() -> float:
    return time.clock_gettime(_CLOCK)


def new_holder() -> str:
    """A name that is new each time that a process contends for the lease."""
    return f"{socket.gethostname()} pid {os.getpid()} #{os.urandom(8).hex()}"


def shown(holder: str) -> str:
    return "".join(filter(str.isprintable, holder.partition(" #")[0]))[:300]


class Monitor:
    """Watches a lease. Call `look` many times within its duration."""

    def __init__(self, channel: Channel, keys: Keys, lease: float) -> None:
        self.renewed = False  # by its holder, between the last two looks
        self._channel = channel
        self._keys = keys
        self._lease = lease
        self._last: reading.Meta | None = None
        self._looked = self._silence = self._grace = 0.0
        self._connections = channel.connections or 1

    async def look(self) -> reading.Meta:
        try:
            meta = await reading.look(self._channel, self._keys)
        except Unreachable:
            self._connections = -1
            raise
        last, duration = self._last, max(self._lease, meta.lease)
        # A long gap between two looks may be a stall of Redis itself.
        watched, self._looked = min(now() - self._looked, duration / 4), now()
        same = last is not None and last[:3] == meta[:3]
        lost = last is not None and (meta.epoch, meta.beat) < (last.epoch, last.beat)
        self.renewed = last is not None and not same and not lost and bool(meta.holder)
        if lost or self._channel.connections != self._connections:
            # After a restart or a failover the holder needs time to find Redis again, and even a
            # release may be old news.
            self._connections = self._channel.connections
            self._grace, self._silence = 2 * duration, 0.0
        elif same:
            self._grace, self._silence = self._grace - watched, self._silence + watched
        else:
            self._grace = self._silence = 0.0
        self._last = meta
        return meta

    def is_vacant(self) -> bool:
        """At the last look."""
        meta = self._last
        if meta is None or self._grace > 0:
            return False
        released = meta.epoch and not meta.holder
        return bool(released) or self._silence >= max(self._lease, meta.lease)


Watcher = Callable[[reading.Meta, bool], None]
"""Sees the lease at each look, and whether its holder has just shown that it is alive."""


async def take(
    channel: Channel,
    keys: Keys,
    me: str,
    lease: float,
    watch: Watcher,
    unreachable: Callable[[Unreachable], None],
) -> int:
    """Wait for the lease, and return its new epoch. Either callback may raise, to give up."""
    monitor = Monitor(channel, keys, lease)
    while True:
        try:
            await channel.follow()
            meta = await monitor.look()
            if meta.holder == me:
                return meta.epoch
            watch(meta, monitor.renewed)
            if monitor.is_vacant():
                arguments = me, meta.epoch, meta.beat, round(lease * 1000)
                await channel.run(scripts.ACQUIRE, keys, *arguments)
                continue
        except Unreachable as error:
            if isinstance(error, LoginFailed) and not channel.connections:
                raise
            unreachable(error)
        await trio.sleep(min(lease / _LOOKS, _MAX_POLL))


class Fence:
    """Whether the holder may send to its peers.

    It may while its last renewal is recent enough that nobody can have taken over. After that it
    may only if Redis has proved unreachable, so that an outage of Redis does not stop traffic. But
    a process that was stalled for a whole lease has probably been replaced, and must ask first.
    """

    def __init__(self, lease: float, clock: Callable[[], float] = now) -> None:
        self._lease = lease
        self._clock = clock
        self._safe_until = 0.0
        self._awake = clock()
        self._stalled = 0.0  # when the process last woke from a stall
        self._paused = False
        self._cut_off = False
        self._closed = False

    def is_open(self) -> bool:
        if self._clock() < self._safe_until:
            return True
        self.tick()
        return self._cut_off

    def tick(self) -> float:
        """Call it many times in each lease: a gap shows that the process was stalled."""
        moment = self._clock()
        gap, self._awake = moment - self._awake, moment
        if gap > self._lease / 2:
            self._stalled, self._cut_off = moment, False
            self._paused = self._paused or gap >= self._lease
        return moment

    def renewed(self, asked: float) -> None:
        self.tick()
        if not self._closed and asked >= self._stalled:
            self._safe_until = asked + 0.9 * self._lease  # clocks do not run quite alike
            self._paused = self._cut_off = False

    def unreachable(self, asked: float) -> None:
        """A call that a stall has spoilt proves nothing about Redis."""
        self.tick()
        if not self._closed and not self._paused and asked >= self._stalled:
            self._cut_off = True

    def close(self) -> None:
        self._closed, self._cut_off, self._safe_until = True, False, 0.0
