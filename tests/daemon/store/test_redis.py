"""What can go wrong between the proxy and Redis."""

import contextlib
import socket

import pytest
import trio
from msgspec import msgpack, structs

from proxy.config.schema import Config, Redis
from proxy.daemon.store import transfer
from proxy.daemon.store.base import StoreError, Unreachable
from proxy.daemon.store.opening import open_store
from proxy.daemon.store.redis import keys, packing
from proxy.daemon.store.redis.store import LeaseLost
from tests.support import redis
from tests.support.process import PATIENCE
from tests.support.stores import (
    COHORT,
    LEASE,
    batch,
    contents,
    eventually,
    gathered,
    record,
    serving,
)

KEYS = keys.of("proxy.example.net")
FIRST = batch([record(1), record(2)], entries=COHORT)


def configured(url, **settings):
    settings = Redis(lease=LEASE, **settings)
    return Config(identity="Proxy.example.net", realm="r", state=url, redis=settings)


def dump(server):
    return {key: server.call("DUMP", key) for key in server.call("KEYS", "*")}


def put_back(server, dumped):
    """Leaves Redis as an old snapshot or a lagging replica would."""
    script = "redis.call('FLUSHALL') for i in ipairs(KEYS) do"
    script += " redis.call('RESTORE', KEYS[i], 0, ARGV[i]) end"
    server.call("EVAL", script, len(dumped), *dumped, *dumped.values())


async def acquired(config):
    """A store that does not renew its lease, like a process that stands still."""
    store = open_store(config, print)
    await store.acquire(lambda reason: None)
    await gathered(store.load())
    return contextlib.aclosing(store)


@contextlib.contextmanager
def hurried(store):
    """For a call that is meant to run out of time."""
    store.channel.timeout = 0.5
    try:
        yield
    finally:
        store.channel.timeout = PATIENCE


async def test_a_session_and_its_cohort_can_be_fetched_by_key(server):
    async with serving(configured(server.url)) as (store, _):
        await store.commit(FIRST)
    stored = msgpack.decode(server.call("HGET", "dgproxy:{proxy.example.net}:sessions", "s2"))
    assert tuple(stored) == record(2)
    cohort = server.call("HGET", "dgproxy:{proxy.example.net}:entries", f"cohort:{stored[1]}")
    assert cohort == b"a cohort"


async def test_a_silent_holder_is_replaced_and_fenced(server):
    config = configured(server.url)
    async with await acquired(config) as old:
        await old.commit(FIRST)
        async with serving(config) as (new, (sessions, _)):
            assert sessions.keys() == {b"s1", b"s2"}
            assert not old.may_send()
            with pytest.raises(LeaseLost, match="has taken the lease"):
                await old.commit(batch(ended=[b"s1"]))
            await old.aclose()  # must not release the new holder's lease
            await new.commit(batch([record(3)]))
    assert (await contents(config))[0].keys() == {b"s1", b"s2", b"s3"}


async def test_the_later_holder_wins_even_if_redis_has_lost_the_earlier_ones_epoch(server):
    config = configured(server.url)
    async with await acquired(config) as old:
        server.call("FLUSHALL")
        async with serving(config):
            with pytest.raises(LeaseLost):
                await old.commit(FIRST)


@pytest.mark.parametrize("loss", ["flush", "last batch", "the lease too", "one key", "one field"])
async def test_lost_data_is_written_again(server, loss):
    config = configured(server.url)
    before_the_lease = dump(server)
    rewrites = []

    async def rewrite():
        rewrites.append(server.call("HKEYS", KEYS.sessions))
        await store.commit(batch([record(2, 7)]))
        if len(rewrites) == 1:
            server.call("DEL", KEYS.new_entries)  # a second loss, in the middle of the repair
            await store.commit(batch([record(3)]))

    async with serving(config) as (store, _), trio.open_nursery() as nursery:
        nursery.start_soon(store.maintain, lambda: 1, rewrite)
        await store.commit(FIRST)
        older = dump(server)
        await store.commit(batch([record(2, 7)], [b"s1"], {b"ids:a": b"1"}))
        {
            "flush": lambda: server.call("FLUSHALL"),
            "last batch": lambda: put_back(server, older),
            "the lease too": lambda: put_back(server, before_the_lease),
            "one key": lambda: server.call("DEL", KEYS.entries),
            "one field": lambda: server.call("HDEL", KEYS.sessions, "s2"),
        }[loss]()
        await eventually(lambda: rewrites)  # with no commit to show it
        await store.settled()
        nursery.cancel_scope.cancel()
    assert len(rewrites) == 2
    assert rewrites[0] == rewrites[1], "the old state must stay until the new one is whole"
    expected = {b"s2": record(2, 7), b"s3": record(3)}, COHORT | {b"ids:a": b"1"}
    assert await contents(config) == expected
    assert set(server.call("KEYS", "*")) == {KEYS.meta, KEYS.sessions, KEYS.entries}


