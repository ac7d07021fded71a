"""How fast the proxy may send requests of its own making to one host."""

from typing import Final

_BURST: Final = 0.1  # seconds' worth of the rate
_FIRST_WINDOW: Final = 10.0
_WINDOW_BYTES: Final = 1 << 20
_IDLE: Final = 2.0  # after which the window opens anew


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
    """A rate, and a window that opens and closes as TCP's does (RFC 5681)."""

    def __init__(self) -> None:
        self.in_flight = 0
        self._window = _FIRST_WINDOW
        self._congested = False  # since a 3004: it opens by one place for each full window
        self.used = 0.0  # when a request was last through
        self._peak = 0
        self._bucket = Bucket()

    def room(self, limit: int, rate: float, now: float, size: int) -> int:
        """For requests of this size. `limit` is the setting, which the window never passes."""
        if not self.in_flight and now - self.used > _IDLE:
            self._window, self._congested, self._peak = _FIRST_WINDOW, False, 0
        window = max(1, min(limit, int(self._window), _WINDOW_BYTES // max(size, 1)))
        return self._bucket.room(rate, now, window - self.in_flight)

    def begin(self) -> None:
        self.in_flight += 1
        self._peak = max(self._peak, self.in_flight)
        self._bucket.tokens -= 1

    def answered(self, limit: int) -> None:
        if 2 * self._peak > self._window:  # a trickle proves nothing
            step = 1.0 / self._window if self._congested else 1.0
            self._window = min(float(limit), self._window + step)

    def end(self, now: float) -> None:
        self.in_flight -= 1
        self.used = now

    def refund(self) -> None:
        """A place was held for a request that takes its own."""
        self._bucket.tokens += 1

    def too_busy(self, limit: int) -> None:
        self._window, self._congested = max(1.0, min(float(limit), self._window) / 2), True
