"""The commands that cover a cluster. Each instance runs its own handler, and the replies merge."""

import contextlib
from collections import Counter
from collections.abc import AsyncGenerator, Iterable
from typing import Any, Final

from proxy.config.errors import nearest
from proxy.daemon.cluster.canvass import Canvass
from proxy.daemon.control import names
from proxy.daemon.control.client import ControlError
from proxy.daemon.control.control import Handler, Item, Items
from proxy.daemon.control.slices import slices, snapshot
from proxy.daemon.control.views import MAX_SORTED
from proxy.daemon.running import Running
from proxy.daemon.store.base import StoreError
from proxy.wire import codes

Reply = AsyncGenerator[Items, None]

_COUNTS: Final = ("sessions", "succeeded", "failed", "skipped")
_INSTANCE_KEYS: Final = ("sessions", "ready", "problems", "version", "policy")


class Everywhere:
    def __init__(self, running: Running, own: dict[str, Handler]) -> None:
        self._running = running
        merged: dict[str, Handler] = {
            "status": self._status,
            "groups": self._groups,
            "group": self._group,
            "sessions": self._sessions,
            "preview": self._preview,
            "command": self._command,
            "delete": self._delete,
            "operations": self._operations,
            "cancel": self._cancel,
        }
        running.for_others = {name: own[name] for name in merged} | {"known": self._known}
        self.handlers = {name: self._either(own[name], merged[name]) for name in merged}
        self.handlers["forget"] = self._forget

    def _either(self, own: Handler, merged: Handler) -> Handler:
        def handler(local: bool = False, **arguments: object) -> Reply:
            member = self._running.member
            if local or member is None or self._running.shell is None:
                return own(**arguments)
            return merged(Canvass(self._running, member), **arguments)

        return handler

    # Views

    async def _status(self, canvass: Canvass) -> Reply:
        found = await canvass.ask("status")
        own = found[canvass.me]
        rows = {
            name: {"state": "alive"} | {key: status.get(key) for key in _INSTANCE_KEYS}
            for name, status in found.items()
        }
        blank = dict.fromkeys(_INSTANCE_KEYS) | {"ready": False}
        for name, reason in canvass.unreached.items():
            rows[name] = {"state": "silent", **blank, "problems": [reason]}
        for name, (state, sessions) in (await canvass.absent()).items():
            rows[name] = {"state": state, **blank, "problems": [], "sessions": sessions}
        instances = [
            {"identity": name, **row, "policy_differs": row["policy"] not in (None, own["policy"])}
            for name, row in sorted(rows.items())
        ]
        yield [own | {"instances": instances}]

    async def _groups(self, canvass: Canvass) -> Reply:
        groups: dict[str, Item] = {}
        async with contextlib.aclosing(canvass.stream("groups")) as replies:
            async for _, items in replies:
                for row in items:
                    groups[row["id"]] = (
                        _sum([groups[row["id"]], row]) if row["id"] in groups else row
                    )
                yield []
        ids = sorted(groups) if len(groups) <= MAX_SORTED else snapshot(groups)
        for items in slices(map(groups.pop, ids)):
            yield items
        yield await canvass.gaps()

    async def _group(self, canvass: Canvass, name: str) -> Reply:
        [group] = await self._resolve(canvass, [name])
        found = await canvass.ask("group", name=group)
        yield [*await canvass.gaps(), _sum(found.values())]

    async def _sessions(
        self, canvass: Canvass, group: str | None = None, **sought: str | None
    ) -> Reply:
        within = None if group is None else (await self._resolve(canvass, [group]))[0]
        # An id need not be UTF-8. Escaped, it can be sent, and means the same.
        sought = {k: v and v.encode(errors="backslashreplace").decode() for k, v in sought.items()}
        yield await canvass.gaps()  # now, since a list with a limit is not read to its end
        told = set(canvass.unreached)
        async with contextlib.aclosing(
            canvass.stream("sessions", group=within, **sought)
        ) as replies:
            async for instance, items in replies:
                yield [item | {"instance": instance} for item in items]
        yield [gap for gap in await canvass.gaps() if gap["gap"] not in told]

    async def _operations(self, canvass: Canvass) -> Reply:
        found: Items = []
        async with contextlib.aclosing(canvass.stream("operations")) as replies:
            async for instance, items in replies:
                found += [item | {"instance": instance} for item in items]
        for items in slices(sorted(found, key=lambda item: item["started"])):
            yield items
        yield await canvass.gaps()

    # Deeds

    async def _preview(self, canvass: Canvass, groups: list[str], ends: bool) -> Reply:
        plans = await canvass.ask("preview", groups=await self._resolve(canvass, groups), ends=ends)
        yield [*await canvass.gaps(), _sum(plans.values())]

    async def _command(
        self, canvass: Canvass, groups: list[str], ends: bool, rate: float = 0.0
    ) -> Reply:
        ids = await self._resolve(canvass, groups)
        plans = await canvass.ask("preview", groups=ids, ends=ends)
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
        async with contextlib.aclosing(canvass.each("command", arguments)) as replies:
            async for instance, items in replies:
                for item in items:
                    if "session" in item:
                        failures.append(item)
                    else:
                        parts[instance] = item
                # Not before all have been heard, since Ctrl-C cancels the parts that it knows of.
                ready = parts and parts.keys() >= arguments.keys() - canvass.unreached.keys()
                yield [_operation(parts) | extra | {"state": "running"}] if ready else []
        gaps = await canvass.gaps()
        if not parts:
            raise ControlError(*[f"{gap['gap']}: {gap['reason']}" for gap in gaps])
        yield [*gaps, _operation(parts, whole=not gaps) | extra]
        for items in slices(failures):
            yield items

    async def _cancel(self, canvass: Canvass, id: int, instance: str | None = None) -> Reply:
        name = canvass.me if instance is None else instance.lower()
        if name not in canvass.instances:
            hint = nearest(name, canvass.instances)
            raise ControlError(f'no instance "{_shown(name)}" is alive{hint}')
        canvass.instances = [name]
        found = await canvass.ask("cancel", id=id)
        if not found:
            raise ControlError(f"{name}: {canvass.unreached[name]}")
        yield [found[name] | {"instance": name}]

    async def _delete(self, canvass: Canvass, name: str) -> Reply:
        [group] = await self._resolve(canvass, [name])
        found = await canvass.ask("delete", name=group)
        yield [*await canvass.gaps(), _sum(found.values())]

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
        store = member.errands.store(name.encode())
        try:
            sessions = (await store.look()).sessions
            if not await member.roster.forget(name.encode()):
                raise ControlError(f"{name} is alive; stop it first")
        except StoreError as error:
            raise ControlError(str(error)) from None
        self._running.logger.log("audit", "instance forgotten", instance=name, sessions=sessions)
        keys = store.keys.meta.decode().removesuffix("meta") + "*"
        yield [{"identity": name, "sessions": sessions, "keys": keys}]

    # Groups' names

    async def _known(self, ids: list[bytes]) -> Reply:
        core = self._running.serving().core
        yield [{"ids": [group for group in ids if names.has_sessions(core, group)]}]

    async def _resolve(self, canvass: Canvass, groups: list[str]) -> list[bytes]:
        """Raises ControlError unless each has a session at some instance."""
        core = self._running.serving().core
        candidates = {name: names.group_ids(core, name) for name in groups}
        found = await canvass.ask("known", ids=[g for ids in candidates.values() for g in ids])
        known = {group for reply in found.values() for group in reply["ids"]}
        try:
            return [
                next((g for g in ids if g in known), None) or names.group(core, name)
                for name, ids in candidates.items()
            ]
        except ControlError as error:
            gaps = [f"{gap['gap']} is left out: {gap['reason']}" for gap in await canvass.gaps()]
            raise ControlError(*error.problems, *gaps) from None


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


def _operation(parts: dict[str, Item], whole: bool = True) -> Item:
    """The instances' parts as one. It has the id that the first of them has."""
    instance, first = next(iter(parts.items()))
    counts = {key: sum(part[key] for part in parts.values()) for key in _COUNTS}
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