async def test_a_commit_whose_reply_was_lost_is_repeated_without_a_rewrite(server):
    with redis.Wire(server) as wire:
        async with await acquired(configured(wire.url)) as store:
            await store.commit(FIRST)
            wire.passes_replies = False
            with hurried(store), pytest.raises(Unreachable, match=r"no answer in 0\.5 s"):
                await store.commit(batch([record(1, 1)], [b"s2"]))
            await eventually(lambda: server.call("HKEYS", KEYS.sessions) == [b"s1"])
            wire.passes_replies = True
            await store.commit(batch([record(1, 2)], [b"s2"]))
    assert await contents(configured(server.url)) == ({b"s1": record(1, 2)}, COHORT)


async def test_a_command_that_arrives_after_its_successor_changes_nothing(server):
    with redis.Wire(server) as wire:
        async with await acquired(configured(wire.url)) as store:
            await store.commit(FIRST)
            wire.passes_commands = False
            with hurried(store), pytest.raises(Unreachable):
                await store.commit(batch([record(1, 1)]))
            await eventually(lambda: b"personal" in wire.lost)
            wire.passes_commands = True
            await store.commit(batch([record(1, 2)]))
            with socket.create_connection(("127.0.0.1", server.port)) as sock:
                sock.sendall(wire.lost)
                assert b"late" in sock.recv(100)
    assert (await contents(configured(server.url)))[0][b"s1"] == record(1, 2)


async def test_a_closed_connection_and_forgotten_scripts_cost_no_commit(server):
    async with await acquired(configured(server.url)) as store:
        await store.commit(FIRST)
        server.call("SCRIPT", "FLUSH")
        server.call("CLIENT", "KILL", "TYPE", "normal")
        await store.commit(batch(ended=[b"s1"]))
    assert server.call("HKEYS", KEYS.sessions) == [b"s2"]


async def test_a_full_redis_takes_changes_and_passes_the_lease_on(server):
    async with await acquired(configured(server.url)) as store:
        await store.commit(FIRST)
        server.call("CONFIG", "SET", "maxmemory", 1)
        await store.commit(batch([record(3)], [b"s1"]))
        assert store.is_full()
    assert sorted(server.call("HKEYS", KEYS.sessions)) == [b"s2", b"s3"]
    assert server.call("HGET", KEYS.meta, "holder") == b""
    async with serving(configured(server.url)) as (store, _):
        await eventually(store.is_full)
        server.call("CONFIG", "SET", "maxmemory", 0)
        await eventually(lambda: not store.is_full())


async def test_a_full_redis_refuses_a_second_copy_of_the_state(server):
    async with await acquired(configured(server.url)) as store:
        await store.commit(FIRST)
        await store._restart()
        before = dump(server)
        server.call("CONFIG", "SET", "maxmemory", 1)
        with pytest.raises(Unreachable, match="maxmemory"):
            await store.commit(batch([record(3)], [b"s1"]))
        assert dump(server) == before


