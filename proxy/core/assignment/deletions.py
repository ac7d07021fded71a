"""Deleting a whole group, in either side's view (RFC 9390 §4.3)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Final

from proxy.core.assignment.in_flight import InFlight
from proxy.core.assignment.wanted import Wanted
from proxy.core.relay import Endpoint, Endpoints, Jobs
from proxy.core.sessions import NO_GROUPS, Groups, Session, SessionTable, Work, membership

_PER_REQUEST: Final = 16  # which may be another client's, and must not grow too large


@dataclass
class Deletions:
    _table: SessionTable
    _work: Work
    _jobs: Jobs
    _endpoints: Endpoints
    _wanted: Wanted
    _in_flight: InFlight
    unsent: dict[Endpoint, set[bytes]] = field(default_factory=dict)  # for its next requests
    observer: Callable[[Endpoint, Groups, bool], None] | None = None  # the cluster

    def by_peer(self, sender: Endpoint, named: Iterable[bytes], stale: bool = False) -> Groups:
        """Delete those that the sender owns. If `stale`, a group may have been made anew since."""
        groups = self._endpoints.owned(sender, named)
        if stale:
            self.doubt(sender, groups)
        elif groups:
            self._tell_observer(sender, groups, by_host=True)
            (self._by_server if sender.hop.is_server else self._by_client)(sender, groups)
        return groups

    def at_client(self, client: Endpoint, groups: Groups) -> None:
        cohorts = self._table.cohorts_at(client, groups)
        self._table.rewrite(cohorts, membership.left_at_client, groups)

    def shown_to_clients(self, server: Endpoint, named: tuple[bytes, ...]) -> Groups:
        """Of the groups that a server has deleted, those that clients know under the same id."""
        if not named:
            return NO_GROUPS
        owned = self._for_everyone(server, self._endpoints.owned(server, named))
        return frozenset([g for g in owned if self._wanted.policy.to_client(g) == {g}])

    def doubt(self, server: Endpoint, groups: Groups) -> None:
        """The server may have deleted these groups, so it is asked about each member."""

        def ask(session: Session) -> None:
            if session.is_live() and not groups.isdisjoint(session.membership.server):
                known = membership.after_stale_answer(
                    session.membership, NO_GROUPS, groups, NO_GROUPS
                )
                self._table.regroup(session, known)
                self._work.sync(session)

        self._jobs.begin(self._table.sessions_at(server, groups), ask)

    # Those that the proxy tells a server of

    def announce(self, server: Endpoint, groups: Groups) -> None:
        if groups:
            self.unsent.setdefault(server, set()).update(groups)

    def take(self, server: Endpoint) -> Groups:
        """The groups whose deletion the request that is being made must carry."""
        unsent = self.unsent.get(server)
        if unsent is None:
            return NO_GROUPS
        groups = frozenset([unsent.pop() for _ in range(min(len(unsent), _PER_REQUEST))])
        if not unsent:
            del self.unsent[server]
        self._table.rewrite(
            self._table.cohorts_at(server, groups), membership.deletion_sent, groups
        )
        self._tell_observer(server, groups, by_host=False)
        return groups

    def answered(self, server: Endpoint, groups: Groups, accepted: bool) -> None:
        """A deletion takes effect in the order of the server's answers, as an assignment does."""
        if accepted:
            cohorts = self._table.cohorts_at(server, groups)
            self._table.rewrite(cohorts, membership.deleted, groups)
        else:
            self.doubt(server, groups)

    def forget_empty(self) -> None:
        """A group whose last member has gone needs no announcement."""
        for server, groups in list(self.unsent.items()):
            if self._table.groups.keys().isdisjoint(groups):
                del self.unsent[server]

    def _by_server(self, server: Endpoint, groups: Groups) -> None:
        cohorts = self._table.cohorts_at(server, groups)
        self._table.rewrite(cohorts, membership.deleted_at_server, groups)
        for session, pending in self._in_flight.naming(groups).items():
            if session.is_live() and session.server.shares_view_with(server):
                known = membership.crossed(session.membership, pending.offer.sent, groups)
                if known is not session.membership:
                    self._table.regroup(session, known)
                    self._work.sync(session)

    def _by_client(self, client: Endpoint, groups: Groups) -> None:
        """Those that servers know under the same id are passed on."""
        gone = self._for_everyone(client, groups)
        everywhere = self._table.cohorts_of(gone)
        passed = frozenset([g for g in gone if self._wanted.policy.to_server(g) == {g}])
        by_server: dict[Endpoint, set[bytes]] = {}
        for cohort in everywhere:
            known = by_server.setdefault(cohort.ends.server, set())
            if len(known) < len(passed):
                known |= passed & membership.at_server(cohort.membership)
        for server, known in by_server.items():
            self.announce(server, frozenset(known))
        self.at_client(client, groups)
        self._table.rewrite(everywhere, membership.unassigned_by_client, gone)

    def _for_everyone(self, owner: Endpoint, groups: Groups) -> Groups:
        """A name that its link does not vouch for deletes no group that others' sessions are in."""
        if owner.is_proven():
            return groups
        cohorts_of = self._table.cohorts_of
        return frozenset(
            [g for g in groups if all(c.ends.is_known_to(owner) for c in cohorts_of((g,)))]
        )

    def _tell_observer(self, host: Endpoint, groups: Groups, by_host: bool) -> None:
        if self.observer is not None:
            self.observer(host, groups, by_host)
