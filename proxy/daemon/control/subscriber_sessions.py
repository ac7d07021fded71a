"""One subscriber's sessions, for a trace. Most of their messages do not name the subscriber."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Final

from proxy.core.sessions import SessionTable
from proxy.core.transactions.admission import MAX_SESSION_ID_SIZE
from proxy.daemon.control.slices import snapshot
from proxy.wire import Message, avp, codes

MAX_SESSIONS: Final = 256


class SubscriberSessions:
    """It remembers Session-Ids, so it also follows those that have ended or are only relayed."""

    def __init__(self, table: SessionTable, is_sought: Callable[[bytes], bool]) -> None:
        self.ids: OrderedDict[bytes, None] = OrderedDict()  # the one that was seen last is last
        self._table = table
        self._is_sought = is_sought

    def search(self) -> Iterator[None]:
        """For those that are open already: a group command may reach them with no message."""
        for session in snapshot(self._table.sessions.values()):
            if self._is_sought(session.personal):
                self._remember(session.wire_id())
            yield None

    def has(self, message: Message) -> bool:
        session = self._table.find(message.session_id, message.application)
        runs = message.body, b"" if session is None else session.personal
        if any(map(self._is_sought, runs)):
            self._remember(message.session_id)
            return True
        if message.session_id in self.ids and self._is_anothers(message, runs[1]):
            del self.ids[message.session_id]
        return message.session_id in self.ids

    def _is_anothers(self, message: Message, kept: bytes) -> bool:
        """A gateway that has restarted may give the Session-Id to someone else."""
        opens = message.is_request and message.request_type == codes.INITIAL_REQUEST
        return opens or bool(avp.values(kept, codes.SUBSCRIPTION_ID))

    def _remember(self, session_id: bytes) -> None:
        if 0 < len(session_id) <= MAX_SESSION_ID_SIZE:
            self.ids[session_id] = None
            self.ids.move_to_end(session_id)
            if len(self.ids) > MAX_SESSIONS:
                self.ids.popitem(last=False)
