"""Requests for sessions that another instance holds.

A client's request brings its session here: it is read from the other's store, which has all that
was ever answered, and the other is told to let go. A server's request goes to the session.

Where two instances have a copy, as when a client goes back and forth and a note is late, the one
that has seen the client's later request keeps it. No note makes both let go.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import islice, takewhile
from typing import Final, NamedTuple

from proxy.core.apps.base import Kind, Profile
from proxy.core.cluster.bus import Bus, Erase, Fetch, Stored
from proxy.core.cluster.commands import ClusterCommands
from proxy.core.cluster.notes import Relay, Relayed, Released, SessionKey, Taken
from proxy.core.peers import Link, PeerTable
from proxy.core.persistence import Persistence
from proxy.core.relay import SLICE, Hop
from proxy.core.sessions import Event, Membership, numbering, record
from proxy.core.sessions.session import Session, SessionEnds, alias
from proxy.core.transactions.own_request import AUTHORIZE_ONLY, OWN_FLAGS, envelope, meaning_of
from proxy.core.transactions.reuse import Dispatch
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, Refusal, build, codes

Answered = Callable[[Message | None], None]

_PATIENCE: Final = 1.0  # for the store, and for another instance to let go
_BATCH: Final = 4 * SLICE


def _is_later(number: int, other: int) -> bool:
    """Of two CC-Request-Numbers or End-to-End ids, which wrap around. -1 is no request."""
    return number >= 0 and (other < 0 or 0 < (number - other) % (1 << 32) < 1 << 31)


class _Parked:
    def __init__(self, now: float) -> None:
        self.since = now
        self.requests: list[tuple[Hop, Link, Message]] = []


class _Claim(NamedTuple):
    """A session here, of which another instance still has a copy."""

    session: Session
    stored_id: bytes  # of that copy, if it has been read
    number: int  # of the request that brought it, which may still be parked
    since: float

    def latest(self) -> int:
        last = numbering.last_request(self.session)
        return self.number if _is_later(self.number, last) else last


class RemoteSessions:
    def __init__(
        self,
        tracker: Tracker,
        bus: Bus,
        commands: ClusterCommands,
        peers: PeerTable,
        persistence: Persistence,
        dispatch: Dispatch,
    ) -> None:
        self.parked: dict[SessionKey, _Parked] = {}  # oldest first
        self.taken: dict[bytes, dict[SessionKey, _Claim]] = {}  # by that instance, oldest first
        self.relays: dict[int, tuple[float, Answered]] = {}  # oldest first
        self._tracker = tracker
        self._node = tracker.node
        self._bus = bus
        self._commands = commands
        self._peers = peers
        self._persistence = persistence
        self._dispatch = dispatch
        self._waiting = 0
        self._unfetched: list[SessionKey] = []
        self._relay_number = self._node.random.getrandbits(48)
        self._answered: list[Link] = []  # stand-ins for the links that relayed requests came by
        self._askers: dict[Link, tuple[bytes, int]] = {}
        self._reminded = 0.0
        self._erasing: set[bytes] = set()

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
            self._bus.ask(Fetch(ids, partial(self._fetched, keys)))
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
            self.relays.pop(next(iter(self.relays)))[1](None)
        if now - self._reminded > _PATIENCE:
            self._reminded = now
            for instance in self._bus.alive.intersection(self.taken):
                self._tell(instance, list(islice(self.taken[instance], 4 * _BATCH)))
        for instance in self._bus.dead.intersection(self.taken) - self._erasing:
            self._erase(instance)
        for instance in self.taken.keys() - self._bus.others:  # it has been forgotten
            self.released(instance, list(islice(self.taken[instance], 4 * _BATCH)))

    # Notes

    def taken_by(self, instance: bytes, note: Taken, from_here: bool) -> None:
        released, disputed = [], []
        for key, number in note.sessions:
            session = self._tracker.table.find(*key)
            if session is None or self._yields(instance, key, session, number, from_here):
                self._let_go(key, session)
                released.append(key)
            elif key not in self.taken.get(instance, ()):
                claim = _Claim(session, b"", self._number(key, session), self._node.now)
                self.taken.setdefault(instance, {})[key] = claim
                disputed.append(key)
        if disputed:
            self._tell(instance, disputed)
        if released and from_here:
            self._bus.send(Released(released), instance)

    def released(self, instance: bytes, keys: list[SessionKey]) -> None:
        for key in keys:
            if self._drop_claim(instance, key):
                self._resume(key)

    def relay(self, instance: bytes, note: Relay) -> None:
        hop = self._tracker.forwarder.router.hop(self._peers.remembered(note.peer, is_server=True))
        link = Link(self._answered, 0, 0.0)
        self._askers[link] = instance, note.number
        request = Message(note.request)
        hop.note_request(request)
        self._dispatch(hop, link, request, None)

    def relayed(self, note: Relayed) -> None:
        if note.number in self.relays:
            self.relays.pop(note.number)[1](Message(note.answer))

    def audit_through(self, instance: bytes, session: Session, done: Callable[[int], None]) -> None:
        """Ask about a session here, whose client is connected to that instance."""
        server, body = session.server, envelope(session, session.client.hop) + AUTHORIZE_ONLY
        request = build(OWN_FLAGS, codes.RE_AUTH, server.application, 0, server.ids.next(), body)
        self._send_relay(instance, server.hop, request, lambda answer: done(meaning_of(answer)))

    def _send_relay(self, instance: bytes, server: Hop, request: bytes, answered: Answered) -> None:
        self._relay_number += 1
        self.relays[self._relay_number] = self._node.now, answered
        self._bus.send(Relay(self._relay_number, server.name, request), instance)

    # Taking a session

    def _may_be_elsewhere(self, hop: Hop, request: Message, profile: Profile) -> bool:
        if not self._bus.others or not request.session_id:
            return False
        # Without CC-Request-Type, a first request looks like any other.
        numbered = not hop.is_server and profile.numbered
        first = numbered and profile.classify(request, known=False) is Kind.OPENS
        return not first or request.flags & codes.RETRANSMITTED != 0

    def _fetched(self, keys: list[SessionKey], found: list[Stored] | None) -> None:
        by_id: dict[bytes, list[Stored]] = {}
        for stored in found or ():
            by_id.setdefault(record.session_id_of(stored.record), []).append(stored)
        decode = cache(self._persistence.decode_cohort)
        taken: dict[bytes, list[SessionKey]] = {}
        for key in keys:
            if key not in self.parked:
                continue
            copies = [
                stored
                for stored in by_id.get(key[0], ())
                if decode(stored.cohort)[0].profile.application == key[1]
                and key not in self.taken.get(stored.instance, ())
            ]
            if not copies or self._tracker.table.find(*key) is not None:
                self._resume(key)
                continue
            # The true copy is the one that was used last.
            numbered = decode(copies[0].cohort)[0].profile.numbered
            best = max(copies, key=lambda stored: record.recency(stored.record, numbered))
            session = self._take(key, best, *decode(best.cohort))
            if session is not None:
                number = self._number(key, session)
                for stored in copies:
                    claim = _Claim(session, record.key_of(stored.record), number, self._node.now)
                    self.taken.setdefault(stored.instance, {})[key] = claim
                    taken.setdefault(stored.instance, []).append(key)
            if session is None or best.instance not in self._bus.alive:
                self._resume(key)
        for instance, claimed in taken.items():
            self._tell(instance, claimed)

    def _take(
        self, key: SessionKey, stored: Stored, ends: SessionEnds, groups: Membership
    ) -> Session | None:
        """Bring the session here, unless its requests are passed on, refused or left alone."""
        tracker, instance = self._tracker, stored.instance
        # If a client is among those that ask, it decides: the session comes here.
        hop, _, request = min(self.parked[key].requests, key=lambda asker: asker[0].is_server)
        if hop.is_server and instance in self._bus.alive:
            if len(self.relays) < self._node.max_pending:
                self._pass_on(key, instance)
            return None
        if hop.is_server:
            # Its instance is dead. It comes here if its client has, or the request fails anyway.
            if not ends.server.accepts_server(hop, request.origin_host.lower()):
                self._forbid(key, "the session belongs to another server")
                return None
            if tracker.endpoints.route(ends.client) is None:
                return None
        elif not ends.client.accepts_client(hop):
            self._forbid(key, "the session belongs to another client")
            return None
        if len(tracker.table.sessions) >= self._node.max_sessions:
            return None
        own, cohort = tracker.table.free_key(*key), tracker.table.cohort(ends, groups)
        session = self._persistence.restore_session(stored.record, own, cohort)
        if instance not in self._bus.alive:
            tracker.work.list_groups(session)  # a command may have failed for it since
        tracker.table.touch(session)
        self._node.count("sessions_taken")
        return session

    # One copy

    def _number(self, key: SessionKey, session: Session) -> int:
        """That of the client's latest request here, parked or not."""
        numbered, number = session.profile.numbered, numbering.last_request(session)
        for hop, _, request in self.parked[key].requests if key in self.parked else ():
            own = request.request_number if numbered else request.end_to_end
            if not hop.is_server and _is_later(own, number):
                number = own
        return number

    def _tell(self, instance: bytes, keys: list[SessionKey]) -> None:
        claims = self.taken[instance]
        self._bus.send(Taken([(key, claims[key].latest()) for key in keys]), instance)

    def _yields(
        self, instance: bytes, key: SessionKey, session: Session, theirs: int, from_here: bool
    ) -> bool:
        ours = self._number(key, session)
        if ours != theirs:
            return _is_later(theirs, ours)
        # Both have seen one request. If each may be telling the other to let go, one must not.
        contested = not from_here or key in self.taken.get(instance, ())
        return not contested or instance < self._node.name

    def _let_go(self, key: SessionKey, session: Session | None) -> None:
        """The instance that has the session now has seen the other copies, and sees to them."""
        if session is not None:
            self._tracker.lifecycle.report(session, Event.TAKEN)
            for instance in list(self.taken):
                self._drop_claim(instance, key)
            if key in self.parked:
                self._unfetched.append(key)

    def _drop_claim(self, instance: bytes, key: SessionKey) -> bool:
        claims = self.taken.get(instance, {})
        claim = claims.pop(key, None)
        if not claims:
            self.taken.pop(instance, None)
        return claim is not None

    def _erase(self, instance: bytes) -> None:
        # A command that came before the session did counts it among the dead instance's.
        began = min([s.command.started for s in self._commands.running.values()], default=math.inf)
        oldest = islice(self.taken[instance].items(), 2 * _BATCH)
        claims = dict(takewhile(lambda item: item[1].since < began, oldest))
        if claims:
            self._erasing.add(instance)
            ids = [claim.stored_id for claim in claims.values()]
            self._bus.ask(Erase(instance, ids, partial(self._erased, instance, list(claims))))

    def _erased(self, instance: bytes, keys: list[SessionKey], gone: bool) -> None:
        self._erasing.remove(instance)
        if gone:
            self.released(instance, keys)

    # Parked requests

    def _pass_on(self, key: SessionKey, instance: bytes) -> None:
        for hop, link, request in self._unpark(key):
            self._send_relay(instance, hop, request.data, partial(self._reply, hop, link, request))

    def _reply(self, hop: Hop, link: Link, request: Message, answer: Message | None) -> None:
        forwarder, reason = self._tracker.forwarder, "the instance that has the session is silent"
        if answer is None:
            forwarder.refuse(hop, link, request, Refusal(codes.UNABLE_TO_DELIVER, reason))
        else:
            forwarder.reply(hop, link, request, answer.result, answer.data)

    def _forbid(self, key: SessionKey, reason: str) -> None:
        forwarder = self._tracker.forwarder
        for hop, link, request in self._unpark(key):
            forwarder.refuse(hop, link, request, forwarder.forbid(hop, reason))

    def _resume(self, key: SessionKey) -> None:
        for hop, link, request in self._unpark(key):
            self._dispatch(hop, link, request, None)

    def _unpark(self, key: SessionKey) -> list[tuple[Hop, Link, Message]]:
        parked = self.parked.pop(key, None)
        requests = parked.requests if parked else []
        self._waiting -= len(requests)
        return requests
