"""The generic profile: the authorization session state machine of RFC 6733 §8.1.

Another application's profile is a subclass that says where it differs.
"""

from enum import Enum
from typing import Final

from proxy.wire import HAS_UNITS, Message, Refusal, avp, codes, group_avps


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
    codes.ACCT_APPLICATION_ID,
    codes.ACCOUNTING_RECORD_TYPE,
    codes.ACCOUNTING_RECORD_NUMBER,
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
    codes.LOAD,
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
        653,  # User-Equipment-Info-Extension (RFC 8506)
        659,  # Subscription-Id-Extension
        89,  # Chargeable-User-Identity (RFC 4372)
        123,  # Delegated-IPv6-Prefix (RFC 4818)
        codes.TGPP | 1,  # 3GPP-IMSI (TS 29.061)
        codes.TGPP | 2,  # 3GPP-Charging-Id
        codes.TGPP | 20,  # 3GPP-IMEISV
        codes.TGPP_USER_LOCATION_INFO,
        codes.TGPP | 29,  # TWAN-Identifier
        codes.TGPP | 701,  # MSISDN (TS 29.329)
    }
)


class Profile:
    def __init__(self, application: int) -> None:
        self.application = application
        self.application_avp = avp.unsigned(codes.AUTH_APPLICATION_ID, application)
        self.name = "base"
        self.numbered = False  # requests carry CC-Request-Number
        self.metered = False  # every session has quota
        self.reauthorizes = True  # a client follows a RAR with a request of its own
        self.merges_reauthorization = True
        self.proxy_may_update = False  # an update needs nothing that only the client has
        self.takes_overrides = False
        self.takes_audits = True  # a bare RAR asks a client whether it has the session
        self.binds = False  # its sessions tie their UE to a server
        self.needs_binding = False
        self.grouped_by_application = False  # only by a rule that names the application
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
            codes.CC_SUB_SESSION_ID,
            codes.USED_SERVICE_UNIT,
            codes.CHARGING_RULE_REPORT,
            codes.ADC_RULE_REPORT,
        }
        """In a server's group command, these go to the named session alone."""
        self.mixed = frozenset({codes.MULTIPLE_SERVICES_CREDIT_CONTROL})
        """Grouped AVPs that may have both personal members and others."""
        self.shareable = ENVELOPE | {
            codes.TERMINATION_CAUSE,
            codes.SESSION_TIMEOUT,
            codes.AUTHORIZATION_LIFETIME,
            codes.AUTH_GRACE_PERIOD,
            85,  # Acct-Interim-Interval
            270,  # Session-Binding
            271,  # Session-Server-Failover
        }
        """From any other message, only these go into another session's."""
        self.rule_reports = frozenset({codes.CHARGING_RULE_REPORT, codes.ADC_RULE_REPORT})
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

    def pushes_policy(self, request: Message) -> bool:
        """Whether a server's request brings policy, and does not just end or prompt."""
        return not self.reauthorizes and not self.releases(request) and self.has_policy(request)

    def has_policy(self, message: Message) -> bool:
        return bool(message.without(self.not_policy))

    def is_shareable(self, answer: Message) -> bool:
        """Whether another session loses nothing that is meant for it by getting the safe AVPs."""
        return not answer.without(self.shareable | self.personal | self.not_policy)

    def impersonal(self, key: int, whole: bytes, depth: int = 0) -> bytes:
        """What another session may get of this AVP."""
        if key not in self.mixed:
            return b"" if key in self.personal else whole
        try:
            members = avp.split(avp.value_of(whole))
        except Refusal:
            return b""
        if depth >= avp.MAX_DEPTH:
            return b""
        kept = b"".join([self.impersonal(inner, member, depth + 1) for inner, member in members])
        if kept == b"".join([member for _, member in members]):
            return whole
        return avp.encode(key, kept, whole[4]) if kept else b""

    def shared(self, message: Message, but: frozenset[int] = frozenset()) -> bytes:
        """What another session may get of a message that was written for one."""
        safe = avp.split(message.only(self.shareable - but))
        return b"".join([self.impersonal(key, whole) for key, whole in safe])

    def for_push(self, answer: Message) -> bytes:
        """An answer's policy, as a RAR may hold it."""
        return b""

    def report_failure(self, policy: bytes) -> bytes:
        """What tells the server that the client has refused all of this policy."""
        return b""

    def request_avps(self, kind: Kind, number: int) -> bytes:
        """What makes a request of the proxy's own an update or a termination."""
        return avp.unsigned(codes.TERMINATION_CAUSE, codes.ADMINISTRATIVE)


def used_units(message: Message) -> list[bytes]:
    if not message.marks & HAS_UNITS:
        return []
    runs = message.values(codes.MULTIPLE_SERVICES_CREDIT_CONTROL)
    runs += message.values(codes.USAGE_MONITORING_INFORMATION)
    return [u for run in [*runs, message.body] for u in avp.values(run, codes.USED_SERVICE_UNIT)]


def is_same_report(one: Message, other: Message) -> bool:
    return one.request_number == other.request_number and used_units(one) == used_units(other)
