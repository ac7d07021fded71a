"""What each piece of news means for a session, so that no side keeps one that the other lost."""

from typing import Final, NamedTuple

from proxy.core.apps.base import has_usage
from proxy.core.peers.node import Node
from proxy.core.relay.endpoints import Endpoint
from proxy.core.sessions.membership import EMPTY
from proxy.core.sessions.table import (
    DOUBT,
    DROPPED,
    ENDED,
    EVICT,
    FRESH,
    GONE,
    HELD,
    METERED,
    OPEN,
    OWED,
    RELEASED,
    RESTATE,
    SUFFIXED,
    TRY,
    Session,
    SessionTable,
    alias,
)
from proxy.core.sessions.timers import Agenda
from proxy.wire import avp, codes
from proxy.wire.message import HAS_CLASS, HAS_LIFETIME, HAS_UNITS, Message

_MAX_TRIES: Final = 5
_NEVER: Final = 0xFFFFFFFF
_CLASS: Final = frozenset({codes.CLASS})
_MAX_CLASS_SIZE: Final = 8192  # RFC 6733 §8.20 asks clients for 4096


class RejectedUsage(NamedTuple):
    """A usage report that the server has not accepted. The shell writes it to the usage log."""

    time: int
    result: int
    message: bytes


def is_transient(result: int) -> bool:
    """Whether the same request may get another answer later. 401x concern credit (RFC 8506)."""
    return 3000 <= result < 5000 and not 4010 <= result <= 4012


def expiry(answer: Message, second: int) -> int:
    """When the server will end the session by itself (RFC 6733 §8.9 to §8.13), or 0."""
    ends = []
    timeout = answer.number(codes.SESSION_TIMEOUT)
    if timeout > 0:
        ends.append(second + timeout)
    lifetime = answer.number(codes.AUTHORIZATION_LIFETIME)
    if 0 <= lifetime < _NEVER:
        ends.append(second + lifetime + max(answer.number(codes.AUTH_GRACE_PERIOD), 0))
    return min(ends, default=0)


