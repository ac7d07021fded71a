"""The proxy as the server of a group-aware client: what that asks for, and what it is told."""

from dataclasses import dataclass

from proxy.core.assignment.deletions import Deletions
from proxy.core.assignment.wanted import Wanted
from proxy.core.sessions import (
    NO_GROUPS,
    Groups,
    Membership,
    Session,
    SessionTable,
    Work,
    membership,
)
from proxy.wire.group_avps import NONE, GroupAvps


@dataclass
class ClientView:
    _table: SessionTable
    _work: Work
    _wanted: Wanted
    _deletions: Deletions

    def with_request(self, groups: Membership, client_groups: GroupAvps) -> Membership:
        if client_groups is NONE:
            return groups
        policy = self._wanted.policy
        asked = membership.asked_by_client(groups, policy, client_groups)
        if asked.by_client <= groups.by_client or self._wanted.fits(asked.by_client):
            return asked
        fewer = client_groups._replace(assigned=(), invites=True)
        return membership.asked_by_client(groups, policy, fewer)

    def tell(
        self,
        session: Session,
        client_groups: GroupAvps = NONE,
        deleted: Groups = NO_GROUPS,
        first: bool = False,
    ) -> GroupAvps:
        """Bring the client's view up to date. Returns what it must be sent."""
        groups, avps = membership.EMPTY, NONE
        if session.is_live():
            policy, restate = self._wanted.policy, session.needs_restating()
            groups, avps = membership.told_to_client(
                session.membership, policy, client_groups, restate, first
            )
            self._table.regroup(session, groups)
            if avps.has_info() or deleted:
                self._work.restated(session)
        deleted -= groups.client
        if deleted:
            for member in self._table.sessions_at(session.client, deleted):
                self._work.told(member)
            self._deletions.at_client(session.client, deleted)
            removed = tuple([group for group in avps.removed if group not in deleted])
            avps = avps._replace(removed=removed, deleted=tuple(sorted(deleted)))
        return avps
