"""The commands that cover a cluster. Each instance runs its own handler, and the replies merge."""

import contextlib
import heapq
import itertools
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any, Final

from proxy.config.errors import nearest
from proxy.daemon.cluster.scatter_gather import ScatterGather
from proxy.daemon.control import names
from proxy.daemon.control.slices import slices, snapshot
from proxy.daemon.control.views import MAX_SORTED
from proxy.daemon.handler import ControlError, Handler, Item, Items, Reply
from proxy.daemon.running import Running
from proxy.daemon.store.base import StoreError
from proxy.wire import codes

_COUNTS: Final = ("sessions", "succeeded", "failed", "skipped", "ended", "still_up")
_INSTANCE_KEYS: Final = ("sessions", "ready", "problems", "version", "policy")


class ClusterWide:
    def __init__(self, running: Running, own: dict[str, Handler]) -> None:
        self._running = running
        merged: dict[str, Handler] = {
            "status": self._status,
            "groups": self._groups,
            "group": partial(self._about_group, "group"),
            "sessions": self._sessions,
            "preview": self._preview,
            "command": self._command,
            "delete": partial(self._about_group, "delete"),
            "operations": self._operations,
            "operation": self._operation,
            "failures": self._failures,
            "cancel": self._cancel,
            "drain": self._drain,
        }
        running.rpc_handlers = {name: own[name] for name in merged} | {"known": self._known}
        self.handlers = {name: self._either(own[name], merged[name]) for name in merged}
        self.handlers["forget"] = self._forget

    def _either(self, own: Handler, merged: Handler) -> Handler:
        def handler(local: bool = False, **arguments: object) -> Reply:
            member = self._running.member
            if local or member is None or self._running.shell is None:
                return own(**arguments)
            return merged(ScatterGather(member), **arguments)

        return handler

    # Views

    async def _status(self, scatter: ScatterGather) -> Reply:
        found = await scatter.ask("status")
        own = found[scatter.me]
        rows = {
            name: {"state": "alive"} | {key: status.get(key) for key in _INSTANCE_KEYS}
            for name, status in found.items()
        }
        blank = dict.fromkeys(_INSTANCE_KEYS) | {"ready": False}
        for name, reason in scatter.unreached.items():
            rows[name] = {"state": "silent", **blank, "problems": [reason]}
        for name, (state, sessions) in (await scatter.absent()).items():
            rows[name] = {"state": state, **blank, "problems": [], "sessions": sessions}
        instances = [
            {"identity": name, **row, "policy_differs": row["policy"] not in (None, own["policy"])}
            for name, row in sorted(rows.items())
        ]
        yield [own | {"instances": instances}]

    async def _groups(self, scatter: ScatterGather) -> Reply:
        groups: dict[str, Item] = {}
        async with contextlib.aclosing(scatter.stream("groups")) as replies:
            async for _, items in replies:
                for row in items:
                    earlier = groups.get(row["id"])
                    groups[row["id"]] = _sum([earlier, row]) if earlier else row
                yield []
        ids = sorted(groups) if len(groups) <= MAX_SORTED else snapshot(groups)
        for items in slices(map(groups.pop, ids)):
            yield items
        yield await scatter.left_out()

    async def _about_group(self, command: str, scatter: ScatterGather, name: str) -> Reply:
        [group] = await self._resolve(scatter, [name])
        found = await scatter.ask(command, name=group)
        yield [*await scatter.left_out(), _sum(found.values())]

    async def _sessions(
        self, scatter: ScatterGather, group: str | None = None, **sought: str | None
    ) -> Reply:
        within = None if group is None else (await self._resolve(scatter, [group]))[0]
        yield await scatter.left_out()  # now, since a list with a limit is not read to its end
        told = set(scatter.unreached)
        replies = scatter.stream("sessions", group=within, **_sendable(sought))
        async with contextlib.aclosing(replies):
            async for instance, items in replies:
                yield [item | {"instance": instance} for item in items]
        yield [item for item in await scatter.left_out() if item["gap"] not in told]

    async def _operations(self, scatter: ScatterGather) -> Reply:
        found: Items = []
        async with contextlib.aclosing(scatter.stream("operations")) as replies:
            async for instance, items in replies:
                found += [item | {"instance": instance} for item in items]
        for items in slices(sorted(found, key=lambda item: item["started"])):
            yield items
        yield await scatter.left_out()

    async def _operation(
        self, scatter: ScatterGather, id: int, instance: str | None = None
    ) -> Reply:
        name = _narrow(scatter, instance)
        async with contextlib.aclosing(scatter.stream("operation", id=id)) as replies:
            async for _, items in replies:
                yield [item if "session" in item else item | {"instance": name} for item in items]
        if name in scatter.unreached:
            raise ControlError(f"{name}: {scatter.unreached[name]}")

    async def _failures(
        self, scatter: ScatterGather, limit: int | None = None, **sought: str | None
    ) -> Reply:
        found: dict[str, Items] = {}  # as many as the instances themselves hold
        replies = scatter.stream("failures", limit=limit, **_sendable(sought))
        async with contextlib.aclosing(replies):
            async for instance, items in replies:
                found.setdefault(instance, []).extend(i | {"instance": instance} for i in items)
                yield []
        merged = heapq.merge(*found.values(), key=lambda item: item["time"], reverse=True)
        for items in slices(itertools.islice(merged, limit)):
            yield items
        yield await scatter.left_out()

    # Actions

    async def _preview(self, scatter: ScatterGather, groups: list[str], ends: bool) -> Reply:
        plans = await scatter.ask(
            "preview", groups=await self._in_force(scatter, groups), ends=ends
        )
        yield [*await scatter.left_out(), _sum(plans.values())]

    async def _command(
        self, scatter: ScatterGather, groups: list[str], ends: bool, rate: float = 0.0
    ) -> Reply:
        ids = await self._in_force(scatter, groups)
        plans = await scatter.ask("preview", groups=ids, ends=ends)
        whole = _sum(plans.values())
        if not whole["sessions"]:
            raise ControlError("no session of the group can be sent this command")
        arguments = {
            name: {"groups": ids, "ends": ends, "rate": rate * plan["sessions"] / whole["sessions"]}
            for name, plan in plans.items()
            if plan["sessions"]
        }
        parts: dict[str, Item] = {}
        failures: Items = []  # as many as the instances themselves hold
        extra = {"unsupported": whole["unsupported"]}
        async with contextlib.aclosing(scatter.each("command", arguments)) as replies:
            async for instance, items in replies:
                for item in items:
                    if "session" in item:
                        failures.append(item)
                    else:
                        parts[instance] = item
                # Not before all have been heard, since Ctrl-C cancels the parts that it knows of.
                ready = parts and parts.keys() >= arguments.keys() - scatter.unreached.keys()
                yield [_operation(parts) | extra | {"state": "running"}] if ready else []
        left_out = await scatter.left_out()
        if not parts:
            raise ControlError(*[f"{item['gap']}: {item['reason']}" for item in left_out])
        yield [*left_out, _operation(parts, whole=not left_out) | extra]
        for items in slices(failures):
            yield items

    async def _cancel(self, scatter: ScatterGather, id: int, instance: str | None = None) -> Reply:
        name = _narrow(scatter, instance)
        found = await scatter.ask("cancel", id=id)
        if not found:
            raise ControlError(f"{name}: {scatter.unreached[name]}")
        yield [found[name] | {"instance": name}]

    async def _drain(self, scatter: ScatterGather, name: str, draining: bool) -> Reply:
        found = list((await scatter.ask("drain", name=name, draining=draining)).values())
        alone = any(item["irreplaceable"] for item in found)
        whole = _sum(found) | {"draining": draining, "irreplaceable": alone}
        yield [*await scatter.left_out(), whole]

    async def _forget(self, instance: str) -> Reply:
        self._running.serving()
        member = self._running.member
        if member is None:
            raise ControlError("the proxy is in no cluster")
        name, known = instance.lower(), [name.decode() for name in member.roster.rows]
        if name not in (*known, member.name.decode()):
            raise ControlError(
                f'the cluster has no instance "{_shown(name)}"{nearest(name, known)}'
            )
        store = member.store_requests.store(name.encode())
        try:
            sessions = (await store.look()).sessions
            if not await member.roster.forget(name.encode()):
                raise ControlError(f"{name} is alive; stop it first")
        except StoreError as error:
            raise ControlError(str(error)) from None
        self._running.logger.log("audit", "instance forgotten", instance=name, sessions=sessions)
        yield [{"identity": name, "sessions": sessions, "keys": store.keys.pattern}]

    # Groups' names

    async def _known(self, ids: list[bytes]) -> Reply:
        core = self._running.serving().core
        yield [{"ids": [group for group in ids if names.has_sessions(core, group)]}]

    async def _in_force(self, scatter: ScatterGather, groups: list[str]) -> list[bytes]:
        """A preview first applies each instance's policy, which may give a group its sessions."""
        await scatter.ask("preview", groups=[], ends=True)
        return await self._resolve(scatter, groups)

    async def _resolve(self, scatter: ScatterGather, groups: list[str]) -> list[bytes]:
        """Raises ControlError unless each has a session at some instance."""
        core = self._running.serving().core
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
            raise ControlError(*error.problems, *left_out) from None


def _narrow(scatter: ScatterGather, instance: str | None) -> str:
    """From now on only this instance is asked. Raises ControlError unless it is alive."""
    name = scatter.me if instance is None else instance.lower()
    if name not in scatter.instances:
        hint = nearest(name, scatter.instances)
        raise ControlError(f'no instance "{_shown(name)}" is alive{hint}')
    scatter.instances = [name]
    return name


def _sendable(sought: dict[str, str | None]) -> dict[str, str | None]:
    """An id need not be UTF-8. Escaped, it can be sent, and means the same."""
    return {k: v and v.encode(errors="backslashreplace").decode() for k, v in sought.items()}


def _shown(name: str) -> str:
    return names.text(name.encode(errors="replace"))


def _sum(items: Iterable[Item]) -> Item:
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


def _operation(parts: dict[str, Item], *, whole: bool = True) -> Item:
    """The instances' parts as one. It has the id that the first of them has."""
    instance, first = next(iter(parts.items()))
    counts = {key: sum(part.get(key, 0) for part in parts.values()) for key in _COUNTS}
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
