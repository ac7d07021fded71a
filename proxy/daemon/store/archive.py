"""The file of `dgproxy state export`.

After a first line come frames, each a 32-bit length and MessagePack: [format, identity], and then
any number of [entries, sessions]. A later entry replaces an earlier one. The last 32 bytes are the
SHA-256 of all before them.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Final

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


@contextlib.contextmanager
def writing(path: Path, identity: str, version: int = FORMAT) -> Iterator[Callable[[bytes], None]]:
    """Gives a function that takes frames. The file appears whole, with mode 0600, or not at all."""
    digest = hashlib.sha256(_FIRST_LINE)

    def write(frame: bytes) -> None:
        data = len(frame).to_bytes(4) + frame
        digest.update(data)
        file.write(data)

    try:
        target = path.resolve()
        if path.exists() and not _is_export(path):
            raise StoreError(f"{path} exists and is not an export; name another file")
        descriptor, draft = tempfile.mkstemp(prefix=f".{target.name}.", dir=target.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_FIRST_LINE)
                write(msgspec.msgpack.encode((version, identity)))
                yield write
                file.write(digest.digest())
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, target)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror}") from None


def _is_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_NAME)) in (_NAME, b"")


class Archive:
    """A file that has been read and checked from end to end."""

    def __init__(self, path: Path) -> None:
        """Raises StoreError."""
        try:
            with path.open("rb") as file:
                first = file.read(len(_FIRST_LINE))
                if not first.startswith(_NAME):
                    raise StoreError(f"{path} is not a file from `dgproxy state export`")
                data = memoryview(file.read())
        except OSError as error:
            raise StoreError(f"cannot read {path}: {error.strerror}") from None
        newer = StoreError(f"{path} is from a newer dgproxy; import it with that release")
        if data and first != _FIRST_LINE:
            raise newer
        digest = hashlib.sha256(first)
        digest.update(data[:-_DIGEST])
        if digest.digest() != data[-_DIGEST:]:
            raise StoreError(f"{path} is cut short or damaged: it fails its checksum")
        self.entries: dict[bytes, bytes] = {}
        self.sessions = 0
        try:
            header, *self._frames = _frames(data[:-_DIGEST])
            version, self.identity = msgspec.msgpack.decode(header, type=tuple[int, str])
            if version > FORMAT:
                raise newer
            for frame in self._frames:
                entries, sessions = _decode(frame)
                self.entries.update(entries)
                self.sessions += len(sessions)
                for cohort in {cohort_of(record) for record in sessions}:
                    if b"cohort:%d" % cohort not in self.entries:
                        raise ValueError("a session's cohort is missing")
        except (msgspec.DecodeError, ValueError) as error:
            raise StoreError(f"{path} is damaged: {error}") from None

    def batches(self) -> Iterator[Batch]:
        """The entries first."""
        batch = Batch()
        batch.entries.update(self.entries)
        yield batch
        for frame in self._frames:
            batch = Batch()
            batch.sessions = _decode(frame)[1]
            yield batch


def _frames(data: memoryview) -> Iterator[memoryview]:
    while data:
        end = 4 + int.from_bytes(data[:4])
        yield data[4:end]
        data = data[end:]
