"""What each route does: it calls the handlers as its command does, and gives the same JSON."""

from collections.abc import Awaitable, Callable, Iterable
from itertools import islice
from typing import Any, Final
from urllib.parse import urlencode

import trio

from proxy.daemon.api.calls import Answer, Call, first, json_list, json_with_list
from proxy.daemon.api.problems import Problem
from proxy.daemon.control.views import MAX_SORTED
from proxy.daemon.handler import Item, Items, Reply
from proxy.wire import results

_SLICE: Final = 500  # items, which take under a millisecond to encode

Action = Callable[..., Awaitable[Answer]]


def one(command: str, /, **fixed: object) -> Action:
    async def action(call: Call, **given: Any) -> Answer:
        return Answer(await call.one(command, **fixed, **given))

    return action


def listing(command: str) -> Action:
    async def action(call: Call, limit: int | None = None, **given: Any) -> Answer:
        return Answer(json_list(call.reply(command, **given), limit=limit))

    return action


async def enable(call: Call, name: str, local: bool = False) -> Answer:
    await call.one("drain", name=name, draining=False, local=local)
    return Answer(await call.one("enable", name=name, enabled=True))


async def failures(call: Call, **given: Any) -> Answer:
    newest_first = await _all(call.reply("failures", **given))
    return Answer(json_list(_sliced(reversed(newest_first))))


async def operations(call: Call, **given: Any) -> Answer:
    return Answer(json_list(call.reply("operations", **given), _named))


async def operation(call: Call, **given: Any) -> Answer:
    reply = call.reply("operation", **given)
    summary, *members = await first(reply)
    return Answer(json_with_list(_named(summary), "failures", _chained(members, reply)))


def group_command(**kind: bool) -> Action:
    async def action(
        call: Call,
        name: str,
        other_groups: Iterable[str] = (),
        dry_run: bool = False,
        rate: float = 0.0,
        local: bool = False,
    ) -> Answer:
        given = {"groups": [name, *other_groups], "local": local, **kind}
        # The command itself names the instances that are left out only when it is over.
        plan = await call.one("preview", **given)
        if not plan["sessions"]:
            causes = [
                f"{application} has no re-authorization; refresh the group instead"
                for application in plan["unsupported"]
            ]
            raise Problem(409, "no session of the group can be sent this command", *causes)
        if dry_run:
            return Answer(plan)
        begun = await _begun(call, call.reply("command", rate=rate, **given))
        return Answer(begun, _location(begun))

    return action


def override_command(command: str) -> Action:
    async def action(call: Call, dry_run: bool = False, **given: Any) -> Answer:
        reply = call.reply(command, dry_run=dry_run, **given)
        [override] = await first(reply)
        if dry_run:
            return Answer(override)
        begun = await _begun(call, reply)
        return Answer(override | {"operation": begun}, _location(begun))

    return action


async def reload(call: Call, dry_run: bool = False, now: bool = False, rate: float = 0.0) -> Answer:
    if rate and not now:
        raise Problem(400, "rate: it needs now")
    if dry_run:
        report, *groups = await _all(call.reply("dry_run"))
        if len(groups) <= MAX_SORTED:
            groups.sort(key=lambda group: group["id"])
        return Answer(json_with_list(report, "groups", _sliced(groups)))
    reply = call.reply("reload", now=now, rate=rate)
    [report] = await first(reply)
    work = next(iter(await anext(reply, [])), None)
    return Answer(report | {"regrouping": work}, "/v1/status" if work else None)


async def _begun(call: Call, reply: Reply) -> Item:
    """The first summary comes once every instance's part has begun. Then none needs its caller."""
    summary = (await first(reply))[0]
    return summary | {"unreached": sorted(call.unreached - summary.get("parts", {}).keys())}


def _location(summary: Item) -> str:
    query = "?" + urlencode({"instance": summary["instance"]}) if "instance" in summary else ""
    return f"/v1/operations/{summary['id']}{query}"


def _named(summary: Item) -> Item:
    return summary | {"result_name": results.name(summary["result"], summary.get("vendor") or 0)}


async def _all(reply: Reply) -> Items:
    return [item async for items in reply for item in items]


async def _sliced(items: Iterable[Item]) -> Reply:
    left = iter(items)
    while batch := list(islice(left, _SLICE)):
        yield batch
        await trio.lowlevel.checkpoint()


async def _chained(items: Items, rest: Reply) -> Reply:
    yield items
    async for later in rest:
        yield later
