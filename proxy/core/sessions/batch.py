"""What the core hands to a store, and gets back from it after a restart."""

from typing import Final

FORMAT: Final = 1
"""The version of everything below, and of what `proxy.core.persistence` puts in entries."""

SessionRecord = tuple[bytes, int, int, int, int, int, int, int, bytes, bytes, bytes, bytes, bytes]
"""id, cohort, flags, number, shift, spent, seen, expires, shared, personal, classes, repeated
and debt, as `proxy.core.sessions.table.Session` explains them."""


class Batch:
    """Changes that are committed together or not at all. `ended` applies before `sessions`."""

    def __init__(self) -> None:
        self.sessions: list[SessionRecord] = []
        self.ended: list[bytes] = []
        self.entries: dict[bytes, bytes | None] = {}  # all that is not a session; None deletes

    def __len__(self) -> int:
        return len(self.sessions) + len(self.ended) + len(self.entries)
