"""Tests on the values of one field. A repeated AVP matches if any of its values does."""

import fnmatch
import hashlib
import re
import zlib
from collections.abc import Iterable
from typing import Final, NamedTuple

from proxy.policy.fields import Avp, Field

UE_PREFIX: Final = 65
"""The length of a /64 as `fields.bits` has it. A UE has all its addresses (TS 23.401 §5.3.1)."""
_IPV6: Final = 129


class Anchors(NamedTuple):
    """A matcher can hold only for a value that is one of `exact`, or has one of `prefixes`."""

    exact: tuple[bytes, ...]
    prefixes: tuple[bytes, ...]


class Globs:
    """Shell patterns: *, ? and [...]."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self.patterns = sorted(set(patterns))
        self._match = re.compile("|".join([fnmatch.translate(p) for p in self.patterns])).match

    def match(self, value: bytes) -> bool:
        return self._match(value.decode("utf-8", "replace")) is not None


class Matcher:
    def __init__(self, meaning: str, anchors: Anchors | None = None) -> None:
        self.meaning = meaning  # the same however the file spells it
        self.anchors = anchors

    def holds(self, values: list[bytes]) -> bool:
        raise NotImplementedError


class Condition(NamedTuple):
    field: Field
    matcher: Matcher
    wording: str  # as the file has it


class OneOf(Matcher):
    def __init__(self, wanted: Iterable[bytes]) -> None:
        self._wanted = frozenset(wanted)
        exact = tuple(sorted(self._wanted))
        super().__init__(f"in {exact}", Anchors(exact, ()))

    def holds(self, values: list[bytes]) -> bool:
        return not self._wanted.isdisjoint(values)


class Prefix(Matcher):
    """Costs one look-up for each length of prefix, however many there are."""

    def __init__(self, wanted: Iterable[bytes]) -> None:
        self._wanted = frozenset(wanted)
        self._lengths = sorted({len(prefix) for prefix in self._wanted})
        prefixes = tuple(sorted(self._wanted))
        super().__init__(f"prefix {prefixes}", Anchors((), prefixes))

    def holds(self, values: list[bytes]) -> bool:
        for value in values:
            for length in self._lengths:
                if value[:length] in self._wanted:
                    return True
        return False


class Networks(Prefix):
    """An IPv6 address also matches the /64 that holds it."""

    def __init__(self, wanted: list[bytes]) -> None:
        super().__init__(wanted)
        self._holders = frozenset([each[:UE_PREFIX] for each in wanted if len(each) == _IPV6])
        self.anchors = Anchors(tuple(self._holders), tuple(self._wanted))

    def holds(self, values: list[bytes]) -> bool:
        return super().holds(values) or not self._holders.isdisjoint(values)


class Range(Matcher):
    """Both ends count, and are as long as the values between them."""

    def __init__(self, pairs: list[tuple[bytes, bytes]]) -> None:
        self._pairs = sorted(set(pairs))
        starts = {_common_start(first, last) for first, last in pairs}
        super().__init__(f"range {self._pairs}", Anchors((), tuple(starts)))

    def holds(self, values: list[bytes]) -> bool:
        for value in values:
            for first, last in self._pairs:
                if len(value) == len(first) and first <= value <= last:
                    return True
        return False


def _common_start(first: bytes, last: bytes) -> bytes:
    return next(first[:n] for n in range(len(first), -1, -1) if last.startswith(first[:n]))


class Listed(Matcher):
    """Millions of numbers or networks, kept as lines in buckets.

    A set would take five times the memory, and stop all traffic as it grows or is freed.
    """

    def __init__(self, entries: Iterable[bytes], networks: bool) -> None:
        self._buckets: dict[int, bytes] = {}
        lengths: set[int] = set()
        digest = 0
        for entry in entries:
            if self._add(entry):
                lengths.add(len(entry))
                digest ^= int.from_bytes(hashlib.blake2b(entry, digest_size=16).digest())
                if len(entry) == _IPV6:
                    self._add(entry[:UE_PREFIX] + b"=")  # as in Networks
        self._lengths = sorted(lengths) if networks else []
        super().__init__(f"listed {digest:x}")

    def holds(self, values: list[bytes]) -> bool:
        for value in values:
            if self._has(value) or (len(value) == UE_PREFIX and self._has(value + b"=")):
                return True
            for length in self._lengths:
                if self._has(value[:length]):
                    return True
        return False

    def _has(self, entry: bytes) -> bool:
        bucket = self._buckets.get(zlib.crc32(entry) & 0xFFFF, b"")
        return b"\n" + entry + b"\n" in bucket and b"\n" not in entry

    def _add(self, entry: bytes) -> bool:
        number = zlib.crc32(entry) & 0xFFFF
        bucket = self._buckets.get(number, b"\n")
        if b"\n" + entry + b"\n" in bucket:
            return False
        self._buckets[number] = bucket + entry + b"\n"
        return True


class Glob(Matcher):
    def __init__(self, patterns: Iterable[str]) -> None:
        self._globs = Globs(patterns)
        starts = {re.split(r"[*?\[\ufffd]", p)[0].encode() for p in self._globs.patterns}
        anchors = Anchors((), tuple(starts)) if all(starts) else None
        super().__init__(f"glob {self._globs.patterns}", anchors)

    def holds(self, values: list[bytes]) -> bool:
        return any(self._globs.match(value) for value in values)


class Present(Matcher):
    def __init__(self) -> None:
        super().__init__("present")

    def holds(self, values: list[bytes]) -> bool:
        return len(values) > 0


class Not(Matcher):
    def __init__(self, matcher: Matcher) -> None:
        super().__init__(f"not ({matcher.meaning})")
        self._matcher = matcher

    def holds(self, values: list[bytes]) -> bool:
        return not self._matcher.holds(values)


class All(Matcher):
    def __init__(self, matchers: list[Matcher]) -> None:
        anchors = [matcher.anchors for matcher in matchers if matcher.anchors]
        meaning = f"all {sorted([matcher.meaning for matcher in matchers])}"
        super().__init__(meaning, anchors[0] if anchors else None)
        self._matchers = matchers

    def holds(self, values: list[bytes]) -> bool:
        return all(matcher.holds(values) for matcher in self._matchers)


class Members(Matcher):
    """One and the same Grouped AVP meets every test. An absent one counts as empty."""

    def __init__(self, tests: list[tuple[Avp, Matcher]]) -> None:
        super().__init__(f"members {sorted([(f.source, m.meaning) for f, m in tests])}")
        self._tests = tests

    def holds(self, values: list[bytes]) -> bool:
        return any(self._holds_for(members) for members in values or [b""])

    def _holds_for(self, members: bytes) -> bool:
        return all(m.holds(field.comparable(field.within(members))) for field, m in self._tests)
