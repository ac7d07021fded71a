"""The watchdog of RFC 3539 §3.4.1 and Appendix A. It decides; the peer acts."""

from enum import Enum
from random import Random


class Status(Enum):
    INITIAL = "initial"
    OKAY = "okay"
    SUSPECT = "suspect"
    REOPEN = "reopen"


class Action(Enum):
    NONE = 0
    SEND_WATCHDOG = 1
    FAILOVER = 2
    FAILBACK = 3
    CLOSE_CONNECTION = 4


class Watchdog:
    def __init__(self, twinit: float, random: Random) -> None:
        self.twinit = twinit
        self.status = Status.INITIAL
        self.pending = False
        self._answers = 0  # NumDWA
        self._random = random
        self._started = 0.0
        self._tw = twinit

    def connection_up(self, now: float, after_failure: bool) -> Action:
        """After a DPR the peer has not failed, and need not prove itself when it returns."""
        self._set(now)
        self.pending = after_failure
        self.status = Status.REOPEN if after_failure else Status.OKAY
        return Action.SEND_WATCHDOG if after_failure else Action.FAILBACK

    def received(self, now: float) -> Action:
        """Any input."""
        if self.status is Status.REOPEN:
            return Action.NONE
        self._started = now  # the jitter is redrawn on expiry only: this runs for every read
        if self.status is Status.SUSPECT:
            self.status = Status.OKAY
            return Action.FAILBACK
        return Action.NONE

    def answered(self, now: float) -> Action:
        """A DWA."""
        expected, self.pending = self.pending, False
        if self.status is not Status.REOPEN or not expected:
            return Action.NONE
        self._set(now)
        self._answers += 1
        if self._answers == 3:
            self.status = Status.OKAY
            return Action.FAILBACK
        # RFC 6733 §5.1 asks for three exchanges. A Tw between them would idle a good link.
        return self.probe()

    def probe(self) -> Action:
        """There is a reason to doubt the link: ask now, unless a DWR is outstanding."""
        if self.pending:
            return Action.NONE
        self.pending = True
        return Action.SEND_WATCHDOG

    def tick(self, now: float) -> Action:
        if now < self._started + self._tw:
            return Action.NONE
        self._set(now)
        if self.status is Status.SUSPECT:
            return Action.CLOSE_CONNECTION
        if not self.pending:
            return self.probe()
        if self.status is Status.OKAY:
            self.status = Status.SUSPECT
            return Action.FAILOVER
        if self._answers < 0:
            return Action.CLOSE_CONNECTION
        self._answers = -1
        return Action.NONE

    def _set(self, now: float) -> None:
        jitter = min(2.0, self.twinit / 3)
        self._started = now
        self._tw = self.twinit + self._random.uniform(-jitter, jitter)
