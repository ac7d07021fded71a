"""Requests that the proxy makes for one session, in the name of its other end."""

from typing import Final

from proxy.apps.base import Kind
from proxy.relay.hop import Hop, Transaction
from proxy.sessions import addressing
from proxy.sessions.assignment import Flight, with_deletions
from proxy.sessions.lifecycle import is_transient
from proxy.sessions.membership import NO_GROUPS
from proxy.sessions.table import (
    ASKED,
    DOUBT,
    DROPPED,
    ENDED,
    EVICT,
    HELD,
    OPEN,
    OVERTAKEN,
    OWED,
    OWN_TO_CLIENT,
    RESTATE,
    SYNC,
    TRY,
    Session,
)
from proxy.sessions.tracker import Tracker
from proxy.sessions.turns import OWN
from proxy.wire import avp, codes, group_avps
from proxy.wire.avp import Refusal
from proxy.wire.group_avps import NONE
from proxy.wire.message import (
    HAS_GROUP_AVP,
    HAS_RELEASE_CAUSE,
    HAS_RULE_REPORT,
    Message,
    renumber,
    scan,
)

OWN_FLAGS: Final = codes.REQUEST | codes.PROXIABLE
_RETRY_DELAYS: Final = [0.05, 0.2, 0.8]
AUTHORIZE_ONLY: Final = avp.unsigned(codes.RE_AUTH_REQUEST_TYPE, codes.AUTHORIZE_ONLY)


def envelope(session: Session, hop: Hop) -> bytes:
    """How every request of the proxy's own begins."""
    binding = session.cohort.binding
    sender, target = binding.server, binding.client
    if hop.is_server:
        sender, target = target, sender
    return (
        avp.encode(codes.SESSION_ID, session.wire_id())
        + sender.origin
        + addressing.destination(target, hop)
        + avp.unsigned(codes.AUTH_APPLICATION_ID, binding.profile.application)
    )


def termination(session: Session, hop: Hop) -> bytes:
    own = session.cohort.binding.profile.request_avps(Kind.ENDS, session.next_number())
    session.spent += 1  # the client's own termination, or another try, may follow
    return envelope(session, hop) + own + session.repeated + session.classes


class OwnRequest(Transaction):
    """It takes its turn, goes out alone, and is sent again a few times after 3004 or 4144."""

    def __init__(self, tracker: Tracker, session: Session, to_server: bool, command: int) -> None:
        binding = session.cohort.binding
        super().__init__(OWN_FLAGS, command, binding.profile.application, 0, b"")
        self.tracker = tracker
        self.session = session
        self.turns = tracker.to_server if to_server else tracker.to_client
        self.target = binding.server if to_server else binding.client
        self._paced = self.target
        self._retries = 0
        self._number = 0
        self._begun = False

    def is_wanted(self) -> bool:
        return self.session.state == OPEN

    def compose(self, hop: Hop) -> bytes:
        """The body. It may also set `flags` and `end_to_end`."""
        raise NotImplementedError

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        """Without an answer, it could not be delivered or it ran out of time."""
        raise NotImplementedError

    def skipped(self) -> None:
        """By its turn, it was no longer wanted."""

    def submit(self) -> None:
        self._paced.pace.begin()
        if self.turns.is_free(self.session, OWN):
            self._go()
        else:
            self.turns.submit(self.session, OWN, self._go)

    def answered(self, hop: Hop, answer: Message) -> None:
        self.target.heard = self.tracker.node.now
        if answer.marks & HAS_GROUP_AVP and not hop.is_server:
            self.tracker.read_answer(self.target, answer)
        if answer.result == codes.TOO_BUSY:
            self._paced.pace.too_busy(self._paced.hop.peer.settings.window)
        elif answer.result != codes.PENDING_TRANSACTION:
            self._finish(hop, answer)
            return
        if self._retries == len(_RETRY_DELAYS):
            self._finish(hop, answer)
        else:
            self.tracker.jobs.after(_RETRY_DELAYS[self._retries], lambda: self._again(hop, answer))
            self._retries += 1

    def failed(self, refusal: Refusal) -> None:
        self._finish(None, None)

    def late(self, hop: Hop, answer: Message) -> None:
        assignment = self.tracker.assignment
        if hop.is_server and codes.is_success(answer.result):
            assignment.note_stale(self.session, assignment.read_answer(self.target, answer))

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        if answer is not None:
            return None
        hop = self.tracker.endpoints.route(self.target, self.tried)
        if hop is not None:
            forwarder = self.tracker.forwarder
            request = scan(self.body)
            self.body = addressing.readdress(forwarder, request, self.body, self.target, hop)
        return hop

    def _go(self) -> None:
        session, tracker = self.session, self.tracker
        if not self.is_wanted():
            self._release()
            self.skipped()
            return
        binding = session.cohort.binding
        to_server = self.turns.to_server
        self.target = binding.server if to_server else binding.client
        hop = tracker.endpoints.route(self.target)
        if hop is None:
            self._finish(None, None)
            return
        if to_server:
            session.to_server += 1
        else:
            session.to_client += 1
            session.flags &= ~OVERTAKEN
        session.flags |= self.turns.own_flag
        self._begun = True
        self.end_to_end = -1
        self.body = self.compose(hop)
        self._number = session.number
        if self.end_to_end < 0:
            self.end_to_end = (binding.client if to_server else binding.server).ids.next()
        tracker.forwarder.send(hop, self)

    def _again(self, hop: Hop, answer: Message) -> None:
        session, binding = self.session, self.session.cohort.binding
        to_server = self.turns.to_server
        stale = session.number != self._number if to_server else session.flags & OVERTAKEN
        if stale or not self.is_wanted():
            self._finish(hop, answer)
            return
        # After an error answer it is a new request, not a retransmission (RFC 6733 §3).
        self.flags &= ~codes.RETRANSMITTED
        self.end_to_end = (binding.client if to_server else binding.server).ids.next()
        self.tried = ()
        self.tracker.forwarder.send(hop, self)

    def _finish(self, hop: Hop | None, answer: Message | None) -> None:
        self._release()
        self.finished(hop, answer)
        self.turns.advance(self.session)

    def _release(self) -> None:
        self._paced.pace.end(self._paced.hop.peer.settings.window)
        if self._begun:
            self.session.flags &= ~self.turns.own_flag
            if self.turns.to_server:
                self.session.to_server -= 1
            else:
                self.session.to_client -= 1


