"""The embedded store: a journal of batches in the state folder.

A commit is one append, so it costs the same however many sessions there are. A session's newest
record counts. Once most records are out of date, the live ones are appended again and the older
segments go. That needs room, so on a full disk the live ones go into a new journal instead, as
soon as they fit into the space that a reserve has kept.
"""

import contextlib
import errno
import fcntl
import math
import os
import shutil
from collections.abc import AsyncGenerator, Callable, Container, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Final, TypeVar

import msgspec
import trio

from proxy.core.sessions.frames import Entries
from proxy.core.sessions.record import Batch, Newest
from proxy.daemon.store.base import Log, Rewrite, Store, StoreError, ignore
from proxy.daemon.store.database import FILE_NAME, FORMAT, SUCCESSOR_NAME, Database
from proxy.daemon.store.journal import (
    Damaged,
    Journal,
    begin_first_journal,
    has_journal,
    open_own,
    opened,
    set_journal_aside,
)

T = TypeVar("T")

_RECORDS_PER_SESSION: Final = 3  # more saves rewrites, but the store is larger and loads slower
_SLACK: Final = 50_000  # records out of date that are not worth a rewrite
_LOAD_BATCH: Final = 256  # so that the records are still in the processor's cache
_READ_PER_BATCH: Final = 4096  # records, since the caller can do nothing else meanwhile
_RESERVE: Final = 32 << 20  # bytes, or an eighth of the free space if that is less
_FLUSH_INTERVAL: Final = 1.0
_AFTER_DAMAGE: Final = 60.0  # until a compaction is tried again
_PATIENCE: Final = 3.0  # seconds for which traffic waits for the disk


def has_state(folder: Path) -> bool:
    return has_journal(folder) or any((folder / n).exists() for n in (FILE_NAME, SUCCESSOR_NAME))


class _DiskFull(StoreError):
    pass


class _Unreadable(StoreError):
    pass


