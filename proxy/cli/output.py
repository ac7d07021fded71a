"""Tables, JSON and progress bars. A peer's text arrives escaped, and is never read as markup."""

import contextlib
import itertools
import json
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Final

import click
from rich.cells import cell_len

from proxy.config.errors import escaped

Cell = str | int | None

_UNITS: Final = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_MEASURED: Final = 500  # rows that set the widths; later ones are printed as they come
_WIDEST: Final = 64  # one long id must not push every row off the screen


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def print_json_list(items: Iterable[object]) -> None:
    """One list, an item a line, written as it comes. An error leaves it open, and so invalid."""
    separator = "[\n"
    for item in items:
        sys.stdout.write(f"{separator}  {json.dumps(item)}")
        separator = ",\n"
    click.echo("[]" if separator == "[\n" else "\n]")


def print_table(
    titles: Sequence[str],
    rows: Iterable[Sequence[Cell]],
    empty: str = "",
    spare: Sequence[str] = (),
) -> None:
    """A line for each row, never wrapped or cut, so that ids can be pasted and lists can stream.

    The `spare` columns are left out, in their order, until it fits the terminal or 80 columns.
    """
    remaining = iter(rows)
    first = list(itertools.islice(remaining, _MEASURED))
    if not first:
        if empty:
            click.echo(empty, err=True)
        return
    columns = list(zip(titles, *first, strict=True))
    widths = [min(max(cell_len(_shown(cell)) for cell in column), _WIDEST) for column in columns]
    numeric = [any(isinstance(cell, int) for cell in column) for column in columns]
    shown, room = dict(enumerate(widths)), shutil.get_terminal_size().columns
    for title in spare:
        if sum(shown.values()) + 2 * (len(shown) - 1) > room:
            del shown[titles.index(title)]

    def line(row: Sequence[Cell]) -> str:
        cells = []
        for position, width in shown.items():
            text = _shown(row[position])
            padding = " " * (width - (len(text) if text.isascii() else cell_len(text)))
            cells.append(padding + text if numeric[position] else text + padding)
        return "  ".join(cells).rstrip()

    click.secho(line([title.upper() for title in titles]), bold=True)
    for row in itertools.chain(first, remaining):
        sys.stdout.write(line(row) + "\n")
    sys.stdout.flush()


def print_fields(fields: Mapping[str, Cell | list[str]]) -> None:
    """A list takes a line for each of its items. What is None or an empty list is left out."""
    shown = {name: value for name, value in fields.items() if value is not None and value != []}
    width = max(map(len, shown))
    for name, value in shown.items():
        for position, item in enumerate(value if isinstance(value, list) else [value]):
            label = click.style(("" if position else name).ljust(width), bold=True)
            click.echo(f"{label}  {_shown(item)}")


def warn(text: str) -> None:
    click.echo(f"warning: {text}", err=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def duration(seconds: float) -> str:
    whole = max(int(seconds), 0)
    for (large, size), (small, part) in itertools.pairwise(_UNITS.items()):
        if whole >= size:
            return f"{whole // size}{large}{whole % size // part:02}{small}"
    return f"{whole}s"


def ago(moment: float) -> str:
    return f"{duration(time.time() - moment)} ago"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Gives `show(title, done, total)`. Each title is a bar, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda title, done, total: None
        return
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    tasks: dict[str, bars.TaskID] = {}

    def show(title: str, done: int, total: int) -> None:
        if title not in tasks:
            tasks[title] = display.add_task(title)
        display.update(tasks[title], completed=done, total=total)

    with display:
        yield show


def _shown(cell: Cell) -> str:
    if isinstance(cell, int):
        return f"{cell:,}"
    return escaped(cell) if cell else "-"
