"""Log lines, as text or JSON, on standard error. No flood or slow reader stalls traffic."""

import contextlib
import select
import sys
import time
from collections import deque
from typing import Any, Final

import structlog

from proxy.config.schema import Log

PER_SECOND: Final = 50  # lines of one kind
BACKLOG: Final = 1 << 20  # characters; audit lines may take as much again

_RANKS: Final = {"debug": 0, "info": 1, "warning": 2, "error": 3, "audit": 4}
_PIECE: Final = select.PIPE_BUF // 4  # characters that a writable pipe is sure to take


class Logger:
    def __init__(self, settings: Log) -> None:
        self.suppressed = 0
        self._second = 0
        self._counts: dict[str, int] = {}
        self._unreported: dict[str, int] = {}
        self._backlog: deque[str] = deque()
        self._waiting = 0
        self.configure(settings)

    def configure(self, settings: Log) -> None:
        self._settings = settings
        render: Any = structlog.processors.JSONRenderer()
        if settings.format == "text":
            # Values are shown with repr, so that text from a peer cannot forge a field or a line.
            colors = sys.stderr.isatty()
            render = structlog.dev.ConsoleRenderer(
                colors=colors, sort_keys=False, repr_native_str=True
            )
        processors = [structlog.processors.TimeStamper(fmt="iso", utc=True), render]
        self._renderer = structlog.wrap_logger(
            structlog.ReturnLogger(), processors, structlog.BoundLogger
        )

    def log(self, level: str, event: str, /, **fields: object) -> None:
        """An audit line is written at any level and rate. `session` identifies a subscriber."""
        if _RANKS[level] < _RANKS[self._settings.level]:
            return
        if not (self._waiting < 2 * BACKLOG if level == "audit" else self._has_room(event)):
            self.suppressed += 1
            self._unreported[event] = self._unreported.get(event, 0) + 1
            return
        if not self._settings.subscribers:
            fields.pop("session", None)
        self._write("info" if level == "audit" else level, event, fields)

    def flush(self) -> None:
        """Call it now and then: it writes what has had to wait, and says what was left out."""
        self._drain()
        if self._unreported and self._waiting < BACKLOG:
            unreported, self._unreported = self._unreported, {}
            self._write("warning", "log lines left out", {"lines": unreported})

    def _has_room(self, event: str) -> bool:
        second = int(time.monotonic())
        if second != self._second:
            self._second, self._counts = second, {}
        self._counts[event] = self._counts.get(event, 0) + 1
        return self._counts[event] <= PER_SECOND and self._waiting < BACKLOG

    def _write(self, level: str, event: str, fields: dict[str, object]) -> None:
        line = self._renderer.msg(event, level=level, **fields) + "\n"
        self._backlog.extend(line[at : at + _PIECE] for at in range(0, len(line), _PIECE))
        self._waiting += len(line)
        self._drain()

    def _drain(self) -> None:
        while self._backlog and _is_writable():
            piece = self._backlog.popleft()
            self._waiting -= len(piece)
            with contextlib.suppress(OSError):  # a full disk or a closed pipe must not stop traffic
                sys.stderr.write(piece)
                sys.stderr.flush()


def _is_writable() -> bool:
    try:
        return bool(select.select([], [sys.stderr], [], 0)[1])
    except (OSError, TypeError, ValueError):  # it is not a file
        return True
