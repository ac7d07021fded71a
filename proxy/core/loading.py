"""Turns stored batches back into tables: all at a start, or one by one as a standby follows.

Loading only fills the tables. What is due for the sessions is set going by `finish`, whose work
does not grow with their number.
"""

from typing import Final

from msgspec import msgpack

from proxy.core.apps.base import Profile
from proxy.core.groups.answered import Answered
from proxy.core.overrides.override import Override
from proxy.core.peers import PeerTable, applications
from proxy.core.peers.applications import Application
from proxy.core.persistence import Persistence, StoredCohort, StoredEndpoint, StoredPeer
from proxy.core.relay import Capability, Endpoint
from proxy.core.sessions import EMPTY, NO_GROUPS, Groups, Membership, State, record
from proxy.core.sessions.record import Batch, SessionRecord
from proxy.core.sessions.session import Cohort, Session, SessionEnds, has_suffix
from proxy.core.transactions.restarts import Restarts
from proxy.core.transactions.tracker import Tracker

_decode_cohort: Final = msgpack.Decoder(StoredCohort).decode
_FEW: Final = 1024


class Loader:
    def __init__(
        self,
        tracker: Tracker,
        peers: PeerTable,
        persistence: Persistence,
        restarts: Restarts,
        answered: Answered,
    ) -> None:
        self._tracker = tracker
        self._peers = peers
        self._persistence = persistence
        self._restarts = restarts
        self._answered = answered
        self._stopped_cleanly = True
        self._has_peers = False
        self._unfinished: dict[bytes, bytes] = {}  # the entries for work that was under way
        self._unsettled: dict[Cohort, None] = {}  # with unconfirmed groups, or restart marks
        self._due: dict[Session, object] = {}
        self._unread: list[Session] = []
        self._most_unread = _FEW
        self._last_seen = 0
        self._splitter = record.Splitter()
        self._sets: dict[Groups, Groups] = {NO_GROUPS: NO_GROUPS}

    def load(self, batch: Batch, all_new: bool = False) -> None:
        """Raises LookupError or ValueError if it does not fit what was loaded before."""
        table, dropped = self._tracker.table, []
        for key, value in batch.entries.items():
            if key.startswith(b"cohort:"):
                if value is None:
                    dropped.append(int(key[7:]))
                else:
                    self._load_cohort(int(key[7:]), value)
            elif self._persistence.note_lasting(key, value):
                pass
            elif value is None:
                self._unfinished.pop(key, None)
            else:
                self._unfinished[key] = value
        for key in batch.ended:
            self._unload(key)
        for stored in batch.sessions:
            if not all_new:
                self._unload(record.key_of(stored))
            self._load_session(stored)
        for number in dropped:
            if number in table.cohorts:
                self._drop_cohort(table.cohorts[number])
        if len(self._unread) > self._most_unread:
            self._unread = [session for session in self._unread if self._is_unread(session)]
            self._most_unread = 2 * len(self._unread) + _FEW

    def restore_peers(self) -> bool:
        """Once all entries are in. Returns whether they tell all that a CER or a CEA needs."""
        table, peers = self._tracker.table, self._peers.peers.values()
        if not self._has_peers:
            self._has_peers = True
            self._restore_lasting()
            for peer in peers:
                # It has seen its link break, and drops requests until three watchdogs are through.
                peer.failed = not self._stopped_cleanly
            self._peers.renegotiate()
        unknown = [peer for peer in peers if peer.is_server and not peer.offers]
        has_node = b"node" in self._persistence.lasting
        return has_node and not any(peer.name in table.by_name for peer in unknown)

    def finish(self) -> None:
        tracker = self._tracker
        self.restore_peers()
        self._finish_unfinished()
        for cohort in self._unsettled:
            if cohort.membership.unconfirmed:
                self._due.update(cohort.sessions)
        for session in self._due:
            self._resume(session)
        if not self._stopped_cleanly:  # the last answers that were committed may not have left
            unread = [session for session in self._unread if self._is_unread(session)]
            tracker.jobs.begin(unread, tracker.work.reconfirm)
        if tracker.overrides.any_in_force or tracker.overrides.table.ended:
            tracker.jobs.begin(list(tracker.table.sessions.values()), tracker.overrides.check)
        self._restarts.resume(list(self._unsettled))
        self._await_peers()
        self._unsettled, self._due, self._unread = {}, {}, []
        self._sets = {NO_GROUPS: NO_GROUPS}
        self._persistence.save_node(stopped=False)

    def adopt(self, stored: SessionRecord, key: bytes, cohort: Cohort) -> Session:
        """A session of another instance's, while this one serves."""
        session = self._add(stored, key, cohort)
        self._resume(session)
        self._tracker.overrides.check(session)
        return session

    def decode_cohort(self, value: bytes, latest: bool = False) -> tuple[SessionEnds, Membership]:
        """Any cohort shows that a host knows of groups, and the `latest` that it does not."""
        application, to_client, to_server, lists, ignored, invited, restart = _decode_cohort(value)
        # An application that has become stateless keeps its sessions until they are audited.
        profile = self._tracker.profiles.get(application) or Profile(application)
        client = self._endpoint(application, to_client, latest, is_server=False)
        server = self._endpoint(application, to_server, latest, is_server=True)
        if len(self._sets) > 1 << 20:
            self._sets.clear()
        s = [self._sets.setdefault(frozenset(groups), frozenset(groups)) for groups in lists]
        groups = Membership._make([*s, ignored, invited, restart])
        if groups.invited and not groups.restart:
            client.capability = Capability.AWARE
        if groups.server:
            server.capability, server.advertised = Capability.AWARE, True
        return self._tracker.table.ends(profile, client, server), groups

    # Sessions and cohorts

    def _load_session(self, stored: SessionRecord) -> None:
        key = record.key_of(stored)
        session = self._add(stored, key, self._tracker.table.cohorts[record.cohort_of(stored)])
        if session.seen > self._last_seen:
            self._last_seen = session.seen
        if _has_work(session):
            self._due[session] = None
        if self._is_unread(session):
            self._unread.append(session)

    def _add(self, stored: SessionRecord, key: bytes, cohort: Cohort) -> Session:
        tracker = self._tracker
        session = record.decode(stored, key, cohort, tracker.wanted.policy, self._splitter)
        tracker.table.add(session, suffixed=has_suffix(key))
        if tracker.bindings.enabled:
            tracker.bindings.add(session)
        return session

    def _unload(self, key: bytes) -> None:
        tracker = self._tracker
        session = tracker.table.sessions.get(key)
        if session is not None:
            tracker.table.unload(session)
            if tracker.bindings.enabled:
                tracker.bindings.remove(session)
            self._due.pop(session, None)

    def _is_unread(self, session: Session) -> bool:
        return self._tracker.work.may_be_unread(session, self._last_seen)

    def _resume(self, session: Session) -> None:
        tracker = self._tracker
        if session.membership.unconfirmed:
            tracker.work.require_sync(session)
        if _has_work(session):  # a client whose request was in flight gets time to send it again
            tracker.timers.add(session, tracker.work.grace)
        if session.is_pending():
            tracker.offers.begin_unknown(session)

    def _load_cohort(self, number: int, value: bytes) -> None:
        table = self._tracker.table
        ends, groups = self.decode_cohort(value, latest=bool(table.sessions))
        cohort = table.cohorts.get(number)
        if cohort is None:
            cohort = table.add_cohort(number, ends, groups)
        elif cohort.ends is ends:
            table.set_membership(cohort, groups)
        else:
            raise ValueError(f"cohort {number} has other ends than before")
        if groups.unconfirmed or groups.restart:
            self._unsettled[cohort] = None

    def _drop_cohort(self, cohort: Cohort) -> None:
        table = self._tracker.table
        if cohort.sessions:
            raise ValueError(f"cohort {cohort.number} is deleted, and has sessions")
        table.drop(cohort)
        self._unsettled.pop(cohort, None)
        for host in cohort.ends.client, cohort.ends.server:
            if not table.has_cohorts_at(host):  # nor does what was learnt about it still hold
                self._tracker.endpoints.forget(host)

    def _endpoint(
        self, application: int, stored: StoredEndpoint, latest: bool, is_server: bool
    ) -> Endpoint:
        tracker, (peer, host, realm, aware) = self._tracker, stored
        hop = tracker.forwarder.router.hop(self._peers.remembered(peer, is_server))
        endpoint = tracker.endpoints.ensure(hop, application, host, realm)
        if aware or latest:
            endpoint.capability = Capability.AWARE if aware else Capability.UNKNOWN
            endpoint.advertised = aware
        endpoint.has_answered = endpoint.has_answered or endpoint.name != hop.name
        return endpoint

    # The other entries

    def _restore_lasting(self) -> None:
        tracker, ended = self._tracker, []
        for key, value in list(self._persistence.lasting.items()):
            kind, _, name = key.partition(b":")
            if kind == b"node":
                stored = msgpack.decode(value, type=tuple[int, bool])
                tracker.node.origin_state, self._stopped_cleanly = stored
            elif kind == b"ids":
                tracker.forwarder.ids.restore(name, msgpack.decode(value, type=int))
            elif kind == b"peer":
                is_server, origin_state = msgpack.decode(value, type=StoredPeer)
                peer = self._peers.remembered(name, is_server)
                peer.capabilities = peer.capabilities._replace(origin_state=origin_state)
            elif kind == b"serves":
                offers = msgpack.decode(value, type=list[list[tuple[int, int, bool]]])
                peer = self._peers.remembered(name, is_server=True)
                peer.offers = [frozenset([Application(*form) for form in each]) for each in offers]
            elif kind == b"draining":
                self._peers.remembered(name, is_server=True).draining = True
            elif kind == b"override":
                tracker.overrides.put(msgpack.decode(value, type=Override))
            elif kind == b"ended":
                ended.append((name, value))
            elif kind == b"verdict":
                self._answered.restore(name, value)
        tracker.ended.restore(ended)

    def _finish_unfinished(self) -> None:
        tracker, unfinished = self._tracker, self._unfinished
        rewrites = {key: value for key, value in unfinished.items() if key.startswith(b"rewrit")}
        self._unsettled.update(dict.fromkeys(tracker.table.finish_rewrites(rewrites)))
        for key, value in unfinished.items():
            kind, _, name = key.partition(b":")
            if kind == b"update" and name in tracker.table.sessions:
                end_to_end = msgpack.decode(value, type=int)
                tracker.work.restore_update(tracker.table.sessions[name], end_to_end)
                continue
            if kind == b"command":  # its lost answer may have taken members out of the groups
                cohorts = tracker.table.cohorts_of(msgpack.decode(value, type=list[bytes]))
                members = [session for cohort in cohorts for session in cohort.sessions]
                tracker.jobs.begin(members, lambda s: tracker.work.sync(s, tracker.work.grace))
            tracker.entries[key] = None
        self._unfinished = {}

    def _await_peers(self) -> None:
        table = self._tracker.table
        for peer in self._peers.peers.values():
            if not peer.links:
                peer.since = self._tracker.node.now  # it gets a moment to return
            if peer.is_server and not peer.offers:  # it serves at least what it has sessions of
                own = [e for e in table.ends_of(peer.name) if e.server.hop.peer is peer]
                numbers = {
                    cohort.ends.server.application
                    for cohort in table.cohorts_between(own)
                    if cohort.membership != EMPTY or any(map(Session.is_live, cohort.sessions))
                }
                if numbers:
                    peer.offers = [applications.usual_forms(self._tracker.node.config, numbers)]
        self._peers.renegotiate()


def _has_work(session: Session) -> bool:
    return session.state is not State.OPEN or session.needs_client() or session.needs_sync()
