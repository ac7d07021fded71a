"""Does what a session's state calls for once its time has come, at each host's pace."""

from typing import Final

from proxy.core.relay.endpoints import Endpoint
from proxy.core.relay.jobs import SLICE, Job
from proxy.core.sessions import membership
from proxy.core.sessions.table import (
    ADOPTING,
    DOUBT,
    DROPPED,
    EVICT,
    GONE,
    HELD,
    OPEN,
    OPENING,
    OWED,
    RELEASED,
    SYNC,
    Session,
)
from proxy.core.transactions import own_to_client
from proxy.core.transactions.own_to_client import Prompt, Release
from proxy.core.transactions.own_to_server import Termination, Update
from proxy.core.transactions.tracker import Tracker
from proxy.wire import codes

_BUSY_DELAY: Final = 0.1


class Chores:
    def __init__(self, tracker: Tracker) -> None:
        self.waiting: dict[Endpoint, dict[Session, None]] = {}  # for room at that host
        self.paused = False
        self._tracker = tracker

    def run(self) -> Job:
        while True:
            due = None if self.paused else self._tracker.agenda.take(SLICE)
            for session in due or ():
                self._queue(session)
            sent = bool(self.waiting) and not self.paused and self._send()
            yield sent or due is not None

    def _queue(self, session: Session) -> None:
        target = self._target(session)
        if target is not None:
            self.waiting.setdefault(target, {})[session] = None

    def _target(self, session: Session) -> Endpoint | None:
        """The host that must be sent something. What needs no message is done here."""
        tracker, flags = self._tracker, session.flags
        binding = session.cohort.binding
        if session.state == GONE or flags & HELD or session.due:
            return None
        if session.state == OPEN and not (
            session.debt or flags & (RELEASED | EVICT | DOUBT | SYNC)
        ):
            return None
        if session.to_server or session.to_client or self._is_frozen(session):
            tracker.agenda.add(session, _BUSY_DELAY)
        elif session.state == OWED:
            return binding.server
        elif session.state == OPENING and flags & ADOPTING:
            tracker.table.remove(session)
        elif session.state == OPENING or (session.state == OPEN and flags & RELEASED):
            tracker.assignment.in_flight.pop(session, None)
            tracker.lifecycle.owe(session, 0.0)  # the client has had its time
        elif session.state == DROPPED and not flags & EVICT:
            tracker.table.remove(session)
        elif session.debt or flags & (EVICT | DOUBT) or not binding.profile.proxy_may_update:
            return binding.client
        else:
            return binding.server
        return None

    def _is_frozen(self, session: Session) -> bool:
        """Its update waits for the answer to a group command that names one of its groups."""
        assignment, groups = self._tracker.assignment, session.cohort.membership
        if not assignment.frozen or session.state != OPEN or not session.flags & SYNC:
            return False
        asked = membership.translated(groups.by_client, assignment.policy.to_server)
        return not (membership.mentioned(groups) | asked).isdisjoint(assignment.frozen)

    def _send(self) -> bool:
        budget = SLICE
        for target, sessions in list(self.waiting.items()):
            abandoned = not target.hop.peer.configured
            room = min(budget, SLICE if abandoned else self._tracker.endpoints.room(target))
            while room > 0 and sessions:
                session = sessions.popitem()[0]
                room -= 1
                budget -= 1
                if self._target(session) is not target:
                    self._queue(session)
                elif abandoned and self._tracker.endpoints.route(target) is None:
                    self._abandon(session, target)
                else:
                    self._do(session, target)
            del self.waiting[target]
            if sessions:
                self.waiting[target] = sessions  # to the back
            if not budget:
                break
        return budget < SLICE

    def _do(self, session: Session, target: Endpoint) -> None:
        tracker = self._tracker
        if session.state == OWED:
            Termination(tracker, session).submit()
        elif target.hop.is_server:
            Update(tracker, session).submit()
        elif session.flags & EVICT:
            Release(tracker, session).submit()
        elif session.debt:
            own_to_client.resume_push(tracker, session)
            tracker.agenda.add(session, _BUSY_DELAY)  # for whatever else is due
        else:
            Prompt(tracker, session).submit()

    def _abandon(self, session: Session, target: Endpoint) -> None:
        """The peer has been taken out of the configuration, so no answer will ever come."""
        lifecycle = self._tracker.lifecycle
        if not target.hop.is_server:
            lifecycle.client_lost(session)
        elif session.state == OWED:
            lifecycle.write_off(session, codes.UNABLE_TO_DELIVER)
        else:
            lifecycle.server_dropped(session, client_hears=False)
