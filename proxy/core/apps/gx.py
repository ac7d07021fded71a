"""Gx (3GPP TS 29.212): a RAR pushes policy and has no follow-up, and there is no ASR."""

from typing import Final

from proxy.core.apps.credit_control import CreditControl
from proxy.wire import avp, codes
from proxy.wire.message import HAS_RELEASE_CAUSE, Message

_UNSPECIFIED_REASON: Final = 0
_INACTIVE: Final = 1  # PCC-Rule-Status
_PCEF_MALFUNCTION: Final = 4  # Rule-Failure-Code
_RULE_NAMES: Final = (codes.CHARGING_RULE_NAME, codes.CHARGING_RULE_BASE_NAME)


def _tgpp(*numbers: int) -> frozenset[int]:
    return frozenset([codes.TGPP | number for number in numbers])


_GROUP_POLICY: Final = _tgpp(
    1001,  # Charging-Rule-Install
    1002,  # Charging-Rule-Remove
    1006,  # Event-Trigger
    1016,  # QoS-Information
    1027,  # IP-CAN-Type
    1042,  # Revalidation-Time
    1045,  # Session-Release-Cause
    1049,  # Default-EPS-Bearer-QoS
)
_IN_A_RAR: Final = _GROUP_POLICY | _tgpp(  # §5.6.4
    1033,  # Event-Report-Indication
    1067,  # Usage-Monitoring-Information
    1071,  # CSG-Information-Reporting
    1092,  # ADC-Rule-Install
    1093,  # ADC-Rule-Remove
    2816,  # Default-QoS-Information
    2826,  # PCSCF-Restoration-Indication
    2840,  # Conditional-Policy-Information
    2842,  # Removal-Of-Access
    2845,  # PRA-Install
    2846,  # PRA-Remove
)
_ACCESS: Final = _tgpp(
    18,  # 3GPP-SGSN-MCC-MNC
    1032,  # RAT-Type
    1050,  # AN-GW-Address
)
_PERSONAL: Final = _tgpp(
    501,  # Access-Network-Charging-Address
    1020,  # Bearer-Identifier
    1022,  # Access-Network-Charging-Identifier-Gx
    2805,  # UE-Local-IP-Address
)
# Charging-Rule-Install and -Definition, QoS-Information, Event-Report-Indication and
# Usage-Monitoring-Information
_MIXED: Final = _tgpp(1001, 1003, 1016, 1033, 1067)
# Supported-Features, Offline, Online and Bearer-Control-Mode are agreed once, and change nothing.
_NEGOTIATED: Final = _tgpp(628, 1008, 1009, 1023)


class Gx(CreditControl):
    def __init__(self, application: int) -> None:
        super().__init__(application)
        self.name = "gx"
        self.reauthorizes = False  # §4.5.2
        self.proxy_may_update = True
        self.takes_overrides = True
        self.binds = True
        self.release_command = codes.RE_AUTH  # §4.5.9
        self.release_avps = avp.unsigned(codes.RE_AUTH_REQUEST_TYPE, codes.AUTHORIZE_ONLY)
        self.release_avps += avp.unsigned(codes.SESSION_RELEASE_CAUSE, _UNSPECIFIED_REASON)
        self.personal |= _PERSONAL
        self.mixed |= _MIXED
        self.shareable |= _GROUP_POLICY | _ACCESS
        self.not_policy |= _NEGOTIATED

    def releases(self, command: Message) -> bool:
        return command.marks & HAS_RELEASE_CAUSE != 0 or super().releases(command)

    def has_policy(self, message: Message) -> bool:
        """An answer can take the place of a RAR only with what a RAR may hold."""
        if message.flags & codes.REQUEST:
            return super().has_policy(message)
        return bool(self.for_push(message))

    def for_push(self, answer: Message) -> bytes:
        """Another vendor's AVP may be its own kind of policy, for which a RAR has `*[AVP]`."""
        standard = 0, codes.VENDOR_3GPP
        return b"".join(
            [a for key, a in answer.avps() if key in _IN_A_RAR or key >> 32 not in standard]
        )

    def report_failure(self, policy: bytes) -> bytes:
        runs = avp.values(policy, codes.CHARGING_RULE_INSTALL)
        runs += [rule for run in runs for rule in avp.values(run, codes.CHARGING_RULE_DEFINITION)]
        names = [
            avp.encode(key, n) for key in _RULE_NAMES for run in runs for n in avp.values(run, key)
        ]
        status = avp.unsigned(codes.PCC_RULE_STATUS, _INACTIVE)
        status += avp.unsigned(codes.RULE_FAILURE_CODE, _PCEF_MALFUNCTION)
        return avp.encode(codes.CHARGING_RULE_REPORT, b"".join(names) + status) if names else b""
