"""Group commands, running and past: admission, retransmissions and the audit line."""

from collections import deque
from collections.abc import Callable
from typing import Any, Final

from proxy.core.apps.base import Kind, Profile
from proxy.core.groups.answered import Answered
from proxy.core.groups.command import PeerCommand
from proxy.core.groups.coordinator import Coordinator
from proxy.core.groups.failed_members import MAX_MEMBERS, FailedMembers, failed_in, member
from proxy.core.groups.fanout import Fanout
from proxy.core.groups.followups import Followups
from proxy.core.groups.from_client import ClientCommand
from proxy.core.groups.from_server import ServerCommand
from proxy.core.groups.places import Places
from proxy.core.groups.releases import Releases
from proxy.core.groups.verdict import Details, Report, Verdict
from proxy.core.peers import Link
from proxy.core.relay import Endpoint, Histogram, Hop, Job
from proxy.core.sessions import Session
from proxy.core.transactions.tracker import Tracker
from proxy.wire import GroupAvps, Message, Refusal, avp, codes, group_avps

MAX_RECENT: Final = 100
_MAX_GROUPS_SHOWN: Final = 16
_NOT_LOGGED: Final = ("state", "started", "vendor")
_OUTCOMES: Final = {codes.SUCCESS: "succeeded", codes.LIMITED_SUCCESS: "partly_failed"}


Summary = dict[str, Any]


def summary(fanout: Fanout) -> Summary:
    node, running = fanout.tracker.node, fanout.finished < 0
    groups = [avp.printable(group) for group in fanout.groups[:_MAX_GROUPS_SHOWN]]
    if len(fanout.groups) > _MAX_GROUPS_SHOWN:
        groups.append(f"and {len(fanout.groups) - _MAX_GROUPS_SHOWN} more")
    return {
        "id": fanout.number,
        "sender": fanout.sender_name,
        "command": fanout.description,
        "groups": groups,
        "state": "running" if running else "cancelled" if fanout.cancelled else "done",
        "sessions": fanout.size,
        "succeeded": fanout.succeeded,
        "failed": len(fanout.failed),
        "skipped": fanout.skipped,
        "result": fanout.result,
        "vendor": fanout.vendor or None,  # of an Experimental-Result
        "reason": fanout.reason,
        "started": round(node.epoch + fanout.started, 3),
        "seconds": round((node.now if running else fanout.finished) - fanout.started, 3),
        "ended": fanout.releases.ended,  # of the members that agreed to a release
        "still_up": len(fanout.releases.still_up),
        "left_out": fanout.left_out,
        **fanout.outcomes,
    }


def check_form(request_groups: GroupAvps) -> None:
    """§4.4.1: each group of a command is named, with both flags set."""
    for group in request_groups.removed + request_groups.deleted:
        control = group_avps.STATUS if group in request_groups.removed else 0
        reason = "a group command needs both flags set in Session-Group-Control-Vector"
        raise Refusal(codes.INVALID_AVP_VALUE, reason, group_avps.info(control, group))
    if not request_groups.assigned:
        example = avp.encode(codes.SESSION_GROUP_ID, b"", 0)
        failed = avp.encode(codes.SESSION_GROUP_INFO, example, 0)
        raise Refusal(codes.MISSING_AVP, "Session-Group-Id is missing", failed)


def key_of(sender: Endpoint, request: Message) -> tuple[bytes, int]:
    """A peer that is not trusted to speak for a host cannot use up that host's ids."""
    whose = sender.name if sender.is_proven() else sender.hop.name + b" " + sender.name
    return whose, request.end_to_end


