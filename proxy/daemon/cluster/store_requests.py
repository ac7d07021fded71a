"""Carries out the core's requests to other instances' stores. Each gets its callback, and soon."""

import contextlib
import math
from collections import defaultdict, deque
from functools import partial
from typing import Final

import trio

from proxy.config.redis_url import RedisUrl
from proxy.config.schema import Redis
from proxy.core.cluster.bus import Erase, Fetch, Scan, Stored
from proxy.core.sessions.record import key_of
from proxy.daemon.net.shell import Shell
from proxy.daemon.store.base import StoreError
from proxy.daemon.store.redis import keys
from proxy.daemon.store.redis.channel import Channel
from proxy.daemon.store.redis.remote import RemoteStore
from proxy.daemon.store.redis.roster import Roster

_IDS_PER_FETCH: Final = 2048  # waiting fetches share one call, up to this many
_MAX_FETCHES: Final = 4096  # that wait; beyond it the oldest fails


class StoreRequests:
    def __init__(self, shell: Shell, url: RedisUrl, settings: Redis, roster: Roster) -> None:
        assert shell.core.cluster is not None
        self._bus = shell.core.cluster.bus
        self._shell = shell
        self._url = url
        self._settings = settings
        self._roster = roster
        self._stores: dict[bytes, RemoteStore] = {}
        self.channels: dict[bytes, Channel] = {}
        self._unreachable: set[bytes] = set()  # stores that no request should wait for
        self._fetches: deque[Fetch] = deque()
        self._fetching = False
        self._scanning: dict[bytes, trio.Lock] = defaultdict(trio.Lock)
        # The core bounds these: a scan for each command and instance, an erasure for each instance.
        self._queue, self._requests = trio.open_memory_channel[Fetch | Scan | Erase](math.inf)

    def take(self) -> None:
        for request in self._bus.store_requests:
            self._queue.send_nowait(request)
        self._bus.store_requests.clear()

    def store(self, instance: bytes) -> RemoteStore:
        if instance not in self._stores:
            identity = instance.decode()
            # Only in a Redis Cluster can each be on another server.
            place = instance if self._url.scheme.endswith("+cluster") else b""
            if place not in self.channels:
                self.channels[place] = Channel(self._url, self._settings, keys.of(identity).meta)
            channel = self.channels[place]
            self._stores[instance] = RemoteStore(channel, identity, self._settings.lease)
        return self._stores[instance]

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            async for request in self._requests:
                if isinstance(request, Scan):
                    nursery.start_soon(self._scan, request)
                elif isinstance(request, Erase):
                    nursery.start_soon(self._erase, request)
                else:
                    self._fetches.append(request)
                    if len(self._fetches) > _MAX_FETCHES:
                        self._shell.drive(
                            partial(_fetched, [self._fetches.popleft()], [], self._bus.others)
                        )
                    if not self._fetching:
                        self._fetching = True
                        nursery.start_soon(self._fetch_all, nursery)

    async def _fetch_all(self, probes: trio.Nursery) -> None:
        """One call at a time for each instance, with all that has been asked meanwhile."""

        async def fetch(instance: bytes, ids: list[bytes], found: list[Stored]) -> None:
            try:
                found += [Stored(instance, *pair) for pair in await self.store(instance).fetch(ids)]
            except StoreError as error:
                self._warn(instance, error)
                self._unreachable.add(instance)
                probes.start_soon(self._probe, instance)

        while self._fetches:
            requests: list[Fetch] = []
            ids: list[bytes] = []
            found: list[Stored] = []
            while self._fetches and len(ids) < _IDS_PER_FETCH:
                requests.append(self._fetches.popleft())
                ids += requests[-1].ids
            async with trio.open_nursery() as nursery:
                for instance in self._bus.others - self._unreachable:
                    nursery.start_soon(fetch, instance, list(dict.fromkeys(ids)), found)
            self._shell.drive(partial(_fetched, requests, found, frozenset(self._unreachable)))
            await trio.lowlevel.checkpoint()
        self._fetching = False

    async def _probe(self, instance: bytes) -> None:
        while instance in self._bus.others:
            with contextlib.suppress(StoreError):
                await self.store(instance).fetch([])
                break
            await trio.sleep(self._settings.lease / 10)
        self._unreachable.remove(instance)

    async def _scan(self, request: Scan) -> None:
        complete = False

        def wanted(cohort: bytes) -> bool:
            try:
                return request.wanted(cohort)
            except (ValueError, LookupError):
                raise StoreError("one of its cohorts cannot be read") from None

        pages = self.store(request.instance).scan(wanted, request.peers)
        with trio.move_on_after(self._shell.core.node.config.timeouts.group):
            try:
                async with self._scanning[request.instance], contextlib.aclosing(pages):
                    async for page in pages:
                        found = [Stored(request.instance, *pair) for pair in page]
                        self._shell.drive(partial(request.found, found))
                complete = True
            except StoreError as error:
                self._warn(request.instance, error)
        self._shell.drive(partial(request.done, complete))

    async def _erase(self, request: Erase) -> None:
        left = None
        with contextlib.suppress(StoreError):  # the core asks again
            await self._shell.committer.committed()  # the copies here must be stored first
            left = await self.store(request.instance).erase(request.ids)
            if left == 0:
                await self._roster.forget(request.instance, only_stopped=True)
        if left is None:
            await trio.sleep(self._settings.lease / 10)
        self._shell.drive(partial(request.done, left is not None))

    def _warn(self, instance: bytes, error: StoreError) -> None:
        event = "cannot read another instance's sessions"
        self._shell.logger.log("warning", event, instance=instance.decode(), reason=str(error))


def _fetched(requests: list[Fetch], found: list[Stored], unread: frozenset[bytes]) -> None:
    by_id: dict[bytes, list[Stored]] = defaultdict(list)
    for stored in found:
        by_id[key_of(stored.record)].append(stored)
    for request in requests:
        request.done([stored for name in request.ids for stored in by_id.get(name, ())], unread)
