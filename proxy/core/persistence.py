"""Turns changed state into a batch for the store.

Sessions are records. The rest are entries, in MessagePack:

    node                [Origin-State-Id, whether the proxy stopped in good order]
    peer:<identity>     [is a server, its Origin-State-Id]
    serves:<identity>   for each kind of link of a server, its [id, vendor, accounting] lists
    draining:<identity> nil, for a server that the operator drains
    override:<id>       as `proxy.core.overrides.override.Override`
    ended:<id>          as `proxy.core.sessions.ended.Ended`
    verdict:<host>:<id> the answer to a group command that has changed groups
    ids:<host>          the End-to-End ids reserved for that host
    cohort:<number>     [application, client, server, 8 lists of groups, ignored, invited, restart]
    rewrite:<serial>    [name, groups, cohorts]: a change that these cohorts' entries may lack
    rewritten           how many cohorts of the first such change have it
    update:<id>         the End-to-End id of the proxy's own CCR-U, until that is answered
    command:<id>        the groups in a command that a server has been sent whole, likewise
    taken:<instance> <application> <id>
                        as `proxy.core.cluster.claims.StoredClaim`

A reader skips an entry of a kind that it does not know.
"""

from typing import Final

from msgspec import msgpack

from proxy.core.peers import Peer
from proxy.core.relay import SLICE, Capability, Endpoint
from proxy.core.sessions import Membership
from proxy.core.sessions.record import Batch
from proxy.core.sessions.session import Session, SessionEnds
from proxy.core.transactions.tracker import Tracker

StoredEndpoint = tuple[bytes, bytes, bytes, bool]  # peer, host, realm, group-aware
StoredPeer = tuple[bool, int]
StoredCohort = tuple[int, StoredEndpoint, StoredEndpoint, list[list[bytes]], bool, bool, int]

_PASSING: Final = (b"cohort:", b"rewrit", b"update:", b"command:")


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
    def __init__(self, tracker: Tracker) -> None:
        self.entries = tracker.entries
        self.lasting: dict[bytes, bytes] = {}  # the stored entries that outlast cohorts and work
        self._tracker = tracker

    def save_node(self, stopped: bool) -> None:
        self.entries[b"node"] = msgpack.encode((self._tracker.node.origin_state, stopped))

    def save_peer(self, peer: Peer) -> None:
        state: StoredPeer = peer.is_server, peer.capabilities.origin_state
        self.entries[b"peer:" + peer.name] = msgpack.encode(state)
        if peer.is_server and peer.offers:
            self.entries[b"serves:" + peer.name] = msgpack.encode([sorted(o) for o in peer.offers])

    def save_draining(self, peer: Peer) -> None:
        self.entries[b"draining:" + peer.name] = msgpack.encode(None) if peer.draining else None

    def forget_peer(self, name: bytes) -> None:
        self.entries.update({kind + name: None for kind in (b"peer:", b"serves:", b"draining:")})

    def take_batch(self) -> Batch | None:
        """Everything that has changed since the last batch."""
        table, ids = self._tracker.table, self._tracker.forwarder.ids
        changed = table.dirty or table.regranted
        if not (changed or table.dirty_cohorts or self.entries or ids.changed):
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
                self.note_lasting(key, value)
            for cohort in table.dirty_cohorts:
                kept = cohort.number in table.cohorts
                value = stored_cohort(cohort.ends, cohort.stored) if kept else None
                batch.entries[b"cohort:%d" % cohort.number] = value
            table.dirty_cohorts.clear()
        return batch

    def rewrite(self, sessions: list[Session]) -> None:
        """Put a slice of these sessions into the next batch, for a store that is compacting."""
        for session in sessions[-SLICE:]:
            self._tracker.table.touch(session)
        del sessions[-SLICE:]

    def note_lasting(self, key: bytes, value: bytes | None) -> bool:
        """Returns whether the entry is of such a kind."""
        if key.startswith(_PASSING):
            return False
        if value is None:
            self.lasting.pop(key, None)
        else:
            self.lasting[key] = value
        return True
