"""Calls the control handlers for one request, and encodes what they yield."""

import contextlib
from collections.abc import AsyncGenerator, Callable, Mapping
from typing import Final, NamedTuple

import msgspec
import trio

from proxy.daemon.handler import (
    Handler,
    Item,
    Items,
    Reply,
    Unavailable,
)

JSON: Final = "application/json"

Pieces = AsyncGenerator[bytes, None]


class Answer(NamedTuple):
    body: Item | Pieces
    location: str | None = None  # where to follow what goes on; it makes the status 202


class Call:
    """`held` closes each handler when the request is over."""

    def __init__(self, handlers: Mapping[str, Handler], held: contextlib.AsyncExitStack) -> None:
        self.unreached: set[str] = set()  # instances that the answer does not cover
        self._handlers = handlers
        self._held = held

    def reply(self, command: str, /, **arguments: object) -> Reply:
        reply = self._without_gaps(self._handlers[command](**arguments))
        self._held.push_async_callback(reply.aclose)
        return reply

    async def one(self, command: str, /, **arguments: object) -> Item:
        return (await first(self.reply(command, **arguments)))[0]

    async def _without_gaps(self, reply: Reply) -> Reply:
        async with contextlib.aclosing(reply):
            async for items in reply:
                self.unreached.update(item["gap"] for item in items if "gap" in item)
                yield [item for item in items if "gap" not in item]
                await trio.lowlevel.checkpoint()  # traffic moves between slices


async def first(reply: Reply) -> Items:
    """The next slice that is not empty."""
    async for items in reply:
        if items:
            return items
    raise Unavailable("no instance has answered")


async def json_list(
    reply: Reply, shape: Callable[[Item], Item] | None = None, limit: int | None = None
) -> Pieces:
    count = 0
    yield b"["
    async with contextlib.aclosing(reply):
        async for items in reply:
            if items := items[: None if limit is None else limit - count]:
                encoded = msgspec.json.encode(list(map(shape, items)) if shape else items)
                yield b"," * bool(count) + encoded[1:-1]
                count += len(items)
            if count == limit:
                break
    yield b"]"


async def json_with_list(head: Item, key: str, reply: Reply) -> Pieces:
    """An object whose last member is a long list."""
    yield msgspec.json.encode(head | {key: []}).removesuffix(b"[]}")
    async with contextlib.aclosing(json_list(reply)) as pieces:
        async for piece in pieces:
            yield piece
    yield b"}"
