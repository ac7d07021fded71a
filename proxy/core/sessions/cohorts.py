"""Sessions with the same two ends and the same groups share a cohort, and a group points to those.

So a session costs one entry however many groups it is in, a union of groups has no duplicates,
and a change to a whole group touches its cohorts, not its million sessions.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Final

from msgspec import msgpack

from proxy.core.apps.base import Profile
from proxy.core.relay import SLICE, Endpoint, Hop, Job
from proxy.core.sessions import membership
from proxy.core.sessions.membership import NO_GROUPS, REWRITES, Change, Groups, Membership
from proxy.core.sessions.session import Cohort, Rewrite, SessionEnds

_NONE: Final[dict[Cohort, None]] = {}


class _Shared:
    """One membership for the cohorts of all hosts that have it."""

    def __init__(self, groups: Membership) -> None:
        self.groups = groups
        self.users = 0


class CohortTable:
    def __init__(self, entries: dict[bytes, bytes | None]) -> None:
        self.cohorts: dict[int, Cohort] = {}
        self.groups: dict[bytes, dict[Cohort, None]] = {}  # by any mention in a membership
        self.listed: dict[bytes, int] = {}  # how many cohorts are currently in each group
        self.by_name: dict[bytes, dict[SessionEnds, None]] = {}  # of either host, or its peer
        self.dirty_cohorts: dict[Cohort, None] = {}
        self.rewrites: deque[tuple[int, Rewrite, list[Cohort]]] = deque()  # under way, by serial
        self.on_rewritten: Callable[[list[Cohort]], None] | None = None
        self._entries = entries
        self._next_cohort = 1
        self._next_rewrite = 1
        self._rewritten = 0  # cohorts of the first in `rewrites`
        self._ends: dict[tuple[Endpoint, Endpoint], SessionEnds] = {}
        self._makers: dict[bytes, Hop] = {}  # whose share of limits.groups each group takes
        self._emptied: dict[Cohort, None] = {}
        self._shared: dict[Membership, _Shared] = {}

    def ends(self, profile: Profile, client: Endpoint, server: Endpoint) -> SessionEnds:
        ends = self._ends.get((client, server))
        return SessionEnds(profile, client, server) if ends is None else ends

    def cohort(self, ends: SessionEnds, groups: Membership) -> Cohort:
        cohort = ends._by_membership.get(groups)
        if cohort is None or cohort._rewrites:
            cohort = self.add_cohort(self._next_cohort, ends, groups)
            self.dirty_cohorts[cohort] = None
        return cohort

    def add_cohort(self, number: int, ends: SessionEnds, groups: Membership) -> Cohort:
        if not ends._cohorts:
            self._ends[ends.client, ends.server] = ends
            for name in _names(ends):
                self.by_name.setdefault(name, {})[ends] = None
        cohort = self.cohorts[number] = Cohort(number, ends, groups)
        self._next_cohort = max(self._next_cohort, number + 1)
        self._emptied[cohort] = ends._cohorts[cohort] = None
        self._index(cohort)
        return cohort

    def reap(self, most: int) -> None:
        """Drop empty cohorts. With a group's last one goes the group (RFC 9390 §4.3)."""
        for _ in range(min(most, len(self._emptied))):
            cohort = self._emptied.popitem()[0]
            if not cohort.sessions:
                self.drop(cohort)
                self.dirty_cohorts[cohort] = None

    def drop(self, cohort: Cohort) -> None:
        self._emptied.pop(cohort, None)
        self._unindex(cohort)
        del self.cohorts[cohort.number], cohort.ends._cohorts[cohort]
        if not cohort.ends._cohorts:
            self._forget(cohort.ends)

    def set_membership(self, cohort: Cohort, groups: Membership) -> None:
        """As the store has it, or is about to."""
        self._unindex(cohort)
        cohort._stored = groups
        self._index(cohort)

    # Finding cohorts

    def cohorts_of(self, groups: Iterable[bytes]) -> list[Cohort]:
        found: dict[Cohort, None] = {}
        for group in groups:
            found.update(self.groups.get(group, _NONE))
        return [cohort for cohort in found if cohort.sessions]

    def cohorts_at(self, host: Endpoint, groups: Groups) -> list[Cohort]:
        """The cohorts of these groups that this client or server knows."""
        if not host.hop.is_server:  # it may be one of thousands in a group
            ends = [e for e in self.ends_of(host.name) if e.is_known_to(host)]
            in_groups = sum([len(self.groups.get(group, _NONE)) for group in groups])
            if sum([len(e._cohorts) for e in ends]) < in_groups:
                own = self.cohorts_between(ends)
                return [c for c in own if membership.mentions(c.membership, groups)]
        return [c for c in self.cohorts_of(sorted(groups)) if c.ends.is_known_to(host)]

    def ends_of(self, name: bytes) -> list[SessionEnds]:
        """Those in which a host, or the peer that leads to it, has this name."""
        return list(self.by_name.get(name, ()))

    def has_cohorts_at(self, host: Endpoint) -> bool:
        return any(e.client is host or e.server is host for e in self.by_name.get(host.name, ()))

    def each_cohort(self) -> Iterator[Cohort]:
        """The table may change meanwhile. To copy a million at once would stop traffic."""
        for ends in {each: None for named in self.by_name.values() for each in named}:
            yield from list(ends._cohorts)

    def cohorts_between(self, ends: Iterable[SessionEnds]) -> list[Cohort]:
        return [cohort for each in ends for cohort in each._cohorts if cohort.sessions]

    # Changing the groups of whole cohorts

    def rewrite(self, cohorts: list[Cohort], change: Change, groups: Groups = NO_GROUPS) -> int:
        """It shows at once in each cohort's `membership`. Returns a serial for `is_rewriting`.

        For many cohorts the indexes and the store follow in slices. Meanwhile the store has the
        change itself, so that a crash cannot leave half of it.
        """
        serial = self._rewrite(cohorts, change, groups)
        if self.on_rewritten is not None:
            self.on_rewritten(cohorts)
        return serial

    def _rewrite(self, cohorts: list[Cohort], change: Change, groups: Groups) -> int:
        if len(cohorts) <= SLICE and not any(cohort._rewrites for cohort in cohorts):
            for cohort in cohorts:
                self._store(cohort, change(cohort.stored, groups))
            return 0
        rewrite, serial = Rewrite(change, groups), self._next_rewrite
        alone = (rewrite,)
        for cohort in cohorts:
            cohort._rewrites = cohort._rewrites + alone if cohort._rewrites else alone
        self._next_rewrite += 1
        self.rewrites.append((serial, rewrite, cohorts))
        stored = change.__name__, sorted(groups), [cohort.number for cohort in cohorts]
        self._entries[b"rewrite:%d" % serial] = msgpack.encode(stored)
        return serial

    def is_rewriting(self, serial: int) -> bool:
        return bool(self.rewrites) and self.rewrites[0][0] <= serial

    def keep_rewriting(self) -> Job:
        while True:
            if not self.rewrites:
                yield False
                continue
            serial, rewrite, cohorts = self.rewrites[0]
            for cohort in cohorts[self._rewritten : self._rewritten + SLICE]:
                cohort._rewrites, cohort._shown = cohort._rewrites[1:], 0
                self._store(cohort, rewrite.change(cohort.stored, rewrite.groups))
            self._rewritten += SLICE
            self._entries[b"rewritten"] = msgpack.encode(self._rewritten)
            if self._rewritten >= len(cohorts):
                self._entries[b"rewrite:%d" % serial] = self._entries[b"rewritten"] = None
                self._rewritten = 0
                self.rewrites.popleft()
            yield True

    def finish_rewrites(self, stored: dict[bytes, bytes]) -> list[Cohort]:
        """Those that were under way at the last stop, from their entries. Returns their cohorts."""
        changed = []
        done = msgpack.decode(stored.pop(b"rewritten", b"\0"), type=int)
        for key in sorted(stored, key=lambda key: int(key.partition(b":")[2])):
            name, ids, numbers = msgpack.decode(
                stored[key], type=tuple[str, list[bytes], list[int]]
            )
            groups = frozenset(ids)
            for cohort in [self.cohorts[n] for n in numbers[done:] if n in self.cohorts]:
                self._store(cohort, REWRITES[name](cohort.stored, groups))
                changed.append(cohort)
            done = 0
        return changed

    def _store(self, cohort: Cohort, groups: Membership) -> None:
        cohort._membership = cohort.stored
        if groups != cohort.stored and cohort.number in self.cohorts:
            self.set_membership(cohort, groups)
            self.dirty_cohorts[cohort] = None

    def _index(self, cohort: Cohort) -> None:
        ends, shared = cohort.ends, self._shared.get(cohort.stored)
        if shared is None:
            shared = self._shared[cohort.stored] = _Shared(cohort.stored)
        shared.users += 1
        groups = cohort._stored = cohort._membership = shared.groups
        ends._by_membership[groups] = cohort
        for group in membership.mentioned(groups):
            if group not in self.groups:
                asked = group in groups.wanted or group in groups.by_client
                maker = ends.client.hop if asked else ends.server.hop
                self.groups[group], self._makers[group] = {}, maker
                maker.groups += 1
            self.groups[group][cohort] = None
        for group in membership.current(groups):
            self.listed[group] = self.listed.get(group, 0) + 1

    def _unindex(self, cohort: Cohort) -> None:
        ends, groups = cohort.ends, cohort.stored
        shared = self._shared[groups]
        shared.users -= 1
        if not shared.users:
            del self._shared[groups]
        if ends._by_membership.get(groups) is cohort:
            del ends._by_membership[groups]
        for group in membership.mentioned(groups):
            del self.groups[group][cohort]
            if not self.groups[group]:
                del self.groups[group]
                self._makers.pop(group).groups -= 1
        for group in membership.current(groups):
            self.listed[group] -= 1
            if not self.listed[group]:
                del self.listed[group]

    def _forget(self, ends: SessionEnds) -> None:
        self._ends.pop((ends.client, ends.server), None)
        for name in _names(ends):
            del self.by_name[name][ends]
            if not self.by_name[name]:
                del self.by_name[name]


def _names(ends: SessionEnds) -> set[bytes]:
    return {ends.client.name, ends.client.hop.name, ends.server.name, ends.server.hop.name}
