"""The growth table: the core and an SQLite store in this process, with scripted peers."""

import contextlib
import tempfile
import time
from pathlib import Path

import trio

from proxy.daemon.store.sqlite import SqliteStore
from tests.support import meters
from tests.support.rig import Rig


class Cpu(meters.Meter):
    def cost_of(self, call):
        before = time.process_time()
        return call(), time.process_time() - before


class StoringRig(Rig):
    """Checkpoints are left out, since the proxy makes them in a thread."""

    def __init__(self, store, *arguments, **settings):
        self._sqlite = store
        super().__init__(*arguments, **settings)

    def _store(self, batch):
        if isinstance(self.core, meters.Metered):
            self.core.meter.add(lambda: self._sqlite._write(batch))
        else:
            self._sqlite._write(batch)


def measure(dimension, size):
    async def run(folder):
        async with contextlib.aclosing(SqliteStore(Path(folder))) as store:
            async for _ in store.load():
                pass
            return meters.measure(
                dimension, size, Cpu(), lambda *given, **named: StoringRig(store, *given, **named)
            )

    with tempfile.TemporaryDirectory(prefix="bench-") as folder:
        meter = trio.run(run, folder)
    return meter.total, meter.longest
