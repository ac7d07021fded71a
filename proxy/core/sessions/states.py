"""The states of a session at the proxy, and the events that other packages report."""

from enum import Enum, auto
from typing import Final


class State(Enum):
    OPENING = auto()  # the server has yet to accept it
    ADOPTING = auto()  # first seen in mid-life: the server's answer shows whether it lives
    AUTHENTICATING = auto()  # the server has asked for another round, so it cannot move
    OPEN = auto()
    RELEASED = auto()  # the client has agreed to end it, and its termination is expected
    LOST = auto()  # the client no longer has it, and the server is owed a termination
    ENDED = auto()  # the client's termination has come, and the server has yet to answer it
    HELD = auto()  # as ENDED, but a group termination is to tell the server
    DROPPED = auto()  # the server no longer has it, and the client may
    CLOSED = auto()  # out of the table, after the client's termination
    GONE = auto()  # out of the table, without one
    MOVED = auto()  # out of the table, and at another instance

    __hash__ = object.__hash__  # Enum's own is a call into the interpreter


PENDING: Final = frozenset({State.OPENING, State.ADOPTING, State.AUTHENTICATING})
LIVE: Final = frozenset({State.OPEN, State.RELEASED})
OWED: Final = frozenset({State.LOST, State.ENDED, State.HELD})
FINAL: Final = frozenset({State.CLOSED, State.GONE, State.MOVED})


class Event(Enum):
    # From the client
    INITIAL_REQUEST = auto()
    UPDATE_REQUEST = auto()
    TERMINATION = auto()
    MERGED_TERMINATION = auto()  # one that a group termination is to stand for
    RELEASE_ACCEPTED = auto()
    AUDITED = auto()  # it has not denied the session
    CLIENT_LOST = auto()  # it has answered 5002, or has restarted
    ID_REUSED = auto()  # it has begun another session with this Session-Id
    DOUBTFUL_5002 = auto()  # just after the session opened, or about a sub-session
    # From the server
    ACCEPTED = auto()
    CHALLENGED = auto()  # 1001
    REFUSED = auto()  # the request that would have opened it
    UNANSWERED = auto()  # that request, which the server may have acted on
    STATELESS = auto()  # accepted with NO_STATE_MAINTAINED
    UPDATE_FATAL = auto()  # 5002, in an answer that the client gets
    SERVER_LOST = auto()  # it has dropped the session, and the client does not know
    TERMINATION_ANSWERED = auto()
    GROUP_TERMINATION_REFUSED = auto()
    # From the proxy
    UNMERGED = auto()  # no group termination will cover it
    NOT_STORED = auto()  # the client's termination, which could not be delivered either
    OVER_LIMIT = auto()  # the server has accepted it, with more groups than can be kept
    TIMEOUT = auto()
    ABANDONED = auto()  # it has long been silent, and neither side can be asked
    TAKEN = auto()  # by another instance

    __hash__ = object.__hash__


def shown(state: State) -> str:
    """The operator's word for it."""
    for states, name in (PENDING, "opening"), (LIVE, "open"), (OWED, "owed"), (FINAL, "gone"):
        if state in states:
            return name
    return "dropped"
