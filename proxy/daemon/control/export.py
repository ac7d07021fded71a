"""The control command behind `dgproxy state export`: the live state, a slice at a time."""

from typing import Final

from proxy.core.persistence import stored_cohort
from proxy.core.sessions.record import FORMAT, Batch
from proxy.daemon.handler import Reply, Unavailable
from proxy.daemon.running import Running
from proxy.daemon.store import archive

_SLICE: Final = 1000


async def export(running: Running, /) -> Reply:
    """Each session that lives throughout comes once, as it was at some moment on the way."""
    shell = running.serving()
    core = shell.core
    yield [{"format": FORMAT, "identity": core.node.config.identity}]
    sessions = list(core.tracker.table.sessions.values())
    cohorts: dict[int, bytes] = {}
    while sessions:
        batch = Batch()
        current: dict[int, bytes] = {}
        for session in sessions[-_SLICE:]:
            if session.is_final():
                continue
            batch.add(session)
            if session.cohort.number not in current:
                current[session.cohort.number] = stored_cohort(
                    session.cohort.ends, session.membership
                )
        del sessions[-_SLICE:]
        batch.entries = {b"cohort:%d" % n: v for n, v in current.items() if cohorts.get(n) != v}
        cohorts.update(current)
        yield [{"batch": archive.encode(batch)}]
        if running.shell is not shell:
            raise Unavailable("the proxy stopped serving during the export")
    batch = Batch()
    batch.entries.update(core.persistence.lasting)
    yield [{"batch": archive.encode(batch)}]
