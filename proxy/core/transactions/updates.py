"""What the answer to an update does to the session, whoever has sent the update."""

from proxy.core.assignment.in_flight import PendingOffer
from proxy.core.relay import Hop
from proxy.core.sessions import Event, Session, membership
from proxy.core.transactions.tracker import Tracker
from proxy.wire import NONE, Message, codes


def settle_own_update(
    tracker: Tracker,
    session: Session,
    hop: Hop,
    answer: Message,
    pending: PendingOffer | None = None,
    stale: bool = False,
) -> None:
    """For an answer that the client does not get."""
    answer_groups = tracker.reader.take_answer(session.server, answer, stale)
    if answer.meaning == codes.UNKNOWN_SESSION_ID:
        tracker.lifecycle.report(session, Event.SERVER_LOST)
    if note_update(tracker, session, hop, answer, pending):
        tracker.offers.updated(session, pending, NONE, answer_groups, stale)


def note_update(
    tracker: Tracker, session: Session, hop: Hop, answer: Message, pending: PendingOffer | None
) -> bool:
    """All but its groups. Returns whether it has succeeded, so that those count."""
    server = tracker.endpoints.answerer(session.server, hop, answer)
    if not codes.is_success(answer.result) or session.is_final():
        tracker.offers.refused(session, pending, answer.result != codes.UNABLE_TO_DELIVER)
        return False
    if server is not session.server or session.membership.restart:
        groups = membership.unmarked(session.membership, membership.SERVER_SUSPECTED)
        tracker.table.rebind(session, session.client, server, groups)
    tracker.lifecycle.note_server_avps(session, answer)
    if not session.needs_client():
        tracker.work.reset_tries(session)
    return True
