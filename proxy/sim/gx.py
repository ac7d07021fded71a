"""The Gx messages that the simulators exchange (TS 29.212 §5.6), as bodies without a header."""

from typing import Final, NamedTuple

from proxy.wire import Message, avp, codes
from proxy.wire.codes import TGPP

UTRAN: Final = 1000  # RAT-Type
EUTRAN: Final = 1004
PCC_BEARER_EVENT: Final = 4141  # Experimental-Result-Code

_SELECTION_MODE: Final = TGPP | 12
_CHARGING_CHARACTERISTICS: Final = TGPP | 13
_USER_LOCATION_INFO: Final = TGPP | 22
_MS_TIMEZONE: Final = TGPP | 23
_SUPPORTED_FEATURES: Final = TGPP | 628
_FEATURE_LIST_ID: Final = TGPP | 629
_FEATURE_LIST: Final = TGPP | 630
_NETWORK_REQUEST_SUPPORT: Final = TGPP | 1024
_QOS_CLASS_IDENTIFIER: Final = TGPP | 1028
_ALLOCATION_RETENTION_PRIORITY: Final = TGPP | 1034
_PRIORITY_LEVEL: Final = TGPP | 1046
_PRE_EMPTION_CAPABILITY: Final = TGPP | 1047
_PRE_EMPTION_VULNERABILITY: Final = TGPP | 1048
_DEFAULT_EPS_BEARER_QOS: Final = TGPP | 1049
_AN_GW_ADDRESS: Final = TGPP | 1050
_USER_EQUIPMENT_INFO_TYPE: Final = 459
_USER_EQUIPMENT_INFO_VALUE: Final = 460

_END_USER_E164: Final = 0  # Subscription-Id-Type
_END_USER_IMSI: Final = 1
_USER_LOCATION_CHANGE: Final = 13  # Event-Trigger
_EPS: Final = 5  # IP-CAN-Type

_VENDOR: Final = avp.unsigned(codes.VENDOR_ID, codes.VENDOR_3GPP)
APPLICATION: Final = avp.unsigned(codes.AUTH_APPLICATION_ID, codes.GX)
RELEASE: Final = avp.unsigned(codes.SESSION_RELEASE_CAUSE, 0)
BEARER_FAILURE: Final = avp.encode(
    codes.EXPERIMENTAL_RESULT,
    _VENDOR + avp.unsigned(codes.EXPERIMENTAL_RESULT_CODE, PCC_BEARER_EVENT),
)


class Subscriber(NamedTuple):
    imsi: bytes
    msisdn: bytes
    address: bytes
    apn: bytes
    rat: int


def subscriber(index: int, apn: bytes, rat: int = EUTRAN) -> Subscriber:
    """Subscriber number `index` of the test network 001-01."""
    address = (10 << 24 | index & 0xFFFFFF).to_bytes(4)
    return Subscriber(b"00101%010d" % index, b"999%09d" % index, address, apn, rat)


