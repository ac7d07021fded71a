import pytest
import trio

from proxy.sim import gx
from proxy.wire import answers, codes
from proxy.wire.framing import Framer
from proxy.wire.message import Message, build


class Wire:
    """The far end of a simulator's link, which the test speaks for."""

    origin = answers.origin(b"far.example.net", b"example.net")

    def __init__(self, stream):
        self.stream = stream
        self._framer = Framer(1 << 20)
        self._frames = []

    async def receive(self):
        """The next message, or None once the link is closed."""
        with trio.fail_after(30):
            while not self._frames:
                if not (chunk := await self.stream.receive_some()):
                    return None
                self._frames += self._framer.feed(chunk)
        return Message(self._frames.pop(0))

    async def ask(self, command, body, application=codes.GX):
        await self.stream.send_all(build(codes.REQUEST, command, application, 7, 7, body))
        return await self.receive()

    async def answer(self, request, result=codes.SUCCESS, extra=b""):
        await self.stream.send_all(answers.answer(request, self.origin, result, extra))


@pytest.fixture
async def link(nursery):
    """Has a node dial the test. Returns a function that takes its next connection."""

    async def start(node):
        [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
        nursery.start_soon(node.dial, *listener.socket.getsockname())

        async def accept(result=codes.SUCCESS):
            wire = Wire(await listener.accept())
            await wire.answer(await wire.receive(), result, gx.capabilities("127.0.0.1"))
            return wire

        return accept

    return start
