"""The commands that cover a cluster. Each instance runs its own handler, and the replies merge."""

import contextlib
import heapq
import itertools
from functools import partial
from typing import Final

from proxy.config.errors import nearest
from proxy.daemon.cluster.scatter_gather import ScatterGather
from proxy.daemon.control import merging, names
from proxy.daemon.control.slices import slices, snapshot
from proxy.daemon.control.views import MAX_SORTED
from proxy.daemon.handler import (
    Conflict,
    ControlError,
    Handler,
    Item,
    Items,
    NotFound,
    Reply,
    Unavailable,
)
from proxy.daemon.running import Running
from proxy.daemon.store.base import StoreError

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
                    groups[row["id"]] = merging.total([earlier, row]) if earlier else row
                yield []
        ids = sorted(groups) if len(groups) <= MAX_SORTED else snapshot(groups)
        for items in slices(map(groups.pop, ids)):
            yield items
        yield await scatter.left_out()

    async def _about_group(self, command: str, scatter: ScatterGather, name: str) -> Reply:
        [group] = await self._resolve(scatter, [name])
        found = await scatter.ask(command, name=group)
        yield [*await scatter.left_out(), merging.total(found.values())]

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
            raise Unavailable(f"{name}: {scatter.unreached[name]}")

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

    async def _preview(self, scatter: ScatterGather, groups: list[str], **kind: bool) -> Reply:
        ids = await merging.groups_in_force(self._running.serving().core, scatter, groups)
        plans = await scatter.ask("preview", groups=ids, **kind)
        yield [*await scatter.left_out(), merging.total(plans.values())]

    async def _command(
        self, scatter: ScatterGather, groups: list[str], rate: float = 0.0, **kind: bool
    ) -> Reply:
        ids = await merging.groups_in_force(self._running.serving().core, scatter, groups)
        plans = await scatter.ask("preview", groups=ids, **kind)
        whole = merging.total(plans.values())
        if not whole["sessions"]:
            raise Conflict("no session of the group can be sent this command")
        arguments = {
            name: {"groups": ids, "rate": rate * plan["sessions"] / whole["sessions"], **kind}
            for name, plan in plans.items()
            if plan["sessions"]
        }
        extra = {"unsupported": whole["unsupported"]}
        async with contextlib.aclosing(merging.operation(scatter, "command", arguments)) as reply:
            async for items in reply:
                yield [item | extra if "state" in item else item for item in items]

    async def _cancel(self, scatter: ScatterGather, id: int, instance: str | None = None) -> Reply:
        name = _narrow(scatter, instance)
        found = await scatter.ask("cancel", id=id)
        if not found:
            raise Unavailable(f"{name}: {scatter.unreached[name]}")
        yield [found[name] | {"instance": name}]

    async def _drain(self, scatter: ScatterGather, name: str, draining: bool) -> Reply:
        found = list((await scatter.ask("drain", name=name, draining=draining)).values())
        alone = any(item["irreplaceable"] for item in found)
        whole = merging.total(found) | {"draining": draining, "irreplaceable": alone}
        yield [*await scatter.left_out(), whole]

    async def _forget(self, instance: str) -> Reply:
        self._running.serving()
        member = self._running.member
        if member is None:
            raise Conflict("the proxy is in no cluster")
        name, known = instance.lower(), [name.decode() for name in member.roster.rows]
        if name not in (*known, member.name.decode()):
            raise NotFound(f'the cluster has no instance "{_shown(name)}"{nearest(name, known)}')
        store = member.store_requests.store(name.encode())
        try:
            sessions = (await store.look()).sessions
            if not await member.roster.forget(name.encode()):
                raise Conflict(f"{name} is alive; stop it first")
        except StoreError as error:
            raise ControlError(str(error)) from None
        self._running.logger.log("audit", "instance forgotten", instance=name, sessions=sessions)
        yield [{"identity": name, "sessions": sessions, "keys": store.keys.pattern}]

    # Groups' names

    async def _known(self, ids: list[bytes]) -> Reply:
        core = self._running.serving().core
        yield [{"ids": [group for group in ids if names.has_sessions(core, group)]}]

    async def _resolve(self, scatter: ScatterGather, groups: list[str]) -> list[bytes]:
        return await merging.resolve(self._running.serving().core, scatter, groups)


def _narrow(scatter: ScatterGather, instance: str | None) -> str:
    """From now on only this instance is asked. Raises ControlError unless it is alive."""
    name = scatter.me if instance is None else instance.lower()
    if name not in scatter.instances:
        hint = nearest(name, scatter.instances)
        raise NotFound(f'no instance "{_shown(name)}" is alive{hint}')
    scatter.instances = [name]
    return name


def _sendable(sought: dict[str, str | None]) -> dict[str, str | None]:
    """An id need not be UTF-8. Escaped, it can be sent, and means the same."""
    return {k: v and v.encode(errors="backslashreplace").decode() for k, v in sought.items()}


def _shown(name: str) -> str:
    return names.text(name.encode(errors="replace"))
