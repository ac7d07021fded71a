"""What only the state folder does: its files, its refusals, its compaction and its full disk."""

import contextlib
import errno
import math
import os
import shutil
import stat
import threading

import pytest
import trio

from proxy.daemon.store import folder as folder_module
from proxy.daemon.store import journal
from proxy.daemon.store.base import StoreError
from proxy.daemon.store.folder import FolderStore
from tests.support.disk import (
    Disk,
    assert_refused_untouched,
    edit,
    files,
    flipped,
    opened,
    restore,
    stored,
)
from tests.support.process import PATIENCE
from tests.support.stores import batch, eventually, full_after, gathered

NODE = {b"node": b"\xbb" * 16}
SEGMENT = 10_000


@pytest.fixture(autouse=True)
def small_segments(monkeypatch):
    monkeypatch.setattr(journal, "SEGMENT_SIZE", SEGMENT)
    monkeypatch.setattr(folder_module, "_PATIENCE", math.inf)


@pytest.fixture
def disk(tmp_path, monkeypatch):
    with contextlib.closing(Disk(tmp_path / "state", monkeypatch)) as disk:
        yield disk


def record(key, number=0, size=100):
    return b"s%d" % key, 1, 1, number, 0, 0, 0, 0, b"", b"\xaa" * size, b"", b"", b""


def by_id(records):
    return {each[0]: each for each in records}


def segments(folder):
    return sorted(folder.glob("journal.*"))


async def filled(tmp_path, crashed=False, count=400):
    """A folder as an orderly stop leaves it, or as kill -9 does."""
    async with opened(tmp_path / "stopped") as store:
        for start in range(0, count, 20):
            await store.commit(batch(map(record, range(start, start + 20)), entries=NODE))
        shutil.copytree(tmp_path / "stopped", tmp_path / "crashed")
    return tmp_path / ("crashed" if crashed else "stopped")


@pytest.mark.parametrize("crashed", [False, True])
async def test_everything_committed_comes_back(tmp_path, crashed):
    folder = await filled(tmp_path, crashed)
    assert len(segments(folder)) > 3
    assert await stored(folder) == (by_id(map(record, range(400))), NODE)


async def test_the_files_are_private_whatever_the_umask(tmp_path):
    mask = os.umask(0)
    try:
        async with opened(tmp_path / "state") as store, trio.open_nursery() as nursery:
            await store.commit(batch([record(1)]))
            nursery.start_soon(store.maintain, lambda: 1, None)
            await eventually((tmp_path / "state" / "reserve").exists)
            nursery.cancel_scope.cancel()
    finally:
        os.umask(mask)
    modes = {p.name: stat.S_IMODE(p.stat().st_mode) for p in tmp_path.rglob("*")}
    assert modes.pop("state") == 0o700 and len(modes) == 5 and set(modes.values()) == {0o600}


@pytest.mark.parametrize("name", ["a b?c#d%41", "état", "[a]*"])
async def test_any_folder_name(tmp_path, name):
    for expected in [], [record(1)]:
        async with opened(tmp_path / name) as store:
            assert store.sessions == by_id(expected)
            await store.commit(batch([record(1)]))


async def test_a_second_user_of_the_folder_is_refused_until_the_first_has_gone(tmp_path):
    async with opened(tmp_path) as store:
        with pytest.raises(StoreError, match="another dgproxy is using"):
            FolderStore(tmp_path)
        await store.commit(batch([record(1)]))
    assert await stored(tmp_path) == (by_id([record(1)]), {})


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "state").write_text("mine")
    with pytest.raises(StoreError, match="cannot use the state folder"):
        FolderStore(tmp_path / "state")


# Damage

