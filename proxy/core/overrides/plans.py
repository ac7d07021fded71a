"""What a session's client should have under some overrides, and the policy that brings it there."""

import zlib

from proxy.core.apps.grant import DOWNLINK, UNCONFIRMED, UPLINK, Cap, Grant
from proxy.core.overrides import avps
from proxy.core.overrides.override import Override
from proxy.wire import avp, codes


def objection(override: Override, grant: Grant) -> str:
    """Why a session must be left out of it, or of a part, if so."""
    if _cap(override, grant) != (override.max_up, override.max_down):
        return "its APN-AMBR is not known, and could not be put back"
    if len(_rules(override, grant)) == len(override.rules):
        return ""
    if grant.rules is None:
        return "the server's rules for it are not known"
    return "it has not agreed on the Rel8 feature, which a rule's priority needs"


def has_effect(override: Override, grant: Grant) -> bool:
    return any(_cap(override, grant)) or bool(_rules(override, grant))


def _cap(override: Override, grant: Grant) -> Cap:
    up, down = (avps.rate_in(grant.ambr, direction) >= 0 for direction in (UPLINK, DOWNLINK))
    return override.max_up if up else 0, override.max_down if down else 0


def _rules(override: Override, grant: Grant) -> dict[bytes, bytes]:
    """One that is installed stays, also when the server's rules have become too many to know."""
    return {
        rule.name: rule.forms[_release(grant)]
        for rule in override.rules
        if rule.forms[_release(grant)]
        and (grant.rules is not None or rule.name in dict(grant.own_rules))
    }


def _release(grant: Grant) -> int:
    """Bit 0 is Rel8, and bit 1 Rel9."""
    return 0 if not grant.features & 1 else 2 if grant.features & 2 else 1


class Plan:
    def __init__(self, overrides: list[Override], grant: Grant) -> None:
        caps = [_cap(override, grant) for override in overrides]
        up = min([cap[0] for cap in caps if cap[0]], default=0)
        down = min([cap[1] for cap in caps if cap[1]], default=0)
        # The server's own rule of that name stands, since its definition could not be put back.
        forms = {
            name: form
            for override in overrides
            for name, form in _rules(override, grant).items()
            if name not in (grant.rules or ())
        }
        had, wanted = dict(grant.own_rules), {n: zlib.crc32(forms[n]) for n in sorted(forms)}
        changed = [name for name in sorted(had | wanted) if had.get(name) != wanted.get(name)]
        self.cap = up, down
        self.is_due = bool(changed) or self.cap != grant.cap
        self.done = grant.overridden(self.cap, tuple(wanted.items()))
        self.under_way = grant.overridden(
            self.cap if self.cap == grant.cap else (UNCONFIRMED, UNCONFIRMED),
            tuple(sorted((had | dict.fromkeys(changed, UNCONFIRMED)).items())),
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
