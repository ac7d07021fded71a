"""Finds the few rules that may match a session, without trying each."""

from proxy.policy.fields import Field, Subject
from proxy.policy.matchers import Condition
from proxy.policy.rules import Rule


class _FieldIndex:
    def __init__(self, field: Field) -> None:
        self.field = field
        self.exact: dict[bytes, list[Rule]] = {}
        self.prefixes: dict[bytes, list[Rule]] = {}
        self.lengths: list[int] = []


class Index:
    def __init__(self) -> None:
        self._fields: dict[str, _FieldIndex] = {}

    def add(self, rule: Rule, conditions: list[Condition]) -> bool:
        """File the rule under the condition that fewest others share. False if none will do."""
        usable = [condition for condition in conditions if condition.matcher.anchors]
        if not usable:
            return False
        field, matcher, _ = min(usable, key=self._crowding)
        assert matcher.anchors
        index = self._fields.setdefault(field.source, _FieldIndex(field))
        for value in matcher.anchors.exact:
            index.exact.setdefault(value, []).append(rule)
        for prefix in matcher.anchors.prefixes:
            index.prefixes.setdefault(prefix, []).append(rule)
            if len(prefix) not in index.lengths:
                index.lengths.append(len(prefix))
        return True

    def _crowding(self, condition: Condition) -> int:
        index = self._fields.get(condition.field.source)
        anchors = condition.matcher.anchors
        if index is None or anchors is None:
            return 0
        exact = sum([len(index.exact.get(value, ())) for value in anchors.exact])
        return exact + sum([len(index.prefixes.get(prefix, ())) for prefix in anchors.prefixes])

    def candidates(self, subject: Subject) -> list[Rule]:
        """Every filed rule that matches, and perhaps others. A rule may come twice."""
        found: list[Rule] = []
        for index in self._fields.values():
            for value in subject.values(index.field):
                if (rules := index.exact.get(value)) is not None:
                    found += rules
                for length in index.lengths:
                    if (rules := index.prefixes.get(value[:length])) is not None:
                        found += rules
        return found
