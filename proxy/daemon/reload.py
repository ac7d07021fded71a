"""Puts the files' new settings in force, all at once or not at all."""

import contextlib
import signal
import time
from collections.abc import Iterator
from functools import partial
from typing import Final

import trio

from proxy.config.errors import ConfigError
from proxy.daemon import credentials, settings, systemd
from proxy.daemon.handler import ControlError, InternalError, Item, Unavailable
from proxy.daemon.running import Running

_READ_TIMEOUT: Final = 60.0  # a file may be on a mount that hangs


class Reloader:
    def __init__(self, running: Running) -> None:
        self._running = running
        self._lock = trio.Lock()

    async def on_sighup(self) -> None:
        with trio.open_signal_receiver(signal.SIGHUP) as signals:
            # `dgproxy run` has held it back until there was a handler to take it.
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
            async for _ in signals:
                with contextlib.suppress(ControlError):  # it has been logged
                    await self.reload()

    async def reload(self) -> Item:
        running = self._running
        async with self._lock:
            if running.phase == "stopping":
                raise Unavailable("the proxy is stopping")
            try:
                with self._announced():
                    new = await self.read()
                    report = self.report(new)
                    new.policy.inherit(running.policy)
                    running.configure(new.config, new.policy, new.contexts)
                    running.credentials = new.credentials or running.credentials
            except ControlError as error:
                running.reload_succeeded, running.reload_problems = False, error.problems
                running.logger.log("error", "reload failed", problems=error.problems)
                raise type(error)(*error.problems, "the old settings stay in force") from None
            running.reload_succeeded, running.reload_problems = True, []
            running.reloaded = time.time()
            running.certificates, running.needs_restart = new.certificates, new.needs_restart
        running.logger.log("audit", "reloaded", changes=report["changes"], policy=report["policy"])
        if new.needs_restart:
            running.logger.log("warning", "restart needed", keys=new.needs_restart)
        if rules := report["new_sessions_only"]:
            running.logger.log("warning", "rules for new sessions only", rules=rules)
        for warning in new.warnings:
            running.logger.log("warning", "doubtful setting", reason=warning)
        return report

    async def read(self) -> settings.Settings:
        running = self._running
        read = partial(settings.read, running.config_path, running.config, running.certificates)
        try:
            with trio.fail_after(_READ_TIMEOUT):
                return await trio.to_thread.run_sync(read, abandon_on_cancel=True)
        except ConfigError as error:
            raise ControlError(*error.problems) from None
        except trio.TooSlowError:
            raise ControlError(f"the files could not be read in {_READ_TIMEOUT:g} s") from None
        except Exception as error:  # whatever a file holds, SIGHUP must not end the proxy
            running.logger.internal_error()
            raise InternalError(f"internal error: {error!r}") from None

    def report(self, new: settings.Settings) -> Item:
        running = self._running
        changes = settings.changes(running.config, running.policy, running.certificates, new)
        return {
            "config": running.config_name,
            "policy": new.policy.digest,
            "changes": changes + credentials.changes(running.credentials, new.credentials),
            "needs_restart": new.needs_restart,
            "new_sessions_only": new.policy.new_sessions_only(running.policy),
            "warnings": new.warnings,
        }

    @contextlib.contextmanager
    def _announced(self) -> Iterator[None]:
        if self._running.phase == "starting":  # READY=1 would come too early
            yield
            return
        systemd.notify("RELOADING=1")
        try:
            yield
        finally:
            if self._running.phase != "stopping":
                systemd.notify("READY=1")
