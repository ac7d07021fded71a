"""The growth table: the core and a state folder in this process, with scripted peers."""

import contextlib
import tempfile
import time
from pathlib import Path

import trio

from proxy.daemon.store.folder import FolderStore
from tests.support import meters
from tests.support.rig import Rig


class Cpu(meters.Meter):
    def cost_of(self, call):
        before = time.process_time()
        return call(), time.process_time() - before


class StoringRig(Rig):
    """Flushes are left out, since the proxy makes them in a thread."""

    def __init__(self, store, *arguments, **settings):
        self._folder = store
        super().__init__(*arguments, **settings)

    def _store(self, batch):
        if isinstance(self.core, meters.Metered):
            self.core.meter.add(lambda: self._folder._append(batch))
        else:
            self._folder._append(batch)


def measure(dimension, size):
    async def run(folder):
        async with contextlib.aclosing(FolderStore(Path(folder))) as store:
            await store.replace([])
            return meters.measure(
                dimension, size, Cpu(), lambda *given, **named: StoringRig(store, *given, **named)
            )

    with tempfile.TemporaryDirectory(prefix="bench-") as folder:
        meter = trio.run(run, folder)
    return meter.total, meter.longest
