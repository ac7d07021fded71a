"""The running proxy: start-up, its control and HTTP servers, and signals."""

import contextlib
import logging
import resource
import signal
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Final

import trio

from proxy.config.errors import ConfigError
from proxy.config.schema import Config, Listen
from proxy.daemon.control import control
from proxy.daemon.control.commands import Commands
from proxy.daemon.control.export import Export
from proxy.daemon.metrics import http, metrics
from proxy.daemon.net import sctp, tls
from proxy.daemon.net.logs import Logger
from proxy.daemon.store.base import StoreError
from proxy.daemon.store.opening import open_store
from proxy.daemon.terms import Instance, Terms, listen
from proxy.policy.policy import Policy

_MOST_FILES: Final = 1 << 20


class _AcceptErrors(logging.Handler):
    """Trio reports a failed accept through `logging`, which would print a bare traceback."""

    def __init__(self, logger: Logger) -> None:
        super().__init__()
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        self._logger.log("error", "cannot accept", reason=record.getMessage())


async def run(config_path: Path, config: Config, policy: Policy) -> None:
    """Raises ConfigError or StoreError if the proxy cannot start, or cannot take over."""
    _check_transports(config)
    _raise_file_limit()
    running = Instance(config_path, config, policy, tls.load(config.tls) if config.tls else None)
    logging.getLogger("trio.serve_listeners").addHandler(_AcceptErrors(running.logger))
    failure = None
    async with contextlib.AsyncExitStack() as held:
        signals = held.enter_context(trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT))
        terms = Terms(running, lambda: open_store(config, running.logger.log))
        held.push_async_callback(terms.aclose)
        web = listen(held, Listen(address=config.metrics), "metrics") if config.metrics else []
        try:
            operator = held.enter_context(control.bound(config.control))
        except OSError as error:
            raise ConfigError([f"control: cannot use {config.control}: {error.strerror}"]) from None
        commands = Commands(running)
        handlers = {**commands.handlers, "export": Export(running).export}
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_let_sighup_in, signal.getsignal(signal.SIGHUP))
            nursery.start_soon(commands.run)
            nursery.start_soon(control.serve, operator, handlers, running.logger)
            if web:
                nursery.start_soon(http.serve, web, metrics.routes(running))
            nursery.start_soon(_stop_on, signals, terms)
            try:
                await terms.run()
            except (ConfigError, StoreError) as error:
                failure = error  # raised in here, it would come out in a group
            nursery.cancel_scope.cancel()
    if failure is not None:
        raise failure


async def _stop_on(signals: AsyncIterator[int], terms: Terms) -> None:
    await anext(signals)
    terms.stop()


async def _let_sighup_in(placeholder: object) -> None:
    """`dgproxy run` holds SIGHUP back until the reload handler is there to take it."""
    while signal.getsignal(signal.SIGHUP) is placeholder:  # noqa: ASYNC110 - it has no event
        await trio.sleep(0.05)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})


def _check_transports(config: Config) -> None:
    """Now, and not when a standby takes over or a peer is dialled."""
    for key in "listen", "client", "server":
        links = getattr(config, key)
        if any(link.transport == "sctp" for link in links) and (problem := sctp.problem()):
            raise ConfigError([f"{key}: {problem}"])


def _raise_file_limit() -> None:
    """The usual soft limit, 1024, is below limits.peers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else hard
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
