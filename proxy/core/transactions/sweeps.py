"""Walks over many sessions in slices: when a link is lost, and as time passes."""

from collections.abc import Callable, Iterable
from typing import Final

from proxy.core.relay import SLICE, Hop, Job
from proxy.core.relay.jobs import Jobs
from proxy.core.sessions import Cohort, Session
from proxy.core.transactions.tracker import Tracker

_CHECKS_PER_SECOND: Final = 20_000


def walk(jobs: Jobs, cohorts: Iterable[Cohort], visit: Callable[[Session], object]) -> Job:
    """Visit the sessions that these cohorts have now, unless they have ended by their turn."""
    sessions = [session for cohort in cohorts for session in cohort.sessions]
    return jobs.each(sessions, lambda session: session.is_final() or visit(session))


class Sweeps:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._lost_since: dict[Hop, int] = {}  # links whose loss is being looked into

    def client_link_lost(self, hop: Hop, last_heard: float) -> None:
        """Answers written shortly before may never have been read."""
        if hop not in self._lost_since:
            self._tracker.jobs.start(self._reconfirm_unread(hop))
        self._lost_since.setdefault(hop, int(self._tracker.node.epoch + last_heard))

    def client_returned(self, hop: Hop) -> None:
        """What a command took from its sessions while it was away is offered again."""
        own = [
            c for c in self._cohorts() if c.membership.failed and c.ends.client.accepts_client(hop)
        ]
        if own:
            self._tracker.jobs.start(walk(self._tracker.jobs, own, self._tracker.work.offer_again))

    def index_addresses(self, enabled: bool) -> None:
        addresses = self._tracker.addresses
        if enabled != addresses.enabled:
            addresses.enabled, addresses.holders = enabled, {}
            self._tracker.jobs.start(
                walk(self._tracker.jobs, self._cohorts() if enabled else [], addresses.add)
            )

    def audit_idle(self) -> Job:
        """Audit the sessions that have been silent too long, or that should have expired."""
        node = self._tracker.node
        while True:
            pause = node.now + 1.0
            while node.now < pause:
                yield False
            self._forget_unused()
            checked, started = 0, node.now
            for cohort in self._cohorts():
                sessions = list(cohort.sessions)
                while sessions:
                    while checked > (node.now - started) * _CHECKS_PER_SECOND + 4 * SLICE:
                        yield False
                    self._check(sessions[-SLICE:])
                    checked += min(len(sessions), SLICE)
                    del sessions[-SLICE:]

    def _check(self, sessions: list[Session]) -> None:
        node = self._tracker.node
        timeouts = node.config.timeouts
        silent_since = node.second - int(timeouts.idle) if timeouts.idle else 0
        expired_by = node.second - int(timeouts.grace)
        for session in sessions:
            self._tracker.work.audit_if_stale(session, silent_since, expired_by)

    def _forget_unused(self) -> None:
        """Hosts and peers are remembered until their table is half full."""
        tracker = self._tracker
        if len(tracker.endpoints.all) * 2 >= tracker.node.config.limits.hosts:
            used = tracker.table.endpoints_in_use()
            used |= {
                e
                for e in tracker.endpoints.all.values()
                if e.name == e.hop.name and e.hop.peer.links
            }
            tracker.endpoints.keep_only(used)
            tracker.forwarder.ids.keep_only({tracker.node.name} | {e.name for e in used})

    def _reconfirm_unread(self, hop: Hop) -> Job:
        work = self._tracker.work
        since = self._lost_since.pop(hop)

        def visit(session: Session) -> None:
            if work.may_be_unread(session, since):
                work.reconfirm(session)

        yield from walk(
            self._tracker.jobs, [c for c in self._cohorts() if c.ends.client.hop is hop], visit
        )

    def _cohorts(self) -> list[Cohort]:
        return list(self._tracker.table.cohorts.values())
