"""A state folder in format 1 is checked, and converted by the first commit."""

import contextlib
import os
import shutil
import sqlite3
from random import Random

import pytest

from proxy.daemon.store.base import StoreError
from proxy.daemon.store.database import FILE_NAME, FORMAT, SUCCESSOR_NAME, Database
from tests.support.disk import (
    FIXTURES,
    Disk,
    assert_refused_untouched,
    edit,
    files,
    flipped,
    opened,
    restore,
    stored,
)
from tests.support.stores import batch, full_after, record

WAL = f"{FILE_NAME}-wal"


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(FIXTURES / "format-1", tmp_path / "state") / FILE_NAME


def sql(statement, crash=False):
    """With `crash` its change stays in the write-ahead log."""

    def run(path):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            db.execute(statement)
            left = files(path.parent) if crash else {}
        for name, data in left.items():
            path.with_name(name).write_bytes(data)
        assert path.with_name(WAL).exists() == crash

    return run


crash = sql("DELETE FROM entries WHERE CAST(key AS TEXT) = 'node'", crash=True)


def another_database(path):
    path.unlink()
    sql("CREATE TABLE other (x)")(path)


DAMAGE = {
    "empty": edit(lambda data: b""),
    "text": edit(lambda data: b"not a database\n" * 100),
    "cut in half": edit(lambda data: data[: len(data) // 8192 * 4096]),
    "cut in a page": edit(lambda data: data[:-1000]),
    "a page of zeros": edit(lambda data: data[:4096] + bytes(4096) + data[8192:]),
    "a bit in a session": edit(lambda data: data.replace(b"grouped", b"grouqed")),
    "a bit in an entry": edit(lambda data: data.replace(b"cohort:", b"cohort;")),
    "a batch missing": sql("DELETE FROM journal WHERE number = 2"),
    "a table missing": sql("DROP TABLE entries"),
    "text for a batch": sql("UPDATE journal SET batch = 'text' WHERE number = 2"),
    "another database": another_database,
}


@pytest.mark.parametrize("harm", DAMAGE.values(), ids=DAMAGE)
async def test_damage_is_refused_and_left_untouched(path, harm):
    harm(path)
    await assert_refused_untouched(path, "is damaged")


@pytest.mark.parametrize("harm", [os.unlink, DAMAGE["empty"]], ids=["missing", "empty"])
async def test_damage_after_a_crash_leaves_the_write_ahead_log_untouched_too(path, harm):
    crash(path)
    harm(path)
    await assert_refused_untouched(path, "is damaged")


async def test_a_log_that_cannot_be_read_is_kept_beside_a_damaged_store(path):
    DAMAGE["a bit in a session"](path)
    path.with_name(WAL).write_bytes(b"damaged" * 10_000)
    await assert_refused_untouched(path, "has not been changed")


async def test_no_flipped_bit_gives_wrong_sessions(path):
    sound, expected = path.read_bytes(), await stored(path.parent)
    # Page headers and cell pointers are where a flip could hide rows.
    places = [page + at for page in range(0, len(sound), 4096) for at in range(12)]
    for at in [*places, *range(12, 112, 2), *Random(1).sample(range(len(sound)), 50)]:
        path.write_bytes(flipped(sound, at))
        with contextlib.suppress(StoreError):
            assert await stored(path.parent) == expected, at


@pytest.mark.parametrize("crashed", [False, True])
async def test_a_newer_format_is_refused_and_left_untouched(path, crashed):
    sql(f"PRAGMA user_version = {FORMAT + 1}", crashed)(path)
    await assert_refused_untouched(path, f"format {FORMAT + 1}, from a newer dgproxy")


async def test_without_room_it_is_read_and_stays_as_it_is(path):
    sessions, entries = await stored(path.parent)
    crash(path)
    del entries[b"node"]
    before = files(path.parent)
    with full_after(0):
        async with opened(path.parent) as store:
            with pytest.raises(StoreError, match="cannot write"):
                await store.commit(batch([record(1)]))
    assert (store.sessions, store.entries) == (sessions, entries)
    assert files(path.parent) == before | {"manifest": b""}


async def test_a_crash_or_a_power_cut_at_any_point_of_the_conversion_loses_nothing(
    path, tmp_path, monkeypatch
):
    crash(path)
    old, images = await stored(path.parent), []
    new = old[0] | {b"s1": record(1)}, old[1]
    with monkeypatch.context() as patched, contextlib.closing(Disk(path.parent, patched)) as disk:
        async with opened(path.parent) as store:
            disk.before_change = lambda: images.extend([files(disk.folder), disk.after_power_cut()])
            await store.commit(batch([record(1)]))
            assert await stored(restore(tmp_path / "done", disk.after_power_cut())) == new
    assert Database(path.parent).format() == FORMAT and not path.with_name(WAL).exists()
    for number, image in enumerate(images):
        async with opened(restore(tmp_path / str(number), image)) as store:
            assert (store.sessions, store.entries) in (old, new)
            await store.commit(batch([record(1)]))
        assert await stored(tmp_path / str(number)) == new


async def test_a_successor_that_format_1_has_left_is_the_store(path):
    expected = await stored(path.parent)
    shutil.copy(path, path.with_name(SUCCESSOR_NAME))
    crash(path)
    assert await stored(path.parent) == expected


async def test_a_journal_that_format_1_has_superseded_is_set_aside(path, tmp_path):
    expected = await stored(path.parent)
    mixed = shutil.copytree(FIXTURES / "format-2", tmp_path / "mixed")
    shutil.copy(path, mixed)
    async with opened(mixed) as store:
        await store.commit(batch())
    [aside] = mixed.glob("superseded-*")
    assert await stored(mixed) == expected
    assert await stored(aside) == await stored(
        shutil.copytree(FIXTURES / "format-2", tmp_path / "2")
    )
