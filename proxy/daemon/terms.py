"""An instance's terms of service: wait for the store, load it, serve, and stop or step down.

With a state folder there is one term. With Redis, each begins as a standby.
"""

import contextlib
import gc
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Final

import msgspec
import trio

from proxy.config.checks import is_url
from proxy.config.errors import ConfigError
from proxy.config.schema import Config, Listen
from proxy.core.entrance import Core
from proxy.daemon.net import sockets
from proxy.daemon.net.shell import Shell
from proxy.daemon.running import Running
from proxy.daemon.store.base import Store, StoreError, Unreachable
from proxy.daemon.store.usage_log import UsageLog
from proxy.daemon.systemd import notify

if TYPE_CHECKING:
    from proxy.daemon.cluster.member import Member

_LAST_COMMIT: Final = 2.0  # more than the committer waits between tries


class Instance(Running):
    """Can also say why it is not the one that serves."""

    store: Store | None = None
    waiting = ""

    def problems(self) -> list[str]:
        found = super().problems()
        if self.phase == "standby":
            found.append(self.waiting)
        elif self.shell is None and self.member is not None and self.member.problem:
            found.append(f"it cannot join the cluster: {self.member.problem}")
        elif self.shell is not None and self.store is not None and not self.store.may_send():
            found.append("output is held until Redis confirms the lease")
        return found


class Terms:
    def __init__(self, running: Instance, open_store: Callable[[], Store]) -> None:
        """Raises StoreError or ConfigError."""
        self._running = running
        self._open_store = open_store
        self._usage_log = UsageLog(_usage_log(running.config_path, running.config))
        running.store = open_store()
        self._core: Core | None = None
        self._stopping = trio.Event()
        self._idle = trio.CancelScope()  # around what a stop need not wait for

    def stop(self) -> None:
        notify("STOPPING=1")
        self._stopping.set()
        self._idle.cancel()

    async def run(self) -> None:
        """Until it is stopped. Raises StoreError or ConfigError if it cannot serve."""
        running = self._running
        while not self._stopping.is_set():
            store = running.store = running.store or self._open_store()
            with trio.CancelScope() as self._idle:
                await store.acquire(self._stand_by)
            if not self._stopping.is_set():
                await self._term(store)
            await self.aclose()  # only now, with the ports free, may a standby have the lease
            if not self._stopping.is_set():
                self._drop_core()

    async def aclose(self) -> None:
        store, self._running.store = self._running.store, None
        if store is not None:
            await store.aclose()

    def _drop_core(self) -> None:
        """Its memory must be free before the next one is loaded."""
        if self._core is not None:
            self._core.tracker.table.close()
            self._core = None
        gc.unfreeze()
        gc.collect()

    async def _term(self, store: Store) -> None:
        failure = None

        async def hold() -> None:
            reason = await store.hold()
            self._running.logger.log("warning", "stepping down", reason=reason)
            self._stand_by(reason)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(hold)
            try:
                await self._load_and_serve(store)
            except Unreachable as error:
                self._stand_by(str(error))
            except (ConfigError, StoreError) as error:
                failure = error  # raised in here, it would come out in a group
            nursery.cancel_scope.cancel()
        if failure is not None:
            raise failure

    def _stand_by(self, reason: str) -> None:
        running = self._running
        if (running.phase, running.waiting) != ("standby", reason):
            running.shell, running.phase, running.waiting = None, "standby", reason
            running.logger.log("info", "standby", reason=reason)
            notify("READY=1\nSTATUS=standby")

    async def _load_and_serve(self, store: Store) -> None:
        running = self._running
        running.phase = "starting"
        started = time.monotonic()
        with trio.CancelScope() as self._idle:
            await self._restore(store)
        if not self._stopping.is_set():
            await self._serve(store, time.monotonic() - started)

    async def _serve(self, store: Store, load_seconds: float) -> None:
        running, core = self._running, self._core
        assert core is not None
        with contextlib.ExitStack() as held:
            listeners = [(s, x) for s in running.config.listen for x in listen(held, s, "listen")]
            shell = Shell(core, store, self._usage_log, running.logger, running.contexts)
            member = await self._join(held, shell, store)
            if self._stopping.is_set():
                return
            async with trio.open_nursery() as nursery:
                nursery.start_soon(shell.run, listeners)
                if member is not None:
                    nursery.start_soon(member.run)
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
                await self._drain(shell, store)
                if member is not None:
                    await member.leave()
                nursery.cancel_scope.cancel()

    async def _join(
        self, held: contextlib.ExitStack, shell: Shell, store: Store
    ) -> "Member | None":
        if shell.core.cluster is None:
            return None
        from proxy.daemon.cluster.member import Member  # it needs the extra for Redis

        member = self._running.member = Member(self._running, shell, store)
        held.callback(member.close)
        held.callback(setattr, self._running, "member", None)
        with trio.CancelScope() as self._idle:
            await member.join()
        return member

    async def _until_stopped(self, shell: Shell, store: Store) -> None:
        while not self._stopping.is_set():
            if store.is_away() and not shell.committer.problem:
                # A commit shows the outage, before a new session has to.
                shell.core.persistence.save_node(stopped=False)
            with trio.move_on_after(0.1):
                await self._stopping.wait()

    async def _drain(self, shell: Shell, store: Store) -> None:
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
                    return
                except StoreError as error:
                    reason = str(error)
                    await trio.sleep(0.1)
        running.logger.log("error", "the last changes were not stored", reason=reason)

    async def _restore(self, store: Store) -> None:
        running = self._running
        now, seed = trio.current_time(), int.from_bytes(os.urandom(8))
        core = self._core = Core(running.config, running.policy, now, time.time(), seed)
        gc.disable()  # nothing that is loaded is garbage
        try:
            async with contextlib.aclosing(store.load()) as batches:
                async for batch in batches:
                    core.persistence.restore(batch)
                    await trio.lowlevel.checkpoint()  # for health checks, and for a stop
            gc.freeze()  # or the first collections would each go through all of it
        except (msgspec.DecodeError, LookupError, ValueError) as error:
            raise StoreError(
                f"the stored state is damaged ({error!r}). It has not been changed."
                " Restore a backup with `dgproxy state import --replace`."
            ) from None
        finally:
            gc.enable()
        core.set_time(trio.current_time())
        core.persistence.restored()


def listen(
    held: contextlib.ExitStack | contextlib.AsyncExitStack, settings: Listen, key: str
) -> list[socket.socket]:
    try:
        return [held.enter_context(sock) for sock in sockets.listen(settings)]
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise ConfigError([f"{key}: cannot listen on {settings.address}: {cause}"]) from None


def _usage_log(config_path: Path, config: Config) -> Path:
    """It stays on this machine even with Redis, which may be the very thing that is failing."""
    if config.usage_log is not None:
        return config.usage_log
    if not is_url(config.state):
        return Path(config.state) / "rejected-usage.jsonl"
    folder = config_path.absolute().parent / "state"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ConfigError([f"usage_log: cannot write in {folder}; name a file elsewhere"])
    return folder / "rejected-usage.jsonl"
