"""The names of results, for the operator.

A vendor numbers its Experimental-Result-Codes as it likes (RFC 6733 §7.7), so a result is a code
and a vendor. The vendor of a Result-Code is 0.
"""

from collections.abc import Callable
from typing import Final

from proxy.wire import avp, codes
from proxy.wire.message import HAS_VENDOR_RESULT, Message

_BASE: Final = {  # RFC 6733 §7.1
    1001: "DIAMETER_MULTI_ROUND_AUTH",
    2001: "DIAMETER_SUCCESS",
    2002: "DIAMETER_LIMITED_SUCCESS",
    3001: "DIAMETER_COMMAND_UNSUPPORTED",
    3002: "DIAMETER_UNABLE_TO_DELIVER",
    3003: "DIAMETER_REALM_NOT_SERVED",
    3004: "DIAMETER_TOO_BUSY",
    3005: "DIAMETER_LOOP_DETECTED",
    3006: "DIAMETER_REDIRECT_INDICATION",
    3007: "DIAMETER_APPLICATION_UNSUPPORTED",
    3008: "DIAMETER_INVALID_HDR_BITS",
    3009: "DIAMETER_INVALID_AVP_BITS",
    3010: "DIAMETER_UNKNOWN_PEER",
    4001: "DIAMETER_AUTHENTICATION_REJECTED",
    4002: "DIAMETER_OUT_OF_SPACE",
    4003: "DIAMETER_ELECTION_LOST",
    5001: "DIAMETER_AVP_UNSUPPORTED",
    5002: "DIAMETER_UNKNOWN_SESSION_ID",
    5003: "DIAMETER_AUTHORIZATION_REJECTED",
    5004: "DIAMETER_INVALID_AVP_VALUE",
    5005: "DIAMETER_MISSING_AVP",
    5006: "DIAMETER_RESOURCES_EXCEEDED",
    5007: "DIAMETER_CONTRADICTING_AVPS",
    5008: "DIAMETER_AVP_NOT_ALLOWED",
    5009: "DIAMETER_AVP_OCCURS_TOO_MANY_TIMES",
    5010: "DIAMETER_NO_COMMON_APPLICATION",
    5011: "DIAMETER_UNSUPPORTED_VERSION",
    5012: "DIAMETER_UNABLE_TO_COMPLY",
    5013: "DIAMETER_INVALID_BIT_IN_HEADER",
    5014: "DIAMETER_INVALID_AVP_LENGTH",
    5015: "DIAMETER_INVALID_MESSAGE_LENGTH",
    5016: "DIAMETER_INVALID_AVP_BIT_COMBO",
    5017: "DIAMETER_NO_COMMON_SECURITY",
}
_CREDIT_CONTROL: Final = {  # RFC 8506 §9
    4010: "DIAMETER_END_USER_SERVICE_DENIED",
    4011: "DIAMETER_CREDIT_CONTROL_NOT_APPLICABLE",
    4012: "DIAMETER_CREDIT_LIMIT_REACHED",
    5030: "DIAMETER_USER_UNKNOWN",
    5031: "DIAMETER_RATING_FAILED",
}
_GX: Final = {  # TS 29.212 §5.5
    4141: "DIAMETER_PCC_BEARER_EVENT",
    4143: "DIAMETER_AN_GW_FAILED",
    4144: "DIAMETER_PENDING_TRANSACTION",
    4145: "DIAMETER_UE_STATUS_SUSPEND",
    5140: "DIAMETER_ERROR_INITIAL_PARAMETERS",
    5141: "DIAMETER_ERROR_TRIGGER_EVENT",
    5142: "DIAMETER_PCC_RULE_EVENT",
    5143: "DIAMETER_ERROR_BEARER_NOT_AUTHORIZED",
    5144: "DIAMETER_ERROR_TRAFFIC_MAPPING_INFO_REJECTED",
    5147: "DIAMETER_ERROR_CONFLICTING_REQUEST",
    5148: "DIAMETER_ADC_RULE_EVENT",
    5149: "DIAMETER_ERROR_NBIFOM_NOT_AUTHORIZED",
    5453: "DIAMETER_ERROR_LATE_OVERLAPPING_REQUEST",
    5454: "DIAMETER_ERROR_TIMED_OUT_REQUEST",
}
_OTHER_3GPP: Final = {
    # Rx
    4261: "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED",
    5061: "INVALID_SERVICE_INFORMATION",
    5062: "FILTER_RESTRICTIONS",
    5063: "REQUESTED_SERVICE_NOT_AUTHORIZED",
    5064: "DUPLICATED_AF_SESSION",
    5065: "IP-CAN_SESSION_NOT_AVAILABLE",
    5066: "UNAUTHORIZED_NON_EMERGENCY_SESSION",
    5067: "UNAUTHORIZED_SPONSORED_DATA_CONNECTIVITY",
    5068: "TEMPORARY_NETWORK_FAILURE",
    # S6a, and those that several applications share
    4181: "DIAMETER_AUTHENTICATION_DATA_UNAVAILABLE",
    5001: "DIAMETER_ERROR_USER_UNKNOWN",
    5004: "DIAMETER_ERROR_ROAMING_NOT_ALLOWED",
    5011: "DIAMETER_ERROR_FEATURE_UNSUPPORTED",
    5420: "DIAMETER_ERROR_UNKNOWN_EPS_SUBSCRIPTION",
    5421: "DIAMETER_ERROR_RAT_NOT_ALLOWED",
    5422: "DIAMETER_ERROR_EQUIPMENT_UNKNOWN",
    5423: "DIAMETER_ERROR_UNKNOWN_SERVING_NODE",
}
# The numbers of Gx and of credit control do not collide, so either AVP may carry them.
NAMES: Final[dict[int, dict[int, str]]] = {
    0: {**_BASE, **_CREDIT_CONTROL, **_GX},
    codes.VENDOR_3GPP: {**_CREDIT_CONTROL, **_GX, **_OTHER_3GPP},
}


def name(result: int, vendor: int = 0) -> str | None:
    return NAMES[vendor].get(result) if vendor in NAMES else None


def text(result: int, vendor: int = 0) -> str:
    """The number, and its name if it has one."""
    known = name(result, vendor)
    if known is not None:
        return f"{result} {known}"
    return f"{result} of vendor {vendor}" if vendor else str(result)


def vendor_of(answer: Message) -> int:
    if not answer.marks & HAS_VENDOR_RESULT:
        return 0
    members = b"".join(answer.values(codes.EXPERIMENTAL_RESULT)[:1])
    return max(avp.number(members, codes.VENDOR_ID), 0)


def finder(sought: str) -> Callable[[int, int], bool]:
    """A test of a result and its vendor. Raises ValueError unless this is a number or a name.

    A number is that of any vendor. A name may be in any case, and lack DIAMETER_ and ERROR_.
    """
    word = sought.strip()
    if word.isascii() and word.isdigit() and len(word) <= 10:
        number = int(word)
        return lambda result, vendor: result == number
    found = {
        (code, owner)
        for owner, names in NAMES.items()
        for code, known in names.items()
        if shortest(known) == shortest(word)
    }
    if not found:
        raise ValueError(f"{sought!r} is neither a number nor the name of a result")
    return lambda result, vendor: (result, vendor) in found


def shortest(spelling: str) -> str:
    """A name without the words that nearly all of them begin with."""
    words = spelling.upper().replace("-", "_").replace(" ", "_")
    return words.removeprefix("DIAMETER_").removeprefix("ERROR_")
