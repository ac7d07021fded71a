"""Serves the control socket, in the format that `proxy.daemon.control.client` describes."""

import contextlib
import json
import math
import os
import socket
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Final

import msgspec
import trio

from proxy.daemon.control.client import short_path
from proxy.daemon.handler import (
    MAX_CALLERS,
    UNREAD_TIMEOUT,
    ControlError,
    Handler,
    Item,
    Reply,
    Unavailable,
)
from proxy.daemon.logs import Logger

_MAX_REQUEST: Final = 1 << 16
_REQUEST_TIMEOUT: Final = 10.0
_STALLED: Final = 1.0


@contextlib.contextmanager
def bound(path: Path) -> Iterator[socket.socket]:
    """Raises OSError. A socket that a crash has left behind is replaced, but never a live one."""
    with socket.socket(socket.AF_UNIX) as sock, short_path(path) as name:
        if path.exists():
            with socket.socket(socket.AF_UNIX) as probe:
                if not stat.S_ISSOCK(path.stat().st_mode) or probe.connect_ex(name) == 0:
                    raise OSError(0, "it is in use")
            path.unlink()
        mask = os.umask(0o177)
        try:
            sock.bind(name)
        finally:
            os.umask(mask)
        sock.listen()
        try:
            yield sock
        finally:
            path.unlink(missing_ok=True)


async def serve(sock: socket.socket, handlers: Mapping[str, Handler], logger: Logger) -> None:
    callers: set[_Caller] = set()

    async def handle(stream: trio.SocketStream) -> None:
        caller = _Caller(stream)
        with contextlib.suppress(trio.BrokenResourceError), caller.scope:
            try:
                _make_room(callers)
                callers.add(caller)
                last = await caller.run(handlers, logger)
            except ControlError as error:
                last = {"errors": error.problems}
            finally:
                callers.discard(caller)
            await caller.send(json.dumps(last).encode() + b"\n")

    await trio.serve_listeners(handle, [trio.SocketListener(trio.socket.from_stdlib_socket(sock))])


def _make_room(callers: set["_Caller"]) -> None:
    """A caller that keeps the proxy waiting gives way, so that pagers cannot lock out a reload."""
    if len(callers) < MAX_CALLERS:
        return
    slowest = min(callers, key=lambda caller: caller.waiting_since)
    if trio.current_time() - slowest.waiting_since < _STALLED:
        raise Unavailable(f"{MAX_CALLERS} other commands are running")
    slowest.scope.cancel()
    callers.remove(slowest)


class _Caller:
    def __init__(self, stream: trio.SocketStream) -> None:
        self.scope = trio.CancelScope()
        self.waiting_since = math.inf  # for it to write or to read
        self._stream = stream

    async def run(self, handlers: Mapping[str, Handler], logger: Logger) -> Item:
        """Returns the last line of the reply. Raises ControlError if there is no such command."""
        slices = await self._request(handlers)
        # If the caller has given up by now, this fails, and the command is not carried out.
        await self.send(b'{"begun":true}\n')
        last: Item = {"done": True}
        async with trio.open_nursery() as nursery, contextlib.aclosing(slices):
            nursery.start_soon(self._watch)
            try:
                async for items in slices:
                    lines = [msgspec.json.encode({"item": item}) + b"\n" for item in items]
                    await self.send(b"".join(lines))
            except ControlError as error:
                last = {"errors": error.problems}
            except trio.BrokenResourceError:
                self.scope.cancel()
            except Exception as error:
                logger.internal_error()
                last = {"errors": [f"internal error: {error!r}"]}
            nursery.cancel_scope.cancel()
        return last

    async def send(self, data: bytes) -> None:
        with self._waiting(UNREAD_TIMEOUT):
            await self._stream.send_all(data)

    async def _request(self, handlers: Mapping[str, Handler]) -> Reply:
        line = b""
        with self._waiting(_REQUEST_TIMEOUT):
            while b"\n" not in line and len(line) < _MAX_REQUEST:
                line += await self._stream.receive_some() or b"\n"
        try:
            request = json.loads(line)
            return handlers[request["command"]](**request["arguments"])
        except (ValueError, LookupError, TypeError, RecursionError):
            cause = "the running proxy does not know this command; is it an older version?"
            raise ControlError(cause) from None

    async def _watch(self) -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            await self._stream.receive_some(1)
        self.scope.cancel()

    @contextlib.contextmanager
    def _waiting(self, limit: float) -> Iterator[None]:
        self.waiting_since = trio.current_time()
        self.scope.deadline = self.waiting_since + limit
        yield
        self.waiting_since = self.scope.deadline = math.inf
