"""What the instances of a cluster share in Redis, and what they do in each other's stores."""

import contextlib

import pytest
import trio

from proxy.config import redis_url
from proxy.config.schema import Redis
from proxy.daemon.store.base import StoreError, Unreachable
from proxy.daemon.store.redis import keys
from proxy.daemon.store.redis.channel import Channel
from proxy.daemon.store.redis.messaging import Inbox, Stream
from proxy.daemon.store.redis.remote import RemoteStore
from proxy.daemon.store.redis.roster import Roster
from proxy.daemon.store.redis.store import LeaseLost
from tests.daemon.store.test_redis import KEYS, acquired, configured
from tests.support.process import PATIENCE
from tests.support.stores import COHORT, LEASE, batch, contents, record, serving

SHARED = keys.of_cluster("proxies.example.net")


@pytest.fixture
async def channel(server):
    with contextlib.ExitStack() as held:

        def channel(timeout=PATIENCE):
            made = Channel(redis_url.parse(server.url), Redis(lease=2 * timeout), SHARED.notes)
            held.callback(made.close)
            return made

        yield channel


async def joined(channel, name, slots=3, **state):
    roster = Roster(channel(), SHARED, name, LEASE, slots)
    await roster.heartbeat(**{"sessions": 1, "policy": "p"} | state)
    return roster


async def beat_until(roster, condition):
    with trio.fail_after(PATIENCE):
        while not condition():
            await trio.sleep(0.05)
            await roster.heartbeat(1, "p")


async def test_each_instance_keeps_a_slot_of_its_own(channel):
    slots = [(await joined(channel, name)).slot for name in (b"a", b"b", b"c", b"a")]
    assert sorted(slots[:3]) == [0, 1, 2] and slots[3] == slots[0]
    with pytest.raises(StoreError, match="has 3 instances already"):
        await joined(channel, b"d")
    assert await (await joined(channel, b"b", stopped=True)).forget(b"b")
    assert (await joined(channel, b"d")).slot == slots[1]


async def test_an_instance_is_forgotten_only_if_it_stopped_with_no_session(channel):
    await joined(channel, b"crashed", 9, sessions=0)
    await joined(channel, b"stopped", 9, stopped=True)
    await joined(channel, b"empty", 9, sessions=0, stopped=True)
    roster = await joined(channel, b"a", 9)
    await beat_until(roster, lambda: not roster.alive and b"empty" not in roster.rows)
    assert roster.rows.keys() == {b"crashed", b"stopped"}
    assert not await roster.forget(b"crashed", only_stopped=True)


async def test_a_flush_changes_no_slot_and_drops_no_living_instance(server, channel):
    first, second = [Roster(channel(), SHARED, name, 600, 3) for name in (b"a", b"b")]
    for roster in first, second, first:
        await roster.heartbeat(1, "p")
    slots = first.slot, second.slot
    server.call("FLUSHALL")
    await second.heartbeat(1, "p")
    await first.heartbeat(1, "p")
    assert ((first.slot, second.slot), second.alive) == (slots, {b"a"})


async def test_the_stream_is_read_from_its_end_in_order_and_once(server, channel):
    sender, reader = (Stream(channel(), channel(), SHARED, name) for name in (b"a", b"b"))
    await sender.add(b"old")
    await reader.seek()
    await sender.add(b"one")
    await reader.add(b"own")
    await sender.add(b"two")
    for _, fields in server.call("XRANGE", SHARED.notes, "-", "+"):
        server.call("XADD", SHARED.notes, "*", *fields)
    assert await reader.read() == [b"one", b"two"]


async def test_notes_and_calls_pass_through_a_full_redis(server, channel):
    sender, reader = (Stream(channel(), channel(), SHARED, name) for name in (b"a", b"b"))
    inbox = Inbox(channel(), channel(), SHARED, b"b")
    await reader.seek()
    server.call("CONFIG", "SET", "maxmemory", 1)
    await sender.add(b"note")
    await inbox.send(b"b", b"call")
    assert (await reader.read(), await inbox.receive()) == ([b"note"], b"call")


async def test_a_reader_goes_on_with_a_redis_whose_clock_is_behind(server, channel):
    # A read that finds nothing waits for a quarter of its timeout.
    sender, reader = (Stream(channel(), channel(10), SHARED, name) for name in (b"a", b"b"))
    server.call("XADD", SHARED.notes, f"{2**50}-0", "from", "b")
    await reader.seek()
    server.kill()
    server.start()
    with trio.fail_after(PATIENCE):
        while True:
            await sender.add(b"new")
            with contextlib.suppress(Unreachable):
                if await reader.read():
                    break


async def test_sessions_are_fetched_and_listed_with_their_cohorts(server, channel):
    odd = [(b"x" * size, 70_000, *record(0)[2:]) for size in (1, 255, 256, 70_000)]
    many = [record(n) for n in range(2500)]
    other = RemoteStore(channel(), "proxy.example.net", LEASE)
    async with serving(configured(server.url)) as (store, _):
        await store.commit(batch(many + odd, entries=COHORT | {b"cohort:70000": b"odd"}))
    found = await other.fetch([b"s7", b"none", *[stored[0] for stored in odd]])
    assert found == [(record(7), b"a cohort"), *[(stored, b"odd") for stored in odd]]
    for cohort, expected in (b"odd", odd), (b"a cohort", many), (b"none", []):
        listed = [r async for page in other.scan(cohort.__eq__, {}) for r, _ in page]
        assert sorted(listed) == sorted(expected)
    server.call("HSET", KEYS.meta, "format", 99)
    with pytest.raises(StoreError, match="newer dgproxy"):
        await other.fetch([b"s7"])


async def test_nothing_is_erased_under_a_lease_that_is_renewed(server, channel):
    other = RemoteStore(channel(), "proxy.example.net", 3)
    async with serving(configured(server.url)) as (store, _):
        await store.commit(batch([record(1), record(2)], entries=COHORT))
        beats = set()
        with trio.fail_after(PATIENCE):
            while len(beats) < 35:  # a tenth of LEASE apart or more, so longer than either lease
                assert await other.erase([b"s1"]) is None
                beats.add(server.call("HGET", KEYS.meta, "beat"))
                await trio.sleep(0.05)
    assert await other.erase([b"s1"]) == 1
    assert (await contents(configured(server.url)))[0].keys() == {b"s2"}


async def test_an_erasure_takes_the_lease_from_a_stalled_holder(server, channel):
    other = RemoteStore(channel(), "proxy.example.net", LEASE)
    async with await acquired(configured(server.url)) as store:
        await store.commit(batch([record(1)], entries=COHORT))
        with trio.fail_after(PATIENCE):
            while await other.erase([b"s1"]) is None:  # noqa: ASYNC110
                await trio.sleep(0.05)
        with pytest.raises(LeaseLost):
            await store.commit(batch([record(2)]))
