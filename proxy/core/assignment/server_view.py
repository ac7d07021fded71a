"""What a server does to a session's groups, other than by a timely answer to an offer."""

from dataclasses import dataclass

from proxy.core.assignment.deletions import Deletions
from proxy.core.assignment.offers import Offers
from proxy.core.assignment.wanted import Wanted
from proxy.core.relay import Endpoint, Endpoints
from proxy.core.sessions import Groups, Session, SessionTable, Work, membership
from proxy.wire import GroupAvps


@dataclass
class ServerView:
    _table: SessionTable
    _work: Work
    _endpoints: Endpoints
    _wanted: Wanted
    _deletions: Deletions
    _offers: Offers

    def deleted(self, sender: Endpoint, named: tuple[bytes, ...], repeated: bool) -> Groups:
        """In a request. If that is `repeated`, the server may have undone it since."""
        if repeated:
            self._deletions.by_peer(sender, named, stale=True)
        return self._deletions.by_peer(sender, named)

    def told(
        self, session: Session, sender: Endpoint, request_groups: GroupAvps, repeated: bool
    ) -> GroupAvps:
        """Apply the Session-Group-Info of a server's request at once. Returns the echo."""
        deleted = self.deleted(sender, request_groups.deleted, repeated)
        before = session.membership
        groups = membership.told_by_server(before, request_groups)
        if not self._wanted.fits(groups.server, session.server.hop):
            groups = membership.told_by_server(before, request_groups._replace(assigned=()))
        # A request that had no answer may yet be processed, and list the groups as they were.
        if repeated or session.needs_sync():
            groups = membership.unconfirmed_since(groups, before)
        if pending := self._offers.in_flight.by_session.get(session):
            groups = membership.crossed(groups, pending.offer.sent, before.server - groups.server)
        self._offers.agree(session, session.server, groups)
        echo = membership.echo(groups, request_groups)
        removed = tuple([group for group in echo.removed if group not in deleted])
        return echo._replace(removed=removed, deleted=tuple(sorted(deleted)))

    def told_early(self, session: Session, request_groups: GroupAvps) -> None:
        """A request of the server's has overtaken the first answer. It is applied after that."""
        groups = membership.told_early(session.membership, request_groups)
        if self._wanted.fits(groups.unconfirmed, session.server.hop):
            self._table.regroup(session, groups)

    def stale_answer(self, session: Session, answer_groups: GroupAvps) -> None:
        """A late or stored answer: the server made these changes, but may have made more since."""
        self._deletions.by_peer(session.server, answer_groups.deleted, stale=True)
        before, joined = session.membership, frozenset(answer_groups.assigned)
        left = before.server if answer_groups.removes_all else frozenset(answer_groups.removed)
        own = self._endpoints.owned(session.server, joined)
        groups = membership.after_stale_answer(before, joined, left - joined, own)
        changed = groups != before and session.is_live()
        if changed and self._wanted.fits(groups.server | groups.unconfirmed, session.server.hop):
            self._table.regroup(session, groups)
            self._work.sync(session)

    def all_failed(self, server: Endpoint, groups: Groups) -> None:
        """The server's command has failed for all, and it will delete the groups (§4.4.3)."""
        self.failed_at_server(server, groups)
        self._offers.in_flight.void(server, groups)

    def failed_at_server(self, server: Endpoint, groups: Groups) -> None:
        """It has deleted them already, so what its later answers assign holds."""
        cohorts = self._table.cohorts_at(server, groups)
        self._table.rewrite(cohorts, membership.failed_for_all, groups)

    def member_failed(self, session: Session, groups: Groups, listed: bool = True) -> None:
        """A command has failed for this session: it leaves, and the server is told (§4.4.3)."""
        if session.is_live():
            if listed:
                known = membership.removed_on_failure(session.membership, groups, tell=True)
            else:
                known = membership.leaving_on_failure(session.membership, groups)
            self._table.regroup(session, known)
            self._work.sync(session)
