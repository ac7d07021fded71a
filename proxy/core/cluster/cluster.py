"""One instance's part in a cluster. The shell reports notes and members; the core, the time."""

from typing import Final

from msgspec import DecodeError, msgpack

from proxy.core.cluster import notes
from proxy.core.cluster.bindings import ClusterBindings
from proxy.core.cluster.bus import Bus
from proxy.core.cluster.claims import Claims
from proxy.core.cluster.commands import ClusterCommands
from proxy.core.cluster.deletions import ClusterDeletions
from proxy.core.cluster.links import Links
from proxy.core.cluster.lookups import Lookups
from proxy.core.cluster.moves import Moves
from proxy.core.cluster.overrides import ClusterOverrides
from proxy.core.groups.operations import Operations
from proxy.core.groups.override_command import OverrideCommands
from proxy.core.loading import Loader
from proxy.core.peers import PeerTable
from proxy.core.persistence import Persistence
from proxy.core.relay import Job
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
        overrides: OverrideCommands,
        persistence: Persistence,
        loader: Loader,
        restarts: Restarts,
        dispatch: Dispatch,
    ) -> None:
        tracker = self._tracker = operations.followups.tracker
        self.bus = bus = Bus(tracker.node, peers.ready)
        self.links = links = Links(tracker, bus, peers)
        self.commands = ClusterCommands(bus, links, peers, operations, loader)
        self.deletions = ClusterDeletions(tracker, bus, peers, self.commands)
        self.claims = Claims(tracker, bus, self.commands, self.deletions, loader)
        self.lookups = Lookups(tracker, bus, links, self.claims, peers, dispatch)
        self.bindings = ClusterBindings(tracker, bus, links, dispatch)
        self.moves = Moves(tracker, bus, links, self.claims, loader, restarts)
        self.overrides = ClusterOverrides(tracker, bus, overrides)
        self.commands.is_moving_from = self.moves.is_under_way
        self._persistence = persistence
        tracker.jobs.keep_running(self._work)

    def join(self, slot: int) -> None:
        """Before any traffic, with a slot that no other instance has."""
        ids = self._tracker.forwarder.ids
        if ids.stride != SLOTS:
            self.claims.restore(self._persistence.lasting)
        ids.stride, ids.slot = SLOTS, slot

    def set_members(self, alive: frozenset[bytes], dead: frozenset[bytes]) -> None:
        node, died = self._tracker.node, self.bus.alive - alive
        self.bus.set_members(alive - {node.name}, dead - {node.name})
        node.names = {node.name, node.owner, *self.bus.others}
        self.links.changed()
        for instance in died:
            self.lookups.fail_over(instance)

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
        if isinstance(note, notes.Handed) and not self.commands.knows([note.key]):
            return  # this instance has only just joined; both notes come again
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
                self.claims.taken_by(sender, note, addressed)
            case notes.Handed():
                self.commands.handed(sender, note)
            case notes.Offered():
                self.moves.offered(sender, note)
            case notes.Linked():
                self.links.receive(sender, note)
                self.overrides.compare(note.overrides)
                if note.first:  # it may have been replaced too quickly to seem dead
                    self.lookups.fail_over(sender)
                    self.commands.replaced(sender)
            case notes.Released():
                self.claims.let_go_by(sender, note.sessions)
            case notes.Relay():
                self.lookups.relay(sender, note)
            case notes.Relayed():
                self.lookups.relayed(note)
            case notes.Deleted():
                self.deletions.receive(note)
            case notes.Overridden():
                self.overrides.receive(note)
            case notes.BindingsSought():
                self.bindings.answer(sender, note)
            case notes.BindingsFound():
                self.bindings.found(sender, note)
            case notes.Receipt():
                self.bus.confirmed(sender, note.serial)

    def tick(self) -> None:
        self.bus.tick()
        self.links.tick()
        self.moves.tick()
        self.commands.tick()
        self.deletions.tick()
        self.claims.tick()
        self.lookups.tick()
        self.bindings.tick()
        self.overrides.tick()

    def _work(self) -> Job:
        while True:
            self.lookups.work()
            self.bindings.work()
            yield False
