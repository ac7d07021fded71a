"""The Redis store: each batch is one script, which also checks and renews the lease.

Batches are numbered. When Redis turns out to lack one that it had confirmed, all state is written
again from memory under new keys, which replace the old ones once they are complete.
"""

import contextlib
from collections.abc import AsyncGenerator, Callable, Container, Iterable
from typing import Final

import trio

from proxy.config.redis_url import RedisUrl
from proxy.config.schema import Redis
from proxy.core.sessions.record import Batch
from proxy.daemon.store.base import Copy, Rewrite, Store, StoreError, Unreachable
from proxy.daemon.store.redis import keys, lease, packing, reading, scripts
from proxy.daemon.store.redis.channel import Argument, Channel
from proxy.daemon.store.redis.follower import Follower

_RENEWALS: Final = 10  # in the time of one lease, while no batch renews it

Log = Callable[[str, str], None]
"""Takes a level and an event."""


class LeaseLost(StoreError):
    """Another instance holds the lease. This store will never write again."""


class RedisStore(Store):
    """Holds the lease once: after losing it, open another."""

    def __init__(self, url: RedisUrl, settings: Redis, identity: str, log: Log) -> None:
        self.keys = keys.of(identity)
        self.channel = Channel(url, settings, self.keys.meta)
        self._settings = settings
        self._log = log
        self._me = lease.new_holder()
        self._epoch = 0
        self._fence = lease.Fence(settings.lease)
        self._lease_lost = ""  # and how
        self._lock = trio.Lock()
        self._number = 0  # of the last batch sent
        self._confirmed = 0
        self._renewed = 0.0
        self._failure = 0.0, ""
        self._entries: dict[bytes, bytes] = {}  # the core can only rewrite sessions
        self._follower: Follower | None = None
        self._loaded = False
        self._full = False
        self._losses = 0  # times that Redis has lost data
        self._repaired = 0  # how many of those a rewrite has made good

    # The lease

    async def acquire(self, waiting: Callable[[str], None]) -> None:
        def watch(meta: reading.Meta, alive: bool) -> None:
            self._failure, self.took_over = (0.0, ""), bool(meta.holder)
            if meta.holder:
                waiting(f"{lease.shown(meta.holder)} holds the lease")
            elif not meta.epoch:
                waiting("Redis has no lease; waiting in case an instance still serves")

        def unreachable(error: Unreachable) -> None:
            self._failure = lease.now(), str(error)
            waiting(str(error))

        await self._take(watch, unreachable)
        self._failure = 0.0, ""

    async def _take(self, watch: lease.Watcher, unreachable: Callable[[Unreachable], None]) -> None:
        channel, duration = self.channel, self._settings.lease
        self._epoch = await lease.take(channel, self.keys, self._me, duration, watch, unreachable)
        self._fence = lease.Fence(duration)

    async def hold(self) -> str:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._renew)
            nursery.start_soon(self._follow_primary)
            while not self._lease_lost:
                self._fence.tick()
                await trio.sleep(self._settings.lease / _RENEWALS / 2)
            nursery.cancel_scope.cancel()
        return self._lease_lost

    def may_send(self) -> bool:
        return self._fence.is_open()

    def is_unreachable(self) -> bool:
        return self._failure[0] > self._renewed

    def is_full(self) -> bool:
        return self._full

    async def _renew(self) -> None:
        interval = self._settings.lease / _RENEWALS
        while True:
            if lease.now() - self._renewed >= interval:
                with contextlib.suppress(StoreError):  # the next commit reports it
                    async with self._lock:
                        # Damage that is found before the load is for the load to refuse.
                        await self._act("renew", repair=self._loaded)
            await trio.sleep(interval / 2)

    async def _follow_primary(self) -> None:
        while True:
            await self.channel.follow()
            await trio.sleep(self._settings.lease / _RENEWALS)

    async def aclose(self) -> None:
        """Gives up the lease, so that a standby need not wait for it."""
        self._fence.close()
        if self._epoch and not self._lease_lost:
            timeout = self.channel.timeout
            with trio.move_on_after(timeout, shield=True), contextlib.suppress(StoreError):
                await self._run("release")
        self.channel.close()
        if self._follower is not None:
            self._follower.channel.close()

    # State

    async def follow(self, copy: Copy) -> None:
        channel = Channel(self.channel.url, self._settings, self.keys.meta)
        self._follower = Follower(channel, self.keys, copy, self._log)
        await self._follower.run()

    def is_followed(self) -> bool:
        return self._follower is not None and self._follower.is_current

    async def catch_up(self) -> bool:
        follower, self._follower = self._follower, None
        if follower is not None:
            with contextlib.closing(follower.channel):
                if await follower.catch_up(self._epoch):
                    self._entries, self._loaded = follower.entries, True
        return self._loaded

    async def load(self, loaded: Container[bytes] | None = None) -> AsyncGenerator[Batch, None]:
        async with contextlib.aclosing(reading.read(self.channel, self.keys)) as batches:
            async for batch in batches:
                packing.apply_entries(self._entries, batch)
                yield batch
        self._loaded = True

    async def commit(self, batch: Batch) -> None:
        packing.apply_entries(self._entries, batch)
        for part in packing.parts(batch):
            asked = lease.now()
            try:
                self._lock.acquire_nowait()  # saves a round of the scheduler
            except trio.WouldBlock:
                await self._lock.acquire()
            try:
                if self._failure[0] > asked:  # output must not wait for two timeouts in a row
                    raise Unreachable(self._failure[1])
                await self._act("write", part)
            finally:
                self._lock.release()

    async def maintain(self, live: Callable[[], int], rewrite: Rewrite) -> None:
        while True:
            await trio.sleep(0.1)
            if self._repaired != self._losses:
                with contextlib.suppress(StoreError):  # the commits report it
                    await self._repair(rewrite)

    async def settled(self) -> None:
        while self._repaired != self._losses:  # noqa: ASYNC110 - `maintain` polls too
            await trio.sleep(0.05)

    async def replace(self, batches: Iterable[Batch], overwrite: bool) -> None:
        """Put these in place of the whole state, all or nothing. Needs no `acquire` or `hold`."""

        def watch(meta: reading.Meta, alive: bool) -> None:
            if alive:
                raise StoreError(f"{lease.shown(meta.holder)} is using {self.channel.url}")
            if (meta.sessions or meta.damage) and not overwrite:
                raise StoreError(f"{self.channel.url} is not empty; --replace discards its state")

        def give_up(error: Unreachable) -> None:
            raise StoreError(str(error))

        await self._take(watch, give_up)
        await self._restart()
        for batch in batches:
            await self.commit(batch)
        if self._losses > 1 or await self._run("finish") != b"done":
            raise StoreError(f"Redis at {self.channel.url} lost data during the import")

    async def _repair(self, rewrite: Rewrite) -> None:
        losses = self._losses
        names = list(self._entries)
        for at in range(0, len(names), packing.PART_RECORDS):
            async with self._lock:  # so that no newer value is overwritten
                batch = Batch()
                some = names[at : at + packing.PART_RECORDS]
                batch.entries = {name: self._entries.get(name) for name in some}
                for part in packing.parts(batch):
                    await self._act("write", part)
        await rewrite()
        async with self._lock:
            if losses != self._losses:
                return
            if await self._run("finish") == b"done":
                self._repaired = losses
                self._log("info", "Redis has the whole state again")

    async def _act(self, action: str, data: bytes = b"", repair: bool = True) -> None:
        if await self._run(action, data) == b"done" or not repair:
            return
        self._log("warning", "Redis has lost data; writing the state again")
        await self._restart()
        if await self._run(action, data) != b"done":
            raise Unreachable(f"Redis at {self.channel.url} keeps losing data")

    async def _restart(self) -> None:
        self._losses += 1  # first, since the reply may be lost
        await self._run("restart", round(self._settings.lease * 1000))

    async def _run(self, action: str, data: Argument = b"") -> bytes:
        """Returns b"done", or b"behind" if Redis lacks something that it had confirmed."""
        if self._lease_lost:
            raise LeaseLost(self._lease_lost)
        writes = action in ("write", "restart", "finish")
        self._number += writes
        wanted = self._settings.replicas if writes and action != "restart" else 0
        arguments = action, self._me, self._epoch, self._confirmed, self._number, data
        asked = self._fence.tick()
        try:
            reply, replicas = await self.channel.run(
                scripts.FENCED, self.keys, *arguments, replicas=wanted
            )
        except Unreachable as error:
            self._fence.unreachable(asked)
            self._failure = lease.now(), str(error)
            raise
        verdict: bytes = reply[0]
        if verdict == b"lost":
            self._fence.close()
            successor = lease.shown(reply[1].decode(errors="replace")) or "another instance"
            self._lease_lost = f"{successor} has taken the lease"
            raise LeaseLost(self._lease_lost)
        if verdict == b"done":
            self._fence.renewed(asked)
            self._renewed, self._full = asked, reply[1:] == [1]
            if writes:
                self._confirmed = self._number
            if replicas < wanted:
                url = self.channel.url
                raise Unreachable(f"only {replicas} of {wanted} replicas of {url} confirm writes")
        return verdict
