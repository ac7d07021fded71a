"""What peers send while the sessions are still being loaded. Their links are open meanwhile."""

from typing import Final, NamedTuple

from proxy.core.peers import Link, Node
from proxy.core.relay import Hop
from proxy.wire import Message

_SHARE: Final = 4  # of limits.pending and limits.send_buffer, so that none is shed afterwards


class HeldMessage(NamedTuple):
    hop: Hop
    link: Link
    message: Message
    came: float


class Opening(NamedTuple):
    """Of a link. What its peer sent earlier does not show that a session has outlived a restart."""

    hop: Hop
    state_lost: bool


class Held:
    def __init__(self, node: Node) -> None:
        self.opened: dict[Hop, bool] = {}  # with whether its Origin-State-Id has changed
        self.items: list[HeldMessage | Opening] = []
        self._node = node
        self._count = self._size = 0  # of all so far
        self._paused: list[Link] = []

    def add(self, hop: Hop, link: Link, message: Message) -> None:
        """Nothing is refused: once it is full, the sender is no longer read from."""
        self.items.append(HeldMessage(hop, link, message, self._node.now))
        self._count += 1
        self._size += len(message.data)
        node = self._node
        many = _SHARE * self._count >= node.max_pending
        if (many or _SHARE * self._size >= node.send_buffer) and not link.paused:
            link.paused = True
            self._paused.append(link)

    def resume_reading(self) -> None:
        for link in self._paused:
            link.paused = False
