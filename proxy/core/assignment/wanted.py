"""The groups that the policy wants a session in, within the limits."""

from dataclasses import dataclass

from proxy.core.peers.node import Node
from proxy.core.sessions import Groups, Lifecycle, Session, SessionTable, membership
from proxy.policy.policy import Policy
from proxy.wire import Message


@dataclass
class Wanted:
    _node: Node
    _table: SessionTable
    _lifecycle: Lifecycle
    policy: Policy

    def groups(self, session: Session) -> Groups:
        groups = session.groups_under(self.policy)
        if self.fits(groups):
            return groups
        limits = self._node.config.limits
        if len(self._table.groups) >= limits.groups:
            groups = frozenset([group for group in groups if group in self._table.groups])
        return frozenset(sorted(groups)[: limits.groups_per_session])

    def fits(self, groups: Groups) -> bool:
        known, most = self._table.groups, self._node.max_groups
        if len(groups) > self._node.max_groups_per_session:
            limit = "limits.groups_per_session"
        elif (
            len(known) + len(groups) > most
            and len(known) + len([g for g in groups if g not in known]) > most
        ):
            limit = "limits.groups"
        else:
            return True
        self._node.drop("group_limit")
        self._node.log("warning", "group not assigned", limit=limit)
        return False

    def refresh(self, session: Session, request: Message | None) -> None:
        """Run the policy again, on what a request of the client's has just changed."""
        groups = session.membership
        if request is not None:
            shared, personal = session.facts
            self._lifecycle.note_facts(session, self.policy.update(shared, personal, request))
            groups = membership.offered_again(groups)
        self._table.regroup(session, membership.with_wanted(groups, self.groups(session)))
