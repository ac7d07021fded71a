"""Finds out whether a host has restarted, and what follows if it has.

A changed Origin-State-Id (RFC 6733 §8.16) is no proof: some hosts derive it from the clock. So
the sessions from before the change are marked, and the host is asked about a few of them. The
marks are stored with the cohorts, so that all this goes on after a crash.
"""

from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import Final

from proxy.config.schema import Server
from proxy.core.relay import Capability, Endpoint, Hop
from proxy.core.sessions import Cohort, Event, Session, membership
from proxy.core.sessions.membership import CLIENT_SUSPECTED, SERVER_SUSPECTED
from proxy.core.transactions.own_request import meaning_of
from proxy.core.transactions.own_to_client import Audit
from proxy.core.transactions.own_update import OwnUpdate
from proxy.core.transactions.sweeps import walk
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, codes

_SAMPLE: Final = 4  # sessions from each end of a cohort, and twice that in all
_CANDIDATES: Final = 64  # from the oldest cohorts, and from the newest
_MAX_ROUNDS: Final = 5
_MIN_INTERVAL: Final = 300.0  # between two inquiries that requests start
_AWAY_DELAY: Final = 0.1


class Restarts:
    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self.inquiries: dict[Endpoint, Inquiry] = {}

    def pool_has_state(self, hop: Hop) -> bool:
        """At the moment that this peer's link opens."""
        return hop.is_server and any(
            mate.peer.usable for mate in self.tracker.forwarder.router.pool_of(hop)
        )

    def peer_changed(self, hop: Hop) -> None:
        """Its CER or CEA has another Origin-State-Id, and no pool has kept its state."""
        table, mates = self.tracker.table, self.tracker.forwarder.router.pool_of(hop)
        if not hop.is_server:
            own = [e for e in table.ends_of(hop.name) if e.client.name == hop.name]
            self._suspect(table.cohorts_between(own), CLIENT_SUSPECTED)
        else:
            own = list({e: None for each in (hop, *mates) for e in table.ends_of(each.name)})
            own = [e for e in own if e.server.name == hop.name or not hop.relays]
            own = [e for e in own if e.server.accepts_server(hop, hop.name)]
            self._suspect(table.cohorts_between(own), SERVER_SUSPECTED)

    def note_origin_state(self, host: Endpoint, origin_state: int) -> None:
        """From a request. For a host behind an agent there is no other sign."""
        changed, host.origin_state = host.origin_state > 0, origin_state
        now = self.tracker.node.now
        if changed and host.name != host.hop.name and not 0 <= now - host.suspected < _MIN_INTERVAL:
            host.suspected = now
            self._suspect(self.cohorts_of(host), _mark_for(host))

    def resume(self, cohorts: Iterable[Cohort]) -> None:
        """For those that have come from a store."""
        marked = [cohort for cohort in cohorts if cohort.membership.restart]
        for mark in CLIENT_SUSPECTED, SERVER_SUSPECTED:
            self._inquire([c for c in marked if c.membership.restart & mark], mark)
        self._end(
            [c for c in marked if c.membership.restart & ~(CLIENT_SUSPECTED | SERVER_SUSPECTED)]
        )

    def cohorts_of(self, host: Endpoint) -> list[Cohort]:
        table = self.tracker.table
        return table.cohorts_between(
            [e for e in table.ends_of(host.name) if host in (e.client, e.server)]
        )

    def confirmed(self, host: Endpoint, cohorts: list[Cohort]) -> None:
        node, table = self.tracker.node, self.tracker.table
        node.log(
            "warning", "peer restarted", peer=host.hop.peer.label, application=host.application
        )
        if not host.hop.is_server:
            table.rewrite(cohorts, membership.client_restarted)
        elif _ends_sessions(host):
            table.rewrite(cohorts, membership.server_lost)
        else:
            table.rewrite(cohorts, membership.server_restarted)
            return
        self._end(cohorts)

    def _suspect(self, cohorts: list[Cohort], mark: int) -> None:
        change = (
            membership.client_suspected if mark == CLIENT_SUSPECTED else membership.server_suspected
        )
        self._inquire(cohorts, mark, self.tracker.table.rewrite(cohorts, change))

    def _inquire(self, cohorts: list[Cohort], mark: int, rewrite: int = 0) -> None:
        of_server = mark == SERVER_SUSPECTED
        by_host: dict[Endpoint, list[Cohort]] = {}
        for cohort in cohorts:
            host = cohort.ends.server if of_server else cohort.ends.client
            if _is_worth_asking(cohort, mark):
                by_host.setdefault(host, []).append(cohort)
        for host, own in by_host.items():
            profile = own[0].ends.profile
            if profile.proxy_may_update if of_server else profile.takes_audits:
                inquiry = self.inquiries[host] = Inquiry(self, host, rewrite)
                self.tracker.jobs.after(0.0, inquiry.go_on)
            elif _ends_sessions(host):  # only its clients can ask, each for its own session
                self.tracker.jobs.start(walk(self.tracker.jobs, own, self.tracker.work.sync))

    def _end(self, cohorts: Iterable[Cohort]) -> None:
        def end(session: Session) -> None:
            if session.membership.restart & membership.CLIENT_RESTARTED:
                self.tracker.lifecycle.report(session, Event.CLIENT_LOST)
            elif session.membership.restart & membership.SERVER_RESTARTED:
                self.tracker.lifecycle.report(session, Event.SERVER_LOST)

        self.tracker.jobs.start(walk(self.tracker.jobs, cohorts, end))


