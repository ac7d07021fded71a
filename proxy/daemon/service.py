"""The running proxy: start-up, its control and HTTP servers, and signals."""

import contextlib
import resource
import signal
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Final

import trio

from proxy.config.errors import ConfigError
from proxy.config.schema import Config, Listen
from proxy.daemon import credentials
from proxy.daemon.api import server as api_server
from proxy.daemon.control import server
from proxy.daemon.control.commands import Commands
from proxy.daemon.metrics import http, metrics
from proxy.daemon.net import sctp, sockets, tls
from proxy.daemon.running import Running
from proxy.daemon.supervisor import Supervisor, in_background
from proxy.policy.policy import Policy

_MOST_FILES: Final = 1 << 20


async def run(config_path: Path, config: Config, policy: Policy) -> None:
    """Raises ConfigError or StoreError if the proxy cannot start, or cannot take over."""
    _check_transports(config)
    _raise_file_limit()
    running = Running(config_path, config, policy, tls.load(config.tls) if config.tls else None)
    running.credentials = credentials.load(config.api) if config.api else None
    for warning in policy.warnings + (running.credentials.warnings if running.credentials else []):
        running.logger.log("warning", "doubtful setting", reason=warning)
    async with contextlib.AsyncExitStack() as held:
        signals = held.enter_context(trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT))
        supervisor = Supervisor(running)
        held.push_async_callback(supervisor.aclose)
        web = config.metrics and sockets.listen(held, Listen(address=config.metrics), "metrics")
        api = config.api and sockets.listen(held, Listen(address=config.api.listen), "api.listen")
        try:
            operator = held.enter_context(server.bound(config.control))
        except OSError as error:
            raise ConfigError(f"control: cannot use {config.control}: {error.strerror}") from None
        commands = Commands(running)
        async with in_background() as nursery:
            nursery.start_soon(running.logger.run)
            nursery.start_soon(commands.reloading.run)
            nursery.start_soon(server.serve, operator, commands.handlers, running.logger)
            if web:
                nursery.start_soon(http.serve, web, metrics.routes(running))
            if api:
                nursery.start_soon(api_server.serve, api, commands.handlers, running)
            nursery.start_soon(_stop_on, signals, supervisor)
            await supervisor.run()


async def _stop_on(signals: AsyncIterator[int], supervisor: Supervisor) -> None:
    await anext(signals)
    supervisor.stop()


def _check_transports(config: Config) -> None:
    """Now, and not when a standby takes over or a peer is dialled."""
    for key in "listen", "client", "server":
        if problems := sctp.problems(getattr(config, key)):
            raise ConfigError(*(f"{key}: {problem}" for problem in problems))


def _raise_file_limit() -> None:
    """The usual soft limit, 1024, is below limits.peers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else hard
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