def qos(bitrate: int) -> bytes:
    """QoS-Information with this downlink APN-AMBR, and a quarter of it uplink."""
    uplink = avp.unsigned(codes.APN_AGGREGATE_MAX_BITRATE_UL, bitrate // 4, 0)
    downlink = avp.unsigned(codes.APN_AGGREGATE_MAX_BITRATE_DL, bitrate, 0)
    return avp.encode(codes.QOS_INFORMATION, uplink + downlink)


def bitrate_in(message: Message) -> int | None:
    for value in message.values(codes.QOS_INFORMATION):
        return avp.number(value, codes.APN_AGGREGATE_MAX_BITRATE_DL)
    return None


def imsi_in(message: Message) -> bytes:
    for value in message.values(codes.SUBSCRIPTION_ID):
        if avp.number(value, codes.SUBSCRIPTION_ID_TYPE) == _END_USER_IMSI:
            return b"".join(avp.values(value, codes.SUBSCRIPTION_ID_DATA))
    return b""


def destination(realm: bytes, host: bytes = b"") -> bytes:
    in_realm = avp.encode(codes.DESTINATION_REALM, realm)
    return in_realm + avp.encode(codes.DESTINATION_HOST, host) if host else in_realm


def credit_control(session_id: bytes, request_type: int, number: int) -> bytes:
    """What begins both a CCR and its CCA."""
    return (
        avp.encode(codes.SESSION_ID, session_id)
        + APPLICATION
        + avp.unsigned(codes.CC_REQUEST_TYPE, request_type)
        + avp.unsigned(codes.CC_REQUEST_NUMBER, number)
    )


def re_auth(session_id: bytes) -> bytes:
    """What begins a RAR."""
    request_type = avp.unsigned(codes.RE_AUTH_REQUEST_TYPE, codes.AUTHORIZE_ONLY)
    return avp.encode(codes.SESSION_ID, session_id) + APPLICATION + request_type


def _subscription(kind: int, data: bytes) -> bytes:
    members = avp.unsigned(codes.SUBSCRIPTION_ID_TYPE, kind)
    return avp.encode(codes.SUBSCRIPTION_ID, members + avp.encode(codes.SUBSCRIPTION_ID_DATA, data))


# A tracking area and a cell of network 001-01 (TS 29.061 §16.4.7.2).
_LOCATION: Final = avp.encode(_USER_LOCATION_INFO, bytes.fromhex("8200f110000700f1100001a20b"))
_RETENTION: Final = (
    avp.unsigned(_PRIORITY_LEVEL, 8, 0)
    + avp.unsigned(_PRE_EMPTION_CAPABILITY, 1, 0)
    + avp.unsigned(_PRE_EMPTION_VULNERABILITY, 0, 0)
)
_BEARER: Final = avp.encode(
    _DEFAULT_EPS_BEARER_QOS,
    avp.unsigned(_QOS_CLASS_IDENTIFIER, 9)
    + avp.encode(_ALLOCATION_RETENTION_PRIORITY, _RETENTION, 0),
    0,
)
_FEATURES: Final = avp.unsigned(_FEATURE_LIST_ID, 1, 0) + avp.unsigned(_FEATURE_LIST, 0x0B, 0)
_IMEISV: Final = avp.encode(_USER_EQUIPMENT_INFO_VALUE, b"0044556677889901", 0)
_EQUIPMENT: Final = avp.unsigned(_USER_EQUIPMENT_INFO_TYPE, 0, 0) + _IMEISV
_ACCESS: Final = (
    avp.encode(_SUPPORTED_FEATURES, _VENDOR + _FEATURES, 0)
    + avp.unsigned(_NETWORK_REQUEST_SUPPORT, 1)
    + avp.unsigned(codes.IP_CAN_TYPE, _EPS)
    + avp.encode(codes.USER_EQUIPMENT_INFO, _EQUIPMENT, 0)
    + qos(100_000_000)
    + _BEARER
    + avp.encode(_AN_GW_ADDRESS, b"\0\1" + bytes((192, 0, 2, 1)), 0)
    + avp.encode(codes.TGPP_SGSN_MCC_MNC, b"00101")
    + avp.encode(_SELECTION_MODE, b"0")
    + avp.encode(_CHARGING_CHARACTERISTICS, b"0800")
    + _LOCATION
    + avp.encode(_MS_TIMEZONE, b"\x40\0")
)
MOVED: Final = avp.unsigned(codes.EVENT_TRIGGER, _USER_LOCATION_CHANGE) + _LOCATION
"""What a CCR-U reports."""


def attach(who: Subscriber) -> bytes:
    """What a CCR-I says of the subscriber and the access network."""
    return (
        _subscription(_END_USER_IMSI, who.imsi)
        + _subscription(_END_USER_E164, who.msisdn)
        + avp.encode(codes.FRAMED_IP_ADDRESS, who.address)
        + avp.encode(codes.CALLED_STATION_ID, who.apn)
        + avp.unsigned(codes.RAT_TYPE, who.rat, 0)
        + _ACCESS
    )


def initial_policy(bitrate: int) -> bytes:
    """What a CCA-I grants."""
    rule = avp.encode(codes.CHARGING_RULE_NAME, b"default")
    trigger = avp.unsigned(codes.EVENT_TRIGGER, _USER_LOCATION_CHANGE)
    return trigger + avp.encode(codes.CHARGING_RULE_INSTALL, rule) + qos(bitrate) + _BEARER


def capabilities(address: str) -> bytes:
    """What follows the origin in a CER or CEA."""
    return (
        avp.address(codes.HOST_IP_ADDRESS, address)
        + avp.unsigned(codes.VENDOR_ID, 0)
        + avp.encode(codes.PRODUCT_NAME, b"dgproxy simulator", 0)
        + avp.unsigned(codes.SUPPORTED_VENDOR_ID, codes.VENDOR_3GPP)
        + avp.encode(codes.VENDOR_SPECIFIC_APPLICATION_ID, _VENDOR + APPLICATION)
    )
