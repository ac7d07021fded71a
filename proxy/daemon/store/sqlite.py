"""The embedded store: a journal of batches in SQLite.

A batch is one row, so a commit costs the same however many sessions there are. A session's newest
record counts. Once most records are out of date, the live ones are written again and the old
rows go, oldest first. That needs room, so on a full disk the live ones go into a new file instead,
as soon as they fit into the space that a reserve has kept.
"""

import contextlib
import fcntl
import math
import os
import shutil
import sqlite3
import threading
import zlib
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Final, TypeVar

import msgspec
import trio

from proxy.core.sessions.record import FORMAT, Batch, SessionRecord, key_of
from proxy.daemon.store.base import Rewrite, Store, StoreError

T = TypeVar("T")

FILE_NAME: Final = "sessions.db"
SUCCESSOR_NAME: Final = "sessions.next"

_APPLICATION_ID: Final = 0x44475058  # "DGPX"
_SCHEMA: Final = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    CREATE TABLE journal (number INTEGER PRIMARY KEY, crc INTEGER NOT NULL, batch BLOB NOT NULL);
    CREATE TABLE entries (key BLOB PRIMARY KEY, crc INTEGER NOT NULL, value BLOB NOT NULL)
        WITHOUT ROWID;
"""
_RECORDS_PER_SESSION: Final = 3  # more saves rewrites, but the store is larger and loads slower
_SLACK: Final = 50_000  # records out of date that are not worth a rewrite
_TRIM_BYTES: Final = 1 << 20
_LOAD_BATCH: Final = 10_000
_PAGE_SIZE: Final = 4096
_CHECKPOINT_PAGES: Final = 1000  # as SQLite's own
_RESERVE: Final = 32 << 20  # bytes, or an eighth of the free space if that is less
_PATIENCE: Final = 3.0  # seconds for which traffic waits for a checkpoint

_encode: Final = msgspec.msgpack.Encoder().encode
_decode: Final = msgspec.msgpack.Decoder(tuple[list[bytes], list[SessionRecord]]).decode


def finish_replacing(folder: Path) -> None:
    """A file that has the successor's name is the store, also after a crash."""
    if (folder / SUCCESSOR_NAME).exists():
        for suffix in "-wal", "-shm":
            (folder / f"{FILE_NAME}{suffix}").unlink(missing_ok=True)
        (folder / SUCCESSOR_NAME).replace(folder / FILE_NAME)
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class _DiskFull(StoreError):
    pass


