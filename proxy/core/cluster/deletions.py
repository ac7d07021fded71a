"""A group that is deleted at one instance is deleted at all, and for members that arrive later."""

from typing import Final

from proxy.core.cluster.bus import Bus
from proxy.core.cluster.commands import CHANGE_AGE, ClusterCommands
from proxy.core.cluster.notes import Deleted
from proxy.core.peers import PeerTable
from proxy.core.relay import Endpoint, Recent
from proxy.core.sessions import Groups, Membership, membership
from proxy.core.sessions.session import SessionEnds
from proxy.core.transactions.tracker import Tracker

_MAX_REMEMBERED: Final = 1 << 16


class ClusterDeletions:
    def __init__(
        self, tracker: Tracker, bus: Bus, peers: PeerTable, commands: ClusterCommands
    ) -> None:
        self._tracker = tracker
        self._bus = bus
        self._peers = peers
        self._commands = commands
        # By host, application and group: the second, and whether it was the host's own word.
        self._past: Recent[tuple[bytes, int, bytes], tuple[int, bool]] = Recent(
            _MAX_REMEMBERED, lambda key, value: None
        )
        tracker.deletions.observer = self._deleted_here

    def tick(self) -> None:
        if not self._bus.dead:  # whose sessions may come at any time
            self._past.expire(self._tracker.node.now)

    def receive(self, note: Deleted) -> None:
        tracker, deletions = self._tracker, self._tracker.deletions
        hop = tracker.forwarder.router.hop(self._peers.remembered(note.peer, note.is_server))
        host = tracker.endpoints.ensure(hop, note.application, note.host, note.realm)
        self._remember(host, frozenset(note.groups), note.by_host)
        deletions.observer = None
        try:
            if note.by_host:
                deletions.by_peer(host, note.groups)
            else:
                tracker.server_view.all_failed(host, frozenset(note.groups))
        finally:
            deletions.observer = self._deleted_here

    def since(self, seen: int, ends: SessionEnds, groups: Membership) -> Membership:
        """Without the groups that were deleted after another instance last saw the session."""
        for host, own in (ends.server, groups.server), (ends.client, groups.client):
            for group in own if self._past.entries else ():
                second, by_host = self._past.get((host.name, host.application, group)) or (0, False)
                if second <= seen:
                    continue
                if host is ends.client:
                    groups = membership.left_at_client(groups, frozenset({group}))
                elif by_host:
                    groups = membership.deleted_at_server(groups, frozenset({group}))
                else:
                    groups = membership.failed_for_all(groups, frozenset({group}))
        return groups

    def _deleted_here(self, host: Endpoint, groups: Groups, by_host: bool) -> None:
        self._remember(host, groups, by_host)
        where = host.hop.name, host.hop.is_server, host.application, host.host, host.realm
        self._bus.announce(Deleted(*where, sorted(groups), by_host), self._bus.others)

    def _remember(self, host: Endpoint, groups: Groups, by_host: bool) -> None:
        node = self._tracker.node
        self._commands.note_changed(groups)
        for group in groups:
            key = host.name, host.application, group
            self._past.pop(key)
            self._past.add(key, (node.second, by_host), node.now + CHANGE_AGE, host.hop.name)
