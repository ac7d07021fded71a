"""Puts SCTP's DATA (RFC 9260) and I-DATA (RFC 8260) chunks in order, each once."""

import struct
from collections.abc import Iterator
from typing import Final, NamedTuple

from proxy.cli.captures import streams
from proxy.cli.captures.omissions import Omissions
from proxy.cli.captures.streams import Piece, Run

_DATA: Final = 0
_I_DATA: Final = 64
_HEADERS: Final = {_DATA: 16, _I_DATA: 20}
_BEGINS: Final = 2
_UNORDERED: Final = 4


class _Chunk(NamedTuple):
    series: object  # chunks of one series join by their numbers
    number: int
    piece: Piece
    cut: bool


class _Association:
    """One direction of it."""

    def __init__(self, ports: tuple[int, int], first: int) -> None:
        self.ports = ports
        self.first = first
        self.chunks: dict[int, _Chunk] = {}  # by TSN, counted from `first`

    def contradicts(self, tsn: int, payload: bytes) -> bool:
        held = self.chunks.get(streams.unwrapped(tsn, self.first))
        return held is not None and streams.differ(held.piece.data, payload)

    def runs(self) -> Iterator[Run]:
        series: dict[object, list[_Chunk]] = {}
        for _, chunk in sorted(self.chunks.items()):
            series.setdefault(chunk.series, []).append(chunk)
        for chunks in series.values():
            run: Run = []
            expected = None
            for chunk in sorted(chunks, key=lambda chunk: chunk.number):
                if run and chunk.number != expected:
                    yield run
                    run = []
                run.append(chunk.piece)
                expected = None if chunk.cut else chunk.number + 1
            yield run


class Sctp:
    def __init__(self) -> None:
        self.kept = 0
        self._associations: list[_Association] = []
        self._current: dict[object, _Association] = {}

    def add(self, packet: int, data: bytes) -> None:
        """Raises ValueError or struct.error at a damaged chunk; those before it are kept."""
        # An association is known by its ports and tag, since it may use several addresses.
        key = struct.unpack_from("!HHI4x", data)
        at = 12
        while at < len(data):
            kind, _, size = struct.unpack_from("!BBH", data, at)
            if size < _HEADERS.get(kind, 4):
                raise ValueError
            if kind in _HEADERS:
                self._add_chunk(packet, key, data[at : at + size])
            at += size + -size % 4

    def _add_chunk(self, packet: int, key: tuple[int, ...], chunk: bytes) -> None:
        kind, flags, size, tsn, stream = struct.unpack_from("!BBHIH", chunk)
        payload = chunk[_HEADERS[kind] :]
        association = self._current.get(key)
        if association is None or association.contradicts(tsn, payload):  # a tag is used again
            association = self._current[key] = _Association((key[0], key[1]), tsn)
            self._associations.append(association)
        place = streams.unwrapped(tsn, association.first)
        # The fragments of a message have consecutive TSNs, except in I-DATA, which numbers them.
        series, number = None, place
        if kind == _I_DATA:
            message, fragment = struct.unpack_from("!II", chunk, 12)
            series, number = (
                (stream, flags & _UNORDERED, message),
                0 if flags & _BEGINS else fragment,
            )
        if place not in association.chunks or association.chunks[place].cut:
            piece = Piece(packet, payload)
            association.chunks[place] = _Chunk(series, number, piece, len(chunk) < size)
            self.kept += 1

    def messages(self, omissions: Omissions) -> Iterator[Piece]:
        for association in self._associations:
            if chunks := association.chunks:
                missing = max(chunks) - min(chunks) + 1 - len(chunks), "SCTP chunk"
                runs = list(association.runs())
                yield from streams.messages(runs, association.ports, missing, omissions)
