"""Keeps a standby's copy of the state current, so that a takeover has nothing to load.

While a standby keeps the stream `log` alive, the holder adds each batch to it. Each has a stamp of
the state before and after it, so a gap shows, and the copy then begins anew. The state itself is
read in pages, each in one script with the batches up to that moment.
"""

from collections.abc import Callable
from enum import Enum
from typing import Final

import trio

from proxy.core.sessions.record import Batch
from proxy.daemon.store.base import Copy, StoreError, Unreachable
from proxy.daemon.store.redis import packing, reading, scripts
from proxy.daemon.store.redis.channel import Channel
from proxy.daemon.store.redis.keys import Keys

_POLL: Final = 0.05
_RETRY: Final = 0.5
_MAX_RETRY: Final = 60.0
_PAGE: Final = 2000


class _Reading(Enum):
    ENTRIES = "entries"
    SESSIONS = "sessions"
    NOTHING = ""


class Follower:
    def __init__(
        self, channel: Channel, keys: Keys, copy: Copy, log: Callable[[str, str], None]
    ) -> None:
        self.channel = channel
        self.entries: dict[bytes, bytes] = {}
        self.is_current = False  # as of its last look
        self._keys = keys
        self._copy = copy
        self._log = log
        self._position = self._stamp = b""  # in the stream
        self._reading, self._cursor = _Reading.ENTRIES, b"0"
        self._connections = 0

    async def run(self) -> None:
        """It may be cancelled at any point, and `catch_up` then goes on from there."""
        delay = _RETRY
        while True:
            try:
                await self.channel.follow()
                if await self._step():
                    if not self.is_current:
                        self._log("info", "standby is current")
                    self.is_current, delay = True, _RETRY
                    await trio.sleep(_POLL)
            except StoreError as error:
                if self.is_current:
                    self._log("warning", f"standby is not current: {error}")
                self.is_current = False
                await trio.sleep(delay)
                # Reading it all again and again would keep a Redis full that is nearly so.
                delay = delay if isinstance(error, Unreachable) else min(2 * delay, _MAX_RETRY)

    async def catch_up(self, epoch: int) -> bool:
        """With the lease taken. Returns whether the copy is the whole stored state."""
        try:
            while self._reading is _Reading.NOTHING:
                if await self._step():
                    meta = await reading.look(self.channel, self._keys)
                    counts = self._copy.count(), len(self.entries)
                    whole = counts == (meta.sessions, meta.entries) and not meta.damage
                    return whole and meta.epoch == epoch
        except StoreError:
            pass  # a load says what is wrong, if anything is
        return False

    async def _step(self) -> bool:
        """Returns whether the copy is current."""
        where = self._position, self._stamp, self._reading.value, self._cursor, _PAGE
        reply, _ = await self.channel.run(scripts.FOLLOW, self._keys, *where)
        if not reply:
            raise Unreachable("the holder does not pass its batches on")
        try:
            return self._apply(*reply)
        except (StoreError, LookupError, ValueError, TypeError) as error:
            self._position, self._reading, self._cursor = b"", _Reading.ENTRIES, b"0"
            raise StoreError(str(error)) from None

    def _apply(
        self, position: bytes, stamp: bytes, batches: bytes, cursor: bytes = b"", page: bytes = b""
    ) -> bool:
        """Without a cursor, more batches wait. Without a position, some are missing."""
        # A cursor means nothing to another server.
        moved = self._cursor != b"0" and self._connections != self.channel.connections
        if not position or moved:
            raise StoreError("it has missed some batches")
        if not self._position:
            self._copy.clear()
            self.entries = {}
        self._position, self._stamp, self._connections = position, stamp, self.channel.connections
        for data in reading.strings(batches):
            batch = packing.unpack(data)
            if self._reading is _Reading.ENTRIES:  # their cohorts may be yet to come
                batch.sessions = []
            self._load(batch)
        if not cursor or self._reading is _Reading.NOTHING:
            return bool(cursor)
        batch = Batch()
        if self._reading is _Reading.ENTRIES:
            flat = list(map(bytes, reading.strings(page)))
            batch.entries.update(zip(flat[::2], flat[1::2], strict=True))
        else:
            batch.sessions = reading.records(self.channel, self._keys, page)
        self._load(batch)
        self._cursor = cursor
        if cursor == b"0":
            first = self._reading is _Reading.ENTRIES
            self._reading = _Reading.SESSIONS if first else _Reading.NOTHING
        return False

    def _load(self, batch: Batch) -> None:
        self._copy.load(batch)
        packing.apply_entries(self.entries, batch)
