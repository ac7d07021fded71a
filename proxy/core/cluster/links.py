"""Which instances each client has a link to."""

from typing import Final

from proxy.core.cluster.bus import REPEAT, Bus
from proxy.core.cluster.notes import Linked
from proxy.core.peers import PeerTable
from proxy.core.relay import Endpoint
from proxy.core.transactions.tracker import Tracker

_REFRESH: Final = 3.0  # since a note may be lost


class Links:
    def __init__(self, tracker: Tracker, bus: Bus, peers: PeerTable) -> None:
        self.elsewhere: dict[bytes, frozenset[bytes]] = {}  # by instance; version 1.0 never says
        self.changes = 0
        self._tracker = tracker
        self._node = tracker.node
        self._bus = bus
        self._peers = peers
        self._due = 0.0
        self._asked = -1.0  # for the others' lists

    def changed(self) -> None:
        """A client's link has opened or closed here, or the members have changed."""
        self._due = 0.0
        self.changes += 1

    def tick(self) -> None:
        if self._node.now >= self._due and self._bus.others:
            self._due = self._node.now + _REFRESH
            peers = self._peers.peers.values()
            names = [peer.name for peer in peers if peer.links and not peer.is_server]
            self._bus.send(Linked(names, self._asked < 0, self._tracker.overrides.table.digest))
            self._asked = self._node.now if self._asked < 0 else self._asked
            for instance in self.elsewhere.keys() - self._bus.others:
                del self.elsewhere[instance]

    def receive(self, instance: bytes, note: Linked) -> None:
        names = frozenset(note.clients)
        self.changes += names != self.elsewhere.get(instance)
        self.elsewhere[instance] = names
        if note.first:
            self._due = 0.0

    def may_have_moved(self, client: Endpoint) -> bool:
        """It has a link elsewhere, or the note that says so may be on its way."""
        since = max(client.hop.peer.since, self._asked)
        unknown = self._asked < 0 or self._node.now < since + REPEAT
        return (unknown and bool(self._bus.alive)) or bool(self.destination(client))

    def instances(self, client: Endpoint) -> list[bytes]:
        """The living ones that can reach it, this one too, in the order that all agree on."""
        found = [
            instance
            for instance, names in self.elsewhere.items()
            if (client.hop.name in names or client.name in names) and instance in self._bus.alive
        ]
        if self._tracker.endpoints.route(client) is not None:
            found.append(self._node.name)
        return sorted(found)

    def destination(self, client: Endpoint) -> bytes:
        """Where its sessions belong, if it has left this instance for another."""
        if self._tracker.endpoints.route(client) is not None:
            return b""
        return min(self.instances(client), default=b"")

    def first_instance(self) -> bytes:
        """Of those that take part in moves."""
        return min([self._node.name, *self._bus.alive.intersection(self.elsewhere)])
