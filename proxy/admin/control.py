"""Serves the control socket, in the format that `proxy.admin.client` describes."""

import contextlib
import inspect
import json
import os
import socket
import stat
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Final

import msgspec
import trio

from proxy.admin.client import ControlError, short_path
from proxy.net.logs import Logger

Items = list[dict[str, Any]]
Handler = Callable[..., AsyncGenerator[Items, None]]
"""Yields its reply a slice at a time. Traffic moves between slices, also between empty ones."""

_MAX_CALLERS: Final = 32
_MAX_REQUEST: Final = 1 << 16
_REQUEST_TIMEOUT: Final = 10.0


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
    callers = trio.CapacityLimiter(_MAX_CALLERS)

    async def handle(stream: trio.SocketStream) -> None:
        with contextlib.suppress(trio.BrokenResourceError, trio.TooSlowError):
            try:
                if not callers.available_tokens:
                    raise ControlError(f"{_MAX_CALLERS} other commands are running")
                async with callers:
                    await _run(stream, handlers)
                last: dict[str, object] = {"done": True}
            except ControlError as error:
                last = {"errors": error.problems}
            except (trio.BrokenResourceError, trio.TooSlowError):
                raise
            except Exception as error:
                logger.log("error", "internal error", error=repr(error))
                last = {"errors": [f"internal error: {error!r}"]}
            await stream.send_all(msgspec.json.encode(last) + b"\n")

    await trio.serve_listeners(handle, [trio.SocketListener(trio.socket.from_stdlib_socket(sock))])


async def _run(stream: trio.SocketStream, handlers: Mapping[str, Handler]) -> None:
    line = b""
    with trio.fail_after(_REQUEST_TIMEOUT):
        while b"\n" not in line and len(line) < _MAX_REQUEST:
            line += await stream.receive_some() or b"\n"
    try:
        request = json.loads(line)
        handler, arguments = handlers[request["command"]], request["arguments"]
        inspect.signature(handler).bind(**arguments)
    except (ValueError, LookupError, TypeError):
        raise ControlError("the running proxy does not know this command") from None
    async with contextlib.aclosing(handler(**arguments)) as slices:
        async for items in slices:
            lines = [msgspec.json.encode({"item": item}) + b"\n" for item in items]
            await stream.send_all(b"".join(lines))
