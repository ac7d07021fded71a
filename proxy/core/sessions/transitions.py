"""The session state machine, in the manner of RFC 6733 §8.1.

The first row that has the state, the event and a guard that holds applies. Every pair of state
and event has a row, except that nothing happens in a final state. docs/architecture.md draws it.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Final, NamedTuple

from proxy.core.sessions.session import Session
from proxy.core.sessions.states import LIVE, OWED, PENDING, Event, State


class Action(Enum):
    """What `Lifecycle` does on the way. A final state also takes the session out of the table."""

    NONE = auto()
    ANSWERED = auto()  # note that the client is being told
    WAIT = auto()  # for timeouts.grace
    WAIT_FOR_USER = auto()  # longer, since a user may be typing a password
    CANCEL_WORK = auto()  # the client's termination replaces whatever was due
    TERMINATE = auto()  # at the server, now
    TERMINATE_LATER = auto()  # after timeouts.grace, since the client's own may come, with usage
    DISCARD = auto()  # the client's termination, and terminate later without it
    FORGET_LATER = auto()  # leave the groups, and wait for the client's termination
    RELEASE = auto()  # leave the groups, and tell the client to end it
    CANCEL_RELEASE = auto()
    AUDIT = auto()  # now
    AUDIT_LATER = auto()  # once the client has had a moment
    RECONFIRM = auto()  # audit it, and restate its groups, after timeouts.grace
    LOG_IGNORED = auto()  # the client has agreed to a release, and has kept the session


def idle(session: Session) -> bool:
    return not session._to_server


def not_terminating(session: Session) -> bool:
    return not session._awaits_own(to_server=True)


def no_audit(session: Session) -> bool:
    """Only the answer to this request can show whether it lives."""
    return not_terminating(session) and not session.profile.takes_audits


def metered(session: Session) -> bool:
    return session.is_metered()


def no_release_due(session: Session) -> bool:
    return not session.needs_release()


class Row(NamedTuple):
    states: frozenset[State]
    guard: Callable[[Session], bool] | None = None
    to: State | None = None  # or it stays
    action: Action = Action.NONE


ADOPTING: Final = frozenset({State.ADOPTING})
OPEN: Final = frozenset({State.OPEN})
RELEASED: Final = frozenset({State.RELEASED})
LOST: Final = frozenset({State.LOST})
ENDED: Final = frozenset({State.ENDED})
HELD: Final = frozenset({State.HELD})
DROPPED: Final = frozenset({State.DROPPED})

# fmt: off
TRANSITIONS: Final[dict[Event, list[Row]]] = {
    #       state                guard            next state            action
    Event.INITIAL_REQUEST: [
        Row(LOST,                not_terminating, State.OPENING),
        Row(DROPPED,             None,            State.GONE),
        Row(PENDING | LIVE | OWED)],
    Event.UPDATE_REQUEST: [
        Row(LOST,                no_audit,        State.OPENING),
        Row(LOST,                not_terminating, State.OPEN),
        Row(PENDING | LIVE | OWED | DROPPED)],
    Event.TERMINATION: [
        Row(PENDING | LIVE | OWED | DROPPED, None, State.ENDED,         Action.CANCEL_WORK)],
    Event.MERGED_TERMINATION: [
        Row(LIVE,                None,            State.HELD,           Action.CANCEL_WORK),
        Row(PENDING | OWED | DROPPED)],
    Event.RELEASE_ACCEPTED: [
        Row(LIVE,                None,            State.RELEASED,       Action.WAIT),
        Row(PENDING | OWED | DROPPED)],
    Event.AUDITED: [
        Row(RELEASED,            None,            State.OPEN,           Action.LOG_IGNORED),
        Row(PENDING | OPEN | OWED | DROPPED)],
    Event.DOUBTFUL_5002: [
        Row(LIVE,                None,            None,                 Action.AUDIT_LATER),
        Row(PENDING | OWED | DROPPED)],
    Event.CLIENT_LOST: [
        Row(LIVE,                metered,         State.LOST,           Action.TERMINATE_LATER),
        Row(LIVE,                None,            State.LOST,           Action.TERMINATE),
        Row(DROPPED,             None,            State.GONE),
        Row(PENDING | OWED)],
    Event.ID_REUSED: [
        Row(PENDING | LIVE,      None,            State.LOST,           Action.TERMINATE),
        Row(HELD,                None,            State.ENDED,          Action.TERMINATE),
        Row(DROPPED,             None,            State.GONE),
        Row(LOST | ENDED)],
    Event.ACCEPTED: [
        Row(PENDING,             None,            State.OPEN,           Action.ANSWERED),
        Row(DROPPED,             None,            State.OPEN,           Action.CANCEL_RELEASE),
        Row(LIVE | OWED)],
    Event.CHALLENGED: [
        Row(PENDING,             None,            State.AUTHENTICATING, Action.WAIT_FOR_USER),
        Row(LIVE | OWED | DROPPED)],
    Event.REFUSED: [
        Row(PENDING,             idle,            State.GONE),
        Row(PENDING,             None,            None,                 Action.WAIT),
        Row(LIVE | OWED | DROPPED)],
    Event.UNANSWERED: [
        Row(ADOPTING,            idle,            State.GONE),
        Row(PENDING,             None,            None,                 Action.WAIT),
        Row(LIVE | OWED | DROPPED)],
    Event.STATELESS: [
        Row(PENDING,             None,            State.GONE),
        Row(LIVE | OWED | DROPPED)],
    Event.UPDATE_FATAL: [
        Row(LIVE,                None,            State.DROPPED,        Action.FORGET_LATER),
        Row(PENDING | OWED | DROPPED)],
    Event.SERVER_LOST: [
        Row(LIVE,                None,            State.DROPPED,        Action.RELEASE),
        Row(PENDING | OWED | DROPPED)],
    Event.TERMINATION_ANSWERED: [
        Row(ENDED | HELD,        None,            State.CLOSED),
        Row(LOST,                None,            State.GONE),
        Row(PENDING | LIVE | DROPPED)],
    Event.GROUP_TERMINATION_REFUSED: [
        Row(HELD,                None,            State.OPEN,           Action.RECONFIRM),
        Row(PENDING | LIVE | LOST | ENDED | DROPPED)],
    Event.UNMERGED: [
        Row(HELD,                None,            State.ENDED,          Action.TERMINATE),
        Row(PENDING | LIVE | LOST | ENDED | DROPPED)],
    Event.NOT_STORED: [
        Row(ENDED | HELD,        None,            State.LOST,           Action.DISCARD),
        Row(PENDING | LIVE | LOST | DROPPED)],
    Event.OVER_LIMIT: [
        Row(PENDING,             None,            State.LOST,           Action.TERMINATE),
        Row(LIVE | OWED | DROPPED)],
    Event.TIMEOUT: [
        Row(ADOPTING,            None,            State.GONE),
        Row(PENDING,             None,            State.LOST,           Action.TERMINATE),
        Row(RELEASED,            None,            None,                 Action.AUDIT),
        Row(DROPPED,             no_release_due,  State.GONE),
        Row(OPEN | OWED | DROPPED)],
    Event.ABANDONED: [
        Row(LIVE,                None,            State.GONE),
        Row(PENDING | OWED | DROPPED)],
    Event.TAKEN: [
        Row(PENDING | LIVE | OWED | DROPPED, None, State.MOVED)],
}
# fmt: on

_ROWS: Final = {
    event: {state: [row for row in rows if state in row.states] for state in State}
    for event, rows in TRANSITIONS.items()
}


def find(session: Session, event: Event) -> Row | None:
    for row in _ROWS[event][session.state]:
        if row.guard is None or row.guard(session):
            return row
    return None
