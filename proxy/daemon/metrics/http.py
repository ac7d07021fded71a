"""A small HTTP server for /metrics, /healthz and /readyz. It answers GET and HEAD, and no more."""

import contextlib
import socket
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import Final, NamedTuple

import h11
import trio

_MAX_CALLERS: Final = 64
_TIMEOUT: Final = 10.0


class Response(NamedTuple):
    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


Routes = Mapping[bytes, Callable[[], Awaitable[Response]]]


async def serve(sockets: list[socket.socket], routes: Routes) -> None:
    callers: dict[trio.CancelScope, None] = {}

    async def handle(stream: trio.SocketStream) -> None:
        if len(callers) >= _MAX_CALLERS:  # idle connections must not fail a health check
            oldest = next(iter(callers))
            del callers[oldest]
            oldest.cancel()
        with contextlib.suppress(trio.BrokenResourceError), trio.move_on_after(_TIMEOUT) as scope:
            callers[scope] = None
            try:
                await _answer(stream, routes)
            finally:
                callers.pop(scope, None)

    listeners = [trio.SocketListener(trio.socket.from_stdlib_socket(sock)) for sock in sockets]
    await trio.serve_listeners(handle, listeners)


async def _answer(stream: trio.SocketStream, routes: Routes) -> None:
    connection = h11.Connection(h11.SERVER)
    try:
        while (request := connection.next_event()) is h11.NEED_DATA:
            connection.receive_data(await stream.receive_some())
    except h11.RemoteProtocolError as error:
        await stream.send_all(_encode(Response(error.error_status_hint, b"bad request\n"), True))
        return
    if not isinstance(request, h11.Request):
        return
    route = routes.get(request.target.partition(b"?")[0])
    if route is None:
        response = Response(404, b"try " + b", ".join(routes) + b"\n")
    elif request.method not in (b"GET", b"HEAD"):
        response = Response(405, b"only GET and HEAD\n")
    else:
        response = await route()
    await stream.send_all(_encode(response, request.method != b"HEAD"))


def _encode(response: Response, with_body: bool) -> bytes:
    head = (
        f"HTTP/1.1 {response.status} {HTTPStatus(response.status).phrase}\r\n"
        f"Content-Type: {response.content_type}\r\n"
        f"Content-Length: {len(response.body)}\r\n"
        "Allow: GET, HEAD\r\n"
        "Connection: close\r\n\r\n"
    )
    return head.encode() + (response.body if with_body else b"")
