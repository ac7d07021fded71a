"""Groups under other names on the other side (RFC 9390 §5): renamed, merged, split or hidden."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from proxy.policy.cache import Cache
from proxy.policy.matchers import Globs
from proxy.policy.rules import group_id


class GroupPatterns:
    """Globs of the form owner;name, the owner in any case. A name alone is any owner's."""

    def __init__(self, patterns: Iterable[str]) -> None:
        pairs = [p.split(";", 1) if ";" in p else ["*", p] for p in patterns]
        self.patterns = sorted({(owner.lower(), name) for owner, name in pairs})
        self._globs = [(Globs([owner]), Globs([name])) for owner, name in self.patterns]

    def match(self, group: bytes) -> bool:
        owner, _, name = group.partition(b";")
        owner = owner.lower()
        return any(names.match(name) and owners.match(owner) for owners, names in self._globs)


class Translation(NamedTuple):
    groups: GroupPatterns
    names: tuple[str, ...]  # of groups that the proxy owns


class Translator:
    """The first translation that matches a group decides."""

    def __init__(self, identity: str, translations: Sequence[Translation]) -> None:
        self._table = [
            (groups, frozenset([group_id(identity, name) for name in names]))
            for groups, names in translations
        ]
        self._known: Cache[bytes, frozenset[bytes]] = Cache()
        self.meaning = repr([(groups.patterns, sorted(ids)) for groups, ids in self._table])

    def translate(self, group: bytes) -> frozenset[bytes]:
        if not self._table:
            return frozenset((group,))
        found = self._known.entries.get(group)
        if found is None:
            matching = (ids for groups, ids in self._table if groups.match(group))
            found = self._known.put(group, next(matching, frozenset((group,))), len(group))
        return found
