"""Usage reports that no server accepted, one JSON object a line, for billing to pick up."""

import contextlib
import errno
import json
import os
from collections import deque
from pathlib import Path
from typing import Final

from proxy.config.checks import is_url
from proxy.config.errors import ConfigError
from proxy.config.schema import Config

MAX_UNWRITTEN_BYTES: Final = 64 << 20


def usage_log_path(config_path: Path, config: Config) -> Path:
    """It stays on this machine even with Redis, which may be the very thing that is failing."""
    if config.usage_log is not None:
        return config.usage_log
    if not is_url(config.state):
        return Path(config.state) / "rejected-usage.jsonl"
    folder = config_path.absolute().parent / "state"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ConfigError(f"usage_log: cannot write in {folder}; name a file elsewhere")
    return folder / "rejected-usage.jsonl"


def problems(config: Config) -> list[str]:
    """Why this user could not write to the file that `usage_log` names."""
    path = config.usage_log
    if path is None or (path.parent == Path(config.state) and not path.parent.exists()):
        return []  # the state folder is made at the start
    if os.path.isdir(path):
        return [f"usage_log: {path} is a folder; name a file in it"]
    if not os.path.isdir(path.parent):
        return [f"usage_log: there is no folder {path.parent}"]
    target = path if os.path.exists(path) else path.parent
    return [] if os.access(target, os.W_OK) else [f"usage_log: this user cannot write to {target}"]


class UsageLog:
    """The file is opened for each write, so it can be moved away at any time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.problem = ""
        self._lines: deque[bytes] = deque()
        self._size = 0

    def add(self, report: dict[str, object]) -> bool:
        """Returns False if it cannot even be kept in memory."""
        line = json.dumps(report).encode() + b"\n"
        if self._size + len(line) > MAX_UNWRITTEN_BYTES:
            return False
        self._lines.append(line)
        self._size += len(line)
        return True

    def write(self, fsync: bool) -> None:
        """On failure the lines wait for the next call, and `problem` says why."""
        if not self._lines:
            return
        try:
            descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
            try:
                self._append(descriptor)
                if fsync:
                    os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            self.problem = f"cannot write to {self.path}: {error.strerror}"
        else:
            self.problem = ""

    def unwritten(self) -> list[str]:
        return [line.decode().rstrip() for line in self._lines]

    def _append(self, descriptor: int) -> None:
        size = os.fstat(descriptor).st_size
        if size and os.pread(descriptor, 1, size - 1) != b"\n":  # a crash has torn the last line
            size += os.write(descriptor, b"\n")
        while self._lines:
            line = self._lines[0]
            if os.write(descriptor, line) < len(line):
                os.ftruncate(descriptor, size)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            size += len(line)
            self._size -= len(self._lines.popleft())
