"""Listening and dialling. The sockets are plain non-blocking ones, which Trio only waits on."""

import contextlib
import errno
import ipaddress
import os
import socket
from typing import Any, Final

import trio

from proxy.config.errors import ConfigError
from proxy.config.schema import Listen, PeerSettings
from proxy.daemon.net import sctp

_BACKLOG: Final = 1024
_NO_SUCH_ADDRESS: Final = errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL


class InUse(ConfigError):
    """Another process has the port."""


def listen(
    held: contextlib.ExitStack | contextlib.AsyncExitStack, settings: Listen, key: str
) -> list[socket.socket]:
    """`held` closes them. Raises ConfigError, which names this `key` of the configuration."""
    listeners, absent = [], None
    try:
        found = socket.getaddrinfo(
            *settings.address, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        for family, address in dict.fromkeys((info[0], info[4]) for info in found):
            try:
                listeners.append(held.enter_context(_listener(settings, family, address)))
            except OSError as error:
                # A name such as localhost keeps its IPv6 address where IPv6 is off.
                if family != socket.AF_INET6 or error.errno not in _NO_SUCH_ADDRESS:
                    raise
                absent = error
        if absent and not listeners:
            raise absent
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        kind = InUse if error.errno == errno.EADDRINUSE else ConfigError
        raise kind(f"{key}: cannot listen on {settings.address}: {cause}") from None
    return listeners


def _listener(settings: Listen, family: int, address: Any) -> socket.socket:
    with contextlib.ExitStack() as unfinished:
        if settings.transport == "sctp":
            hosts = [str(address[0]), *settings.extra_addresses]
            sock = unfinished.enter_context(sctp.create(hosts))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sctp.bind(sock, hosts, address[1])
            sock.listen(_BACKLOG)
        else:
            sock = socket.create_server(address[:2], family=family, backlog=_BACKLOG)
        sock.setblocking(False)
        unfinished.pop_all()
    return sock


def accepted(sock: socket.socket) -> None:
    sock.setblocking(False)
    if sock.proto == sctp.PROTOCOL:
        sctp.prepare(sock)
    else:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


async def dial(settings: PeerSettings) -> socket.socket:
    """Tries each address that the name has. Raises OSError."""
    assert settings.connect is not None
    *others, last = await trio.socket.getaddrinfo(*settings.connect, type=socket.SOCK_STREAM)
    for info in others:
        with contextlib.suppress(OSError), trio.move_on_after(2):
            return await _connect(settings, info[0], info[4])
    return await _connect(settings, last[0], last[4])


def host_of(address: Any) -> str:
    ip = ipaddress.ip_address(address[0].partition("%")[0])
    return str(getattr(ip, "ipv4_mapped", None) or ip)


async def _connect(settings: PeerSettings, family: int, address: Any) -> socket.socket:
    remote = [address[0], *settings.extra_addresses]
    over_sctp = settings.transport == "sctp"
    sock = sctp.create([*remote, *settings.local_addresses]) if over_sctp else socket.socket(family)
    try:
        accepted(sock)
        with contextlib.suppress(BlockingIOError):
            if over_sctp:
                if settings.local_addresses:
                    sctp.bind(sock, settings.local_addresses, 0)
                sctp.connect(sock, remote, address[1])
            else:
                if settings.local_addresses:
                    sock.bind((settings.local_addresses[0], 0))
                sock.connect(address)
        await trio.lowlevel.wait_writable(sock)
        if error := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(error, os.strerror(error))
    except BaseException:
        sock.close()
        raise
    return sock
