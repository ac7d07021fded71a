"""Reads an identity's state. It needs no lease, and changes nothing."""

from collections.abc import AsyncGenerator, AsyncIterator
from operator import itemgetter
from typing import Final, NamedTuple

import msgspec

from proxy.core.sessions.record import FORMAT, Batch, SessionRecord, key_of
from proxy.daemon.store.base import StoreError, Unreachable
from proxy.daemon.store.redis import scripts
from proxy.daemon.store.redis.channel import Channel
from proxy.daemon.store.redis.keys import Keys

_PAGE: Final = 4000
_HEADERS: Final = {0xD9: 2, 0xDA: 3, 0xDB: 5}  # of MessagePack's strings; short ones have 1
_split: Final = msgspec.msgpack.Decoder(list[msgspec.Raw]).decode
_decode: Final = msgspec.msgpack.Decoder(SessionRecord).decode


class Meta(NamedTuple):
    holder: str  # empty once released
    epoch: int  # 0 if nobody is known to have held it
    beat: int
    lease: float
    batch: int
    sessions: int
    entries: int
    damage: str  # to the sessions or entries


class Changed(Unreachable):
    """What was read is not one state."""


def damaged(channel: Channel, keys: Keys, cause: str) -> StoreError:
    return StoreError(
        f"the state in {channel.url} is damaged: {cause}. It has not been changed. Restore a"
        f" backup, or delete the keys {keys.pattern} to start without its sessions."
    )


async def look(channel: Channel, keys: Keys) -> Meta:
    """Raises StoreError if not even the lease can be understood."""
    (size, sessions, entries, flat), _ = await channel.run(scripts.LOOK, keys)
    fields = dict(zip(flat[::2], flat[1::2], strict=True))
    try:
        version = int(fields[b"format"]) if size else FORMAT
        if version > FORMAT:
            raise StoreError(
                f"the state in {channel.url} has format {version}, from a newer dgproxy; this one"
                f" reads format {FORMAT}. It has not been changed: run the newer release."
            )
        names = b"epoch", b"beat", b"lease", b"batch", b"sessions", b"entries"
        epoch, beat, lease, batch, *expected = (int(fields.get(name, 0)) for name in names)
    except (KeyError, ValueError):
        raise damaged(channel, keys, f"{keys.meta.decode()} is not dgproxy's") from None
    damage = ""
    if min(sessions, entries) < 0:
        damage = "one of its keys is not a hash"
    elif [sessions, entries] != expected:
        damage = (
            f"it has {sessions} sessions and {entries} entries,"
            f" not the {expected[0]} and {expected[1]} that were written"
        )
    holder = fields.get(b"holder", b"").decode(errors="replace")
    return Meta(holder, epoch, beat, lease / 1000, batch, sessions, entries, damage)


def strings(data: bytes) -> list[memoryview]:
    """A list that a script has packed. Redis packs each item as text, which it is not."""
    items = [memoryview(raw) for raw in _split(data)]
    return [item[_HEADERS.get(item[0], 1) :] for item in items]


def records(channel: Channel, keys: Keys, data: bytes) -> list[SessionRecord]:
    try:
        return list(map(_decode, strings(data)))
    except msgspec.DecodeError:
        raise damaged(channel, keys, "a session's record cannot be read") from None


def cohort_number(name: bytes) -> int | None:
    return int(name[7:]) if name[:7] == b"cohort:" and name[7:].isdigit() else None


async def entries(channel: Channel, keys: Keys, page: int) -> AsyncIterator[dict[bytes, bytes]]:
    cursor = None
    while cursor != b"0":
        cursor, flat = await channel.call(b"HSCAN", keys.entries, cursor or 0, b"COUNT", page)
        yield dict(zip(flat[::2], flat[1::2], strict=True))


async def read(channel: Channel, keys: Keys) -> AsyncGenerator[Batch, None]:
    """As `Store.load`. Raises Changed if a batch is written or lost meanwhile."""
    before = await look(channel, keys)
    if before.damage:
        raise damaged(channel, keys, before.damage)
    connections = channel.connections  # a cursor means nothing to another server

    async def check_unchanged() -> None:
        after = await look(channel, keys)
        if after._replace(beat=before.beat) != before or channel.connections != connections:
            raise Changed(f"the state in {channel.url} changed while it was being read")

    first = Batch()
    async for some in entries(channel, keys, _PAGE):
        first.entries.update(some)
    await check_unchanged()
    cohorts = set(map(cohort_number, first.entries))
    yield first

    seen: set[bytes] = set()
    page = b"EVAL", scripts.PAGE.source, len(keys), *keys
    request = await channel.send(*page, 0, _PAGE)
    cursor = None
    while cursor != b"0":
        cursor, data = await channel.receive(request)
        if cursor != b"0":
            request = await channel.send(*page, cursor, _PAGE)
        batch = Batch()
        found = records(channel, keys, data)
        if not cohorts.issuperset(map(itemgetter(1), found)):
            await check_unchanged()
            raise damaged(channel, keys, "a session's cohort is missing")
        new = {key_of(r): r for r in found if key_of(r) not in seen}  # HSCAN may repeat
        batch.sessions = list(new.values())
        seen.update(new)
        yield batch
    await check_unchanged()
    if len(seen) != before.sessions:
        raise damaged(channel, keys, "a record is stored under another session's id")
