"""Does what a session's state calls for once its time has come, at each host's pace."""

from itertools import islice
from typing import Final

from proxy.core.relay import SLICE, Endpoint, Hop, Job
from proxy.core.sessions import Event, Session, State, membership, numbering
from proxy.core.transactions.override_push import OverridePush
from proxy.core.transactions.own_to_client import Audit, Release
from proxy.core.transactions.own_update import Sync, resume_push
from proxy.core.transactions.termination import OwnTermination
from proxy.core.transactions.tracker import Tracker
from proxy.wire import codes

_BUSY_DELAY: Final = 0.1


class Reconciler:
    def __init__(self, tracker: Tracker) -> None:
        self.waiting: dict[Endpoint, dict[Session, None]] = {}  # for room at that host
        self.paused = False
        self._tracker = tracker

    def run(self) -> Job:
        while True:
            due = None if self.paused else self._tracker.timers.take(SLICE)
            if due:
                self._tracker.jobs.begin(due, self._queue)
            sent = bool(self.waiting) and not self.paused and self._send()
            yield sent or due is not None

    def server_returned(self, hop: Hop) -> None:
        """A window of lost updates goes again at once, so that its commands wait for them."""
        tracker, lost = self._tracker, self._tracker.work.lost_updates
        reached = (session for session in lost if tracker.endpoints.route(session.server) is hop)
        for session in [] if self.paused else list(islice(reached, hop.peer.settings.window)):
            del lost[session]
            if numbering.unanswered(session) >= 0 and not tracker.to_server.outstanding(session):
                Sync(tracker, session).submit()

    def _queue(self, session: Session) -> None:
        target = self._target(session)
        if target is not None:
            if target not in self.waiting:
                self.waiting[target] = {}
                self._tracker.hosts_with_work.ready.append(target)
            self.waiting[target][session] = None

    def _target(self, session: Session) -> Endpoint | None:
        """The host that must be sent something. What needs no message is done here."""
        tracker = self._tracker
        if session.is_final() or session.state is State.HELD or tracker.timers.is_set(session):
            return None
        if session.state is State.OPEN and not session.needs_client() and not session.needs_sync():
            return None
        busy = tracker.to_server.outstanding(session) or tracker.to_client.outstanding(session)
        if busy or self._is_withheld(session):
            tracker.timers.add(session, _BUSY_DELAY)
            return None
        if session.is_owed():
            return session.server
        tracker.offers.in_flight.end(session)  # no request is outstanding
        tracker.lifecycle.report(session, Event.TIMEOUT)
        if session.is_final() or session.is_owed():
            return None
        if not session.profile.takes_audits and not session.needs_release():
            self._do_without_audit(session)
            return None
        direct = session.profile.proxy_may_update and not session.needs_client()
        return session.server if direct else session.client

    def _do_without_audit(self, session: Session) -> None:
        """Its peers' own messages must settle it. To forget a silent one ends it at neither."""
        tracker, idle = self._tracker, self._tracker.node.config.timeouts.idle
        tracker.work.cancel_audit(session)
        tracker.lifecycle.report(session, Event.AUDITED)
        if idle and session.seen < tracker.node.second - int(idle):
            tracker.lifecycle.report(session, Event.ABANDONED)

    def _is_withheld(self, session: Session) -> bool:
        """Its update waits for the answer to a group command that names one of its groups."""
        withheld, groups = self._tracker.offers.withheld, session.membership
        if not withheld or not session.is_live() or not session.needs_sync():
            return False
        asked = membership.asked(groups, self._tracker.wanted.policy)
        return not withheld.keys().isdisjoint(membership.mentioned(groups) | asked)

    def _send(self) -> bool:
        budget, endpoints, hosts = SLICE, self._tracker.endpoints, self._tracker.hosts_with_work
        for _ in range(min(hosts.begin_round(), 2 * SLICE)):
            target = hosts.ready.popleft()
            sessions, removed = self.waiting[target], not target.hop.peer.configured
            before = budget
            room = min(budget, SLICE if removed else endpoints.room(target, may_end=True))
            while room > 0 and sessions:
                session = sessions.popitem()[0]
                room -= 1
                budget -= 1
                try:
                    self._do(session, target, removed)
                except Exception as error:
                    self._tracker.node.report_bug(error)
                    self._tracker.work.retry(session, refused=True)
            if sessions:
                hosts.put_back(target, progress=budget < before)
            else:
                del self.waiting[target]
            if not budget:
                break
        return budget < SLICE

    def _do(self, session: Session, target: Endpoint, removed: bool) -> None:
        tracker = self._tracker
        if self._target(session) is not target:
            self._queue(session)
        elif removed and tracker.endpoints.route(target) is None:
            self._abandon(session, target)
        elif session.is_owed():
            OwnTermination(tracker, session).submit()
        elif target.hop.is_server:
            Sync(tracker, session).submit()
        elif session.needs_release():
            Release(tracker, session).submit()
        elif session.needs_push():
            resume_push(tracker, session)
            tracker.timers.add(session, _BUSY_DELAY)  # for whatever else is due
        elif session.needs_override():
            tracker.timers.add(session, _BUSY_DELAY)
            OverridePush(tracker, session).submit()
        else:
            Audit(tracker, session, audits=session.needs_audit()).submit()

    def _abandon(self, session: Session, target: Endpoint) -> None:
        """The peer has been taken out of the configuration, so no answer will ever come."""
        lifecycle = self._tracker.lifecycle
        if session.is_owed():
            lifecycle.give_up_termination(session, codes.UNABLE_TO_DELIVER)
        else:
            lifecycle.report(
                session, Event.SERVER_LOST if target.hop.is_server else Event.CLIENT_LOST
            )
