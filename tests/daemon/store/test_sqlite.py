"""What only the embedded store does: its files, its refusals and its compaction."""

import contextlib
import math
import os
import shutil
import sqlite3
import stat
from random import Random

import pytest
import trio
import trio.testing

from proxy.core.sessions.record import FORMAT, Batch
from proxy.daemon.store import sqlite
from proxy.daemon.store.base import StoreError
from proxy.daemon.store.sqlite import FILE_NAME, SqliteStore
from tests.support.process import PATIENCE
from tests.support.stores import eventually, full_after

WAL = f"{FILE_NAME}-wal"


def record(key, number=0, size=100):
    return b"s%d" % key, 1, 1, number, 0, 0, 0, 0, b"", b"\xaa" * size, b"", b"", b""


def batch(sessions=(), ended=(), **entries):
    made = Batch()
    made.sessions, made.ended = list(sessions), list(ended)
    made.entries = {key.encode(): value for key, value in entries.items()}
    return made


@contextlib.asynccontextmanager
async def opened(folder, fsync=False):
    """Yields the store, with what it held as `sessions` and `entries`."""
    store = SqliteStore(folder, fsync)
    try:
        loaded = [each async for each in store.load()]
        store.sessions = sorted(record for each in loaded for record in each.sessions)
        store.entries = {key: value for each in loaded for key, value in each.entries.items()}
        yield store
    finally:
        await store.aclose()


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


async def filled(tmp_path, crashed):
    """A folder as an orderly stop leaves it, or as kill -9 does."""
    async with opened(tmp_path / "stopped") as store:
        for start in range(0, 400, 20):
            await store.commit(batch(map(record, range(start, start + 20)), node=b"\xbb" * 16))
        shutil.copytree(tmp_path / "stopped", tmp_path / "crashed")
    return tmp_path / ("crashed" if crashed else "stopped")


@pytest.mark.parametrize("crashed", [False, True])
async def test_everything_committed_comes_back(tmp_path, crashed):
    folder = await filled(tmp_path, crashed)
    assert (folder / WAL).exists() == crashed
    async with opened(folder) as store:
        assert store.sessions == sorted(map(record, range(400)))
        assert store.entries == {b"node": b"\xbb" * 16}


async def test_the_files_are_private_whatever_the_umask(tmp_path):
    mask = os.umask(0)
    try:
        async with opened(tmp_path / "state") as store:
            await store.commit(batch([record(1)]))
            modes = {p.name: stat.S_IMODE(p.stat().st_mode) for p in tmp_path.rglob("*")}
    finally:
        os.umask(mask)
    assert modes.pop("state") == 0o700 and WAL in modes and set(modes.values()) == {0o600}


@pytest.mark.parametrize("name", ["a b?c#d%41", "état"])
async def test_any_folder_name(tmp_path, name):
    for expected in [], [record(1)]:
        async with opened(tmp_path / name) as store:
            assert store.sessions == expected
            await store.commit(batch([record(1)]))


async def test_a_second_user_of_the_folder_is_refused_until_the_first_has_gone(tmp_path):
    async with opened(tmp_path) as store:
        with pytest.raises(StoreError, match="another dgproxy is using"):
            SqliteStore(tmp_path)
        await store.commit(batch([record(1)]))
    async with opened(tmp_path) as store:
        assert store.sessions == [record(1)]


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "state").write_text("mine")
    with pytest.raises(StoreError, match="cannot use the state folder"):
        SqliteStore(tmp_path / "state")


async def test_a_crash_while_the_store_was_being_made_is_harmless(tmp_path):
    (tmp_path / "sessions.new").write_bytes(b"SQLite format 3\0half")
    (tmp_path / "sessions.new-journal").write_bytes(b"half")
    async with opened(tmp_path) as store:
        assert store.sessions == []


def sql(statement):
    def harm(path):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.execute(statement)

    return harm