class FolderStore(Store):
    """Nothing in the folder changes before the first commit."""

    takes_abridged = True

    def __init__(self, folder: Path, fsync: bool = False, log: Log = ignore) -> None:
        """Raises StoreError if the folder cannot be had."""
        self._folder = folder
        self._fsync = fsync
        self._log = log
        self._database = Database(folder)
        self._reserve = folder / "reserve"
        self._source: Journal | Database | None = None  # what holds the state
        self._journal: Journal | None = None  # the same, once it can be appended to
        self._format = 0
        self._records = 0
        self._live: Callable[[], int] | None = None  # how many sessions there are, once it serves
        self._too_little = 0.0  # room for each session, with which a new journal has not fitted
        self._flush_error: StoreError | None = None  # until a flush succeeds
        self._writing = trio.Lock()
        self._flushing = trio.Lock()  # around all that writes the manifest
        self._flush_due = trio.Event()
        self._flush_done = trio.Event()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = open_own(folder / "lock", os.O_RDWR | os.O_CREAT)
        except OSError as error:
            raise StoreError(f"cannot use the state folder {folder}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(self._lock)
            raise StoreError(f"another dgproxy is using the state folder {folder}") from None

    async def load(self, loaded: Container[bytes] | None = None) -> AsyncGenerator[Batch, None]:
        with self._reporting("read"):
            self._format = self._database.format()
            if self._format == 1:
                self._source = self._database
            elif has_state(self._folder):
                self._source = Journal.stored(self._folder)
            newest = Newest(loaded)
            for batch in self._read(newest, {}):
                yield batch
            self._records = newest.records

    def commit_nowait(self, batch: Batch) -> bool:
        journal = self._journal
        if journal is None or self._fsync or self._flush_error:
            return False
        if journal.last != journal.flushed.segment:
            self._flush_due.set()
            if _is_behind(journal):
                return False
        try:
            journal.append(batch)
        except OSError:
            return False  # `commit` sees to it
        self._records += batch.records()
        return True

    async def commit(self, batch: Batch) -> None:
        if self._journal is None and (self._format != FORMAT or self._source is None):
            await self._renew(batch)
            return
        try:
            await self._await_disk()
            await self._write(partial(self._append, batch))
        except _DiskFull:
            if self._live is None or 2 * self._live() > self._records:
                raise
            await self._renew(batch)

    def is_unreachable(self) -> bool:
        return self._flush_error is not None

    async def settled(self) -> None:
        await self._flush()
        self._check_flush()
        if self._journal is not None and self._journal.is_in_doubt():
            raise StoreError(f"the disk may have lost part of the state folder {self._folder}")

    async def maintain(self, live: Callable[[], int], rewrite: Rewrite) -> None:
        async def compact_when_due() -> None:
            while True:
                await self._flush_done.wait()
                doubted = self._journal is not None and self._journal.is_in_doubt()
                grown = self._records > _RECORDS_PER_SESSION * live() + _SLACK
                if (doubted or grown) and not self._flush_error:
                    try:
                        await self.compact(rewrite)
                    except _Unreadable as error:
                        self._log("error", "compaction failed", reason=str(error.__context__))
                        await trio.sleep(_AFTER_DAMAGE)
                    except StoreError:
                        pass  # the commits report it

        self._live = live
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._top_up_reserve)
            nursery.start_soon(compact_when_due)
            while True:
                with trio.move_on_after(_FLUSH_INTERVAL):
                    await self._flush_due.wait()
                await self._flush()
                if self._flush_error:
                    await trio.sleep(_FLUSH_INTERVAL)
                self._flush_due = trio.Event()

    async def compact(self, rewrite: Rewrite) -> None:
        journal, outdated = self._journal, self._records
        if journal is None:
            return

        def unless_replaced(action: Callable[[], T]) -> T:
            if journal is not self._journal:
                raise StoreError("a new journal has taken its place")
            return action()

        def drop() -> None:
            journal.flush(end, first=old.stop)
            journal.delete(old)

        try:
            old = await self._write(partial(unless_replaced, journal.begin_compaction))
            for segment in reversed(old):  # first, so that a damaged one costs little room
                await self._await_disk()
                await self._write(partial(unless_replaced, partial(journal.carry_over, segment)))
            await rewrite()
        finally:
            journal.end_compaction()
        async with self._flushing:
            end = await self._write(journal.end)
            await self._in_thread(partial(unless_replaced, drop))
            self._records -= outdated

    async def replace(self, batches: Iterable[Batch]) -> None:
        """All or nothing, whatever the folder holds. It needs no `load`."""
        await self._in_thread(partial(self._write_new, batches))

    async def aclose(self) -> None:
        if self._journal is not None:
            with trio.CancelScope(shield=True):
                await self._flush()
            self._journal.close()
        os.close(self._lock)

    def _read(self, newest: Newest, entries: Entries) -> Iterator[Batch]:
        """The state, under these newer entries and what `newest` has had."""
        batch, source = Batch(), self._source
        for older in source.entries() if source else ():
            entries.update({key: value for key, value in older.items() if key not in entries})
        batch.entries = {key: value for key, value in entries.items() if value is not None}
        yield batch
        pause = _READ_PER_BATCH
        for changes in source.changes() if source else ():
            if newest.add(changes) >= _LOAD_BATCH or newest.records >= pause:
                pause = newest.records + _READ_PER_BATCH
                yield newest.take()
        yield newest.take()

    def _append(self, batch: Batch) -> None:
        if self._journal is None:
            assert isinstance(self._source, Journal)
            self._source.delete_others()
            self._journal = self._source
        self._journal.append(batch)
        if self._fsync:
            self._journal.flush_segments(self._journal.end())
        self._records += batch.records()
        self._too_little = 0.0

    async def _write(self, action: Callable[[], T]) -> T:
        async with self._writing:
            if self._fsync or self._journal is None:
                return await self._in_thread(action)
            with self._reporting("write to"):
                return action()

    async def _in_thread(self, action: Callable[[], T]) -> T:
        with self._reporting("write to"):
            return await trio.to_thread.run_sync(action)

    @contextlib.contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = _DiskFull if error.errno == errno.ENOSPC else StoreError
            raise kind(f"cannot {verb} the state folder {self._folder}: {error.strerror}") from None
        except (Damaged, msgspec.DecodeError) as error:
            cause = error if isinstance(error, Damaged) else Damaged(self._folder, str(error))
            raise _Unreadable(
                f"{cause}. It has not been changed. Restore a backup, or move the state folder"
                " away to start without its sessions."
            ) from None

    # Flushing

    async def _flush(self) -> None:
        async with self._flushing:
            journal = self._journal
            try:
                if journal is not None and journal.end() != journal.flushed:
                    await self._in_thread(partial(journal.flush, await self._write(journal.end)))
                self._flush_error = None
            except StoreError as error:
                self._flush_error = error
        self._flush_done.set()
        self._flush_done = trio.Event()

    def _check_flush(self) -> None:
        if self._flush_error:
            raise self._flush_error.with_traceback(None)

    async def _await_disk(self) -> None:
        """A disk that takes too long counts as failing, so that traffic goes on without it."""
        self._check_flush()
        with trio.move_on_after(math.inf if self._live is None else _PATIENCE):
            while not self._fsync and self._journal is not None and _is_behind(self._journal):
                if self._live is None:
                    await self._flush()
                else:
                    self._flush_due.set()
                    await self._flush_done.wait()
                self._check_flush()
            return
        slow = f"the disk takes more than {_PATIENCE:g} s"
        raise StoreError(f"cannot write to the state folder {self._folder}: {slow}")

    # A new journal: for an empty folder, one in format 1, or a full disk

    async def _renew(self, batch: Batch) -> None:
        live = self._records if self._live is None else self._live()
        async with self._flushing, self._writing:
            converts = self._source is self._database
            if converts and has_journal(self._folder):  # version 1.0 has run here since
                aside = await self._in_thread(partial(set_journal_aside, self._folder))
                self._log("warning", "an earlier journal is set aside", folder=str(aside))
            await self._in_thread(partial(self._write_live, batch, max(live, 1)))
            self._flush_error = None
        if converts:
            self._log("info", "state folder converted", format=FORMAT)

    def _write_live(self, batch: Batch, live: int) -> None:
        reserve = self._reserve.stat().st_size if self._reserve.exists() else 0
        room = (shutil.disk_usage(self._folder).free + reserve) / live
        needed = self._source.size() / self._records if self._source and self._records else 0
        if room <= max(needed, 2 * self._too_little):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        newest = Newest()
        newest.add([batch.changes()])
        self._reserve.unlink(missing_ok=True)
        try:
            self._write_new(self._read(newest, dict(batch.entries)))
        except OSError as error:
            self._too_little = room if error.errno == errno.ENOSPC else 0.0
            raise
        finally:
            if reserve:
                self._keep_reserve(reserve)

    def _write_new(self, batches: Iterable[Batch]) -> None:
        if not has_journal(self._folder):
            begin_first_journal(self._folder)
        journal, records = Journal.new(self._folder), 0
        try:
            for batch in batches:
                journal.append(batch)
                records += len(batch.sessions)
            journal.flush_segments(journal.end())
            draft = None if self._format == FORMAT else self._database.prepare_successor()
        except BaseException:
            journal.close()
            journal.delete(range(journal.first, journal.last + 1))
            raise
        # From here on a failure may leave either state in force, so the next commit does it again.
        if self._journal is not None:
            self._journal.close()
        self._journal, self._format = None, 0
        journal.flush(journal.end())
        self._source, self._records, self._too_little = journal, records, 0.0
        if draft is not None:
            self._database.replace_by(draft)
        self._format = FORMAT
        journal.delete_others()
        self._journal = journal

    async def _top_up_reserve(self) -> None:
        while True:
            async with self._flushing:
                await trio.to_thread.run_sync(self._keep_reserve)
            await trio.sleep(60)

    def _keep_reserve(self, at_least: int = 0) -> None:
        with contextlib.suppress(OSError), opened(self._reserve, os.O_WRONLY | os.O_CREAT) as file:
            kept, free = os.fstat(file).st_size, shutil.disk_usage(self._folder).free
            size = max(min(at_least, free), min(_RESERVE, (kept + free) // 8))
            if size > kept:
                os.posix_fallocate(file, 0, size)


def _is_behind(journal: Journal) -> bool:
    """A whole segment has been written while the one before it waited for the disk."""
    return journal.last > journal.flushed.segment + 1
