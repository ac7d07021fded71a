"""Walks over many sessions in slices: when a link is lost, and as time passes."""

from collections.abc import Callable, Iterable
from typing import Final

from proxy.core.relay import SLICE, Endpoint, Hop, Job, Jobs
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
        table = self._tracker.table
        ends = [e for e in table.ends_of(hop.name) if e.client.accepts_client(hop)]
        # An agent may lead to any client.
        cohorts = self._cohorts() if hop.peer.settings.agent else table.cohorts_between(ends)
        own = [cohort for cohort in cohorts if cohort.membership.failed]
        if own:
            self._tracker.jobs.start(walk(self._tracker.jobs, own, self._tracker.work.offer_again))

    def index_bindings(self) -> None:
        """After a change of the servers, or of what they serve."""
        tracker, bindings = self._tracker, self._tracker.bindings
        spares = any(server.spare_reused_addresses for server in tracker.node.config.server)
        binds = tracker.forwarder.router.has_choice_of_pcrf()
        if (binds, spares) != (bindings.binds, bindings.spares):
            bindings.reset(binds, spares)
            bindings.complete = not (bindings.enabled and tracker.table.sessions)
            if not bindings.complete:
                tracker.jobs.start(self._index(bindings.index))

    def _index(self, index: object) -> Job:
        bindings = self._tracker.bindings
        yield from walk(self._tracker.jobs, self._cohorts(), bindings.add)
        bindings.complete |= bindings.index is index

    def audit_idle(self) -> Job:
        """Audit the sessions that have been silent too long, or that should have expired."""
        node = self._tracker.node
        while True:
            pause = node.now + 1.0
            while node.now < pause:
                yield False
            yield from self._forget_unused()
            checked, started = 0, node.now
            for cohort in self._tracker.table.each_cohort():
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

    def _forget_unused(self) -> Job:
        """Hosts are remembered until their table is half full."""
        endpoints, table = self._tracker.endpoints, self._tracker.table

        def visit(host: Endpoint) -> None:
            connected = host.name == host.hop.name and bool(host.hop.peer.links)
            if not connected and not table.has_cohorts_at(host):
                endpoints.forget(host)

        jobs, ids = self._tracker.jobs, self._tracker.forwarder.ids
        if 2 * max(endpoints.count, len(ids.counters)) >= self._tracker.node.config.limits.hosts:
            yield from jobs.each([host for own in endpoints.behind.values() for host in own], visit)
            yield from jobs.each(list(ids.counters.values()), ids.forget_if_unused)

    def _reconfirm_unread(self, hop: Hop) -> Job:
        work = self._tracker.work
        since = self._lost_since.pop(hop)

        def visit(session: Session) -> None:
            if work.may_be_unread(session, since):
                work.reconfirm(session)

        table = self._tracker.table
        ends = [each for each in table.ends_of(hop.name) if each.client.hop is hop]
        yield from walk(self._tracker.jobs, table.cohorts_between(ends), visit)

    def _cohorts(self) -> list[Cohort]:
        return list(self._tracker.table.cohorts.values())
