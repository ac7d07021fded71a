"""Takes an instance through its phases: wait for the lease, load, serve, and stop or step down.

With a state folder that happens once. With Redis, an instance that loses the lease begins again.
"""

import contextlib
import gc
import socket
import time
from collections.abc import AsyncIterator, Callable
from typing import Final

import msgspec
import trio

from proxy.config.errors import OperatorError
from proxy.config.schema import Listen
from proxy.daemon.net import sockets
from proxy.daemon.net.shell import Shell
from proxy.daemon.replica import Replica
from proxy.daemon.running import STORE_FULL, Running
from proxy.daemon.store.base import Store, StoreError, Unreachable
from proxy.daemon.store.opening import open_store
from proxy.daemon.store.usage_log import UsageLog, usage_log_path
from proxy.daemon.systemd import notify

_LAST_COMMIT: Final = 2.0  # more than the committer waits between tries
_MANY: Final = 5_000  # sessions
_MANY_BATCHES: Final = 20  # the newest records may all be of sessions that have ended
_LOAD_SLICE: Final = 0.01


class Supervisor:
    def __init__(self, running: Running) -> None:
        """Raises StoreError or ConfigError."""
        self._running = running
        self._usage_log = UsageLog(usage_log_path(running.config_path, running.config))
        running.store = open_store(running.config, running.logger.log)
        self._replica = Replica(running)
        self._has_taken_over = False
        self._unstored = ""  # why the last changes were not stored, at a stop
        self._stopping = trio.Event()
        self._interruptible = trio.CancelScope()  # around what a stop need not wait for

    def stop(self) -> None:
        notify("STOPPING=1")
        self._stopping.set()
        self._interruptible.cancel()

    async def run(self) -> None:
        """Until it is stopped. Raises StoreError or ConfigError if it cannot serve or save."""
        running = self._running
        while not self._stopping.is_set():
            store = running.store = running.store or open_store(running.config, running.logger.log)
            with trio.CancelScope() as self._interruptible:
                async with in_background() as nursery:
                    nursery.start_soon(store.follow, self._replica)
                    await store.acquire(self._stand_by)
            serves = not self._stopping.is_set() and self._has_ports(store)
            if serves:
                await self._hold_lease(store)
            await self.aclose()  # only now, with the ports free, may a standby have the lease
            if not serves:  # an instance on another machine may have the lease meanwhile
                with trio.move_on_after(running.config.redis.lease / 2):
                    await self._stopping.wait()
            elif not self._stopping.is_set():
                self._replica.clear()

        self._check_nothing_lost()

    def _check_nothing_lost(self) -> None:
        problems = [f"the last changes were not stored: {self._unstored}"] if self._unstored else []
        self._usage_log.write(self._running.config.fsync)
        if lines := self._usage_log.unwritten():
            problems += [f"{self._usage_log.problem}; these usage reports are not in it:", *lines]
        if problems:
            raise StoreError(*problems)

    async def aclose(self) -> None:
        store, self._running.store = self._running.store, None
        if store is not None:
            await store.aclose()

    async def _hold_lease(self, store: Store) -> None:
        async def hold() -> None:
            reason = await store.hold()
            self._running.logger.log("warning", "stepping down", reason=reason)
            self._stand_by(reason)
            nursery.cancel_scope.cancel()

        async with in_background() as nursery:
            nursery.start_soon(hold)
            self._running.phase = "starting"
            try:
                with contextlib.ExitStack() as held:
                    async with in_background() as tasks:
                        await self._serve(store, held, tasks)
            except Unreachable as error:
                self._stand_by(str(error))

    def _stand_by(self, reason: str) -> None:
        running = self._running
        if (running.phase, running.standby_reason) != ("standby", reason):
            running.shell, running.phase, running.standby_reason = None, "standby", reason
            running.logger.log("info", "standby", reason=reason)
            notify("READY=1\nSTATUS=standby")

    async def _serve(self, store: Store, held: contextlib.ExitStack, tasks: trio.Nursery) -> None:
        running, started = self._running, time.monotonic()
        shell: Shell | None = None

        def open_links() -> None:
            nonlocal shell
            shell = self._new_shell(store)
            tasks.start_soon(shell.run, self._listen(held))
            running.logger.log("info", "listening while sessions load")

        with trio.CancelScope() as self._interruptible:
            await self._restore(store, open_links)
        core, load_seconds = self._replica.core, time.monotonic() - started
        if shell is not None and self._stopping.is_set():  # its peers are owed a DPR
            self._unstored = await self._drain(shell, store)
        elif shell is None and not self._stopping.is_set():
            shell, listeners = self._new_shell(store), self._listen(held)
            if core.cluster is not None:
                await self._join(held, shell, store)
            if not self._stopping.is_set():
                tasks.start_soon(shell.run, listeners)
        if shell is None or self._stopping.is_set():
            return
        tasks.start_soon(shell.maintain_store)
        if running.member is not None:
            tasks.start_soon(running.member.run)
        running.shell, running.phase = shell, "serving"
        running.logger.log(
            "info",
            "started",
            identity=running.config.identity,
            sessions=len(core.tracker.table.sessions),
            load_seconds=round(load_seconds, 3),
        )
        notify("READY=1\nSTATUS=serving")
        await self._until_stopped(shell, store)
        self._unstored = await self._drain(shell, store)
        if running.member is not None:
            await running.member.leave()

    def _new_shell(self, store: Store) -> Shell:
        running = self._running
        return Shell(self._replica.core, store, self._usage_log, running.logger, running.contexts)

    def _listen(self, held: contextlib.ExitStack) -> list[tuple[Listen, socket.socket]]:
        return [
            (settings, sock)
            for settings in self._running.config.listen
            for sock in sockets.listen(held, settings, "listen")
        ]

    def _has_ports(self, store: Store) -> bool:
        """A frozen holder on this machine keeps its ports until it wakes, or is killed."""
        self._has_taken_over |= store.took_over
        try:
            with contextlib.ExitStack() as held:
                self._listen(held)
        except sockets.InUse as error:
            if not self._has_taken_over:
                raise
            self._stand_by(str(error))
            return False
        return True

    async def _join(self, held: contextlib.ExitStack, shell: Shell, store: Store) -> None:
        from proxy.daemon.cluster.member import Member  # it needs the optional Redis client

        running = self._running
        member = Member(shell, store, running.rpc_handlers, lambda: running.policy.digest)
        running.member = member
        held.callback(member.close)
        held.callback(setattr, running, "member", None)
        with trio.CancelScope() as self._interruptible:
            await member.join()

    async def _until_stopped(self, shell: Shell, store: Store) -> None:
        def watch_store() -> None:
            shell.core.tracker.closed = STORE_FULL if store.is_full() else ""
            if store.is_unreachable() and not shell.committer.problem:
                # A commit shows the outage, before a new session has to.
                shell.core.persistence.save_node(stopped=False)

        shell.on_tick = watch_store
        shell.drive(watch_store)
        await self._stopping.wait()
        shell.on_tick = None

    async def _drain(self, shell: Shell, store: Store) -> str:
        """Returns why the last changes were not stored, if so."""
        running = self._running
        running.phase = "stopping"
        running.logger.log("info", "stopping")
        await shell.drain()
        reason = "the store took too long"
        with trio.move_on_after(max(running.config.timeouts.drain, _LAST_COMMIT)):
            while True:  # the store may be in the middle of a failover
                try:
                    await shell.committer.committed()
                    await store.settled()
                    return ""
                except StoreError as error:
                    reason = str(error)
                    await trio.sleep(0.1)
        running.logger.log("error", "the last changes were not stored", reason=reason)
        return reason

    async def _restore(self, store: Store, open_links: Callable[[], None]) -> None:
        """With many sessions it calls `open_links`, so that peers need not wait for them all."""
        replica, is_open, pause, count = self._replica, False, 0.0, 0
        gc.disable()  # nothing that is loaded is garbage
        try:
            is_current = await store.catch_up()
            if not is_current:
                replica.clear()
            replica.core.node.start_clock(trio.current_time(), time.time())
            if not is_current:
                loaded = replica.core.tracker.table.sessions
                async with contextlib.aclosing(store.load(loaded)) as batches:
                    async for batch in batches:
                        replica.core.loader.load(batch, all_new=True)
                        replica.core.set_time(trio.current_time())
                        count += 1
                        is_long = count > _MANY_BATCHES or replica.count() >= _MANY
                        if not is_open and is_long and replica.core.open_early():
                            is_open = True
                            open_links()
                        if time.monotonic() > pause:  # for links, health checks and a stop
                            await trio.lowlevel.checkpoint()
                            pause = time.monotonic() + _LOAD_SLICE
            replica.core.finish_loading()
            gc.freeze()  # or the first collections would each go through all of it
        except (msgspec.DecodeError, LookupError, ValueError) as error:
            raise StoreError(
                f"the stored state is damaged ({error!r}). It has not been changed."
                " Restore a backup with `dgproxy state import --replace`."
            ) from None
        finally:
            gc.enable()


@contextlib.asynccontextmanager
async def in_background() -> AsyncIterator[trio.Nursery]:
    """A nursery whose tasks end with its body. The body's OperatorError comes out ungrouped."""
    failure = None
    async with trio.open_nursery() as nursery:
        try:
            yield nursery
        except OperatorError as error:
            failure = error
        nursery.cancel_scope.cancel()
    if failure is not None:
        raise failure
