"""Makes one reply of the instances' replies."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Final

from proxy.core.entrance import Core
from proxy.daemon.cluster.scatter_gather import ScatterGather
from proxy.daemon.control import names
from proxy.daemon.control.slices import slices
from proxy.daemon.handler import (
    ControlError,
    Item,
    Items,
    Reply,
    Unavailable,
)
from proxy.wire import codes

_COUNTS: Final = ("sessions", "succeeded", "failed", "skipped", "ended", "still_up")
_OUTCOMES: Final = ("with_policy", "without_policy")  # of a refresh


async def groups_in_force(core: Core, scatter: ScatterGather, groups: list[str]) -> list[bytes]:
    """A preview first applies each instance's policy, which may give a group its sessions."""
    await scatter.ask("preview", groups=[], ends=True)
    return await resolve(core, scatter, groups)


async def resolve(core: Core, scatter: ScatterGather, groups: list[str]) -> list[bytes]:
    """Raises ControlError unless each has a session at some instance."""
    candidates = {name: names.group_ids(core, name) for name in groups}
    found = await scatter.ask("known", ids=[g for ids in candidates.values() for g in ids])
    known = {group for reply in found.values() for group in reply["ids"]}
    try:
        return [
            next((g for g in ids if g in known), None) or names.group(core, name)
            for name, ids in candidates.items()
        ]
    except ControlError as error:
        left_out = [
            f"{item['gap']} is left out: {item['reason']}" for item in await scatter.left_out()
        ]
        raise type(error)(*error.problems, *left_out) from None


async def operation(scatter: ScatterGather, command: str, arguments: Mapping[str, Item]) -> Reply:
    """As `operations.follow`, for a command that runs at each of these instances."""
    parts: dict[str, Item] = {}
    failures: Items = []  # as many as the instances themselves hold
    async with contextlib.aclosing(scatter.each(command, arguments)) as replies:
        async for instance, items in replies:
            for item in items:
                if "session" in item:
                    failures.append(item)
                else:
                    parts[instance] = item
            # Not before all have been heard, since Ctrl-C cancels the parts that it knows of.
            ready = parts and parts.keys() >= arguments.keys() - scatter.unreached.keys()
            yield [_merged(parts) | {"state": "running"}] if ready else []
    left_out = await scatter.left_out()
    if not parts:
        raise Unavailable(*[f"{item['gap']}: {item['reason']}" for item in left_out])
    yield [*left_out, _merged(parts, whole=not left_out)]
    for items in slices(failures):
        yield items


def total(items: Iterable[Item]) -> Item:
    """Counts and tallies add up, and the rest is the first item's."""
    total: dict[str, Any] = {}
    for item in items:
        for key, value in item.items():
            if isinstance(value, int):
                total[key] = total.get(key, 0) + value
            elif isinstance(value, dict):
                total[key] = Counter(total.get(key)) + Counter(value)
            else:
                total.setdefault(key, value)
    return total


def _merged(parts: dict[str, Item], *, whole: bool = True) -> Item:
    """The instances' parts as one. It has the id that the first of them has."""
    instance, first = next(iter(parts.items()))
    keys = [*_COUNTS, *[key for key in _OUTCOMES if key in first]]
    counts = {key: sum(part.get(key, 0) for part in parts.values()) for key in keys}
    states = {part["state"] for part in parts.values()}
    result = codes.SUCCESS
    if not whole or any(part["result"] != codes.SUCCESS for part in parts.values()):
        result = codes.LIMITED_SUCCESS if counts["succeeded"] else codes.UNABLE_TO_COMPLY
    return first | {
        **counts,
        "state": "cancelled" if "cancelled" in states else "done",
        "result": result,
        "seconds": max(part["seconds"] for part in parts.values()),
        "instance": instance,
        "parts": {name: part["id"] for name, part in parts.items()},
    }
