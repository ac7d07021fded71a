"""The running proxy: start-up, its servers, signals and the orderly stop."""

import contextlib
import gc
import os
import signal
import socket
import time
from collections.abc import AsyncIterator
from pathlib import Path

import trio

from proxy.admin import control, http, metrics
from proxy.admin.commands import Commands
from proxy.admin.running import Running
from proxy.config.checks import is_url
from proxy.config.errors import ConfigError
from proxy.config.schema import Config, Listen
from proxy.core import Core
from proxy.net import sctp, sockets, tls
from proxy.net.shell import Shell
from proxy.policy.policy import Policy
from proxy.store.base import Store, StoreError
from proxy.store.sqlite import SqliteStore
from proxy.store.usage_log import UsageLog


async def run(config_path: Path, config: Config, policy: Policy) -> None:
    """Raises ConfigError or StoreError if the proxy cannot start."""
    running = Running(config_path, config, policy, tls.load(config.tls) if config.tls else None)
    async with contextlib.AsyncExitStack() as held:
        signals = held.enter_context(trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT))
        store = SqliteStore(Path(config.state), config.fsync)
        held.push_async_callback(store.aclose)
        core = await _restore(running, store)
        listeners = [(s, sock) for s in config.listen for sock in _listen(held, s, "listen")]
        web = _listen(held, Listen(address=config.metrics), "metrics") if config.metrics else []
        try:
            operator = held.enter_context(control.bound(config.control))
        except OSError as error:
            raise ConfigError([f"control: cannot use {config.control}: {error.strerror}"]) from None
        shell = Shell(core, store, UsageLog(_usage_log(running)), running.logger, running.contexts)
        commands = Commands(running)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(commands.run)
            nursery.start_soon(control.serve, operator, commands.handlers, running.logger)
            if web:
                nursery.start_soon(http.serve, web, metrics.routes(running))
            nursery.start_soon(shell.run, listeners)
            await _serve(running, shell, signals)
            nursery.cancel_scope.cancel()


async def _serve(running: Running, shell: Shell, signals: AsyncIterator[int]) -> None:
    running.shell, running.phase = shell, "serving"
    sessions = len(shell.core.tracker.table.sessions)
    running.logger.log("info", "started", identity=running.config.identity, sessions=sessions)
    await anext(signals)
    running.phase = "stopping"
    running.logger.log("info", "stopping")
    await shell.drain()
    try:
        await shell.committer.committed()
    except StoreError as error:
        running.logger.log("error", "the last changes were not stored", reason=str(error))


async def _restore(running: Running, store: Store) -> Core:
    seed = int.from_bytes(os.urandom(8))
    core = Core(running.config, running.policy, trio.current_time(), time.time(), seed)
    gc.disable()  # nothing that is loaded is garbage
    try:
        async with contextlib.aclosing(store.load()) as batches:
            async for batch in batches:
                core.persistence.restore(batch)
    finally:
        gc.enable()
    core.set_time(trio.current_time())
    core.persistence.restored()
    return core


def _usage_log(running: Running) -> Path:
    config = running.config
    folder = running.config_path.absolute().parent if is_url(config.state) else Path(config.state)
    return config.usage_log or folder / "rejected-usage.jsonl"


def _listen(held: contextlib.AsyncExitStack, settings: Listen, key: str) -> list[socket.socket]:
    if settings.transport == "sctp" and (problem := sctp.problem()):
        raise ConfigError([f"{key}: {problem}"])
    try:
        return [held.enter_context(sock) for sock in sockets.listen(settings)]
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise ConfigError([f"{key}: cannot listen on {settings.address}: {cause}"]) from None
