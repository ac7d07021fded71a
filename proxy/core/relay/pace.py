"""How fast the proxy may send requests of its own making to one host."""

from typing import Final

_BURST: Final = 0.1  # seconds' worth of the rate


class Bucket:
    """A token bucket. A rate of 0 is no limit."""

    def __init__(self) -> None:
        self.tokens = 1.0
        self._filled = -1.0

    def room(self, rate: float, now: float, most: int) -> int:
        if not rate:
            self.tokens = 1.0
            return most
        elapsed = now - self._filled if self._filled >= 0 else 0.0
        self.tokens = min(self.tokens + elapsed * rate, max(1.0, rate * _BURST))
        self._filled = now
        return min(most, int(self.tokens))


class Pace:
    """A window that 3004 halves and that each other answer widens again, and a rate."""

    def __init__(self) -> None:
        self.in_flight = 0
        self._shrunk = 0.0  # how far the window is below its setting
        self._bucket = Bucket()

    def room(self, window: int, rate: float, now: float) -> int:
        free = max(1, window - int(self._shrunk)) - self.in_flight
        return self._bucket.room(rate, now, free)

    def begin(self) -> None:
        self.in_flight += 1
        self._bucket.tokens -= 1

    def end(self, window: int) -> None:
        self.in_flight -= 1
        if self._shrunk:
            # About one more place for each full window, as in TCP's congestion avoidance.
            self._shrunk = max(0.0, self._shrunk - 1 / max(1.0, window - self._shrunk))

    def too_busy(self, window: int) -> None:
        self._shrunk = min(window - 1.0, (window + self._shrunk) / 2)
