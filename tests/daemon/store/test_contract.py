"""What every store must do, on each kind of store and of Redis."""

import contextlib
import itertools
from random import Random

import pytest
import trio

from proxy.config.schema import Config, Redis
from proxy.core.sessions.record import Batch
from proxy.daemon.store import transfer
from proxy.daemon.store.base import StoreError
from proxy.daemon.store.opening import open_store
from tests.support import redis
from tests.support.stores import COHORT, LEASE, batch, contents, eventually, record, serving

SERVERS = {
    "redis": redis.Server,
    "tls": redis.Secured,
    "sentinel": redis.Replicated,
    "cluster": redis.Cluster,
}
_numbers = itertools.count()


@pytest.fixture(scope="module", params=["folder", *SERVERS])
def server(request, tmp_path_factory):
    if request.param == "folder":
        yield None
        return
    with SERVERS[request.param](tmp_path_factory.mktemp("contract") / "redis") as server:
        yield server


@pytest.fixture
def configure(server, tmp_path):
    def configure():
        identity = f"proxy{next(_numbers)}.example.net"
        state = server.url if server else str(tmp_path / identity)
        settings = Redis(lease=LEASE, **getattr(server, "settings", {}))
        return Config(identity=identity, realm="r", state=state, redis=settings)

    return configure


@pytest.fixture
def config(configure):
    return configure()


async def test_the_newest_of_everything_comes_back_after_each_restart(config):
    random = Random(1)
    sessions, entries = {}, dict(COHORT)
    for run in range(3):
        async with serving(config) as (store, loaded):
            assert loaded == ((sessions, entries) if run else ({}, {}))
            await store.commit(batch(entries=COHORT))
            for number in range(30):
                ended = [b"s%d" % random.randrange(40) for _ in range(5)]
                changed = [record(random.randrange(40), number) for _ in range(random.randrange(9))]
                news = {b"ids:%d" % random.randrange(5): random.choice([None, b"", b"%d" % number])}
                await store.commit(batch(changed, ended, news))
                sessions = {key: r for key, r in sessions.items() if key not in ended}
                sessions |= {r[0]: r for r in changed}
                entries = {key: v for key, v in (entries | news).items() if v is not None}
    assert await contents(config) == (sessions, entries)


async def test_any_bytes_and_any_size_survive(config):
    everything = bytes(range(256))
    odd = (everything, 1, 0x7FFF, -1, 2**32, 0, 2**40, 0, b"\r\n", b"\0", b"", b"{}", everything)
    huge = [(*record(n)[:-1], bytes([n]) * (1 << 20)) for n in range(9)]
    huge.append((b"t", 1, *[0] * 6, *[b""] * 5))  # and the smallest
    entries = COHORT | {b"peer:" + everything: everything}
    async with serving(config) as (store, _):
        await store.commit(Batch())
        await store.commit(batch([odd, *huge], [b"never there"], entries | {b"nor this": None}))
    assert await contents(config) == ({r[0]: r for r in [odd, *huge]}, entries)


async def test_a_very_large_batch_can_be_repeated(config):
    first = [record(n) for n in range(9000)]
    second = [record(n, 1) for n in range(4000, 14_000)]
    async with serving(config) as (store, _):
        await store.commit(batch(first, entries=COHORT))
        for _ in range(2):
            await store.commit(batch(second, [r[0] for r in first[:5000]]))
    assert await contents(config) == ({r[0]: r for r in second}, COHORT)


async def test_identities_do_not_mix(configure):
    configs = [configure() for _ in range(3)]

    async def fill(number, config):
        async with serving(config) as (store, _):
            await store.commit(batch([record(0, number)], entries=COHORT))

    async with trio.open_nursery() as nursery:
        for number, config in enumerate(configs):
            nursery.start_soon(fill, number, config)
    for number, config in enumerate(configs):
        assert await contents(config) == ({b"s0": record(0, number)}, COHORT)


async def test_only_one_instance_has_it(config):
    async with serving(config) as (store, _):
        with trio.CancelScope() as refused, contextlib.suppress(StoreError):
            async with contextlib.aclosing(open_store(config, print)) as second:
                await second.acquire(lambda reason: refused.cancel())
                pytest.fail("two instances have the store")
        with pytest.raises(StoreError, match="is using"):
            await transfer.replace(config, [], overwrite=True)
        await store.commit(batch([record(1)], entries=COHORT))
        await eventually(store.may_send)  # a stall shuts it until the next renewal


async def test_replacing_is_all_or_nothing(config):
    old, new = batch([record(1)], entries=COHORT | {b"ids:old": b"1"}), batch([record(2)])

    def interrupted():
        yield from (batch(entries=COHORT), new)
        raise StoreError("interrupted")

    await transfer.replace(config, [old], overwrite=False)
    with pytest.raises(StoreError, match="not empty"):
        await transfer.replace(config, [new], overwrite=False)
    with pytest.raises(StoreError, match="interrupted"):
        await transfer.replace(config, interrupted(), overwrite=True)
    assert await contents(config) == ({b"s1": record(1)}, old.entries)
    await transfer.replace(config, [batch(entries=COHORT), new], overwrite=True)
    assert await contents(config) == ({b"s2": record(2)}, COHORT)
