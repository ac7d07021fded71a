"""Requests for policy tests, and the short names of the groups that they get."""

import ipaddress

from proxy.config import policy_file
from proxy.policy.policy import Context
from proxy.wire import avp, codes
from proxy.wire.message import Message, build

IDENTITY = "proxy.example.net"
CONTEXT = Context(b"a.pgw.example.net", b"example.net", codes.GX)
SESSION = b"a.pgw.example.net;1;1"


def parse(text):
    return policy_file.parse(text, IDENTITY)


def subscription(kind, data):
    members = avp.unsigned(codes.SUBSCRIPTION_ID_TYPE, kind)
    members += avp.encode(codes.SUBSCRIPTION_ID_DATA, data.encode())
    return avp.encode(codes.SUBSCRIPTION_ID, members)


def _prefix(text):
    network = ipaddress.IPv6Network(text)
    packed = network.network_address.packed[: (network.prefixlen + 7) // 8]
    return avp.encode(codes.FRAMED_IPV6_PREFIX, bytes([0, network.prefixlen]) + packed)


_AVPS = {
    "imsi": lambda text: subscription(1, text),
    "msisdn": lambda text: subscription(0, text),
    "user": lambda text: avp.encode(codes.USER_NAME, text.encode()),
    "apn": lambda text: avp.encode(codes.CALLED_STATION_ID, text.encode()),
    "rat": lambda number: avp.unsigned(codes.RAT_TYPE, number),
    "plmn": lambda text: avp.encode(codes.TGPP_SGSN_MCC_MNC, text.encode()),
    "address": lambda text: avp.encode(codes.FRAMED_IP_ADDRESS, ipaddress.ip_address(text).packed),
    "prefix": _prefix,
}


def ccr(*extra, kind=1, session=SESSION, **facts):
    body = [
        avp.encode(codes.SESSION_ID, session),
        avp.unsigned(codes.AUTH_APPLICATION_ID, codes.GX),
        avp.encode(codes.ORIGIN_HOST, CONTEXT.peer),
        avp.encode(codes.ORIGIN_REALM, CONTEXT.realm),
        avp.encode(codes.DESTINATION_REALM, CONTEXT.realm),
        avp.unsigned(codes.CC_REQUEST_TYPE, kind),
        avp.unsigned(codes.CC_REQUEST_NUMBER, kind - 1),
        *(_AVPS[name](value) for name, value in facts.items() if value is not None),
        *extra,
    ]
    return Message(build(0xC0, codes.CREDIT_CONTROL, codes.GX, 1, 2, b"".join(body)))


def short(groups):
    return {group.decode().removeprefix(f"{IDENTITY};") for group in groups}


def groups_of(policy, request, context=CONTEXT):
    return short(policy.groups(context, request.session_id, *policy.facts(request)))
