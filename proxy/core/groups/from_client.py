"""A client's group command, on its way to the servers."""

from proxy.core.groups import whole
from proxy.core.groups.command import PeerCommand
from proxy.core.groups.fanout import Copy, Lane
from proxy.core.relay import Hop, Job
from proxy.core.sessions import (
    NO_GROUPS,
    Cohort,
    Event,
    Groups,
    Membership,
    Session,
    State,
    membership,
    numbering,
)
from proxy.core.transactions import own_to_client
from proxy.core.transactions.own_request import meaning_of, result_of
from proxy.core.transactions.own_update import settle_own_update
from proxy.core.transactions.sweeps import visit_each
from proxy.wire import codes
from proxy.wire.message import HAS_CLASS, Message, scan


class ClientCommand(PeerCommand):
    claimed = False  # it is past the stage at which a later command could get in its way
    _usage_result = 0
    _withheld = NO_GROUPS

    def gather(self) -> None:
        tracker, groups = self.tracker, self.named_groups
        for cohort in tracker.table.cohorts_at(self.sender, self.groups):
            if self.is_member(cohort):
                self.add(cohort)
        for session, pending in tracker.offers.in_flight.items():
            joining = not groups.isdisjoint(pending.client_groups.assigned)
            if joining and self._is_senders(session.cohort) and not self.is_member(session.cohort):
                self.await_answer(session, pending)
        named = self.find_named()
        if named is not None and named.is_live() and self._is_senders(named.cohort):
            self.named = named
            if self.size and named not in self.undecided and not self.is_member(named.cohort):
                self.lane_for(named.cohort).waiting[named] = None  # its usage must not be lost
                self.size += 1

    def is_member(self, cohort: Cohort) -> bool:
        return self._is_senders(cohort) and not self.named_groups.isdisjoint(
            cohort.membership.client
        )

    def related(self, groups: Membership) -> Groups:
        policy, named = self.tracker.wanted.policy, self.named_groups
        known = membership.translated(named, policy.to_server)
        return frozenset([g for g in groups.server if g in known or policy.to_client(g) & named])

    def is_due(self, session: Session) -> bool:
        if self.terminates:
            return session.state is State.HELD
        return session.is_live()

    def promote(self, session: Session, supersedes: bool) -> None:
        if not self.terminates and not self._must_report_singly(session):
            super().promote(session, supersedes)

    def begin(self) -> None:
        for lane in self.each_lane():
            if lane.endpoint.is_aware() and not self.tracker.node.clustered:
                self._withheld |= {g for c in lane.cohorts for g in self.related(c.membership)}
        self.tracker.offers.withhold(self._withheld)

    def run(self) -> Job:
        while any(self._waits_for(earlier) for earlier in self.ahead):
            yield False
        while self.undecided:
            yield self.decide_some()
        for lane in self.each_lane():
            yield from self._claim(lane)
        if not self.tracker.node.clustered:  # else a group may have members at other instances
            self.attempt_whole()
        while any(lane.whole is not None for lane in self.each_lane()):
            yield self.step()
        self.tracker.offers.stop_withholding(self._withheld)
        self.claimed = True
        yield from self.fan_out()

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
        self, session: Session, hop: Hop | None, answer: Message | None, alone: bool
    ) -> None:
        result = result_of(answer)
        if session is self.named:
            self._usage_result = result
        if self.terminates and answer is None and not alone and session is not self.named:
            done = False  # neither side's view is known now, so both are asked
            self.tracker.lifecycle.report(session, Event.GROUP_TERMINATION_REFUSED)
            self.tracker.work.sync(session, self.tracker.work.grace)
        elif self.terminates:
            self.tracker.lifecycle.report(session, Event.UNMERGED)
            self.tracker.lifecycle.termination_answered(session, result, answer is not None)
            done = codes.is_success(result) or meaning_of(answer) == codes.UNKNOWN_SESSION_ID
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
            self.suspect(session)

    def member_refused(self, session: Session, answer: Message | None) -> None:
        super().member_refused(session, answer)
        if session is self.named:
            if session.state is State.HELD:  # the client gets time to send it singly
                self.tracker.lifecycle.report(session, Event.UNMERGED)
                self.tracker.timers.add(session, self.tracker.work.grace)
        else:
            self.tracker.lifecycle.report(session, Event.GROUP_TERMINATION_REFUSED)

    def still_failed(self, session: Session, result: int) -> bool:
        return True  # the client must learn of each one, also if the server has dropped it

    def leave(self, session: Session) -> None:
        groups = membership.left_at_client(session.membership, self.named_groups)
        self.tracker.table.regroup(session, groups)

    def all_failed(self, offer_again: bool) -> None:
        self.tracker.deletions.at_client(self.sender, self.named_groups)

    def addressee(self) -> bytes:
        host = self.request.destination_host.lower()
        servers = [endpoint for endpoint in self.lanes if endpoint.name == host]
        return servers[0].origin if servers else b""

    def finish(self) -> None:
        # The named session's termination is kept by the session, with its usage.
        if self.named_elsewhere:
            return
        if not (self.terminates and self.named is not None and not self.named.is_live()):
            result = self._usage_result or codes.UNABLE_TO_DELIVER
            self.tracker.usage.note(self.request, result)

    def _is_senders(self, cohort: Cohort) -> bool:
        client, sender = cohort.ends.client, self.sender
        same = client.name == sender.name and client.application == sender.application
        return same and client.accepts_client(sender.hop)

    def _waits_for(self, earlier: PeerCommand) -> bool:
        """It follows the client's earlier commands, and the answer that it is a follow-up to."""
        if earlier.finished >= 0:
            return False
        if isinstance(earlier, ClientCommand):
            return earlier.sender is self.sender and not earlier.claimed
        return earlier.passed is not None and earlier.passed.done and self.sender in earlier.lanes

    def _is_unheard(self, session: Session) -> bool:
        pending = self.tracker.offers.in_flight.get(session)
        return session.needs_restating() or (pending is not None and pending.unknown)

    def _must_report_singly(self, session: Session) -> bool:
        return self.profile.numbered and session.is_metered() and session is not self.named

    def _claim(self, lane: Lane) -> Job:
        lifecycle, work = self.tracker.lifecycle, self.tracker.work

        common = scan(self.request.without(self.template.personal))

        def claim(session: Session) -> None:
            if session not in lane.waiting:
                return
            # If the client has not heard that it is a member, its audit settles whether it lives.
            unheard = self.terminates and session is not self.named and self._is_unheard(session)
            if not session.is_live() or unheard:
                del lane.waiting[session]
                self.skip(session)
                if session.is_live():
                    work.reconfirm(session)
            elif self._must_report_singly(session):
                del lane.waiting[session]
                self.fail(session, codes.UNABLE_TO_COMPLY)
            elif self.terminates:
                lifecycle.report(session, Event.MERGED_TERMINATION)
                if session is self.named:
                    lifecycle.keep_termination(session, self.request.data)
                    self._number(session)
            else:
                work.alive(session)
                self.tracker.wanted.refresh(
                    session, self.request if session is self.named else common
                )

        return visit_each(list(lane.waiting), claim, ended_too=True)

    def _number(self, session: Session) -> int:
        """The named session's number is the client's. Each other member's is the proxy's own."""
        if not self.template.numbered:
            return 0
        self.tracker.table.touch(session)
        if session is self.named:
            return numbering.note_request(session, self.request)
        return numbering.spend(session)

    def _updated(self, session: Session, hop: Hop, answer: Message, alone: bool) -> bool:
        """Whether the one answer to the client can stand for this member's."""
        tracker, profile = self.tracker, self.profile
        classes = session.classes
        if alone:
            settle_own_update(tracker, session, hop, answer, None)
        else:
            if session.wire_id() != answer.session_id:
                answer = scan(answer.without(self.template.personal))
            tracker.lifecycle.note_terms(session, answer)
        if not codes.is_success(answer.result):
            return False
        if profile.proxy_may_update and (alone or self.passed is None):
            own_to_client.push_policy(tracker, session, answer)
            return True
        if session is self.named:
            self.personal = answer.only(self.template.personal)
        elif answer.marks & HAS_CLASS and session.classes != classes:
            return False
        shared = answer.without(profile.not_policy | self.template.personal)
        if self.shared is None:
            self.shared = shared
        return shared == self.shared
