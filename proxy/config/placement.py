"""Where in a client's request an AVP stands, so that a rule does not look for it elsewhere."""

import functools
from typing import Any, Final

from proxy.wire import dictionary

Members = dict[int, Any]
"""The keys of the AVPs within another, each with the library's class for its own members."""

# What TS 29.212 §5.6.2 has at the top of a Gx CCR, beyond the library's CCR
_GX: Final = """
    AN-GW-Status AN-Trusted Application-Detection-Information Bearer-Identifier Bearer-Operation
    Charging-Rule-Report CoA-Information Default-QoS-Information Dynamic-Address-Flag
    Dynamic-Address-Flag-Extension Event-Report-Indication Fixed-User-Location-Info
    HeNB-Local-IP-Address Logical-Access-Id NBIFOM-Mode NBIFOM-Support Packet-Filter-Information
    Packet-Filter-Operation PDN-Connection-Charging-ID PDN-Connection-ID Physical-Access-Id
    Presence-Reporting-Area-Information QoS-Negotiation QoS-Upgrade RAI RAN-NAS-Release-Cause
    TCP-Source-Port TDF-Information TFT-Packet-Filter-Information TWAN-Identifier UDP-Source-Port
    UE-Local-IP-Address Usage-Monitoring-Information User-CSG-Information User-Location-Info-Time
    3GPP-PS-Data-Off-Status
"""
_RADIUS: Final = 256  # lower codes may stand at the top of any request (TS 29.061 §16a)


def proper_path(keys: list[int]) -> list[int] | None:
    """The whole path, if this one is known to leave out a Grouped AVP on the way."""
    members, path = _top(), list[int]()
    for key in keys:
        is_radius = not path and key & 0xFFFFFFFF < _RADIUS
        for step in [key] if key in members or is_radius else _way(members, key) or [key]:
            path.append(step)
            members = _members(members.get(step))
    return None if path == keys else path


def _way(members: Members, key: int) -> list[int] | None:
    level: list[tuple[list[int], Members]] = [([], members)]
    for _ in range(4):
        level = [([*way, k], _members(c)) for way, known in level for k, c in known.items() if c]
        for way, known in level:
            if key in known:
                return [*way, key]
    return None


@functools.cache
def _top() -> Members:
    from diameter.message.commands import AaRequest, CreditControlRequest

    named = map(dictionary.standard().named, _GX.split())
    gx = dict.fromkeys([definition.key for definition in named if definition])
    return gx | _members(AaRequest) | _members(CreditControlRequest)


def _members(container: Any) -> Members:
    described = getattr(container, "avp_def", ())
    return {each.vendor_id << 32 | each.avp_code: each.type_class for each in described}