class Lifecycle:
    def __init__(self, node: Node, table: SessionTable, agenda: Agenda) -> None:
        self.rejected_usage: list[RejectedUsage] = []
        self._node = node
        self._table = table
        self._agenda = agenda

    @property
    def grace(self) -> float:
        return self._node.config.timeouts.grace

    def mark(self, session: Session, flags: int, delay: float) -> None:
        """Ask for a chore. A session that is ending keeps the appointment that it has."""
        if session.state == OPEN:
            session.flags |= flags
            self._table.touch(session)
            if not session.flags & RELEASED:
                self._agenda.add(session, delay)

    def retry(self, session: Session, flags: int, counts: bool) -> bool:
        """Do a chore again later, unless it has been refused too often."""
        tries = session.flags // TRY
        if counts and tries + 1 >= _MAX_TRIES:
            session.flags &= TRY - 1
            self._node.drop("chore_abandoned")
            return False
        if session.state != GONE:
            session.flags = (session.flags | flags) + (TRY if counts else 0)
            self._table.touch(session)
            self._agenda.add(session, self._node.config.timeouts.reconnect * (1 << tries))
        return True

    def note_terms(self, session: Session, message: Message) -> None:
        """From a server's message: what later requests must repeat, and what to wait for."""
        if not message.marks & (HAS_UNITS | HAS_CLASS | HAS_LIFETIME):
            return
        if message.marks & HAS_UNITS:
            session.flags |= METERED
        if message.marks & HAS_CLASS:
            classes = message.only(_CLASS)
            session.classes = classes if len(classes) <= _MAX_CLASS_SIZE else b""
        if message.marks & HAS_LIFETIME:
            session.expires = expiry(message, self._node.second)
        self._table.touch(session)

    def renew(self, session: Session) -> None:
        """A re-authorization's answer replaces the session's lifetimes, also if it has none."""
        session.expires = 0
        self._table.touch(session)

    def note_usage(self, report: Message, result: int) -> None:
        """Keep a report that was not accepted. After 4144 the client sends it again."""
        taken = 4010 <= result <= 4012 or result == codes.PENDING_TRANSACTION
        if not codes.is_success(result) and not taken and has_usage(report):
            self.rejected_usage.append(RejectedUsage(self._node.second, result, report.data))
            self._node.count("usage_rejected")
            session = avp.printable(report.session_id)
            self._node.log("warning", "usage not accepted", result=result, session=session)

    # News from the client's side

    def alive(self, session: Session) -> None:
        if not session.cohort.membership.invited or not self.is_recent(session, self._node.second):
            session.flags &= ~FRESH  # a client that knows of groups may have missed just those
        if not session.flags & RESTATE:
            session.flags &= ~DOUBT
        session.seen = self._node.second

    def told(self, session: Session) -> None:
        """The client's view of it is changing: if the message is lost, it must be told again."""
        session.flags |= FRESH
        session.seen = self._node.second
        self._table.touch(session)

    def is_recent(self, session: Session, second: int) -> bool:
        """Whether its last answer may still have been unread at that time."""
        return session.seen + 1 >= second - self._node.config.timeouts.request

    def doubt(self, session: Session) -> None:
        """The client may have missed its last answer. It gets time to ask again."""
        if session.state == DROPPED:
            session.flags |= EVICT
            self._table.touch(session)
        else:
            self.mark(
                session, DOUBT | (RESTATE if session.cohort.membership.invited else 0), self.grace
            )

    def client_answered(self, session: Session, result: int, releases: bool) -> None:
        if result == codes.UNKNOWN_SESSION_ID:
            self.client_lost(session)
        elif codes.is_success(result) and session.state == OPEN:
            self.alive(session)
            if releases:
                session.flags |= RELEASED
                self._table.touch(session)
                self._agenda.add(session, self.grace)

    def client_lost(self, session: Session) -> None:
        if session.state == OPEN:
            # Its own termination may yet come, with usage.
            self.owe(session, self.grace if session.flags & METERED else 0.0)
        elif session.state == DROPPED:
            self._table.remove(session)

    def client_ended(self, session: Session, termination: bytes) -> None:
        session.flags = session.flags & (TRY - 1) & ~HELD | ENDED
        session.debt = termination
        self._table.set_state(session, OWED)

    def hold(self, session: Session) -> None:
        """The client has ended it, and a group termination is to tell the server."""
        self.client_ended(session, b"")
        session.flags |= HELD

    def unhold(self, session: Session, delay: float) -> None:
        if session.flags & HELD:
            session.flags &= ~HELD
            self._agenda.add(session, delay)

    def reprieve(self, session: Session) -> None:
        """The server has refused to end it. Its client may not have meant it, so it is asked."""
        if session.state == OWED and session.flags & HELD:
            session.flags &= ~(HELD | ENDED)
            self._table.set_state(session, OPEN)
            self.doubt(session)

    def owe(self, session: Session, delay: float) -> None:
        session.flags &= TRY - 1
        session.debt = b""
        self._table.set_state(session, OWED)
        self._agenda.add(session, delay)

    # News from the server's side

    def server_dropped(self, session: Session, client_hears: bool) -> None:
        if session.state != OPEN:
            return
        session.flags = session.flags & (TRY - 1) | (FRESH if client_hears else EVICT)
        session.debt = b""
        self._table.regroup(session, EMPTY)
        self._table.set_state(session, DROPPED)
        self._agenda.add(session, self.grace if client_hears else 0.0)

    def termination_answered(self, session: Session, result: int, by_server: bool) -> None:
        if session.state != OWED:
            return
        if not is_transient(result) or not self.retry(session, 0, by_server):
            self.write_off(session, result)

    def write_off(self, session: Session, result: int) -> None:
        if session.debt and session.state == OWED and not codes.is_success(result):
            self.note_usage(Message(session.debt), result)
        self._table.remove(session)

    def stray(self, session: Session, server: Endpoint) -> None:
        """This server may have opened the session, which now lives elsewhere or nowhere."""
        key = stray_id(session, server)
        if key in self._table.sessions:
            return
        old = session.cohort.binding
        binding = self._table.binding(old.profile, old.client, server)
        stray = Session(key, self._table.cohort(binding, EMPTY), self._node.second)
        stray.flags, stray.number, stray.repeated = SUFFIXED, session.number, session.repeated
        self._table.add(stray)
        self.owe(stray, 0.0)


def stray_id(session: Session, server: Endpoint) -> bytes:
    return alias(session.wire_id(), server.application) + b"@" + server.hop.name
