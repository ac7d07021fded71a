"""One-to-one SCTP sockets on Linux (RFC 6458), with the socket options that libsctp wraps."""

import errno
import ipaddress
import socket
import struct
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Final

from proxy.config.schema import Listen, PeerSettings

PROTOCOL: Final = 132

_NODELAY: Final = 3
_DEFAULT_SEND_PARAM: Final = 10
_BINDX_ADD: Final = 100
_CONNECTX: Final = 110
_DIAMETER_PPID: Final = 46  # RFC 6733 §2.1.1
_SEND_BUFFER: Final = 2 << 20  # net.core.wmem_max may allow less


class _Socket(socket.socket):
    def accept(self) -> tuple[socket.socket, Any]:
        sock, address = super().accept()
        return _Socket(sock.family, sock.type, sock.proto, sock.detach()), address

    def send(self, data: Any, flags: int = 0, /) -> int:
        """Linux refuses a record larger than the send buffer, so such a message goes in several."""
        try:
            return super().send(data, flags)
        except OSError as error:
            if error.errno != errno.EMSGSIZE:
                raise
        fits = self.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) // 2
        return super().send(data[:fits], flags)


def problems(links: Iterable[Listen | PeerSettings]) -> list[str]:
    """The `problem`, if any of these would meet it."""
    found = any(link.transport == "sctp" for link in links) and problem()
    return [found] if found else []


def problem() -> str | None:
    """Why SCTP cannot be used here, if so."""
    if sys.platform != "linux":
        return "SCTP is supported on Linux only"
    try:
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, PROTOCOL).close()
    except OSError as error:
        advice = "load it with `modprobe sctp`, or use TCP"
        return f"this kernel has no SCTP ({error.strerror}): {advice}"
    return None


def create(hosts: Sequence[str]) -> socket.socket:
    """A socket that can take all these addresses. An IPv6 one takes IPv4 addresses too."""
    family = socket.AF_INET6 if any(":" in host for host in hosts) else socket.AF_INET
    sock = _Socket(family, socket.SOCK_STREAM, PROTOCOL)
    prepare(sock)
    return sock


def prepare(sock: socket.socket) -> None:
    sock.setsockopt(PROTOCOL, _NODELAY, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
    # struct sctp_sndrcvinfo: stream 0, ordered. The kernel sends the id's bytes as they are.
    sock.setsockopt(PROTOCOL, _DEFAULT_SEND_PARAM, struct.pack("!8xI20x", _DIAMETER_PPID))


def bind(sock: socket.socket, hosts: Sequence[str], port: int) -> None:
    sock.setsockopt(PROTOCOL, _BINDX_ADD, _packed(hosts, port))


def connect(sock: socket.socket, hosts: Sequence[str], port: int) -> None:
    """Like a non-blocking connect, it raises BlockingIOError once it is under way."""
    sock.setsockopt(PROTOCOL, _CONNECTX, _packed(hosts, port))


def _packed(hosts: Sequence[str], port: int) -> bytes:
    packed = b""
    for host in hosts:
        ip = ipaddress.ip_address(host)
        if ip.version == 4:
            packed += struct.pack("=H", socket.AF_INET) + struct.pack("!H4s8x", port, ip.packed)
        else:
            packed += struct.pack("=H", socket.AF_INET6) + struct.pack("!H4x16s4x", port, ip.packed)
    return packed
