"""`dgproxy reload`: its dry run, and the regrouping that `--now` adds."""

from typing import Final

import trio

from proxy.daemon.control import regroup
from proxy.daemon.control.slices import slices
from proxy.daemon.handler import Item, Reply
from proxy.daemon.reload import Reloader
from proxy.daemon.running import Running

_PROGRESS_INTERVAL: Final = 0.1


class Reloading:
    def __init__(self, running: Running) -> None:
        self._running = running
        self._reloader = Reloader(running)
        self._regrouping: regroup.Regrouping | None = None
        self._nursery: trio.Nursery | None = None

    async def run(self) -> None:
        """Handles SIGHUP, and holds the regrouping, which outlives its caller."""
        async with trio.open_nursery() as self._nursery:
            await self._reloader.on_sighup()

    def regrouping(self) -> Item | None:
        work = self._regrouping
        return work.progress() if work and work.state == "running" else None

    async def reload(self, now: bool = False, rate: float = 0.0) -> Reply:
        """The report, and with `now` the progress of the regrouping until that ends."""
        report = await self._reloader.reload()
        if not now or self._running.shell is None or self._nursery is None:
            yield [report]
            return
        if self._regrouping is not None:
            self._regrouping.replace()
        work = self._regrouping = regroup.Regrouping(self._running, rate)
        self._nursery.start_soon(work.run)
        yield [report]
        while work.state == "running":
            yield [work.progress()]
            await trio.sleep(_PROGRESS_INTERVAL)
        yield [work.progress()]

    async def dry_run(self) -> Reply:
        """The report, and then each group that would gain or lose live sessions."""
        new = await self._reloader.read()
        yield [self._reloader.report(new)]
        if shell := self._running.shell:
            for items in slices(regroup.forecast(shell.core, new.policy)):
                yield items
