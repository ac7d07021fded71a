"""A small HTTP server for /metrics, /healthz and /readyz. It answers GET and HEAD, and no more."""

import socket
from collections.abc import Awaitable, Callable, Mapping
from typing import Final, NamedTuple

import h11
import trio

from proxy.daemon import http

_MAX_CALLERS: Final = 64
_TIMEOUT: Final = 10.0


class Response(NamedTuple):
    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


Routes = Mapping[bytes, Callable[[], Awaitable[Response]]]


async def serve(sockets: list[socket.socket], routes: Routes) -> None:
    callers = http.Unauthenticated(_MAX_CALLERS)  # idle connections must not fail a health check

    async def handle(stream: trio.SocketStream, address: str) -> None:
        with callers.held(address, _TIMEOUT):
            exchange = http.Exchange(stream)
            if response := await _response(exchange, routes):
                headers = ("Content-Type", response.content_type), ("Allow", "GET, HEAD")
                await exchange.respond(response.status, headers, response.body)

    await http.serve(sockets, handle)


async def _response(exchange: http.Exchange, routes: Routes) -> Response | None:
    try:
        request = await exchange.request()
    except h11.RemoteProtocolError as error:
        return Response(error.error_status_hint, b"bad request\n")
    if request is None:
        return None
    route = routes.get(request.target.partition(b"?")[0])
    if route is None:
        return Response(404, b"try " + b", ".join(routes) + b"\n")
    if request.method not in (b"GET", b"HEAD"):
        return Response(405, b"only GET and HEAD\n")
    return await route()
