"""Moves a session through the transition table, as other packages report events."""

from dataclasses import dataclass
from typing import Final

from proxy.core.peers.node import Node
from proxy.core.relay import Endpoint
from proxy.core.sessions import transitions
from proxy.core.sessions.membership import EMPTY
from proxy.core.sessions.session import (
    METERED,
    PUSH,
    RELEASE,
    UNREAD,
    WORK,
    Renumbering,
    Session,
    SessionEnds,
    alias,
)
from proxy.core.sessions.states import Event, State
from proxy.core.sessions.table import SessionTable
from proxy.core.sessions.timers import Timers
from proxy.core.sessions.transitions import Action
from proxy.core.sessions.usage import Usage
from proxy.core.sessions.work import Work
from proxy.wire import codes
from proxy.wire.message import HAS_CLASS, HAS_LIFETIME, HAS_UNITS, Message

_NEVER: Final = 0xFFFFFFFF
_CLASS: Final = frozenset({codes.CLASS})
_MAX_CLASS_SIZE: Final = 8192  # RFC 6733 §8.20 asks clients for 4096
_GRACES_FOR_A_USER: Final = 6


@dataclass
class Lifecycle:
    _node: Node
    _table: SessionTable
    _timers: Timers
    _work: Work
    _usage: Usage

    def create(
        self,
        session_id: bytes,
        ends: SessionEnds,
        facts: tuple[bytes, bytes],
        repeated: bytes,
        adopting: bool,
    ) -> Session:
        table = self._table
        key = table.free_key(session_id, ends.profile.application)
        session = Session(key, table.cohort(ends, EMPTY), self._node.second, repeated)
        session._shared, session._personal = facts
        session._bits = METERED if ends.profile.metered else 0
        if adopting:
            session._state = State.ADOPTING
        table.add(session, suffixed=key is not session_id)
        self.reclaim_orphan(session)
        return session

    def report(self, session: Session, event: Event) -> None:
        row = transitions.find(session, event)
        if row is not None:
            if row.to is not None:
                self._table.set_state(session, row.to)
            if row.action is not Action.NONE:
                self._act(session, row.action)

    def _act(self, session: Session, action: Action) -> None:
        timers, work = self._timers, self._work
        if action is Action.ANSWERED:
            work.told(session)
        elif action is Action.KEEP:
            self._forget_work(session)
        elif action is Action.TERMINATE or action is Action.TERMINATE_LATER:
            self._forget_work(session)
            timers.add(session, 0.0 if action is Action.TERMINATE else work.grace)
        elif action is Action.RELEASE or action is Action.FORGET_LATER:
            self._forget_work(session)
            self._table.regroup(session, EMPTY)
            session._bits |= RELEASE if action is Action.RELEASE else UNREAD
            timers.add(session, 0.0 if action is Action.RELEASE else work.grace)
        elif action is Action.WAIT:
            timers.add(session, work.grace)
        elif action is Action.WAIT_FOR_USER:
            timers.add(session, _GRACES_FOR_A_USER * work.grace)
        elif action is Action.RESET:
            session._bits &= ~WORK
            session._request_number, session._end_to_end, session._renumbering = -1, -1, None
        elif action is Action.CANCEL_RELEASE:
            session._bits &= ~RELEASE
        elif action is Action.AUDIT:
            work.reconfirm(session)

    def _forget_work(self, session: Session) -> None:
        self._work.reset_tries(session)
        session._bits &= ~PUSH
        session._policy = b""

    # Events that take more than the table to read

    def client_answered(self, session: Session, result: int, to_release: bool = False) -> None:
        if result == codes.UNKNOWN_SESSION_ID:
            self.report(session, Event.CLIENT_LOST)
        elif codes.is_success(result) and session.is_live():
            self._work.alive(session)
            if to_release:
                self.report(session, Event.RELEASE_ACCEPTED)

    def keep_termination(self, session: Session, request: bytes) -> None:
        if session.is_owed():
            session._termination = request
            self._table.touch(session)

    def termination_answered(self, session: Session, result: int, by_server: bool) -> None:
        if session.is_owed() and not (
            codes.is_transient(result) and self._work.retry(session, refused=by_server)
        ):
            self.give_up_termination(session, result)

    def give_up_termination(self, session: Session, result: int) -> None:
        if session._termination and not codes.is_success(result):
            self._usage.note(Message(session._termination), result)
        self.report(session, Event.TERMINATION_ANSWERED)

    # What messages say about a session

    def note_facts(self, session: Session, facts: tuple[bytes, bytes]) -> None:
        session._shared, session._personal = facts

    def note_terms(self, session: Session, message: Message) -> None:
        """From a server's message: what later requests must repeat, and what to wait for."""
        if message.marks & HAS_UNITS:
            self.note_metered(session)
        if message.marks & HAS_CLASS:
            classes = message.only(_CLASS)
            session._classes = classes if len(classes) <= _MAX_CLASS_SIZE else b""
            self._table.touch(session)
        if message.marks & HAS_LIFETIME:
            session._expires = _expiry(message, self._node.second)
            self._table.touch(session)

    def note_metered(self, session: Session) -> None:
        if not session.is_metered():
            session._bits |= METERED
            self._table.touch(session)

    def renew(self, session: Session) -> None:
        """A re-authorization's answer replaces the session's lifetimes, also if it has none."""
        session._expires = 0
        self._table.touch(session)

    # Orphans: what a server may hold of a session that lives elsewhere, or nowhere

    def add_orphan(self, session: Session, server: Endpoint) -> None:
        table, key = self._table, _orphan_id(session, server)
        if key not in table.sessions:
            cohort = table.cohort(table.ends(session.profile, session.client, server), EMPTY)
            orphan = Session(key, cohort, self._node.second, session.repeated)
            orphan._state, orphan._request_number = State.LOST, session._request_number
            table.add(orphan, suffixed=True)
            table.touch(orphan)
            self._act(orphan, Action.TERMINATE)

    def reclaim_orphan(self, session: Session) -> None:
        """The session is back at a server where it was to be ended."""
        table = self._table
        orphan = table.sessions.get(_orphan_id(session, session.server)) if table.suffixed else None
        if orphan is not None:
            if orphan._renumbering is not None:  # its termination has used a number
                session._request_number = orphan._request_number
                session._renumbering = Renumbering(spent=orphan._renumbering.spent)
            self.report(orphan, Event.TERMINATION_ANSWERED)


def _orphan_id(session: Session, server: Endpoint) -> bytes:
    return alias(session.wire_id(), server.application) + b"@" + server.hop.name


def _expiry(answer: Message, second: int) -> int:
    """When the server will end the session by itself (RFC 6733 §8.9 to §8.13), or 0."""
    ends = []
    timeout = answer.number(codes.SESSION_TIMEOUT)
    if timeout > 0:
        ends.append(second + timeout)
    lifetime = answer.number(codes.AUTHORIZATION_LIFETIME)
    if 0 <= lifetime < _NEVER:
        ends.append(second + lifetime + max(answer.number(codes.AUTH_GRACE_PERIOD), 0))
    return min(ends, default=0)
