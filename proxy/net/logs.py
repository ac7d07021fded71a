"""Log lines, as text or JSON, on standard error. A flood of one kind is cut short."""

import contextlib
import sys
import time
from typing import Any, Final

import structlog

from proxy.config.schema import Log

_RANKS: Final = {"debug": 0, "info": 1, "warning": 2, "error": 3, "audit": 4}
_PER_SECOND: Final = 50


class Logger:
    def __init__(self, settings: Log) -> None:
        self.suppressed = 0
        self._second = 0
        self._counts: dict[str, int] = {}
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
        self._logger = structlog.wrap_logger(
            structlog.WriteLogger(sys.stderr), processors, structlog.BoundLogger
        )

    def log(self, level: str, event: str, /, **fields: object) -> None:
        """An audit line is always written. The field `session` identifies a subscriber."""
        if _RANKS[level] < _RANKS[self._settings.level]:
            return
        if level != "audit" and not self._has_room(event):
            self.suppressed += 1
            return
        if not self._settings.subscribers:
            fields.pop("session", None)
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not stop traffic
            self._logger.msg(event, level="info" if level == "audit" else level, **fields)

    def _has_room(self, event: str) -> bool:
        second = int(time.monotonic())
        if second != self._second:
            self._second, self._counts = second, {}
        self._counts[event] = self._counts.get(event, 0) + 1
        return self._counts[event] <= _PER_SECOND
