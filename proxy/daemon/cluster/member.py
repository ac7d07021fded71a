"""An instance as a member of its cluster: the I/O that `proxy.core.cluster` asks for."""

import contextlib
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Final

import trio

from proxy.config import redis_url
from proxy.core.cluster.cluster import SLOTS
from proxy.core.sessions import LIVE
from proxy.daemon.cluster.rpc import Rpc
from proxy.daemon.cluster.store_requests import StoreRequests
from proxy.daemon.handler import Handler
from proxy.daemon.net.shell import Shell
from proxy.daemon.store.base import Store, StoreError, Unreachable
from proxy.daemon.store.redis import keys
from proxy.daemon.store.redis.channel import Channel
from proxy.daemon.store.redis.messaging import Inbox, Stream
from proxy.daemon.store.redis.roster import Roster

_HEARTBEATS: Final = 10  # in the time of one lease
_ENTRY_SIZE: Final = 1 << 18  # more notes join an entry until it is this large


class Member:
    def __init__(
        self, shell: Shell, store: Store, handlers: Mapping[str, Handler], policy: Callable[[], str]
    ) -> None:
        """Other instances may call `handlers`. `policy` gives the digest of the one in force."""
        config, cluster = shell.core.node.config, shell.core.cluster
        assert config.cluster is not None and cluster is not None
        url, shared = redis_url.parse(config.state), keys.of_cluster(config.cluster)
        self.name = shell.core.node.name
        self._channels = [Channel(url, config.redis, shared.instances) for _ in range(3)]
        writer, notes, inbox = self._channels
        self.roster = Roster(writer, shared, self.name, config.redis.lease, SLOTS)
        self.store_requests = StoreRequests(shell, url, config.redis, self.roster)
        self.rpc = Rpc(Inbox(writer, inbox, shared, self.name), self.name, handlers, shell.logger)
        self.problem = ""  # why it cannot reach the others
        self._stream = Stream(writer, notes, shared, self.name)
        self._policy = policy
        self._shell = shell
        self._store = store
        self._cluster = cluster
        self._interval = config.redis.lease / _HEARTBEATS
        self._outbox = bytearray()  # the bus bounds it
        self._wake = trio.Event()
        self._heartbeats = trio.CancelScope()
        self._states: dict[bytes, str] = {}
        shell.to_cluster = self._output

    async def join(self) -> None:
        """Before any traffic. It waits for Redis, and raises StoreError if the cluster is full."""
        while True:
            try:
                await self._stream.seek()
                await self._heartbeat()
                break
            except Unreachable as error:
                self._report(str(error))
                await trio.sleep(self._interval)
        self._report("")
        if self.roster.is_new and self.roster.alive:
            await trio.sleep(2 * self._interval)  # until the others count this one in

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            receive = partial(self.rpc.receive, nursery)
            for step in self._write, self._read, self.rpc.send, receive, self._follow:
                nursery.start_soon(self._repeat, step)
            nursery.start_soon(self.store_requests.run)
            with self._heartbeats:
                await self._repeat(self._next_heartbeat)

    async def leave(self) -> None:
        """After the last commit. If this fails, the others take the stop for a crash."""
        self._heartbeats.cancel()
        with contextlib.suppress(StoreError), trio.move_on_after(self._channels[0].timeout):
            while self._cluster.bus.link.unsent:  # noqa: ASYNC110 - once, and briefly
                await trio.sleep(0.01)
            sessions = len(self._shell.core.tracker.table.sessions)
            await self.roster.heartbeat(sessions, self._policy(), stopped=True)

    def close(self) -> None:
        for channel in *self._channels, *self.store_requests.channels.values():
            channel.close()

    def policy_differs(self) -> bool:
        return any(self.roster.rows[name].policy != self._policy() for name in self.roster.alive)

    async def _repeat(self, step: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                await step()
            except StoreError:  # the heartbeat reports the outage
                await trio.sleep(self._interval)
            except Exception:  # whatever is in Redis, the instance's own traffic must go on
                self._shell.report_bug()
                await trio.sleep(self._interval)

    # The roster

    async def _next_heartbeat(self) -> None:
        await trio.sleep(self._interval)
        if not self._store.may_send():  # a successor may be sending them under this identity
            return
        try:
            await self._heartbeat()
            self._report("")
        except StoreError as error:
            self._report(str(error))

    def _report(self, problem: str) -> None:
        if problem and not self.problem:
            self._shell.logger.log("error", "cluster unreachable", reason=problem)
        elif self.problem and not problem:
            self._shell.logger.log("info", "cluster reachable")
        self.problem = problem

    async def _heartbeat(self) -> None:
        roster, slot = self.roster, self.roster.slot
        await roster.heartbeat(self._shell.core.tracker.table.count(LIVE), self._policy())
        if roster.slot != slot:
            self._shell.drive(partial(self._cluster.join, roster.slot))
        states = {name: self.state_of(name) for name in roster.rows}
        if states == self._states:
            return
        for name in states | self._states:
            state = states.get(name, "forgotten")
            if state != self._states.get(name):
                level, instance = "warning" if state == "dead" else "info", name.decode()
                self._shell.logger.log(level, "instance", instance=instance, state=state)
        self._states = states
        dead = frozenset(states) - roster.alive
        self._shell.drive(partial(self._cluster.set_members, roster.alive, dead))

    def state_of(self, instance: bytes) -> str:
        if instance in self.roster.alive:
            return "alive"
        return "stopped" if self.roster.rows[instance].stopped else "dead"

    async def _follow(self) -> None:
        for channel in *self._channels, *self.store_requests.channels.values():
            await channel.follow()
        await trio.sleep(self._interval)

    # Notes

    def _output(self, data: bytes) -> None:
        if data:
            self._outbox += data
            self._wake.set()
        self.store_requests.take()

    async def _write(self) -> None:
        if not self._outbox:
            self._wake = trio.Event()
            await self._wake.wait()
        size = 0
        while size < min(len(self._outbox), _ENTRY_SIZE):
            size += 4 + int.from_bytes(self._outbox[size : size + 4])
        try:
            await self._stream.add(bytes(self._outbox[:size]))
        except StoreError:
            # None is kept for later: a command that has had its answer must not begin afterwards.
            size = len(self._outbox)
            self._shell.core.node.drop("cluster_note")
            raise
        finally:
            del self._outbox[:size]
            self._cluster.bus.link.unsent -= size

    async def _read(self) -> None:
        entries = await self._stream.read()
        if entries:  # at once, so that a command is seen with its outcome if both have come
            self._shell.drive(partial(self._deliver, b"".join(entries)))

    def _deliver(self, data: bytes) -> None:
        at = 0
        while at < len(data):
            end = at + 4 + int.from_bytes(data[at : at + 4])
            self._cluster.receive(data[at + 4 : end])
            at = end
