"""A table for 80 columns: what is too long for a column stands on lines below its row."""

import sys
from collections.abc import Sequence
from typing import Final, NamedTuple

import click
from rich.cells import cell_len

from proxy.config.errors import escaped

WIDTH: Final = 80

_INDENT: Final = "    "
_WIDEST: Final = 20  # a longer cell shifts its own row, and no other


class Record(NamedTuple):
    cells: Sequence[str | int | None]
    details: Sequence[list[str]] = ()  # the words of each; an id is one, even if it has a space


def print_records(titles: Sequence[str], records: Sequence[Record]) -> None:
    """Lines break between cells and between words only, so that ids can be pasted."""
    rows = [[title.upper() for title in titles], *[list(map(_shown, r.cells)) for r in records]]
    widths = [
        max(size for size in map(cell_len, column) if size <= _WIDEST)
        for column in zip(*rows, strict=True)
    ]
    numeric = [any(isinstance(r.cells[at], int) for r in records) for at in range(len(titles))]

    def lines(row: list[str]) -> list[str]:
        cells = []
        for text, width, right in zip(row, widths, numeric, strict=True):
            padding = " " * (width - cell_len(text))
            cells.append(padding + text if right else text + padding)
        return _fill(cells, "  ", "", _INDENT)

    click.secho("\n".join(lines(rows[0])), bold=True)
    for row, record in zip(rows[1:], records, strict=True):
        details = [line for words in record.details for line in wrapped(words, _INDENT)]
        sys.stdout.write("\n".join([*lines(row), *details]) + "\n")
    sys.stdout.flush()


def wrapped(words: list[str], indent: str = "", width: int = WIDTH) -> list[str]:
    return _fill(list(map(escaped, words)), " ", indent, indent + "  ", width) if words else []


def phrases(*parts: list[str]) -> list[str]:
    """The words of those that have any, with commas between them."""
    words: list[str] = []
    for part in filter(None, parts):
        words = [*words[:-1], words[-1] + ",", *part] if words else part
    return words


def _fill(parts: list[str], gap: str, first: str, later: str, width: int = WIDTH) -> list[str]:
    lines = [first + parts[0]]
    for part in parts[1:]:
        if cell_len(lines[-1] + gap + part.rstrip()) <= width:
            lines[-1] += gap + part
        else:
            lines.append(later + part)
    return [line.rstrip() for line in lines]


def _shown(cell: str | int | None) -> str:
    return f"{cell:,}" if isinstance(cell, int) else escaped(cell or "-")
