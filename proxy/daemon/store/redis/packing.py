"""A batch as the one argument that the script takes apart.

It has four lists: Session-Ids to delete, Session-Ids and their records in turn, and the same two
for entries. First come the lists' lengths, and then each item after its size, all in 32 bits.
"""

import struct
from collections.abc import Iterator
from itertools import chain
from operator import itemgetter
from typing import Final

import msgspec

from proxy.core.sessions.record import Batch, SessionRecord

PART_RECORDS: Final = 2000  # Redis serves nobody else while a script runs
PART_BYTES: Final = 4 << 20

_encode: Final = msgspec.msgpack.Encoder().encode
_decode: Final = msgspec.msgpack.Decoder(SessionRecord).decode
_counts: Final = struct.Struct("<4I")
_size: Final = struct.Struct("<I").pack
_id: Final = itemgetter(0)

Entries = list[tuple[bytes, bytes]]


def parts(batch: Batch) -> Iterator[bytes]:
    """Nearly always one. After any of several, each stored session still has its cohort."""
    written = [(key, value) for key, value in batch.entries.items() if value is not None]
    deleted = [key for key, value in batch.entries.items() if value is None]
    if len(batch) <= PART_RECORDS:
        yield from _packed(written, batch.ended, batch.sessions, deleted)
        return
    for at in range(0, len(written), PART_RECORDS):
        yield from _packed(written[at : at + PART_RECORDS], [], [], [])
    for at in range(0, len(batch.ended), PART_RECORDS):
        yield from _packed([], batch.ended[at : at + PART_RECORDS], [], [])
    for at in range(0, len(batch.sessions), PART_RECORDS):
        yield from _packed([], [], batch.sessions[at : at + PART_RECORDS], [])
    for at in range(0, len(deleted), PART_RECORDS):
        yield from _packed([], [], [], deleted[at : at + PART_RECORDS])


def unpack(data: memoryview) -> Batch:
    """Raises ValueError if it is damaged."""
    if len(data) < _counts.size:
        raise ValueError("a batch is cut short")
    lists, at = [], _counts.size
    for count in _counts.unpack_from(data):
        items = []
        for _ in range(min(count, len(data))):
            start = at + 4
            at = start + int.from_bytes(data[at:start], "little")
            items.append(data[start:at])
        lists.append(items)
    if at != len(data):
        raise ValueError("a batch has the wrong length")
    ended, changed, deleted, written = lists
    batch = Batch()
    batch.ended, batch.sessions = list(map(bytes, ended)), list(map(_decode, changed[1::2]))
    batch.entries = dict.fromkeys(map(bytes, deleted))
    batch.entries.update(zip(map(bytes, written[::2]), map(bytes, written[1::2]), strict=True))
    return batch


def apply_entries(entries: dict[bytes, bytes], batch: Batch) -> None:
    for key, value in batch.entries.items():
        if value is None:
            entries.pop(key, None)
        else:
            entries[key] = value


def _packed(
    written: Entries, ended: list[bytes], sessions: list[SessionRecord], deleted: list[bytes]
) -> Iterator[bytes]:
    changed = [b""] * (2 * len(sessions))  # filled with no Python code run for each record
    changed[::2] = map(_id, sessions)
    changed[1::2] = map(_encode, sessions)
    items = [*ended, *changed, *deleted, *chain.from_iterable(written)]
    sized = [b""] * (2 * len(items))
    sized[::2] = map(_size, map(len, items))
    sized[1::2] = items
    data = b"".join(sized)
    if len(data) <= PART_BYTES or len(written) + len(sessions) < 2:
        counts = len(ended), len(changed), len(deleted), 2 * len(written)
        yield _counts.pack(*counts) + data
    elif sessions:
        half = len(sessions) // 2
        yield from _packed(written, ended, sessions[:half], [])
        yield from _packed([], [], sessions[half:], deleted)
    else:
        half = len(written) // 2
        yield from _packed(written[:half], [], [], [])
        yield from _packed(written[half:], ended, [], deleted)
