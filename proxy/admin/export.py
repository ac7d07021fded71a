"""The control command behind `dgproxy state export`: the live state, a slice at a time."""

from collections.abc import AsyncGenerator
from typing import Final

from msgspec import msgpack

from proxy.admin.client import ControlError
from proxy.admin.control import Items
from proxy.admin.running import Running
from proxy.core import Core
from proxy.sessions.persistence import _stored_cohort, record
from proxy.sessions.table import ADOPTING, GONE
from proxy.store import archive
from proxy.store.batch import FORMAT, Batch

_SLICE: Final = 1000


class Export:
    def __init__(self, running: Running) -> None:
        self._running = running

    async def export(self) -> AsyncGenerator[Items, None]:
        """Each session that lives throughout comes once, as it was at some moment on the way."""
        shell = self._running.serving()
        core = shell.core
        yield [{"format": FORMAT, "identity": core.node.config.identity}]
        sessions = list(core.tracker.table.sessions.values())
        cohorts: dict[int, bytes] = {}
        while sessions:
            batch = Batch()
            current: dict[int, bytes] = {}
            for session in sessions[-_SLICE:]:
                if session.state == GONE or (session.flags & ADOPTING and not session.state):
                    continue
                batch.sessions.append(record(session))
                if session.cohort.number not in current:
                    current[session.cohort.number] = _stored_cohort(session.cohort)
            del sessions[-_SLICE:]
            batch.entries = {b"cohort:%d" % n: v for n, v in current.items() if cohorts.get(n) != v}
            cohorts.update(current)
            yield [{"batch": archive.encode(batch)}]
        if self._running.shell is not shell:
            raise ControlError("the proxy stopped serving during the export")
        yield [{"batch": archive.encode(_other_entries(core))}]


def _other_entries(core: Core) -> Batch:
    """As `proxy.sessions.persistence` lists them. The proxy has not stopped in good order."""
    batch = Batch()
    batch.entries[b"node"] = msgpack.encode((core.node.origin_state, False))
    for name, peer in core.peers.peers.items():
        stored = peer.is_server, peer.capabilities.origin_state
        batch.entries[b"peer:" + name] = msgpack.encode(stored)
    for name, counter in core.forwarder.ids.counters.items():
        if counter.reserved >= 0:
            batch.entries[b"ids:" + name] = msgpack.encode(counter.reserved)
    return batch
