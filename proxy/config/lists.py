"""Reads one column of a list as people save it: from a spreadsheet, a database or an editor."""

import csv
import io
import itertools
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Final, NamedTuple

from proxy.config.document import encoding_of
from proxy.config.errors import escaped, nearest, shown

MAX_ROWS: Final = 5_000_000
_MAX_LINE: Final = 1 << 16
_HEAD: Final = 50  # lines, among which the header and the first entry are sought
_SEPARATORS: Final = "\t;,| "
_DATE: Final = r"\s*(\d{4}[-/.]\d\d[-/.]\d\d|\d\d[-/.]\d\d[-/.]\d{4})( [\d:]+)?\s*$"
_TITLES: Final = {
    "imsi": "imsis?|supi",
    "msisdn": "msisdns?|phone|mobile|e164|gpsi",
    "imei": "imeis?|imeisv|pei",
    "plmn": "plmns?|mccmnc",
    "address": "ip|ipv4|ipv6|address(es)?|networks?|subnets?|cidr|prefix(es)?",
    "iccid": "iccids?",
}
_NOT_TEXT: Final = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")

Row = list[str]


class Column(NamedTuple):
    kind: str  # a key of _TITLES
    chosen: str | int | None  # by its title, or its position from 1
    parse: Callable[[str], list[bytes]]  # raises ValueError


class _Layout(NamedTuple):
    separator: str
    first: int  # the row of the first entry
    position: int


def read(path: Path, column: Column, warn: Callable[[str], None]) -> Iterator[bytes]:
    """Each entry, parsed. Raises ValueError with the file, the line and the cause."""
    try:
        with path.open("rb") as file:
            start = file.peek(4)[:4]
            if start.startswith(_NOT_TEXT):
                raise ValueError("it is a workbook or an archive; save the list as CSV")
            text = io.TextIOWrapper(file, encoding_of(start) or "utf-8", "replace")
            yield from _entries(_lines(text), column, lambda cause: warn(f"{path.name}: {cause}"))
    except OSError as error:
        raise ValueError(f"cannot read {escaped(str(path))}: {error.strerror}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{escaped(path.name)}: {error}") from None


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    for number in range(1, MAX_ROWS + 1):
        line = text.readline(_MAX_LINE)
        if not line:
            return
        if len(line) == _MAX_LINE:
            raise ValueError(f"line {number} is longer than {_MAX_LINE >> 10} KiB")
        if number % 128 == 0:
            time.sleep(0)  # a reload reads in a thread, and traffic needs the interpreter
        yield line.lstrip("\ufeff\x1a")
    if text.read(1):
        raise ValueError(f"it has more than {MAX_ROWS:,} lines")


def _entries(lines: Iterator[str], column: Column, warn: Callable[[str], None]) -> Iterator[bytes]:
    head = list(itertools.islice(lines, _HEAD))
    separator, first, position = _layout(head, column)
    reader = csv.reader(itertools.chain(head, lines), delimiter=separator, skipinitialspace=True)
    found = blank = line = 0
    for index, row in enumerate(reader):
        begun, line = line + 1, reader.line_num
        if index < first or _is_blank(row):
            continue
        if line - begun > _HEAD or (line > begun and row[-1].endswith("\n")):
            raise ValueError(f'line {begun}: a " has no partner')
        cell = _cell(row, position)
        try:
            yield from column.parse(cell) if cell else ()
        except ValueError as error:
            raise ValueError(f"line {begun}: {error}") from None
        found, blank = found + bool(cell), blank + (not cell)
    if blank:
        warn(f"column {position + 1} is empty in {blank:,} of its rows")
    elif not found:
        warn("it has no entries")


def _cell(row: Row, position: int) -> str:
    """A dash stands for no value."""
    return row[position].strip().strip("-") if position < len(row) else ""


def _is_numeric(cell: str) -> bool:
    """An entry, or one with a fault, and so no title."""
    digits, letters = sum(map(str.isdigit, cell)), sum(map(str.isalpha, cell))
    return digits > 3 * letters and not re.match(_DATE, cell)


def _is_blank(row: Row) -> bool:
    text = "".join(row).lstrip()
    return not text or text[0] == "#"


