"""What the proxy sends a client in a server's name: audits, releases and policy."""

from proxy.core.relay.hop import Hop
from proxy.core.sessions.lifecycle import is_transient
from proxy.core.sessions.table import (
    ASKED,
    DOUBT,
    DROPPED,
    EVICT,
    OPEN,
    OVERTAKEN,
    OWN_TO_CLIENT,
    RESTATE,
    SYNC,
    Session,
)
from proxy.core.transactions.own_requests import AUTHORIZE_ONLY, OwnRequest, envelope
from proxy.core.transactions.tracker import Tracker
from proxy.wire import avp, codes, group_avps
from proxy.wire.group_avps import NONE
from proxy.wire.message import (
    HAS_RELEASE_CAUSE,
    HAS_RULE_REPORT,
    Message,
    scan,
)


class Prompt(OwnRequest):
    """A bare RAR. 5002 shows that the client has lost the session; a follow-up can be ridden on."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, False, codes.RE_AUTH)
        self._reasons = session.flags & (DOUBT | SYNC)

    def compose(self, hop: Hop) -> bytes:
        session, tracker = self.session, self.tracker
        body = envelope(session, hop) + AUTHORIZE_ONLY
        tracker.node.count("audits" if self._reasons & DOUBT else "prompts")
        if session.cohort.binding.profile.reauthorizes:
            session.flags |= ASKED
        elif session.flags & RESTATE:
            self._reasons |= RESTATE
            body += group_avps.encode(tracker.tell_client(session, NONE))
        return body

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, lifecycle = self.session, self.tracker.lifecycle
        result = answer.result if answer else codes.UNABLE_TO_DELIVER
        refused = result > codes.UNKNOWN_SESSION_ID and self._reasons & RESTATE != 0
        again = session.state == OPEN and (refused or is_transient(result))
        if again and lifecycle.retry(session, self._reasons & ~SYNC, answer is not None):
            return
        reauthorizes = session.cohort.binding.profile.reauthorizes
        session.flags &= ~(DOUBT | SYNC if reauthorizes and session.flags & ASKED else DOUBT)
        session.seen = self.tracker.node.second
        self.tracker.table.touch(session)
        lifecycle.client_answered(session, result, False)
        if session.flags & SYNC:
            lifecycle.mark(session, SYNC, 0.0)


class Release(OwnRequest):
    """Tells the client to end the session."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, False, session.cohort.binding.profile.release_command)

    def is_wanted(self) -> bool:
        return self.session.state in (OPEN, DROPPED) and self.session.flags & EVICT != 0

    def compose(self, hop: Hop) -> bytes:
        self.tracker.node.count("releases")
        return envelope(self.session, hop) + self.session.cohort.binding.profile.release_avps

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, lifecycle = self.session, self.tracker.lifecycle
        if not self.is_wanted():
            return
        result = answer.result if answer else codes.UNABLE_TO_DELIVER
        obeyed = codes.is_success(result) or result == codes.UNKNOWN_SESSION_ID
        if obeyed or not lifecycle.retry(session, 0, answer is not None):
            session.flags &= ~EVICT
            self.tracker.table.touch(session)
            self.tracker.agenda.add(session, lifecycle.grace)
            lifecycle.client_answered(session, result, True)


class Push(OwnRequest):
    """A RAR with the policy from the answer to a request that the client did not send."""

    def __init__(self, tracker: Tracker, session: Session, policy: bytes) -> None:
        super().__init__(tracker, session, False, codes.RE_AUTH)
        self._policy = session.pushing = policy
        tracker.table.touch(session)

    def compose(self, hop: Hop) -> bytes:
        return envelope(self.session, hop) + AUTHORIZE_ONLY + self._policy

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, tracker = self.session, self.tracker
        result = answer.result if answer else codes.UNABLE_TO_DELIVER
        if session.pushing is self._policy:
            session.pushing = b""
            tracker.table.touch(session)
        releases = scan(self._policy).marks & HAS_RELEASE_CAUSE != 0
        tracker.lifecycle.client_answered(session, result, releases)
        if session.state != OPEN:
            return
        # Sent again later, unless newer policy has passed it or waits behind it.
        latest = not session.flags & OVERTAKEN and session not in self.turns.queues
        if is_transient(result) and latest and tracker.lifecycle.retry(session, 0, bool(answer)):
            session.debt = self._policy
        elif not codes.is_success(result) or (answer and answer.marks & HAS_RULE_REPORT):
            tracker.node.drop("policy_not_applied")
            name = avp.printable(session.wire_id())
            tracker.node.log("warning", "policy not applied", result=result, session=name)


def push_policy(tracker: Tracker, session: Session, answer: Message) -> None:
    if session.state == OPEN and codes.is_success(answer.result):
        policy = answer.without(session.cohort.binding.profile.not_policy)
        if policy:
            make_way(tracker, session, answer)
            Push(tracker, session, policy).submit()


def resume_push(tracker: Tracker, session: Session) -> None:
    policy, session.debt = session.debt, b""
    tracker.table.touch(session)
    Push(tracker, session, policy).submit()


def make_way(tracker: Tracker, session: Session, message: Message) -> None:
    """Put everything that the server sent earlier for this session ahead of this message."""
    if session.debt and session.state == OPEN:
        resume_push(tracker, session)
    if tracker.to_client.backlogs:
        tracker.to_client.promote(session, has_policy(session, message))


def note_passing(session: Session, answer: Message) -> None:
    """An answer does not wait for an own request's result, and must not be undone by its retry."""
    if session.flags & OWN_TO_CLIENT and has_policy(session, answer):
        session.flags |= OVERTAKEN
        session.pushing = b""


def has_policy(session: Session, message: Message) -> bool:
    return bool(message.without(session.cohort.binding.profile.not_policy))
