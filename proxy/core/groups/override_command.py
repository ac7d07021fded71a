"""Putting an override in force and ending it: each is a fan-out to its group."""

from math import inf
from typing import Final

from proxy.core.apps.base import Profile
from proxy.core.groups.fanout import Fanout, Lane
from proxy.core.groups.operations import Operations
from proxy.core.overrides.override import Override
from proxy.core.overrides.plans import Plan
from proxy.core.relay import Hop, Job
from proxy.core.relay.failures import Subject
from proxy.core.sessions import Session
from proxy.core.transactions.override_push import OverridePush
from proxy.core.transactions.own_request import result_of
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, avp, codes
from proxy.wire.message import HAS_RULE_REPORT

_STORED_WITHIN: Final = 2.0  # until then, a crash costs a member only the same RAR again


class _Member(OverridePush):
    def __init__(self, command: "OverrideCommand", lane: Lane, session: Session) -> None:
        super().__init__(command.tracker, session)
        self._command = command
        self._lane = lane

    def subject(self) -> Subject:
        return self._command.subject_of(self.session)

    def skipped(self) -> None:
        super().skipped()
        self._command.sent_is_over(self._lane)
        self._command.skip(self.session)

    def applied(self, plan: Plan) -> None:
        self.tracker.work.note_grant(self.session, plan.done, stored=False)
        self._command.unstored.append(self.session)

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        super().finished(hop, answer)
        self._lane.note_answer(self, answer)
        self._command.copies += 1
        self._command.sent_is_over(self._lane)
        self._command.member_answered(self.session, hop, answer, self.sent, alone=True)


class OverrideCommand(Fanout):
    """The reconciler goes on trying for a member that fails."""

    def __init__(self, tracker: Tracker, override: Override, description: str, rate: float) -> None:
        super().__init__(tracker, to_server=False, terminates=False, groups=(override.group,))
        self.override = override
        self.is_replaced = False  # by a later command for the override, which has its members
        self.unstored: list[Session] = []  # that have accepted it; the others' RARs go first
        self.sender_name = "operator"
        self.description = description
        self.rate = rate

    def command_for(self, profile: Profile) -> int:
        return codes.RE_AUTH

    def is_due(self, session: Session) -> bool:
        return self.tracker.overrides.is_due(session)

    def send(self, lane: Lane, session: Session) -> None:
        """It supersedes nothing: the server's earlier messages are capped whenever they go."""
        self.outstanding += 1
        _Member(self, lane, session).submit()

    def member_answered(
        self, session: Session, hop: Hop | None, answer: Message | None, asked: float, alone: bool
    ) -> None:
        result = result_of(answer)
        if answer is not None and answer.marks & HAS_RULE_REPORT and codes.is_success(result):
            result = codes.UNABLE_TO_COMPLY if session.grant.refused else result
        if codes.is_success(result):
            self.succeeded += 1
        elif session.was_terminated():
            self.skip(session)
        else:
            self.note_vendor(session, answer)
            self.fail(session, result)
            if asked < 0:
                self.tracker.overrides.check(session)

    def run(self) -> Job:
        yield from self.tracker.jobs.each(self._members(), self._consider)
        node = self.tracker.node
        while self.is_busy():
            until = node.now + _STORED_WITHIN
            while self.is_busy() and node.now < until:
                yield self.step()
            while self.unstored:
                members, self.unstored = self.unstored, []
                yield from self.tracker.jobs.each(members, self.tracker.table.touch_grant)
        self.sum_up()

    def finish(self) -> None:
        if self.cancelled and not self.is_replaced:  # the reconciler sees to the rest
            self.tracker.jobs.begin(self._members(), self.tracker.overrides.check)

    def _members(self) -> list[Session]:
        cohorts = self.tracker.table.cohorts_of(self.groups)
        return [s for c in cohorts if c.ends.profile.takes_overrides for s in c.sessions]

    def _consider(self, session: Session) -> None:
        if self.is_due(session):
            self.add_one(session)
            self.size += 1


class OverrideCommands:
    def __init__(self, tracker: Tracker, operations: Operations) -> None:
        self._tracker = tracker
        self._operations = operations
        self._overrides = tracker.overrides

    def put(self, override: Override, rate: float) -> OverrideCommand | None:
        """A new one, or one that is to end sooner. Returns the command, unless it is no news."""
        table, node = self._overrides.table, self._tracker.node
        if not table.is_news(override):
            return None
        known = override.id in table.in_force
        if override.is_over(node.epoch + node.now):
            return self._run(override, "restore" if known else "", "override removed", rate)
        return self._run(override, "" if known else "override", "override added", rate)

    def repeat(self, override: Override, rate: float) -> OverrideCommand:
        """For an operator whose change has come by another way first, or has been overtaken."""
        for command in self._operations.running.values():
            if isinstance(command, OverrideCommand) and command.override == override:
                return command
        is_over = override.id not in self._overrides.table.in_force
        return self._start(override, "restore" if is_over else "override", rate)

    def tick(self) -> None:
        table, node = self._overrides.table, self._tracker.node
        if table.next_expiry < inf and table.next_expiry <= node.epoch + node.now:
            for override in list(table.in_force.values()):
                if override.is_over(node.epoch + node.now):
                    self._run(override, "restore", "override expired", override.rate)

    def _run(
        self, override: Override, description: str, event: str, rate: float
    ) -> OverrideCommand | None:
        self._overrides.put(override)
        if not description:
            return None
        for command in self._operations.running.values():
            if isinstance(command, OverrideCommand) and command.override.id == override.id:
                command.cancelled = command.is_replaced = True
        self._tracker.node.log("audit", event, id=override.id, group=avp.printable(override.group))
        return self._start(override, description, rate)

    def _start(self, override: Override, description: str, rate: float) -> OverrideCommand:
        command = OverrideCommand(self._tracker, override, description, rate)
        command.cancelled = self._operations.stopping  # the next start sees to its members
        self._operations.start(command)
        return command
