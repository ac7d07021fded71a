"""The file of `dgproxy state export`.

After a first line come frames, each a 32-bit length and MessagePack: [format, identity], and then
any number of [entries, sessions]. A later entry replaces an earlier one. The last 32 bytes are the
SHA-256 of all before them.
"""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO, Final

import msgspec

from proxy.core.sessions.record import FORMAT, Batch, SessionRecord, cohort_of
from proxy.daemon.store.base import StoreError

_NAME: Final = b"dgproxy state "
_FIRST_LINE: Final = _NAME + b"1\n"
_DIGEST: Final = 32

_decode: Final = msgspec.msgpack.Decoder(tuple[dict[bytes, bytes], list[SessionRecord]]).decode


def encode(batch: Batch) -> bytes:
    return msgspec.msgpack.encode((batch.entries, batch.sessions))


def count(frame: bytes) -> int:
    """How many sessions it has, in whatever format."""
    return len(msgspec.msgpack.decode(frame, type=tuple[msgspec.Raw, list[msgspec.Raw]])[1])


class Framing:
    """The bytes of a file: `start`, each frame in turn, and then `end`."""

    def __init__(self, identity: str, version: int) -> None:
        self._digest = hashlib.sha256(_FIRST_LINE)
        self.start = _FIRST_LINE + self.framed(msgspec.msgpack.encode((version, identity)))

    def framed(self, frame: bytes) -> bytes:
        data = len(frame).to_bytes(4) + frame
        self._digest.update(data)
        return data

    def end(self) -> bytes:
        return self._digest.digest()


@contextlib.contextmanager
def writing(
    path: Path | None, identity: str, version: int = FORMAT
) -> Iterator[Callable[[bytes], None]]:
    """Gives a function that takes frames. With no path they go to standard output."""
    framing = Framing(identity, version)

    def write(frame: bytes) -> None:
        file.write(framing.framed(frame))

    try:
        with _whole(path) if path else contextlib.nullcontext(sys.stdout.buffer) as file:
            file.write(framing.start)
            yield write
            file.write(framing.end())
            file.flush()
    except OSError as error:
        raise StoreError(f"cannot write {path or 'the export'}: {error.strerror}") from None


@contextlib.contextmanager
def _whole(path: Path) -> Iterator[BinaryIO]:
    """The file appears whole, with mode 0600, or not at all."""
    target = path.resolve()
    if path.exists() and not _is_export(path):
        raise StoreError(f"{path} exists and is not an export; name another file")
    descriptor, draft = tempfile.mkstemp(prefix=f".{target.name}.", dir=target.parent)
    try:
        with open(descriptor, "wb") as file:
            yield file
            os.fsync(descriptor)
        os.replace(draft, target)
    finally:
        Path(draft).unlink(missing_ok=True)


def _is_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_NAME)) in (_NAME, b"")


class Archive:
    """A file that has been checked from end to end. Only its entries stay in memory."""

    def __init__(self, path: Path) -> None:
        """Raises StoreError."""
        self.entries: dict[bytes, bytes] = {}
        self.sessions = 0
        self._path = path
        try:
            self._file = _seekable(path)
            weakref.finalize(self, self._file.close)
            self._end = self._verify(self._file)  # before any length in it is believed
            frames = self._frames()
            version, self.identity = msgspec.msgpack.decode(next(frames, b""), type=tuple[int, str])
            if version > FORMAT:
                raise self._newer()
            for frame in frames:
                entries, sessions = _decode(frame)
                self.entries.update(entries)
                self.sessions += len(sessions)
                for cohort in {cohort_of(record) for record in sessions}:
                    if b"cohort:%d" % cohort not in self.entries:
                        raise ValueError("a session's cohort is missing")
        except (msgspec.DecodeError, ValueError) as error:
            raise StoreError(f"{path} is damaged: {error}") from None
        except OSError as error:
            raise StoreError(f"cannot read {path}: {error.strerror}") from None
        except MemoryError:
            raise StoreError(f"there is too little memory to read {path}") from None

    def batches(self) -> Iterator[Batch]:
        """The entries first."""
        batch = Batch()
        batch.entries.update(self.entries)
        yield batch
        for frame in islice(self._frames(), 1, None):
            batch = Batch()
            batch.sessions = _decode(frame)[1]
            yield batch

    def _frames(self) -> Iterator[bytes]:
        self._file.seek(len(_FIRST_LINE))
        while (left := self._end - self._file.tell()) > 0:
            yield self._file.read(min(int.from_bytes(self._file.read(4)), left))

    def _verify(self, file: BinaryIO) -> int:
        """Returns where the frames end."""
        first = file.read(len(_FIRST_LINE))
        if not first.startswith(_NAME):
            raise StoreError(f"{self._path} is not a file from `dgproxy state export`")
        digest, tail = hashlib.sha256(first), b""
        while chunk := file.read(1 << 20):
            if first != _FIRST_LINE:
                raise self._newer()
            tail += chunk
            digest.update(tail[:-_DIGEST])
            tail = tail[-_DIGEST:]
        if digest.digest() != tail:
            raise StoreError(f"{self._path} is cut short or damaged: it fails its checksum")
        return file.tell() - _DIGEST

    def _newer(self) -> StoreError:
        return StoreError(f"{self._path} is from a newer dgproxy; import it with that release")


def _seekable(path: Path) -> BinaryIO:
    """It is read more than once, so what comes through a pipe goes to a file first."""
    file = path.open("rb")
    if file.seekable():
        return file
    copy = tempfile.TemporaryFile()  # noqa: SIM115 - the caller closes it
    with file:
        copy.write(first := file.read(len(_NAME)))
        if first == _NAME:
            shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy
