"""The local node: who it is, what time it is, and what it has to tell the shell."""

import random
from typing import Final, NamedTuple

from proxy.config.schema import Config
from proxy.wire import answers

MAX_EVENTS: Final = 10_000
_MAX_BUGS: Final = 16


class Event(NamedTuple):
    """A log line to be. A field named `session` identifies a subscriber."""

    level: str
    name: str
    fields: dict[str, object]


class Node:
    def __init__(self, config: Config, now: float, wall: float, seed: int) -> None:
        self.configure(config)
        self.identity = config.identity.encode()
        self.name = self.identity.lower()
        self.clustered: bool = config.cluster is not None
        self.owner = (config.cluster or config.identity).lower().encode()  # of the policy's groups
        self.names = {self.name, self.owner}  # and the other instances' identities
        self.realm = config.realm.encode()
        self.origin = answers.origin(self.identity, self.realm)
        self.origin_state = int(wall)  # until the store brings back an older one
        self.random = random.Random(seed)
        self.now = self.epoch = 0.0
        self.second = 0  # one object for all the sessions seen in a second
        self._end_to_end = 0
        self.peers = 0  # how many it knows, and so how many have a share of each table
        self.clients = 0
        self.events: list[Event] = []
        self.bugs: list[Exception] = []  # caught so that other work goes on; the daemon logs them
        self.drops: dict[str, int] = {}
        self.counts: dict[str, int] = {}
        self.start_clock(now, wall)

    def start_clock(self, now: float, wall: float) -> None:
        """Again when it begins to serve, which for a standby may be months later."""
        self.now, self.epoch, self.second = now, wall - now, int(wall)
        # RFC 6733 §3: the low 12 bits of the time, then 20 random bits.
        self._end_to_end = (self.second & 0xFFF) << 20 | self.random.getrandbits(20)

    def configure(self, config: Config) -> None:
        self.config = config
        # Read for each message, and so copied to where compiled code reaches them directly.
        self.max_pending: int = config.limits.pending
        self.max_sessions: int = config.limits.sessions
        self.max_groups: int = config.limits.groups
        self.max_groups_per_session: int = config.limits.groups_per_session
        self.send_buffer: int = config.limits.send_buffer
        self.request_timeout: float = config.timeouts.request
        self.settle: float = config.timeouts.settle
        self.hides: bool = config.hide.clients or config.hide.servers

    def set_time(self, now: float) -> None:
        self.now = now
        second = int(self.epoch + now)
        if second != self.second:
            self.second = second

    def next_end_to_end(self) -> int:
        self._end_to_end = self._end_to_end + 1 & 0xFFFFFFFF
        return self._end_to_end

    def log(self, level: str, name: str, **fields: object) -> None:
        if len(self.events) < MAX_EVENTS:
            self.events.append(Event(level, name, fields))
        else:
            self.drop("log_line")

    def report_bug(self, error: Exception) -> None:
        if len(self.bugs) < _MAX_BUGS:
            self.bugs.append(error)

    def drop(self, reason: str) -> None:
        self.drops[reason] = self.drops.get(reason, 0) + 1

    def count(self, what: str, amount: int = 1) -> None:
        self.counts[what] = self.counts.get(what, 0) + amount
