"""The proxy's own CCR-U, and what the answer to any update does to the session."""

from proxy.core.apps.base import Kind
from proxy.core.assignment import offers
from proxy.core.assignment.offers import PendingOffer
from proxy.core.relay import Hop
from proxy.core.sessions import NO_GROUPS, Event, Session, membership
from proxy.core.transactions.own_request import OwnRequest, in_clients_name
from proxy.core.transactions.own_to_client import push_policy
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, codes
from proxy.wire.group_avps import NONE, GroupAvps


class OwnUpdate(OwnRequest):
    """It carries a change of groups, or asks whether the server has the session."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, tracker.to_server, codes.CREDIT_CONTROL)
        self.pending: PendingOffer | None = None
        self._announced = NO_GROUPS

    def compose(self, hop: Hop) -> bytes:
        session, tracker = self.session, self.tracker
        self._announced = tracker.deletions.take(self.target)
        self.pending = tracker.offers.begin_update(session, NONE, self._announced)
        body = in_clients_name(tracker, session, hop, Kind.UPDATES)
        return body + offers.encode(self.pending, self._announced)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, tracker = self.session, self.tracker
        accepted = answer is not None and codes.is_success(answer.result)
        tracker.deletions.answered(self.target, self._announced, accepted)
        if hop is not None and answer is not None:
            settle_own_update(tracker, session, hop, answer, self.pending)
            tracker.to_client.promote(session)  # this answer decides, and no later one
            push_policy(tracker, session, answer)
        else:
            tracker.offers.unanswered(session, self.pending)
        if self.pending is None and not accepted and session.is_live():
            tracker.work.retry_sync(session, refused=answer is not None)


def settle_own_update(
    tracker: Tracker, session: Session, hop: Hop, answer: Message, pending: PendingOffer | None
) -> None:
    """For an answer that the client does not get."""
    answer_groups = tracker.reader.take_answer(session.server, answer)
    if answer.meaning == codes.UNKNOWN_SESSION_ID:
        tracker.lifecycle.report(session, Event.SERVER_LOST)
    settle_update(tracker, session, hop, answer, answer_groups, pending, NONE)


def settle_update(
    tracker: Tracker,
    session: Session,
    hop: Hop,
    answer: Message,
    answer_groups: GroupAvps,
    pending: PendingOffer | None,
    client_groups: GroupAvps,
) -> None:
    server = tracker.endpoints.answerer(session.server, hop, answer)
    if not codes.is_success(answer.result) or session.is_final():
        tracker.offers.refused(session, pending, answer.result != codes.UNABLE_TO_DELIVER)
        return
    if server is not session.server or session.membership.restart:
        groups = membership.unmarked(session.membership, membership.SERVER_SUSPECTED)
        tracker.table.rebind(session, session.client, server, groups)
    tracker.lifecycle.note_terms(session, answer)
    tracker.offers.updated(session, pending, client_groups, answer_groups)
