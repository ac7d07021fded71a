"""The URL of a Redis store. No message here repeats any part of it, since it may hold a password.

redis://[user[:password]@]host[:port][/database]
redis+sentinel://[user[:password]@]host[:port],.../name[/database]
redis+cluster://[user[:password]@]host[:port],...
"""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from proxy.config.schema import Address


@dataclass(frozen=True)
class RedisUrl:
    scheme: str
    hosts: tuple[Address, ...]
    service: str  # the primary's name at the Sentinels, or empty
    database: int
    user: str
    password: str = field(repr=False)

    @property
    def tls(self) -> bool:
        return self.scheme.startswith("rediss")

    def __str__(self) -> str:
        """Without the user and the password."""
        path = "".join(f"/{part}" for part in (self.service, self.database) if part)
        return f"{self.scheme}://{','.join(map(str, self.hosts))}{path}"


def parse(url: str) -> RedisUrl:
    """Raises ValueError. The scheme is taken to be a known one."""
    scheme, _, rest = url.partition("://")
    authority, path = [*re.split("(?=[/?#])", rest, maxsplit=1), ""][:2]
    login, _, hosts = authority.rpartition("@")
    user, _, password = login.partition(":")
    sentinel = scheme.endswith("+sentinel")
    try:
        addresses = tuple(_address(host, 26379 if sentinel else 6379) for host in hosts.split(","))
        if "@" in path:
            raise ValueError
    except ValueError:
        cause = "the URL needs host or host:port; percent-encode any / ? # in its password"
        raise ValueError(cause) from None
    if "?" in path or "#" in path:
        raise ValueError("the URL takes no options; they belong in the [redis] table")
    parts = [part for part in path.split("/") if part]
    if sentinel and not parts:
        raise ValueError("a Sentinel URL ends in the primary's name, such as /mymaster")
    service = unquote(parts.pop(0)) if sentinel else ""
    if not re.fullmatch("[0-9]{0,9}", "/".join(parts)):
        raise ValueError("the URL may end in a database number, such as /0, and nothing else")
    database = int(parts[0]) if parts else 0
    if database and scheme.endswith("+cluster"):
        raise ValueError("a Redis Cluster has only database 0")
    return RedisUrl(scheme, addresses, service, database, unquote(user), unquote(password))


def _address(text: str, default_port: int) -> Address:
    parts = urlsplit(f"//{text}")
    if not parts.hostname or parts.port == 0 or re.search(r"\s", text):
        raise ValueError
    return Address(parts.hostname, parts.port or default_port)
