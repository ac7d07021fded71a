"""Bounds the callers that have shown a token, and how long each may keep the proxy waiting."""

import contextlib
import math
from collections.abc import Iterator
from typing import Final

import trio

from proxy.daemon.api.problems import Problem
from proxy.daemon.handler import MAX_CALLERS

_STALLED: Final = 1.0


class Caller:
    def __init__(self) -> None:
        self.scope = trio.CancelScope()
        self.waiting_since = math.inf

    @contextlib.contextmanager
    def awaited(self, seconds: float) -> Iterator[None]:
        """Only here can it be cut off, so a change is never left half begun."""
        self.waiting_since = trio.current_time()
        self.scope.deadline = self.waiting_since + seconds
        try:
            yield
        finally:
            self.waiting_since = self.scope.deadline = math.inf


class Callers:
    """Those of one token, so that the read-only one cannot lock out a change."""

    def __init__(self) -> None:
        self._callers: set[Caller] = set()

    @contextlib.contextmanager
    def admitted(self, caller: Caller) -> Iterator[None]:
        """Raises Problem. One that keeps the proxy waiting gives way."""
        if len(self._callers) >= MAX_CALLERS:
            slowest = min(self._callers, key=lambda each: each.waiting_since)
            if trio.current_time() - slowest.waiting_since < _STALLED:
                raise Problem(429, f"{MAX_CALLERS} other requests with this token are running")
            slowest.scope.cancel()
            self._callers.remove(slowest)
        self._callers.add(caller)
        try:
            yield
        finally:
            self._callers.discard(caller)
