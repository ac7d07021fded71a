"""Keeps each Gx session's client under the overrides of its groups.

A session's grant says what its client has. Where that is not what the overrides call for, a RAR is
due. The server's policy passes through here as it leaves, so the two never undo each other.
"""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Final

from proxy.core.apps.grant import NO_CAP, UNCONFIRMED, Grant
from proxy.core.assignment.wanted import Wanted
from proxy.core.overrides import avps, plans
from proxy.core.overrides.override import Override
from proxy.core.overrides.plans import Plan
from proxy.core.overrides.table import OverrideTable
from proxy.core.peers import Node
from proxy.core.relay import Jobs, Recent
from proxy.core.sessions import Cohort, Membership, Session, SessionTable, Work, membership
from proxy.core.sessions.bindings import apn_in
from proxy.policy import facts
from proxy.wire import Message, avp, codes
from proxy.wire.message import HAS_RULE_REPORT

_MAX_CACHED: Final = 16384
_MAX_PASSED: Final = 16384


class _Planned:
    """The members of an override mostly have the same plan in a row."""

    def __init__(self, session: Session, plan: Plan) -> None:
        self.plan = plan
        self._groups, self._grant, self._shared = session.membership, session.grant, session.shared

    def fits(self, session: Session) -> bool:
        same = session.grant is self._grant and session.shared is self._shared
        return same and session.membership is self._groups


