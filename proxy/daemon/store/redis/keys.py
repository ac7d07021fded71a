"""Where an identity's state lies in Redis. docs/cluster.md describes the fields."""

from typing import NamedTuple


class Keys(NamedTuple):
    """All have one hash tag, so that in a Cluster one script can reach them all."""

    meta: bytes  # the format, the lease and the last batch's number
    sessions: bytes  # Session-Id: its SessionRecord in MessagePack
    entries: bytes  # as in `Batch.entries`
    new_sessions: bytes  # these two take the others' place once everything is written again
    new_entries: bytes
    log: bytes  # a stream of the latest batches, while a standby follows

    @property
    def pattern(self) -> str:
        return self.meta.decode().removesuffix("meta") + "*"


def of(identity: str) -> Keys:
    names = "meta", "sessions", "entries", "sessions:new", "entries:new", "log"
    return Keys(*(f"dgproxy:{{{identity.lower()}}}:{name}".encode() for name in names))


class ClusterKeys(NamedTuple):
    """What the instances of a cluster share. These too have one hash tag."""

    instances: bytes
    slot_counter: bytes
    notes: bytes
    inboxes: bytes  # each instance's identity follows this


def of_cluster(name: str) -> ClusterKeys:
    names = "instances", "turn", "notes", "inbox:"
    return ClusterKeys(*(f"dgproxy:{{{name.lower()}}}:{key}".encode() for key in names))
