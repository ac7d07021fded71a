"""The operator's rules as AVPs (TS 29.212 §5.3.4)."""

from typing import Final

from proxy.config.pcc_rules import Flow, PccRule
from proxy.core.overrides.override import Rule
from proxy.wire import avp, codes
from proxy.wire.codes import TGPP

_REL7, _REL8, _REL9 = range(3)
_FLOW_STATUS: Final = {"up": 0, "down": 1, "open": 2, "closed": 3}
_PROTOCOLS: Final = {"any": "ip", "icmp": "1", "tcp": "6", "udp": "17", "sctp": "132"}
_LOWEST_PRIORITY: Final = 15


def predefined(name: str) -> Rule:
    form = avp.encode(codes.CHARGING_RULE_NAME, name.encode())
    return Rule(name.encode(), (form, form, form))


def defined(rule: PccRule) -> Rule:
    rel7 = _definition(rule, _REL7) if rule.priority is None else b""
    return Rule(rule.name.encode(), (rel7, _definition(rule, _REL8), _definition(rule, _REL9)))


def _definition(rule: PccRule, release: int) -> bytes:
    members = avp.encode(codes.CHARGING_RULE_NAME, rule.name.encode())
    members += _optional(432, rule.rating_group)  # Rating-Group
    for flow in rule.flow:
        for direction in ("down", "up") if flow.direction == "both" else (flow.direction,):
            members += _flow(flow, direction, release)
    members += avp.unsigned(TGPP | 511, _FLOW_STATUS[rule.gate])  # Flow-Status
    if rule.qci is not None:
        members += avp.encode(codes.QOS_INFORMATION, _qos(rule, release))
    members += avp.unsigned(TGPP | 1010, rule.precedence)  # Precedence
    return avp.encode(codes.CHARGING_RULE_DEFINITION, members)


def _flow(flow: Flow, direction: str, release: int) -> bytes:
    """From Rel9 on, a filter always reads as downlink, and Flow-Direction says which it is."""
    remote = f"{flow.remote or 'any'} {','.join(flow.ports)}".strip()
    is_ipv6 = flow.remote is not None and flow.remote.version == 6
    protocol = "58" if flow.protocol == "icmp" and is_ipv6 else _PROTOCOLS[flow.protocol]
    text = f"permit out {protocol} from {remote} to any"
    if direction == "up" and release < _REL9:
        text = f"permit in {protocol} from any to {remote}"
    members = avp.encode(TGPP | 507, text.encode())  # Flow-Description
    if release >= _REL9:
        members += avp.unsigned(TGPP | 1080, 2 if direction == "up" else 1, 0)  # Flow-Direction
    return members if release == _REL7 else avp.encode(TGPP | 1058, members, 0)  # Flow-Information


def _qos(rule: PccRule, release: int) -> bytes:
    members = _optional(TGPP | 1028, rule.qci)  # QoS-Class-Identifier
    members += _optional(TGPP | 516, rule.max_up) + _optional(TGPP | 515, rule.max_down)
    members += _optional(TGPP | 1026, rule.guaranteed_up)
    members += _optional(TGPP | 1025, rule.guaranteed_down)
    if release >= _REL8:
        arp = avp.unsigned(TGPP | 1046, rule.priority or _LOWEST_PRIORITY, 0)  # Priority-Level
        arp += avp.unsigned(TGPP | 1047, 1, 0)  # it pre-empts no other bearer
        arp += avp.unsigned(TGPP | 1048, 0, 0)  # and may be pre-empted
        members += avp.encode(TGPP | 1034, arp, 0)  # Allocation-Retention-Priority
    return members


def _optional(key: int, value: int | None) -> bytes:
    return b"" if value is None else avp.unsigned(key, value)
