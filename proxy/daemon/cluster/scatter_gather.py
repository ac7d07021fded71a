"""Sends a command to every instance at once, gathers the replies, and notes who gave none."""

import contextlib
from collections.abc import AsyncGenerator, Mapping
from typing import TYPE_CHECKING, Any

import trio

from proxy.daemon.handler import ControlError, Item, Items
from proxy.daemon.store.base import StoreError

if TYPE_CHECKING:  # it needs the optional Redis client
    from proxy.daemon.cluster.member import Member

Replies = AsyncGenerator[tuple[str, Items], None]  # each page with the instance that sent it


class ScatterGather:
    def __init__(self, member: "Member") -> None:
        roster = member.roster
        self.me = member.name.decode()
        self.instances = [self.me, *sorted(name.decode() for name in roster.alive)]
        self.unreached: dict[str, str] = {}  # and why
        self._member = member
        self._absent = {name: member.state_of(name) for name in roster.rows.keys() - roster.alive}

    async def absent(self) -> dict[str, tuple[str, int | None]]:
        """The state and the stored sessions of each that does not serve."""
        found: dict[str, tuple[str, int | None]] = {}

        async def look(name: bytes, state: str) -> None:
            sessions = None
            with contextlib.suppress(StoreError):
                sessions = (await self._member.store_requests.store(name).look()).sessions
            found[name.decode()] = state, sessions

        async with trio.open_nursery() as nursery:
            for name, state in self._absent.items():
                nursery.start_soon(look, name, state)
        return found

    async def left_out(self) -> Items:
        """An item for each instance whose sessions were left out. The CLI warns of them."""
        for name, (state, sessions) in (await self.absent()).items():
            if sessions != 0:
                stored = "" if sessions is None else f"; stored sessions: {sessions:,}"
                self.unreached[name] = f"it is {state}{stored}"
        return [{"gap": name, "reason": why} for name, why in sorted(self.unreached.items())]

    async def ask(self, command: str, /, **arguments: object) -> dict[str, Item]:
        """For a command whose reply is one item."""
        found = {}
        async with contextlib.aclosing(self.stream(command, **arguments)) as replies:
            async for instance, items in replies:
                if items:
                    found[instance] = items[0]
        return found

    def stream(self, command: str, /, **arguments: object) -> Replies:
        return self.each(command, dict.fromkeys(self.instances, arguments))

    async def each(self, command: str, arguments: Mapping[str, dict[str, Any]]) -> Replies:
        """Pages from these instances in turn. If all fail, raises this one's ControlError."""
        asked = [name for name in arguments if name not in self.unreached]
        rpc = self._member.rpc
        left = {name: rpc.call(name.encode(), command, arguments[name]) for name in asked}
        errors: dict[str, ControlError] = {}
        received: dict[str, Items] = {}

        async def read(name: str) -> None:
            try:
                received[name], last = await anext(left[name])
            except ControlError as error:
                errors[name], self.unreached[name], last = error, str(error), True
            if last:
                await left.pop(name).aclose()

        try:
            while left:
                async with trio.open_nursery() as nursery:
                    for name in left:
                        nursery.start_soon(read, name)
                for name in asked:
                    if name in received:
                        yield name, received.pop(name)
        finally:
            for source in left.values():
                await source.aclose()
        if self.me in errors and len(errors) == len(asked):
            raise errors[self.me]
