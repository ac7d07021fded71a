"""Members of a running group command that come from another instance.

Only the old holder knows whether it has sent them their copies. It hands over those for which it
has not. If it is dead, all get one.
"""

from proxy.core.groups.command import PeerCommand
from proxy.core.relay import Endpoint
from proxy.core.sessions import Session
from proxy.core.sessions.send_queue import Backlog


class Latecomers(Backlog):
    def __init__(self, command: PeerCommand) -> None:
        self.arrival = command.arrival
        self.holders: dict[Session, bytes] = {}  # those that are not counted in yet
        self.sources: set[bytes] = set()
        self._command = command
        self._overtaken: set[Session] = set()
        self._clients: set[Endpoint] = set()

    def add(self, session: Session, holder: bytes) -> None:
        self.holders[session] = holder
        self.sources.add(holder)
        if session.client not in self._clients:
            self._clients.add(session.client)
            self._command.queue.enlist(self, session.client)

    def promote(self, session: Session, supersedes: bool) -> None:
        if supersedes and session in self.holders:
            self._overtaken.add(session)

    def admit(self, session: Session) -> None:
        """One that cannot be sent the command any more is reported as failed."""
        command = self._command
        if self.holders.pop(session, None) is not None:
            undoes = session in self._overtaken and not command.terminates
            command.admit(session, refused=undoes or command.to_server)
            command.wake()

    def close(self) -> None:
        for client in self._clients:
            self._command.queue.delist(self, client)