def _layout(head: list[str], column: Column) -> _Layout:
    """The separator that most lines have is tried first, and a space last."""
    counts = {sign: sum(sign in line for line in head) for sign in _SEPARATORS[:-1]}
    signs = [*sorted(filter(counts.__getitem__, counts), key=lambda s: -counts[s]), "\t", " "]
    tables = [(s, list(csv.reader(head, delimiter=s, skipinitialspace=True))) for s in signs]
    for find in _by_title, _by_values:
        for sign, rows in tables:
            if found := find(rows, column):
                return _Layout(sign, *found)
    rows = tables[0][1]
    if isinstance(column.chosen, str):
        headers = itertools.takewhile(lambda row: not any(map(_is_numeric, row)), rows)
        hint = nearest(column.chosen, [cell for row in headers for cell in row if cell])
        raise ValueError(f"no column has the title {shown(column.chosen)}{escaped(hint)}")
    for index, row in enumerate(rows):  # so that the entry's own fault is reported
        for position, cell in enumerate(row):
            if _is_numeric(cell) and len(cell) > 4:
                return _Layout(signs[0], index, (column.chosen or position + 1) - 1)
    raise ValueError(f"no {column.kind.upper()} is in its first {_HEAD} lines")


def _by_title(rows: list[Row], column: Column) -> tuple[int, int] | None:
    """A title counts if a number or nothing is below it. Otherwise it is the whole list's."""
    if isinstance(column.chosen, int):
        return None
    for index, row in enumerate(rows):
        below = next((other for other in rows[index + 1 :] if not _is_blank(other)), [])
        named = [at for at, cell in enumerate(row) if _is_title(cell, column)]
        cells = {at: _cell(below, at) for at in named}
        named = [at for at, cell in cells.items() if _may_follow_title(cell, row, below, column)]
        if named and not any(_has_entry(earlier, named[0], column) for earlier in rows[1:index]):
            return index + 1, _only(named)
    return None


def _may_follow_title(cell: str, header: Row, below: Row, column: Column) -> bool:
    if len(header) < len(below) and len(header) == 1:
        return False
    is_chosen = column.chosen is not None
    return not cell or is_chosen or _is_entry(cell, column) or _is_numeric(cell)


def _by_values(rows: list[Row], column: Column) -> tuple[int, int] | None:
    if isinstance(column.chosen, str):
        return None
    for index, row in enumerate(rows):
        allowed = range(len(row)) if column.chosen is None else [column.chosen - 1]
        fitting = [at for at in allowed if _has_entry(row, at, column)]
        if fitting:
            position = _only(fitting)
            for earlier, above in enumerate(rows[:index]):
                title = _cell(above, position)
                if _is_numeric(title) and not _is_blank(above):
                    return earlier, position  # an entry with a fault, and no title
                others = [kind for kind in _TITLES if _names(title, kind)]
                if others and column.kind not in others and column.chosen is None:
                    cause = f"column {position + 1} is {shown(title)}, not {column.kind.upper()}"
                    raise ValueError(f"{cause}; choose one with column = ...")
            return index, position
    return None


def _only(positions: list[int]) -> int:
    if len(positions) > 1:
        which = " and ".join(str(position + 1) for position in positions[:3])
        raise ValueError(f"columns {which} may be meant; choose one with column = ...")
    return positions[0]


def _is_title(cell: str, column: Column) -> bool:
    if isinstance(column.chosen, str):
        return cell.strip().casefold() == column.chosen.casefold()
    return _names(cell, column.kind) and not _is_entry(cell, column)


def _names(title: str, kind: str) -> bool:
    return re.search(f"(?<![a-z])({_TITLES[kind]})(?![a-z])", title.lower()) is not None


def _has_entry(row: Row, position: int, column: Column) -> bool:
    return position < len(row) and not _is_blank(row) and _is_entry(row[position], column)


def _is_entry(cell: str, column: Column) -> bool:
    if re.match(_DATE, cell):
        return False  # a date has as many digits as a short MSISDN
    try:
        return bool(cell.strip() and column.parse(cell.strip()))
    except ValueError:
        return False