class Operations:
    def __init__(self, tracker: Tracker) -> None:
        self.followups = Followups(tracker)
        self.running: dict[int, Fanout] = {}
        self.recent: deque[Summary] = deque(maxlen=MAX_RECENT)
        self.failed_members = FailedMembers()  # of the recent
        self.sizes = Histogram((1.0, 10.0, 100.0, 1e3, 1e4, 1e5, 1e6))
        self.durations = Histogram((0.01, 0.1, 0.5, 1.0, 5.0, 10.0, 30.0, 60.0, 300.0))
        self.outcomes: dict[str, int] = {}
        self.stopping = False
        self.coordinate: Callable[[PeerCommand], Coordinator] = Coordinator
        self._tracker = tracker
        self.count = 0
        self.by_origin: dict[tuple[bytes, int], PeerCommand] = {}
        self.answered = Answered(tracker.node, tracker.entries)
        self.places = Places(self.followups)

    def receive(
        self,
        sender: Endpoint,
        link: Link,
        request: Message,
        profile: Profile,
        request_groups: GroupAvps,
    ) -> None:
        """A peer's group command. Raises Refusal, and changes nothing, if it is malformed."""
        check_form(request_groups)
        if not self._repeats(sender, link, request, request_groups):
            command = self.make(sender, request, profile, request_groups)
            command.join(sender.hop, link, request)
            self.launch(command, self.coordinate(command))

    def make(
        self, sender: Endpoint, request: Message, profile: Profile, request_groups: GroupAvps
    ) -> PeerCommand:
        if sender.hop.is_server:
            return ServerCommand(self.followups, sender, request, profile, request_groups)
        kind = profile.classify(request, known=True)
        if kind is Kind.OPENS:
            reason = "a session's first request cannot be a group command"
            failed = avp.unsigned(codes.GROUP_RESPONSE_ACTION, request_groups.action, 0)
            raise Refusal(codes.INVALID_AVP_VALUE, reason, failed)
        return ClientCommand(
            self._tracker, sender, request, profile, request_groups, kind is Kind.ENDS
        )

    def launch(self, command: PeerCommand, coordinator: Coordinator) -> None:
        command.arrival = self._tracker.offers.in_flight.mark()
        command.gather()
        if command.to_server and self.followups.expected:  # its answer is newer than a merged one
            for lane in command.each_lane():
                for session in lane.waiting:
                    self.followups.forget(session, None)
        self._number(command)
        coordinator.open(self.no_room(command.sender.hop, command.size))
        if command.verdict is not None:
            self._finish(command)
            return
        if command.to_server:
            command.ahead = list(self.by_origin.values())
        self.by_origin[key_of(command.sender, command.request)] = command
        self.running[command.number] = command
        command.enlist()
        if self.places.is_free(command.sender.hop) and command.sender.hop not in self.places.queues:
            self._begin(coordinator)
        else:
            self.places.wait(coordinator)

    def no_room(self, sender: Hop | None = None, members: int = 0) -> Refusal | None:
        """For a peer's command, which may wait for a place, or else for the operator's."""
        if self.stopping:
            return Refusal(codes.TOO_BUSY, "the proxy is stopping")
        return self.places.refusal(sender, members)

    def start(self, fanout: Fanout) -> None:
        self._number(fanout)
        self.running[fanout.number] = fanout
        self.places.take(None)
        fanout.job = self._run(fanout)
        self._tracker.jobs.start(fanout.job)

    def tick(self) -> None:
        self.answered.expire()
        self._start_waiting()

    def _start_waiting(self) -> None:
        while (coordinator := self.places.next()) is not None:
            self._begin(coordinator)

    def _begin(self, coordinator: Coordinator) -> None:
        command = coordinator.command
        self.places.take(command.sender.hop)
        command.job = self._run_coordinated(command, coordinator, command.permitted)
        self._tracker.jobs.start(command.job)
        if command.permitted:
            command.begin()

    def _repeats(
        self, sender: Endpoint, link: Link, request: Message, request_groups: GroupAvps
    ) -> bool:
        """RFC 6733 §3: a duplicate gets the same answer, and changes nothing."""
        key = key_of(sender, request)
        running = self.by_origin.get(key)
        stored = self.answered.get(key, request.flags & codes.RETRANSMITTED != 0)
        if running is None and stored is None:
            return False
        self._tracker.node.count("duplicate_commands")
        if running is not None:
            running.join(sender.hop, link, request)
        elif stored is not None:
            data = stored.answer(request)
            self._tracker.forwarder.reply(sender.hop, link, request, stored.result, data)
            changes = stored.deleted or stored.result == codes.LIMITED_SUCCESS
            if changes and not self.answered.note_sent(key, link):
                self._fail_again(sender, frozenset(request_groups.assigned), stored)
        return True

    def _fail_again(self, sender: Endpoint, groups: frozenset[bytes], verdict: Verdict) -> None:
        """The sender may apply §4.4.3 only now, and so undo what has been agreed since."""
        table, server_view = self._tracker.table, self._tracker.server_view
        runs = avp.values(verdict.avps, codes.FAILED_AVP)
        listed = {name for run in runs for name in avp.values(run, codes.SESSION_ID)}

        def fail(session: Session) -> None:
            m = session.membership
            if not sender.hop.is_server:
                if not groups.isdisjoint(m.client):
                    self._tracker.work.reconfirm(session)
            elif not groups.isdisjoint(m.server | m.unconfirmed):
                server_view.member_failed(session, groups)

        members = table.sessions_at(sender, groups)
        self._tracker.jobs.begin([s for s in members if not listed or s.wire_id() in listed], fail)
        if sender.hop.is_server and not listed:
            server_view.all_failed(sender, groups)  # for the offers in flight

    def _number(self, fanout: Fanout) -> None:
        self.count += 1
        fanout.number = self.count

    def _run(self, fanout: Fanout) -> Job:
        try:
            yield from fanout.run()
        except Exception as error:
            self._tracker.node.report_bug(error)
            fanout.cancelled, fanout.result = True, codes.UNABLE_TO_COMPLY
        self.places.give_back(None)
        self._finish(fanout)

    def _run_coordinated(self, command: PeerCommand, coordinator: Coordinator, begun: bool) -> Job:
        """Whatever goes wrong, the sender gets an answer."""
        node, finished = self._tracker.node, False
        try:
            if not begun:
                yield from coordinator.permission()
                if command.permitted:
                    command.begin()
            last = node.now
            for progress in command.run() if command.permitted else iter(()):
                last, timeouts = node.now if progress else last, node.config.timeouts
                if node.now > last + timeouts.group + timeouts.grace + 2 * timeouts.request:
                    break
                yield progress
            else:
                finished = True
        except Exception as error:
            node.report_bug(error)
        if not finished:
            yield from command.give_up()
        command.delist()
        try:
            yield from coordinator.close()
        except Exception as error:
            node.report_bug(error)
            command.conclude(command.group_answer().decide(Report(), Details(incomplete=True)))
        del self.by_origin[key_of(command.sender, command.request)]
        self.places.give_back(command.sender.hop)
        self._finish(command)
        self._start_waiting()

    def _finish(self, fanout: Fanout) -> None:
        node = self._tracker.node
        self.running.pop(fanout.number, None)
        fanout.finished, fanout.job = node.now, None
        fanout.finish()
        for lane in fanout.each_lane():
            lane.waiting.clear()
        outcome = _OUTCOMES.get(fanout.result, "failed")
        if isinstance(fanout, PeerCommand) and fanout.verdict is not None:
            key = key_of(fanout.sender, fanout.request)
            self.answered.add(key, fanout.verdict, fanout.sender.hop)
            if fanout.answered_by is not None and fanout.verdict.changes_groups():
                self.answered.note_sent(key, fanout.answered_by)
            node.count("messages_saved", 2 * max(fanout.succeeded - 1, 0))
            outcome = outcome if fanout.permitted else "refused"
        self.outcomes[outcome] = self.outcomes.get(outcome, 0) + 1
        self.sizes.observe(fanout.size)
        self.durations.observe(fanout.finished - fanout.started)
        node.count("copies", fanout.copies)
        node.count("failed_members", len(fanout.failed))
        line = summary(fanout)
        if len(self.recent) == MAX_RECENT:
            self.failed_members.forget(self.recent[0]["id"])
        self.recent.append(line)
        self.failed_members.add(fanout.number, failed_in(fanout), len(fanout.failed))
        fields = {key: value for key, value in line.items() if key not in _NOT_LOGGED}
        if isinstance(fanout, PeerCommand):
            fields["peer"] = fanout.sender.hop.peer.label
            if fanout.releases.waiting:
                jobs, job = self._tracker.jobs, self._follow_releases(line, fanout.releases)
                jobs.after(self._tracker.work.grace, lambda: jobs.start(job))
        node.log("audit", "group command", outcome=outcome, **fields)

    def _follow_releases(self, line: Summary, releases: Releases) -> Job:
        """A server has had its answer by now, which says only that the clients agreed."""
        yield from releases.run()
        counts = {"ended": releases.ended, "still_up": len(releases.still_up)}
        line.update(counts)
        if any(each is line for each in self.recent):
            still_up = [
                member(session, to_server=False, result=codes.SUCCESS)
                for session in releases.still_up[:MAX_MEMBERS]
            ]
            self.failed_members.add(line["id"], still_up, len(releases.still_up))
        self._tracker.node.log("audit", "group release", id=line["id"], **counts)
