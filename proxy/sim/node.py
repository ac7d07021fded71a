"""As much of a Diameter node as a simulator needs: one link at a time, dialled or accepted."""

import contextlib
import itertools
import random
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from typing import Final, TypeVar

import trio

from proxy.sim import gx
from proxy.wire import Message, answers, avp, build, codes
from proxy.wire.framing import Framer

REALM: Final = b"example.net"
IN_FLIGHT: Final = 128
REQUEST_TIMEOUT: Final = 10.0  # Tx (RFC 8506 §13)
REDIAL: Final = 0.5

_LARGEST_MESSAGE: Final = 1 << 20
_LARGEST_BACKLOG: Final = 16 << 20

T = TypeVar("T")


async def for_each(items: Iterable[T], act: Callable[[T], Awaitable[object]]) -> None:
    """Act on every item, IN_FLIGHT at a time."""
    remaining = iter(items)

    async def work(first: T) -> None:
        for item in itertools.chain([first], remaining):
            await act(item)

    async with trio.open_nursery() as nursery:
        for first in itertools.islice(remaining, IN_FLIGHT):
            nursery.start_soon(work, first)


@dataclass
class _Pending:
    request: bytes
    answered: trio.Event = field(default_factory=trio.Event)
    answer: Message | None = None
    sent: bool = False


class _Link:
    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream = stream
        self.address: str = stream.socket.getsockname()[0]
        self.scope = trio.CancelScope()
        self.closing = False  # once what is queued has been sent
        self._outbox = bytearray()
        self._wake = trio.Event()

    def send(self, message: bytes) -> None:
        self._outbox += message
        self._wake.set()
        if len(self._outbox) > _LARGEST_BACKLOG:
            self.scope.cancel()

    async def write(self) -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            while self._outbox or not self.closing:
                await self._wake.wait()
                self._wake = trio.Event()
                batch, self._outbox = self._outbox, bytearray()
                await self.stream.send_all(batch)
        self.scope.cancel()


class Node:
    """Subclasses serve Gx requests. `sent` and `received` count those, by command code."""

    def __init__(self, identity: bytes) -> None:
        self.identity = identity
        self.origin = answers.origin(identity, REALM)
        self.peer = b""  # who is, or last was, at the other end
        self.trouble = "not connected yet"  # why there is no link
        self.sent: Counter[int] = Counter()
        self.received: Counter[int] = Counter()
        self._link: _Link | None = None
        self._opened = trio.Event()
        self._pending: dict[int, _Pending] = {}
        # RFC 6733 §3. One series serves for both Hop-by-Hop and End-to-End.
        self._ids = itertools.count(int(time.time()) << 20 | random.getrandbits(20))

    def serve(self, request: Message) -> bytes:
        """The answer to a Gx request."""
        return answers.answer(request, self.origin, codes.COMMAND_UNSUPPORTED)

    def observe(self, message: Message) -> None:
        """Sees every message that arrives."""

    @property
    def is_open(self) -> bool:
        return self._link is not None

    async def wait_open(self) -> None:
        await self._opened.wait()

    async def request(
        self, command: int, body: bytes, timeout: float = REQUEST_TIMEOUT
    ) -> Message | None:
        """Send a Gx request, again if the link is replaced. None if no answer came in time."""
        number = next(self._ids) & 0xFFFFFFFF
        flags = codes.REQUEST | codes.PROXIABLE
        pending = _Pending(build(flags, command, codes.GX, number, number, body))
        self._pending[number] = pending
        self.sent[command] += 1
        if self._link:
            self._transmit(self._link, pending)
        try:
            with trio.move_on_after(timeout):
                await pending.answered.wait()
        finally:
            del self._pending[number]
        return pending.answer

    async def dial(self, host: str, port: int) -> None:
        """Keep a link to this address, until cancelled."""
        while True:
            try:
                stream = await trio.open_tcp_stream(host, port)
            except OSError as error:
                self.trouble = str(error)
            else:
                link = _Link(stream)
                number = next(self._ids) & 0xFFFFFFFF
                body = self.origin + gx.capabilities(link.address)
                cer = build(codes.REQUEST, codes.CAPABILITIES_EXCHANGE, 0, number, number, body)
                link.send(cer)
                await self._converse(link)
            await trio.sleep(REDIAL)

    async def accept(self, listeners: list[trio.SocketListener]) -> None:
        """Take the links that arrive, until cancelled. A new one replaces the old."""

        async def converse(stream: trio.SocketStream) -> None:
            await self._converse(_Link(stream))

        await trio.serve_listeners(converse, listeners)

    async def _converse(self, link: _Link) -> None:
        framer = Framer(_LARGEST_MESSAGE)
        link.scope.relative_deadline = REQUEST_TIMEOUT  # for the capabilities exchange
        try:
            with link.scope:
                async with link.stream, trio.open_nursery() as nursery:
                    nursery.start_soon(link.write)
                    with contextlib.suppress(trio.BrokenResourceError):
                        while not framer.broken and (chunk := await link.stream.receive_some()):
                            for frame in framer.feed(chunk):
                                self._receive(link, Message(frame))
                    link.scope.cancel()
        finally:
            if self._link is link:
                self._link = None
                self._opened = trio.Event()
                self.trouble = framer.broken or "the link closed"

    def _receive(self, link: _Link, message: Message) -> None:
        self.observe(message)
        if message.command == codes.CAPABILITIES_EXCHANGE:
            self._exchange_capabilities(link, message)
        elif link is not self._link:
            link.scope.cancel()
        elif not message.is_request:
            if pending := self._pending.get(message.hop_by_hop):
                pending.answer = message
                pending.answered.set()
        elif message.fault:
            link.send(answers.error(message, self.origin, message.fault))
        elif message.command in (codes.DEVICE_WATCHDOG, codes.DISCONNECT_PEER):
            link.send(answers.answer(message, self.origin, codes.SUCCESS))
            link.closing |= message.command == codes.DISCONNECT_PEER
        elif message.application != codes.GX:
            link.send(answers.answer(message, self.origin, codes.APPLICATION_UNSUPPORTED))
        else:
            self.received[message.command] += 1
            link.send(self.serve(message))

    def _exchange_capabilities(self, link: _Link, message: Message) -> None:
        if message.is_request:
            offer = gx.capabilities(link.address)
            link.send(answers.answer(message, self.origin, codes.SUCCESS, offer))
        elif message.result != codes.SUCCESS:
            reason = avp.printable(b"".join(message.values(codes.ERROR_MESSAGE)))
            self.trouble = f"refused with {message.result} {reason}".strip()
            link.scope.cancel()
            return
        if self._link and self._link is not link:
            self._link.scope.cancel()
        link.scope.deadline = float("inf")
        self._link = link
        self.peer = message.origin_host
        self._opened.set()
        for pending in self._pending.values():
            self._transmit(link, pending)

    def _transmit(self, link: _Link, pending: _Pending) -> None:
        request = pending.request
        if pending.sent:  # RFC 6733 §5.5.4
            request = request[:4] + bytes([request[4] | codes.RETRANSMITTED]) + request[5:]
        pending.sent = True
        link.send(request)
