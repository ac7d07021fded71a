"""Cuts a byte stream into messages (RFC 6733 §3)."""

from typing import Final

from proxy.wire.message import HEADER_SIZE

MAX_MESSAGE_SIZE: Final = 4 << 20
"""What the proxy makes of a message must still fit the 24 bits of the length."""

_FOREIGN_SIZE: Final = 65536


class Framer:
    """Holds at most one message and one chunk. Once `broken` says why, the stream is lost."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.broken = ""
        self.oversized = b""  # the header of the message that passed the limit
        self._buffer = bytearray()
        self._needed = 0

    def feed(self, chunk: bytes) -> list[bytes]:
        """The messages that this chunk completes."""
        frames: list[bytes] = []
        if self.broken:
            return frames
        self.limit = min(self.limit, MAX_MESSAGE_SIZE)
        if self._needed:
            self._buffer += chunk
            if len(self._buffer) < self._needed:
                return frames
            chunk = bytes(self._buffer)
            self._buffer.clear()
            self._needed = 0
        at = 0
        end = len(chunk)
        while at < end:
            length = HEADER_SIZE
            if at + HEADER_SIZE <= end:
                length = chunk[at + 1] << 16 | chunk[at + 2] << 8 | chunk[at + 3]
                if chunk[at] != 1 or not HEADER_SIZE <= length <= self.limit:
                    self._check(chunk[at : at + HEADER_SIZE], length)
                    if self.broken:
                        break
            if at + length > end:
                self._buffer += chunk[at:]
                self._needed = length
                break
            frames.append(chunk[at : at + length])
            at += length
        return frames

    def _check(self, header: bytes, length: int) -> None:
        if header[0] != 1:
            # Another version gets 5011 if its length is believable. Anything else is noise.
            if length & 3 or not HEADER_SIZE <= length <= min(self.limit, _FOREIGN_SIZE):
                self.broken = "the stream is not Diameter"
        elif length < HEADER_SIZE:
            self.broken = f"a message of {length} bytes is shorter than its header"
        else:
            self.broken = f"a message of {length} bytes passes limits.message_size ({self.limit})"
            self.oversized = header


def split(data: bytes) -> list[bytes]:
    """Whole messages of the proxy's own, whatever their size."""
    frames, at = [], 0
    while at < len(data):
        frames.append(data[at : at + int.from_bytes(data[at + 1 : at + 4])])
        at += len(frames[-1])
    return frames
