"""The policy as the rest of the proxy sees it."""

import hashlib
from collections.abc import Sequence

from proxy.policy.facts import Keeper
from proxy.policy.fields import Context
from proxy.policy.lookup import Lookup
from proxy.policy.permits import Permit, decide
from proxy.policy.rules import Rule
from proxy.policy.translation import Translation, Translator
from proxy.wire.avp import Refusal
from proxy.wire.dictionary import Definition
from proxy.wire.message import Message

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
        return decide(self.permits, sender, application, command, ends, groups, sessions, now)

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
