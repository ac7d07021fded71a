"""Turns changed state into a batch for the store, and stored state back into tables.

Sessions are records. The rest are entries, in MessagePack:

    node                [Origin-State-Id, whether the proxy stopped in good order]
    peer:<identity>     [is a server, its Origin-State-Id]
    serves:<identity>   for each kind of link of a server, its [id, vendor, accounting] lists
    ended:<id>          as `proxy.core.sessions.ended.Ended`
    update:<id>         the End-to-End id of the proxy's own CCR-U, until that is answered
    verdict:<host>:<id> the answer to a group command that has changed groups
    ids:<host>          the End-to-End ids reserved for that host
    cohort:<number>     [application, client, server, 8 lists of groups, ignored, invited, restart]
    rewrite:<serial>    [name, groups, cohorts]: a change that these cohorts' entries may lack
    rewritten           how many cohorts of the first such change have it

A reader skips an entry of a kind that it does not know.
"""

from typing import Final

from msgspec import msgpack

from proxy.core.apps.base import Profile
from proxy.core.groups.answered import Answered
from proxy.core.peers import Peer, PeerTable, applications
from proxy.core.peers.applications import Application
from proxy.core.relay import SLICE, Capability, Endpoint
from proxy.core.sessions import EMPTY, NO_GROUPS, Groups, Membership, State, record
from proxy.core.sessions.record import Batch, SessionRecord
from proxy.core.sessions.session import SUFFIX, Cohort, Session, SessionEnds
from proxy.core.transactions.restarts import Restarts
from proxy.core.transactions.tracker import Tracker

StoredEndpoint = tuple[bytes, bytes, bytes, bool]  # peer, host, realm, group-aware
StoredCohort = tuple[int, StoredEndpoint, StoredEndpoint, list[list[bytes]], bool, bool, int]
_decode_cohort: Final = msgpack.Decoder(StoredCohort).decode


def _stored_endpoint(endpoint: Endpoint) -> StoredEndpoint:
    aware = endpoint.capability is Capability.AWARE
    return endpoint.hop.name, endpoint.host, endpoint.realm, aware


def stored_cohort(ends: SessionEnds, m: Membership) -> bytes:
    client, server = _stored_endpoint(ends.client), _stored_endpoint(ends.server)
    sets = (
        m.wanted,
        m.server,
        m.by_server,
        m.unconfirmed,
        m.failed,
        m.declined,
        m.client,
        m.by_client,
    )
    rest = m.ignored, m.invited, m.restart
    return msgpack.encode(
        (ends.profile.application, client, server, [sorted(s) for s in sets], *rest)
    )


