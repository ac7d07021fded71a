"""Runs a control command at another instance, and brings back its reply a page at a time.

The caller asks for each page, so a slow reader holds up only its own call. A command begins when
its first page is asked for, and only if that is soon after the greeting: an instance that was
standing still does not carry out what its caller has given up on.
"""

import contextlib
import itertools
import os
import traceback
from collections.abc import AsyncGenerator
from typing import TYPE_CHECKING, Any, Final

import msgspec
import trio
from msgspec import Struct, msgpack

from proxy.daemon.control.client import ControlError
from proxy.daemon.control.control import MAX_CALLERS, UNREAD_TIMEOUT, Items
from proxy.daemon.running import Running

if TYPE_CHECKING:
    from proxy.daemon.store.redis.post import Inbox

PATIENCE: Final = 3.0
_PAGE_ITEMS: Final = 500
_PAGE_SECONDS: Final = 0.1
_MAX_UNSENT: Final = 4096
_QUEUED: Final = 4  # letters for one call: one is due, and it may come twice


class Letter(Struct, tag=True):
    sender: bytes
    call: bytes


class Open(Letter):
    command: str
    arguments: dict[str, Any]


class Ask(Letter):
    page: int


class Close(Letter):
    pass


class Page(Letter):
    page: int  # 0 is the greeting
    items: list[dict[str, Any]] = []
    last: bool = False
    errors: list[str] = []


_decode: Final = msgpack.Decoder(Open | Ask | Close | Page).decode


async def pages(slices: AsyncGenerator[Items, None]) -> AsyncGenerator[tuple[Items, bool], None]:
    """A handler's slices in larger pieces, each with whether it is the last."""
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


class Calls:
    def __init__(self, inbox: "Inbox", me: bytes, running: Running) -> None:
        self._inbox = inbox
        self._me = me
        self._running = running
        self._unsent, self._outgoing = trio.open_memory_channel[tuple[bytes, bytes]](_MAX_UNSENT)
        self._made: dict[bytes, trio.MemorySendChannel[Page]] = {}
        self._served: dict[bytes, trio.MemorySendChannel[Ask | Close]] = {}

    async def send(self) -> None:
        """The next letter. Raises Unreachable."""
        instance, letter = await self._outgoing.receive()
        await self._inbox.send(instance, letter)

    async def receive(self, nursery: trio.Nursery) -> None:
        """The next letter, if one comes. Raises Unreachable."""
        data = await self._inbox.receive()
        with contextlib.suppress(msgspec.DecodeError, UnicodeError, trio.WouldBlock):
            letter = _decode(data) if data else None
            if isinstance(letter, Open) and letter.call not in self._served:
                if len(self._served) >= MAX_CALLERS:
                    errors = [f"{MAX_CALLERS} other commands are running"]
                    self._post(letter.sender, Page(self._me, letter.call, 0, errors=errors))
                    return
                self._served[letter.call], asks = trio.open_memory_channel[Ask | Close](_QUEUED)
                nursery.start_soon(self._serve, letter, asks)
            elif isinstance(letter, Ask | Close) and letter.call in self._served:
                self._served[letter.call].send_nowait(letter)
            elif isinstance(letter, Page) and letter.call in self._made:
                self._made[letter.call].send_nowait(letter)

    async def call(
        self, instance: bytes, command: str, arguments: dict[str, Any]
    ) -> AsyncGenerator[tuple[Items, bool], None]:
        """As `pages`. Raises ControlError."""
        call = os.urandom(12)
        try:
            self._post(instance, Open(self._me, call, command, arguments))
        except (OverflowError, UnicodeError):
            raise ControlError("an argument is out of range") from None
        self._made[call], replies = trio.open_memory_channel[Page](_QUEUED)
        reply = None
        try:
            for number in itertools.count():
                if number:
                    self._post(instance, Ask(self._me, call, number))
                with trio.move_on_after(PATIENCE) as waiting:
                    while (reply := await replies.receive()).page != number:
                        pass
                if waiting.cancelled_caught or reply is None:
                    raise ControlError("it stopped answering" if number else "it does not answer")
                if reply.errors:
                    raise ControlError(*reply.errors)
                if number:
                    yield reply.items, reply.last
                if reply.last:
                    return
        finally:
            del self._made[call]
            if reply is None or not reply.last:
                self._post(instance, Close(self._me, call))

    async def _serve(self, opened: Open, asks: trio.MemoryReceiveChannel[Ask | Close]) -> None:
        number = 0

        async def reply(items: Items, last: bool = False) -> bool:
            """Whether the caller wants another page."""
            nonlocal number
            self._post(opened.sender, Page(self._me, opened.call, number, items, last))
            deadline = trio.current_time() + (UNREAD_TIMEOUT if number else PATIENCE)
            number += 1
            with trio.move_on_at(deadline):
                while not last and isinstance(letter := await asks.receive(), Ask):
                    if letter.page == number:
                        return trio.current_time() < deadline
            return False

        try:
            try:
                slices = self._running.for_others[opened.command](**opened.arguments)
            except (LookupError, TypeError):
                raise ControlError(
                    "it does not know this command; is it another version?"
                ) from None
            async with contextlib.aclosing(pages(slices)) as found:
                wanted = await reply([])
                while wanted:
                    wanted = await reply(*await anext(found))
        except ControlError as error:
            self._post(opened.sender, Page(self._me, opened.call, number, errors=error.problems))
        except Exception as error:
            self._running.logger.log("error", "internal error", traceback=traceback.format_exc())
            errors = [f"internal error: {error!r}"]
            self._post(opened.sender, Page(self._me, opened.call, number, errors=errors))
        finally:
            del self._served[opened.call]

    def _post(self, instance: bytes, letter: Letter) -> None:
        with contextlib.suppress(trio.WouldBlock):  # the caller's patience runs out
            self._unsent.send_nowait((instance, msgpack.encode(letter)))
