"""Requests for sessions that another instance holds.

A client's request brings its session here: it is read from the other's store, which has all that
was ever answered, and the other is told to let go. A server's request goes to the session.
"""

from collections.abc import Callable
from functools import partial
from typing import Final

from proxy.apps.base import Kind, Profile
from proxy.cluster.bus import Bus, Erase, Fetch, Stored
from proxy.cluster.notes import Relay, Relayed, Released, Taken
from proxy.cluster.shares import Shares
from proxy.peers.link import Link
from proxy.peers.table import PeerTable
from proxy.relay.hop import Hop
from proxy.relay.jobs import SLICE
from proxy.sessions.persistence import Persistence
from proxy.sessions.table import ASKED, MOVED, SUFFIX, SUFFIXED, alias
from proxy.sessions.tracker import Tracker
from proxy.wire import codes
from proxy.wire.avp import Refusal
from proxy.wire.message import Message

Dispatch = Callable[[Hop, Link, Message, None], None]
Key = tuple[bytes, int]  # Session-Id and application

_PATIENCE: Final = 1.0  # for the store, and for another instance to let go
_BATCH: Final = 4 * SLICE


class _Parked:
    def __init__(self, now: float) -> None:
        self.since = now
        self.requests: list[tuple[Hop, Link, Message]] = []