class SqliteStore(Store):
    def __init__(self, folder: Path, fsync: bool = False) -> None:
        """Raises StoreError if the folder cannot be had."""
        self.path = folder / FILE_NAME
        self._fsync = fsync
        self._records = 0
        self._db: sqlite3.Connection | None = None
        self._mutex = threading.Lock()  # checkpoints run in a thread, and with fsync commits too
        self._pages = _CHECKPOINT_PAGES  # in the write-ahead log, roughly; beginning one syncs too
        self._patience = math.inf
        self._live: Callable[[], int] | None = None  # how many sessions there are, once it serves
        self._too_many = math.inf  # that a new file has had no room for
        self._reserve, self._successor = folder / "reserve", folder / SUCCESSOR_NAME
        self._replaced = False  # by a new file, which is yet to be opened
        self._checkpointing = trio.Lock()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise StoreError(f"cannot use the state folder {folder}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(self._lock)
            raise StoreError(f"another dgproxy is using the state folder {folder}") from None

    async def load(self) -> AsyncGenerator[Batch, None]:
        try:
            finish_replacing(self.path.parent)
            if not self.path.exists():
                self._create(self.path)
            if not self.path.stat().st_size:  # SQLite would delete the log beside it
                raise self._damaged("it is empty")
            with self._read_only() as db:
                self._check(db)
                for batch in self._read(db):
                    yield batch
            self._open()
        except (sqlite3.OperationalError, OSError) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR:
                raise self._damaged(str(error)) from None
            raise StoreError(f"cannot open {self.path}: {error}") from None
        except (sqlite3.Error, msgspec.DecodeError, TypeError) as error:
            raise self._damaged(str(error)) from None

    def commit_nowait(self, batch: Batch) -> bool:
        if self._fsync or self._pages >= _CHECKPOINT_PAGES:
            return False
        with self._mutex:
            self._write(batch)
        return True

    async def commit(self, batch: Batch) -> None:
        try:
            await self._call(partial(self._write, batch))
            self._too_many = math.inf
        except _DiskFull:
            if not await trio.to_thread.run_sync(self._replace, batch):
                raise

    async def maintain(self, live: Callable[[], int], rewrite: Rewrite) -> None:
        self._patience, self._live = _PATIENCE, live
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._top_up_reserve)
            while True:
                await trio.sleep(0.5)
                if self._records > _RECORDS_PER_SESSION * live() + _SLACK:
                    with contextlib.suppress(StoreError):  # the commits report it
                        await self.compact(rewrite)

    async def compact(self, rewrite: Rewrite) -> None:
        db, last, outdated = await self._call(lambda: (self._db, self._last_row(), self._records))
        await rewrite()
        # The rows of a new file have other numbers.
        while not await self._call(lambda: self._db is not db or self._trim(last)):
            await trio.lowlevel.checkpoint()
        self._records -= outdated if self._db is db else 0

    async def aclose(self) -> None:
        with self._mutex:
            if self._db is not None:
                self._db.close()
                self._db = None
        os.close(self._lock)

    def _open(self) -> None:
        self._db = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")  # no lock calls for each commit
        self._db.execute(f"PRAGMA synchronous = {'FULL' if self._fsync else 'NORMAL'}")
        if not self._fsync:
            self._db.execute("PRAGMA wal_autocheckpoint = 0")

    def _create(self, path: Path, batches: Iterable[Batch] = ()) -> None:
        """The file appears whole or not at all, so an empty one is damage."""
        if Path(f"{path}-wal").exists():
            raise self._damaged("its write-ahead log is there without it")
        draft = path.with_suffix(".new")
        try:
            self._remove(draft)
            draft.touch(mode=0o600)  # SQLite gives its other files the same mode
            with contextlib.closing(sqlite3.connect(draft, isolation_level=None)) as db:
                db.executescript(_SCHEMA)
                for batch in batches:
                    self._write(batch, db)
                db.execute("PRAGMA journal_mode = WAL")
            draft.rename(path)
        finally:
            self._remove(draft)

    def _remove(self, draft: Path) -> None:
        for leftover in draft.parent.glob(draft.name + "*"):
            leftover.unlink()

    # A full disk

    async def _top_up_reserve(self) -> None:
        while True:
            await trio.to_thread.run_sync(self._keep_reserve)
            await trio.sleep(60)

    def _keep_reserve(self, at_least: int = 0) -> None:
        with contextlib.suppress(OSError), self._reserve.open("ab") as file:
            kept, free = file.tell(), shutil.disk_usage(self.path).free
            size = max(min(at_least, free), min(_RESERVE, (kept + free) // 8))
            if size > kept:
                os.posix_fallocate(file.fileno(), 0, size)

    def _replace(self, batch: Batch) -> bool:
        """Write the live state with this batch to a new file, if that gains room and may fit."""
        with self._mutex, contextlib.suppress(OSError, sqlite3.Error, StoreError):
            old, records = self._db, self._records
            if old is None or self._live is None:
                return False
            live = self._live()
            size = old.execute("PRAGMA page_count").fetchone()[0] * _PAGE_SIZE
            reserve = self._reserve.stat().st_size if self._reserve.exists() else 0
            room = shutil.disk_usage(self.path).free + reserve
            if 2 * live > min(records, self._too_many) or live * size > room * max(records, 1):
                return False
            self._too_many = live - 1
            self._reserve.unlink(missing_ok=True)
            try:
                self._create(self._successor, self._merged(old, batch))
                records, self._too_many, self._pages, self._replaced = live, math.inf, 0, True
                self._use_successor()
                return True
            finally:
                self._records = records
                self._keep_reserve(reserve)
        return False

    def _use_successor(self) -> None:
        """If this fails, each write tries it again."""
        assert self._db is not None
        self._db.close()
        finish_replacing(self.path.parent)
        self._open()
        self._replaced = False

    def _merged(self, old: sqlite3.Connection, batch: Batch) -> Iterator[Batch]:
        changed = {*batch.ended, *map(key_of, batch.sessions)}
        for stored in self._read(old):
            stored.sessions = [r for r in stored.sessions if key_of(r) not in changed]
            yield stored
        last = Batch()
        last.sessions, last.entries = batch.sessions, batch.entries
        yield last

    # Reading

    @contextlib.contextmanager
    def _read_only(self) -> Iterator[sqlite3.Connection]:
        """Until it has all been read, nothing is changed."""
        mode = "mode=ro" if Path(f"{self.path}-wal").exists() else "immutable=1"
        uri = f"{self.path.absolute().as_uri()}?{mode}"
        db = sqlite3.connect(uri, uri=True)
        try:
            try:
                db.execute("PRAGMA application_id")
            except sqlite3.OperationalError as error:
                if not error.sqlite_errorname.startswith("SQLITE_IOERR_SHM"):
                    raise
                # A full disk has no room for the log's index, so it is kept in memory. This is
                # not the rule, because SQLite then deletes a log that it cannot read.
                db.close()
                db = sqlite3.connect(f"{uri}&vfs=unix-none", uri=True)
                db.execute("PRAGMA locking_mode = EXCLUSIVE")
            yield db
        finally:
            db.close()
            Path(f"{self.path}-shm").unlink(missing_ok=True)

    def _check(self, db: sqlite3.Connection) -> None:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise self._damaged("it is not a dgproxy store")
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT:
            raise StoreError(
                f"{self.path} has format {version}, from a newer dgproxy; this one reads format"
                f" {FORMAT}. It has not been changed: run the newer release."
            )
        verdict = db.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok":
            raise self._damaged(" ".join(verdict.split()))

    def _read(self, db: sqlite3.Connection) -> Iterator[Batch]:
        batch = Batch()
        for key, crc, value in db.execute("SELECT key, crc, value FROM entries"):
            if crc != zlib.crc32(key + value):
                raise self._damaged("an entry fails its checksum")
            batch.entries[key] = value
        seen: set[bytes] = set()
        expected = None
        for number, crc, row in db.execute("SELECT * FROM journal ORDER BY number DESC"):
            if crc != zlib.crc32(row) or expected not in (None, number):
                raise self._damaged(f"batch {expected or number} is missing or fails its checksum")
            expected = number - 1
            ended, sessions = _decode(row)
            self._records += len(ended) + len(sessions)
            for record in reversed(sessions):
                if key_of(record) not in seen:
                    seen.add(key_of(record))
                    batch.sessions.append(record)
            seen.update(ended)
            if len(batch.sessions) >= _LOAD_BATCH:
                yield batch
                batch = Batch()
        yield batch

    # Writing

    def _write(self, batch: Batch, draft: sqlite3.Connection | None = None) -> None:
        db = draft or self._db
        assert db is not None
        try:
            if self._replaced:
                self._use_successor()
                db = self._db or db
            if batch.entries:
                db.execute("BEGIN")
                entries = batch.entries.items()
                changed = [(k, zlib.crc32(k + v), v) for k, v in entries if v is not None]
                size = sum([len(value) for _, _, value in changed])
                self._pages += size // _PAGE_SIZE + len(entries) // 8 + 2
                db.executemany("REPLACE INTO entries VALUES (?, ?, ?)", changed)
                deleted = [(key,) for key, value in entries if value is None]
                db.executemany("DELETE FROM entries WHERE key = ?", deleted)
            if batch.sessions or batch.ended:
                row = _encode((batch.ended, batch.sessions))
                db.execute("INSERT INTO journal VALUES (NULL, ?, ?)", (zlib.crc32(row), row))
                self._pages += len(row) // _PAGE_SIZE + 2
            if batch.entries:
                db.execute("COMMIT")
        except (sqlite3.Error, OSError) as error:
            with contextlib.suppress(sqlite3.Error):
                db.rollback()
            full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            raise (_DiskFull if full else StoreError)(
                f"cannot write to {self.path}: {error}"
            ) from None
        self._records += len(batch.sessions) + len(batch.ended)

    def _last_row(self) -> int:
        assert self._db is not None
        return int(self._db.execute("SELECT max(number) FROM journal").fetchone()[0] or 0)

    def _trim(self, last: int) -> bool:
        """Delete some of the oldest rows. Returns whether all up to `last` are gone."""
        assert self._db is not None
        query = "SELECT number, length(batch) FROM journal WHERE number <= ? ORDER BY 1 LIMIT 1000"
        rows = self._db.execute(query, (last,)).fetchall()
        size = upto = 0
        for number, length in rows:
            size, upto = size + length, number
            if size >= _TRIM_BYTES:
                break
        self._db.execute("DELETE FROM journal WHERE number <= ?", (upto,))
        self._pages += size // _PAGE_SIZE
        return not rows or upto == last

    async def _call(self, action: Callable[[], T]) -> T:
        def locked() -> T:
            try:
                with self._mutex:
                    return action()
            except sqlite3.Error as error:
                raise StoreError(f"cannot write to {self.path}: {error}") from None

        if self._fsync:
            return await trio.to_thread.run_sync(locked)
        if self._pages >= _CHECKPOINT_PAGES or self._mutex.locked():
            await self._await_checkpoint()
        return locked()

    async def _await_checkpoint(self) -> None:
        """A disk that takes too long counts as failing, so that traffic goes on without it."""
        with trio.move_on_after(self._patience):
            async with self._checkpointing:
                while self._mutex.locked():  # noqa: ASYNC110 - its caller has given it up
                    await trio.sleep(0.002)
                if self._pages >= _CHECKPOINT_PAGES:
                    await trio.to_thread.run_sync(self._checkpoint, abandon_on_cancel=True)
            return
        raise StoreError(f"cannot write to {self.path}: the disk takes more than {_PATIENCE:g} s")

    def _checkpoint(self) -> None:
        """All that waits for the disk: the checkpoint, and the first write of the next log."""
        with self._mutex:
            if self._db is not None and self._pages >= _CHECKPOINT_PAGES:
                with contextlib.suppress(sqlite3.Error):  # the log then grows until commits fail
                    self._db.executescript(f"PRAGMA wal_checkpoint; PRAGMA user_version = {FORMAT}")
                self._pages = 0

    def _damaged(self, cause: str) -> StoreError:
        return StoreError(
            f"{self.path} is damaged: {cause}. It has not been changed. Restore a backup, or move"
            " the state folder away to start without its sessions."
        )
