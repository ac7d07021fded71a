"""Results as the operator gives and reads them."""

import difflib
from collections.abc import Callable

import click

from proxy.daemon.handler import Item
from proxy.wire import results

_KNOWN = {results.shortest(name): name for of in results.NAMES.values() for name in of.values()}


def result_option(text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--result", metavar="NUMBER|NAME", callback=_check, shell_complete=_complete, help=text
    )


def result_text(item: Item) -> str:
    """An older proxy's operation has no `vendor`."""
    return results.text(item["result"], item.get("vendor") or 0)


def result_name(item: Item) -> str | None:
    return results.name(item["result"], item.get("vendor") or 0)


def _check(context: click.Context, parameter: click.Parameter, sought: str | None) -> str | None:
    try:
        if sought is not None:
            results.finder(sought)
    except ValueError as error:
        close = difflib.get_close_matches(results.shortest(sought or ""), _KNOWN, 1)
        hint = f'; did you mean "{_KNOWN[close[0]]}"?' if close else ""
        raise click.BadParameter(f"{error}{hint}") from None
    return sought


def _complete(context: click.Context, parameter: click.Parameter, begun: str) -> list[str]:
    return sorted({name for name in (*_KNOWN, *_KNOWN.values()) if name.startswith(begun.upper())})
