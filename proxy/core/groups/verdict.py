"""From what became of the members to the one answer (RFC 9390 §4.4.3)."""

from typing import Final, NamedTuple

from proxy.wire import GroupAvps, Message, Refusal, answers, avp, codes, group_avps
from proxy.wire.framing import MAX_MESSAGE_SIZE

_SMALLEST_ID: Final = 12


class Report(NamedTuple):
    """The members at one instance, or at all of them."""

    size: int = 0
    succeeded: int = 0
    failed: int = 0
    ids: tuple[bytes, ...] = ()  # of the failed, unless they are too many to list
    result: int = 0  # their common error, or else 5012
    experimental: bytes = b""  # that error, if it came as an Experimental-Result
    shared: bytes = b""  # what the members' answers have for the sender
    personal: bytes = b""  # and what the named session's has
    named_known: bool = False
    named_open: bool = False
    origin: bytes = b""  # the host that the command addressed, if it is known here


class Verdict(NamedTuple):
    """The answer, which is also kept for retransmissions, and what follows from it."""

    origin: bytes
    result: int
    avps: bytes
    reason: str = ""
    experimental: bool = False  # `avps` has the result
    leaving: tuple[bytes, ...] = ()  # these sessions leave the named groups
    deleted: bool = False  # the named groups go
    offer_again: bool = False

    def answer(self, request: Message) -> bytes:
        return answers.answer(
            request, self.origin, 0 if self.experimental else self.result, self.avps
        )


def most_listed(largest_message: int) -> int:
    return min(largest_message, MAX_MESSAGE_SIZE) // _SMALLEST_ID


def combine(reports: list[Report]) -> Report:
    errors = {report.result for report in reports if report.failed}
    payloads = {report.shared for report in reports if report.succeeded}
    failed = sum([report.failed for report in reports])
    succeeded = sum([report.succeeded for report in reports])
    if len(payloads) > 1:  # no one answer can stand for them all
        failed, succeeded, errors = failed + succeeded, 0, {codes.UNABLE_TO_COMPLY}
    return Report(
        sum([report.size for report in reports]),
        succeeded,
        failed,
        tuple([session for report in reports for session in report.ids]),
        min(errors) if len(errors) == 1 else codes.UNABLE_TO_COMPLY,
        max([report.experimental for report in reports]) if len(errors) == 1 else b"",
        min(payloads, default=b""),
        b"".join([report.personal for report in reports]),
        any(report.named_known for report in reports),
        any(report.named_open for report in reports),
        max([report.origin for report in reports]),
    )


class GroupAnswer:
    """Answers one command. `own` are those of its groups that its sender owns."""

    def __init__(
        self,
        request: Message,
        request_groups: GroupAvps,
        own: frozenset[bytes],
        limit: int,
        origin: bytes,
    ) -> None:
        self._request = request
        self._request_groups = request_groups
        self._own = own
        self._limit = min(limit, MAX_MESSAGE_SIZE)
        self._origin = origin

    def decide(self, report: Report) -> Verdict:
        origin, payload = report.origin or self._origin, report.shared + report.personal
        if not report.size:
            result = codes.UNABLE_TO_COMPLY if report.named_known else codes.UNKNOWN_SESSION_ID
            return self.refuse(Refusal(result, "the named groups have no session here"), origin)
        if not report.failed:
            return Verdict(origin, codes.SUCCESS, payload + self._echo(False))
        if not report.succeeded:
            misleads = report.result == codes.UNKNOWN_SESSION_ID and report.named_open
            result = codes.UNABLE_TO_COMPLY if misleads else report.result
            refusal = Refusal(result, f"the command failed for all {report.failed} sessions")
            verdict = self.refuse(refusal, origin)
            avps = report.experimental + verdict.avps
            return verdict._replace(avps=avps, experimental=bool(report.experimental))
        listed = b"".join([avp.encode(codes.SESSION_ID, session) for session in report.ids])
        if len(report.ids) == report.failed and len(listed) < self._limit:
            avps = payload + avp.encode(codes.FAILED_AVP, listed) + self._echo(False)
            verdict = Verdict(origin, codes.LIMITED_SUCCESS, avps, leaving=report.ids)
            if len(verdict.answer(self._request)) <= self._limit:
                return verdict
        # A shortened list would pass off failed sessions as done.
        reason = (
            f"the command failed for {report.failed} of {report.size} sessions,"
            f" too many to list within largest_message ({self._limit} bytes)"
        )
        return self.refuse(Refusal(codes.UNABLE_TO_COMPLY, reason), origin)._replace(
            offer_again=True
        )

    def refuse(self, refusal: Refusal, origin: bytes) -> Verdict:
        avps = answers.explain(refusal) + self._echo(True)
        return Verdict(origin or self._origin, refusal.result, avps, refusal.reason, deleted=True)

    def _echo(self, deleted: bool) -> bytes:
        """The sender deletes its own groups. For the others, the answer is the notice (§4.3)."""
        named = self._request_groups.assigned
        gone = tuple([group for group in named if deleted and group not in self._own])
        kept = tuple([group for group in named if group not in gone])
        return group_avps.encode(
            GroupAvps(True, 0, kept, (), gone, extras=self._request_groups.extras)
        )
