"""Turns changed state into a batch for the store, and stored state back into tables.

Sessions are records. The rest are entries, in MessagePack:

    node                [Origin-State-Id, whether the proxy stopped in good order]
    peer:<identity>     [is a server, its Origin-State-Id]
    ids:<host>          the End-to-End ids reserved for that host
    cohort:<number>     [application, client, server, eight lists of groups, ignored, invited, doom]
"""

from collections.abc import Callable
from typing import Final

from msgspec import msgpack

from proxy.core.apps.base import Profile
from proxy.core.peers.table import PeerTable
from proxy.core.relay.endpoints import Capability, Endpoint
from proxy.core.relay.jobs import SLICE
from proxy.core.sessions.batch import Batch, SessionRecord
from proxy.core.sessions.membership import NO_GROUPS, Groups, Membership
from proxy.core.sessions.table import (
    ADOPTING,
    DIRTY,
    DOUBT,
    DURABLE,
    EVICT,
    FRESH,
    GONE,
    OFFERING,
    OPEN,
    OPENING,
    RELEASED,
    SYNC,
    Binding,
    Cohort,
    Session,
)
from proxy.core.transactions.sweeps import Sweeps
from proxy.core.transactions.tracker import Tracker

STATE: Final = 7
_NEEDS_A_CHORE: Final = DOUBT | SYNC | OFFERING | EVICT | RELEASED

StoredEndpoint = tuple[bytes, bytes, bytes, bool]  # peer, host, realm, group-aware
StoredCohort = tuple[int, StoredEndpoint, StoredEndpoint, list[list[bytes]], bool, bool, int]


def record(session: Session) -> SessionRecord:
    return (
        session.id,
        session.cohort.number,
        session.flags & DURABLE | session.state,
        session.number,
        session.shift,
        session.spent,
        session.seen,
        session.expires,
        session.shared,
        session.personal,
        session.classes,
        session.repeated,
        session.debt or (session.pushing if session.state == OPEN else b""),
    )


def _stored_endpoint(endpoint: Endpoint) -> StoredEndpoint:
    aware = endpoint.capability is Capability.AWARE
    return endpoint.hop.name, endpoint.host, endpoint.realm, aware


def stored_cohort(cohort: Cohort) -> bytes:
    binding, m = cohort.binding, cohort.membership
    sets = m.wanted, m.server, m.by_server, m.unsure, m.lapsed, m.declined, m.client, m.by_client
    client, server = _stored_endpoint(binding.client), _stored_endpoint(binding.server)
    lists = [sorted(groups) for groups in sets]
    return msgpack.encode(
        (binding.profile.application, client, server, lists, m.ignored, m.invited, m.doom)
    )


