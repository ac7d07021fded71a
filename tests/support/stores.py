"""Batches, and a store driven as the proxy drives it."""

import contextlib
import resource

import trio

from proxy.core.sessions.record import Batch
from proxy.daemon.store import transfer
from proxy.daemon.store.opening import open_store
from tests.support.process import PATIENCE

LEASE = 1.0
COHORT = {b"cohort:1": b"a cohort"}


def record(n, number=0):
    personal = b"\0personal"  # as an AVP begins, which a packed one does not
    return b"s%d" % n, 1, 1, number, 0, 0, 1_700_000_000, 0, b"shared", personal, b"", b"", b""


def batch(sessions=(), ended=(), entries=()):
    made = Batch()
    made.sessions, made.ended, made.entries = list(sessions), list(ended), dict(entries)
    return made


async def gathered(batches):
    """({id: record}, entries), from batches that must come in the order of `Store.load`."""
    sessions, entries = {}, {}
    async with contextlib.aclosing(batches):
        async for one in batches:
            assert not (one.entries and sessions), "an entry came after a session"
            entries |= one.entries
            for stored in one.sessions:
                assert stored[0] not in sessions, "a session came twice"
                sessions[stored[0]] = stored
    return sessions, entries


async def contents(config):
    return await gathered(transfer.read(config))


async def eventually(condition):
    with trio.fail_after(PATIENCE):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(0.01)


@contextlib.asynccontextmanager
async def serving(config):
    """The store, and what it loaded."""
    async with contextlib.aclosing(open_store(config, print)) as store:
        with trio.fail_after(PATIENCE):
            await store.acquire(lambda reason: None)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(store.hold)
            yield store, await gathered(store.load())
            nursery.cancel_scope.cancel()


@contextlib.contextmanager
def full_after(size):
    """No file can grow past this size."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
