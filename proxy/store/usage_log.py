"""Usage reports that no server accepted, one JSON object a line, for billing to pick up."""

import json
import os
from collections import deque
from pathlib import Path
from typing import Final

MAX_UNWRITTEN_BYTES: Final = 64 << 20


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
            descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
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

    def _append(self, descriptor: int) -> None:
        while self._lines:
            written = os.write(descriptor, self._lines[0])
            self._size -= written
            self._lines[0] = self._lines[0][written:]  # a full disk may take part of a line
            if not self._lines[0]:
                self._lines.popleft()
