"""Follows the members that have agreed to end, since a gateway may say 2001 and do nothing."""

from collections import deque

from proxy.core.peers import Node
from proxy.core.relay import SLICE, Job
from proxy.core.sessions import Session, State, Work


class Releases:
    def __init__(self, node: Node, work: Work) -> None:
        self.waiting: deque[Session] = deque()
        self.ended = 0
        self.still_up: list[Session] = []
        self.moved = 0  # to another instance, which alone knows the rest
        self._node = node
        self._work = work

    def collect(self, give_up: bool = False) -> bool:
        """Count a slice of those whose fate is known. Returns whether there was any."""
        waiting = self.waiting
        for count in range(SLICE):
            if not waiting or (waiting[0].state is State.RELEASED and not give_up):
                return count > 0
            session = waiting.popleft()
            if session.is_live():
                self.still_up.append(session)
            elif session.state is State.MOVED:
                self.moved += 1
            else:
                self.ended += 1
        return True

    def run(self) -> Job:
        """Each ends, or is audited after timeouts.grace. No absent client is waited for."""
        node, last = self._node, self._node.now
        while self.waiting:
            timeouts, first = node.config.timeouts, self.waiting[0]
            if first.needs_audit() and not self._work.has_failed(first):  # it waits for its turn
                last = max(last, first.client.pace.used)
            overdue = node.now - last > timeouts.grace + timeouts.request + 1
            progress = self.collect(give_up=overdue)
            last = node.now if progress and not overdue else last
            yield progress
