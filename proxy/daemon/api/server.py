"""Serves the API: it authenticates a request, runs its route, and writes the answer."""

import contextlib
import re
import socket
from collections import defaultdict
from collections.abc import Mapping
from typing import Final

import h11
import msgspec
import trio

from proxy.daemon import http
from proxy.daemon.api import parameters, problems
from proxy.daemon.api.callers import Caller, Callers
from proxy.daemon.api.calls import Answer, Call, Pieces
from proxy.daemon.api.openapi import CONTENT_TYPES, UNREACHED
from proxy.daemon.api.parameters import Route
from proxy.daemon.api.problems import Problem
from proxy.daemon.api.routes import ROUTES
from proxy.daemon.credentials import Access
from proxy.daemon.handler import UNREAD_TIMEOUT, ControlError, Handler, Item
from proxy.daemon.running import Running

MAX_BODY: Final = 64 << 10
MAX_UNAUTHENTICATED: Final = 128
_REQUEST_TIMEOUT: Final = 10.0  # for the TLS handshake and the head, and again for the body
_LINGER: Final = 1.0
_HELD_BACK: Final = 64 << 10  # bytes; until then, an error can still have its own status
_AUTHORITY: Final = re.compile(r"^https?://[^/?]*", re.IGNORECASE)  # RFC 9112 §3.2.2
_NO_STORE: Final = {"Cache-Control": "no-store"}


async def serve(
    sockets: list[socket.socket], handlers: Mapping[str, Handler], running: Running
) -> None:
    unauthenticated = http.Unauthenticated(MAX_UNAUTHENTICATED)
    callers: dict[Access, Callers] = defaultdict(Callers)

    async def converse(stream: trio.SocketStream, address: str) -> None:
        request, access = _Request(stream, address, running), None
        with unauthenticated.held(address, _REQUEST_TIMEOUT):
            access = await request.authenticate()
        try:
            if access is not None:
                with request.caller.scope, callers[access].admitted(request.caller):
                    await request.answer(access, handlers)
        except Problem as problem:
            with unauthenticated.held(address, _REQUEST_TIMEOUT):
                await request.refuse(problem)
        if request.exchange.has_responded() and not request.exchange.is_read():
            # Closing with unread input resets the connection, which can lose the response.
            with unauthenticated.held(address, _LINGER):
                await stream.send_eof()
                while await stream.receive_some():
                    pass

    async def handle(stream: trio.SocketStream, address: str) -> None:
        try:
            await converse(stream, address)
        except* trio.BrokenResourceError:
            pass
        except* Exception:  # no request may end the proxy
            running.logger.internal_error()

    await http.serve(sockets, handle)


