"""Answers that a node makes itself (RFC 6733 §6.2, §7.2)."""

from typing import Final

from proxy.wire import avp, codes
from proxy.wire.avp import Refusal
from proxy.wire.message import HAS_PROXY_INFO, Message, build

# What an application's answer repeats from its request.
_ECHOED: Final = {
    codes.CREDIT_CONTROL: frozenset(
        {codes.AUTH_APPLICATION_ID, codes.CC_REQUEST_TYPE, codes.CC_REQUEST_NUMBER}
    ),
    codes.AA: frozenset({codes.AUTH_APPLICATION_ID, codes.AUTH_REQUEST_TYPE}),
    codes.ACCOUNTING: frozenset(
        {codes.ACCT_APPLICATION_ID, codes.ACCOUNTING_RECORD_TYPE, codes.ACCOUNTING_RECORD_NUMBER}
    ),
}
_ECHOED_BY_OTHERS: Final = frozenset({codes.AUTH_APPLICATION_ID, codes.AUTH_SESSION_STATE})
_BASE_COMMANDS: Final = frozenset({codes.RE_AUTH, codes.ABORT_SESSION, codes.SESSION_TERMINATION})
PROXY_INFO: Final = frozenset({codes.PROXY_INFO})


def origin(host: bytes, realm: bytes) -> bytes:
    return avp.encode(codes.ORIGIN_HOST, host) + avp.encode(codes.ORIGIN_REALM, realm)


def answer(request: Message, origin: bytes, result: int, extra: bytes = b"") -> bytes:
    """The answer to `request` from `origin`. A `result` of 0 means that `extra` has it."""
    flags = request.flags & codes.PROXIABLE
    parts = [avp.encode(codes.SESSION_ID, request.session_id)] if request.session_id else []
    if result:
        parts.append(avp.unsigned(codes.RESULT_CODE, result))
    parts.append(origin)
    if codes.is_protocol_error(result):
        flags |= codes.ERROR
    elif request.application and request.command not in _BASE_COMMANDS:
        parts.append(request.only(_ECHOED.get(request.command, _ECHOED_BY_OTHERS)))
    parts.append(extra)
    if request.marks & HAS_PROXY_INFO:
        parts.append(request.only(PROXY_INFO))
    ids = request.hop_by_hop, request.end_to_end
    return build(flags, request.command, request.header_application, *ids, b"".join(parts))


def explain(refusal: Refusal) -> bytes:
    """Error-Message, and Failed-AVP if one is due."""
    text = avp.encode(codes.ERROR_MESSAGE, refusal.reason.encode(), 0)
    return text + avp.encode(codes.FAILED_AVP, refusal.failed_avp) if refusal.failed_avp else text


def error(request: Message, origin: bytes, refusal: Refusal) -> bytes:
    if not refusal.vendor:
        return answer(request, origin, refusal.result, explain(refusal))
    members = avp.unsigned(codes.VENDOR_ID, refusal.vendor)
    members += avp.unsigned(codes.EXPERIMENTAL_RESULT_CODE, refusal.result)
    result = avp.encode(codes.EXPERIMENTAL_RESULT, members)
    return answer(request, origin, 0, result + explain(refusal))


def missing(key: int, name: str, size: int = 0) -> Refusal:
    """5005, with an example of the AVP in Failed-AVP (RFC 6733 §7.5)."""
    return Refusal(codes.MISSING_AVP, f"{name} is missing", avp.encode(key, bytes(size)))
