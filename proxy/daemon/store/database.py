"""The state folder's `sessions.db`, in SQLite. It says which format the folder has.

In format 1 it held the state as well, which is read here until the first commit converts it.
In format 2 it has no tables, and makes an older release refuse the folder.
"""

import contextlib
import os
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Final

import msgspec

from proxy.core.sessions.frames import Entries
from proxy.core.sessions.record import Changes, SessionRecord
from proxy.daemon.store.base import StoreError
from proxy.daemon.store.journal import Damaged, flush_folder, opened

FORMAT: Final = 2
FILE_NAME: Final = "sessions.db"
SUCCESSOR_NAME: Final = "sessions.next"

_APPLICATION_ID: Final = 0x44475058  # "DGPX"

_decode: Final = msgspec.msgpack.Decoder(tuple[list[bytes], list[SessionRecord]]).decode


class Database:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._log = folder / f"{FILE_NAME}-wal"
        self._successor = folder / SUCCESSOR_NAME

    def format(self) -> int:
        """0 if there is no such file."""
        self._finish_replacing()
        if not self.path.exists():
            if self._log.exists():
                raise Damaged(self.path, "it is missing")
            return 0
        if not self.path.stat().st_size:  # SQLite would delete the log beside it
            raise Damaged(self.path, "it is empty")
        with self._read_only() as db:
            version: int = db.execute("PRAGMA user_version").fetchone()[0]
            if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID or version < 1:
                raise Damaged(self.path, "it is not a dgproxy store")
            if version > FORMAT:
                raise StoreError(
                    f"{self.path} has format {version}, from a newer dgproxy; this one reads format"
                    f" {FORMAT}. It has not been changed: run the newer release."
                )
            verdict = db.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise Damaged(self.path, " ".join(verdict.split()))
        return version

    def prepare_successor(self) -> Path:
        """Writes the file of the current format, which takes effect with `replace_by`."""
        draft = self.path.with_suffix(".new")
        with contextlib.closing(sqlite3.connect(":memory:")) as db:
            db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {FORMAT}")
            data = db.serialize()
        with opened(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as file:
            while data:
                data = data[os.write(file, data) :]
            os.fsync(file)
        return draft

    def replace_by(self, draft: Path) -> None:
        draft.replace(self._successor)
        flush_folder(self.path.parent)
        self._finish_replacing()

    def _finish_replacing(self) -> None:
        """A file that has the successor's name is the database, also after a crash."""
        if self._successor.exists():
            self._log.unlink(missing_ok=True)
            self._successor.replace(self.path)
            flush_folder(self.path.parent)

    # Format 1, newest first

    def size(self) -> int:
        return sum([path.stat().st_size for path in (self.path, self._log) if path.exists()])

    def entries(self) -> Iterator[Entries]:
        with self._read_only() as db:
            rows = db.execute("SELECT key, crc, value FROM entries").fetchall()
            if any(crc != zlib.crc32(key + value) for key, crc, value in rows):
                raise Damaged(self.path, "an entry fails its checksum")
        yield {key: value for key, _, value in rows}

    def changes(self) -> Iterator[list[Changes]]:
        with self._read_only() as db:
            expected = None
            for number, crc, row in db.execute("SELECT * FROM journal ORDER BY number DESC"):
                if crc != zlib.crc32(row) or expected not in (None, number):
                    cause = f"batch {expected or number} is missing or fails its checksum"
                    raise Damaged(self.path, cause)
                expected = number - 1
                yield [(*_decode(row), {})]

    @contextlib.contextmanager
    def _read_only(self) -> Iterator[sqlite3.Connection]:
        try:
            with contextlib.closing(self._connect()) as db:
                yield db
        except (sqlite3.Error, msgspec.DecodeError, TypeError) as error:
            code = getattr(error, "sqlite_errorcode", None)
            if isinstance(error, sqlite3.OperationalError) and code != sqlite3.SQLITE_ERROR:
                raise StoreError(f"cannot open {self.path}: {error}") from None
            raise Damaged(self.path, str(error)) from None
        finally:
            Path(f"{self.path}-shm").unlink(missing_ok=True)

    def _connect(self) -> sqlite3.Connection:
        mode = "mode=ro" if self._log.exists() else "immutable=1"
        uri = f"{self.path.absolute().as_uri()}?{mode}"
        db = sqlite3.connect(uri, uri=True)
        try:
            db.execute("PRAGMA application_id")
        except sqlite3.Error as error:
            db.close()
            if not error.sqlite_errorname.startswith("SQLITE_IOERR_SHM"):
                raise
            # A full disk has no room for the log's index, so it is kept in memory. This is
            # not the rule, because SQLite then deletes a log that it cannot read.
            db = sqlite3.connect(f"{uri}&vfs=unix-none", uri=True)
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
        return db
