"""The state folder's journal: batches, appended to numbered files. Every call here may block.

A segment, `journal.<number>`, has the layout that `proxy.core.sessions.frames` gives.

`manifest` has the number of the first segment, and how far the journal has been flushed to the
disk. Up to there a bad frame is damage. After that it is where a crash has cut the journal short.
"""

import contextlib
import errno
import os
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Final, NamedTuple
from zlib import crc32

from proxy.core.sessions import frames
from proxy.core.sessions.frames import Entries, Frames
from proxy.core.sessions.record import Batch, Changes

MANIFEST: Final = "manifest"
SEGMENT_SIZE: Final = 4 << 20
_MANIFEST: Final = struct.Struct("<QQQ")  # with its CRC in one sector, which a disk writes whole


class Damaged(Exception):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path} is damaged: {cause if path.exists() else 'it is missing'}")


class Position(NamedTuple):
    segment: int
    size: int


class Journal:
    """`flush` and `delete` may run in one thread while another appends."""

    def __init__(self, folder: Path, first: int) -> None:
        self.first = self.last = first
        self.flushed = Position(first, 0)
        self.doubted = -1  # the last segment whose flush has failed, which may have left a hole
        self._folder = folder
        self._on_disk = self.flushed  # the manifest may lag behind it
        self._size = 0  # of the last segment
        self._entries: Entries = {}  # likewise
        self._unflushed: dict[int, Entries] = {}  # of full segments that the disk may yet lose
        self._file = -1
        self._newer: set[bytes] | None = None  # entries that a compaction need not carry over

    @classmethod
    def new(cls, folder: Path) -> "Journal":
        """It is no part of the store until its first `flush`."""
        return cls(folder, max(_segments(folder), default=-1) + 2)

    @classmethod
    def stored(cls, folder: Path) -> "Journal":
        path = folder / MANIFEST
        data = _read(path)
        fields, crc = data[: _MANIFEST.size], data[_MANIFEST.size :]
        if crc != crc32(fields).to_bytes(4, "little"):
            raise Damaged(path, "it fails its checksum")
        first, last, size = _MANIFEST.unpack(fields)
        journal = cls(folder, first)
        journal.last = last
        journal.flushed = journal._on_disk = Position(last, size)
        journal._find_end()
        return journal

    def _find_end(self) -> None:
        while True:
            found = Frames(_read(self.path(self.last)), self.last)
            self._size = found.size
            if self.end() < self.flushed:
                raise self._damaged(self.last)
            if not found.is_complete:
                break
            self.last += 1
        self._entries = found.entries()

    def path(self, segment: int) -> Path:
        return self._folder / f"journal.{segment:08}"

    def end(self) -> Position:
        return Position(self.last, self._size)

    def size(self) -> int:
        return sum([self.path(n).stat().st_size for n in range(self.first, self.last)]) + self._size

    # Reading, newest first

    def entries(self) -> Iterator[Entries]:
        yield self._entries
        yield from map(self._entries_of, reversed(range(self.first, self.last)))

    def changes(self) -> Iterator[list[Changes]]:
        for segment in reversed(range(self.first, self.last + 1)):
            data = _read(self.path(segment))
            found = Frames(data, segment)
            if segment < self.last and (found.size < len(data) or not found.is_complete):
                raise self._damaged(segment)
            yield from found.changes()

    def _entries_of(self, segment: int) -> Entries:
        path, unflushed = self.path(segment), self._unflushed.get(segment)
        if unflushed is not None:
            return unflushed
        size = path.stat().st_size if path.exists() else 0
        offset = int.from_bytes(_read(path, max(size - frames.OFFSET_SIZE, 0)), "little")
        found = Frames(_read(path, min(offset, size)), segment)
        if not found.is_complete:
            raise self._damaged(segment)
        return found.entries()

    def _damaged(self, segment: int) -> Damaged:
        return Damaged(self.path(segment), "it is cut short or fails a checksum")

    # Writing

    def append(self, batch: Batch) -> None:
        if self._size >= SEGMENT_SIZE:
            self._end_segment()
        self._write(frames.of_batch(batch, self.last))
        if entries := batch.entries:
            self._entries.update(entries)
            if self._newer is not None:
                self._newer.update(entries)

    def _write(self, frame: bytes) -> None:
        try:
            if self._file < 0:
                self._file = open_own(self.path(self.last), os.O_WRONLY | os.O_CREAT)
                os.ftruncate(self._file, self._size)  # what a crash or a failed write has left
            done = os.pwrite(self._file, frame, self._size)
            while done < len(frame):
                done += os.pwrite(self._file, frame[done:], self._size + done)
        except OSError:
            self.close()
            raise
        self._size += done

    def _end_segment(self) -> None:
        self._write(frames.of_end(self._entries, self._size, self.last))
        self._unflushed[self.last] = self._entries
        self.last, self._size, self._entries = self.last + 1, 0, {}
        try:
            self.close()
        except OSError:  # as a network file system reports a write that has failed
            self.doubted = self.last - 1
            raise

    def close(self) -> None:
        file, self._file = self._file, -1
        if file >= 0:
            os.close(file)

    def flush(self, end: Position, first: int = 0) -> None:
        """Put all up to `end` on the disk. With `first`, the journal now begins there."""
        self.flush_segments(end)
        if 0 < first <= self.doubted:  # so the older segments are still needed
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        first = first or self.first
        if self.doubted < first:  # or a hole would pass for damage, and not for where it ends
            self._write_manifest(first, end)
            for segment in list(self._unflushed):
                if segment < end.segment:
                    del self._unflushed[segment]
        self.first, self.flushed = first, end

    def _write_manifest(self, first: int, end: Position) -> None:
        fields = _MANIFEST.pack(first, *end)
        with opened(self._folder / MANIFEST, os.O_WRONLY | os.O_CREAT) as file:
            os.pwrite(file, fields + crc32(fields).to_bytes(4, "little"), 0)
            os.ftruncate(file, len(fields) + 4)
            if first != self.first or not self.flushed.size:  # else an older one does no harm
                os.fsync(file)

    def is_in_doubt(self) -> bool:
        return self.doubted >= self.first

    def flush_segments(self, end: Position) -> None:
        begin = self._on_disk
        if begin < end:
            for segment in range(begin.segment, end.segment + bool(end.size)):
                try:
                    with opened(self.path(segment), os.O_WRONLY) as file:
                        os.fsync(file)
                except OSError:  # Linux reports lost pages once, and the next flush succeeds
                    self.doubted = segment
                    raise
            if begin.segment < end.segment or not begin.size:
                flush_folder(self._folder)
            self._on_disk = end

    # Compaction

    def begin_compaction(self) -> range:
        """The segments that can go, once each has had `carry_over` and each session is appended."""
        if self._size:
            self._end_segment()
        self._newer = set()
        return range(self.first, self.last)

    def carry_over(self, segment: int) -> None:
        """Append its entries that still hold. Call it for the newest segment first."""
        assert self._newer is not None
        entries, batch = self._entries_of(segment), Batch()
        batch.entries = {k: v for k, v in entries.items() if v is not None and k not in self._newer}
        if batch.entries:
            self.append(batch)
        self._newer.update(entries)

    def end_compaction(self) -> None:
        self._newer = None

    def delete(self, segments: range) -> None:
        for segment in segments:
            self.path(segment).unlink(missing_ok=True)

    def delete_others(self) -> None:
        """Those of an earlier journal, or beyond the place where a power cut has ended this one."""
        for segment in _segments(self._folder):
            if not self.first <= segment <= self.last:
                self.path(segment).unlink()
        flush_folder(self._folder)


