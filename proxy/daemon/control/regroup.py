"""A new policy and the sessions that are already live: what it would do, and doing it now."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from typing import Final

import trio

from proxy.core.entrance import Core
from proxy.core.groups.operator import regroup_now
from proxy.core.relay import Bucket
from proxy.core.sessions import Session
from proxy.daemon.control import slices
from proxy.daemon.control.names import text
from proxy.daemon.handler import (
    ControlError,
    Item,
    Reply,
    Unavailable,
)
from proxy.daemon.running import Running
from proxy.policy.policy import Policy

_PAUSE: Final = 0.01


def forecast(core: Core, policy: Policy) -> Iterator[Item | None]:
    """How many sessions would join and leave each group. It changes nothing."""
    joining: Counter[bytes] = Counter()
    leaving: Counter[bytes] = Counter()
    groups: dict[bytes, None] = {}
    for session in slices.snapshot(core.tracker.table.sessions.values()):
        if session.is_live():
            before, after = session.membership.wanted, session.groups_under(policy)
            for group in before ^ after:
                (joining if group in after else leaving)[group] += 1
                groups[group] = None
        yield None
    for group in groups:
        yield {"id": text(group), "join": joining[group], "leave": leaving[group]}


async def catch_up(running: Running) -> Reply:
    """Bring what the policy wants up to date for all sessions, and tell no peer. It gives no items.

    An operator's command must not act on the groups of an earlier policy.
    """
    shell = running.serving()
    wanted = shell.core.tracker.wanted

    def refresh(core: Core) -> None:
        deadline = time.perf_counter() + slices.SECONDS
        while left and time.perf_counter() < deadline:
            session = left.pop()
            if session.is_live() and session.groups_under(policy) != session.membership.wanted:
                wanted.refresh(session, None)

    while wanted.applied != wanted.policy.digest:
        policy, left = wanted.policy, list(shell.core.tracker.table.sessions.values())
        while left and wanted.policy is policy:
            running.change(refresh)
            yield []
            if running.shell is not shell:
                raise Unavailable("the proxy has stopped serving")
        if wanted.policy is policy:
            wanted.applied = policy.digest


class Regrouping:
    """Applies the policy in force to every session, and follows it until the servers know."""

    def __init__(self, running: Running, rate: float) -> None:
        self._running = running
        self._shell = running.serving()
        self._rate = rate
        self._bucket = Bucket()
        self._left = list(self._shell.core.tracker.table.sessions.values())
        self._untold: deque[Session] = deque()
        self._scope = trio.CancelScope()
        self.state = "running"  # then done, stalled, replaced or stopped
        self.sessions = len(self._left)
        self.changed = 0
        self.told = 0  # whose server has agreed to the wanted groups
        self.unaccepted = 0

    def progress(self) -> Item:
        return {
            "state": self.state,
            "sessions": self.sessions,
            "examined": self.sessions - len(self._left),
            "changed": self.changed,
            "told": self.told,
            "unaccepted": self.unaccepted,
            "untold": len(self._untold),
        }

    def replace(self) -> None:
        if self.state == "running":
            self.state = "replaced"
            self._scope.cancel()

    async def run(self) -> None:
        with self._scope:
            try:
                await self._regroup()
                self.state = "stalled" if self._untold else "done"
            except ControlError:
                self.state = "stopped"
        level = "info" if self.state in ("done", "replaced") else "warning"
        self._running.logger.log(level, "regrouping ended", **self.progress())

    async def _regroup(self) -> None:
        checked = trio.current_time()
        while self._left:
            self._check_serving()
            paced = self._running.change(self._examine)
            if trio.current_time() >= checked + _PAUSE:
                checked = trio.current_time()
                self._collect()
            await trio.sleep(_PAUSE if paced else 0)
        # The core tries for as long as it takes. Nobody is kept waiting for a server that is away.
        patience = 2 * self._running.config.timeouts.request + 1
        with trio.move_on_after(patience) as waiting:
            while self._untold:
                self._check_serving()
                if self._collect():
                    waiting.relative_deadline = patience
                await trio.sleep(_PAUSE)

    def _check_serving(self) -> None:
        if self._running.shell is not self._shell or self._running.phase != "serving":
            raise Unavailable("the proxy has stopped serving")

    def _examine(self, core: Core) -> bool:
        """One slice. Returns whether the rate cut it short."""
        deadline = time.perf_counter() + slices.SECONDS
        room = self._bucket.room(self._rate, core.node.now, len(self._left))
        while self._left and room > 0 and time.perf_counter() < deadline:
            session = self._left.pop()
            changed = regroup_now(core.tracker, session)
            self.changed += changed
            untold = _is_untold(session)
            if untold:
                self._untold.append(session)
            elif changed:
                self._count(session)
            if changed or untold:
                room -= 1
                self._bucket.tokens -= 1
        return room <= 0

    def _collect(self) -> bool:
        """Look at a slice of those that wait for a server. Returns whether any was through."""
        deadline, before = time.perf_counter() + slices.SECONDS, len(self._untold)
        for _ in range(len(self._untold)):
            if _is_untold(self._untold[0]):
                self._untold.rotate(-1)
            else:
                self._count(self._untold.popleft())
            if time.perf_counter() >= deadline:
                break
        return len(self._untold) < before

    def _count(self, session: Session) -> None:
        groups = session.membership
        if session.is_live():
            agreed = session.server.is_aware() and groups.wanted <= groups.server
            self.told += agreed
            self.unaccepted += not agreed


def _is_untold(session: Session) -> bool:
    untold = session.has_group_news() or bool(session.membership.unconfirmed)
    return untold and session.is_live() and session.server.is_aware()
