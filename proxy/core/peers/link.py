"""One transport connection, as the core sees it: bytes in, an outbox, and whether to close it."""

from typing import Final

from librt.strings import BytesWriter

from proxy.wire.framing import Framer
from proxy.wire.message import HEADER_SIZE, write_header

_KEPT_ROOM: Final = 1 << 16  # an outbox that has grown beyond this is not used again


class Link:
    def __init__(self, ready: list["Link"], message_size: int, deadline: float) -> None:
        self.framer = Framer(message_size)
        self.deadline = deadline  # for the capabilities exchange, or the disconnect
        self.peer_name = b""
        self.transport = "tcp"
        self.local_addresses: tuple[str, ...] = ()
        self.remote_address = ""
        self.certified: tuple[bytes, ...] | None = None  # the certificate's names, under TLS
        self.heard = 0.0
        self.unsent = 0  # the shell subtracts what it has written
        self.throttled = False  # the shell pauses before it reads again, and clears this
        self.paused = False  # the shell does not read, until the core clears this
        self.closed = False  # the shell writes what is left, then closes
        self.is_ready = False  # it is among those that the shell has to look at
        self._ready = ready
        self._outbox = BytesWriter()

    def send(self, data: bytes) -> None:
        if not self.closed:
            self._outbox.write(data)
            self._note_sent(len(data))

    def send_parts(
        self,
        flags: int,
        command: int,
        application: int,
        hop_by_hop: int,
        end_to_end: int,
        body: bytes,
    ) -> None:
        if not self.closed:
            write_header(
                self._outbox, len(body), flags, command, application, hop_by_hop, end_to_end
            )
            self._outbox.write(body)
            self._note_sent(HEADER_SIZE + len(body))

    def must_pause(self, send_buffer: int) -> bool:
        """A peer that does not read its answers, or that overloads another, is not read from."""
        return self.closed or self.throttled or self.paused or self.unsent > send_buffer

    def take_output(self) -> bytes:
        data = self._outbox.getvalue()
        self.is_ready = False
        if len(data) > _KEPT_ROOM:
            self._outbox = BytesWriter()
        else:
            self._outbox.truncate(0)
        return data

    def _note_sent(self, size: int) -> None:
        self.unsent += size
        if not self.is_ready:
            self.is_ready = True
            self._ready.append(self)

    def close(self) -> None:
        self.send(b"")  # so that the shell looks at this link
        self.closed = True
