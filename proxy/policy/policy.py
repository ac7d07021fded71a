"""The policy as the rest of the proxy sees it."""

import hashlib
from collections.abc import Sequence

from proxy.policy.facts import Keeper
from proxy.policy.fields import Context
from proxy.policy.lookup import Lookup
from proxy.policy.permits import Permit
from proxy.policy.rules import Rule
from proxy.policy.translation import Translation, Translator
from proxy.wire import Message, Refusal, codes
from proxy.wire.avp import printable
from proxy.wire.dictionary import Definition

__all__ = ["Context", "Policy"]


class Policy:
    """With only an identity, it assigns no group, translates none and permits everything."""

    def __init__(
        self,
        identity: str,
        rules: Sequence[Rule] = (),
        to_server: Sequence[Translation] = (),
        to_client: Sequence[Translation] = (),
        permits: Sequence[Permit] = (),
        avps: Sequence[Definition] = (),
    ) -> None:
        self.identity = identity
        self.rules = tuple(rules)
        self.permits = tuple(permits)
        self.avps = tuple(avps)  # the operator's own, for traces
        self.translations = len(to_server) + len(to_client)
        self.keeper = Keeper(frozenset([key for rule in rules for key in rule.extras]))
        self._lookup = Lookup(identity, rules)
        self._to_server = Translator(identity, to_server)
        self._to_client = Translator(identity, to_client)
        meaning = (
            identity,
            sorted({rule.meaning for rule in rules}),
            self._to_server.meaning,
            self._to_client.meaning,
            [permit.meaning for permit in permits],
        )
        self.digest = hashlib.sha256(repr(meaning).encode()).hexdigest()[:16]

    def facts(self, request: Message) -> tuple[bytes, bytes]:
        """The shared and the personal AVPs to keep for the session that this request opens."""
        return self.keeper.facts(request)

    def update(self, shared: bytes, personal: bytes, request: Message) -> tuple[bytes, bytes]:
        """The kept AVPs after a later request: the very same objects where nothing changed."""
        return self.keeper.update(shared, personal, request)

    def intern(self, shared: bytes) -> bytes:
        """The one object for this `shared`, for sessions that come from the store."""
        return self.keeper.intern(shared)

    def groups(
        self, context: Context, session_id: bytes, shared: bytes, personal: bytes
    ) -> frozenset[bytes]:
        return self._lookup.groups(context, session_id, shared, personal)

    def to_server(self, group: bytes) -> frozenset[bytes]:
        """What a client's group is called towards servers. Empty if it is hidden."""
        return self._to_server.translate(group)

    def to_client(self, group: bytes) -> frozenset[bytes]:
        """What a server's or the policy's group is called towards clients."""
        return self._to_client.translate(group)

    def permit(
        self,
        sender: bytes,
        application: int,
        command: int,
        ends: bool,
        groups: tuple[bytes, ...],
        sessions: int,
        now: float,
    ) -> Refusal | None:
        """Why a group command may not run, if so. One that may counts towards the rate."""
        if not self.permits:
            return None
        sender = sender.lower()
        who = printable(sender)
        nearest = (-1, "send group commands")
        for permit in self.permits:  # the first that covers the whole command decides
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

    def inherit(self, old: "Policy") -> None:
        """A reload resets no rate limit, as long as its permit covers the same commands."""
        self.keeper.interned = old.keeper.interned
        recent = {permit.scope: permit.recent for permit in reversed(old.permits)}
        for permit in self.permits:
            permit.recent = recent.pop(permit.scope, permit.recent)

    def new_sessions_only(self, old: "Policy") -> list[str]:
        """The names of the rules that read AVPs which `old` did not keep."""
        names = [rule.name for rule in self.rules if not rule.extras <= old.keeper.extras]
        return list(dict.fromkeys(names))
