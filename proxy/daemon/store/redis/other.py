"""Another instance's stored state: look sessions up, list them, and erase those that have moved."""

from collections.abc import AsyncGenerator, Callable
from typing import Final

import msgspec

from proxy.core.sessions.record import SessionRecord, cohort_of, key_of
from proxy.daemon.store.redis import keys, lease, reading, scripts
from proxy.daemon.store.redis.channel import Channel

_PAGE: Final = 1000


class OtherStore:
    """Every call raises StoreError."""

    def __init__(self, channel: Channel, identity: str, term: float) -> None:
        self.channel = channel
        self.keys = keys.of(identity)
        self._vigil = lease.Vigil(channel, self.keys, term)

    async def look(self) -> reading.Meta:
        return await reading.look(self.channel, self.keys)

    async def fetch(self, ids: list[bytes]) -> list[tuple[SessionRecord, bytes]]:
        """Those that it has, each with its cohort."""
        found, _ = await self.channel.run(scripts.FETCH, self.keys, _packed(ids))
        if not found:
            await self.look()  # raises the reason
            return []
        records, cohorts = found
        try:
            pairs = zip(reading.records(records), reading.strings(cohorts), strict=True)
            return [(record, bytes(cohort)) for record, cohort in pairs]
        except msgspec.DecodeError:
            raise self._unreadable() from None

    async def scan(
        self, wanted: Callable[[bytes], bool]
    ) -> AsyncGenerator[list[SessionRecord], None]:
        """The sessions whose cohort is `wanted`. Each that is there throughout comes once."""
        if damage := (await self.look()).damage:
            raise reading.damaged(self.channel, self.keys, damage)
        connections = self.channel.connections
        verdicts: dict[int, bool] = {}
        async for entries in reading.entries(self.channel, self.keys, _PAGE):
            for name, value in entries.items():
                if (number := reading.cohort_number(name)) is not None:
                    verdicts[number] = wanted(value)
        seen: set[bytes] = set()
        cursor = None if any(verdicts.values()) else b"0"
        while cursor != b"0":
            (cursor, data), _ = await self.channel.run(scripts.PAGE, self.keys, cursor or 0, _PAGE)
            try:
                page = [record for record in reading.records(data) if key_of(record) not in seen]
            except msgspec.DecodeError:
                raise self._unreadable() from None
            found = [record for record in page if verdicts.get(cohort_of(record))]
            # An instance that is only silent goes on making cohorts.
            if newer := [key_of(record) for record in page if cohort_of(record) not in verdicts]:
                found += [record for record, cohort in await self.fetch(newer) if wanted(cohort)]
            seen.update(key_of(record) for record in found)
            yield found
        if self.channel.connections != connections:  # a cursor means nothing to another server
            raise reading.Changed(f"the connection to {self.channel.url} broke")

    async def erase(self, ids: list[bytes]) -> int | None:
        """How many sessions are left, or None unless calls have shown that nobody has the lease.

        A holder that was only standing still loses the lease, so it loads the state again.
        """
        meta = await self._vigil.look()
        if not self._vigil.is_vacant():
            return None
        arguments = meta.epoch, meta.beat, _packed(ids)
        left, _ = await self.channel.run(scripts.ERASE, self.keys, *arguments)
        return None if left < 0 else int(left)

    def _unreadable(self) -> Exception:
        return reading.damaged(self.channel, self.keys, "a session's record cannot be read")


def _packed(ids: list[bytes]) -> bytes:
    """One argument is far quicker to send than thousands."""
    return b"".join([len(name).to_bytes(4, "little") + name for name in ids])
