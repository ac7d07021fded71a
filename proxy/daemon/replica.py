"""The core that an instance will serve with, while the store fills it."""

import gc
import os
import time

import trio

from proxy.core.entrance import Core
from proxy.core.sessions.record import Batch
from proxy.daemon.running import Running
from proxy.daemon.store.base import Copy


class Replica(Copy):
    def __init__(self, running: Running) -> None:
        self._running = running
        self._core: Core | None = None

    @property
    def core(self) -> Core:
        if self._core is None:
            running, seed = self._running, int.from_bytes(os.urandom(8))
            now = trio.current_time()
            self._core = Core(running.config, running.policy, now, time.time(), seed)
        return self._core

    def load(self, batch: Batch) -> None:
        self.core.loader.load(batch)

    def count(self) -> int:
        return len(self.core.tracker.table.sessions)

    def clear(self) -> None:
        """Its memory must be free before the next one is loaded."""
        if self._core is not None:
            self._core.tracker.table.close()
            self._core = None
            gc.unfreeze()
            gc.collect()