class Strangers:
    def __init__(
        self,
        tracker: Tracker,
        bus: Bus,
        shares: Shares,
        peers: PeerTable,
        persistence: Persistence,
        dispatch: Dispatch,
    ) -> None:
        self.parked: dict[Key, _Parked] = {}  # oldest first
        self.taken: dict[bytes, dict[bytes, Key]] = {}  # that each instance has yet to let go of
        self.relays: dict[int, tuple[float, Hop, Link, Message]] = {}  # oldest first
        self._tracker = tracker
        self._node = tracker.node
        self._bus = bus
        self._shares = shares
        self._peers = peers
        self._persistence = persistence
        self._dispatch = dispatch
        self._waiting = 0
        self._unfetched: list[Key] = []
        self._relay_number = self._node.random.getrandbits(48)
        self._answered: list[Link] = []  # stand-ins for the links that relayed requests came by
        self._askers: dict[Link, tuple[bytes, int]] = {}
        self._reminded = 0.0
        self._erasing = False

    def parks(self, hop: Hop, link: Link, request: Message, profile: Profile) -> bool:
        """Whether the request must wait until its session has been looked for."""
        key = request.session_id, request.application
        parked = self.parked.get(key)
        if parked is None:
            if self._tracker.table.find(*key) is not None or not self._may_be_elsewhere(
                hop, request, profile
            ):
                return False
            if self._waiting >= self._node.max_pending:
                return False
            parked = self.parked[key] = _Parked(self._node.now)
            self._unfetched.append(key)
        elif self._waiting >= 2 * self._node.max_pending:
            self._resume(key)
            return False
        parked.requests.append((hop, link, request))
        self._waiting += 1
        return True

    def work(self) -> None:
        while self._unfetched:
            keys, self._unfetched = self._unfetched[:_BATCH], self._unfetched[_BATCH:]
            ids = [name for key in keys for name in (key[0], alias(*key))]
            self._bus.errands.append(Fetch(ids, partial(self._fetched, keys)))
        for link in self._answered:
            instance, number = self._askers.pop(link)
            self._bus.send(Relayed(number, link.outbox[0]), instance)
        self._answered.clear()

    def tick(self) -> None:
        now = self._node.now
        while self.parked and now - next(iter(self.parked.values())).since > _PATIENCE:
            self._resume(next(iter(self.parked)))
        limit = 2 * self._node.config.timeouts.request  # the other instance's own deadline is first
        while self.relays and now - next(iter(self.relays.values()))[0] > limit:
            _, hop, link, request = self.relays.pop(next(iter(self.relays)))
            refusal = Refusal(
                codes.UNABLE_TO_DELIVER, "the instance that has the session is silent"
            )
            self._tracker.forwarder.refuse(hop, link, request, refusal)
        if now - self._reminded > _PATIENCE:
            self._reminded = now
            for instance in self._bus.alive & self.taken.keys():
                self._bus.send(Taken(list(self.taken[instance])[: 16 * _BATCH]), instance)
        # While a command runs, its leader may be reading a dead instance's sessions.
        if not self._erasing and not self._shares.running:
            for instance in list(self._bus.dead & self.taken.keys())[:1]:
                ids = list(self.taken[instance])[: 16 * _BATCH]
                self._erasing = True
                self._bus.errands.append(Erase(instance, ids, partial(self._erased, instance, ids)))

    # Notes

    def let_go(self, instance: bytes, note: Taken) -> None:
        table = self._tracker.table
        for name in note.sessions:
            session = table.sessions.get(name)
            if session is not None:
                session.flags |= MOVED
                self._tracker.assignment.in_flight.pop(session, None)
                table.remove(session)
        self._bus.send(Released(note.sessions), instance)

    def released(self, instance: bytes, ids: list[bytes]) -> None:
        taken = self.taken.get(instance, {})
        for name in ids:
            if name in taken:
                self._resume(taken.pop(name))
        if not taken:
            self.taken.pop(instance, None)

    def relay(self, instance: bytes, note: Relay) -> None:
        hop = self._tracker.forwarder.router.hop(self._peers.remembered(note.peer, True))
        link = Link(self._answered, 0, 0.0)
        self._askers[link] = instance, note.number
        self._dispatch(hop, link, Message(note.request), None)

    def relayed(self, note: Relayed) -> None:
        if note.number in self.relays:
            _, hop, link, request = self.relays.pop(note.number)
            self._tracker.forwarder.reply(
                hop, link, request, Message(note.answer).result, note.answer
            )

    # Taking a session

    def _may_be_elsewhere(self, hop: Hop, request: Message, profile: Profile) -> bool:
        if not self._bus.others or not request.session_id:
            return False
        # Without CC-Request-Type, a first request looks like any other.
        first = (
            not hop.is_server
            and profile.numbered
            and profile.classify(request, False) is Kind.OPENS
        )
        return not first or request.flags & codes.RETRANSMITTED != 0

    def _fetched(self, keys: list[Key], found: list[Stored] | None) -> None:
        by_id: dict[bytes, list[Stored]] = {}
        for stored in found or ():
            if stored.record[0] not in self.taken.get(stored.instance, ()):
                by_id.setdefault(stored.record[0].partition(SUFFIX)[0], []).append(stored)
        taken: dict[bytes, list[bytes]] = {}
        for key in keys:
            # Of two copies, the one that was used last is the true one.
            copies = sorted(by_id.get(key[0], ()), key=lambda stored: -stored.record[6])
            if key in self.parked and not any(self._claim(key, stored, taken) for stored in copies):
                self._resume(key)
        for instance, ids in taken.items():
            self._bus.send(Taken(ids), instance)

    def _claim(self, key: Key, stored: Stored, taken: dict[bytes, list[bytes]]) -> bool:
        """Returns whether this is the session, and its requests are seen to."""
        tracker, instance = self._tracker, stored.instance
        binding, groups = self._persistence.decode_cohort(stored.cohort)
        if binding.profile.application != key[1] or tracker.table.find(*key) is not None:
            return False
        # If a client is among those that ask, it decides: the session comes here.
        hop, _, request = min(self.parked[key].requests, key=lambda asker: asker[0].is_server)
        if hop.is_server and instance in self._bus.alive:
            if len(self.relays) >= self._node.max_pending:
                return False
            self._pass_on(key, instance)
            return True
        if hop.is_server:
            # Its instance is dead. It comes here if its client has, or the request fails anyway.
            if not binding.server.accepts_server(hop, request.origin_host.lower()):
                return self._forbid(key, "the session belongs to another server")
            if tracker.endpoints.route(binding.client) is None:
                return False
        elif not binding.client.accepts_client(hop):
            return self._forbid(key, "the session belongs to another client")
        name, cohort, flags = stored.record[:3]
        own = alias(*key) if key[0] in tracker.table.sessions else key[0]
        flags = flags & ~SUFFIXED | (SUFFIXED if own != key[0] else 0)
        if instance not in self._bus.alive:
            flags |= ASKED  # a command may have failed for it, unknown to its instance
        record = (own, cohort, flags, *stored.record[3:])
        session = self._persistence.restore_session(record, tracker.table.cohort(binding, groups))
        tracker.table.touch(session)
        self._node.count("sessions_taken")
        self.taken.setdefault(instance, {})[name] = key
        if instance in self._bus.alive:
            taken.setdefault(instance, []).append(name)
        else:
            self._resume(key)
        return True

    def _pass_on(self, key: Key, instance: bytes) -> None:
        for hop, link, request in self._unpark(key):
            self._relay_number += 1
            self.relays[self._relay_number] = self._node.now, hop, link, request
            self._bus.send(Relay(self._relay_number, hop.name, request.data), instance)

    def _forbid(self, key: Key, reason: str) -> bool:
        for hop, link, request in self._unpark(key):
            self._tracker.forwarder.refuse(hop, link, request, self._tracker.forbid(hop, reason))
        return True

    def _erased(self, instance: bytes, ids: list[bytes], gone: bool) -> None:
        self._erasing = False
        if gone:
            self.released(instance, ids)

    def _resume(self, key: Key) -> None:
        for hop, link, request in self._unpark(key):
            self._dispatch(hop, link, request, None)

    def _unpark(self, key: Key) -> list[tuple[Hop, Link, Message]]:
        parked = self.parked.pop(key, None)
        requests = parked.requests if parked else []
        self._waiting -= len(requests)
        return requests
