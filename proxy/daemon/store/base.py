"""What every store does: commit a batch at a time, and give everything back after a restart."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Container

import trio

from proxy.config.errors import OperatorError
from proxy.core.sessions.record import Batch, SessionRecord, key_of, with_grant

Rewrite = Callable[[], Awaitable[None]]
Log = Callable[..., None]  # (level, event, **fields)


def ignore(level: str, event: str, **fields: object) -> None:
    """The log of a caller that raises what goes wrong."""


class StoreError(OperatorError):
    """Why the store cannot be opened, read or written."""


class Unreachable(StoreError):
    """Nothing is known to be wrong with the data, so it is worth trying again."""


class Copy(ABC):
    """The state in a standby's memory."""

    @abstractmethod
    def load(self, batch: Batch) -> None:
        """Raises LookupError or ValueError if it does not fit what was loaded before."""

    @abstractmethod
    def count(self) -> int:
        """Its sessions."""

    @abstractmethod
    def clear(self) -> None: ...


class Store(ABC):
    """Call `acquire`, then run `hold` beside everything else, and `aclose` at the end."""

    took_over = False  # another instance held the lease before, and may still be running
    takes_abridged = False  # batches, as `Batch` explains

    async def acquire(self, waiting: Callable[[str], None]) -> None:
        """Wait until this instance is the one to serve. `waiting` hears why it is not yet."""
        return

    async def follow(self, copy: Copy) -> None:
        """Beside `acquire`, and until it is cancelled: keep `copy` current."""
        return

    def is_followed(self) -> bool:
        """Whether that copy is current."""
        return False

    async def catch_up(self) -> bool:
        """After `acquire`. Returns whether that copy is now whole, so that `load` is not needed."""
        return False

    async def hold(self) -> str:
        """Stay the one to serve. Returns, with the reason, if another instance has taken over."""
        await trio.sleep_forever()

    def may_send(self) -> bool:
        """False while another instance may have taken over unnoticed: nothing may go to a peer."""
        return True

    def is_unreachable(self) -> bool:
        """Whether its last call, for a commit or not, failed to reach it."""
        return False

    def is_full(self) -> bool:
        """It still takes changes, but should get no new sessions."""
        return False

    @abstractmethod
    def load(self, loaded: Container[bytes] | None = None) -> AsyncGenerator[Batch, None]:
        """All entries first, then each session once. Read it to the end before any commit.

        A caller that keeps the ids so far in `loaded` saves the store a table of its own.
        """

    @abstractmethod
    async def commit(self, batch: Batch) -> None:
        """All of the batch or none of it. The caller waits for one commit before the next.

        After a StoreError it may be either, so the next commit must include this batch. A store
        may take a very large batch in parts, if what it holds after each can be loaded.
        """

    def commit_nowait(self, batch: Batch) -> bool:
        """Commit if that needs no waiting. Otherwise return False, having done nothing."""
        return False

    async def maintain(self, live: Callable[[], int], rewrite: Rewrite) -> None:
        """Background upkeep. `rewrite` commits each of the `live` sessions again, in slices."""
        return

    async def settled(self) -> None:
        """Wait for any upkeep without which the store lacks something that was committed."""
        return

    @abstractmethod
    async def aclose(self) -> None: ...


class Unsaved:
    """Batches that a store has not taken, folded into one. It cannot outgrow the tables."""

    def __init__(self) -> None:
        self._sessions: dict[bytes, SessionRecord | None] = {}
        self._entries: dict[bytes, bytes | None] = {}
        self._grants: dict[bytes, bytes] = {}  # of the sessions that have no record here

    def __len__(self) -> int:
        return len(self._sessions) + len(self._entries) + len(self._grants)

    def add(self, batch: Batch) -> None:
        for grant, keys in batch.grants.items():
            for key in keys:
                if key not in self._sessions:
                    self._grants[key] = grant
                elif record := self._sessions[key]:
                    self._sessions[key] = with_grant(record, grant)
        self._sessions.update(dict.fromkeys(batch.ended))
        self._sessions.update({key_of(record): record for record in batch.sessions})
        self._entries.update(batch.entries)

    def take(self) -> Batch:
        batch = Batch()
        batch.sessions = [record for record in self._sessions.values() if record is not None]
        batch.ended = [key for key, record in self._sessions.items() if record is None]
        batch.entries = self._entries
        for key, grant in self._grants.items():
            batch.grants.setdefault(grant, []).append(key)
        self._sessions, self._entries, self._grants = {}, {}, {}
        return batch
