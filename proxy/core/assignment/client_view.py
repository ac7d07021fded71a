"""The proxy as the server of a group-aware client: what that asks for, and what it is told."""

from dataclasses import dataclass

from proxy.core.assignment.deletions import Deletions
from proxy.core.assignment.wanted import Wanted
from proxy.core.relay import Endpoint, Jobs
from proxy.core.sessions import Groups, Membership, Session, SessionTable, Work, membership
from proxy.core.sessions.membership import NO_GROUPS
from proxy.wire import NONE, GroupAvps


@dataclass
class ClientView:
    _table: SessionTable
    _work: Work
    _jobs: Jobs
    _wanted: Wanted
    _deletions: Deletions

    def with_request(
        self, client: Endpoint, groups: Membership, client_groups: GroupAvps, first: bool = False
    ) -> Membership:
        """It joins none but those that the policy lets it, and that the limits have room for."""
        if client_groups is NONE:
            return groups
        policy, allowed = self._wanted.policy, client_groups.assigned
        if policy.joins:
            who = client.trusted_name()
            allowed = tuple([g for g in allowed if g in groups.client or policy.may_join(who, g)])
        if len(allowed) < len(client_groups.assigned):  # at first, all fail with one (§4.2.1)
            client_groups = client_groups._replace(assigned=() if first else allowed, invites=True)
        asked = membership.asked_by_client(groups, policy, client_groups)
        if asked.by_client <= groups.by_client or self._wanted.fits(asked.by_client, client.hop):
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
            self._jobs.begin(
                self._table.sessions_at(session.client, deleted), self._work.mark_unread
            )
            self._deletions.at_client(session.client, deleted)
            removed = tuple([group for group in avps.removed if group not in deleted])
            avps = avps._replace(removed=removed, deleted=tuple(sorted(deleted)))
        return avps
