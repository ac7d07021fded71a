"""What no single key shows: settings that contradict each other, or that deserve a warning."""

import ipaddress
import re
from collections.abc import Callable, Hashable, Iterable
from typing import Final

from msgspec import Struct

from proxy.config import redis_url, values
from proxy.config.document import Document, Key
from proxy.config.errors import nearest, shown
from proxy.config.schema import Address, Api, Config, Listen, PeerSettings, Redis

REDIS_SCHEMES: Final = tuple(
    base + kind for kind in ("", "+sentinel", "+cluster") for base in ("redis", "rediss")
)
MIN_WATCHDOG: Final = 6  # RFC 3539 §3.4.1

_GLOB: Final = re.compile(r"[*?\[]")


def is_url(state: str) -> bool:
    """Also true of a mistyped URL, which must not become a folder named after a password."""
    return re.match(r"[\w+.-]+:/|redis[\w+]*(:|//)|[^/]*:.*@", state, re.IGNORECASE) is not None


def group_owner(config: Config) -> str:
    """What the policy's group ids begin with. It is the same however instances spell `cluster`."""
    return config.cluster.lower() if config.cluster else config.identity


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Checker:
    def __init__(self, config: Config, document: Document, key: Callable[[Struct], Key]) -> None:
        self._config = config
        self._document = document
        self._key = key

    def run(self) -> None:
        config = self._config
        peers = (*config.client, *config.server)
        self._name(("identity",), config.identity, glob=False)
        self._name(("realm",), config.realm, glob=False)
        self._state(config.state)
        if config.cluster is not None:
            self._cluster(config.cluster)
        self._unique("identity", [(peer, peer.identity.lower()) for peer in peers])
        self._unique("id", [(application, application.id) for application in config.application])
        self._listeners()
        if config.api is not None:
            self._api(config.api)
        for listen in config.listen:
            self._link(listen, "address", listen.address)
        for peer in peers:
            self._link(peer, "connect", peer.connect)
            self._peer(peer)

    def _report(self, table: Struct, name: str, cause: str) -> None:
        self._document.report((*self._key(table), name), cause)

    def _name(self, key: Key, name: str, glob: bool) -> None:
        if not name.isascii() or re.search(r"[\s;,/]", name) or len(name) > 255:
            cause = "at most 255 ASCII characters, with no space, comma, slash or semicolon"
            self._document.report(key, f"{shown(name)} is not a Diameter identity: {cause}")
        elif not glob and _GLOB.search(name):
            self._document.report(key, f"{shown(name)} must be one name, not a pattern")

    def _state(self, state: str) -> None:
        if not is_url(state):
            return
        scheme, mark, _ = state.partition("://")
        if not mark:
            cause = 'expected a folder, or a URL such as "redis://host:6379/0"'
        elif scheme not in REDIS_SCHEMES:
            cause = f"unknown kind of URL {shown(state)}{nearest(scheme, REDIS_SCHEMES)}"
        else:
            try:
                self._redis(redis_url.parse(state))
                return
            except ValueError as error:
                cause = str(error)
        self._document.report(("state",), cause)

    def _cluster(self, name: str) -> None:
        self._name(("cluster",), name, glob=False)
        if not is_url(self._config.state):
            self._document.report(("cluster",), 'needs a state such as "redis://host:6379/0"')
        if name.lower() == self._config.identity.lower():
            cause = "must differ from identity: the instances share this name, and not that one"
            self._document.report(("cluster",), cause)

    def _redis(self, url: redis_url.RedisUrl) -> None:
        redis = self._config.redis
        for name in "ca", "certificate":
            if getattr(redis, name) and not url.tls:
                self._report(redis, name, 'needs a state URL that begins with "rediss"')
        if redis.certificate and not redis.key:
            self._report(redis, "certificate", "needs key")
        if redis.key and not redis.certificate:
            self._report(redis, "key", "needs certificate")
        if redis.password_file and url.password:
            self._report(redis, "password_file", "the state URL has a password too; keep one")

    def _unique(self, name: str, tables: Iterable[tuple[Struct, Hashable]]) -> None:
        seen: dict[Hashable, Struct] = {}
        for table, value in tables:
            if value in seen:
                line = self._document.line(self._key(seen[value]))
                self._report(table, name, f"{shown(value)} is also in the table on line {line}")
            seen.setdefault(value, table)

    def _listeners(self) -> None:
        listeners, metrics = self._config.listen, self._config.metrics
        for position, listen in enumerate(listeners):
            for earlier in listeners[:position]:
                alike = earlier.transport == listen.transport
                if alike and _clash(earlier.address, listen.address):
                    line = self._document.line(self._key(earlier))
                    cause = f"{listen.address} is taken by the listener on line {line}"
                    self._report(listen, "address", cause)
                    break
            if metrics and listen.transport == "tcp" and _clash(metrics, listen.address):
                self._report(listen, "address", f"{listen.address} is taken by metrics")

    def _api(self, api: Api) -> None:
        if api.certificate and not api.key:
            self._report(api, "certificate", "needs key")
        elif api.key and not api.certificate:
            self._report(api, "key", "needs certificate")
        elif not api.certificate and not is_loopback(api.listen.host):
            cause = f"{api.listen.host} is not loopback, and tokens would travel unencrypted"
            self._report(api, "listen", f"{cause}; set certificate and key")
        if self._config.metrics and _clash(self._config.metrics, api.listen):
            self._report(api, "listen", f"{api.listen} is taken by metrics")
        for listen in self._config.listen:
            if listen.transport == "tcp" and _clash(listen.address, api.listen):
                line = self._document.line(self._key(listen))
                self._report(api, "listen", f"{api.listen} is taken by the listener on line {line}")

    def _link(self, link: Listen | PeerSettings, name: str, address: Address | None) -> None:
        if link.tls and link.transport == "sctp":
            self._report(link, "tls", 'TLS over SCTP is not supported; use transport = "tcp"')
        elif link.tls and "tls" not in (self._document.data or {}):
            self._report(link, "tls", "needs a [tls] table with certificate, key and ca")
        if link.extra_addresses and link.transport != "sctp":
            self._report(link, "extra_addresses", 'needs transport = "sctp"')
        extra = self._addresses(link, "extra_addresses")
        if address and not link.tls and not link.allow_plaintext:
            exposed = [host for host in (address.host, *extra) if not is_loopback(host)]
            if exposed:
                fix = "" if link.transport == "sctp" else "tls = true, or "
                cause = f"{exposed[0]} is not loopback, and the link is not encrypted"
                self._report(link, name, f"{cause}; set {fix}allow_plaintext = true")

    def _addresses(self, table: Struct, name: str) -> list[str]:
        sound = []
        for address in getattr(table, name):
            try:
                sound.append(str(values.ip(address)))
            except ValueError as error:
                self._report(table, name, str(error))
        return sound

    def _peer(self, peer: PeerSettings) -> None:
        self._name((*self._key(peer), "identity"), peer.identity, glob=True)
        self._name((*self._key(peer), "realm"), peer.realm or "", glob=False)
        for realm in getattr(peer, "realms", ()):
            self._name((*self._key(peer), "realms"), realm, glob=True)
        if peer.identity.lower() == self._config.identity.lower():
            self._report(peer, "identity", "is the proxy's own identity")
        elif self._config.cluster and peer.identity.lower() == self._config.cluster.lower():
            self._report(peer, "identity", "is the cluster's name")
        if peer.connect and _GLOB.search(peer.identity):
            self._report(peer, "identity", "a peer with connect needs one name, not a pattern")
        if peer.connect and not peer.connect.port:
            self._report(peer, "connect", "port 0 cannot be dialled")
        self._addresses(peer, "host_ip_addresses")
        if len(self._addresses(peer, "local_addresses")) > 1 and peer.transport == "tcp":
            self._report(peer, "local_addresses", "TCP dials from one address")


def _clash(one: Address, other: Address) -> bool:
    if one.port != other.port or not one.port or (":" in one.host) != (":" in other.host):
        return False
    hosts = {one.host.lower(), other.host.lower()}
    return len(hosts) == 1 or bool(hosts & {"0.0.0.0", "::"})


def warnings(config: Config) -> list[str]:
    """Settings that work, but seldom as meant."""
    found = []
    if config.timeouts.watchdog < MIN_WATCHDOG:
        found.append(f"timeouts.watchdog is under the {MIN_WATCHDOG} s that RFC 3539 sets")
    if config.redis != Redis() and not is_url(config.state):
        found.append("[redis] has no effect, since state is a folder")
    if config.fsync and is_url(config.state):
        found.append("fsync does not reach Redis; set appendfsync there, or redis.replicas")
    if not config.client:
        found.append("there is no [[client]], so every client will be refused")
    if not config.server:
        found.append("there is no [[server]], so no request can be delivered")
    for peer in (*config.client, *config.server):
        if peer.connect is None and not any(listen.tls >= peer.tls for listen in config.listen):
            needs = "[[listen]] with tls = true" if peer.tls else "[[listen]]"
            found.append(f"{peer.identity} has no connect, and no {needs} to dial in to")
    return found
