"""What Gx and Gy take from RFC 8506: one command, typed and numbered."""

from proxy.core.apps.base import Kind, Profile
from proxy.wire import Message, answers, avp, codes
from proxy.wire.message import HAS_SUB_SESSION


class CreditControl(Profile):
    def __init__(self, application: int) -> None:
        super().__init__(application)
        self.numbered = True
        self.merges_reauthorization = False  # a CCR-U always has something to say
        self.termination_command = codes.CREDIT_CONTROL
        # CC-Session-Failover and Credit-Control-Failure-Handling
        self.shareable |= {codes.SERVICE_CONTEXT_ID, 418, 427}

    def classify(self, request: Message, known: bool) -> Kind:
        if request.command != codes.CREDIT_CONTROL:
            return Kind.ENDS if request.command == codes.SESSION_TERMINATION else Kind.OTHER
        if request.request_type < 0:
            raise answers.missing(codes.CC_REQUEST_TYPE, "CC-Request-Type", 4)
        if request.request_number < 0:
            raise answers.missing(codes.CC_REQUEST_NUMBER, "CC-Request-Number", 4)
        if request.marks & HAS_SUB_SESSION and known and request.request_type < codes.EVENT_REQUEST:
            return Kind.UPDATES  # RFC 8506 §5.1: it opens or ends the sub-session alone
        if request.request_type == codes.INITIAL_REQUEST:
            return Kind.OPENS
        if request.request_type == codes.UPDATE_REQUEST:
            return Kind.UPDATES
        return Kind.ENDS if request.request_type == codes.TERMINATION_REQUEST else Kind.OTHER

    def request_avps(self, kind: Kind, number: int) -> bytes:
        ends = kind is Kind.ENDS
        request_type = codes.TERMINATION_REQUEST if ends else codes.UPDATE_REQUEST
        avps = avp.unsigned(codes.CC_REQUEST_TYPE, request_type)
        avps += avp.unsigned(codes.CC_REQUEST_NUMBER, number & 0xFFFFFFFF)
        return avps + super().request_avps(kind, number) if ends else avps
