"""Bringing a group's sessions their server's current policy.

On Gx the proxy asks with a CCR-U for each, and a RAR takes the answer's policy to the client.
Elsewhere the client asks, after a RAR.
"""

from proxy.core.groups.fanout import Lane
from proxy.core.groups.operator import OperatorCommand
from proxy.core.relay import Endpoint, Hop
from proxy.core.sessions import Session
from proxy.core.transactions.own_request import result_of
from proxy.core.transactions.own_update import Push, Sync
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, avp, codes


class _Request(Sync):
    """It holds a place in the client's window too, for the RAR that may follow."""

    def __init__(self, command: "RefreshCommand", lane: Lane, session: Session) -> None:
        super().__init__(command.tracker, session)
        self._command = command
        self._lane = lane
        self._pushed = False
        lane.endpoint.pace.begin()

    def is_wanted(self) -> bool:
        return self._command.is_due(self.session)

    def compose(self, hop: Hop) -> bytes:
        """Some servers look the subscriber's policy up by the APN of each request."""
        apns = avp.values(self.session.shared, codes.CALLED_STATION_ID)[:1]
        return super().compose(hop) + b"".join(
            [avp.encode(codes.CALLED_STATION_ID, a) for a in apns]
        )

    def pushing(self, push: Push) -> None:
        self._pushed = True
        push.observer = self._push_over

    def skipped(self) -> None:
        self._give_place_back()
        self._command.sent_is_over(self._lane)
        self._command.skip(self.session)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        self._give_place_back()
        super().finished(hop, answer)
        self._command.copies += 1
        if answer is None and self.sent >= 0 and self.target.heard <= self.sent:
            self._command.silent.add(self.target)
        if not self._pushed:
            self._command.sent_is_over(self._lane)
            self._command.count(self.session, answer, with_policy=False)

    def _push_over(self, answer: Message | None) -> None:
        self._command.sent_is_over(self._lane)
        self._command.count(self.session, answer, with_policy=True)

    def _give_place_back(self) -> None:
        self._lane.endpoint.pace.end(self.tracker.node.now)
        self._lane.endpoint.pace.refund()


class RefreshCommand(OperatorCommand):
    refreshes = True

    def __init__(self, tracker: Tracker, groups: tuple[bytes, ...], rate: float) -> None:
        self.silent: set[Endpoint] = set()  # servers, whose other members then fail at once
        self._servers: dict[Endpoint, None] = {}
        super().__init__(tracker, groups, terminates=False, rate=rate)
        self.description = "refresh"
        self.outcomes = {"with_policy": 0, "without_policy": 0}
        for lane in self.each_lane():
            for cohort in lane.cohorts:
                if cohort.ends.profile.proxy_may_update:
                    self._servers[cohort.ends.server] = None

    def room(self) -> int:
        """No server's window is passed. One that is away fails its members at once."""
        endpoints = self.tracker.endpoints
        reachable = [server for server in self._servers if endpoints.route(server) is not None]
        return min([super().room(), *map(endpoints.room, reachable)])

    def send(self, lane: Lane, session: Session) -> None:
        if session.server in self.silent:
            self.count(session, None, with_policy=False)
        elif session.profile.proxy_may_update:
            self.outstanding += 1
            _Request(self, lane, session).submit()
        else:
            super().send(lane, session)

    def count(self, session: Session, answer: Message | None, with_policy: bool) -> None:
        """By the client's answer if the server has sent policy, and else by the server's."""
        if session.was_terminated():
            self.skip(session)
        elif codes.is_success(result_of(answer)):
            self.succeeded += 1
            self.outcomes["with_policy" if with_policy else "without_policy"] += 1
        else:
            self.note_vendor(session, answer)
            self.fail(session, result_of(answer))
