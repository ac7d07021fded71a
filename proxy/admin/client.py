"""Calls a running proxy over its control socket. It imports little, so that commands start fast.

A call is one line of JSON, {"command": ..., "arguments": {...}}. The reply is any number of
{"item": ...} lines, and then {"done": true} or {"errors": [...]}.
"""

import contextlib
import json
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_MAX_PATH = 100


class ControlError(Exception):
    def __init__(self, *problems: str) -> None:
        super().__init__("; ".join(problems))
        self.problems = list(problems)


class NotRunning(ControlError):
    pass


@contextlib.contextmanager
def short_path(path: Path) -> Iterator[str]:
    """A name for the socket that fits in a sockaddr_un, however deep its folder is."""
    if len(os.fsencode(path)) <= _MAX_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def call(socket_path: Path, command: str, /, **arguments: object) -> Iterator[dict[str, Any]]:
    """Raises ControlError."""
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            with short_path(socket_path) as name:
                sock.connect(name)
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotRunning(
                f"the proxy is not running (nothing listens on {socket_path})"
            ) from None
        except OSError as error:
            raise ControlError(f"cannot open {socket_path}: {error.strerror}") from None
        with contextlib.suppress(ConnectionError), sock.makefile("rb") as lines:
            sock.sendall(json.dumps({"command": command, "arguments": arguments}).encode() + b"\n")
            for line in lines:
                if not line.endswith(b"\n"):
                    break
                reply = json.loads(line)
                if "errors" in reply:
                    raise ControlError(*reply["errors"])
                if "done" in reply:
                    return
                yield reply["item"]
    raise ControlError("the proxy stopped before it had answered")
