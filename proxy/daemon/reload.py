"""`dgproxy reload` and SIGHUP: the new settings apply all at once, or not at all."""

import contextlib
import os
import signal
import time
import traceback
from collections.abc import AsyncGenerator, Iterator
from typing import Final

import trio

from proxy.config.errors import ConfigError
from proxy.daemon import settings, systemd
from proxy.daemon.control import regroup
from proxy.daemon.control.client import ControlError
from proxy.daemon.control.control import Item, Items
from proxy.daemon.control.names import text
from proxy.daemon.control.regroup import Regrouping
from proxy.daemon.control.slices import slices
from proxy.daemon.running import Running
from proxy.daemon.settings import Settings

_READ_TIMEOUT: Final = 60.0  # a file may be on a mount that hangs
_PROGRESS_INTERVAL: Final = 0.1


class Reloader:
    def __init__(self, running: Running) -> None:
        self._running = running
        self._turn = trio.Lock()
        self._regrouping: Regrouping | None = None
        self._nursery: trio.Nursery | None = None

    async def run(self) -> None:
        with trio.open_signal_receiver(signal.SIGHUP) as signals:
            async with trio.open_nursery() as self._nursery:
                async for _ in signals:
                    with contextlib.suppress(ControlError):  # it has been logged
                        await self._reload()

    def regrouping(self) -> Item | None:
        work = self._regrouping
        return work.progress() if work and work.state == "running" else None

    async def reload(self, now: bool = False, rate: float = 0.0) -> AsyncGenerator[Items, None]:
        """The report, and with `now` the progress of the regrouping until that ends."""
        report = await self._reload()
        if not now or self._running.shell is None or self._nursery is None:
            yield [report]
            return
        if self._regrouping is not None:
            self._regrouping.replace()
        work = self._regrouping = Regrouping(self._running, rate)
        self._nursery.start_soon(work.run)
        yield [report]
        while work.state == "running":
            yield [work.progress()]
            await trio.sleep(_PROGRESS_INTERVAL)
        yield [work.progress()]

    async def dry_run(self) -> AsyncGenerator[Items, None]:
        """The report, and then each group that would gain or lose live sessions."""
        new = await self._read()
        yield [self._report(new)]
        if shell := self._running.shell:
            for items in slices(regroup.forecast(shell.core, new.policy)):
                yield items

    async def _reload(self) -> Item:
        running = self._running
        async with self._turn:
            if running.phase == "stopping":
                raise ControlError("the proxy is stopping")
            try:
                with self._announced():
                    new = await self._read()
                    report = self._report(new)
                    new.policy.inherit(running.policy)
                    running.configure(new.config, new.policy, new.contexts)
            except ControlError as error:
                running.reload_succeeded, running.reload_problems = False, error.problems
                running.logger.log("error", "reload failed", problems=error.problems)
                raise ControlError(*error.problems, "the old settings stay in force") from None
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

    async def _read(self) -> Settings:
        running = self._running
        arguments = running.config_path, running.config, running.certificates
        try:
            with trio.fail_after(_READ_TIMEOUT):
                return await trio.to_thread.run_sync(
                    settings.read, *arguments, abandon_on_cancel=True
                )
        except ConfigError as error:
            raise ControlError(*error.problems) from None
        except trio.TooSlowError:
            raise ControlError(f"the files could not be read in {_READ_TIMEOUT:g} s") from None
        except Exception as error:  # whatever a file holds, SIGHUP must not end the proxy
            running.logger.log("error", "internal error", traceback=traceback.format_exc())
            raise ControlError(f"internal error: {error!r}") from None

    def _report(self, new: Settings) -> Item:
        running = self._running
        return {
            "config": text(os.fsencode(running.config_path.absolute())),
            "policy": new.policy.digest,
            "changes": settings.changes(running.config, running.policy, running.certificates, new),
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
