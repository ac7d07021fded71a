"""Another instance's stored state: look sessions up, list them, and erase those that have moved."""

from collections.abc import AsyncGenerator, Callable
from typing import Final

from proxy.core.sessions.record import SessionRecord, cohort_of, key_of
from proxy.daemon.store.redis import keys, lease, reading, scripts
from proxy.daemon.store.redis.channel import Channel

_PAGE: Final = 1000


class RemoteStore:
    """Every call raises StoreError."""

    def __init__(self, channel: Channel, identity: str, duration: float) -> None:
        self.channel = channel
        self.keys = keys.of(identity)
        self._monitor = lease.Monitor(channel, self.keys, duration)

    async def look(self) -> reading.Meta:
        return await reading.look(self.channel, self.keys)

    async def fetch(self, ids: list[bytes]) -> list[tuple[SessionRecord, bytes]]:
        """Those that it has, each with its cohort."""
        found, _ = await self.channel.run(scripts.FETCH, self.keys, _packed(ids))
        if not found:
            await self.look()  # raises the reason
            return []
        records = reading.records(self.channel, self.keys, found[0])
        return list(zip(records, map(bytes, reading.strings(found[1])), strict=True))

    async def scan(
        self, wanted: Callable[[bytes], bool], peers: dict[bytes, bytes]
    ) -> AsyncGenerator[list[tuple[SessionRecord, bytes]], None]:
        """The sessions whose cohort is `wanted`. Each that is there throughout comes once.

        Before the first, `peers` is filled with the entries for the instance's peers.
        """
        if damage := (await self.look()).damage:
            raise reading.damaged(self.channel, self.keys, damage)
        connections = self.channel.connections
        cohorts: dict[int, bytes] = {}  # empty if it is not wanted
        async for entries in reading.entries(self.channel, self.keys, _PAGE):
            for name, value in entries.items():
                if (number := reading.cohort_number(name)) is not None:
                    cohorts[number] = value if wanted(value) else b""
                elif name.startswith(b"peer:"):
                    peers[name.removeprefix(b"peer:")] = value
        seen: set[bytes] = set()
        cursor = None if any(cohorts.values()) else b"0"
        while cursor != b"0":
            (cursor, data), _ = await self.channel.run(scripts.PAGE, self.keys, cursor or 0, _PAGE)
            records = reading.records(self.channel, self.keys, data)
            page = [record for record in records if key_of(record) not in seen]
            found = [(r, cohort) for r in page if (cohort := cohorts.get(cohort_of(r)))]
            # An instance that is only silent goes on making cohorts.
            if newer := [key_of(record) for record in page if cohort_of(record) not in cohorts]:
                found += [pair for pair in await self.fetch(newer) if wanted(pair[1])]
            seen.update(key_of(record) for record, _ in found)
            yield found
        if self.channel.connections != connections:  # a cursor means nothing to another server
            raise reading.Changed(f"the connection to {self.channel.url} broke")

    async def erase(self, ids: list[bytes]) -> int | None:
        """How many sessions are left, or None unless calls have shown that nobody has the lease.

        A holder that was only stalled loses the lease, so it loads the state again.
        """
        meta = await self._monitor.look()
        if not self._monitor.is_vacant():
            return None
        arguments = meta.epoch, meta.beat, _packed(ids)
        left, _ = await self.channel.run(scripts.ERASE, self.keys, *arguments)
        return None if left < 0 else int(left)


def _packed(ids: list[bytes]) -> bytes:
    """One argument is far quicker to send than thousands."""
    return b"".join([len(name).to_bytes(4, "little") + name for name in ids])
