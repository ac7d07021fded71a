"""Listening and dialling. The sockets are plain non-blocking ones, which Trio only waits on."""

import contextlib
import ipaddress
import os
import socket
from typing import Any, Final

import trio

from proxy.config.errors import ConfigError
from proxy.config.schema import Listen, PeerSettings
from proxy.daemon.net import sctp

_BACKLOG: Final = 1024


def listen(
    held: contextlib.ExitStack | contextlib.AsyncExitStack, settings: Listen, key: str
) -> list[socket.socket]:
    """`held` closes them. Raises ConfigError, which names this `key` of the configuration."""
    host, port = settings.address
    listeners = []
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        for family, address in dict.fromkeys((info[0], info[4]) for info in found):
            if settings.transport == "sctp":
                hosts = [str(address[0]), *settings.extra_addresses]
                sock = held.enter_context(sctp.create(hosts))
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                sctp.bind(sock, hosts, port)
                sock.listen(_BACKLOG)
            else:
                sock = socket.create_server(address[:2], family=family, backlog=_BACKLOG)
                held.enter_context(sock)
            sock.setblocking(False)
            listeners.append(sock)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise ConfigError(f"{key}: cannot listen on {settings.address}: {cause}") from None
    return listeners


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
