"""The password and the certificates for Redis."""

import functools
import os
import ssl
from pathlib import Path
from typing import Final, NoReturn

from proxy.config.document import read_file
from proxy.config.redis_url import RedisUrl
from proxy.config.schema import Redis
from proxy.daemon.store.base import Unreachable

PASSWORD_VARIABLE: Final = "DGPROXY_REDIS_PASSWORD"


class LoginFailed(Unreachable):
    """At start-up it is a mistake in the configuration. Later, someone may be about to fix it."""


def password(url: RedisUrl, settings: Redis) -> str:
    path = settings.password_file
    if path is None:
        return url.password or os.environ.get(PASSWORD_VARIABLE, "")
    try:
        found = read_file(path).decode("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise LoginFailed(f"redis.password_file: cannot read {path}: {cause}") from None
    if not found:
        raise LoginFailed(f"redis.password_file: {path} is empty")
    return found


def tls_context(url: RedisUrl, settings: Redis) -> ssl.SSLContext | None:
    """It is made again only when a file has changed, since loading the system's CAs is slow."""
    if not url.tls:
        return None
    return _context(
        settings, tuple(map(_content, (settings.ca, settings.certificate, settings.key)))
    )


def _content(path: Path | None) -> bytes | None:
    try:
        return read_file(path) if path else None
    except OSError:
        return None  # loading it says why


@functools.lru_cache(maxsize=1)
def _context(settings: Redis, contents: object) -> ssl.SSLContext:
    files = f"redis.ca: cannot use {settings.ca}"
    try:
        context = ssl.create_default_context(cafile=settings.ca)
        if settings.certificate:
            files = f"redis.certificate: cannot use {settings.certificate} with {settings.key}"
            context.load_cert_chain(settings.certificate, settings.key, _no_passphrase)
    except OSError as error:
        raise LoginFailed(f"{files}: {error.strerror}") from None
    return context


def _no_passphrase() -> NoReturn:
    """Without this, OpenSSL would wait for one on the terminal."""
    raise OSError(0, "the key is encrypted")
