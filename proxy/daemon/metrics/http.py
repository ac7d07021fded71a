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
_HEADERS: Final = (("Allow", "GET, HEAD"), ("Connection", "close"))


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
        await _send(stream, connection, Response(error.error_status_hint, b"bad request\n"))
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
    await _send(stream, connection, response, head_only=request.method == b"HEAD")


async def _send(
    stream: trio.SocketStream, http: h11.Connection, response: Response, *, head_only: bool = False
) -> None:
    status, body, content_type = response
    headers = [("Content-Type", content_type), ("Content-Length", str(len(body))), *_HEADERS]
    head = h11.Response(status_code=status, reason=HTTPStatus(status).phrase, headers=headers)
    await stream.send_all(http.send(head) + (b"" if head_only else http.send(h11.Data(body))))
