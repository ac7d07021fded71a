"""The core's timer. It slows down while nothing happens, so that an idle proxy costs little."""

from collections.abc import Callable
from typing import Final

import trio

from proxy.core.relay.tally import LATENCY_BOUNDS, Histogram

TICK: Final = 0.02
_IDLE_TICK: Final = 0.25
_TICKS_UNTIL_IDLE: Final = 15


class Ticker:
    def __init__(self) -> None:
        self.lag = Histogram(LATENCY_BOUNDS)
        self._quiet = 0  # ticks since the last event
        self._idle: trio.CancelScope | None = None

    def note_event(self) -> None:
        self._quiet = 0
        if self._idle is not None:
            self._idle.cancel()

    async def run(self, tick: Callable[[], None], is_busy: Callable[[], bool]) -> None:
        while True:
            quiet = self._quiet + 1
            tick()  # which is no event
            self._quiet = 0 if quiet >= _TICKS_UNTIL_IDLE and is_busy() else quiet
            is_idle = self._quiet >= _TICKS_UNTIL_IDLE
            due = trio.current_time() + (_IDLE_TICK if is_idle else TICK)
            with trio.CancelScope() as scope:
                self._idle = scope if is_idle else None
                await trio.sleep_until(due)
                self.lag.observe(trio.current_time() - due)
            self._idle = None
