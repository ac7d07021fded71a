"""Rx (3GPP TS 29.214): an AF's session rests on a Gx session, and its RAR reports an event."""

from typing import Final

from proxy.core.apps.base import Kind, Profile
from proxy.wire import Message, avp, codes

_UPDATE_REQUEST: Final = 1  # Rx-Request-Type
_PCSCF_RESTORATION: Final = 2
_BEARER_RELEASED: Final = 0  # Abort-Cause


class Rx(Profile):
    def __init__(self, application: int) -> None:
        super().__init__(application)
        self.name = "rx"
        self.reauthorizes = self.merges_reauthorization = False
        self.takes_audits = False  # any RAR would report an event that has not happened
        self.needs_binding = True
        self.grouped_by_application = True
        self.release_avps = avp.unsigned(codes.ABORT_CAUSE, _BEARER_RELEASED)
        self.personal |= {
            codes.TGPP | 502,  # Access-Network-Charging-Identifier
            codes.TGPP | 505,  # AF-Charging-Identifier
            codes.TGPP | 517,  # Media-Component-Description
        }

    def classify(self, request: Message, known: bool) -> Kind:
        if request.command == codes.AA and not known:
            stated = request.number(codes.RX_REQUEST_TYPE)
            if stated == _UPDATE_REQUEST:
                return Kind.UPDATES
            if stated == _PCSCF_RESTORATION:
                return Kind.OTHER
        return super().classify(request, known)

    def pushes_policy(self, request: Message) -> bool:
        return False
