"""What a session's client should have under some overrides, and the policy that brings it there."""

import zlib

from proxy.core.apps.grant import DOWNLINK, UNSURE, UPLINK, Grant
from proxy.core.overrides import avps
from proxy.core.overrides.override import Override
from proxy.wire import avp, codes


def objection(override: Override, grant: Grant) -> str:
    """Why a session must be left out, if so."""
    for limit, direction in (override.max_up, UPLINK), (override.max_down, DOWNLINK):
        if limit and avps.rate_in(grant.ambr, direction) < 0:
            return "its APN-AMBR is not known, and could not be put back"
    if override.rules and grant.rules is None:
        return "the server's rules for it are not known"
    if not all(rule.forms[_release(grant)] for rule in override.rules):
        return "its Supported-Features do not allow a rule"
    return ""


def _release(grant: Grant) -> int:
    """Bit 0 is Rel8, and bit 1 Rel9."""
    return 0 if not grant.features & 1 else 2 if grant.features & 2 else 1


class Plan:
    def __init__(self, overrides: list[Override], grant: Grant) -> None:
        fitting = [override for override in overrides if not objection(override, grant)]
        up = min([each.max_up for each in fitting if each.max_up], default=0)
        down = min([each.max_down for each in fitting if each.max_down], default=0)
        # The server's own rule of that name stands, since its definition could not be put back.
        forms = {
            rule.name: rule.forms[_release(grant)]
            for override in fitting
            for rule in override.rules
            if rule.name not in (grant.rules or ())
        }
        had, wanted = dict(grant.own_rules), {n: zlib.crc32(forms[n]) for n in sorted(forms)}
        changed = [name for name in sorted(had | wanted) if had.get(name) != wanted.get(name)]
        self.cap = up, down
        self.is_due = bool(changed) or self.cap != grant.cap
        self.done = grant.overridden(self.cap, tuple(wanted.items()))
        self.under_way = grant.overridden(
            self.cap if self.cap == grant.cap else (UNSURE, UNSURE),
            tuple(sorted((had | dict.fromkeys(changed, UNSURE)).items())),
        )
        self.all_rules = _grouped(codes.CHARGING_RULE_INSTALL, list(forms.values()))
        gone = [avp.encode(codes.CHARGING_RULE_NAME, n) for n in changed if n not in wanted]
        self.policy = _grouped(codes.CHARGING_RULE_REMOVE, gone)
        self.policy += _grouped(
            codes.CHARGING_RULE_INSTALL, [forms[n] for n in changed if n in forms]
        )
        if self.cap != grant.cap and grant.ambr:
            self.policy += avp.encode(codes.QOS_INFORMATION, avps.capped(grant.ambr, self.cap))


def _grouped(key: int, members: list[bytes]) -> bytes:
    return avp.encode(key, b"".join(members)) if members else b""
