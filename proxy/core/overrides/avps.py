"""The edits that overrides make to Gx messages (TS 29.212)."""

from collections.abc import Container
from typing import Final

from proxy.core.apps.grant import DOWNLINK, UPLINK, Cap, rule_names
from proxy.wire import avp, codes, scan

_INACTIVE: Final = 1  # PCC-Rule-Status
_MOST: Final = 0xFFFFFFFF  # bit/s. Above that, an Extended AVP has the rate in kbit/s (§4.5.30).


def rate_in(members: bytes, direction: tuple[int, int]) -> int:
    """In bit/s, or -1."""
    return max(avp.number(members, direction[0]), avp.number(members, direction[1]) * 1000, -1)


def capped(members: bytes, cap: Cap, depth: int = 0) -> bytes:
    """Of a QoS-Information. It lowers the rates that are there, and adds none."""
    lower = {
        key: limit
        for direction, limit in ((UPLINK, cap[0]), (DOWNLINK, cap[1]))
        for key in direction
        if 0 < limit < rate_in(members, direction)
    }
    edited = b""
    for key, whole in scan(members).avps():
        if key == codes.CONDITIONAL_APN_AMBR and not depth:
            edited += avp.encode(key, capped(avp.value_of(whole), cap, 1), whole[4])
        elif key not in lower:
            edited += whole
        elif key in (UPLINK[0], DOWNLINK[0]):
            edited += avp.unsigned(key, min(lower[key], _MOST), whole[4])
        elif lower[key] > _MOST:
            edited += avp.unsigned(key, lower[key] // 1000, whole[4])
        else:
            plain = UPLINK[0] if key in UPLINK else DOWNLINK[0]
            edited += b"" if avp.values(members, plain) else avp.unsigned(plain, lower[key], 0)
    return edited


def with_cap(body: bytes, cap: Cap) -> bytes:
    return b"".join(
        [
            avp.encode(key, capped(avp.value_of(whole), cap), whole[4])
            if key == codes.QOS_INFORMATION
            else whole
            for key, whole in scan(body).avps()
        ]
    )


def without_rules(body: bytes, within: int, names: Container[bytes]) -> bytes:
    """Takes the names out of each AVP of that key. One that is left with no rule goes too."""
    edited = b""
    for key, whole in scan(body).avps():
        if key != within or not any(name in names for name in rule_names(avp.value_of(whole))):
            edited += whole
            continue
        kept = [
            (inner, member)
            for inner, member in scan(avp.value_of(whole)).avps()
            if inner != codes.CHARGING_RULE_NAME or avp.value_of(member) not in names
        ]
        if any(k in (codes.CHARGING_RULE_NAME, codes.CHARGING_RULE_BASE_NAME) for k, _ in kept):
            edited += avp.encode(key, b"".join([member for _, member in kept]), whole[4])
    return edited


def failed_rules(body: bytes) -> list[bytes]:
    reports = avp.values(body, codes.CHARGING_RULE_REPORT)
    failures = [run for run in reports if avp.number(run, codes.RULE_FAILURE_CODE) >= 0]
    return [name for run in failures for name in rule_names(run)]


def inactive_rules(body: bytes) -> list[bytes]:
    reports = avp.values(body, codes.CHARGING_RULE_REPORT)
    inactive = [run for run in reports if avp.number(run, codes.PCC_RULE_STATUS) == _INACTIVE]
    return [name for run in inactive for name in rule_names(run)]
