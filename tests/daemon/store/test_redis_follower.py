"""A standby's copy is either the whole stored state at its takeover, or known not to be."""

import contextlib
from random import Random

import pytest
import trio

from proxy.daemon.store.base import Copy
from proxy.daemon.store.opening import open_store
from proxy.daemon.store.redis import follower, packing
from proxy.daemon.store.redis.remote import RemoteStore
from tests.daemon.store.test_redis import FIRST, KEYS, configured
from tests.support.stores import COHORT, LEASE, batch, contents, eventually, record, serving


class Tables(Copy):
    def __init__(self):
        self.sessions, self.entries, self.beginnings = {}, {}, 0

    def load(self, one):
        packing.apply_entries(self.entries, one)
        for key in one.ended:
            self.sessions.pop(key, None)
        for stored in one.sessions:
            assert b"cohort:%d" % stored[1] in self.entries
            self.sessions[stored[0]] = stored

    def count(self):
        return len(self.sessions)

    def clear(self):
        self.sessions, self.entries = {}, {}
        self.beginnings += 1


async def takes_over(store):
    await store.acquire(lambda reason: None)
    return await store.catch_up()


@contextlib.asynccontextmanager
async def followed(config):
    """The holder and its standby, which stands still from the end of the block."""
    async with serving(config) as (holder, _):
        await holder.commit(FIRST)
        second = open_store(config, print)
        second.tables = Tables()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(second.follow, second.tables)
            await eventually(second.is_followed)
            nursery.cancel_scope.cancel()
        async with contextlib.aclosing(second):
            yield holder, second


async def test_it_reads_a_state_that_changes_all_the_while(server, monkeypatch):
    monkeypatch.setattr(follower, "_PAGE", 20)
    config, dice = configured(server.url), Random(1)
    async with contextlib.aclosing(open_store(config, print)) as second:
        tables = Tables()
        async with serving(config) as (holder, _), trio.open_nursery() as nursery:
            cohorts = {b"cohort:%d" % n: b"old" for n in range(1, 600)}
            await holder.commit(batch(map(record, range(1000)), entries=cohorts))
            nursery.start_soon(second.follow, tables)
            for number in range(600, 100_000):
                moved = (b"s%d" % dice.randrange(1200), number, *record(0)[2:])
                ended = [b"s%d" % dice.randrange(1200)]
                await holder.commit(batch([moved], ended, {b"cohort:%d" % number: b"new"}))
                if second.is_followed():
                    break
            nursery.cancel_scope.cancel()
            with trio.CancelScope(shield=True):
                await holder.commit(batch([record(5000)], entries={b"cohort:2": None}))
        assert await takes_over(second) and tables.beginnings == 1
        await second.commit(batch())
    assert (tables.sessions, tables.entries) == await contents(config)


async def test_what_another_instance_erases_is_passed_on(server):
    async with followed(configured(server.url)) as (holder, second):
        await holder.aclose()
        assert await RemoteStore(second.channel, "proxy.example.net", LEASE).erase([b"s1"]) == 1
        assert await takes_over(second) and second.tables.sessions.keys() == {b"s2"}


@pytest.mark.parametrize("gap", ["the stream expired", "Redis was full", "a session went"])
async def test_a_copy_with_a_gap_is_not_used(server, gap):
    async with followed(configured(server.url)) as (holder, second):
        if gap == "the stream expired":
            server.call("DEL", KEYS.log)
        server.call("CONFIG", "SET", "maxmemory", int(gap == "Redis was full"))
        await holder.commit(batch([record(1, 7)]))
        server.call("CONFIG", "SET", "maxmemory", 0)
        if gap == "a session went":
            server.call("HDEL", KEYS.sessions, "s2")
        await holder.aclose()
        assert not await takes_over(second)


async def test_after_a_gap_it_begins_anew(server, nursery):
    config, tables = configured(server.url), Tables()
    async with serving(config) as (holder, _):
        await holder.commit(FIRST)
        async with contextlib.aclosing(open_store(config, print)) as second:
            nursery.start_soon(second.follow, tables)
            await eventually(second.is_followed)
            erase = "redis.call('HDEL', KEYS[1], 's2') redis.call('HSET', KEYS[2], 'sessions', 1)"
            server.call("EVAL", erase, 2, KEYS.sessions, KEYS.meta)  # as version 1.0 does
            await eventually(lambda: tables.beginnings == 2 and second.is_followed())
            nursery.cancel_scope.cancel()
    assert (tables.sessions.keys(), tables.entries) == ({b"s1"}, COHORT)


async def test_without_a_standby_no_batch_is_kept(server):
    async with serving(configured(server.url)) as (holder, _):
        await holder.commit(FIRST)
        assert not server.call("EXISTS", KEYS.log)


def test_a_batch_is_unpacked_as_it_was_packed_or_refused():
    sent = batch([record(1)], [b"s2", b""], {b"gone": None, b"set": b""})
    [data] = packing.parts(sent)
    got = packing.unpack(memoryview(data))
    assert (got.sessions, got.ended, got.entries) == (sent.sessions, sent.ended, sent.entries)
    for size in range(len(data)):
        with pytest.raises(ValueError):
            packing.unpack(memoryview(data[:size]))