DAMAGE = {
    "missing": os.unlink,
    "empty": edit(lambda data: b""),
    "text": edit(lambda data: b"not a journal\n" * 100),
    "cut in half": edit(lambda data: data[: len(data) // 2]),
    "a byte short": edit(lambda data: data[:-1]),
    "zeros": edit(lambda data: bytes(len(data))),
    "a bit": edit(lambda data: flipped(data, 20)),
}


@pytest.mark.parametrize("harm", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("which", [0, 1, -1, journal.MANIFEST])
async def test_damage_is_refused_and_left_untouched(tmp_path, which, harm):
    folder = await filled(tmp_path)
    path = folder / which if which == journal.MANIFEST else segments(folder)[which]
    harm(path)
    await assert_refused_untouched(path, "is damaged")


async def test_segments_alone_are_not_taken_for_an_empty_folder(tmp_path):
    folder = await filled(tmp_path)
    for name in journal.MANIFEST, "sessions.db":
        (folder / name).unlink()
    await assert_refused_untouched(folder / journal.MANIFEST, "it is missing")


async def test_a_segment_under_another_number_is_damage(tmp_path):
    _, second, third, *_ = segments(await filled(tmp_path))
    shutil.copy(second, third)
    await assert_refused_untouched(third, "is damaged")


async def test_every_flipped_bit_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SEGMENT_SIZE", 1)
    async with opened(tmp_path) as store:
        for key in range(2):
            await store.commit(batch([record(key, size=1)], entries={b"k%d" % key: b"v"}))
    for path in *segments(tmp_path), tmp_path / journal.MANIFEST:
        sound = path.read_bytes()
        for at in range(len(sound)):
            path.write_bytes(flipped(sound, at))
            await assert_refused_untouched(path, "is damaged")
        path.write_bytes(sound)


# Crashes


async def test_a_write_that_was_cut_short_loses_whole_batches_only_and_is_written_over(tmp_path):
    async with opened(tmp_path / "state") as store:
        await store.commit(batch(entries=NODE))
        [last], flushed = segments(tmp_path / "state"), files(tmp_path / "state")
        for start in range(0, 120, 20):
            await store.commit(batch(map(record, range(start, start + 20))))
        crashed = files(tmp_path / "state")
    assert len(crashed) > len(flushed)  # a segment that follows the cut must not come back
    counts = set()
    for size in range(len(flushed[last.name]), len(crashed[last.name]), 701):
        torn = restore(tmp_path / str(size), crashed | {last.name: crashed[last.name][:size]})
        async with opened(torn) as store:
            count = len(store.sessions)
            assert count % 20 == 0 and store.sessions == by_id(map(record, range(count)))
            await store.commit(batch([record(500, size=SEGMENT)]))
            await store.commit(batch([record(501)]))
        more = by_id([record(500, size=SEGMENT), record(501)])
        assert await stored(torn) == (store.sessions | more, NODE)
        counts.add(count)
    assert len(counts) > 3


@pytest.mark.parametrize("fsync", [False, True])
async def test_a_crash_or_a_power_cut_at_any_point_leaves_a_state_that_there_was(
    tmp_path, disk, fsync
):
    """From the first commit through a compaction. Only a power cut without fsync loses any."""
    live, entries, states, images = {}, {}, [({}, {})], {}

    def take_images():
        for cut, contents in enumerate([files(disk.folder), disk.after_power_cut()]):
            oldest = 0 if cut and not fsync else committed
            images[frozenset(contents.items())] = states[oldest:]

    async def commit(sessions=(), ended=(), **changed):
        nonlocal committed
        changed = {key.encode(): value for key, value in changed.items()}
        live.update(by_id(sessions))
        entries.update(changed)
        for key in ended:
            del live[key]
        states.append((dict(live), {key: value for key, value in entries.items() if value}))
        await store.commit(batch(sessions, ended, changed))
        committed += 1

    async def rewrite():
        await commit(changes=b"meanwhile", goes=None)
        for key in list(live):
            if key in live:  # sessions go on ending meanwhile
                await commit([live[key]], ended=list(live)[-1:] if len(live) > 5 else [])

    committed = 0
    async with opened(disk.folder, fsync) as store:
        disk.before_change = take_images
        await commit(stays=b"1", changes=b"2", goes=b"3", went=b"4")
        for number in range(5):
            await commit([record(key, number, 1500) for key in range(number, number + 8)])
            await commit(ended=[b"s%d" % number], went=None)
        old = segments(disk.folder)
        await store.compact(rewrite)
    stopped, disk.before_change = disk.after_power_cut(), lambda: None
    assert len(old) > 2 and not set(old) & set(segments(disk.folder))
    for number, (image, possible) in enumerate(images.items()):
        assert await stored(restore(tmp_path / str(number), dict(image))) in possible
    assert await stored(restore(tmp_path / "stopped", stopped)) == states[-1]


# Compaction


async def test_upkeep_keeps_the_folder_from_growing(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_SLACK", 0)
    live = [record(key) for key in range(100)]

    async def commit():
        async with one_at_a_time:
            await store.commit(batch(live))

    one_at_a_time = trio.Lock()
    for _ in range(3):
        async with opened(tmp_path) as store, trio.open_nursery() as nursery:
            nursery.start_soon(store.maintain, live.__len__, commit)
            for _ in range(20):
                await commit()
            await eventually(lambda: len(segments(tmp_path)) < 8)
            nursery.cancel_scope.cancel()
    assert await stored(tmp_path) == (by_id(live), {})


async def test_a_store_that_compaction_has_emptied_carries_on(tmp_path):
    async with opened(tmp_path) as store:
        await store.commit(batch([record(1)]))
        await store.commit(batch(ended=[b"s1"]))
        await store.compact(trio.lowlevel.checkpoint)
    async with opened(tmp_path) as store:
        assert store.sessions == {}
        await store.commit(batch([record(2)]))
    assert await stored(tmp_path) == (by_id([record(2)]), {})


# A disk that is slow, or full


async def test_a_slow_disk_fails_commits_and_does_not_block(disk, monkeypatch):
    awake, main = threading.Event(), threading.current_thread()
    large = batch([record(1, size=SEGMENT)])
    async with opened(disk.folder) as store, trio.open_nursery() as nursery:
        await store.commit(large)
        nursery.start_soon(store.maintain, lambda: 1, None)
        await eventually((disk.folder / "reserve").exists)
        disk.before_change = lambda: threading.current_thread() is main or awake.wait(PATIENCE)
        assert [store.commit_nowait(large) for _ in range(3)] == [True, True, False]
        with monkeypatch.context() as patched, pytest.raises(StoreError, match="disk takes more"):
            patched.setattr(folder_module, "_PATIENCE", 0.01)
            await store.commit(batch([record(2)]))
        awake.set()
        await store.commit(batch([record(2)]))
        nursery.cancel_scope.cancel()
    assert (await stored(disk.folder))[0].keys() == {b"s1", b"s2"}


async def test_a_flush_that_fails_is_reported_and_its_segment_is_written_anew(disk, monkeypatch):
    def fail():
        if threading.current_thread() is not threading.main_thread():
            raise OSError(errno.EIO, "it fails")

    monkeypatch.setattr(folder_module, "_FLUSH_INTERVAL", 0.01)
    live = batch([record(1), record(2)])
    async with opened(disk.folder) as store, trio.open_nursery() as nursery:
        await store.commit(batch([record(1)]))
        [doubted], disk.before_change = segments(disk.folder), fail
        assert store.commit_nowait(batch([record(2)]))
        nursery.start_soon(store.maintain, lambda: 2, lambda: store.commit(live))
        await eventually(store.is_unreachable)
        assert not store.commit_nowait(live)
        for call in store.settled, lambda: store.commit(live):
            with pytest.raises(StoreError, match="it fails"):
                await call()
        disk.before_change = lambda: None
        await eventually(lambda: not doubted.exists())
        nursery.cancel_scope.cancel()
    assert await stored(disk.folder) == (by_id(live.sessions), {})


async def test_a_store_opens_after_a_crash_without_room_for_another_byte(tmp_path):
    folder = await filled(tmp_path, crashed=True)
    with full_after(0):
        sessions, _ = await stored(folder)
    assert len(sessions) == 400


@contextlib.asynccontextmanager
async def full(disk):
    """Yields the store and its sessions. A new journal has room only in the reserve."""
    live, disk.size = set(), 400_000
    async with opened(disk.folder) as store, trio.open_nursery() as nursery:
        nursery.start_soon(store.maintain, live.__len__, None)
        reserve = disk.folder / "reserve"
        await eventually(lambda: reserve.exists() and reserve.stat().st_size)
        with pytest.raises(StoreError, match="No space left"):
            for key in range(1000):
                await store.commit(batch([record(key, size=3000)], entries=NODE))
                live.add(b"s%d" % key)
        yield store, live
        nursery.cancel_scope.cancel()


def all_but_one_end(live):
    ended = live - {b"s0"}
    live -= ended
    return batch([record(0, 1, size=5000)], ended, {b"more": b"new"})


LEFT = by_id([record(0, 1, size=5000)]), NODE | {b"more": b"new"}


async def test_a_full_disk_takes_batches_again_once_most_sessions_have_ended(disk):
    async with full(disk) as (store, live):
        await store.commit(all_but_one_end(live))
        assert disk.free() > disk.size / 2 and (disk.folder / "reserve").stat().st_size
    assert await stored(disk.folder) == LEFT


@pytest.mark.parametrize("failing", range(12))
async def test_a_new_journal_that_fails_at_any_point_is_made_by_the_next_batch(disk, failing):
    changes = iter(range(1000))

    def fail_once():
        if next(changes) == failing:
            raise OSError(0, "it fails")

    async with full(disk) as (store, live):
        await store._flush()  # so that the background has nothing to do
        last, disk.before_change = all_but_one_end(live), fail_once
        with pytest.raises(StoreError, match="it fails"):
            await store.commit(last)
        await store.commit(last)
    assert await stored(disk.folder) == LEFT


async def test_a_compaction_that_a_new_journal_overtakes_deletes_nothing_in_it(disk):
    async with full(disk) as (store, live):
        disk.size += 100  # for the end of the last segment
        with pytest.raises(StoreError, match="has taken its place"):
            await store.compact(lambda: store.commit(all_but_one_end(live)))
    assert await stored(disk.folder) == LEFT


async def test_a_reserve_that_was_made_on_a_nearly_full_disk_grows(tmp_path):
    reserve = tmp_path / "reserve"
    reserve.write_bytes(bytes(4096))
    async with opened(tmp_path) as store, trio.open_nursery() as nursery:
        nursery.start_soon(store.maintain, lambda: 0, None)
        await eventually(lambda: reserve.stat().st_size > 4096)
        nursery.cancel_scope.cancel()


async def test_a_caller_that_keeps_the_ids_gets_each_newest_record_once(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_LOAD_BATCH", 2)
    async with opened(tmp_path) as store:
        for number in range(9):
            changed = [record(n, number) for n in range(number % 3, 7, 2)]
            await store.commit(batch(changed, ended=[b"s%d" % (8 - number)]))
    loaded, count = {}, 0
    async with contextlib.aclosing(FolderStore(tmp_path)) as store:
        async for one in store.load(loaded):
            loaded |= {each[0]: each for each in one.sessions}
            count += len(one.sessions)
    assert count == 6 and loaded == {b"s%d" % n: record(n, 7 if n % 2 else 8) for n in range(1, 7)}


async def test_a_segment_that_cannot_be_closed_takes_no_more_batches(tmp_path, monkeypatch):
    close = os.close

    def failing(file):
        close(file)
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    async with opened(tmp_path) as store:
        await store.commit(batch([record(0)]))
        with monkeypatch.context() as patch, pytest.raises(StoreError):
            patch.setattr(os, "close", failing)
            await store.compact(trio.lowlevel.checkpoint)
        await store.commit(batch([record(1)]))
    assert (await stored(tmp_path))[0].keys() == {b"s0", b"s1"}


def fail_one_flush(monkeypatch):
    fsync = os.fsync

    def failing(_file):
        monkeypatch.setattr(os, "fsync", fsync)
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(os, "fsync", failing)


async def test_a_stop_after_a_failed_flush_fails_and_loses_only_the_end(tmp_path, monkeypatch):
    async with opened(tmp_path) as store:
        await store.commit(batch([record(0)]))
        [doubted] = segments(tmp_path)
        flushed = doubted.read_bytes()
        await store.commit(batch([record(1)]))
        fail_one_flush(monkeypatch)
        for reason in "Input/output error", "may have lost":
            with pytest.raises(StoreError, match=reason):
                await store.settled()
    doubted.write_bytes(flushed.ljust(doubted.stat().st_size, b"\0"))
    assert (await stored(tmp_path))[0].keys() == {b"s0"}


async def test_a_segment_whose_end_the_disk_has_lost_is_written_anew(tmp_path, monkeypatch):
    live = batch([record(1, size=SEGMENT)])
    async with opened(tmp_path) as store:
        await store.commit(batch())
        await store.commit(batch(live.sessions, entries=NODE))
        await store.commit(live)
        fail_one_flush(monkeypatch)
        for _ in range(2):
            with pytest.raises(StoreError):
                await store.settled()
        edit(lambda data: data[:-20])(segments(tmp_path)[0])
        await store.compact(lambda: store.commit(live))
        await store.settled()
    assert await stored(tmp_path) == (by_id(live.sessions), NODE)


async def test_a_compaction_that_meets_damage_says_so_and_writes_no_session(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_SLACK", 0)
    monkeypatch.setattr(folder_module, "_FLUSH_INTERVAL", 0.01)
    folder, lines = await filled(tmp_path), []
    store = FolderStore(folder, log=lambda _level, event, **fields: lines.append((event, fields)))
    async with contextlib.aclosing(store), trio.open_nursery() as nursery:
        await gathered(store.load())
        await store.commit(batch())
        damaged = segments(folder)[0]
        edit(lambda data: data[:-20])(damaged)
        nursery.start_soon(store.maintain, lambda: 1, lambda: pytest.fail("it takes room in vain"))
        await eventually(lambda: lines)
        nursery.cancel_scope.cancel()
    [(event, fields)] = lines
    assert event == "compaction failed" and f"{damaged} is damaged" in fields["reason"]


async def test_a_load_gives_way_also_among_records_that_are_out_of_date(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_READ_PER_BATCH", 100)
    async with opened(tmp_path) as store:
        for number in range(1000):
            await store.commit(batch([record(1, number)]))
    async with contextlib.aclosing(FolderStore(tmp_path)) as store:
        batches = [one.sessions async for one in store.load()]
    assert len(batches) > 5 and [r for each in batches for r in each] == [record(1, 999)]


async def test_a_flush_that_fails_during_a_compaction_keeps_the_older_segments(
    tmp_path, monkeypatch
):
    live = batch([record(1)])

    async def rewrite():
        await store.commit(live)
        await store.settled()
        await store.commit(live)
        fail_one_flush(monkeypatch)
        for _ in range(2):
            with pytest.raises(StoreError):
                await store.settled()

    async with opened(tmp_path) as store:
        await store.commit(live)
        with pytest.raises(StoreError):
            await store.compact(rewrite)
    assert await stored(tmp_path) == (by_id(live.sessions), {})
