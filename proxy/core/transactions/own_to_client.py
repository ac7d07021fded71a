"""What the proxy sends a client in a server's name: audits, releases and policy."""

from proxy.core.relay import Hop
from proxy.core.sessions import Event, Session, State
from proxy.core.transactions.own_request import AUTHORIZE_ONLY, OwnRequest, envelope, meaning_of
from proxy.core.transactions.tracker import Tracker
from proxy.wire import avp, codes, group_avps
from proxy.wire.message import HAS_RELEASE_CAUSE, HAS_RULE_REPORT, Message, scan


class Audit(OwnRequest):
    """A bare RAR. 5002 shows that the client has lost the session; a follow-up can carry groups."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, tracker.to_client, codes.RE_AUTH)
        self.audits = session.needs_audit()  # or it is sent for the follow-up alone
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
        return body

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, work, result = self.session, self.tracker.work, meaning_of(answer)
        refused = result > codes.UNKNOWN_SESSION_ID and self._restates
        again = session.is_live() and (refused or codes.is_transient(result))
        if again and work.retry_audit(session, self.audits, self._restates, answer is not None):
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


class Push(OwnRequest):
    """A RAR with the policy from the answer to a request that the client did not send."""

    def __init__(self, tracker: Tracker, session: Session, policy: bytes) -> None:
        super().__init__(tracker, session, tracker.to_client, codes.RE_AUTH)
        self._policy = policy
        tracker.work.push_sent(session, policy)

    def compose(self, hop: Hop) -> bytes:
        return envelope(self.session, hop) + AUTHORIZE_ONLY + self._policy

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, tracker, result = self.session, self.tracker, meaning_of(answer)
        tracker.work.push_over(session, self._policy)
        releases = scan(self._policy).marks & HAS_RELEASE_CAUSE != 0
        tracker.lifecycle.client_answered(session, result, self.sent, releases)
        if not session.is_live():
            return
        # Sent again later, unless newer policy has passed it or waits behind it.
        latest = not self.queue.is_overtaken(session) and session not in self.queue.queues
        again = latest and codes.is_transient(result)
        if again and tracker.work.retry_push(session, self._policy, refused=answer is not None):
            return
        if not codes.is_success(result) or (answer and answer.marks & HAS_RULE_REPORT):
            tracker.node.drop("policy_not_applied")
            name = avp.printable(session.wire_id())
            tracker.node.log("warning", "policy not applied", result=result, session=name)


def push_policy(tracker: Tracker, session: Session, answer: Message) -> None:
    if session.is_live() and codes.is_success(answer.result):
        policy = answer.without(session.profile.not_policy)
        if policy:
            make_way(tracker, session, answer)
            Push(tracker, session, policy).submit()


def resume_push(tracker: Tracker, session: Session) -> None:
    if session.needs_push():
        Push(tracker, session, tracker.work.unsent_policy(session)).submit()


def make_way(tracker: Tracker, session: Session, message: Message) -> None:
    """Put everything that the server sent earlier for this session ahead of this message."""
    resume_push(tracker, session)
    if tracker.to_client.backlogs:
        tracker.to_client.promote(session, supersedes=session.profile.has_policy(message))
