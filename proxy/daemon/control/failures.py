"""What has failed lately: single requests, and the members of a group command."""

from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from typing import Final

from proxy.core.entrance import Core
from proxy.core.groups.failed_members import Member, failed_in
from proxy.core.groups.operations import MAX_RECENT, summary
from proxy.core.relay.failures import Failure, Subject
from proxy.daemon.control import names
from proxy.daemon.control.names import text
from proxy.daemon.control.slices import slices
from proxy.daemon.handler import (
    ControlError,
    Item,
    NotFound,
    Reply,
)
from proxy.daemon.running import Running
from proxy.policy import subscriber
from proxy.wire import codes, printable, results

_REQUEST_TYPES: Final = {
    codes.INITIAL_REQUEST: "-I",
    codes.UPDATE_REQUEST: "-U",
    codes.TERMINATION_REQUEST: "-T",
    codes.EVENT_REQUEST: "-E",
}


class Failures:
    def __init__(self, running: Running) -> None:
        self._running = running

    async def failures(
        self,
        imsi: str | None = None,
        msisdn: str | None = None,
        peer: str | None = None,
        result: str | None = None,
        limit: int | None = None,
    ) -> Reply:
        """The newest first."""
        core = self._running.serving().core
        for items in slices(_failures(core, _finder(imsi, msisdn, peer, result), limit)):
            yield items

    async def operation(self, id: int, instance: str | None = None) -> Reply:
        """Its summary, and then each member that it has failed for."""
        operations = self._running.serving().core.operations
        identity = self._running.config.identity
        if instance is not None and instance.lower() != identity.lower():
            raise NotFound(f"only {identity} is asked, and no other")
        line = next((line for line in operations.recent if line["id"] == id), None)
        if fanout := operations.running.get(id):
            line, omitted = summary(fanout), 0
            members = failed_in(fanout)
        elif line is not None:
            kept = operations.failed_members.of(id)
            members, omitted = iter(kept.members.copy()), kept.omitted
        elif 0 < id <= operations.count:
            raise NotFound(f"operation {id} is too old; only the last {MAX_RECENT} are kept")
        else:
            raise NotFound(f"there is no operation {id}")
        yield [line | {"failures_omitted": omitted}]
        for items in slices(map(_member, members)):
            yield items


def _finder(
    imsi: str | None, msisdn: str | None, peer: str | None, result: str | None
) -> Callable[[Failure], bool]:
    try:
        is_subscribers = subscriber.finder(imsi, msisdn)
        has_result = None if result is None else results.finder(result)
    except ValueError as error:
        raise ControlError(str(error)) from None
    patterns = [] if peer is None else [form.lower() for form in names.spellings(peer)]

    def is_peers(failure: Failure) -> bool:
        hosts = filter(None, [failure.peer, failure.subject.sender, failure.decided_by.lower()])
        return any(host == p or fnmatchcase(host, p) for host in hosts for p in patterns)

    return lambda failure: (
        (has_result is None or has_result(failure.result, failure.vendor))
        and (peer is None or is_peers(failure))
        and is_subscribers(failure.subject.facts)
    )


def _failures(
    core: Core, is_sought: Callable[[Failure], bool], limit: int | None
) -> Iterator[Item | None]:
    found = 0
    for failure in core.forwarder.failures.newest_first():
        if found == limit:
            return
        sought = is_sought(failure)
        found += sought
        yield _failure(core, failure) if sought else None


def _failure(core: Core, failure: Failure) -> Item:
    subject = failure.subject
    return {
        "time": round(failure.time, 6),
        **_result(failure.result, failure.vendor),
        "decided_by": printable(failure.decided_by),
        "reason": printable(failure.reason),
        "sender": text(subject.sender or core.node.identity),
        "peer": text(failure.peer) or None,
        "application": names.application(subject.application),
        "command": _command(subject),
        "session": text(subject.session_id) or None,
        "subscriber": subscriber.describe(subject.facts, subject.facts),
        "operation": subject.operation or None,
    }


def _command(subject: Subject) -> str:
    name = codes.request_name(subject.command)
    is_ccr = subject.command == codes.CREDIT_CONTROL
    return name + _REQUEST_TYPES.get(subject.request_type, "") if is_ccr else name


def _member(member: Member) -> Item:
    return {
        "session": text(member.session_id),
        **_result(member.result, member.vendor),
        "peer": text(member.peer),
        "subscriber": subscriber.describe(member.facts, member.facts),
    }


def _result(result: int, vendor: int) -> Item:
    return {"result": result, "result_name": results.name(result, vendor), "vendor": vendor or None}
