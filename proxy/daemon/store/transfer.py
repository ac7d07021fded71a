"""Reads or replaces the whole of a store that no proxy is serving from."""

import os
import shutil
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from pathlib import Path

from proxy.config.checks import is_url
from proxy.config.schema import Config
from proxy.core.sessions.record import Batch
from proxy.daemon.store.base import StoreError
from proxy.daemon.store.opening import open_redis
from proxy.daemon.store.sqlite import FILE_NAME, SUCCESSOR_NAME, SqliteStore, finish_replacing


async def read(config: Config) -> AsyncGenerator[Batch, None]:
    """Raises StoreError, also if there is no state: an empty backup would hide a wrong path."""
    if not is_url(config.state):
        folder = Path(config.state)
        if not (folder / FILE_NAME).exists():
            raise StoreError(f"there is no state in {config.state}")
        async with aclosing(SqliteStore(folder)) as local, aclosing(local.load()) as batches:
            async for batch in batches:
                yield batch
        return
    async with aclosing(open_redis(config, _ignore)) as store:
        from proxy.daemon.store.redis import reading

        if not (await reading.look(store.channel, store.keys)).epoch:
            raise StoreError(f"there is no state for {config.identity} in {store.channel.url}")
        try:
            async with aclosing(store.load()) as batches:
                async for batch in batches:
                    yield batch
        except reading.Changed as error:
            raise StoreError(f"{error}; export it from the instance that serves") from None


async def replace(config: Config, batches: Iterable[Batch], overwrite: bool) -> None:
    """All or nothing. Raises StoreError."""
    if is_url(config.state):
        async with aclosing(open_redis(config, _ignore)) as store:
            await store.replace(batches, overwrite)
        return
    folder = Path(config.state)
    if not overwrite and (folder / FILE_NAME).exists():
        async with aclosing(read(config)) as stored:
            async for batch in stored:
                if batch.sessions:
                    raise StoreError(f"{folder} is not empty; --replace discards its state")
    async with aclosing(SqliteStore(folder)):  # for its lock
        draft = folder / "import"
        shutil.rmtree(draft, ignore_errors=True)
        try:
            async with aclosing(SqliteStore(draft, fsync=True)) as new:
                async for _ in new.load():
                    pass
                for batch in batches:
                    await new.commit(batch)
            _move_in(draft, folder)
        except OSError as error:
            raise StoreError(f"cannot write in {folder}: {error.strerror}") from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _move_in(draft: Path, folder: Path) -> None:
    if (draft / f"{FILE_NAME}-wal").exists():  # closing could not fold it in
        raise StoreError(f"cannot write in {folder}: the disk may be full")
    if os.geteuid() == 0:  # the proxy seldom runs as root, and must be able to open these
        owner = folder.stat()
        for path in draft / FILE_NAME, folder / "lock":
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
    (draft / FILE_NAME).replace(folder / SUCCESSOR_NAME)
    finish_replacing(folder)


def _ignore(level: str, event: str) -> None:
    """What goes wrong here is raised."""
