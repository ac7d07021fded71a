"""The socket behind a link. A write goes out at once, and only what does not fit waits."""

import contextlib
import socket
import ssl
from collections import deque
from typing import Final

import trio

from proxy.core.peers import Link
from proxy.daemon.net import sctp, tls
from proxy.wire import framing

_CHUNK: Final = 1 << 17
_THROTTLE: Final = 0.005
_LINGER: Final = 2.0


class Connection:
    def __init__(self, link: Link, blocked: set["Connection"]) -> None:
        self.link = link
        self.scope = trio.CancelScope()  # around all that is done with the socket
        self._socket: socket.socket | None = None
        self._by_message = False
        self._tls: ssl.SSLObject | None = None
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._backlog: deque[memoryview] = deque()
        self._blocked = trio.Event()
        self._all_blocked = blocked  # the connections that have a backlog
        self._drained = trio.Event()
        self._closing = False

    def attach(self, sock: socket.socket) -> None:
        self._socket = sock
        self._by_message = sock.proto == sctp.PROTOCOL  # peers expect one message in each record

    async def start_tls(
        self, context: ssl.SSLContext, *, server_side: bool = False, name: str | None = None
    ) -> None:
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side, name)
        while not self._shake_hands(self._tls):
            await trio.lowlevel.wait_readable(self.fileno())
            self._incoming.write(self._receive())
        self.link.certified = tls.names(self._tls.getpeercert(binary_form=True) or b"")

    def _shake_hands(self, stream: ssl.SSLObject) -> bool:
        """Returns whether that is done."""
        try:
            stream.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            self._send(self._outgoing.read())  # also the alert that says why it has failed
        return True

    async def pause(self, send_buffer: int) -> None:
        if self.link.throttled:
            self.link.throttled = False
            await trio.sleep(_THROTTLE)
        while self.link.paused or self.link.unsent > send_buffer:
            self._drained = trio.Event()
            with trio.move_on_after(0.1):
                await self._drained.wait()

    def fileno(self) -> int:
        assert self._socket is not None
        return self._socket.fileno()

    def read(self) -> bytes:
        """What has come, which may be nothing. Raises OSError at the end of the stream."""
        if self._tls is None:
            return self._receive()
        if not self._incoming.pending:  # else some came along with the end of the handshake
            self._incoming.write(self._receive())
        return self._decrypt(self._tls)

    def write(self, data: bytes) -> None:
        self.link.unsent -= len(data)
        if self._socket is None or self._closing:
            return
        if self._tls is not None:
            with contextlib.suppress(ssl.SSLError):  # the reader reports a broken stream
                self._tls.write(data)
            self._send(self._outgoing.read())
        elif self._by_message:
            for message in framing.split(data):
                self._send(message)
        else:
            self._send(data)

    async def drain(self) -> None:
        """Writes the backlog, for as long as the connection lives."""
        while True:
            await self._blocked.wait()
            assert self._socket is not None
            while self._backlog:
                await trio.lowlevel.wait_writable(self._socket)
                self._send_backlog(self._socket)
                self._drained.set()
            self._blocked = trio.Event()
            self._all_blocked.discard(self)
            if self._closing:
                self.scope.cancel()

    def finish(self) -> None:
        """Close once the backlog is written, or soon in any case."""
        self._closing = True
        self.scope.deadline = trio.current_time() + (_LINGER if self._backlog else 0)

    def close(self) -> None:
        self._all_blocked.discard(self)
        sock, self._socket = self._socket, None
        if sock is None:
            return
        with contextlib.suppress(OSError):
            if self._tls is not None and not self._backlog:
                with contextlib.suppress(ssl.SSLError):
                    self._tls.unwrap()
                sock.send(self._outgoing.read())
            sock.recv(_CHUNK)  # unread input would turn the close into a reset
        sock.close()

    def _receive(self) -> bytes:
        assert self._socket is not None
        try:
            chunk = self._socket.recv(_CHUNK)
        except BlockingIOError:
            return b""
        if not chunk:
            raise ConnectionError("the peer closed the connection")
        return chunk

    def _decrypt(self, stream: ssl.SSLObject) -> bytes:
        parts = []
        with contextlib.suppress(ssl.SSLWantReadError):
            while part := stream.read(_CHUNK):
                parts.append(part)
            if not parts:
                raise ConnectionError("the peer closed the connection")
        self._send(self._outgoing.read())
        return b"".join(parts)

    def _send(self, data: bytes) -> None:
        if not data or self._socket is None:
            return
        sent = 0
        if not self._backlog:
            try:
                sent = self._socket.send(data)
            except BlockingIOError:
                pass
            except OSError:
                self._abort(self._socket)
                return
        if sent < len(data):
            self._backlog.append(memoryview(data)[sent:])
            self.link.unsent += len(data) - sent
            self._blocked.set()
            self._all_blocked.add(self)

    def _send_backlog(self, sock: socket.socket) -> None:
        try:
            while self._backlog:
                sent = sock.send(self._backlog[0])
                self.link.unsent -= sent
                self._backlog[0] = self._backlog[0][sent:]
                if not self._backlog[0]:
                    self._backlog.popleft()
        except BlockingIOError:
            pass
        except OSError:
            self._abort(sock)

    def _abort(self, sock: socket.socket) -> None:
        """Writing has failed. The reader still takes what has come in, and then sees the end."""
        self.link.unsent -= sum(map(len, self._backlog))
        self._backlog.clear()
        with contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)
