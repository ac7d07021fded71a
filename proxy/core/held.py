"""What peers send while the sessions are still being loaded. Their links are open meanwhile."""

from typing import Final

from proxy.core.peers import Link, Node, Peer
from proxy.wire import Message

_SHARE: Final = 4  # of limits.pending and limits.send_buffer, so that none is shed afterwards


class Held:
    def __init__(self, node: Node) -> None:
        self.opened: dict[Peer, bool] = {}  # each with whether its Origin-State-Id has changed
        self.messages: list[tuple[Link, Message]] = []
        self._node = node
        self._count = self._size = 0  # of all so far
        self._paused: list[Link] = []

    def note_opened(self, peer: Peer, state_changed: bool) -> None:
        self.opened[peer] = self.opened.get(peer, False) or state_changed

    def add(self, link: Link, message: Message) -> None:
        """Nothing is refused: once it is full, the sender is no longer read from."""
        self.messages.append((link, message))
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
