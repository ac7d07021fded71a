"""Requests for a session that is at another instance, or whose client is.

A client's request brings its session here. A server's request goes to an instance that the client
has a link to, and brings the session there.
"""

from functools import partial
from typing import Final, NamedTuple

from proxy.core.apps.base import Kind, Profile
from proxy.core.cluster.bus import PAGE, Bus, Stored
from proxy.core.cluster.claims import Claims, Found
from proxy.core.cluster.links import Links
from proxy.core.cluster.notes import Relay, Relayed, SessionKey
from proxy.core.peers import Link, PeerTable
from proxy.core.relay import Hop
from proxy.core.transactions.reuse import Dispatch
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, Refusal, codes

_PATIENCE: Final = 1.0  # for the store, and for another instance to let go


class _Request(NamedTuple):
    hop: Hop
    link: Link
    message: Message


class Lookups:
    def __init__(
        self,
        tracker: Tracker,
        bus: Bus,
        links: Links,
        claims: Claims,
        peers: PeerTable,
        dispatch: Dispatch,
    ) -> None:
        self.parked: dict[SessionKey, tuple[float, list[_Request]]] = {}  # oldest first
        self.relays: dict[int, tuple[float, bytes, _Request]] = {}  # oldest first
        self._tracker = tracker
        self._node = tracker.node
        self._bus = bus
        self._links = links
        self._claims = claims
        self._peers = peers
        self._dispatch = dispatch
        self._waiting = 0
        self._unfetched: list[SessionKey] = []
        self._relay_number = self._node.random.getrandbits(48)
        self._answered: list[Link] = []  # stand-ins for the links that relayed requests came by
        self._askers: dict[Link, tuple[bytes, int]] = {}
        claims.on_settled, claims.on_lost = self._resume, self._look_again

    def takes(self, hop: Hop, link: Link, request: Message, profile: Profile) -> bool:
        """Whether the request has gone to another instance, or waits for a look-up."""
        key = request.session_id, request.application
        if key not in self.parked:
            session = self._tracker.table.find(*key)
            if session is not None:
                follows = hop.is_server and not session.is_owed()
                instance = self._links.destination(session.client) if follows else b""
                return bool(instance) and self._pass_on(_Request(hop, link, request), instance)
            if self._waiting >= self._node.max_pending or not self._may_be_elsewhere(
                hop, request, profile
            ):
                return False
            self.parked[key] = self._node.now, []
            self._unfetched.append(key)
        elif self._waiting >= 2 * self._node.max_pending:
            self._resume(key)
            return False
        self.parked[key][1].append(_Request(hop, link, request))
        self._waiting += 1
        self._note_number(key, hop, request, profile)
        return True

    def work(self) -> None:
        while self._unfetched:
            keys, self._unfetched = self._unfetched[:PAGE], self._unfetched[PAGE:]
            self._bus.fetch(keys, partial(self._fetched, keys))
        for link in self._answered:
            instance, number = self._askers.pop(link)
            self._bus.send(Relayed(number, link.take_output()), instance)
        self._answered.clear()

    def tick(self) -> None:
        now = self._node.now
        while self.parked and now - next(iter(self.parked.values()))[0] > _PATIENCE:
            self._resume(next(iter(self.parked)))
        limit = 2 * self._node.request_timeout  # the other instance's own deadline is first
        while self.relays and now - next(iter(self.relays.values()))[0] > limit:
            reason = "the instance that has the session is silent"
            request = self.relays.pop(next(iter(self.relays)))[2]
            self._tracker.forwarder.refuse(*request, Refusal(codes.UNABLE_TO_DELIVER, reason))

    # A server's request at another instance

    def relay(self, instance: bytes, note: Relay) -> None:
        hop = self._tracker.forwarder.router.hop(self._peers.remembered(note.peer, is_server=True))
        link, message = Link(self._answered, 0, 0.0), Message(note.request)
        self._askers[link] = instance, note.number
        hop.note_request(message)
        self._start(_Request(hop, link, message))

    def relayed(self, note: Relayed) -> None:
        if note.number in self.relays:
            answer, request = Message(note.answer), self.relays.pop(note.number)[2]
            self._tracker.forwarder.reply(*request, answer.result, answer.data)

    def fail_over(self, instance: bytes) -> None:
        """It has died. What it was passed is retransmitted, as RFC 6733 §5.5.4 has it."""
        for number in [n for n, relay in self.relays.items() if relay[1] == instance]:
            hop, link, message = self.relays.pop(number)[2]
            data = message.data[:4] + bytes([message.flags | codes.RETRANSMITTED])
            self._start(_Request(hop, link, Message(data + message.data[5:])))

    def _start(self, request: _Request) -> None:
        profile = self._tracker.profiles.get(request.message.application)
        if profile is None or not self.takes(*request, profile):
            self._dispatch(*request, None)

    def _pass_on(self, request: _Request, instance: bytes) -> bool:
        """Once at most, since two instances may each believe that the other has the client."""
        if request.link in self._askers or len(self.relays) >= self._node.max_pending:
            return False
        self._relay_number += 1
        self.relays[self._relay_number] = self._node.now, instance, request
        self._bus.send(Relay(self._relay_number, request.hop.name, request.message.data), instance)
        return True

    # Parked requests

    def _may_be_elsewhere(self, hop: Hop, request: Message, profile: Profile) -> bool:
        if not self._bus.others or not request.session_id:
            return False
        # Without CC-Request-Type, a first request looks like any other.
        numbered = not hop.is_server and profile.numbered
        first = numbered and profile.classify(request, known=False) is Kind.OPENS
        return not first or request.flags & codes.RETRANSMITTED != 0

    def _fetched(
        self, keys: list[SessionKey], stored: list[Stored], unread: frozenset[bytes]
    ) -> None:
        found = self._claims.sort(keys, stored)
        ready = [key for key in keys if key in self.parked and not self._waits(key, found.get(key))]
        self._claims.tell()
        for key in ready:
            self._resume(key)

    def _waits(self, key: SessionKey, found: Found | None) -> bool:
        """Take the session, or pass its requests on. Returns whether they wait for its holder."""
        if found is None or self._tracker.table.find(*key) is not None:
            return False
        requests, ends, holder = self.parked[key][1], found.ends, found.best.instance
        forwarder = self._tracker.forwarder
        # If a client is among those that ask, it decides: the session comes here.
        hop, link, first = min(requests, key=lambda request: request.hop.is_server)
        if hop.is_server and not ends.server.accepts_server(hop, first.origin_host.lower()):
            self._forbid(key, "the session belongs to another server")
        elif not hop.is_server and not ends.client.accepts_client(hop):
            self._forbid(key, "the session belongs to another client")
        elif hop.is_server and (instance := self._instance_for(found, link)) != self._node.name:
            for request in self._unpark(key):
                if not (instance and self._pass_on(request, instance)):
                    refusal = forwarder.undeliverable(ends.client.hop, "is not connected")
                    forwarder.refuse(*request, refusal)
        elif self._claims.take(found) is not None:
            for hop, _, message in requests:
                self._note_number(key, hop, message, ends.profile)
            return holder in self._bus.alive
        return False

    def _instance_for(self, found: Found, link: Link) -> bytes:
        """The one to handle a server's request, if any can."""
        holder, linked = found.best.instance, self._links.instances(found.ends.client)
        stays = holder in linked or not linked or holder not in self._links.elsewhere
        if stays and holder in self._bus.alive and link not in self._askers:
            return holder
        return self._node.name if self._node.name in linked else min(linked, default=b"")

    def _note_number(self, key: SessionKey, hop: Hop, request: Message, profile: Profile) -> None:
        if not hop.is_server:
            number = request.request_number if profile.numbered else request.end_to_end
            self._claims.note_request(key, number)

    def _look_again(self, key: SessionKey) -> None:
        if key in self.parked:
            self._unfetched.append(key)

    def _forbid(self, key: SessionKey, reason: str) -> None:
        forwarder = self._tracker.forwarder
        for request in self._unpark(key):
            forwarder.refuse(*request, forwarder.forbid(request.hop, reason))

    def _resume(self, key: SessionKey) -> None:
        for request in self._unpark(key):
            self._dispatch(*request, None)

    def _unpark(self, key: SessionKey) -> list[_Request]:
        requests = self.parked.pop(key)[1] if key in self.parked else []
        self._waiting -= len(requests)
        return requests