class Inquiry:
    """Asks one host about one session at a time, until it knows one or has denied enough."""

    def __init__(self, restarts: Restarts, host: Endpoint, rewrite: int) -> None:
        self._rewrite = rewrite  # that sets the marks
        self._restarts = restarts
        self._tracker = restarts.tracker
        self._host = host
        self._mark = _mark_for(host)
        self._sample: list[Session] = []
        self._denied: set[Session] = set()
        self._rounds = 0
        host.has_old_session = False

    def go_on(self) -> None:
        tracker, host = self._tracker, self._host
        if self._restarts.inquiries.get(host) is not self:
            return
        if tracker.table.is_rewriting(self._rewrite):
            tracker.jobs.after(_AWAY_DELAY, self.go_on)
            return
        sample = [s for s in self._sample if s.is_live() and s.membership.restart & self._mark]
        self._sample = sample = sample or _sample(self._cohorts(), self._denied)
        if not sample or len(self._denied) == 2 * _SAMPLE:
            self._conclude(restarted=bool(self._denied), asked=bool(self._denied))
        elif tracker.endpoints.room(host) <= 0:
            away = tracker.endpoints.route(host) is None
            tracker.jobs.after(tracker.work.grace / 10 if away else _AWAY_DELAY, self.go_on)
        else:
            session = sample.pop()
            done = partial(self._answered, session)
            if host.hop.is_server:
                _ServerQuestion(tracker, session).submit(done)
            else:
                Audit(tracker, session, audits=True).submit(done)

    def _answered(self, session: Session, result: int) -> None:
        if self._restarts.inquiries.get(self._host) is not self:
            return
        if result == codes.UNKNOWN_SESSION_ID:
            self._denied.add(session)
            self.go_on()
        elif not result:  # it has ended before its turn
            self.go_on()
        elif codes.is_success(result) or self._rounds == _MAX_ROUNDS:
            self._conclude(restarted=False)
        else:
            delay = self._tracker.node.config.timeouts.reconnect * (1 << self._rounds)
            self._sample, self._rounds = [], self._rounds + 1
            self._tracker.jobs.after(delay, self.go_on)

    def _conclude(self, restarted: bool, asked: bool = True) -> None:
        tracker, host, cohorts = self._tracker, self._host, self._cohorts()
        del self._restarts.inquiries[host]
        if restarted and host.has_old_session:  # it has lost some, so each is asked about
            tracker.jobs.start(walk(tracker.jobs, cohorts, tracker.work.audit))
        elif restarted:
            self._restarts.confirmed(host, cohorts)
        elif not host.hop.is_server:
            if any(cohort.membership.invited for cohort in cohorts):
                tracker.endpoints.learn(host, Capability.AWARE)
            if asked:  # or the mark still tells a reused Session-Id from another attempt
                tracker.table.rewrite(cohorts, membership.client_cleared)
        # A server's mark stays. It may accept any session, so each next request lists its groups.

    def _cohorts(self) -> list[Cohort]:
        cohorts, mark = self._restarts.cohorts_of(self._host), self._mark
        return [c for c in cohorts if c.membership.restart & mark and _is_worth_asking(c, mark)]


class _ServerQuestion(OwnUpdate):
    """Its 5002 releases no subscriber: `on_restart` says what becomes of the sessions."""

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        if meaning_of(answer) == codes.UNKNOWN_SESSION_ID:
            self.tracker.offers.finish(self.session, self.pending)
        else:
            super().finished(hop, answer)


def _mark_for(host: Endpoint) -> int:
    return SERVER_SUSPECTED if host.hop.is_server else CLIENT_SUSPECTED


def _is_worth_asking(cohort: Cohort, mark: int) -> bool:
    """A server is asked only if there are groups to void or sessions to end."""
    if mark == CLIENT_SUSPECTED:  # to read each membership would apply the mark in one go
        return True
    return membership.known_to_server(cohort.membership) or _ends_sessions(cohort.ends.server)


def _ends_sessions(server: Endpoint) -> bool:
    settings = server.hop.peer.settings
    return isinstance(settings, Server) and settings.on_restart == "end"


def _sample(cohorts: list[Cohort], denied: set[Session]) -> list[Session]:
    """Old sessions and new, the newest last: a host that has not restarted may have lost either."""
    found: dict[Session, None] = {}
    for ordered_cohorts in cohorts, cohorts[::-1]:
        most = len(found) + _CANDIDATES
        for cohort in ordered_cohorts:
            for sessions in iter(cohort.sessions), reversed(cohort.sessions):
                unasked = (s for s in sessions if s.is_live() and s not in denied)
                found.update(dict.fromkeys(islice(unasked, _SAMPLE)))
            if len(found) >= most:
                break
    ordered = sorted(found, key=lambda session: session.seen)
    return ordered if len(ordered) <= 2 * _SAMPLE else ordered[:_SAMPLE] + ordered[-_SAMPLE:]
