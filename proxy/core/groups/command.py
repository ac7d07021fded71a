"""What a peer's group command does in either direction: members, one command or copies, answer."""

from typing import Final

from proxy.core.apps.base import Profile
from proxy.core.assignment.in_flight import PendingOffer
from proxy.core.groups import whole
from proxy.core.groups.fanout import Fanout, Lane
from proxy.core.groups.template import Template
from proxy.core.groups.verdict import Details, GroupAnswer, Report, Verdict, most_listed
from proxy.core.groups.whole import WholeCommand
from proxy.core.peers import Link
from proxy.core.relay import Endpoint, Hop, Job
from proxy.core.relay.failures import subject_of
from proxy.core.sessions import Cohort, Groups, Session, State
from proxy.core.transactions.own_request import result_of
from proxy.core.transactions.tracker import Tracker
from proxy.wire import GroupAvps, Message, Refusal, avp, codes, group_avps, results
from proxy.wire.framing import MAX_MESSAGE_SIZE

_MAX_ASKERS: Final = 16
_MAX_HOSTS_COUNTED: Final = 64


class PeerCommand(Fanout):
    def __init__(
        self,
        tracker: Tracker,
        sender: Endpoint,
        request: Message,
        profile: Profile,
        request_groups: GroupAvps,
        terminates: bool,
    ) -> None:
        super().__init__(tracker, not sender.hop.is_server, terminates, request_groups.assigned)
        self.sender = sender
        self.sender_name = avp.printable(sender.name)
        self.description = f"{profile.name} {codes.request_name(request.command)}"
        self.request = request
        self.profile = profile
        self.request_groups = request_groups
        self.named_groups: Groups = frozenset(request_groups.assigned)
        self.template = Template(request, profile, sender.hop)
        self.copy_size = self.template.size
        self.named: Session | None = None  # the session in its Session-Id, if that is a member
        self.undecided: dict[Session, PendingOffer] = {}
        self.ahead: list[PeerCommand] = []  # running when this one came
        self.passed: WholeCommand | None = None  # if one command has covered every member
        self.verdict: Verdict | None = None
        self.permitted = False
        self.most_members = 0  # that its permit allows, if that has a limit
        self.incomplete = False  # it was given up, with some members unaccounted for
        self.whole_commands = 0
        self.named_elsewhere = False  # another instance answers for the named session's usage
        self.shared: bytes | None = None  # what the members' answers have for the sender
        self.personal = b""  # and what the named session's has
        self.askers: list[tuple[Hop, Link, Message]] = []
        self.answered_by: Link | None = None
        self._clients: set[Endpoint] = set()  # whose later messages must find it
        self._experimental: dict[int, bytes] = {}
        self._failed_avp: bytes | None = None  # while all the failures have the same
        self._failed_at: dict[Endpoint, int] = {}

    # What the direction decides

    def gather(self) -> None:
        """Find the members, and the assignments in flight that may make more."""
        raise NotImplementedError

    def is_member(self, cohort: Cohort) -> bool:
        raise NotImplementedError

    def stands_for_named(self, group: bytes) -> bool:
        """Whether this group on the far side is one of the named, or a translation."""
        raise NotImplementedError

    def begin(self) -> None:
        """The command is permitted. This runs at its arrival, and `run` in slices after it."""
        raise NotImplementedError

    def pass_whole(self, lane: Lane) -> Job:
        raise NotImplementedError

    def still_failed(self, session: Session, result: int) -> bool:
        """A member that has ended since may be no failure after all."""
        raise NotImplementedError

    def leave(self, session: Session, listed: bool) -> None:
        """Unless the answer has `listed` it, the sender has yet to be told."""
        raise NotImplementedError

    def all_failed(self) -> None:
        raise NotImplementedError

    def has_outsiders(self) -> bool:
        """Whether the groups have, or are about to have, members beyond the command's scope."""
        return False

    def was_processed(self) -> bool:
        """Whether what it has sent counts, if no member has succeeded."""
        return not self.cancelled

    def decide(self, report: Report, details: Details) -> Verdict:
        return self.group_answer().decide(report, details)

    def give_up(self) -> Job:
        """It has got stuck. Undo what it holds."""
        self.incomplete = self.cancelled = True
        return iter(())

    def addressee(self) -> bytes:
        """Origin-Host and Origin-Realm for the answer, unless they are the proxy's."""
        raise NotImplementedError

    # Running

    def enlist(self) -> None:
        """It is admitted. Until `delist`, a later message for a member takes its copy along."""
        cohorts = [c for lane in self.each_lane() for c in lane.cohorts] if self.to_server else []
        for client in {self.sender, *[c.ends.client for c in cohorts]} if cohorts else self.lanes:
            self._enlist_at(client)
        for session in self.undecided:
            self._enlist_at(session.client)

    def delist(self) -> None:
        for client in self._clients:
            self.queue.delist(self, client)
        self._clients, self.ahead = set(), []

    def _enlist_at(self, client: Endpoint) -> None:
        if client not in self._clients:
            self._clients.add(client)
            self.queue.enlist(self, client)

    def join(self, source: Hop, link: Link, request: Message) -> None:
        """The request, or a retransmission of it, waits for the answer."""
        askers, self.askers = [*self.askers, (source, link, request)], []
        for asker in askers:
            if not asker[1].closed and len(self.askers) < _MAX_ASKERS:
                self.askers.append(asker)
            else:
                refusal = Refusal(codes.TOO_BUSY, "this group command is still running")
                self.tracker.forwarder.refuse(*asker, refusal)

    def size_in_memory(self) -> int:
        return 4 * len(self.request.data)

    def find_named(self) -> Session | None:
        return self.tracker.table.find(self.request.session_id, self.request.application)

    def command_for(self, profile: Profile) -> int:
        return self.template.command

    def promote(self, session: Session, supersedes: bool) -> None:
        if session in self.undecided:
            self._decide(session)
        lane = self.lanes.get(self.far_end(session.cohort))
        if lane is None:
            return
        if lane.lacks_copy(session):
            if not supersedes and self._is_away(lane):
                return  # its copy would only fail, and the client may yet return or move
            lane.remove(session)
            if self.permitted:
                self.send(lane, session)
            else:  # other instances are still being asked, and the later message cannot wait
                self.fail(session, codes.UNABLE_TO_COMPLY)
        elif supersedes and session in lane.covered:
            lane.overtaken[session] = None

    def _is_away(self, lane: Lane) -> bool:
        return not self.to_server and self.tracker.endpoints.route(lane.endpoint) is None

    def await_answer(self, session: Session, pending: PendingOffer) -> None:
        """It counts if its answer confirms it. The command may have overtaken that answer."""
        self.undecided[session] = pending
        lane = self.lanes.get(self.far_end(session.cohort))
        if lane is not None and session in lane.waiting:
            lane.waiting.discard(session)
            self.size -= 1

    def awaits_answers(self) -> bool:
        """Whether an assignment in flight may yet add a member."""
        return bool(self.undecided)

    def is_overdue(self) -> bool:
        node = self.tracker.node
        return node.now > self.started + node.config.timeouts.grace + node.request_timeout

    def decide_some(self) -> bool:
        decided = False
        while self.undecided:
            session, pending = self.undecided.popitem()  # the only cheap way to the last one
            self.undecided[session] = pending
            if not self._decide(session):
                break
            decided = True
        return decided

    def attempt_whole(self) -> None:
        for lane in self.each_lane():
            if lane.waiting and lane.endpoint.is_aware():
                lane.whole = self.pass_whole(lane)

    def fan_out(self) -> Job:
        while self.is_busy() or self.awaits_answers():
            decided = self.decide_some()
            yield self.step() or decided

    def note_failure(self, session: Session, answer: Message | None) -> None:
        result = result_of(answer)
        if codes.is_success(result):
            result = codes.UNABLE_TO_COMPLY
        elif answer is not None and not self._experimental and answer.number(codes.RESULT_CODE) < 0:
            self._experimental[result] = answer.only(frozenset({codes.EXPERIMENTAL_RESULT}))
        if result == result_of(answer):
            self.note_vendor(session, answer)
        blamed = b"" if answer is None else b"".join(answer.values(codes.FAILED_AVP))
        self._failed_avp = blamed if self._failed_avp in (None, blamed) else b""
        self.fail(session, result)

    def fail(self, session: Session, result: int) -> None:
        super().fail(session, result)
        host = self.far_end(session.cohort)
        self._failed_at[host] = self._failed_at.get(host, 0) + 1

    # One command for many

    def related_in(self, lane: Lane) -> Groups:
        groups: set[bytes] = set()
        for cohort in lane.cohorts:
            groups.update(cohort.membership.server if self.to_server else cohort.membership.client)
        return frozenset([group for group in groups if self.stands_for_named(group)])

    def cover(self, lane: Lane) -> WholeCommand | None:
        """Move the members that one command can reach from `waiting` to `covered`."""
        candidates = self.related_in(lane)
        if self.to_server:  # a member that gets a copy must not be reached through a group too
            cohorts = {session.cohort for session in lane.waiting}
            candidates = candidates.difference(*[c.membership.unconfirmed for c in cohorts])
        terminates = self.terminates and self.to_server
        groups, covered = whole.cover(
            self.tracker, lane.endpoint, candidates, lane.waiting, terminates
        )
        if self.to_server and not terminates and len(covered) < len(lane.waiting):
            return None  # the server may add one of the others to these groups, and update it twice
        named = self.named if self.named in covered else None
        if named is None or not self.is_due(named):
            idle = (s for s in covered if not self.tracker.to_server.outstanding(s))
            named = next(filter(self.is_due, idle), None)
        # Another link leads to the real owner of a name, which has other sessions in these groups.
        hop, target = self.tracker.endpoints.route(lane.endpoint), lane.endpoint
        astray = hop is not target.hop and not (self.to_server or target.is_proven())
        if named is None or self.cancelled or hop is None or astray or lane.would_repeat(groups):
            return None
        command = WholeCommand(self.tracker, lane.endpoint, groups, named, self.template.command)
        if len(covered) + self.skipped == self.size and not self.awaits_answers():
            self.passed = command
        lane.covered, command.lane = covered, lane
        for session in covered:
            lane.waiting.discard(session)
        return command

    def exchange(self, lane: Lane, command: WholeCommand, action: int, number: int) -> Job:
        hop = self.tracker.endpoints.route(lane.endpoint)
        assert hop is not None
        named = command.named is self.named
        avps = group_avps.encode(group_avps.command(action, command.groups))
        body = self.template.body(command.named, lane.endpoint, hop, named, number, avps)
        relayed = named and (self.to_server or command is self.passed)
        end_to_end = self.request.end_to_end if relayed else self.sender.ids.next()
        command.flags |= self.request.flags & codes.RETRANSMITTED if relayed else 0
        command.operation = self.number
        self.whole_commands += 1
        self.outstanding += 1
        yield from command.exchange(hop, end_to_end, body, lambda: self.sent_is_over(lane))
        if command.answer is not None and not command.understood:
            self._fall_back(lane, command)
        else:
            yield from self.tracker.jobs.each(
                list(lane.covered), lambda s: self._covered(lane, s, command)
            )
        lane.covered, lane.overtaken = {}, {}

    def _covered(self, lane: Lane, session: Session, command: WholeCommand) -> None:
        ends = self.to_server and session.state is State.HELD
        if session.wire_id() in command.failed_ids:
            self.member_refused(session, None)
        elif command.answer is not None and not codes.is_success(command.answer.result):
            self.member_refused(session, command.answer)
        elif ends and session is not command.named and command.has_missed(session):
            lane.waiting.add(session)
        else:
            self.member_answered(session, command.hop, command.answer, command.sent, alone=False)

    def member_refused(self, session: Session, answer: Message | None) -> None:
        """A group's answer has failed this member, and says no more about it than that."""
        if not self.is_due(session):
            self.skip(session)
            return
        if answer is None:
            self.fail(session, codes.UNABLE_TO_COMPLY)
        else:
            self.note_failure(session, answer)
        self.audit_after_failure(session)

    def audit_after_failure(self, session: Session) -> None:
        """After a failed re-authorization, both ends may drop a session silently (Appendix A)."""
        if not self.terminates and not self.profile.numbered:
            self.tracker.work.audit(session, self.tracker.work.grace)

    def _fall_back(self, lane: Lane, command: WholeCommand) -> None:
        """§4.4.4: only the named session has been handled."""
        self.passed = None
        busy = result_of(command.answer) in (codes.TOO_BUSY, codes.PENDING_TRANSACTION)
        if self.to_server or not busy:
            del lane.covered[command.named]
            self.member_answered(
                command.named, command.hop, command.answer, command.sent, alone=True
            )
        for session in lane.overtaken:
            if session in lane.covered:
                del lane.covered[session]
                self.member_refused(session, None)  # a copy now would undo newer policy
        lane.waiting.update(lane.covered)

    def _decide(self, session: Session) -> bool:
        pending = self.undecided[session]
        in_flight = self.tracker.offers.in_flight.by_session.get(session) is pending
        if in_flight and (session.is_pending() or session.is_live()) and not self.is_overdue():
            return False
        del self.undecided[session]
        if session.is_live() and self.is_member(session.cohort):
            undoes = pending.superseded >= self.arrival and not (self.terminates or self.to_server)
            self.admit(session, refused=undoes or 0 < self.most_members <= self.size)
        return True

    def admit(self, session: Session, refused: bool) -> None:
        """A member that was not known to be one at the command's arrival."""
        if refused:
            self.member_refused(session, None)
        else:
            self.add_one(session)
            self._enlist_at(session.client)
        self.size += 1
        if session.wire_id() == self.request.session_id:
            self.named = session

    def withdraw(self, session: Session) -> bool:
        """Another instance is to reach it. Returns whether it is a member that has had no copy."""
        lane = self.lanes.get(self.far_end(session.cohort))
        if lane is None or not lane.lacks_copy(session):
            return False
        lane.remove(session)
        self.size -= 1
        return True

    # The answer (§4.4.3)

    def report(self) -> Report:
        ids: tuple[bytes, ...] = ()
        if len(self.failed) <= most_listed(self.sender.hop.peer.settings.largest_message):
            failures = zip(self.failed, self.results, strict=True)
            standing = [
                (s, r) for s, r in failures if s.state is State.MOVED or self.still_failed(s, r)
            ]
            self.skipped += len(self.failed) - len(standing)
            self.failed, self.results = [s for s, _ in standing], [r for _, r in standing]
            ids = tuple([session.wire_id() for session in self.failed])
        result = codes.UNABLE_TO_COMPLY
        if self.results and self.results.count(self.results[0]) == len(self.results):
            result = self.results[0]
        named = self.find_named()
        return Report(
            self.size,
            self.succeeded,
            len(self.failed),
            ids,
            result,
            self._experimental.get(result, b""),
            self.shared or b"",
            self.personal,
            named is not None,
            named is not None and named.is_live(),
            self.addressee(),
        )

    def details(self) -> Details:
        hidden = self.sender.hop.masked
        by_host = [] if hidden else [(avp.printable(h.name), n) for h, n in self._failed_at.items()]
        failed_avp, limit = self._failed_avp or b"", self.sender.hop.peer.settings.largest_message
        return Details(
            self.copies + self.whole_commands if self.was_processed() else 0,
            not self.succeeded and bool(self.failed) and self.has_outsiders(),
            failed_avp if 2 * len(failed_avp) < limit else b"",
            tuple(sorted(by_host, key=lambda count: -count[1])[:_MAX_HOSTS_COUNTED]),
            self.incomplete,
        )

    def group_answer(self) -> GroupAnswer:
        own = self.tracker.endpoints.owned(self.sender, self.groups)
        limit = min(self.sender.hop.peer.settings.largest_message, MAX_MESSAGE_SIZE)
        return GroupAnswer(self.request, self.request_groups, own, limit, self.tracker.node)

    def conclude(self, verdict: Verdict) -> None:
        self.verdict, self.result, self.reason = verdict, verdict.result, verdict.reason
        if verdict.deleted:
            # Otherwise only a retransmission tells the sender, and one that restarts sends none.
            if self.tracker.node.clustered or not all(link.closed for _, link, _ in self.askers):
                self.all_failed()
        elif verdict.failed_leave:
            jobs = self.tracker.jobs
            jobs.start(jobs.each(list(self.failed), lambda s: self.leave(s, listed=False)))
        find, application = self.tracker.table.find, self.request.application
        leaving = [find(session_id, application) for session_id in verdict.leaving]
        self.tracker.jobs.begin([s for s in leaving if s], lambda s: self.leave(s, listed=True))
        if codes.is_failure(verdict.result):
            self._note_verdict(verdict)
        for source, link, request in self.askers:
            self.tracker.forwarder.reply(
                source, link, request, self.result, verdict.answer(request)
            )
            self.answered_by = link
        self.askers = []

    def _note_verdict(self, verdict: Verdict) -> None:
        """Once for all its retransmissions, at the instance that answers. No subscriber has it."""
        answer = Message(verdict.answer(self.request))
        self.vendor = results.vendor_of(answer)
        if self.askers:
            subject = subject_of(self.askers[0][0].name, self.request, b"", operation=self.number)
            self.tracker.forwarder.failures.rejected(subject, b"", answer)
