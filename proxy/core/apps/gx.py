"""Gx (3GPP TS 29.212): a RAR pushes policy and has no follow-up, and there is no ASR."""

from typing import Final

from proxy.core.apps.credit_control import CreditControl
from proxy.wire import avp, codes
from proxy.wire.message import HAS_RELEASE_CAUSE, Message

_UNSPECIFIED_REASON: Final = 0
# Supported-Features, Offline, Online and Bearer-Control-Mode: in a CCA, but not for a RAR (§5.6.4).
_NEGOTIATED: Final = frozenset({codes.TGPP | code for code in (628, 1008, 1009, 1023)})


class Gx(CreditControl):
    def __init__(self, application: int) -> None:
        super().__init__(application)
        self.name = "gx"
        self.reauthorizes = False  # §4.5.2
        self.proxy_may_update = True
        self.release_command = codes.RE_AUTH  # §4.5.9
        self.release_avps = avp.unsigned(codes.RE_AUTH_REQUEST_TYPE, codes.AUTHORIZE_ONLY)
        self.release_avps += avp.unsigned(codes.SESSION_RELEASE_CAUSE, _UNSPECIFIED_REASON)
        self.personal |= {codes.TGPP_USER_LOCATION_INFO, codes.BEARER_IDENTIFIER}
        self.reports |= {codes.ADC_RULE_REPORT}
        self.not_policy |= _NEGOTIATED
        self.no_news |= {codes.IP_CAN_TYPE, codes.RAT_TYPE, codes.TGPP_SGSN_MCC_MNC}

    def releases(self, command: Message) -> bool:
        return command.marks & HAS_RELEASE_CAUSE != 0 or super().releases(command)