async def test_a_commit_waits_for_replicas(server, tmp_path):
    async with await acquired(configured(server.url, replicas=1)) as store:
        complaint = ""
        with hurried(store), trio.fail_after(PATIENCE):
            while "only 0 of 1 replicas" not in complaint:  # the call itself may time out first
                with pytest.raises(Unreachable) as failure:
                    await store.commit(FIRST)
                complaint = str(failure.value)
        with redis.Server(tmp_path / "replica", f"replicaof 127.0.0.1 {server.port}") as replica:
            await eventually(lambda: b"state=online" in server.call("INFO", "replication"))
            await store.commit(FIRST)
            assert replica.call("HLEN", KEYS.sessions) == 2


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        (("HSET", KEYS.meta, "format", 2), "format 2, from a newer dgproxy"),
        (("HSET", KEYS.meta, "epoch", "x"), "is not dgproxy's"),
        (("SET", KEYS.meta, "x"), "is not dgproxy's"),
        (("DEL", KEYS.meta), "2 sessions and 1 entries, not the 0 and 0"),
        (("DEL", KEYS.sessions), "0 sessions and 1 entries, not the 2 and 1"),
        (("SET", KEYS.entries, "x"), "not a hash"),
        (("HSET", KEYS.sessions, "s1", "junk"), "record cannot be read"),
        (("HSET", KEYS.sessions, "s1", msgpack.encode(record(2))), "another session's id"),
        (("HSET", KEYS.sessions, "s1", msgpack.encode((b"s1", 9, *record(1)[2:]))), "cohort is"),
    ],
)
async def test_newer_or_damaged_state_is_refused_untouched(server, command, complaint):
    config = configured(server.url)
    await transfer.replace(config, [FIRST], overwrite=False)
    server.call(*command)
    before = dump(server)
    for _ in range(2):  # the first try must not make it look sound
        with pytest.raises(StoreError, match=complaint) as refusal:
            async with contextlib.aclosing(open_store(config, print)) as store:
                await store.acquire(lambda reason: None)
                await gathered(store.load())
        assert not isinstance(refusal.value, Unreachable)
    after = dump(server)
    assert all(before.get(key) == after.get(key) for key in (KEYS.sessions, KEYS.entries))
    assert "newer" not in complaint or before == after


def test_each_part_of_a_large_batch_leaves_every_session_its_cohort():
    sessions = [record(n) for n in range(3 * packing.PART_RECORDS)]
    parts = list(packing.parts(batch(sessions, entries=COHORT | {b"cohort:0": None})))
    assert len(parts) > 3
    assert b"cohort:1" in parts[0] and b"personal" not in parts[0]
    assert b"cohort:0" in parts[-1] and b"personal" not in parts[-1]


async def test_what_is_wrong_with_a_login_is_said_without_the_password(tmp_path, monkeypatch):
    with redis.Secured(tmp_path / "redis") as server:
        good = configured(server.url, **server.settings)

        async def complaint(url=server.url, **changes):
            settings = structs.replace(good.redis, **changes)
            with pytest.raises(StoreError) as failure:
                await contents(structs.replace(good, state=url, redis=settings))
            assert "s3cret" not in str(failure.value)
            return str(failure.value)

        logged_in = "there is no state"
        in_url = server.url.replace("//", "//default:s3cret%2F%23%40%20word@")
        assert logged_in in await complaint()
        assert logged_in in await complaint(in_url, password_file=None)
        assert "wrong or missing" in await complaint(password_file=None)
        assert "wrong or missing" in await complaint(in_url.replace("word", ""), password_file=None)
        assert "No such file" in await complaint(password_file=tmp_path / "none")
        assert "redis.ca: cannot use" in await complaint(ca=server.settings["key"])
        assert "TLS: self-signed" in await complaint(ca=None)
        assert "mismatch" in await complaint(server.url.replace("localhost", "127.0.0.1"))
        assert "cannot use Redis" in await complaint(certificate=None, key=None)
        monkeypatch.setenv("DGPROXY_REDIS_PASSWORD", redis.PASSWORD)
        assert logged_in in await complaint(password_file=None)


async def test_the_store_follows_its_slot_to_another_cluster_node(tmp_path):
    with redis.Cluster(tmp_path) as cluster:
        async with await acquired(configured(cluster.url)) as store:
            await store.commit(FIRST)
            source, target, other = sorted(cluster.servers, key=lambda s: -s.call("DBSIZE"))
            slot, node = (
                source.call("CLUSTER", "KEYSLOT", KEYS.meta),
                target.call("CLUSTER", "MYID"),
            )
            target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source.call("CLUSTER", "MYID"))
            source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", node)
            source.call("MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "KEYS", *KEYS)
            for server in target, source, other:
                server.call("CLUSTER", "SETSLOT", slot, "NODE", node)
            await store.commit(batch(ended=[b"s1"]))
            assert target.call("HKEYS", KEYS.sessions) == [b"s2"]


async def test_the_holder_keeps_its_lease_in_a_full_redis_that_has_lost_a_write(server):
    async with serving(configured(server.url)) as (store, _):
        await store.commit(FIRST)
        server.call("CONFIG", "SET", "maxmemory", 1)
        server.call("HDEL", KEYS.sessions, "s1")
        beat = int(server.call("HGET", KEYS.meta, "beat"))
        await eventually(lambda: int(server.call("HGET", KEYS.meta, "beat")) > beat + 3)
