"""A session's groups, in two steps.

What follows from the context and the shared AVPs is worked out once, and cached as a plan.
Only rules that read something personal are then tried for each session.
"""

from collections.abc import Sequence
from typing import Final

from proxy.policy.cache import Cache, size_of
from proxy.policy.facts import extras_of
from proxy.policy.fields import Context, Subject
from proxy.policy.index import Index
from proxy.policy.packing import unpack
from proxy.policy.rules import Rule, all_hold, group_id

_NO_RULES: Final[frozenset[Rule]] = frozenset()


class _Plan:
    def __init__(self, groups: frozenset[bytes]) -> None:
        self.groups = groups
        self.settled = False  # nothing personal can add to `groups`
        self.to_try: tuple[Rule, ...] = ()  # personal rules that no index finds
        self.allowed = _NO_RULES  # personal, indexed rules whose shared part holds


class Lookup:
    def __init__(self, identity: str, rules: Sequence[Rule]) -> None:
        self._identity = identity
        self._ids = {rule: group_id(identity, rule.name) for rule in rules if not rule.placeholders}
        self._shared_index = Index()
        self._shared_rest: list[Rule] = []
        self._personal_index = Index()
        self._personal_indexed: set[Rule] = set()
        self._only_personal: set[Rule] = set()  # indexed, and no plan can rule them out
        for rule in rules:
            self._file(rule)
        self._plans: Cache[tuple[Context, bytes], _Plan] = Cache()
        self._outcomes: Cache[frozenset[bytes], frozenset[bytes]] = Cache()

    def _file(self, rule: Rule) -> None:
        if self._personal_index.add(rule, rule.personal_conditions):
            self._personal_indexed.add(rule)
            if not rule.shared_conditions and not rule.extras:
                self._only_personal.add(rule)
                return
        if not self._shared_index.add(rule, rule.shared_conditions):
            self._shared_rest.append(rule)

    def groups(
        self, context: Context, session_id: bytes, shared: bytes, personal: bytes
    ) -> frozenset[bytes]:
        plan = self._plans.entries.get((context, shared))
        if plan is None:
            plan = self._plan(Subject(context, b"", shared, b""))
            self._plans.put((context, shared), plan, len(shared) + size_of(plan.groups))
        if plan.settled:
            return plan.groups
        subject = Subject(context, session_id, shared, unpack(personal))
        more: list[bytes] = []
        for rule in plan.to_try:
            self._try(rule, subject, more)
        if plan.allowed or self._only_personal:
            for rule in self._personal_index.candidates(subject):
                if rule in self._only_personal or rule in plan.allowed:
                    self._try(rule, subject, more)
        return self._intern(plan.groups.union(more)) if more else plan.groups

    def _plan(self, subject: Subject) -> _Plan:
        kept = extras_of(subject.shared)
        holding = [
            rule
            for rule in dict.fromkeys(self._shared_index.candidates(subject) + self._shared_rest)
            if rule.extras <= kept and all_hold(rule.shared_conditions, subject)
        ]
        groups: list[bytes] = []
        for rule in holding:
            if not rule.personal:
                self._try(rule, subject, groups)
        plan = _Plan(self._intern(frozenset(groups)))
        plan.allowed = frozenset(self._personal_indexed.intersection(holding)) or _NO_RULES
        plan.to_try = tuple([r for r in holding if r.personal and r not in plan.allowed])
        plan.settled = not (plan.to_try or plan.allowed or self._only_personal)
        return plan

    def _try(self, rule: Rule, subject: Subject, groups: list[bytes]) -> None:
        if rule.samples(subject.session_id) and all_hold(rule.personal_conditions, subject):
            if rule.placeholders:
                groups += [group_id(self._identity, name) for name in rule.names(subject)]
            else:
                groups.append(self._ids[rule])

    def _intern(self, groups: frozenset[bytes]) -> frozenset[bytes]:
        known = self._outcomes.entries.get(groups)
        return self._outcomes.put(groups, groups, size_of(groups)) if known is None else known
