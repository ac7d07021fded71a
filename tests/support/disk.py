"""A state folder as the tests see it, and a disk under it that fills up, or loses its power."""

import contextlib
import errno
import os
import shutil
import types
from pathlib import Path

import pytest

from proxy.daemon.store.base import StoreError
from proxy.daemon.store.folder import FolderStore
from tests.support.stores import gathered

FIXTURES = Path(__file__).parents[1] / "daemon" / "store" / "fixtures"


@contextlib.asynccontextmanager
async def opened(folder, fsync=False):
    """Yields the store, with what it held as `sessions` and `entries`."""
    async with contextlib.aclosing(FolderStore(folder, fsync)) as store:
        store.sessions, store.entries = await gathered(store.load())
        yield store


async def stored(folder):
    async with opened(folder) as store:
        return store.sessions, store.entries


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "lock"}


def restore(folder, contents):
    folder.mkdir()
    for name, data in contents.items():
        (folder / name).write_bytes(data)
    return folder


def edit(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


async def assert_refused_untouched(path, message):
    before = files(path.parent)
    with pytest.raises(StoreError, match=message) as refusal:
        await stored(path.parent)
    assert str(path) in str(refusal.value) and files(path.parent) == before


class Disk:
    """`before_change` is called ahead of each system call that changes or flushes a file."""

    def __init__(self, folder, monkeypatch):
        self.folder = folder
        self.size = 1 << 30
        self.before_change = lambda: None
        self._flushed = {}  # by inode
        self._names = {}
        self._kept = []  # open files, so that no inode is used twice
        for name in "pwrite", "ftruncate", "fsync", "unlink", "replace":
            monkeypatch.setattr(os, name, self._watched(name, getattr(os, name)))
        monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=self.free()))
        for path in *folder.glob("*"), folder:
            self._flush(path)

    def close(self):
        for file in self._kept:
            file.close()

    def free(self):
        return max(0, self.size - sum(path.stat().st_size for path in self.folder.iterdir()))

    def after_power_cut(self):
        """The files, with only what has been flushed."""
        return {name: self._flushed.get(inode, b"") for name, inode in self._names.items()}

    def _watched(self, name, call):
        def watched(*arguments, **options):
            self.before_change()
            if name == "pwrite":
                file, data, at = arguments
                if at + len(data) - os.fstat(file).st_size > self.free():
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if name == "fsync":
                self._flush(Path(f"/proc/self/fd/{arguments[0]}"))
            return call(*arguments, **options)

        return watched

    def _flush(self, path):
        if path.is_dir():
            self._names = {each.name: self._inode(each) for each in path.iterdir()}
        elif path.exists():
            self._flushed[self._inode(path)] = path.read_bytes()

    def _inode(self, path):
        inode = path.stat().st_ino
        if inode not in self._flushed:
            self._flushed[inode] = b""
            self._kept.append(path.open("rb"))
        return inode