class Persistence:
    def __init__(self, tracker: Tracker, peers: PeerTable, sweeps: Sweeps) -> None:
        self._sweeps = sweeps
        self.entries = tracker.entries
        self.restore_verdict: Callable[[bytes, bytes], None] | None = None
        self.stopped_cleanly = True
        self._tracker = tracker
        self._peers = peers
        self._fresh: list[Session] = []
        self._last_seen = 0
        self._sets: dict[Groups, Groups] = {NO_GROUPS: NO_GROUPS}

    def save_node(self, stopped: bool) -> None:
        self.entries[b"node"] = msgpack.encode((self._tracker.node.origin_state, stopped))

    def save_peer(self, name: bytes, is_server: bool, origin_state: int) -> None:
        self.entries[b"peer:" + name] = msgpack.encode((is_server, origin_state))

    def other_entries(self) -> dict[bytes, bytes | None]:
        """All but the cohorts, as a copy of the running proxy needs them."""
        entries: dict[bytes, bytes | None] = {}
        entries[b"node"] = msgpack.encode((self._tracker.node.origin_state, False))
        for name, peer in self._peers.peers.items():
            entries[b"peer:" + name] = msgpack.encode(
                (peer.is_server, peer.capabilities.origin_state)
            )
        for name, counter in self._tracker.forwarder.ids.counters.items():
            if counter.reserved >= 0:
                entries[b"ids:" + name] = msgpack.encode(counter.reserved)
        return entries

    def take_batch(self) -> Batch | None:
        """Everything that has changed since the last batch."""
        table, ids = self._tracker.table, self._tracker.forwarder.ids
        if not (table.dirty or table.dirty_cohorts or self.entries or ids.changed):
            return None
        batch = Batch()
        for session in table.dirty:
            session.flags &= ~DIRTY
            if session.state == GONE:
                batch.ended.append(session.id)
            elif not session.flags & ADOPTING or session.state:
                batch.sessions.append(record(session))
        table.dirty.clear()
        if table.dirty_cohorts or self.entries or ids.changed:
            batch.entries = self.entries.copy()
            self.entries.clear()
            for cohort in table.dirty_cohorts:
                value = stored_cohort(cohort) if cohort.number in table.cohorts else None
                batch.entries[b"cohort:%d" % cohort.number] = value
            table.dirty_cohorts.clear()
            for name, reserved in ids.changed.items():
                batch.entries[b"ids:" + name] = (
                    None if reserved is None else msgpack.encode(reserved)
                )
            ids.changed.clear()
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
                self._restore_entry(key, value)
        cohorts = self._tracker.table.cohorts
        for stored in batch.sessions:
            session = self.restore_session(stored, cohorts[stored[1]])
            if session.seen > self._last_seen:
                self._last_seen = session.seen
            if session.flags & FRESH and not self.stopped_cleanly:
                self._fresh.append(session)

    def restore_session(self, stored: SessionRecord, cohort: Cohort) -> Session:
        tracker = self._tracker
        session = Session(stored[0], cohort, stored[6])
        session.state = stored[2] & STATE
        session.flags = stored[2] & ~STATE
        session.number, session.shift, session.spent = stored[3], stored[4], stored[5]
        session.expires = stored[7]
        session.shared = tracker.assignment.policy.intern(stored[8])
        session.personal, session.classes, session.debt = stored[9], stored[10], stored[12]
        session.repeated = tracker.assignment.policy.intern(stored[11])
        tracker.table.add(session)
        if session.flags & OFFERING or cohort.membership.unsure:
            session.flags = session.flags & ~OFFERING | SYNC
        if session.state != OPEN or session.debt or session.flags & _NEEDS_A_CHORE:
            # A client whose request was in flight gets time to send it again.
            tracker.agenda.add(session, tracker.lifecycle.grace)
        if session.state == OPENING:
            tracker.assignment.await_retransmission(session)
        return session

    def restored(self) -> None:
        """After a crash, the last answers that were committed may never have been written."""
        lifecycle = self._tracker.lifecycle
        for session in self._fresh:
            if lifecycle.is_recent(session, self._last_seen):
                lifecycle.doubt(session)
        self._sweeps.end_doomed(self._tracker.table.cohorts.values())
        self._fresh = []
        self._sets = {NO_GROUPS: NO_GROUPS}
        self.save_node(stopped=False)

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
        elif kind == b"verdict" and self.restore_verdict is not None:
            self.restore_verdict(name, value)
        elif kind == b"cohort":
            binding, groups = self.decode_cohort(value)
            tracker.table.add_cohort(int(name), binding, groups)

    def decode_cohort(self, value: bytes) -> tuple[Binding, Membership]:
        stored: StoredCohort = COHORT.decode(value)
        application = stored[0]
        # An application that has become stateless keeps its sessions until they are audited.
        profile = self._tracker.profiles.get(application) or Profile(application)
        client = self._endpoint(application, stored[1], False)
        server = self._endpoint(application, stored[2], True)
        if len(self._sets) > 1 << 20:
            self._sets.clear()
        s = [self._sets.setdefault(frozenset(groups), frozenset(groups)) for groups in stored[3]]
        groups = Membership(
            s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], stored[4], stored[5], stored[6]
        )
        if groups.invited:
            client.capability = Capability.AWARE
        if groups.server:
            server.capability = Capability.AWARE
        return self._tracker.table.binding(profile, client, server), groups

    def _endpoint(self, application: int, stored: StoredEndpoint, is_server: bool) -> Endpoint:
        tracker = self._tracker
        hop = tracker.forwarder.router.hop(self._peers.remembered(stored[0], is_server))
        endpoint = tracker.endpoints.ensure(hop, application, stored[1], stored[2])
        if stored[3]:
            endpoint.capability = Capability.AWARE
        endpoint.has_answered = endpoint.has_answered or endpoint.name != hop.name
        return endpoint


COHORT: Final = msgpack.Decoder(StoredCohort)
