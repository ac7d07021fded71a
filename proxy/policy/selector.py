"""Which routes or rewrites match a message. They read it, and else what its session has kept."""

from collections.abc import Sequence

from proxy.policy.facts import Keeper
from proxy.policy.fields import Context, Subject
from proxy.policy.lookup import Lookup
from proxy.policy.matchers import Condition
from proxy.policy.rules import Rule
from proxy.wire import Message


class Selector:
    def __init__(self, conditions: Sequence[Sequence[Condition]]) -> None:
        self.rules = [Rule([str(position)], each) for position, each in enumerate(conditions)]
        self.extras = frozenset([key for rule in self.rules for key in rule.extras])
        self._keeper = Keeper(self.extras)
        self._lookup = Lookup("", self.rules)

    def subject(self, context: Context, kept: tuple[bytes, bytes], message: Message) -> Subject:
        return Subject(context, message.session_id, *self._keeper.overlaid(*kept, message))

    def matching(self, subject: Subject) -> list[int]:
        """Their positions, in order."""
        ids = self._lookup.groups(
            subject.context, subject.session_id, subject.shared, subject.personal
        )
        return sorted([int(each[1:]) for each in ids])
