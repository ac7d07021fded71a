"""One [[group]] rule: its conditions, its share of the sessions, and the names that it gives."""

import hashlib
import zlib
from collections.abc import Sequence
from typing import Final

from proxy.policy.facts import is_adopted
from proxy.policy.fields import Field, Subject
from proxy.policy.matchers import Condition
from proxy.wire.group_avps import MAX_ID_SIZE

MAX_NAMES: Final = 16
"""A template over repeated AVPs gives one session at most this many groups."""

_WHOLE: Final = 1 << 32


def group_id(identity: str, name: str) -> bytes:
    """A Session-Group-Id (RFC 9390 §7.3). One that is too long is cut, and stays distinct."""
    whole = f"{identity};{name}".encode()
    if len(whole) <= MAX_ID_SIZE:
        return whole
    start = whole[: MAX_ID_SIZE - 17].decode("utf-8", "ignore")
    return f"{start}~{hashlib.sha256(whole).hexdigest()[:16]}".encode()


class Rule:
    def __init__(
        self,
        template: Sequence[str | Field],
        conditions: Sequence[Condition] = (),
        percent: float = 100.0,
    ) -> None:
        self.template = list(template)
        self.conditions = list(conditions)
        self.percent = percent
        self.name = "".join([p if isinstance(p, str) else f"{{{p.name}}}" for p in template])
        self.placeholders = [part for part in template if isinstance(part, Field)]
        fields = self.placeholders + [condition.field for condition in conditions]
        self.extras = frozenset([key for field in fields for key in field.extras])
        self.personal = percent < 100 or any(field.personal for field in fields)
        self.shared_conditions = [c for c in conditions if not c.field.personal]
        self.personal_conditions = [c for c in conditions if c.field.personal]
        self.names_application = any(
            c.field.source == "application" and c.matcher.anchors is not None for c in conditions
        )
        self._threshold = round(percent / 100 * _WHOLE)
        self._salt = zlib.crc32(self.name.encode())

    @property
    def meaning(self) -> str:
        names = [(f.source, sorted(f.definition.values.items())) for f in self.placeholders]
        tests = sorted([(c.field.source, c.matcher.meaning) for c in self.conditions])
        return repr((self.name, names, tests, self._threshold))

    def samples(self, session_id: bytes) -> bool:
        """Whether the session is in the percentage. Live groups depend on this exact hash."""
        if self._threshold == _WHOLE:
            return True
        # A CRC is linear, so two rules would draw related samples without the mixing.
        mixed = zlib.crc32(session_id, self._salt)
        mixed = (mixed >> 16 ^ mixed) * 0x45D9F3B & 0xFFFFFFFF
        mixed = (mixed >> 16 ^ mixed) * 0x45D9F3B & 0xFFFFFFFF
        return mixed >> 16 ^ mixed < self._threshold

    def names(self, subject: Subject) -> list[str]:
        """One name for each value of the placeholders; none if one of them has no value."""
        names = [""]
        for part in self.template:
            texts = [part] if isinstance(part, str) else part.texts(subject)[:MAX_NAMES]
            names = [name + text for name in names for text in texts if text][:MAX_NAMES]
        return names


def all_hold(conditions: list[Condition], subject: Subject) -> bool:
    for field, matcher, _ in conditions:
        values = subject.values(field)
        if not matcher.holds(values) or (not values and is_adopted(subject.shared)):
            return False
    return True
