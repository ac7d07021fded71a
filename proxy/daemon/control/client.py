"""Calls a running proxy over its control socket. It imports little, so that commands start fast.

A call is one line of JSON, {"command": ..., "arguments": {...}}. The reply is {"begun": true},
any number of {"item": ...} lines, and then {"done": true} or {"errors": [...]}. A caller that
closes its end has gone away. This format is internal: scripts use the commands' --json.
"""

import contextlib
import json
import os
import socket
from collections.abc import Generator, Iterator
from pathlib import Path

from proxy.daemon.handler import ControlError, Item

_MAX_PATH = 100
_BEGIN_TIMEOUT = 30.0  # once it has begun, a command may take any time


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


def call(socket_path: Path, command: str, /, **arguments: object) -> Generator[Item, None, None]:
    """Raises ControlError."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(_BEGIN_TIMEOUT)
        try:
            with short_path(socket_path) as name:
                sock.connect(name)
        except (FileNotFoundError, ConnectionRefusedError):
            cause = f"the proxy is not running (nothing listens on {socket_path})"
            raise NotRunning(cause) from None
        except OSError as error:
            cause = error.strerror or str(error)
            if isinstance(error, PermissionError):
                cause = "only root and the proxy's own user may"
            raise ControlError(f"cannot open {socket_path}: {cause}") from None
        try:
            with contextlib.suppress(BrokenPipeError):  # it may have refused already, and says why
                request = {"command": command, "arguments": arguments}
                sock.sendall(json.dumps(request).encode() + b"\n")
            with contextlib.suppress(ConnectionError), sock.makefile("rb") as lines:
                for line in lines:
                    if not line.endswith(b"\n"):
                        break
                    reply = json.loads(line)
                    if "item" in reply:
                        yield reply["item"]
                    elif "errors" in reply:
                        raise ControlError(*reply["errors"])
                    elif "done" in reply:
                        return
                    else:
                        sock.settimeout(None)
        except TimeoutError:
            raise ControlError(f"the proxy has not answered in {_BEGIN_TIMEOUT:g} s") from None
        except ValueError:
            raise ControlError(f"what listens on {socket_path} is not dgproxy") from None
    raise ControlError("the proxy has stopped, or this command's output was left unread too long")
