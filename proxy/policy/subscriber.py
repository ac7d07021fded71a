"""Who a session belongs to, for the operator: read from the AVPs that are kept for it."""

import ipaddress
from collections.abc import Callable
from typing import Final

from proxy.policy import facts, identifiers
from proxy.wire import avp, codes, dictionary, printable
from proxy.wire.dictionary import Definition

_ADDRESS: Final = Definition(codes.FRAMED_IP_ADDRESS, "address", "Address")
_PREFIX: Final = Definition(codes.FRAMED_IPV6_PREFIX, "prefix", "IPv6Prefix")


def describe(shared: bytes, personal: bytes) -> dict[str, str]:
    """Those of imsi, msisdn, user, apn, rat, plmn, address and prefix that the session has."""
    found: list[tuple[str, list[bytes], Callable[[bytes], str]]] = [
        ("imsi", facts.subscriptions(personal, facts.IMSI), printable),
        ("msisdn", facts.subscriptions(personal, facts.E164), printable),
        ("user", avp.values(personal, codes.USER_NAME), printable),
        ("apn", avp.values(shared, codes.CALLED_STATION_ID), printable),
        ("rat", avp.values(shared, codes.RAT_TYPE), dictionary.RAT_TYPE.text),
        ("plmn", avp.values(shared, codes.TGPP_SGSN_MCC_MNC), printable),
        ("address", avp.values(personal, _ADDRESS.key), _ADDRESS.text),
        ("prefix", avp.values(personal, _PREFIX.key), _PREFIX.text),
    ]
    return {name: text(values[0]) for name, values, text in found if values}


def finder(
    imsi: str | None = None, msisdn: str | None = None, address: str | None = None
) -> Callable[[bytes], bool]:
    """A test of a session's `personal` for all that is given. Raises ValueError on a bad one.

    An IPv6 address or prefix finds the session whose Framed-IPv6-Prefix holds it. Each test
    searches the bytes first, so that only likely sessions are parsed.
    """
    tests = [
        _has_subscription(kind, text)
        for kind, text in ((facts.IMSI, imsi), (facts.E164, msisdn))
        if text is not None
    ]
    if address is not None:
        tests.append(_has_address(address))
    if len(tests) == 1:
        return tests[0]
    return lambda personal: all(test(personal) for test in tests)


def _has_subscription(kind: int, text: str) -> Callable[[bytes], bool]:
    identifier = identifiers.IMSI if kind == facts.IMSI else identifiers.MSISDN
    spellings = [form.encode() for form in identifier.forms(text)]
    common = min(spellings, key=len)
    forms = {sign + digits for digits in spellings for sign in (b"", b"+")}
    return lambda personal: (
        common in personal and not forms.isdisjoint(facts.subscriptions(personal, kind))
    )


def _has_address(text: str) -> Callable[[bytes], bool]:
    try:
        wanted = ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        wanted = None
    if wanted is None or (wanted.version == 4 and wanted.prefixlen != 32):
        raise ValueError(f"{text!r} is not an IP address or an IPv6 prefix")
    packed = wanted.network_address.packed
    if wanted.version == 4:
        return lambda personal: (
            packed in personal
            and packed in map(dictionary.packed_address, avp.values(personal, _ADDRESS.key))
        )
    number, longest = int.from_bytes(packed), wanted.prefixlen

    def holds(prefix: bytes) -> bool:
        if not 2 <= len(prefix) <= 18 or prefix[1] > longest:
            return False
        return (int.from_bytes(prefix[2:].ljust(16, b"\0")) ^ number) >> 128 - prefix[1] == 0

    start = packed[:2]  # no subscriber has a prefix shorter than /16
    return lambda personal: start in personal and any(map(holds, avp.values(personal, _PREFIX.key)))
