"""What the proxy sends a client in a server's name: audits and releases."""

from proxy.core.relay import Hop
from proxy.core.sessions import Event, Session, State
from proxy.core.transactions.own_request import AUTHORIZE_ONLY, OwnRequest, envelope, meaning_of
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, codes, group_avps


class Audit(OwnRequest):
    """A bare RAR. 5002 shows that the client has lost the session; a follow-up can carry groups."""

    def __init__(self, tracker: Tracker, session: Session, audits: bool) -> None:
        super().__init__(tracker, session, tracker.to_client, codes.RE_AUTH)
        self.audits = audits  # or it is sent for the follow-up alone
        self._restates = False

    def compose(self, hop: Hop) -> bytes:
        session, tracker = self.session, self.tracker
        body = envelope(session, hop) + AUTHORIZE_ONLY
        tracker.node.count("audits" if self.audits else "prompts")
        if session.profile.reauthorizes:
            tracker.work.list_groups(session)
        elif session.needs_restating():
            self._restates = True
            body += group_avps.encode(tracker.client_view.tell(session))
            self.target.regrouping[self] = session, session.membership.client
        return body

    def is_overtaken(self) -> bool:
        told = self.target.regrouping.get(self)
        return told is not None and told[1] != self.session.membership.client

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, work, result = self.session, self.tracker.work, meaning_of(answer)
        self.target.regrouping.pop(self, None)
        prompts = session.profile.reauthorizes and session.needs_sync()
        refused = result > codes.UNKNOWN_SESSION_ID and (self._restates or prompts)
        again = session.is_live() and (refused or codes.is_transient(result))
        if again and work.retry_audit(
            session, audit=self.audits, restate=self._restates, refused=answer is not None
        ):
            return
        work.audited(session)
        self.tracker.lifecycle.client_answered(session, result, self.sent)
        if result != codes.UNKNOWN_SESSION_ID:
            self.tracker.lifecycle.report(session, Event.AUDITED)
        if session.needs_sync():
            work.sync(session)


class Release(OwnRequest):
    """Tells the client to end the session."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, tracker.to_client, session.profile.release_command)

    def is_wanted(self) -> bool:
        session = self.session
        return session.needs_release() and (session.is_live() or session.state is State.DROPPED)

    def compose(self, hop: Hop) -> bytes:
        self.tracker.node.count("releases")
        return envelope(self.session, hop) + self.session.profile.release_avps

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, work, result = self.session, self.tracker.work, meaning_of(answer)
        obeyed = codes.is_success(result) or result == codes.UNKNOWN_SESSION_ID
        if self.is_wanted() and (obeyed or not work.retry(session, refused=answer is not None)):
            work.released(session)
            self.tracker.lifecycle.client_answered(session, result, self.sent, to_release=True)
