"""Reads or replaces the whole of a store that no proxy is serving from."""

from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from pathlib import Path

from proxy.config.checks import is_url
from proxy.config.schema import Config
from proxy.core.sessions.record import Batch, unabridged
from proxy.daemon.store.base import StoreError, ignore
from proxy.daemon.store.folder import FolderStore, has_state
from proxy.daemon.store.opening import open_redis


async def read(config: Config) -> AsyncGenerator[Batch, None]:
    """Raises StoreError, also if there is no state: an empty backup would hide a wrong path."""
    if not is_url(config.state):
        folder = Path(config.state)
        if not has_state(folder):
            raise StoreError(f"there is no state in {config.state}")
        async with aclosing(FolderStore(folder)) as local, aclosing(local.load()) as batches:
            async for batch in batches:
                batch.sessions = list(map(unabridged, batch.sessions))
                yield batch
        return
    async with aclosing(open_redis(config, ignore)) as store:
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
        async with aclosing(open_redis(config, ignore)) as store:
            await store.replace(batches, overwrite)
        return
    folder = Path(config.state)
    if not overwrite and has_state(folder):
        async with aclosing(read(config)) as stored:
            async for batch in stored:
                if batch.sessions:
                    raise StoreError(f"{folder} is not empty; --replace discards its state")
    async with aclosing(FolderStore(folder)) as local:
        await local.replace(batches)
