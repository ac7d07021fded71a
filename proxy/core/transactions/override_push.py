"""The RAR that brings a session's client what its overrides call for, or takes that away."""

from proxy.core.overrides import avps
from proxy.core.overrides.plans import Plan
from proxy.core.relay import Hop
from proxy.core.sessions import Session
from proxy.core.transactions.own_request import AUTHORIZE_ONLY, OwnRequest, envelope, meaning_of
from proxy.core.transactions.own_update import RuleReport
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, codes
from proxy.wire.message import HAS_RULE_REPORT


class OverridePush(OwnRequest):
    """It is made at its turn, so it has the server's latest values. A failure leaves it due."""

    def __init__(self, tracker: Tracker, session: Session) -> None:
        super().__init__(tracker, session, tracker.to_client, codes.RE_AUTH)
        self._plan: Plan | None = None

    def is_wanted(self) -> bool:
        return self.tracker.overrides.is_due(self.session)

    def skipped(self) -> None:
        self.tracker.overrides.check(self.session)

    def compose(self, hop: Hop) -> bytes:
        tracker, session = self.tracker, self.session
        plan = self._plan = tracker.overrides.plan(session)
        tracker.work.note_grant(session, plan.under_way)
        tracker.node.count("override_requests")
        return envelope(session, hop) + AUTHORIZE_ONLY + plan.policy

    def finished(self, hop: Hop | None, answer: Message | None) -> None:
        tracker, session, plan, result = self.tracker, self.session, self._plan, meaning_of(answer)
        tracker.lifecycle.client_answered(session, result, self.sent)
        if not session.is_live():
            return
        # A client that names the rules which have failed has taken the rest, and would again.
        reports = False
        if answer is not None and answer.marks & HAS_RULE_REPORT:
            own = dict(session.grant.own_rules)
            reports = any(name in own for name in avps.failed_rules(answer.body))
            self._pass_on_reports(answer)
        if not (codes.is_success(result) or reports):
            again = tracker.work.retry(session, refused=answer is not None)
            tracker.work.set_override_due(session, again and self.is_wanted())
            return
        if plan is not None and not self.queue.is_overtaken(session):
            self.applied(plan)
        if answer is not None and reports:
            tracker.overrides.note_reports(session, answer.body)
        tracker.work.reset_tries(session)
        tracker.overrides.check(session)

    def applied(self, plan: Plan) -> None:
        self.tracker.work.note_grant(self.session, plan.done)

    def _pass_on_reports(self, answer: Message) -> None:
        """A cap may have cost the session one of the server's rules."""
        session, reports = self.session, answer.only(self.session.profile.rule_reports)
        own = dict(session.grant.own_rules)
        if theirs := avps.without_rules(reports, codes.CHARGING_RULE_REPORT, own):
            theirs = self.tracker.overrides.without_reports(session, theirs)
        if theirs:
            RuleReport(self.tracker, session, theirs).submit()
