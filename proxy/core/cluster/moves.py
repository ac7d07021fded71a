"""A client's sessions follow its link, a page at a time.

A living instance offers them to the one that has the link. A dead instance's store is read by
those that have its clients, and by one that delivers the terminations of the others.
"""

from collections import deque
from enum import IntEnum
from functools import partial
from typing import Final

from msgspec import msgpack

from proxy.core.cluster.bus import PAGE, REPEAT, Bus, Erase, Scan, Stored
from proxy.core.cluster.claims import Claims
from proxy.core.cluster.links import Links
from proxy.core.cluster.notes import Offered, SessionKey
from proxy.core.loading import Loader
from proxy.core.persistence import StoredPeer
from proxy.core.relay import Endpoint, Job
from proxy.core.sessions import Cohort, Session, membership, record
from proxy.core.sessions.states import OWED, PENDING
from proxy.core.transactions.restarts import Restarts
from proxy.core.transactions.tracker import Tracker

States = dict[bytes, int]
"""Each peer's Origin-State-Id, as the instance that had the sessions last saw it."""

_MAX_OFFERS: Final = 1024  # that wait; the others are made again
_LONGEST_PAUSE: Final = 60.0


class Share(IntEnum):
    """What this instance takes of a client's sessions at a dead one."""

    NOTHING = 0
    TERMINATIONS = 1  # and sessions that never opened, which the server may hold all the same
    ALL = 2


class _DeadInstance:
    def __init__(self, second: int) -> None:
        self.noticed = second
        self.read: dict[Endpoint, Share] | None = None  # its clients, and what was taken of each
        self.busy = False
        self.incomplete = False  # a read has failed, or there was no room
        self.not_before = 0.0  # for reading it again then
        self.pause = REPEAT
        self.changes = -1  # of the links, when it was last looked at


