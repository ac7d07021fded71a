"""A session's personal AVPs in about a third of their size, since a million are kept in memory.

Each usual AVP becomes a tag, the size of its data, and that data. The first other AVP begins with
a zero byte, as all in `facts.PERSONAL` do, and from there on the run is kept as it is. So either
function leaves its own result unchanged. The state folder stores this form.
"""

from typing import Final

from librt.strings import BytesWriter, read_u32_be, write_u32_be
from mypy_extensions import i64

from proxy.wire import codes

_SUBSCRIPTION: Final = 0x80  # plus its type. A lower tag is the AVP's code.
_MANDATORY: Final = codes.MANDATORY << 24
_BEFORE_DATA: Final = 20  # in a Subscription-Id: its header and its type


def pack(run: bytes) -> bytes:
    if not run or run[0]:
        return run
    out = BytesWriter()
    at: i64 = 0
    end: i64 = len(run)
    while at + 8 <= end:
        tag, inner = _word(run, at), at
        if tag == codes.SUBSCRIPTION_ID and _is_usual_subscription(run, at):
            tag, inner = _SUBSCRIPTION + _word(run, at + 16), at + _BEFORE_DATA
        elif not 0 < tag < _SUBSCRIPTION:
            break
        size = _word(run, inner + 4) - _MANDATORY - 8
        stop = inner + 8 + size
        following = stop + 3 & ~3
        if not 0 <= size <= 0xFF or following > end:
            break
        if _word(run, following - 4) & (1 << 8 * (following - stop)) - 1:  # padding that is not 0
            break
        out.append(tag)
        out.append(size)
        out.write(run[inner + 8 : stop])
        at = following
    if not at:
        return run
    if at < end:
        out.write(run[at:])
    return out.getvalue()


def unpack(packed: bytes) -> bytes:
    if not packed or not packed[0]:
        return packed
    out = BytesWriter()
    at = 0
    while at < len(packed) and packed[at]:
        code, size = packed[at], packed[at + 1]
        padding = -size & 3
        if code >= _SUBSCRIPTION:
            write_u32_be(out, codes.SUBSCRIPTION_ID)
            write_u32_be(out, _MANDATORY + _BEFORE_DATA + 8 + size + padding)
            write_u32_be(out, codes.SUBSCRIPTION_ID_TYPE)
            write_u32_be(out, _MANDATORY + 12)
            write_u32_be(out, code - _SUBSCRIPTION)
            code = codes.SUBSCRIPTION_ID_DATA
        write_u32_be(out, code)
        write_u32_be(out, _MANDATORY + 8 + size)
        out.write(packed[at + 2 : at + 2 + size])
        for _ in range(padding):
            out.append(0)
        at += 2 + size
    out.write(packed[at:])
    return out.getvalue()


def _is_usual_subscription(run: bytes, at: i64) -> bool:
    """It has a type and then its data, and nothing else."""
    data = at + _BEFORE_DATA
    return (
        data + 8 <= len(run)
        and _word(run, at + 4) == _BEFORE_DATA + (_word(run, data + 4) + 3 & ~3)
        and _word(run, at + 8) == codes.SUBSCRIPTION_ID_TYPE
        and _word(run, at + 12) == _MANDATORY + 12
        and _word(run, at + 16) < _SUBSCRIPTION
        and _word(run, data) == codes.SUBSCRIPTION_ID_DATA
    )


def _word(run: bytes, at: i64) -> i64:
    word: int = read_u32_be(run, at)
    return word