class _Request:
    def __init__(self, stream: trio.SocketStream, address: str, running: Running) -> None:
        assert running.credentials is not None
        context = running.credentials.context
        self.exchange = http.Exchange(
            trio.SSLStream(stream, context, server_side=True, https_compatible=True)
            if context
            else stream
        )
        self.caller = Caller()
        self._address = address
        self._running = running
        self._method = self._target = ""
        self._token = b""
        self._audited: Item | None = None  # the audit line that awaits its status

    async def authenticate(self) -> Access | None:
        """None if the request has been refused, or there is none."""
        try:
            head = await self.exchange.request()
        except h11.RemoteProtocolError as error:  # its text may quote the token
            cause = f"the request is not HTTP/1.1 with a head of at most {http.MAX_HEAD} bytes"
            await self.refuse(Problem(error.error_status_hint, cause))
            return None
        if head is None:
            return None
        self._method, self._target = head.method.decode(), head.target.decode("latin-1")
        given = [value.split() for name, value in head.headers if name == b"authorization"]
        if len(given) == 1 and len(given[0]) == 2 and given[0][0].lower() == b"bearer":
            self._token = given[0][1]
        if (access := self._access()) is None:
            cause = "the token is not valid" if self._token else "give Authorization: Bearer TOKEN"
            self._log_refusal(cause)
            challenge = 'Bearer error="invalid_token"' if self._token else "Bearer"
            await self.refuse(Problem(401, cause, headers={"WWW-Authenticate": challenge}))
        return access

    async def answer(self, access: Access, handlers: Mapping[str, Handler]) -> None:
        """Raises Problem."""
        route, arguments = await self._read(access)
        if route.is_restricted and not arguments.get("dry_run"):
            # A trace's filters name subscribers, so logging them is left to its handler.
            shown = {} if route.method == "GET" else {"parameters": arguments}
            self._audited = {"command": route.command, **shown, "caller": self._address}
        try:
            async with contextlib.AsyncExitStack() as held:
                call = Call(handlers, held)
                # Nothing watches the connection yet, so a change begins even if its caller leaves.
                answer = await route.action(call, **arguments)
                await self._send(route, call, answer)
        except ControlError as error:
            raise problems.of_refusal(error) from None
        except (Problem, trio.BrokenResourceError):
            raise
        except Exception:
            self._running.logger.internal_error()
            raise Problem(500, "internal error; the proxy's log has the details") from None

    async def refuse(self, problem: Problem) -> None:
        if self.exchange.has_responded():
            self._running.logger.log(
                "warning", "api response cut short", caller=self._address, reason=str(problem)
            )
            return
        self._audit(problem.status)
        headers = problem.headers | _NO_STORE
        await self.exchange.respond(problem.status, headers.items(), problem.body())

    def _access(self) -> Access | None:
        assert self._running.credentials is not None
        return self._running.credentials.access(self._token)

    async def _read(self, access: Access) -> tuple[Route, Item]:
        path, _, query = _AUTHORITY.sub("", self._target).partition("?")
        route, in_path = parameters.find(ROUTES, self._method, path)
        if route.is_restricted and access != "full":
            cause = f"the read-only token does not permit {route.command}"
            self._log_refusal(cause)
            challenge = 'Bearer error="insufficient_scope"'
            raise Problem(403, cause, headers={"WWW-Authenticate": challenge})
        try:
            with self.caller.awaited(2 * _REQUEST_TIMEOUT), trio.fail_after(_REQUEST_TIMEOUT):
                body = await self.exchange.body(MAX_BODY)
        except h11.RemoteProtocolError:
            raise Problem(400, "the body is cut short, or its chunks are malformed") from None
        except trio.TooSlowError:
            raise Problem(408, f"the body did not come in {_REQUEST_TIMEOUT:g} s") from None
        await trio.lowlevel.checkpoint()  # it may just have had to give way
        if body is None:
            raise Problem(413, f"a body has at most {MAX_BODY} bytes")
        return route, parameters.arguments(route, in_path, query, body)

    async def _send(self, route: Route, call: Call, answer: Answer) -> None:
        status, body = 202 if answer.location else 200, answer.body
        headers = {"Content-Type": CONTENT_TYPES[route.returns]} | _NO_STORE
        headers |= {"Location": answer.location} if answer.location else {}
        if isinstance(body, dict):
            await self._send_whole(status, headers | _unreached(call), msgspec.json.encode(body))
            return
        async with contextlib.aclosing(body):
            start = bytearray()
            while route.returns != "lines" and len(start) < _HELD_BACK:
                if (piece := await anext(body, None)) is None:
                    await self._send_whole(status, headers | _unreached(call), bytes(start))
                    return
                start += piece
            self._audit(status)
            headers |= _unreached(call) | {"Trailer": UNREACHED}
            with self.caller.awaited(UNREAD_TIMEOUT):
                await self.exchange.begin(status, headers.items())
                await self.exchange.write(bytes(start))
            await self._send_rest(body)
            with self.caller.awaited(UNREAD_TIMEOUT):
                await self.exchange.end(_unreached(call).items())

    async def _send_whole(self, status: int, headers: dict[str, str], body: bytes) -> None:
        self._audit(status, headers.get("Location"))
        with self.caller.awaited(UNREAD_TIMEOUT):
            await self.exchange.respond(status, headers.items(), body)

    async def _send_rest(self, body: Pieces) -> None:
        failure: Exception | None = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch)
            try:
                async for piece in body:
                    if self._access() is None:
                        raise Problem(401, "a reload has withdrawn its token")
                    with self.caller.awaited(UNREAD_TIMEOUT):
                        await self.exchange.write(piece)
            except Exception as error:  # or the nursery would wrap it in a group
                failure = error
            nursery.cancel_scope.cancel()
        if failure is not None:
            raise failure

    async def _watch(self) -> None:
        """A quiet trace writes nothing, and so would never notice that its caller has left."""
        with contextlib.suppress(trio.BrokenResourceError):
            while await self.exchange.stream.receive_some():
                pass
        self.caller.scope.cancel()

    def _audit(self, status: int, location: str | None = None) -> None:
        if self._audited is not None:
            fields = self._audited | ({"location": location} if location else {})
            self._running.logger.log("audit", "api request", **fields, status=status)

    def _log_refusal(self, cause: str) -> None:
        self._running.logger.log("warning", "api refused", caller=self._address, reason=cause)


def _unreached(call: Call) -> dict[str, str]:
    return {UNREACHED: ", ".join(sorted(call.unreached))} if call.unreached else {}
