"""Batches as the bytes of one segment of the state folder's journal, which is a run of frames.

A frame is a batch: the sizes of its two parts and their CRC-32, each in 32 bits little-endian,
then its entries and its `Changes`, both as MessagePack. The CRC starts from the segment's number.
A full segment ends with a frame that repeats all its entries, so that those can be read without
the sessions. In place of changes it has b"end", and its own offset in 64 bits.

Light traffic makes a frame of each message, so this is part of the compiled core.
"""

from collections.abc import Iterator
from typing import Final
from zlib import crc32

from librt.strings import BytesWriter, read_u32_le, write_u32_le
from msgspec import msgpack

from proxy.core.sessions.record import Batch, Changes

Entries = dict[bytes, bytes | None]

OFFSET_SIZE: Final = 8
_HEADER_SIZE: Final = 12
_END: Final = b"end"
_DECODED_AT_ONCE: Final = 1 << 14  # bytes

_encode: Final = msgpack.Encoder().encode
_decode_changes: Final = msgpack.Decoder(Changes).decode
_decode_entries: Final = msgpack.Decoder(Entries).decode


def of_batch(batch: Batch, segment: int) -> bytes:
    return _frame(
        _encode(batch.entries) if batch.entries else b"", _encode(batch.changes()), segment
    )


def of_end(entries: Entries, offset: int, segment: int) -> bytes:
    return _frame(_encode(entries), _END + offset.to_bytes(OFFSET_SIZE, "little"), segment)


def _frame(entries: bytes, changes: bytes, segment: int) -> bytes:
    body, header = entries + changes, BytesWriter()
    write_u32_le(header, len(entries))
    write_u32_le(header, len(changes))
    write_u32_le(header, crc32(body, segment))
    return header.getvalue() + body


class Frames:
    """Those in `data`, as far as they are sound. To decode one may raise msgspec's DecodeError."""

    def __init__(self, data: bytes, segment: int) -> None:
        self.size = 0
        self._entries: list[bytes] = []
        self._changes: list[bytes] = []
        while (start := self.size + _HEADER_SIZE) <= len(data):
            entries: int = read_u32_le(data, self.size)
            changes: int = read_u32_le(data, self.size + 4)
            crc: int = read_u32_le(data, self.size + 8)
            body = data[start : start + entries + changes]
            if len(body) < entries + changes or crc32(body, segment) != crc:
                break
            if entries:
                self._entries.append(body[:entries])
            self._changes.append(body[entries:] if entries else body)
            self.size = start + len(body)
        self.is_complete = bool(self._changes) and self._changes[-1].startswith(_END)
        if self.is_complete:
            self._changes.pop()

    def entries(self) -> Entries:
        merged: Entries = {}
        for encoded in self._entries:
            merged.update(_decode_entries(encoded))
        return merged

    def changes(self) -> Iterator[list[Changes]]:
        """Newest first, and many small ones at a time."""
        decoded: list[Changes] = []
        size = 0
        for encoded in reversed(self._changes):
            decoded.append(_decode_changes(encoded))
            size += len(encoded)
            if size >= _DECODED_AT_ONCE:
                yield decoded
                decoded, size = [], 0
        yield decoded