def has_journal(folder: Path) -> bool:
    """Sound or not. An empty manifest says that the segments are of one that was never finished."""
    manifest = folder / MANIFEST
    return manifest.stat().st_size > 0 if manifest.exists() else bool(_segments(folder))


def begin_first_journal(folder: Path) -> None:
    with opened(folder / MANIFEST, os.O_WRONLY | os.O_CREAT):
        flush_folder(folder)


def set_journal_aside(folder: Path) -> Path:
    """Returns where it is now."""
    aside = Path(tempfile.mkdtemp(prefix="superseded-", dir=folder))
    for path in *folder.glob(MANIFEST), *folder.glob("journal.*"):
        path.replace(aside / path.name)
    return aside


def flush_folder(folder: Path) -> None:
    with opened(folder, os.O_RDONLY) as file:
        os.fsync(file)


def open_own(path: Path, flags: int) -> int:
    """A file that root makes, as in an import, goes to the folder's owner, who runs the proxy."""
    file = os.open(path, flags | os.O_NOFOLLOW if flags & os.O_CREAT else flags, 0o600)
    if flags & os.O_CREAT and os.geteuid() == 0:
        with contextlib.suppress(OSError):  # some file systems have no owners
            owner = path.parent.stat()
            os.fchown(file, owner.st_uid, owner.st_gid)
    return file


@contextlib.contextmanager
def opened(path: Path, flags: int) -> Iterator[int]:
    file = open_own(path, flags)
    try:
        yield file
    finally:
        os.close(file)


def _segments(folder: Path) -> list[int]:
    numbers = [path.suffix[1:] for path in folder.glob("journal.*")]
    return [int(n) for n in numbers if n.isascii() and n.isdigit() and n == f"{int(n):08}"]


def _read(path: Path, start: int = 0) -> bytes:
    try:
        with path.open("rb") as file:
            file.seek(start)
            return file.read()
    except FileNotFoundError:
        return b""
