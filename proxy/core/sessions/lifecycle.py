"""Moves a session through the transition table, as other packages report events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from proxy.core.apps.base import Kind
from proxy.core.apps.grant import NOTHING_YET
from proxy.core.peers import Node
from proxy.core.relay import Endpoint, Hop
from proxy.core.sessions import bits, numbering, transitions
from proxy.core.sessions.bindings import Bindings
from proxy.core.sessions.ended import EndedSessions
from proxy.core.sessions.membership import EMPTY
from proxy.core.sessions.session import MAX_KEPT_SIZE, Renumbering, Session, SessionEnds, alias
from proxy.core.sessions.states import Event, State
from proxy.core.sessions.table import SessionTable
from proxy.core.sessions.timers import Timers
from proxy.core.sessions.transitions import Action
from proxy.core.sessions.usage import Usage
from proxy.core.sessions.work import Work
from proxy.policy import packing
from proxy.policy.policy import Policy
from proxy.wire import avp, codes
from proxy.wire.message import HAS_CLASS, HAS_LIFETIME, HAS_UNITS, Message

_NEVER: Final = 0xFFFFFFFF
_CLASS: Final = frozenset({codes.CLASS})
_MAX_CLASS_SIZE: Final = 8192  # RFC 6733 §8.20 asks clients for 4096
_MAX_REPEATED_SIZE: Final = 2048
_GRACES_FOR_A_USER: Final = 6
_SETTLES_FOR_A_5002: Final = 5


@dataclass
class Lifecycle:
    _node: Node
    _table: SessionTable
    _timers: Timers
    _work: Work
    _usage: Usage
    _bindings: Bindings
    _ended: EndedSessions
    on_final: Callable[[Session], None] | None = None

    def create(
        self,
        request: Message,
        ends: SessionEnds,
        policy: Policy,
        kind: Kind,
        facts: tuple[bytes, bytes],
    ) -> Session:
        repeated = request.only(ends.profile.repeated) if ends.profile.repeated else b""
        if repeated:
            repeated = policy.intern(repeated) if len(repeated) <= _MAX_REPEATED_SIZE else b""
        session_id = request.session_id
        table = self._table
        key = table.free_key(session_id, ends.profile.application)
        session = Session(key, table.cohort(ends, EMPTY), self._node.second, repeated)
        session._shared, session._packed = facts[0], packing.pack(facts[1])
        session._bits = bits.METERED if ends.profile.metered else 0
        if kind is Kind.UPDATES:
            session._state = State.ADOPTING
        elif kind is Kind.OPENS and ends.profile.takes_overrides:
            session._grant = NOTHING_YET
        table.add(session, suffixed=key is not session_id)
        if self._bindings.enabled:
            self._bindings.add(session, facts[1], is_new=kind is Kind.OPENS)
        if not self._ended.is_empty():
            self._ended.revive(session, request, opens=kind is Kind.OPENS)
        self.reclaim_orphan(session, request.request_number if kind is Kind.OPENS else -1)
        return session

    def report(self, session: Session, event: Event) -> None:
        row = transitions.find(session, event)
        if row is not None:
            if row.to is not None:
                self._table._set_state(session, row.to)
                if session.is_final():
                    self._clean_up(session)
            if row.action is not Action.NONE:
                self._act(session, row.action)

    def _clean_up(self, session: Session) -> None:
        if self.on_final is not None:
            self.on_final(session)
        if self._bindings.enabled:
            self._bindings.remove(session)
        if session._renumbering is not None:
            self._work.update_over(session)
        intervened = session._renumbering is not None or session._bits & bits.OWNED
        if intervened and session.profile.numbered and session.state is not State.MOVED:
            self._remember(session)

    def _remember(self, session: Session) -> None:
        self._ended.add(session, self._lives_elsewhere(session))

    def _lives_elsewhere(self, session: Session) -> bool:
        living = self._table.find(session.wire_id(), session.profile.application)
        return living is not None and living is not session

    def _act(self, session: Session, action: Action) -> None:
        timers, work = self._timers, self._work
        if action is Action.ANSWERED:
            work.mark_unread(session)
            session._opened = self._node.now
            if self._bindings.enabled:
                self._bindings.accepted(session)
        elif action is Action.CANCEL_WORK:
            self._forget_work(session)
        elif action is Action.TERMINATE or action is Action.TERMINATE_LATER:
            self._forget_work(session)
            timers.add(session, 0.0 if action is Action.TERMINATE else work.grace)
        elif action is Action.RELEASE or action is Action.FORGET_LATER:
            self._forget_work(session)
            self._table.regroup(session, EMPTY)
            session._bits |= bits.RELEASE if action is Action.RELEASE else bits.UNREAD
            timers.add(session, 0.0 if action is Action.RELEASE else work.grace)
        elif action is Action.DISCARD:
            session._rare.termination = b""
            timers.add(session, work.grace)
        elif action is Action.WAIT:
            timers.add(session, work.grace)
        elif action is Action.WAIT_FOR_USER:
            timers.add(session, _GRACES_FOR_A_USER * work.grace)
        elif action is Action.CANCEL_RELEASE:
            session._bits &= ~bits.RELEASE
        elif action is Action.AUDIT:
            work.audit(session)
        elif action is Action.AUDIT_LATER:
            work.audit(session, self.setup_time_left(session, self._node.now))
        elif action is Action.RECONFIRM:
            work.reconfirm(session)
        elif action is Action.LOG_IGNORED:
            self._node.count("releases_ignored")
            peer, name = session.client.hop.peer.label, avp.printable(session.wire_id())
            self._node.log("warning", "release ignored", peer=peer, session=name)
            timers.add(session, 0.0)  # for the work that has waited

    def _forget_work(self, session: Session) -> None:
        self._work.reset_tries(session)
        session._bits &= ~bits.PUSH
        session._rare.policy = b""

    # Events that take more than the table to read

    def setup_time_left(self, session: Session, asked: float) -> float:
        """For how long after `asked` a peer may still be setting the session up, and deny it."""
        return max(0.0, session._opened + _SETTLES_FOR_A_5002 * self._node.settle - asked)

    def client_answered(
        self, session: Session, result: int, asked: float, to_release: bool = False
    ) -> None:
        if result == codes.UNKNOWN_SESSION_ID:
            early = self.setup_time_left(session, asked) > 0
            self.report(session, Event.DOUBTFUL_5002 if early else Event.CLIENT_LOST)
        elif codes.is_success(result) and session.is_live():
            self._work.heard(session)
            if to_release:
                self.report(session, Event.RELEASE_ACCEPTED)

    def keep_termination(self, session: Session, request: bytes) -> None:
        """Unless it is too large, as no real one is. Then it is the client's until delivered."""
        if session.is_owed() and len(request) <= MAX_KEPT_SIZE:
            session._own_rare().termination = request
            self._table.touch(session)

    def own_termination(self, session: Session) -> None:
        session._bits |= bits.OWNED

    def note_ending_unasked(self, session: Session) -> None:
        """Its client may yet repeat a request, for which the server has a stored answer."""
        if not session.profile.takes_audits or self._lives_elsewhere(session):
            self._remember(session)

    def termination_answered(self, session: Session, result: int, by_server: bool) -> None:
        if session.is_owed() and not (
            codes.is_transient(result) and self._work.retry(session, refused=by_server)
        ):
            self.give_up_termination(session, result)

    def give_up_termination(self, session: Session, result: int) -> None:
        if session.termination and not codes.is_success(result):
            self._usage.note(session.client.hop, Message(session.termination), result)
        self.report(session, Event.TERMINATION_ANSWERED)

    # What messages say about a session

    def note_facts(self, session: Session, policy: Policy, request: Message) -> None:
        session._shared, personal = policy.update(session._shared, session._packed, request)
        if personal is not session._packed:
            if self._bindings.enabled:
                self._bindings.change(session, personal)
            session._packed = packing.pack(personal)

    def note_server_avps(self, session: Session, message: Message) -> None:
        """From a server's message: what later requests must repeat, and what to wait for."""
        if message.marks & HAS_UNITS:
            self.note_metered(session)
        if message.marks & HAS_CLASS:
            classes = message.only(_CLASS)
            session._own_rare().classes = classes if len(classes) <= _MAX_CLASS_SIZE else b""
            self._table.touch(session)
        if message.marks & HAS_LIFETIME:
            session._own_rare().expires = _expiry(message, self._node.second)
            self._table.touch(session)

    def note_metered(self, session: Session) -> None:
        if not session.is_metered():
            session._bits |= bits.METERED
            self._table.touch(session)

    def renew(self, session: Session) -> None:
        """A re-authorization's answer replaces the session's lifetimes, also if it has none."""
        session._rare.expires = 0
        self._table.touch(session)

    # Orphans: what a server may hold of a session that lives elsewhere, or nowhere

    def add_orphan(self, session: Session, server: Endpoint) -> None:
        table, key = self._table, _orphan_id(session, server.hop)
        if key not in table.sessions:
            cohort = table.cohort(table.ends(session.profile, session.client, server), EMPTY)
            orphan = Session(key, cohort, self._node.second, session.repeated)
            orphan._state, orphan._request_number = State.LOST, session._request_number
            orphan._packed, orphan._opened = session._packed, session._opened
            if session._renumbering is not None:
                numbers = session._renumbering
                orphan._renumbering = Renumbering(numbers.shift, numbers.spent)
            orphan._bits = session._bits & bits.METERED
            table.add(orphan, suffixed=True)
            table.touch(orphan)
            self._act(orphan, Action.TERMINATE)

    def has_ended_orphan(self, session: Session, hop: Hop) -> bool:
        """Whether the proxy has sent that server a termination for it."""
        return _orphan_id(session, hop) in self._ended.recent.entries

    def reclaim_orphan(self, session: Session, first_number: int = -1) -> None:
        """The session is back at a server where it was to be ended.

        A first request with a lower number than the client had reached begins a new series.
        """
        if not self._table.suffixed and self._ended.is_empty():
            return
        key = _orphan_id(session, session.server.hop)
        orphan, server = self._table.sessions.get(key), session.server
        if orphan is not None:
            if server.hop.relays and server.name == server.hop.name:  # so it need not choose anew
                self._table.rebind(session, session.client, orphan.server, session.membership)
            elif not orphan.server.shares_view_with(server):
                return
            self.report(orphan, Event.TERMINATION_ANSWERED)
        ended = self._ended.take(key)  # if its termination has used a number
        if ended is not None and not 0 <= first_number < ended[1]:
            _, number, shift, spent, _, _ = ended
            if number + shift + spent > numbering.last_at_server(session):
                numbering.resume(session, number, shift, spent)


def _orphan_id(session: Session, hop: Hop) -> bytes:
    place = (hop.pool or "").encode() or hop.name
    return alias(session.wire_id(), session.profile.application) + b"@" + place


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
