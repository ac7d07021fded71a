"""Whom a failed request was for. Most requests of a session do not name its subscriber."""

from proxy.core.apps.base import Kind, Profile
from proxy.core.relay import Hop
from proxy.core.relay.failures import Subject, carried_facts, subject_of
from proxy.core.sessions import Session, SessionTable
from proxy.wire import Message, Refusal, avp, codes


def kept_facts(session: Session) -> bytes:
    """The personal ones come first, since only so much is kept of a failure."""
    shared, personal = session.facts
    return personal + shared


def of_own_request(session: Session, command: int, request_type: int, operation: int) -> Subject:
    application, facts = session.profile.application, kept_facts(session)
    session_id = session.wire_id()
    return Subject(b"", application, command, request_type, session_id, facts, operation)


def of_session_request(source: Hop, request: Message, session: Session) -> Subject:
    facts = kept_facts(session)
    if not avp.values(facts, codes.SUBSCRIPTION_ID):  # it may have been adopted in mid-life
        facts += carried_facts(request)
    return subject_of(source.name, request, facts)


class Subjects:
    def __init__(self, table: SessionTable, profiles: dict[int, Profile]) -> None:
        self._table = table
        self._profiles = profiles

    def of_request(self, source: Hop, request: Message) -> Subject:
        """For a peer's request that has not been matched with a session."""
        session = self._table.find(request.session_id, request.application)
        facts = carried_facts(request)
        if session is not None and not avp.values(facts, codes.SUBSCRIPTION_ID):
            facts += kept_facts(session)
        known = session is not None and not session.is_pending()
        opens = not source.is_server and self._opens(request, known)
        return subject_of(source.name, request, facts, opens)

    def _opens(self, request: Message, known: bool) -> bool:
        profile = self._profiles.get(request.application)
        if profile is None or request.command in (codes.RE_AUTH, codes.ABORT_SESSION):
            return False
        try:
            return profile.classify(request, known) is Kind.OPENS
        except Refusal:
            return request.request_type == codes.INITIAL_REQUEST
