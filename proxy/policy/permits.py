"""Who may send which group commands, to which groups, how large and how often (RFC 9390 §10)."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Final

from proxy.policy.matchers import Globs
from proxy.policy.translation import GroupPatterns
from proxy.wire import codes, dictionary
from proxy.wire.avp import Refusal, printable

MAX_SENDERS: Final = 4096
"""For each permit, the senders whose recent commands are remembered."""


class Permit:
    """An empty list or a limit of 0 restricts nothing."""

    def __init__(
        self,
        peers: Iterable[str],
        applications: Iterable[int] = (),
        commands: Iterable[int] = (),
        terminate: bool = True,
        groups: Iterable[str] = (),
        max_sessions: int = 0,
        max_commands: int = 0,
        per: float = 60.0,
    ) -> None:
        self.peers = Globs([peer.lower() for peer in peers])
        self.applications = sorted(set(applications))
        self.commands = sorted(set(commands))
        self.terminate = terminate
        self.groups = GroupPatterns(list(groups) or ["*"])
        self.max_sessions = max_sessions
        self.max_commands = max_commands
        self.per = per
        self.scope = repr(
            (self.peers.patterns, self.applications, self.commands, terminate, self.groups.patterns)
        )
        self.meaning = repr((self.scope, max_sessions, max_commands, per))
        self.recent: dict[bytes, deque[float]] = {}

    def objection(
        self, application: int, command: int, ends: bool, groups: tuple[bytes, ...]
    ) -> tuple[int, str] | None:
        """How many tests the command passed, and what the sender may not do."""
        if self.applications and application not in self.applications:
            name = dictionary.APPLICATIONS.get(application, application)
            return 0, f"send group commands in application {name}"
        if self.commands and command not in self.commands:
            return 1, f"send a group {dictionary.REQUESTS.get(command, f'command {command}')}"
        if ends and not self.terminate:
            return 2, "terminate sessions with a group command"
        for group in groups:
            if not self.groups.match(group):
                return 3, f"send this command to group {printable(group)}"
        return None

    def spend(self, sender: bytes, now: float) -> bool:
        """Count one command, unless the sender has had its share of the last `per` seconds."""
        if not self.max_commands:
            return True
        horizon = now - self.per
        if sender not in self.recent and len(self.recent) >= MAX_SENDERS:
            self.recent = {name: t for name, t in self.recent.items() if t[-1] > horizon}
            if len(self.recent) >= MAX_SENDERS:
                return False  # to forget a sender would lift its limit
        times = self.recent.setdefault(sender, deque())
        while times and times[0] <= horizon:
            times.popleft()
        if len(times) >= self.max_commands:
            return False
        times.append(now)
        return True


def decide(
    permits: Sequence[Permit],
    sender: bytes,
    application: int,
    command: int,
    ends: bool,
    groups: tuple[bytes, ...],
    sessions: int,
    now: float,
) -> Refusal | None:
    """The first permit that covers the whole command decides, by its limits."""
    if not permits:
        return None
    sender = sender.lower()
    who = printable(sender)
    nearest = (-1, "send group commands")
    for permit in permits:
        if not permit.peers.match(sender):
            continue
        objection = permit.objection(application, command, ends, groups)
        if objection is not None:
            nearest = objection if objection[0] > nearest[0] else nearest
        elif 0 < permit.max_sessions < sessions:
            reason = f"the command covers {sessions} sessions; {who} may command at most"
            return Refusal(codes.AUTHORIZATION_REJECTED, f"{reason} {permit.max_sessions}")
        elif not permit.spend(sender, now):
            reason = f"{who} may send at most {permit.max_commands} such group commands"
            return Refusal(codes.TOO_BUSY, f"{reason} in {permit.per:g} s")
        else:
            return None
    return Refusal(codes.AUTHORIZATION_REJECTED, f"{who} may not {nearest[1]}")
