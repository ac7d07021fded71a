"""Deleting a whole group, in either side's view (RFC 9390 §4.3)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from proxy.core.assignment.wanted import Wanted
from proxy.core.relay import Endpoint, Endpoints
from proxy.core.sessions import NO_GROUPS, Groups, SessionTable, Work, membership


@dataclass
class Deletions:
    _table: SessionTable
    _work: Work
    _endpoints: Endpoints
    _wanted: Wanted
    unsent: dict[Endpoint, Groups] = field(default_factory=dict)  # for its next request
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
        self._table.rewrite(cohorts, lambda m: membership.left_at_client(m, groups))

    def shown_to_clients(self, server: Endpoint, named: tuple[bytes, ...]) -> Groups:
        """Of the groups that a server has deleted, those that clients know under the same id."""
        if not named:
            return NO_GROUPS
        owned = self._endpoints.owned(server, named)
        return frozenset([g for g in owned if self._wanted.policy.to_client(g) == {g}])

    def doubt(self, server: Endpoint, groups: Groups) -> None:
        """The server may have deleted these groups, so it is asked about each member."""
        for session in self._table.sessions_at(server, groups):
            if session.is_live() and not groups.isdisjoint(session.membership.server):
                known = membership.after_stale_answer(
                    session.membership, NO_GROUPS, groups, NO_GROUPS
                )
                self._table.regroup(session, known)
                self._work.sync(session)

    # Those that the proxy tells a server of

    def announce(self, server: Endpoint, groups: Groups) -> None:
        if groups:
            self.unsent[server] = self.unsent.get(server, NO_GROUPS) | groups

    def take(self, server: Endpoint) -> Groups:
        """The groups whose deletion the request that is being made must carry."""
        groups = self.unsent.pop(server, NO_GROUPS)
        if groups:
            cohorts = self._table.cohorts_at(server, groups)
            self._table.rewrite(cohorts, lambda m: membership.deletion_sent(m, groups))
            self._tell_observer(server, groups, by_host=False)
        return groups

    def answered(self, server: Endpoint, groups: Groups, accepted: bool) -> None:
        """A deletion takes effect in the order of the server's answers, as an assignment does."""
        if accepted:
            cohorts = self._table.cohorts_at(server, groups)
            self._table.rewrite(cohorts, lambda m: membership.deleted(m, groups))
        else:
            self.doubt(server, groups)

    def forget_empty(self) -> None:
        """A group whose last member has gone needs no announcement."""
        for server, groups in list(self.unsent.items()):
            if self._table.groups.keys().isdisjoint(groups):
                del self.unsent[server]

    def _by_server(self, server: Endpoint, groups: Groups) -> None:
        cohorts, policy = self._table.cohorts_at(server, groups), self._wanted.policy
        self._table.rewrite(cohorts, lambda m: membership.deleted_at_server(m, policy, groups))

    def _by_client(self, client: Endpoint, groups: Groups) -> None:
        """Those that servers know under the same id are passed on."""
        everywhere = self._table.cohorts_of(groups)
        self.at_client(client, groups)
        self._table.rewrite(everywhere, lambda m: membership.unassigned_by_client(m, groups))
        passed = frozenset([g for g in groups if self._wanted.policy.to_server(g) == {g}])
        for cohort in everywhere:
            self.announce(cohort.ends.server, passed & membership.at_server(cohort.membership))

    def _tell_observer(self, host: Endpoint, groups: Groups, by_host: bool) -> None:
        if self.observer is not None:
            self.observer(host, groups, by_host)
