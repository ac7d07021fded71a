"""Why each rule gives a session a group, or does not. It tries every rule, with no index."""

from typing import NamedTuple

from proxy.policy.facts import extras_of, is_adopted
from proxy.policy.fields import Field, Subject
from proxy.policy.policy import Policy
from proxy.policy.rules import Rule, all_hold, group_id


class Reason(NamedTuple):
    holds: bool
    text: str


class Verdict(NamedTuple):
    rule: str
    groups: list[bytes]
    reasons: list[Reason]


def explain(policy: Policy, subject: Subject, by_application: bool = False) -> list[Verdict]:
    verdicts = []
    for rule in policy.rules:
        reasons = reasons_for(rule, subject)
        if by_application and not rule.names_application:
            reasons = [Reason(holds=False, text="for this application, a rule must name it")]
        names = rule.names(subject) if all(reason.holds for reason in reasons) else []
        groups = [group_id(policy.identity, name) for name in dict.fromkeys(names)]
        verdicts.append(Verdict(rule.name, groups, reasons))
    return verdicts


def reasons_for(rule: Rule, subject: Subject) -> list[Reason]:
    if not rule.extras <= extras_of(subject.shared):
        return [
            Reason(holds=False, text="the rule reads an AVP that was not kept for this session")
        ]
    reasons = [
        Reason(all_hold([each], subject), f"{_found(each.field, subject)}; wanted {each.wording}")
        for each in rule.conditions
    ]
    reasons += [
        Reason(any(field.texts(subject)), f"{_found(field, subject)}; the name needs it")
        for field in rule.placeholders
    ]
    if rule.percent < 100:
        sampled = rule.samples(subject.session_id)
        where = "inside" if sampled else "outside"
        reasons.append(Reason(sampled, f"the Session-Id falls {where} the {rule.percent:g}%"))
    return reasons or [Reason(holds=True, text="the rule has no conditions")]


def _found(field: Field, subject: Subject) -> str:
    texts = field.texts(subject)
    if not texts:
        unknown = "unknown, since the session's first request was not seen"
        return f"{field.name} is {unknown if is_adopted(subject.shared) else 'absent'}"
    if field.definition.type == "Grouped":
        return f"{field.name} is present"
    return f"{field.name} is " + ", ".join(f'"{text}"' for text in texts)
