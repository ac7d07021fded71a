"""Log lines, as text or JSON, on standard error. No flood or slow reader stalls traffic."""

import contextlib
import logging
import select
import sys
import time
import traceback
from collections import deque
from typing import Any, Final

import trio
from structlog import BoundLogger, ReturnLogger, dev, processors, wrap_logger

from proxy.config.schema import Log

PER_SECOND: Final = 50  # lines of one kind
BACKLOG: Final = 1 << 20  # characters; audit lines may take as much again

_FLUSH_INTERVAL: Final = 1.0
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
        render: Any = processors.JSONRenderer()
        if settings.format == "text":
            # Values are shown with repr, so that text from a peer cannot forge a field or a line.
            colors = sys.stderr.isatty()
            render = dev.ConsoleRenderer(colors=colors, sort_keys=False, repr_native_str=True)
        chain = [processors.TimeStamper(fmt="iso", utc=True), render]
        self._renderer = wrap_logger(ReturnLogger(), chain, BoundLogger)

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

    def internal_error(self) -> None:
        """Log the exception that is being handled."""
        self.log("error", "internal error", traceback=traceback.format_exc())

    async def run(self) -> None:
        logging.getLogger("trio.serve_listeners").addHandler(_AcceptErrors(self))
        while True:
            await trio.sleep(_FLUSH_INTERVAL)
            self.flush()

    def flush(self) -> None:
        """Write what has had to wait, and say what was left out."""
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


class _AcceptErrors(logging.Handler):
    """Trio reports a failed accept through `logging`, which would print a bare traceback."""

    def __init__(self, logger: Logger) -> None:
        super().__init__()
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        self._logger.log("error", "cannot accept", reason=record.getMessage())


def _is_writable() -> bool:
    try:
        return bool(select.select([], [sys.stderr], [], 0)[1])
    except (OSError, TypeError, ValueError):  # it is not a file
        return True
