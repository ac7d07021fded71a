"""Requests that the proxy makes for one session, in the name of its other end."""

from typing import Final

from proxy.core.relay import addressing
from proxy.core.relay.hop import Hop, Transaction
from proxy.core.sessions.send_queue import OWN
from proxy.core.sessions.table import (
    OPEN,
    OVERTAKEN,
    Session,
)
from proxy.core.transactions.tracker import Tracker
from proxy.wire import avp, codes
from proxy.wire.avp import Refusal
from proxy.wire.message import (
    HAS_GROUP_AVP,
    Message,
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
