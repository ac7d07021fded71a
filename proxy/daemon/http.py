"""What the metrics and the API share of HTTP/1.1. A connection carries one request."""

import contextlib
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from http import HTTPStatus
from typing import Final

import h11
import trio

MAX_HEAD: Final = 16 << 10
_READ_SIZE: Final = 4096  # h11 measures a head only between reads

Headers = Iterable[tuple[str, str]]


async def serve(
    sockets: list[socket.socket], handle: Callable[[trio.SocketStream, str], Awaitable[None]]
) -> None:
    """`handle` gets each connection, and the address that it comes from."""

    async def accepted(stream: trio.SocketStream) -> None:
        try:
            address = stream.socket.getpeername()[0]
        except OSError:  # it has left already
            return
        with contextlib.suppress(trio.BrokenResourceError):
            await handle(stream, address)

    listeners = [trio.SocketListener(trio.socket.from_stdlib_socket(sock)) for sock in sockets]
    await trio.serve_listeners(accepted, listeners)


class Unauthenticated:
    """Bounds the connections that anyone can open. The address with the most loses its oldest."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._addresses: dict[trio.CancelScope, str] = {}

    @contextlib.contextmanager
    def held(self, address: str, seconds: float) -> Iterator[None]:
        """The body is cancelled when its time is up, or when it has to give way."""
        if len(self._addresses) >= self._limit:
            counts = Counter(self._addresses.values())
            oldest = max(self._addresses, key=lambda scope: counts[self._addresses[scope]])
            del self._addresses[oldest]
            oldest.cancel()
        with trio.move_on_after(seconds) as scope:
            self._addresses[scope] = address
            try:
                yield
            finally:
                self._addresses.pop(scope, None)


class Exchange:
    """One request and its response. Reading raises h11.RemoteProtocolError."""

    def __init__(self, stream: trio.abc.Stream) -> None:
        self.stream = stream
        self._http = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_HEAD)
        self._head_only = False

    async def request(self) -> h11.Request | None:
        """None if the caller has left without one."""
        event = await self._next()
        if not isinstance(event, h11.Request):
            return None
        self._head_only = event.method == b"HEAD"
        return event

    async def body(self, limit: int) -> bytes | None:
        """None if it is larger than the limit."""
        if self._http.they_are_waiting_for_100_continue:
            await self._send(h11.InformationalResponse(status_code=100, headers=[]))
        body = bytearray()
        while isinstance(event := await self._next(), h11.Data):
            body += event.data
            if len(body) > limit:
                return None
        return bytes(body)

    def is_read(self) -> bool:
        return self._http.their_state in (h11.DONE, h11.MUST_CLOSE, h11.CLOSED)

    def has_responded(self) -> bool:
        return self._http.our_state not in (h11.IDLE, h11.SEND_RESPONSE)

    async def respond(self, status: int, headers: Headers, body: bytes) -> None:
        head = _head(status, [*headers, ("Content-Length", str(len(body)))])
        await self._send(head, h11.Data(b"" if self._head_only else body))

    async def begin(self, status: int, headers: Headers) -> None:
        """A response of unknown length. Without `end`, the caller sees that it was cut short."""
        await self._send(_head(status, headers))

    async def write(self, data: bytes) -> None:
        if data:
            await self._send(h11.Data(data))

    async def end(self, trailers: Headers) -> None:
        chunked = self._http.their_http_version == b"1.1"
        await self._send(h11.EndOfMessage(headers=list(trailers) if chunked else []))

    async def _next(self) -> object:
        while (event := self._http.next_event()) is h11.NEED_DATA:
            self._http.receive_data(bytes(await self.stream.receive_some(_READ_SIZE)))
        return event

    async def _send(self, *events: h11.Event) -> None:
        await self.stream.send_all(b"".join(self._http.send(event) or b"" for event in events))


def _head(status: int, headers: Headers) -> h11.Response:
    headers = [*headers, ("Connection", "close")]
    return h11.Response(status_code=status, reason=HTTPStatus(status).phrase, headers=headers)
