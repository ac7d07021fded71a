"""What the operator can do to groups and fan-outs. Each action leaves an audit line."""

from collections import Counter
from collections.abc import Iterator
from typing import Final

import trio

from proxy.core.entrance import Core
from proxy.core.groups.fanout import Fanout
from proxy.core.groups.operations import summary
from proxy.core.groups.operator import OperatorCommand, delete_group, supports
from proxy.core.groups.override_command import OverrideCommand
from proxy.core.groups.refresh import RefreshCommand
from proxy.core.sessions import Cohort
from proxy.core.sessions.membership import is_addressed
from proxy.daemon.control import names, regroup
from proxy.daemon.control.names import text
from proxy.daemon.control.slices import slices, snapshot
from proxy.daemon.handler import (
    Conflict,
    Item,
    NotFound,
    Reply,
    Unavailable,
)
from proxy.daemon.running import Running

_PROGRESS_INTERVAL: Final = 0.1


class Operations:
    def __init__(self, running: Running) -> None:
        self._running = running

    async def preview(self, groups: list[str | bytes], ends: bool, refresh: bool = False) -> Reply:
        """Whom `command` would reach."""
        async for nothing in regroup.catch_up(self._running):
            yield nothing
        core = self._running.serving().core
        for items in slices(_preview(core, _ids(core, groups), ends, refresh)):
            yield items

    async def command(
        self, groups: list[str | bytes], ends: bool, rate: float = 0.0, refresh: bool = False
    ) -> Reply:
        """As `follow` gives it. It goes on without its caller."""
        async for nothing in regroup.catch_up(self._running):
            yield nothing
        shell = self._running.serving()
        if self._running.phase == "stopping":
            raise Unavailable("the proxy is stopping")
        ids = _ids(shell.core, groups)

        def start(core: Core) -> OperatorCommand:
            if refusal := core.operations.no_room():
                raise refusal
            tracker = core.tracker
            command = (
                RefreshCommand(tracker, ids, rate)
                if refresh
                else OperatorCommand(tracker, ids, ends, rate)
            )
            if command.size:
                core.operations.start(command)
            return command

        command = self._running.change(start)
        if not command.size:
            raise Conflict("no session of the group can be sent this command")
        async for items in follow(self._running, command, unsupported=command.unsupported):
            yield items

    async def delete(self, name: str | bytes) -> Reply:
        group = names.group(self._running.serving().core, name)
        sessions = self._running.change(lambda core: delete_group(core.tracker, group))
        self._running.logger.log("audit", "group deleted", group=text(group), sessions=sessions)
        yield [{"id": text(group), "sessions": sessions}]

    async def operations(self) -> Reply:
        operations = self._running.serving().core.operations
        found = [*operations.recent, *map(summary, operations.running.values())]
        yield sorted(found, key=lambda line: line["id"])

    async def cancel(self, id: int, instance: str | None = None) -> Reply:
        """What has been sent still gets its answer. The other members are left alone."""
        operations = self._running.serving().core.operations
        if instance is not None and instance.lower() != self._running.config.identity.lower():
            raise NotFound(f"only {self._running.config.identity} is asked, and no other")
        fanout = operations.running.get(id)
        if fanout is None:
            if any(line["id"] == id for line in operations.recent):
                raise Conflict(f"operation {id} is over")
            raise NotFound(f"there is no operation {id}")
        if isinstance(fanout, OverrideCommand):
            advice = f"`dgproxy overrides remove {fanout.override.id}` undoes one that is in force"
            raise Conflict(f"an override cannot be left half done; {advice}")
        self._running.change(lambda core: setattr(fanout, "cancelled", True))
        self._running.logger.log("audit", "group command cancelled", id=id)
        yield [summary(fanout)]


async def follow(running: Running, command: Fanout, **extra: object) -> Reply:
    """Its summary until it is over, and then each failure."""
    shell = running.serving()
    while command.finished < 0:
        yield [summary(command) | extra]
        await trio.sleep(_PROGRESS_INTERVAL)
        if running.shell is not shell:
            raise Unavailable("the proxy stopped serving before the command was through")
    yield [summary(command) | extra]
    failures = (
        {"session": text(session.wire_id()), "result": result}
        | ({"vendor": command.vendors[session]} if session in command.vendors else {})
        for session, result in zip(command.failed, command.results, strict=True)
    )
    for items in slices(failures):
        yield items


def _ids(core: Core, groups: list[str | bytes]) -> tuple[bytes, ...]:
    return tuple(dict.fromkeys([names.group(core, name) for name in groups]))


def _preview(
    core: Core, groups: tuple[bytes, ...], ends: bool, refresh: bool
) -> Iterator[Item | None]:
    clients: Counter[str] = Counter()
    unsupported: Counter[str] = Counter()
    unreachable, policy = 0, core.tracker.wanted.policy
    seen: set[Cohort] = set()
    for group in groups:
        for cohort in snapshot(core.tracker.table.groups.get(group, ())):
            client, profile, size = cohort.ends.client, cohort.ends.profile, len(cohort.sessions)
            addressed = is_addressed(cohort.membership, frozenset((group,)), policy)
            if size and addressed and cohort not in seen:
                seen.add(cohort)
                if supports(profile, ends, refresh):
                    clients[text(client.host)] += size
                    unreachable += size * (core.tracker.endpoints.route(client) is None)
                else:
                    unsupported[profile.name] += size
            yield None
    yield {
        "groups": list(map(text, groups)),
        "sessions": clients.total(),
        "clients": clients,
        "unreachable": unreachable,
        "unsupported": unsupported,
    }
