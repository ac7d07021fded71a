"""CC-Request-Numbers. The proxy's own CCRs use some up, and each side sees an unbroken series."""

from proxy.core.sessions.session import Renumbering, Session
from proxy.wire import Message, codes


def last_request(session: Session) -> int:
    """What tells the client's latest request from its earlier ones, or -1."""
    return session._request_number if session.profile.numbered else session._end_to_end


def is_repeat(session: Session, request: Message, strict: bool = False) -> bool:
    """Some clients give every request one number, so a number alone does not tell.

    If `strict`, only the latest request counts. A restart of the proxy leaves just its number,
    and may have hidden a restart of the client, so it is strict about a first request too.
    """
    if request.end_to_end == session._end_to_end:
        return True
    is_initial = request.request_type == codes.INITIAL_REQUEST
    if session._end_to_end < 0:
        strict = strict or is_initial
    elif request.request_number == 0 and not is_initial:
        return False
    if strict and (session._end_to_end >= 0 or request.request_number < session._request_number):
        return False
    resent = request.flags & codes.RETRANSMITTED != 0 and session.profile.numbered
    return resent and 0 <= request.request_number <= session._request_number


def note_request(session: Session, request: Message) -> int:
    """Returns its number at the server. A retransmission keeps the one that it first got."""
    session._end_to_end = request.end_to_end
    number, known = request.request_number, session._renumbering
    if number < 0 or not session.profile.numbered:
        return number
    if known is not None:
        known.unanswered = -1
    if number > session._request_number:
        if known is not None and known.spent:
            known.earlier = session._request_number, known.shift
            known.shift, known.spent = known.shift + known.spent, 0
        session._request_number = number
    elif known is not None and known.earlier is not None and number <= known.earlier[0]:
        return number + known.earlier[1]
    return number if known is None else number + known.shift


def use_up(session: Session) -> None:
    """The client's latest request is to be made anew, so it needs another number."""
    if session.profile.numbered:
        known = session._renumbering = session._renumbering or Renumbering()
        known.shift, known.spent = known.shift + known.spent + 1, 0


def follow_on(session: Session, request: Message) -> None:
    """The request is no repeat, so if its number has been used it needs the next one."""
    number = request.request_number
    if session.profile.numbered and 0 < number <= session._request_number:
        resume(session, number, shift=last_at_server(session) + 1 - number, spent=0)


def resume(session: Session, number: int, shift: int, spent: int) -> None:
    """Go on from this number of the client's."""
    known = session._renumbering = session._renumbering or Renumbering()
    session._request_number, known.shift, known.spent = number, shift, spent
    known.earlier, known.unanswered = None, -1


def has_spent(session: Session) -> bool:
    """Whether a request of the proxy's own has followed the client's latest."""
    return session._renumbering is not None and session._renumbering.spent > 0


def last_at_server(session: Session) -> int:
    known = session._renumbering
    return session._request_number + (0 if known is None else known.shift + known.spent)


def spend(session: Session) -> int:
    """The number for a request of the proxy's own. The caller sees that the session is stored."""
    if session._renumbering is None:
        session._renumbering = Renumbering()
    session._renumbering.spent += 1
    session._renumbering.unanswered = -1
    return last_at_server(session)


def unanswered(session: Session) -> int:
    """The End-to-End id of the proxy's last update, or -1.

    It counts while no answer, later request or newer policy has followed it.
    """
    return -1 if session._renumbering is None else session._renumbering.unanswered
