"""One transport connection, as the core sees it: bytes in, an outbox, and whether to close it."""

from proxy.wire.framing import Framer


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
        self.outbox: list[bytes] = []
        self.unsent = 0  # the shell subtracts what it has written
        self.throttled = False  # the shell pauses before it reads again, and clears this
        self.closed = False  # the shell writes what is left, then closes
        self._ready = ready

    def send(self, data: bytes) -> None:
        if self.closed:
            return
        if not self.outbox:
            self._ready.append(self)
        self.outbox.append(data)
        self.unsent += len(data)

    def close(self) -> None:
        self.send(b"")  # so that the shell looks at this link
        self.closed = True
