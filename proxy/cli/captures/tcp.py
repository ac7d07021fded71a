"""Puts TCP segments in order, each byte once."""

import struct
from collections.abc import Iterator
from typing import Final

from proxy.cli.captures import streams
from proxy.cli.captures.omissions import Omissions
from proxy.cli.captures.streams import Piece, Run

_FIN: Final = 1
_SYN: Final = 2
_RST: Final = 4


class _Stream:
    def __init__(self, ports: tuple[int, int], first: int) -> None:
        self.ports = ports
        self.first = first
        self.segments: list[tuple[int, Piece]] = []  # with its offset from `first`
        self.payloads: dict[int, bytes] = {}  # by sequence number

    def contradicts(self, sequence: int, flags: int, payload: bytes) -> bool:
        """Whether this is another connection on the same ports. Joined files may lack its SYN."""
        if flags & _SYN:
            return sequence != self.first
        held = self.payloads.get(sequence, b"")
        # A keepalive has one byte of any value.
        return min(len(held), len(payload)) > 1 and streams.differ(held, payload)


class Tcp:
    def __init__(self) -> None:
        self.kept = 0
        self._streams: list[_Stream] = []
        self._current: dict[object, _Stream] = {}

    def add(self, packet: int, addresses: bytes, segment: bytes) -> None:
        """Raises ValueError or struct.error if the header is damaged."""
        source, target, sequence, words, flags = struct.unpack_from("!HHI4xBB", segment)
        if not 20 <= (header := (words >> 4) * 4) <= len(segment):
            raise ValueError
        payload = segment[header:]
        # An empty SYN or FIN still shows where the stream begins or ends.
        if flags & _RST or not (payload or flags & (_SYN | _FIN)):
            return
        sequence += bool(flags & _SYN)
        key = addresses, source, target
        stream = self._current.get(key)
        if stream is None or stream.contradicts(sequence, flags, payload):
            stream = self._current[key] = _Stream((source, target), sequence)
            self._streams.append(stream)
        stream.segments.append((streams.unwrapped(sequence, stream.first), Piece(packet, payload)))
        if payload:
            stream.payloads[sequence] = payload
        self.kept += 1

    def messages(self, omissions: Omissions) -> Iterator[Piece]:
        for stream in self._streams:
            stream.segments.sort()
            runs: list[Run] = [[]]
            missing, expected = 0, stream.segments[0][0]
            for start, (packet, payload) in stream.segments:
                if start > expected:
                    missing += start - expected
                    expected = start
                    runs.append([])
                if new := payload[expected - start :]:
                    runs[-1].append(Piece(packet, new))
                    expected += len(new)
            yield from streams.messages(runs, stream.ports, (missing, "byte"), omissions)
