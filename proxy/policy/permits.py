"""Who may join which groups, and send which group commands how often (RFC 9390 §10)."""

from collections import deque
from dataclasses import dataclass
from typing import Final

from proxy.policy.matchers import Globs
from proxy.policy.translation import GroupPatterns
from proxy.wire import codes, dictionary, group_avps, printable

MAX_SENDERS: Final = 4096
"""For each permit, the senders whose recent commands are remembered.
Further ones count as the peer that they come through."""


class Join:
    def __init__(self, peers: Globs, groups: GroupPatterns, own: bool) -> None:
        self.meaning = repr((peers.patterns, groups.patterns, own))
        self.peers = peers  # in lower case
        self._groups = groups
        self._own = own

    def allows(self, client: bytes, group: bytes) -> bool:
        own = self._own and group_avps.owner(group) == client
        return self.peers.match(client) and (own or self._groups.match(group))


@dataclass
class Permit:
    """An empty list of applications or commands, or a limit of 0, restricts nothing."""

    peers: Globs  # in lower case
    applications: list[int]
    commands: list[int]
    terminate: bool
    groups: GroupPatterns
    max_sessions: int
    max_commands: int
    per: float

    def __post_init__(self) -> None:
        peers, groups = self.peers.patterns, self.groups.patterns
        self.scope = repr((peers, self.applications, self.commands, self.terminate, groups))
        self.meaning = repr((self.scope, self.max_sessions, self.max_commands, self.per))
        self.recent: dict[bytes, deque[float]] = {}
        self._pruned = -1.0

    def objection(
        self, application: int, command: int, ends: bool, groups: tuple[bytes, ...]
    ) -> tuple[int, str] | None:
        """How many tests the command passed, and what the sender may not do."""
        if self.applications and application not in self.applications:
            name = dictionary.APPLICATIONS.get(application, application)
            return 0, f"send group commands in application {name}"
        if self.commands and command not in self.commands:
            return 1, f"send a group {codes.REQUEST_NAMES.get(command, f'command {command}')}"
        if ends and not self.terminate:
            return 2, "terminate sessions with a group command"
        for group in groups:
            if not self.groups.match(group):
                return 3, f"send this command to group {printable(group)}"
        return None

    def spend(self, sender: bytes, link: bytes, now: float) -> bool:
        """Count one command, unless the sender has had its share of the last `per` seconds."""
        if not self.max_commands:
            return True
        horizon = now - self.per
        if sender not in self.recent and len(self.recent) >= MAX_SENDERS:
            if self._pruned <= now - 1:
                self.recent = {name: t for name, t in self.recent.items() if t[-1] > horizon}
                self._pruned = now
            if len(self.recent) >= MAX_SENDERS:  # to forget a sender would lift its limit
                sender = link
        times = self.recent.setdefault(sender, deque())
        while times and times[0] <= horizon:
            times.popleft()
        if len(times) >= self.max_commands:
            return False
        times.append(now)
        return True
