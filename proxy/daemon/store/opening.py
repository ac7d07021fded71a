"""The store that a configuration names."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

from proxy.config import redis_url
from proxy.config.checks import is_url
from proxy.config.schema import Config
from proxy.daemon.store.base import Log, Store, StoreError
from proxy.daemon.store.folder import FolderStore
from proxy.daemon.store.redis import login

if TYPE_CHECKING:  # it needs the optional Redis client
    from proxy.daemon.store.redis.store import RedisStore


def open_store(config: Config, log: Log) -> Store:
    """Raises StoreError. It makes no connection yet."""
    if is_url(config.state):
        return open_redis(config, log)
    return FolderStore(Path(config.state), config.fsync, log)


def open_redis(config: Config, log: Log) -> "RedisStore":
    if found := problems(config):
        raise StoreError(found[0])
    from proxy.daemon.store.redis.store import RedisStore

    return RedisStore(redis_url.parse(config.state), config.redis, config.identity, log)


def problems(config: Config) -> list[str]:
    """What can be known to be wrong without touching the store."""
    if not is_url(config.state):
        return []
    found = []
    if importlib.util.find_spec("coredis") is None:
        found.append("state: Redis needs its client: pip install 'coredis>=6.9,<7'")
    for read in login.password, login.tls_context:
        try:
            read(redis_url.parse(config.state), config.redis)
        except StoreError as error:
            found.append(str(error))
    return found
