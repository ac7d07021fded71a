"""One instance's part in a cluster. The shell reports notes and members; the core, the time."""

from functools import partial
from typing import Final

from msgspec import DecodeError, msgpack

from proxy.core.cluster import notes
from proxy.core.cluster.bus import Bus
from proxy.core.cluster.commands import ClusterCommands
from proxy.core.cluster.remote_sessions import RemoteSessions
from proxy.core.groups.operations import Operations
from proxy.core.peers import Peer, PeerTable
from proxy.core.persistence import Persistence
from proxy.core.relay import Endpoint, Job
from proxy.core.sessions import Groups
from proxy.core.transactions.restarts import Restarts
from proxy.core.transactions.reuse import Dispatch

SLOTS: Final = 256
"""The most instances in a cluster. Each takes every 256th End-to-End id of a host."""

_decode: Final = msgpack.Decoder(notes.Envelope).decode


class Cluster:
    def __init__(
        self,
        peers: PeerTable,
        operations: Operations,
        persistence: Persistence,
        restarts: Restarts,
        dispatch: Dispatch,
    ) -> None:
        tracker = self._tracker = operations.followups.tracker
        self.bus = Bus(tracker.node, peers.ready)
        self.commands = ClusterCommands(self.bus, peers, operations, persistence)
        self.remote_sessions = RemoteSessions(
            tracker, self.bus, self.commands, peers, persistence, dispatch
        )
        self._peers = peers
        self._persistence = persistence
        self._restarts = restarts
        tracker.deletions.observer = self._deleted_here
        tracker.jobs.keep_running(self._work)

    def join(self, slot: int) -> None:
        """Before any traffic, with a slot that no other instance has."""
        ids = self._tracker.forwarder.ids
        ids.stride, ids.slot = SLOTS, slot

    def set_members(self, alive: frozenset[bytes], dead: frozenset[bytes]) -> None:
        node = self._tracker.node
        self.bus.set_members(alive - {node.name}, dead - {node.name})
        node.names = {node.name, node.owner, *self.bus.others}

    def receive(self, data: bytes) -> None:
        """One note, without its length."""
        try:
            envelope = _decode(data)
        except DecodeError:
            self._tracker.node.drop("cluster_note")
            return
        sender, note, name = envelope.sender, envelope.note, self._tracker.node.name
        addressed = envelope.to in (b"", name)
        if sender == name or not (addressed or isinstance(note, notes.Taken)):
            return
        if envelope.serial and not self.bus.is_new(sender, envelope.serial):
            return
        match note:
            case notes.Command():
                self.commands.command(sender, note)
            case notes.Progress():
                self.commands.progress(sender, note)
            case notes.Outcome():
                self.commands.outcome(note)
            case notes.Taken():
                self.remote_sessions.taken_by(sender, note, addressed)
            case notes.Released():
                self.remote_sessions.released(sender, note.sessions)
            case notes.Relay():
                self.remote_sessions.relay(sender, note)
            case notes.Relayed():
                self.remote_sessions.relayed(note)
            case notes.Deleted():
                self._deleted_elsewhere(note)
            case notes.Opened():
                self._opened_elsewhere(sender, note)
            case notes.Receipt():
                self.bus.confirmed(sender, note.serial)

    def tick(self) -> None:
        self.bus.tick()
        self.commands.tick()
        self.remote_sessions.tick()

    def peer_opened(self, peer: Peer) -> None:
        if not peer.is_server and peer.capabilities.origin_state > 0:
            note = notes.Opened(peer.name, peer.capabilities.origin_state)
            self.bus.announce(note, self.bus.others)

    def _work(self) -> Job:
        while True:
            self.remote_sessions.work()
            yield False

    def _opened_elsewhere(self, instance: bytes, note: notes.Opened) -> None:
        """A client that has restarted may never come back here, so it is asked over there."""
        peer = self._peers.peers.get(note.peer)
        if peer is None or peer.is_server or peer.links:
            return
        if note.origin_state != peer.capabilities.origin_state > 0:
            peer.capabilities = peer.capabilities._replace(origin_state=note.origin_state)
            self._persistence.save_peer(peer)
            hop = self._tracker.forwarder.router.hop(peer)
            self._restarts.peer_changed(hop, partial(self.remote_sessions.audit_through, instance))

    def _deleted_here(self, host: Endpoint, groups: Groups, by_host: bool) -> None:
        where = host.hop.name, host.hop.is_server, host.application, host.host, host.realm
        self.bus.announce(notes.Deleted(*where, sorted(groups), by_host), self.bus.others)

    def _deleted_elsewhere(self, note: notes.Deleted) -> None:
        tracker, deletions = self._tracker, self._tracker.deletions
        hop = tracker.forwarder.router.hop(self._peers.remembered(note.peer, note.is_server))
        host = tracker.endpoints.ensure(hop, note.application, note.host, note.realm)
        deletions.observer = None
        try:
            if note.by_host:
                deletions.by_peer(host, note.groups)
            else:
                tracker.server_view.all_failed(host, frozenset(note.groups))
        finally:
            deletions.observer = self._deleted_here
