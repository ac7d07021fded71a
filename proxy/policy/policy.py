"""The policy as the rest of the proxy sees it."""

import hashlib
from collections.abc import Sequence

from proxy.policy.facts import Keeper
from proxy.policy.fields import Context
from proxy.policy.lookup import Lookup
from proxy.policy.permits import Join, Permit
from proxy.policy.rewrites import Rewrite, Rewrites
from proxy.policy.routes import Route, Routes
from proxy.policy.rules import Rule
from proxy.policy.translation import Translation, Translator
from proxy.wire import Message, Refusal, codes, printable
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
        joins: Sequence[Join] = (),
        warnings: Sequence[str] = (),
        routes: Sequence[Route] = (),
        rewrites: Sequence[Rewrite] = (),
    ) -> None:
        self.identity = identity
        self.rules = tuple(rules)
        self.permits = tuple(permits)
        self.joins = tuple(joins)
        self.avps = tuple(avps)  # the operator's own, for traces
        self.warnings = list(warnings)  # about its file
        self.translations = len(to_server) + len(to_client)
        self.routes = Routes(routes)
        self.rewrites = Rewrites(rewrites)
        self.steers = bool(routes) or self.rewrites.sets_realm  # it has a say in the server
        self.keeper = Keeper(self.rewrites.kept.union(*[rule.extras for rule in rules]))
        self._by_application = Lookup(identity, [r for r in rules if r.names_application])
        self._lookup = Lookup(identity, rules)
        self._to_server = Translator(identity, to_server)
        self._to_client = Translator(identity, to_client)
        meaning = (
            identity,
            sorted({rule.meaning for rule in rules}),
            self._to_server.meaning,
            self._to_client.meaning,
            [permit.meaning for permit in permits],
            *[join.meaning for join in joins],
            *[route.meaning for route in routes],
            *[rewrite.meaning for rewrite in rewrites],
        )
        self.digest = hashlib.sha256(repr(meaning).encode()).hexdigest()[:16]

    def facts(self, request: Message) -> tuple[bytes, bytes]:
        """The shared and the personal AVPs to keep for the session that this request opens."""
        return self.keeper.facts(request)

    def update(self, shared: bytes, personal: bytes, request: Message) -> tuple[bytes, bytes]:
        """The kept AVPs after a later request: the very same objects where nothing changed.

        Here and in `groups`, `personal` may be packed.
        """
        return self.keeper.update(shared, personal, request)

    def intern(self, shared: bytes) -> bytes:
        """The one object for this `shared`, for sessions that come from the store."""
        return self.keeper.intern(shared)

    def groups(
        self,
        context: Context,
        session_id: bytes,
        shared: bytes,
        personal: bytes,
        by_application: bool = False,
    ) -> frozenset[bytes]:
        """If `by_application`, only the rules that name an application count."""
        lookup = self._by_application if by_application else self._lookup
        return lookup.groups(context, session_id, shared, personal)

    def to_server(self, group: bytes) -> frozenset[bytes]:
        """What a client's group is called towards servers. Empty if it is hidden."""
        return self._to_server.translate(group)

    def to_client(self, group: bytes) -> frozenset[bytes]:
        """What a server's or the policy's group is called towards clients."""
        return self._to_client.translate(group)

    def may_join(self, client: bytes, group: bytes) -> bool:
        """Whether this client may put its sessions in the group."""
        return not self.joins or any(join.allows(client, group) for join in self.joins)

    def most_sessions(
        self, sender: bytes, application: int, command: int, ends: bool, groups: tuple[bytes, ...]
    ) -> int:
        """How many members such a group command may have, or 0 for any number."""
        found = self._permit_for(sender, application, command, ends, groups)
        return found.max_sessions if isinstance(found, Permit) else 0

    def permit(
        self,
        sender: bytes,
        application: int,
        command: int,
        ends: bool,
        groups: tuple[bytes, ...],
        sessions: int,
        now: float,
        link: bytes = b"",
    ) -> Refusal | None:
        """Why a group command may not run, if so. One that may counts towards the rate."""
        if not self.permits:
            return None
        sender = sender.lower()
        who = printable(sender)
        permit = self._permit_for(sender, application, command, ends, groups)
        if isinstance(permit, str):
            return Refusal(codes.AUTHORIZATION_REJECTED, f"{who} may not {permit}")
        if 0 < permit.max_sessions < sessions:
            reason = f"the command covers {sessions} sessions; {who} may command at most"
            return Refusal(codes.AUTHORIZATION_REJECTED, f"{reason} {permit.max_sessions}")
        if not permit.spend(sender, link, now):
            reason = f"{who} may send at most {permit.max_commands} such group commands"
            return Refusal(codes.TOO_BUSY, f"{reason} in {permit.per:g} s")
        return None

    def _permit_for(
        self, sender: bytes, application: int, command: int, ends: bool, groups: tuple[bytes, ...]
    ) -> Permit | str:
        """The first that covers the whole command, or else what the sender may not do."""
        nearest = (-1, "send group commands")
        for permit in self.permits:
            if permit.peers.match(sender):
                objection = permit.objection(application, command, ends, groups)
                if objection is None:
                    return permit
                nearest = objection if objection[0] > nearest[0] else nearest
        return nearest[1]

    def inherit(self, old: "Policy") -> None:
        """A reload resets no count of hits, nor the rate of a permit for the same commands."""
        self.keeper.interned = old.keeper.interned
        recent = {permit.scope: permit.recent for permit in reversed(old.permits)}
        for permit in self.permits:
            permit.recent = recent.pop(permit.scope, permit.recent)
        hits = {route.name: route.hits for route in old.routes.each}
        for route in self.routes.each:
            route.hits = hits.get(route.name, 0)
        hits = {rewrite.name: rewrite.hits for rewrite in old.rewrites.each}
        for rewrite in self.rewrites.each:
            rewrite.hits = hits.get(rewrite.name, 0)

    def new_sessions_only(self, old: "Policy") -> list[str]:
        """The names of the rules that read AVPs which `old` did not keep."""
        names = [rule.name for rule in self.rules if not rule.extras <= old.keeper.extras]
        return list(dict.fromkeys(names))
