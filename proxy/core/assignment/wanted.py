"""The groups that the policy wants a session in, within the limits."""

from dataclasses import dataclass

from proxy.core.peers import Node
from proxy.core.relay import Hop, shares
from proxy.core.sessions import Groups, Lifecycle, Session, SessionTable, membership
from proxy.policy.policy import Policy
from proxy.wire import Message


@dataclass
class Wanted:
    _node: Node
    _table: SessionTable
    _lifecycle: Lifecycle
    policy: Policy
    applied: str = ""  # the digest of a policy that every session has been through

    def groups(self, session: Session) -> Groups:
        groups = session.groups_under(self.policy)
        if self.fits(groups, session.client.hop):
            return groups
        if not self._has_room(session.client.hop, 1):
            groups = frozenset([group for group in groups if group in self._table.groups])
        return frozenset(sorted(groups)[: self._node.max_groups_per_session])

    def fits(self, groups: Groups, maker: Hop) -> bool:
        """Those that are new would come out of that peer's share."""
        if len(groups) > self._node.max_groups_per_session:
            limit = "limits.groups_per_session"
        elif not self._has_room(maker, len(groups)) and not self._has_room(
            maker, len([group for group in groups if group not in self._table.groups])
        ):
            limit = "limits.groups"
        else:
            return True
        self._node.drop("group_limit")
        self._node.log("warning", "group not assigned", limit=limit)
        return False

    def _has_room(self, maker: Hop, new: int) -> bool:
        node, total = self._node, len(self._table.groups) + new - 1
        return not new or shares.has_room(total, node.max_groups, maker.groups, node.peers)

    def put_in_force(self, policy: Policy) -> None:
        if policy.digest != self.policy.digest:
            self.applied = ""
        self.policy = policy

    def refresh(self, session: Session, request: Message | None) -> None:
        """Run the policy again, on what a request of the client's has just changed."""
        groups = session.membership
        if request is not None:
            self._lifecycle.note_facts(session, self.policy, request)
            groups = membership.offered_again(groups)
        self._table.regroup(session, membership.with_wanted(groups, self.groups(session)))