class Overrides:
    def __init__(
        self,
        node: Node,
        sessions: SessionTable,
        work: Work,
        jobs: Jobs,
        wanted: Wanted,
        entries: dict[bytes, bytes | None],
    ) -> None:
        self.table = OverrideTable(entries)
        self.any_in_force = False
        self._node = node
        self._sessions = sessions
        self._work = work
        self._jobs = jobs
        self._wanted = wanted
        self._plans: dict[tuple[Membership, Grant, bytes], Plan] = {}
        self._last: _Planned | None = None
        self._passed: Recent[tuple[bytes, int], bytes] = Recent(_MAX_PASSED, lambda _, __: None)

    def put(self, override: Override) -> None:
        """The caller sees to the group's sessions."""
        self.table.put(override, self._node.epoch + self._node.now)
        self.any_in_force = bool(self.table.in_force)
        self._sessions.on_regrouped = self.check if self.any_in_force else None
        self._sessions.on_rewritten = self._check_cohorts if self.any_in_force else None
        self.forget_plans()

    def forget_plans(self) -> None:
        self._plans, self._last = {}, None

    def covering(self, cohort: Cohort, among: Iterable[Override]) -> list[Override]:
        """Those of its groups, whether or not its sessions must be left out."""
        groups, policy = cohort.membership, self._wanted.policy
        return [
            override
            for override in among
            if cohort.ends.profile.takes_overrides
            and membership.is_addressed(groups, frozenset((override.group,)), policy)
        ]

    def judge(self, override: Override, grant: Grant, shared: bytes) -> tuple[bool, str]:
        """Whether any of it applies to a session with these, and why some does not, if so."""
        if self._may_be_emergency(shared):
            return False, "it is, or may be, an emergency session"
        return plans.has_effect(override, grant), plans.objection(override, grant)

    def plan(self, session: Session) -> Plan:
        """For a Gx session."""
        last = self._last
        if last is None or not last.fits(session):
            last = self._last = _Planned(session, self._look_up(session))
        return last.plan

    def _look_up(self, session: Session) -> Plan:
        key = session.membership, session.grant, session.shared
        plan = self._plans.get(key)
        if plan is None:
            if len(self._plans) >= _MAX_CACHED:
                self.forget_plans()
            among = () if self._may_be_emergency(key[2]) else self.table.in_force.values()
            covering = self.covering(session.cohort, among)
            plan = self._plans[key] = Plan(covering, session.grant)
        return plan

    def is_due(self, session: Session) -> bool:
        concerned = self.any_in_force or session.grant.is_overridden
        if not (concerned and session.profile.takes_overrides and session.is_live()):
            return False
        return self.plan(session).is_due

    def check(self, session: Session) -> None:
        self._work.set_override_due(session, self.is_due(session))

    def _check_cohorts(self, cohorts: list[Cohort]) -> None:
        self._jobs.begin([session for cohort in cohorts for session in cohort.sessions], self.check)

    def is_emergency(self, shared: bytes) -> bool:
        apn = apn_in(shared).decode("utf-8", "replace")
        patterns = self._node.config.emergency_apns
        return bool(apn) and any(fnmatchcase(apn, each.lower()) for each in patterns)

    def _may_be_emergency(self, shared: bytes) -> bool:
        return self.is_emergency(shared) or (not apn_in(shared) and facts.is_adopted(shared))

    # The server's messages, and the client's

    def pass_on(self, session: Session, body: bytes, granted: bytes, is_news: bool = True) -> bytes:
        """A message is leaving for the client. `granted` is `granted_in` it."""
        if is_news:
            self._work.note_grant(session, session.grant.after(granted))
        grant = session.grant
        if not (self.any_in_force or grant.is_overridden):
            return body
        cap = self.plan(session).cap
        if avp.values(granted, codes.QOS_INFORMATION):
            body = body if cap == NO_CAP else avps.with_cap(body, cap)
            if cap != grant.cap:
                unconfirmed = grant.overridden(
                    (UNCONFIRMED, UNCONFIRMED), grant.own_rules, grant.refused
                )
                self._work.note_grant(session, unconfirmed)
        if grant.own_rules and avp.values(granted, codes.CHARGING_RULE_REMOVE):
            body = avps.without_rules(body, codes.CHARGING_RULE_REMOVE, dict(grant.own_rules))
        self.check(session)
        return body

    def is_news(self, session: Session, rar: Message) -> bool:
        """A RAR that has been passed on before is older than any that has followed it."""
        key, now = (rar.origin_host, rar.end_to_end), self._node.now
        self._passed.expire(now)
        is_repeat = self._passed.pop(key) == session.id and rar.flags & codes.RETRANSMITTED != 0
        self._passed.add(key, session.id, now + codes.DUPLICATE_WINDOW, session.server.hop.name)
        return not is_repeat

    def forget(self, rar: Message) -> None:
        """It was refused, and may be carried out if it comes again."""
        self._passed.pop((rar.origin_host, rar.end_to_end))

    def refused(self, session: Session, before: Grant, granted: bytes, answer: Message) -> None:
        """An error that names no rule means that nothing in the server's RAR has been applied."""
        if codes.is_success(answer.result) or answer.marks & HAS_RULE_REPORT:
            return
        grant, sent = session.grant, before.after(granted)
        if (grant.ambr, grant.rules) == (sent.ambr, sent.rules):  # or later ones count
            own = dict.fromkeys(dict(before.own_rules), UNCONFIRMED) | dict(grant.own_rules)
            self._work.note_grant(session, before.overridden(grant.cap, tuple(sorted(own.items()))))
            self.check(session)

    def first_rules(self, session: Session, certain: bool) -> bytes:
        """For a CCA-I. A RAR may follow, unless it is `certain` to be all that the client has."""
        plan = self.plan(session)
        self._work.note_grant(session, plan.done if certain else plan.under_way)
        self.check(session)
        return plan.all_rules

    def without_reports(self, session: Session, body: bytes) -> bytes:
        """From a client. The server hears nothing of a rule that it has not installed."""
        if not session.profile.takes_overrides:
            return body
        self.note_reports(session, body)
        grant = session.grant
        own = frozenset() if grant.rules is None else self.table.rule_names - grant.rules
        self._work.note_grant(session, grant.without(avps.inactive_rules(body)))
        self.check(session)
        names = own.union(dict(grant.own_rules))
        return avps.without_rules(body, codes.CHARGING_RULE_REPORT, names) if names else body

    def note_reports(self, session: Session, body: bytes) -> None:
        grant = session.grant
        failed = [name for name in avps.failed_rules(body) if name in dict(grant.own_rules)]
        if failed:
            self._work.note_grant(
                session, grant.overridden(grant.cap, grant.own_rules, refused=True)
            )
            self._node.count("override_rule_failures")
            name, rule = avp.printable(session.wire_id()), avp.printable(failed[0])
            self._node.log("warning", "override not applied", rule=rule, session=name)