def edit(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def another_database(path):
    path.unlink()
    sql("CREATE TABLE other (x)")(path)


DAMAGE = {
    "empty": edit(lambda data: b""),
    "text": edit(lambda data: b"not a database\n" * 100),
    "cut in half": edit(lambda data: data[: len(data) // 8192 * 4096]),
    "cut in a page": edit(lambda data: data[:-1000]),
    "a page of zeros": edit(lambda data: data[:4096] + bytes(4096) + data[8192:]),
    "a bit in a session": edit(lambda data: data.replace(b"\xaa" * 8, b"\xab" + b"\xaa" * 7, 1)),
    "a bit in an entry": edit(lambda data: data.replace(b"\xbb" * 16, b"\xba" + b"\xbb" * 15)),
    "a batch missing": sql("DELETE FROM journal WHERE number = 7"),
    "a table missing": sql("DROP TABLE entries"),
    "text for a batch": sql("UPDATE journal SET batch = 'text' WHERE number = 7"),
    "another database": another_database,
}


async def assert_refused_untouched(folder, message):
    before = files(folder)
    with pytest.raises(StoreError, match=message) as refusal:
        async with opened(folder):
            pass
    assert str(folder / FILE_NAME) in str(refusal.value) and files(folder) == before


@pytest.mark.parametrize("harm", DAMAGE.values(), ids=DAMAGE)
async def test_damage_is_refused_and_left_untouched(tmp_path, harm):
    folder = await filled(tmp_path, crashed=False)
    harm(folder / FILE_NAME)
    await assert_refused_untouched(folder, "is damaged")


@pytest.mark.parametrize("harm", [os.unlink, DAMAGE["empty"]], ids=["missing", "empty"])
async def test_damage_after_a_crash_leaves_the_write_ahead_log_untouched_too(tmp_path, harm):
    folder = await filled(tmp_path, crashed=True)
    harm(folder / FILE_NAME)
    await assert_refused_untouched(folder, "is damaged")


async def test_no_flipped_bit_gives_wrong_sessions(tmp_path):
    folder = await filled(tmp_path, crashed=False)
    sound, random = (folder / FILE_NAME).read_bytes(), Random(1)
    # Page headers and cell pointers are where a flip could hide rows.
    places = [page + at for page in range(0, 4 * 4096, 4096) for at in range(12)]
    for at in [*places, *range(12, 112, 2), *random.sample(range(len(sound)), 50)]:
        (folder / FILE_NAME).write_bytes(sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :])
        with contextlib.suppress(StoreError):
            async with opened(folder) as store:
                assert store.sessions == sorted(map(record, range(400))) and store.entries, at


@pytest.mark.parametrize("crashed", [False, True])
async def test_a_newer_format_is_refused_and_left_untouched(tmp_path, crashed):
    folder = await filled(tmp_path, crashed=False)
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as db:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute(f"PRAGMA user_version = {FORMAT + 1}")
        if crashed:
            folder = shutil.copytree(folder, tmp_path / "newer")
    await assert_refused_untouched(folder, f"format {FORMAT + 1}, from a newer dgproxy")


async def test_a_write_that_was_cut_short_loses_whole_batches_only(tmp_path):
    folder = await filled(tmp_path, crashed=True)
    counts = set()
    for size in range(0, (folder / WAL).stat().st_size, 9001):
        torn = shutil.copytree(folder, tmp_path / str(size))
        os.truncate(torn / WAL, size)
        async with opened(torn) as store:
            count = len(store.sessions)
            assert count % 20 == 0 and store.sessions == sorted(map(record, range(count)))
            assert bool(store.entries) == bool(count)
        counts.add(count)
    assert len(counts) > 10


@pytest.mark.parametrize("fsync", [False, True])
async def test_a_crash_at_any_point_of_a_compaction_loses_nothing(tmp_path, fsync):
    folder, live, images, verbs = tmp_path / "state", {}, [], []

    def snapshot(statement):
        verbs.append(statement.split()[0])
        images.append((shutil.copytree(folder, tmp_path / str(len(images))), dict(live)))

    async def commit(sessions=(), ended=()):
        await store.commit(batch(sessions, ended))
        for key in ended:
            del live[key]
        live.update({each[0]: each for each in sessions})

    async def rewrite():
        for key in list(live):
            if key in live:  # sessions go on ending meanwhile
                await commit([live[key]], ended=list(live)[-1:] if len(live) > 8 else [])

    async with opened(folder, fsync) as store:
        for number in range(15):
            await commit([record(key, number, 20_000) for key in range(number, number + 12)])
            await commit(ended=[b"s%d" % number])
        store._db.set_trace_callback(snapshot)  # before each statement
        await store.compact(rewrite)
        snapshot("end")
    assert verbs.count("DELETE") > 2
    for image, expected in images:
        async with opened(image) as store:
            assert store.sessions == sorted(expected.values())


async def test_upkeep_keeps_the_file_from_growing(tmp_path, autojump_clock, monkeypatch):
    monkeypatch.setattr(sqlite, "_PATIENCE", math.inf)  # this clock does not wait for threads
    live = [record(key, size=10) for key in range(1000)]
    sizes = []
    for _ in range(3):
        async with opened(tmp_path) as store, trio.open_nursery() as nursery:
            nursery.start_soon(store.maintain, live.__len__, lambda: store.commit(batch(live)))
            for _ in range(150):
                await store.commit(batch(live))
                await trio.sleep(0.5)
            nursery.cancel_scope.cancel()
        sizes.append((tmp_path / FILE_NAME).stat().st_size)
    assert sizes[-1] < 1.1 * sizes[0]
    async with opened(tmp_path) as store:
        assert store.sessions == sorted(live)


async def test_a_store_that_compaction_has_emptied_carries_on(tmp_path):
    async with opened(tmp_path) as store:
        await store.commit(batch([record(1)]))
        await store.commit(batch(ended=[b"s1"]))
        await store.compact(trio.lowlevel.checkpoint)
        await store.commit(batch([record(2)]))
    async with opened(tmp_path) as store:
        assert store.sessions == [record(2)]


async def test_a_store_opens_after_a_crash_without_room_for_another_byte(tmp_path):
    async with opened(tmp_path / "live") as store:
        await store.commit(batch([record(1)]))
        shutil.copytree(tmp_path / "live", tmp_path / "crashed")
    with full_after(0):
        async with opened(tmp_path / "crashed") as store:
            pass
    assert store.sessions == [record(1)]


async def test_a_slow_checkpoint_fails_commits_and_does_not_block(tmp_path, nursery, monkeypatch):
    monkeypatch.setattr(sqlite, "_PATIENCE", 0.01)
    async with opened(tmp_path) as store:
        await store.commit(batch([record(1, size=5 << 20)]))
        assert not store.commit_nowait(batch([record(2)]))
        nursery.start_soon(store.maintain, lambda: 1, None)
        await trio.testing.wait_all_tasks_blocked()
        with store._mutex, pytest.raises(StoreError, match="the disk takes more"):  # as it would
            await store.commit(batch([record(2)]))
        store._patience = PATIENCE
        await store.commit(batch([record(2)]))
        assert store.commit_nowait(batch([record(3)]))
        assert (tmp_path / FILE_NAME).stat().st_size > 5 << 20
        nursery.cancel_scope.cancel()


async def test_a_log_that_cannot_be_read_is_kept_beside_a_damaged_store(tmp_path):
    async with opened(tmp_path) as store:
        await store.commit(batch([record(1)]))
    path = tmp_path / FILE_NAME
    path.write_bytes(path.read_bytes().replace(b"\xaa" * 100, b"\xab" * 100))
    (tmp_path / WAL).write_bytes(b"damaged" * 10_000)
    before = files(tmp_path)
    with pytest.raises(StoreError, match="has not been changed"):
        async with opened(tmp_path):
            pass
    assert files(tmp_path) == before


async def fill(store, live):
    """Until SQLite finds no room. `live` gets the sessions that were stored."""
    store._db.execute("PRAGMA max_page_count = 300")
    with pytest.raises(StoreError, match="full"):
        for key in range(10_000):
            await store.commit(batch([record(key, size=3000)], node=b"kept"))
            live.add(key)


async def test_a_full_disk_takes_batches_again_once_most_sessions_have_ended(tmp_path, nursery):
    live = set()
    async with opened(tmp_path) as store:
        nursery.start_soon(store.maintain, live.__len__, None)
        await eventually(lambda: (tmp_path / "reserve").exists())
        await fill(store, live)
        ended = [b"s%d" % key for key in live if key > 1]
        live.intersection_update({0, 1})
        await store.commit(batch([record(1, 7, size=20_000)], ended, more=b"new"))
        await store.commit(batch([record(5)]))
        assert store.path.stat().st_size < 100_000 and (tmp_path / "reserve").stat().st_size
    async with opened(tmp_path) as store:
        assert store.sessions == [record(0, size=3000), record(1, 7, size=20_000), record(5)]
        assert store.entries == {b"node": b"kept", b"more": b"new"}


async def test_a_new_file_that_cannot_be_opened_at_once_is_opened_by_the_next_batch(
    tmp_path, nursery, monkeypatch
):
    def refuse(folder):
        raise OSError("no descriptors left")

    live = set()
    async with opened(tmp_path) as store:
        nursery.start_soon(store.maintain, live.__len__, None)
        await eventually(lambda: (tmp_path / "reserve").exists())
        await fill(store, live)
        last = batch([record(0, 1, size=20_000)], [b"s%d" % key for key in live if key])
        live.intersection_update({0})
        with monkeypatch.context() as patched, pytest.raises(StoreError):
            patched.setattr(sqlite, "finish_replacing", refuse)
            await store.commit(last)
        await store.commit(last)
    async with opened(tmp_path) as store:
        assert store.sessions == [record(0, 1, size=20_000)]


async def test_a_reserve_that_was_made_on_a_nearly_full_disk_grows(tmp_path, nursery):
    reserve = tmp_path / "reserve"
    reserve.write_bytes(bytes(4096))
    async with opened(tmp_path) as store:
        nursery.start_soon(store.maintain, lambda: 0, None)
        await eventually(lambda: reserve.stat().st_size > 4096)


async def test_a_compaction_that_a_new_file_overtakes_deletes_nothing_in_it(tmp_path, nursery):
    live = set()

    async def rewrite():
        live.intersection_update({0})
        await store.commit(batch([record(0, 1, size=20_000)], ended))

    async with opened(tmp_path) as store:
        nursery.start_soon(store.maintain, live.__len__, None)
        await eventually(lambda: (tmp_path / "reserve").exists())
        await fill(store, live)
        ended = [b"s%d" % key for key in live if key]
        await store.compact(rewrite)
    async with opened(tmp_path) as store:
        assert store.sessions == [record(0, 1, size=20_000)]


async def test_a_crash_while_a_new_file_takes_the_old_ones_place_leaves_the_new(tmp_path):
    folder = await filled(tmp_path, crashed=True)
    async with opened(tmp_path / "new") as store:
        await store.commit(batch([record(1)]))
    (tmp_path / "new" / FILE_NAME).rename(folder / sqlite.SUCCESSOR_NAME)
    async with opened(folder) as store:
        assert store.sessions == [record(1)]