class Persistence:
    def __init__(
        self, tracker: Tracker, peers: PeerTable, restarts: Restarts, answered: Answered
    ) -> None:
        self._restarts = restarts
        self.entries = tracker.entries
        self._answered = answered
        self.lasting: dict[bytes, bytes] = {}  # entries that outlast cohorts and requests
        self.stopped_cleanly = True
        self._tracker = tracker
        self._peers = peers
        self._unread: list[Session] = []
        self._ended: list[tuple[bytes, bytes]] = []
        self._updates: dict[bytes, int] = {}
        self._rewrites: dict[bytes, bytes] = {}
        self._last_seen = 0
        self._sets: dict[Groups, Groups] = {NO_GROUPS: NO_GROUPS}

    def save_node(self, stopped: bool) -> None:
        self.entries[b"node"] = msgpack.encode((self._tracker.node.origin_state, stopped))

    def save_peer(self, peer: Peer) -> None:
        state = peer.is_server, peer.capabilities.origin_state
        self.entries[b"peer:" + peer.name] = msgpack.encode(state)
        if peer.is_server and peer.offers:
            self.entries[b"serves:" + peer.name] = msgpack.encode([sorted(o) for o in peer.offers])

    def forget_peer(self, name: bytes) -> None:
        self.entries.update(dict.fromkeys([b"peer:" + name, b"serves:" + name]))

    def take_batch(self) -> Batch | None:
        """Everything that has changed since the last batch."""
        table, ids = self._tracker.table, self._tracker.forwarder.ids
        if not (table.dirty or table.dirty_cohorts or self.entries or ids.changed):
            return None
        batch = Batch()
        self._tracker.commits.current += 1
        batch.add_changed(table, self.entries)
        if table.dirty_cohorts or self.entries or ids.changed:
            for name, reserved in ids.changed.items():
                self.entries[b"ids:" + name] = (
                    None if reserved is None else msgpack.encode(reserved)
                )
            ids.changed.clear()
            batch.entries = self.entries.copy()
            self.entries.clear()
            for key, value in batch.entries.items():
                self._note(key, value)
            for cohort in table.dirty_cohorts:
                kept = cohort.number in table.cohorts
                value = stored_cohort(cohort.ends, cohort.stored) if kept else None
                batch.entries[b"cohort:%d" % cohort.number] = value
            table.dirty_cohorts.clear()
        return batch

    def rewrite(self, sessions: list[Session]) -> None:
        """Put a slice of these sessions into the next batch, for a store that is compacting."""
        for session in sessions[-4 * SLICE :]:
            self._tracker.table.touch(session)
        del sessions[-4 * SLICE :]

    def restore(self, batch: Batch) -> None:
        """Entries come before the sessions that refer to them, and each session comes once."""
        for key, value in batch.entries.items():
            if value is not None:
                self._note(key, value)
                self._restore_entry(key, value)
        cohorts = self._tracker.table.cohorts
        if batch.sessions:
            self._finish_rewrites()
        for stored in batch.sessions:
            session = self.restore_session(
                stored, record.key_of(stored), cohorts[record.cohort_of(stored)]
            )
            if session.seen > self._last_seen:
                self._last_seen = session.seen
            if not self.stopped_cleanly and self._tracker.work.told_since(session, 0):
                self._unread.append(session)

    def restore_session(self, stored: SessionRecord, key: bytes, cohort: Cohort) -> Session:
        tracker = self._tracker
        session = record.decode(stored, key, cohort, tracker.wanted.policy)
        tracker.table.add(session, suffixed=SUFFIX in key)
        if tracker.addresses.enabled:
            tracker.addresses.add(session)
        if session.state is not State.OPEN or session.needs_client() or session.needs_sync():
            # A client whose request was in flight gets time to send it again.
            tracker.timers.add(session, tracker.work.grace)
        if session.is_pending():
            tracker.offers.begin_unknown(session)
        return session

    def restored(self) -> None:
        """After a crash, the last answers that were committed may never have been written."""
        work = self._tracker.work
        self._finish_rewrites()
        for session in self._unread:
            if work.may_be_unread(session, self._last_seen):
                work.reconfirm(session)
        while self._updates:
            key, end_to_end = self._updates.popitem()
            if (known := self._tracker.table.sessions.get(key)) is not None:
                work.restore_update(known, end_to_end)
            else:  # another instance has taken the session
                self.entries[b"update:" + key] = None
        self._restarts.resume()
        self._restore_peers()
        self._tracker.ended.restore(self._ended)
        self._ended = []
        self._unread = []
        self._sets = {NO_GROUPS: NO_GROUPS}
        self.save_node(stopped=False)

    def _note(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            self.lasting.pop(key, None)
        elif not key.startswith((b"cohort:", b"rewrit", b"update:")):
            self.lasting[key] = value

    def _finish_rewrites(self) -> None:
        self._tracker.table.finish_rewrites(self._rewrites)
        self._rewrites = {}

    def _restore_peers(self) -> None:
        # Without an entry that says more, a server serves at least what it has sessions of.
        in_use: dict[Peer, set[int]] = {}
        for cohort in self._tracker.table.cohorts.values():
            server = cohort.ends.server
            if cohort.membership != EMPTY or any(map(Session.is_live, cohort.sessions)):
                in_use.setdefault(server.hop.peer, set()).add(server.application)
        for peer, numbers in in_use.items():
            peer.offers = peer.offers or [
                applications.usual_forms(self._tracker.node.config, numbers)
            ]
        for peer in self._peers.peers.values():
            # It has seen its link break, and drops requests until three watchdogs are through.
            peer.failed = not self.stopped_cleanly
        self._peers.renegotiate()

    def _restore_entry(self, key: bytes, value: bytes) -> None:
        kind, _, name = key.partition(b":")
        tracker = self._tracker
        if kind == b"node":
            stored = msgpack.decode(value, type=tuple[int, bool])
            tracker.node.origin_state, self.stopped_cleanly = stored
        elif kind == b"ids":
            tracker.forwarder.ids.restore(name, msgpack.decode(value, type=int))
        elif kind == b"peer":
            is_server, origin_state = msgpack.decode(value, type=tuple[bool, int])
            peer = self._peers.remembered(name, is_server)
            peer.capabilities = peer.capabilities._replace(origin_state=origin_state)
        elif kind == b"serves":
            offers = msgpack.decode(value, type=list[list[tuple[int, int, bool]]])
            peer = self._peers.remembered(name, is_server=True)
            peer.offers = [frozenset([Application(*form) for form in offer]) for offer in offers]
        elif kind == b"ended":
            self._ended.append((name, value))
        elif kind == b"update":
            self._updates[name] = msgpack.decode(value, type=int)
        elif kind == b"verdict":
            self._answered.restore(name, value)
        elif kind in (b"rewrite", b"rewritten"):
            self._rewrites[key] = value
        elif kind == b"cohort":
            ends, groups = self.decode_cohort(value)
            tracker.table.add_cohort(int(name), ends, groups)

    def decode_cohort(self, value: bytes) -> tuple[SessionEnds, Membership]:
        application, to_client, to_server, lists, ignored, invited, restart = _decode_cohort(value)
        # An application that has become stateless keeps its sessions until they are audited.
        profile = self._tracker.profiles.get(application) or Profile(application)
        client = self._endpoint(application, to_client, is_server=False)
        server = self._endpoint(application, to_server, is_server=True)
        if len(self._sets) > 1 << 20:
            self._sets.clear()
        s = [self._sets.setdefault(frozenset(groups), frozenset(groups)) for groups in lists]
        groups = Membership._make([*s, ignored, invited, restart])
        if groups.invited and not groups.restart:
            client.capability = Capability.AWARE
        if groups.server:
            server.capability, server.advertised = Capability.AWARE, True
        return self._tracker.table.ends(profile, client, server), groups

    def _endpoint(self, application: int, stored: StoredEndpoint, is_server: bool) -> Endpoint:
        tracker, (peer, host, realm, aware) = self._tracker, stored
        hop = tracker.forwarder.router.hop(self._peers.remembered(peer, is_server))
        endpoint = tracker.endpoints.ensure(hop, application, host, realm)
        if aware:
            endpoint.capability, endpoint.advertised = Capability.AWARE, True
        endpoint.has_answered = endpoint.has_answered or endpoint.name != hop.name
        return endpoint
