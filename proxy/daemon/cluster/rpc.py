"""Runs a control command at another instance, and brings back its reply a page at a time.

The caller asks for each page, so a slow reader holds up only its own call. A command begins when
its first page is asked for, and only if that is soon after the call was acknowledged: an instance
that was stalled does not carry out what its caller has given up on.
"""

import contextlib
import itertools
import os
from collections.abc import AsyncGenerator, Mapping
from typing import Any, Final

import msgspec
import trio
from msgspec import Struct, msgpack

from proxy.daemon.handler import (
    MAX_CALLERS,
    UNREAD_TIMEOUT,
    ControlError,
    Handler,
    InternalError,
    Items,
    Reply,
    Unavailable,
)
from proxy.daemon.logs import Logger
from proxy.daemon.store.redis.messaging import Inbox

Pages = AsyncGenerator[tuple[Items, bool], None]  # each with whether it is the last

_REPLY_TIMEOUT: Final = 3.0
_PAGE_ITEMS: Final = 500
_PAGE_SECONDS: Final = 0.1
_MAX_UNSENT: Final = 4096
_QUEUED: Final = 4  # messages for one call: one is due, and it may come twice


class Message(Struct, tag=True):
    """Each subclass's name is its tag, which instances of other releases must recognize."""

    sender: bytes
    call: bytes


class Open(Message):
    command: str
    arguments: dict[str, Any]


class Ask(Message):
    page: int


class Close(Message):
    pass


class Page(Message):
    page: int  # 0 only acknowledges the call
    items: list[dict[str, Any]] = []
    last: bool = False
    errors: list[str] = []
    kind: str = ""  # the name of their class; version 1.0 does not say


_KINDS: Final = {kind.__name__: kind for kind in ControlError.__subclasses__()}
_decode: Final = msgpack.Decoder(Open | Ask | Close | Page).decode


async def _pages(slices: Reply) -> Pages:
    """A handler's slices in larger pieces."""
    page: Items = []
    began = trio.current_time()
    async with contextlib.aclosing(slices):
        async for items in slices:
            page += items
            await trio.lowlevel.checkpoint()
            if len(page) >= _PAGE_ITEMS or trio.current_time() - began >= _PAGE_SECONDS:
                yield page, False
                page, began = [], trio.current_time()
    yield page, True


class Rpc:
    def __init__(
        self, inbox: Inbox, me: bytes, handlers: Mapping[str, Handler], logger: Logger
    ) -> None:
        self._handlers = handlers
        self._inbox = inbox
        self._me = me
        self._logger = logger
        self._unsent, self._outgoing = trio.open_memory_channel[tuple[bytes, bytes]](_MAX_UNSENT)
        self._made: dict[bytes, trio.MemorySendChannel[Page]] = {}
        self._served: dict[bytes, trio.MemorySendChannel[Ask | Close]] = {}

    async def send(self) -> None:
        """The next message. Raises Unreachable."""
        instance, message = await self._outgoing.receive()
        await self._inbox.send(instance, message)

    async def receive(self, nursery: trio.Nursery) -> None:
        """The next message, if one comes. Raises Unreachable."""
        data = await self._inbox.receive()
        with contextlib.suppress(msgspec.DecodeError, UnicodeError, trio.WouldBlock):
            message = _decode(data) if data else None
            if isinstance(message, Open) and message.call not in self._served:
                if len(self._served) >= MAX_CALLERS:
                    busy = Unavailable(f"{MAX_CALLERS} other commands are running")
                    self._refuse(message, 0, busy)
                    return
                self._served[message.call], asks = trio.open_memory_channel[Ask | Close](_QUEUED)
                nursery.start_soon(self._serve, message, asks)
            elif isinstance(message, Ask | Close) and message.call in self._served:
                self._served[message.call].send_nowait(message)
            elif isinstance(message, Page) and message.call in self._made:
                self._made[message.call].send_nowait(message)

    def call(self, instance: bytes, command: str, arguments: dict[str, Any]) -> Pages:
        """Reading the pages raises ControlError."""
        if instance == self._me:
            return _pages(self._handlers[command](**arguments))
        return self._call(instance, command, arguments)

    async def _call(self, instance: bytes, command: str, arguments: dict[str, Any]) -> Pages:
        call = os.urandom(12)
        try:
            self._enqueue(instance, Open(self._me, call, command, arguments))
        except (OverflowError, UnicodeError):
            raise ControlError("an argument is out of range") from None
        self._made[call], replies = trio.open_memory_channel[Page](_QUEUED)
        reply = None
        try:
            for number in itertools.count():
                if number:
                    self._enqueue(instance, Ask(self._me, call, number))
                with trio.move_on_after(_REPLY_TIMEOUT) as waiting:
                    while (reply := await replies.receive()).page != number:
                        pass
                if waiting.cancelled_caught or reply is None:
                    raise Unavailable("it stopped answering" if number else "it does not answer")
                if reply.errors:
                    raise _KINDS.get(reply.kind, ControlError)(*reply.errors)
                if number:
                    yield reply.items, reply.last
                if reply.last:
                    return
        finally:
            del self._made[call]
            if reply is None or not reply.last:
                self._enqueue(instance, Close(self._me, call))

    async def _serve(self, opened: Open, asks: trio.MemoryReceiveChannel[Ask | Close]) -> None:
        number = 0

        async def reply(items: Items, last: bool = False) -> bool:
            """Whether the caller wants another page."""
            nonlocal number
            self._enqueue(opened.sender, Page(self._me, opened.call, number, items, last))
            deadline = trio.current_time() + (UNREAD_TIMEOUT if number else _REPLY_TIMEOUT)
            number += 1
            with trio.move_on_at(deadline):
                while not last and isinstance(message := await asks.receive(), Ask):
                    if message.page == number:
                        return trio.current_time() < deadline
            return False

        try:
            try:
                slices = self._handlers[opened.command](**opened.arguments)
            except (LookupError, TypeError):
                cause = "it does not know this command; is it another version?"
                raise ControlError(cause) from None
            async with contextlib.aclosing(_pages(slices)) as found:
                wanted = await reply([])
                while wanted:
                    wanted = await reply(*await anext(found))
        except ControlError as error:
            self._refuse(opened, number, error)
        except Exception as error:
            self._logger.internal_error()
            self._refuse(opened, number, InternalError(f"internal error: {error!r}"))
        finally:
            del self._served[opened.call]

    def _refuse(self, opened: Open, number: int, error: ControlError) -> None:
        page = Page(self._me, opened.call, number, errors=error.problems, kind=type(error).__name__)
        self._enqueue(opened.sender, page)

    def _enqueue(self, instance: bytes, message: Message) -> None:
        with contextlib.suppress(trio.WouldBlock):  # the caller times out
            self._unsent.send_nowait((instance, msgpack.encode(message)))
