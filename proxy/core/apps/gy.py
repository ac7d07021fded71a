"""Gy, the credit-control application (RFC 8506)."""

from proxy.core.apps.credit_control import CreditControl
from proxy.wire import codes


class Gy(CreditControl):
    def __init__(self, application: int) -> None:
        super().__init__(application)
        self.name = "gy"
        self.metered = True
        self.personal |= {codes.SERVICE_INFORMATION}
        self.repeated = frozenset({codes.SERVICE_CONTEXT_ID})  # §3.1
