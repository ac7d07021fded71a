"""The generic profile: the authorization session state machine of RFC 6733 §8.1.

Another application's profile is a subclass that says where it differs.
"""

from enum import Enum
from typing import Final

from proxy.wire import avp, codes, group_avps
from proxy.wire.message import HAS_UNITS, Message


class Kind(Enum):
    """What a client's request does to its session."""

    OPENS = 1
    UPDATES = 2
    ENDS = 3
    OTHER = 4


ENVELOPE: Final = group_avps.KEYS | {
    codes.SESSION_ID,
    codes.ORIGIN_HOST,
    codes.ORIGIN_REALM,
    codes.ORIGIN_STATE_ID,
    codes.DESTINATION_HOST,
    codes.DESTINATION_REALM,
    codes.AUTH_APPLICATION_ID,
    codes.VENDOR_SPECIFIC_APPLICATION_ID,
    codes.AUTH_SESSION_STATE,
    codes.AUTH_REQUEST_TYPE,
    codes.RE_AUTH_REQUEST_TYPE,
    codes.CC_REQUEST_TYPE,
    codes.CC_REQUEST_NUMBER,
    codes.RESULT_CODE,
    codes.EXPERIMENTAL_RESULT,
    codes.ERROR_MESSAGE,
    codes.ERROR_REPORTING_HOST,
    codes.ROUTE_RECORD,
    codes.PROXY_INFO,
    codes.EVENT_TIMESTAMP,
    codes.DRMP,
    codes.OC_SUPPORTED_FEATURES,
    codes.OC_OLR,
}
"""AVPs that say which message this is and where it goes, and nothing of the service."""

SUBSCRIBER: Final = frozenset(
    {
        codes.USER_NAME,
        codes.SUBSCRIPTION_ID,
        codes.CALLING_STATION_ID,
        codes.FRAMED_IP_ADDRESS,
        codes.FRAMED_IPV6_PREFIX,
        codes.USER_EQUIPMENT_INFO,
    }
)


class Profile:
    def __init__(self, application: int) -> None:
        self.application = application
        self.name = "base"
        self.numbered = False  # requests carry CC-Request-Number
        self.metered = False  # every session has quota
        self.reauthorizes = True  # a client follows a RAR with a request of its own
        self.merges_reauthorization = True
        self.proxy_may_update = False  # an update needs nothing that only the client has
        self.termination_command = codes.SESSION_TERMINATION
        self.release_command = codes.ABORT_SESSION
        self.release_avps = b""
        self.personal = SUBSCRIBER | {
            codes.CLASS,
            codes.STATE,
            codes.USER_PASSWORD,
            codes.ACCT_SESSION_ID,
            codes.ACCT_MULTI_SESSION_ID,
            codes.EAP_PAYLOAD,
            codes.EAP_MASTER_SESSION_KEY,
        }
        """In a group command or its answer, these belong to the named session alone."""
        self.reports = frozenset(
            {codes.USED_SERVICE_UNIT, codes.MULTIPLE_SERVICES_CREDIT_CONTROL}
            | {codes.USAGE_MONITORING_INFORMATION, codes.CHARGING_RULE_REPORT}
        )
        """From a client, these are personal too, and the server must see them."""
        self.no_news = ENVELOPE | SUBSCRIBER | {codes.TERMINATION_CAUSE, codes.CALLED_STATION_ID}
        """A follow-up that has only these AVPs tells the server nothing new."""
        self.not_policy = ENVELOPE | SUBSCRIBER | {codes.FAILED_AVP, codes.CLASS}
        """Whatever else a server's message has is policy for the client."""
        self.repeated: frozenset[int] = frozenset()
        """AVPs of a session's first request that each later one must have too."""

    def classify(self, request: Message, known: bool) -> Kind:
        """Raises Refusal if the request lacks what would tell."""
        if request.command == codes.SESSION_TERMINATION:
            return Kind.ENDS
        if request.command == codes.ACCOUNTING:
            return Kind.OTHER
        return Kind.UPDATES if known else Kind.OPENS

    def releases(self, command: Message) -> bool:
        """Whether a server's request asks the client to end the session."""
        return command.command in (codes.ABORT_SESSION, codes.SESSION_TERMINATION)

    def has_policy(self, message: Message) -> bool:
        return bool(message.without(self.not_policy))

    def request_avps(self, kind: Kind, number: int) -> bytes:
        """What makes a request of the proxy's own an update or a termination."""
        return avp.unsigned(codes.TERMINATION_CAUSE, codes.ADMINISTRATIVE)


def has_usage(message: Message) -> bool:
    if not message.marks & HAS_UNITS:
        return False
    runs = message.values(codes.MULTIPLE_SERVICES_CREDIT_CONTROL)
    runs += message.values(codes.USAGE_MONITORING_INFORMATION)
    return any(avp.values(run, codes.USED_SERVICE_UNIT) for run in [*runs, message.body])