class Moves:
    def __init__(
        self,
        tracker: Tracker,
        bus: Bus,
        links: Links,
        claims: Claims,
        loader: Loader,
        restarts: Restarts,
    ) -> None:
        self._tracker = tracker
        self._node = tracker.node
        self._bus = bus
        self._links = links
        self._claims = claims
        self._loader = loader
        self._restarts = restarts
        self._offering: set[Endpoint] = set()
        self._looked = -1, 0.0
        self._dead: dict[bytes, _DeadInstance] = {}
        self._pages: deque[tuple[bytes, list[SessionKey], States]] = deque()  # to fetch, by holder
        self._fetching = b""

    def tick(self) -> None:
        changes, now = self._links.changes, self._node.now
        if changes != self._looked[0] or now - self._looked[1] > REPEAT:
            self._looked = changes, now
            self._find_leavers()
        for instance in self._dead.keys() - self._bus.dead:
            del self._dead[instance]
        for instance in self._bus.dead:
            dead = self._dead[instance] = self._dead.get(instance) or _DeadInstance(
                self._node.second
            )
            if not dead.busy and self._has_more(dead) and not self._is_queued(instance):
                dead.busy, dead.read, dead.incomplete = True, None, False
                # This succeeds once it is certain that no standby has taken over.
                self._bus.ask(Erase(instance, [], partial(self._scan, instance, dead)))
        self._fetch()

    def is_under_way(self, instance: bytes) -> bool:
        """Whether sessions of this dead instance have yet to come, or to be erased there."""
        dead = self._dead.get(instance)
        if dead is None or dead.busy or self._has_more(dead):
            return instance in self._bus.dead
        return self._is_queued(instance) or instance in self._claims.open

    def _is_queued(self, instance: bytes) -> bool:
        return self._fetching == instance or any(page[0] == instance for page in self._pages)

    # From here to the instance that has the link

    def _find_leavers(self) -> None:
        table, hops = self._tracker.table, self._tracker.forwarder.router.hops
        for name in set().union(*self._links.elsewhere.values()):
            if name in table.by_name and not (name in hops and hops[name].peer.links):
                for client in {ends.client for ends in table.ends_of(name)} - self._offering:
                    if self._links.destination(client):
                        self._offering.add(client)
                        self._tracker.jobs.start(self._offer(client))

    def _offer(self, client: Endpoint) -> Job:
        tracker = self._tracker
        sessions = [s for cohort in self._restarts.cohorts_of(client) for s in cohort.sessions]
        try:
            while sessions and (instance := self._links.destination(client)):
                # The other reads the store, which must have all that is known here.
                if tracker.store_failing or tracker.table.rewrites:
                    break
                page = [session for session in sessions[-PAGE:] if self._may_leave(session)]
                del sessions[-PAGE:]
                yield from self._offer_page(page, instance)
                yield True
        finally:
            self._offering.remove(client)

    def _may_leave(self, session: Session) -> bool:
        """A termination needs no client, so it is delivered from here."""
        to_server, to_client = self._tracker.to_server, self._tracker.to_client
        busy = to_server.outstanding(session) or to_client.outstanding(session)
        return not (
            session.is_final() or session.is_owed() or busy or to_server.has_backlog(session)
        )

    def _offer_page(self, page: list[Session], instance: bytes) -> Job:
        if not page:
            return
        queue, deadline = self._tracker.to_server, self._node.now + REPEAT
        peers = {page[0].client.hop.peer, *[session.server.hop.peer for session in page]}
        states = {peer.name: peer.capabilities.origin_state for peer in peers}
        keys = [(session.wire_id(), session.profile.application) for session in page]
        self._bus.send(Offered(keys, states), instance)
        for session in page:
            queue.begin(session)  # so that no request of the proxy's own uses up a number
        for session in page:
            while not session.is_final() and self._node.now < deadline:
                yield False
            queue.end(session)
            queue.advance(session)

    # From a dead instance

    def _share(self, client: Endpoint) -> Share:
        linked = self._links.instances(client)
        if linked:
            return Share.ALL if linked[0] == self._node.name else Share.NOTHING
        first = self._links.first_instance() == self._node.name
        return Share.TERMINATIONS if first else Share.NOTHING

    def _has_more(self, dead: _DeadInstance) -> bool:
        if dead.read is not None and dead.changes != self._links.changes:
            shares = {client: self._share(client) for client in dead.read}
            more = any(shares[client] > taken for client, taken in dead.read.items())
            dead.read, dead.changes = None if more else shares, self._links.changes
        if self._tracker.closed or len(self._tracker.table.sessions) >= self._node.max_sessions:
            return False
        return dead.read is None or (dead.incomplete and self._node.now >= dead.not_before)

    def _read_again(self, dead: _DeadInstance) -> None:
        if not dead.incomplete:
            dead.incomplete, dead.not_before = True, self._node.now + dead.pause
            dead.pause = min(2 * dead.pause, _LONGEST_PAUSE)

    def _scan(self, instance: bytes, dead: _DeadInstance, vacant: bool) -> None:
        shares: dict[Endpoint, Share] = {}
        peers: dict[bytes, bytes] = {}
        states: States = {}
        clients: dict[bytes, Endpoint] = {}  # of the cohorts that are wanted

        def wanted(cohort: bytes) -> bool:
            client = self._loader.decode_cohort(cohort)[0].client
            if client not in shares:
                shares[client] = self._share(client)
            if shares[client]:
                clients[cohort] = client
            return cohort in clients

        def found(page: list[Stored]) -> None:
            keys = [
                (record.session_id_of(each.record), client.application)
                for each in page
                if shares[client := clients[each.cohort]] is Share.ALL
                or record.state_of(each.record) in OWED | PENDING
            ]
            if keys and self._dead.get(instance) is dead:
                while peers:
                    name, stored = peers.popitem()
                    states[name] = msgpack.decode(stored, type=StoredPeer)[1]
                self._pages.append((instance, keys, states))
                self._fetch()

        def done(complete: bool) -> None:
            dead.busy, dead.read, dead.changes = False, shares, -1
            if not complete:
                self._read_again(dead)

        if vacant:
            self._bus.ask(Scan(instance, wanted, found, done, peers))
        else:
            dead.busy = False

    # To here

    def offered(self, instance: bytes, note: Offered) -> None:
        if len(self._pages) < _MAX_OFFERS and not self._tracker.closed:
            self._pages.append((instance, note.sessions, note.origin_states))
            self._fetch()

    def _fetch(self) -> None:
        """One page at a time, so that a request's look-up does not wait behind them all."""
        if self._pages and not self._fetching and not self._tracker.store_failing:
            self._fetching, keys, states = self._pages.popleft()
            self._bus.fetch(keys, partial(self._fetched, keys, states))

    def _fetched(
        self, keys: list[SessionKey], states: States, stored: list[Stored], unread: frozenset[bytes]
    ) -> None:
        holder, self._fetching = self._fetching, b""
        dead = self._dead.get(holder)
        work, lease = self._tracker.work, self._node.config.redis.lease
        if dead is not None and holder in unread:
            self._read_again(dead)
        cohorts: dict[Cohort, None] = {}
        for found in self._claims.sort(keys, stored).values():
            client, server = found.ends.client, found.ends.server
            marks = membership.CLIENT_SUSPECTED if _has_changed(client, states) else 0
            marks |= membership.SERVER_SUSPECTED if _has_changed(server, states) else 0
            if marks:
                found = found._replace(groups=membership.marked(found.groups, marks))
            session = self._claims.take(found)
            if session is not None:
                cohorts[session.cohort] = None
                if dead is not None and work.may_be_unread(session, dead.noticed - lease):
                    work.reconfirm(session)  # as after a crash
            elif dead is not None and not dead.incomplete:
                self._node.log("warning", "no room for a dead instance's sessions", instance=holder)
                self._read_again(dead)
        self._claims.tell()
        self._restarts.resume(cohorts)
        self._fetch()


def _has_changed(host: Endpoint, states: States) -> bool:
    """Its Origin-State-Id, so it may have restarted unseen by the instance that had the session."""
    before, now = states.get(host.hop.name, 0), host.hop.peer.capabilities.origin_state
    return host.name == host.hop.name and min(before, now) > 0 and before != now