class Termination(OwnRequest):
    """Pays a debt: with the client's own request if there was one, for its usage."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, True, session.cohort.binding.profile.termination_command)
        self._debt = b""

    def is_wanted(self) -> bool:
        return self.session.state == OWED and not self.session.flags & HELD

    def compose(self, hop: Hop) -> bytes:
        session = self.session
        self.tracker.node.count("terminations_paid")
        self._debt = session.debt
        if not session.debt:
            self.tracker.table.touch(session)
            return termination(session, hop)
        request = Message(session.debt)
        self.command = request.command
        if session.flags < TRY:  # it has never had an answer, so the server may have seen it
            self.flags |= codes.RETRANSMITTED
            self.end_to_end = request.end_to_end
        body = request.plain_body()
        if session.shift:
            body = renumber(body, session.server_number(request.request_number))
        return addressing.readdress(self.tracker.forwarder, request, body, self.target, hop)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session = self.session
        result = answer.result if answer else codes.UNABLE_TO_DELIVER
        got = self.tracker.assignment.read_answer(self.target, answer) if answer else NONE
        if got.names_a_group() and result != codes.SUCCESS:
            result = codes.TOO_BUSY  # the stored failure of the group command that it was
        if self._debt and codes.is_success(result):
            self._debt = session.debt  # a retransmission of it has nothing more to report
        elif session.flags & ENDED and session.to_server:
            return  # the client's own has come meanwhile, and its answer decides
        if answer is None and self._debt and session.debt is self._debt:
            # The server may have this very request, so the next try is a retransmission of it.
            session.debt = self._debt[:16] + self.end_to_end.to_bytes(4) + self._debt[20:]
            session.flags &= TRY - 1
        if answer is not None and session.debt is not self._debt and codes.is_success(result):
            result = codes.UNKNOWN_SESSION_ID  # the client's came too late, and was not delivered
        self.tracker.lifecycle.termination_answered(session, result, answer is not None)


class Update(OwnRequest):
    """A CCR-U that carries a change of groups, or asks whether the server has the session."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, True, codes.CREDIT_CONTROL)
        self._flight: Flight | None = None
        self._announced = NO_GROUPS

    def compose(self, hop: Hop) -> bytes:
        session, tracker = self.session, self.tracker
        body = envelope(session, hop)
        body += session.cohort.binding.profile.request_avps(Kind.UPDATES, session.next_number())
        session.spent += 1
        tracker.table.touch(session)
        self._announced = tracker.assignment.take_deletions(self.target)
        self._flight = tracker.assignment.begin_update(session, NONE, self.target.is_aware())
        tracker.assignment.freeze(self._announced, -1)
        if self._announced:
            return body + session.classes + with_deletions(self._flight, self._announced)
        return body + session.classes + (self._flight.offer.avps if self._flight else b"")

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        session, tracker = self.session, self.tracker
        accepted = answer is not None and codes.is_success(answer.result)
        tracker.assignment.deletions_answered(self.target, self._announced, accepted)
        if hop is not None and answer is not None:
            got = tracker.read_answer(self.target, answer)
            tracker.update_answered(session, hop, answer, got, self._flight, NONE, False)
            tracker.to_client.promote(session, False)  # this answer decides, and no later one
            push_policy(tracker, session, answer)
        else:
            tracker.assignment.land(session, self._flight, False, False)
        if self._flight is None and (answer is None or is_transient(answer.result)):
            tracker.lifecycle.retry(session, SYNC, answer is not None)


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
