"""Commit, then write: nothing leaves the proxy before the state that it depends on is stored."""

import math
import time
from collections.abc import Callable
from typing import Final

import trio

from proxy.core.entrance import Core
from proxy.core.peers import Link
from proxy.core.relay import Histogram
from proxy.core.sessions.record import Batch
from proxy.daemon.logs import Logger
from proxy.daemon.store.base import Store, StoreError, Unsaved
from proxy.daemon.store.usage_log import UsageLog
from proxy.wire import Message, avp

Output = list[tuple[Link, bytes]]

_RETRY: Final = 1.0
_ROUNDS_PER_BATCH: Final = 4  # of long work, since a large batch stops traffic when it is taken
_BOUNDS: Final = (0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.5)


class Committer:
    """While the store fails, known sessions flow on and their changes wait in memory."""

    def __init__(
        self,
        core: Core,
        store: Store,
        usage_log: UsageLog,
        logger: Logger,
        write: Callable[[Output], None],
        wall: Callable[[], float] = time.time,
    ) -> None:
        self.problem = ""
        self.latency = Histogram(_BOUNDS)
        self.unsaved = Unsaved()
        self.usage_log = usage_log
        self.resume_work: Callable[[], None] = lambda: None
        self._core = core
        self._store = store
        self._logger = logger
        self._write = write
        self._wall = wall
        self._waiting: tuple[Batch, Output] | None = None  # for a store that takes its time
        self._rounds = 0
        self._wake = trio.Event()
        self._done = trio.Event()
        core.tracker.table.abridges = store.takes_abridged

    def is_waiting(self) -> bool:
        return self._waiting is not None

    def work(self) -> bool:
        """As `Core.work`, unless the next batch is full. Then `resume_work` is called later."""
        more = self._rounds < _ROUNDS_PER_BATCH and self._core.work()
        self._rounds += more
        return more

    def flush(self) -> None:
        if self._waiting is not None or not self._store.may_send():
            return  # the next batch grows meanwhile
        core = self._core
        if self._rounds == _ROUNDS_PER_BATCH:
            self.resume_work()
        self._rounds = 0
        if core.tracker.usage.rejected:
            self._log_usage()
        batch, output = core.take_batch(), core.take_output()
        if batch is not None and self.problem:
            self.unsaved.add(batch)
        elif batch is not None:
            started = time.perf_counter()
            try:
                if not self._store.commit_nowait(batch):
                    self._waiting = batch, output
                    self._wake.set()
                    return
                self.latency.observe(time.perf_counter() - started)
            except StoreError as error:
                self._fail(batch, error)
        if output:
            self._write(output)
        if batch is not None and core.committed(stored=not self.problem):
            self.flush()

    async def run(self) -> None:
        while True:
            retry = _RETRY if self.problem or self.usage_log.problem else math.inf
            with trio.move_on_after(retry if self._waiting is None else 0):
                await self._wake.wait()
            self._wake = trio.Event()
            if self._waiting is not None:
                batch, output = self._waiting
                started = time.perf_counter()
                try:
                    await self._store.commit(batch)
                    self.latency.observe(time.perf_counter() - started)
                except StoreError as error:
                    self._fail(batch, error)
                await self._cleared()
                self._waiting = None
                self._done.set()
                self._done = trio.Event()
                self._write(output)
                self._core.committed(stored=not self.problem)
                self.flush()
            elif retry == _RETRY:
                self.usage_log.write(self._core.node.config.fsync)
                if self.problem:
                    await self._recover()

    async def committed(self) -> None:
        """Wait until every change so far is in the store. Raises StoreError if it is failing."""
        await trio.lowlevel.checkpoint()
        for _ in range(2):  # the batch under way, and the one that has grown behind it
            await self._cleared()
            self.flush()
            if self._waiting is not None:
                await self._done.wait()
        if self.problem:
            raise StoreError(self.problem)

    async def rewrite(self) -> None:
        sessions = list(self._core.tracker.table.sessions.values())
        while sessions:
            for _ in range(_ROUNDS_PER_BATCH):  # small batches load faster
                self._core.persistence.rewrite(sessions)
                self.flush()
            await self.committed()

    async def _cleared(self) -> None:
        while not self._store.may_send():  # noqa: ASYNC110 - rare, and it depends on a clock
            await trio.sleep(0.01)

    def _fail(self, batch: Batch, error: StoreError) -> None:
        later = self.unsaved.take()
        self.unsaved.add(batch)
        self.unsaved.add(later)
        if not self.problem:
            self._logger.log("error", "store failed", reason=str(error))
            self._wake.set()
        self.problem = str(error)
        self._core.tracker.store_failing = True

    async def _recover(self) -> None:
        batch = self.unsaved.take()
        try:
            await self._store.commit(batch)
        except StoreError as error:
            self._fail(batch, error)
            return
        # What has changed during that commit goes next, ahead of everything newer.
        self._waiting = self.unsaved.take(), []
        self.problem = ""
        self._core.tracker.store_failing = False
        self._logger.log("info", "store recovered")

    def _log_usage(self) -> None:
        rejected = self._core.tracker.usage.rejected
        step = self._wall() - self._core.node.second  # the core's clock never steps
        for when, result, data, peer in rejected:
            message = Message(data)
            report: dict[str, object] = {
                "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when + step)),
                "result": result,
                "application": message.application,
                "session": message.session_id.decode("utf-8", "backslashreplace"),
                "origin_host": avp.printable(message.origin_host),
                "peer": peer,
                "request_number": message.request_number if message.request_number >= 0 else None,
                "message": data.hex(),
            }
            if not self.usage_log.add(report):
                self._core.node.drop("usage_lost")
        rejected.clear()
        had_failed = bool(self.usage_log.problem)
        self.usage_log.write(self._core.node.config.fsync)
        if self.usage_log.problem and not had_failed:
            self._wake.set()
