"""A client's group command, on its way to the servers."""

from typing import Final

from proxy.core.apps.base import ENVELOPE, is_same_report, used_units
from proxy.core.apps.grant import granted_in
from proxy.core.groups import whole
from proxy.core.groups.command import PeerCommand
from proxy.core.groups.fanout import Copy, Lane
from proxy.core.groups.verdict import Details, Report, Verdict
from proxy.core.relay import Hop, Job
from proxy.core.sessions import (
    NO_GROUPS,
    Cohort,
    Event,
    Rank,
    Session,
    State,
    membership,
    numbering,
)
from proxy.core.sessions.session import MAX_KEPT_SIZE
from proxy.core.transactions.own_request import meaning_of, result_of
from proxy.core.transactions.own_update import push_policy
from proxy.core.transactions.updates import settle_own_update
from proxy.wire import Message, answers, codes, scan
from proxy.wire.message import HAS_VENDOR_RESULT

_ANSWERED_ANEW: Final = ENVELOPE - {codes.EXPERIMENTAL_RESULT, codes.ERROR_MESSAGE}


class ClientCommand(PeerCommand):
    members_fixed = False  # it is past the stage at which a later command could get in its way
    _batch = 0  # that stores the last of the members' ends
    _stored = False
    _usage_result = 0
    _named_answer: Message | None = None
    _withheld = NO_GROUPS
    _translated = NO_GROUPS
    _crossed: frozenset[object] = frozenset()  # sessions whose change of groups it has crossed

    def gather(self) -> None:
        tracker, groups = self.tracker, self.named_groups
        self._translated = membership.translated(groups, tracker.wanted.policy.to_server)
        if self.terminates:
            changes = self.sender.regrouping.values()
            self._crossed = frozenset(s for s, changed in changes if not groups.isdisjoint(changed))
        for cohort in tracker.table.cohorts_at(self.sender, groups):
            if self.is_member(cohort):
                self.add(cohort)
        for session, pending in tracker.offers.in_flight.naming(groups).items():
            own = session.cohort.ends.is_known_to(self.sender) and not self.is_member(
                session.cohort
            )
            if own and not groups.isdisjoint(pending.client_groups.assigned):
                self.await_answer(session, pending)
        named = self.find_named()
        if named is not None and named.is_live() and named.cohort.ends.is_known_to(self.sender):
            self.named = named
            if self.size and named not in self.undecided and not self.is_member(named.cohort):
                self.add_one(named)  # its usage must not be lost
                self.size += 1

    def is_member(self, cohort: Cohort) -> bool:
        named = not self.named_groups.isdisjoint(cohort.membership.client)
        return named and cohort.ends.is_known_to(self.sender)

    def stands_for_named(self, group: bytes) -> bool:
        to_client = self.tracker.wanted.policy.to_client
        return group in self._translated or not self.named_groups.isdisjoint(to_client(group))

    def is_due(self, session: Session) -> bool:
        if self.terminates:
            return session.state is State.HELD
        return session.is_live()

    def skip(self, session: Session) -> None:
        """A member that it has claimed may have gone to the server singly. That has ended it."""
        if self.terminates and session.was_terminated():
            self.succeeded += 1
        elif session is self.named and not self.terminates and used_units(self.request):
            self.fail(session, codes.UNABLE_TO_DELIVER)  # 2001 would say that it was billed
        else:
            super().skip(session)

    def promote(self, session: Session, supersedes: bool) -> None:
        if not self.terminates and not self._must_report_singly(session):
            super().promote(session, supersedes)

    def begin(self) -> None:
        for lane in self.each_lane():
            if lane.endpoint.is_aware() and not self.tracker.node.clustered:
                self._withheld |= self.related_in(lane)
        self.tracker.offers.withhold(self._withheld)

    def run(self) -> Job:
        while any(self._waits_for(earlier) for earlier in self.ahead):
            yield False
        while self.undecided:
            yield self.decide_some()
        for lane in self.each_lane():
            yield from self._claim(lane)
        if self.terminates and self.size > self.skipped + len(self.failed):
            yield from self._await_commit()
        if not self.tracker.node.clustered:  # else a group may have members at other instances
            self.attempt_whole()
        while any(lane.whole is not None for lane in self.each_lane()):
            yield self.step()
        self._stop_withholding()
        yield from self.fan_out()

    def give_up(self) -> Job:
        super().give_up()
        self._stop_withholding()
        members = [s for lane in self.each_lane() for s in (*lane.waiting, *lane.covered)]
        return self.tracker.jobs.each(
            members, lambda s: self.tracker.lifecycle.report(s, Event.UNMERGED)
        )

    def _stop_withholding(self) -> None:
        self.tracker.offers.stop_withholding(self._withheld)
        self._withheld, self.members_fixed = NO_GROUPS, True

    def _await_commit(self) -> Job:
        """A termination that the server cannot take now is the proxy's own only if it is stored."""
        outcome: list[bool] = []
        self.tracker.commits.when_decided(self._batch, outcome.append)
        while not outcome:
            yield False
        self._stored = outcome[0]

    def pass_whole(self, lane: Lane) -> Job:
        yield from whole.settle(self.tracker, lane.endpoint, self._withheld)
        command = self.cover(lane)
        if command is not None:
            yield from self.exchange(
                lane, command, self.request_groups.action, self._number(command.named)
            )

    def compose(self, copy: Copy, hop: Hop) -> bytes:
        session = copy.session
        named = session is self.named
        if named:  # this is the client's own request, and the server may have seen it before
            copy.end_to_end = self.request.end_to_end
            copy.flags |= self.request.flags & codes.RETRANSMITTED
        return self.template.body(session, copy.target, hop, named, self._number(session), b"")

    def member_answered(
        self, session: Session, hop: Hop | None, answer: Message | None, asked: float, alone: bool
    ) -> None:
        result = result_of(answer)
        if session is self.named:
            self._usage_result, self._named_answer = result, answer
        undelivered = codes.is_transient(meaning_of(answer)) and not self._stored
        unknown = undelivered or (answer is None and not alone)
        if self.terminates and unknown and session is not self.named:
            done = False  # neither side's view is known now, so both are asked
            self.tracker.lifecycle.report(session, Event.GROUP_TERMINATION_REFUSED)
            self.tracker.work.sync(session, self.tracker.work.grace)
        elif self.terminates:
            done = self._terminated(session, answer)
        elif hop is not None and answer is not None:
            done = self._updated(session, hop, answer, alone)
        else:
            done = False
            if not alone:  # the lost answer may have taken it out of the groups
                self.tracker.work.sync(session)
        if done:
            self.succeeded += 1
        else:
            self.note_failure(session, answer)
            self.audit_after_failure(session)

    def member_refused(self, session: Session, answer: Message | None) -> None:
        super().member_refused(session, answer)
        if session is self.named:
            self.tracker.lifecycle.report(session, Event.NOT_STORED)  # the client sends it singly
        else:
            self.tracker.lifecycle.report(session, Event.GROUP_TERMINATION_REFUSED)

    def still_failed(self, session: Session, result: int) -> bool:
        return True  # the client must learn of each one, also if the server has dropped it

    def leave(self, session: Session, listed: bool) -> None:
        change = membership.left_at_client if listed else membership.unassigned_by_client
        self.tracker.table.regroup(session, change(session.membership, self.named_groups))
        if not listed and session.is_live():
            self.tracker.work.reconfirm(session)

    def all_failed(self) -> None:
        self.tracker.deletions.at_client(self.sender, self.named_groups)

    def decide(self, report: Report, details: Details) -> Verdict:
        """A client sends a failed session's usage again, so that session gets its own answer.

        Without group AVPs, it says that the others are yet to be handled (§4.4.4).
        """
        verdict, answer = super().decide(report, details), self._named_answer
        passed = codes.is_success(verdict.result) and self.request.session_id not in verdict.leaving
        if answer is None or passed or self.terminates or not used_units(self.request):
            return verdict
        origin = answers.origin(answer.origin_host, answer.origin_realm)
        vendors = answer.marks & HAS_VENDOR_RESULT != 0
        return Verdict(origin, answer.result, answer.without(_ANSWERED_ANEW), experimental=vendors)

    def addressee(self) -> bytes:
        host = self.request.destination_host.lower()
        servers = [endpoint for endpoint in self.lanes if endpoint.name == host]
        return servers[0].origin if servers else b""

    def finish(self) -> None:
        if not self.named_elsewhere and not (self.terminates and self._is_usage_kept()):
            result = self._usage_result or codes.UNABLE_TO_DELIVER
            self.tracker.usage.note(self.sender.hop, self.request, result)

    def _is_usage_kept(self) -> bool:
        """The named session has taken this request as its termination, or an earlier copy of it."""
        if self.named is not None:
            return self.named.was_terminated()
        named = self.find_named()
        kept = b"" if named is None else named.termination
        return bool(kept) and is_same_report(Message(kept), self.request)

    def _waits_for(self, earlier: PeerCommand) -> bool:
        """It follows the client's earlier commands, and the answer that it is a follow-up to."""
        if earlier.finished >= 0:
            return False
        if isinstance(earlier, ClientCommand):
            return earlier.sender is self.sender and not earlier.members_fixed
        return earlier.passed is not None and earlier.passed.done and self.sender in earlier.lanes

    def _is_unheard(self, session: Session) -> bool:
        pending = self.tracker.offers.in_flight.by_session.get(session)
        unknown = pending is not None and pending.unknown
        resent = self.request.flags & codes.RETRANSMITTED != 0
        # It may have opened since the first copy was sent.
        newer = resent and session.seen > self.tracker.node.second - codes.DUPLICATE_WINDOW
        return unknown or newer or session.needs_restating() or session in self._crossed

    def _must_report_singly(self, session: Session) -> bool:
        """Only the client knows its usage, and the numbers of its accounting records."""
        metered = self.profile.numbered and session.is_metered()
        return (metered or self.request.command == codes.ACCOUNTING) and session is not self.named

    def _claim(self, lane: Lane) -> Job:
        lifecycle, work = self.tracker.lifecycle, self.tracker.work

        common = scan(self.profile.shared(self.request))

        def claim(session: Session) -> None:
            if session not in lane.waiting:
                return
            # If the client has not heard that it is a member, its audit settles whether it lives.
            unheard = self.terminates and session is not self.named and self._is_unheard(session)
            if not session.is_live() or unheard:
                lane.waiting.discard(session)
                PeerCommand.skip(self, session)
                if session.is_live():
                    work.reconfirm(session)
                    # Again after the answers to its earlier requests, which would call that off.
                    self.queue.submit(session, Rank.OWN, lambda: work.reconfirm(session))
            elif self._must_report_singly(session) or (
                session is self.named and self.terminates and len(self.request.data) > MAX_KEPT_SIZE
            ):
                lane.waiting.discard(session)
                self.fail(session, codes.UNABLE_TO_COMPLY)
            elif self.terminates:
                lifecycle.report(session, Event.MERGED_TERMINATION)
                self._batch = self.tracker.commits.current
                if session is self.named:
                    lifecycle.keep_termination(session, self.request.data)
                    self._number(session)
            else:
                work.alive(session)
                self.tracker.wanted.refresh(
                    session, self.request if session is self.named else common
                )

        return self.tracker.jobs.each(list(lane.waiting), claim)

    def _number(self, session: Session) -> int:
        """The named session's number is the client's. Each other member's is the proxy's own."""
        if not self.template.numbered:
            return 0
        self.tracker.table.touch(session)
        if session is self.named:
            return numbering.note_request(session, self.request)
        return numbering.spend(session)

    def _terminated(self, session: Session, answer: Message | None) -> bool:
        """Whether the client may take it as ended."""
        lifecycle, result = self.tracker.lifecycle, meaning_of(answer)
        if codes.is_transient(result) and not self._stored:
            lifecycle.report(session, Event.NOT_STORED)
            return False
        lifecycle.report(session, Event.UNMERGED)
        if codes.is_transient(result):
            lifecycle.own_termination(session)
        lifecycle.termination_answered(session, result_of(answer), by_server=answer is not None)
        return result < 5000 or result == codes.UNKNOWN_SESSION_ID

    def _updated(self, session: Session, hop: Hop, answer: Message, alone: bool) -> bool:
        """Whether the one answer to the client can stand for this member's."""
        tracker, profile, classes = self.tracker, self.profile, session.classes
        own = session.wire_id() == answer.session_id
        safe = answer if own else scan(profile.shared(answer))
        if alone and self.request.command != codes.ACCOUNTING:
            settle_own_update(tracker, session, hop, answer)
        else:
            tracker.lifecycle.note_server_avps(session, safe)
        if not codes.is_success(answer.result):
            return False
        overridden = tracker.overrides.any_in_force or bool(tracker.overrides.table.ended)
        if profile.proxy_may_update and (alone or self.passed is None or overridden):
            push_policy(tracker, session, safe)
            return own or profile.is_shareable(answer)
        if answer.session_id == self.request.session_id:  # the client gets all of this one
            self.personal = answer.without(profile.shareable | {codes.FAILED_AVP})
        elif session.classes != classes or not profile.is_shareable(answer):
            return False
        shared = profile.shared(answer, but=profile.not_policy)
        if profile.takes_overrides:
            tracker.work.note_grant(session, session.grant.after(granted_in(shared)))
        if self.shared is None:
            self.shared = shared
        return shared == self.shared
