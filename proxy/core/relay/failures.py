"""The requests that have lately ended badly, and how sessions' first requests have fared."""

from typing import Final, NamedTuple

from proxy.core.peers import Node
from proxy.core.relay.shares import Recent
from proxy.policy.facts import USUAL
from proxy.wire import Message, Refusal, codes, results, scan

MAX_BYTES: Final = 4 << 20  # in each of the two tables
OUTCOMES: Final = ("accepted", "rejected", "timed_out", "undelivered", "refused")

_OVERHEAD: Final = 860  # bytes that a failure takes beside its text, when compiled
_MAX_ID: Final = 1024
_MAX_TEXT: Final = 257  # one more than is shown, so that the cut shows
_MAX_FACTS: Final = 512
_UNDELIVERED: Final = (
    codes.UNABLE_TO_DELIVER,
    codes.REALM_NOT_SERVED,
    codes.APPLICATION_UNSUPPORTED,
)


class Subject(NamedTuple):
    """Which request it was, and for whom."""

    sender: bytes  # the peer that it came from; empty for the proxy's own
    application: int
    command: int
    request_type: int
    session_id: bytes
    facts: bytes  # AVPs that say who the subscriber is
    operation: int = 0  # the group command that it is, or is part of
    opens: bool = False  # it is the first of a session that the proxy would keep


class Failure(NamedTuple):
    serial: int
    time: float
    subject: Subject
    peer: bytes  # the next hop that has answered, or has not; empty if none was chosen
    result: int
    vendor: int
    decided_by: bytes
    reason: bytes


def subject_of(
    sender: bytes, request: Message, facts: bytes, opens: bool = False, operation: int = 0
) -> Subject:
    application, command, kind = request.application, request.command, request.request_type
    return Subject(sender, application, command, kind, request.session_id, facts, operation, opens)


def carried_facts(request: Message) -> bytes:
    return request.only(USUAL)


def bounded_facts(run: bytes) -> bytes:
    if len(run) <= _MAX_FACTS:
        return run
    kept = b""
    for key, whole in scan(run).avps():
        if key in USUAL and len(kept) + len(whole) <= _MAX_FACTS:
            kept += whole
    return kept


class Failures:
    """First requests have a table to themselves, so that no other trouble hides a failed attach.

    In a full table, the sender and next hop that have most lose their oldest. All the proxy's own
    requests count as one such pair, however many hosts a fan-out fails at.
    """

    def __init__(self, node: Node) -> None:
        self.first: Recent[int, Failure] = Recent(MAX_BYTES, _forget)
        self.others: Recent[int, Failure] = Recent(MAX_BYTES, _forget)
        self.accepted = 0  # first requests
        self._not_accepted: dict[str, int] = {}
        self._node = node
        self._serial = 0

    def rejected(self, subject: Subject, peer: bytes, answer: Message) -> None:
        """An answer has come with an error, or with no result at all."""
        # RFC 6733 §7.4: it is there if another host than the Origin-Host has set the result.
        host = b"".join(answer.values(codes.ERROR_REPORTING_HOST)[:1]) or answer.origin_host or peer
        reason = b"".join(answer.values(codes.ERROR_MESSAGE)[:1])
        if not answer.result and not reason:
            reason = b"the answer has no result"
        self._add(subject, "rejected", peer, answer.result, results.vendor_of(answer), host, reason)

    def refused(self, subject: Subject, refusal: Refusal, timed_out: bool = False) -> None:
        """The proxy has refused the request, or has given it up."""
        outcome = "undelivered" if refusal.result in _UNDELIVERED else "refused"
        outcome = "timed_out" if timed_out else outcome
        host, reason = self._node.identity, refusal.reason.encode()
        self._add(subject, outcome, refusal.peer, refusal.result, refusal.vendor, host, reason)

    def newest_first(self) -> list[Failure]:
        found = [entry[0] for entry in self.first.entries.values()]
        found += [entry[0] for entry in self.others.entries.values()]
        return sorted(found, reverse=True)

    def outcomes(self) -> dict[str, int]:
        """Of first requests."""
        return {"accepted": self.accepted, **self._not_accepted}

    def _add(
        self,
        subject: Subject,
        outcome: str,
        peer: bytes,
        result: int,
        vendor: int,
        host: bytes,
        reason: bytes,
    ) -> None:
        if subject.opens:
            self._not_accepted[outcome] = self._not_accepted.get(outcome, 0) + 1
        if len(subject.session_id) > _MAX_ID or len(subject.facts) > _MAX_FACTS:
            who = bounded_facts(subject.facts)
            subject = subject._replace(session_id=subject.session_id[:_MAX_ID], facts=who)
        host, reason = host[:_MAX_TEXT], reason[:_MAX_TEXT]
        self._serial += 1
        now = self._node.epoch + self._node.now
        failure = Failure(self._serial, now, subject, peer, result, vendor, host, reason)
        size = _OVERHEAD + len(subject.session_id) + len(subject.facts) + len(host) + len(reason)
        pair = subject.sender + b" " + peer if subject.sender else b""
        (self.first if subject.opens else self.others).add(self._serial, failure, now, pair, size)


def _forget(serial: int, failure: Failure) -> None:
    """Nothing else refers to it."""
