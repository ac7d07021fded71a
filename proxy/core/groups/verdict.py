"""From what became of the members to the one answer (RFC 9390 §4.4.3)."""

from collections import Counter
from dataclasses import dataclass
from typing import Final, NamedTuple

from proxy.core.peers import Node
from proxy.wire import GroupAvps, Message, Refusal, answers, avp, codes, group_avps
from proxy.wire.framing import MAX_MESSAGE_SIZE

_SMALLEST_ID: Final = 12
_HOSTS_SHOWN: Final = 8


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


class Details(NamedTuple):
    """More of a report. The two are apart, because version 1.0 reads only `Report`."""

    sent: int = 0  # requests that have left the proxy, unless none can count as processed
    outsiders: bool = False  # the groups have members beyond the command's scope
    failed_avp: bytes = b""  # of the common error, if that is common too
    by_host: tuple[tuple[str, int], ...] = ()  # the failed, if they are many
    incomplete: bool = False  # it is not known what has become of some members


class Verdict(NamedTuple):
    """The answer, which is also kept for retransmissions, and what follows from it."""

    origin: bytes
    result: int
    avps: bytes
    reason: str = ""
    experimental: bool = False  # `avps` has the result
    leaving: tuple[bytes, ...] = ()  # these sessions leave the named groups
    deleted: bool = False  # the named groups go
    failed_leave: bool = False  # those that failed leave them, though the answer does not list them

    def changes_groups(self) -> bool:
        return self.deleted or self.failed_leave or self.result == codes.LIMITED_SUCCESS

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


def combine_details(reports: list[tuple[Report, Details]]) -> Details:
    parts = [details for _, details in reports]
    blamed = {details.failed_avp for report, details in reports if report.failed}
    return Details(
        sum([details.sent for details in parts]),
        any(details.outsiders for details in parts),
        min(blamed) if len(blamed) == 1 else b"",
        tuple([count for details in parts for count in details.by_host]),
        any(details.incomplete for details in parts),
    )


@dataclass
class GroupAnswer:
    """Answers one command."""

    _request: Message
    _request_groups: GroupAvps
    _own: frozenset[bytes]  # those of its groups that its sender owns
    _limit: int
    _node: Node

    def decide(self, report: Report, details: Details) -> Verdict:
        origin, payload = report.origin or self._node.origin, report.shared + report.personal
        if details.incomplete:
            reason = "the proxy cannot tell which sessions the command has reached"
            return self.refuse(Refusal(codes.UNABLE_TO_COMPLY, reason))
        if not report.size:
            result = codes.UNABLE_TO_COMPLY if report.named_known else codes.UNKNOWN_SESSION_ID
            return self.refuse(Refusal(result, "the named groups have no session here"))
        if not report.failed:
            return Verdict(origin, codes.SUCCESS, payload + self._echo(deleted=False))
        if not report.succeeded and not details.sent:
            reason = f"the command was processed for none of the {report.failed} sessions"
            return self.refuse(Refusal(report.result, reason))
        if not report.succeeded:
            return self._all_failed(report, details, origin)
        listed = b"".join([avp.encode(codes.SESSION_ID, session) for session in report.ids])
        if len(report.ids) == report.failed and len(listed) < self._limit:
            avps = payload + avp.encode(codes.FAILED_AVP, listed) + self._echo(deleted=False)
            verdict = Verdict(origin, codes.LIMITED_SUCCESS, avps, leaving=report.ids)
            if len(verdict.answer(self._request)) <= self._limit:
                return verdict
        # A shortened list would pass off failed sessions as done.
        reason = (
            f"the command failed for {report.failed} of {report.size} sessions,"
            f" too many to list within largest_message ({self._limit} bytes){_by_host(details)}"
        )
        return self._failure(Refusal(codes.UNABLE_TO_COMPLY, reason), origin, deleted=False)

    def refuse(self, refusal: Refusal) -> Verdict:
        """For a command that was not processed. It is any agent's answer, and changes nothing."""
        return Verdict(self._node.origin, refusal.result, answers.explain(refusal), refusal.reason)

    def _all_failed(self, report: Report, details: Details, origin: bytes) -> Verdict:
        result, experimental = report.result, report.experimental
        misleads = result == codes.UNKNOWN_SESSION_ID and report.named_open
        if not experimental and (
            misleads or (codes.needs_failed_avp(result) and not details.failed_avp)
        ):
            result = codes.UNABLE_TO_COMPLY
        reason = f"the command failed for all {report.failed} sessions"
        refusal = Refusal(result, reason, details.failed_avp if result == report.result else b"")
        verdict = self._failure(refusal, origin, deleted=not details.outsiders)
        return verdict._replace(avps=experimental + verdict.avps, experimental=bool(experimental))

    def _failure(self, refusal: Refusal, origin: bytes, deleted: bool) -> Verdict:
        avps = answers.explain(refusal) + self._echo(deleted)
        if origin != self._node.origin:  # RFC 6733 §7.1
            avps = avp.encode(codes.ERROR_REPORTING_HOST, self._node.identity, 0) + avps
        return Verdict(
            origin, refusal.result, avps, refusal.reason, deleted=deleted, failed_leave=not deleted
        )

    def _echo(self, deleted: bool) -> bytes:
        """The sender deletes its own groups. For the others, the answer is the notice (§4.3)."""
        named = self._request_groups.assigned
        gone = tuple([group for group in named if deleted and group not in self._own])
        kept = tuple([group for group in named if not deleted or group in self._own])
        return group_avps.encode(
            GroupAvps(capable=True, assigned=kept, deleted=gone, extras=self._request_groups.extras)
        )


def _by_host(details: Details) -> str:
    counts: Counter[str] = Counter()
    for host, count in details.by_host:
        counts[host] += count
    shown = [f"{count} at {host}" for host, count in counts.most_common(_HOSTS_SHOWN)]
    return ": " + ", ".join(shown + ["..."] * (len(counts) > _HOSTS_SHOWN)) if shown else ""
