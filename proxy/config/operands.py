"""The values in a rule's tests, read by what real values of the field look like.

A spelling that has one meaning is read. One that no session can have gets a warning and stays as
it is, since files that have it must still load. In a range or a list file it is an error.
"""

import re
import socket
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Final

from proxy.config import lists, values
from proxy.config.errors import nearest, shown
from proxy.policy import identifiers, matchers
from proxy.policy.fields import Apn, Avp, Field, bits
from proxy.policy.matchers import Matcher
from proxy.wire import codes, dictionary
from proxy.wire.codes import TGPP

TEXT: Final = ("UTF8String", "OctetString", "DiameterIdentity")
ADDRESSES: Final = ("Address", "IPv6Prefix")

_IDENTIFIERS: Final[dict[str | int, identifiers.Identifier]] = {
    "imsi": identifiers.IMSI,
    "msisdn": identifiers.MSISDN,
    "imei": identifiers.IMEI,
    "plmn": identifiers.PLMN,
    TGPP | 1: identifiers.IMSI,
    **dict.fromkeys((TGPP | 8, TGPP | 9, codes.TGPP_SGSN_MCC_MNC), identifiers.PLMN),
}
_RAT_NAMES: Final = {"lte": "EUTRAN", "e-utran": "EUTRAN", "nb-iot": "EUTRAN-NB-IoT"}
_TGPP_RAT_TYPE: Final = TGPP | 21
_TGPP_RAT_TYPES: Final = dict(  # TS 29.061 §16.4.7.2
    enumerate(("UTRAN", "GERAN", "WLAN", "GAN", "HSPA_EVOLUTION", "EUTRAN", "VIRTUAL"), 1)
) | {8: "EUTRAN-NB-IoT", 9: "LTE-M"}
_BINARY: Final = {
    **dict.fromkeys((TGPP | 2, TGPP | 22, TGPP | 23), 'write its bytes as "0x..."'),
    **dict.fromkeys((460, 654, 658, TGPP | 20), "use imei, which reads each of its encodings"),
}
_OPERATOR: Final = re.compile(r"(^|\.)(m[cn]c[\d*?\[]|gprs$)")
_WITHOUT_OPERATOR: Final = "since apn is read without it; use plmn, or a prefix of imsi"
_WILDCARDS: Final = re.compile(r"\[[^\]]*\]|[*?]")


class Misleading(Exception):
    """The condition would match sessions that cannot be meant, so it is to match none."""


class Operands:
    """For one field. Each method raises ValueError with the cause."""

    def __init__(self, field: Field, warn: Callable[[str], None]) -> None:
        self._field = field
        self._type = field.definition.type
        self._key = field.definition.key
        self._warn = warn
        self._identifier = _IDENTIFIERS.get(field.name) or _IDENTIFIERS.get(self._key)
        self._is_name = isinstance(field, Apn) or self._type == "DiameterIdentity"

    def equal(self, operand: object) -> Matcher:
        if self._type in ADDRESSES:
            return self._addresses(self._each(operand))
        return matchers.OneOf([form for each in self._each(operand) for form in self._exact(each)])

    def prefix(self, operand: object) -> Matcher:
        self._require(self._type in TEXT, "text")
        return matchers.Prefix(
            [form for each in self._each(operand) for form in self._text(each, whole=False)]
        )

    def glob(self, operand: object) -> Matcher:
        self._require(self._type in TEXT, "text")
        return matchers.Glob([self._pattern(values.text(each)) for each in self._each(operand)])

    def cidr(self, operand: object) -> Matcher:
        self._require(self._type in ADDRESSES, "an address")
        return matchers.Networks([self._network(each) for each in self._each(operand)])

    def range(self, operand: object) -> Matcher:
        several = isinstance(operand, list) and all(isinstance(each, list) for each in operand)
        pairs = []
        for pair in operand if isinstance(operand, list) and operand and several else [operand]:
            if not isinstance(pair, list) or len(pair) != 2:
                raise ValueError("expected [first, last], or a list of such pairs")
            first, last = map(self._bound, pair)
            if len(first) != len(last) or first > last:
                cause = "comes after" if len(first) == len(last) else "is not as long as"
                raise ValueError(f"{shown(pair[0])} {cause} {shown(pair[1])}")
            pairs.append((first, last))
        return matchers.Range(pairs)

    def file(self, path: Path, column: str | int | None) -> Matcher:
        if self._type in ADDRESSES:
            sought = lists.Column("address", column, lambda cell: [self._network(cell)])
            return matchers.Listed(lists.read(path, sought, self._warn), networks=True)
        self._require(self._identifier is not None, "an IMSI, MSISDN, IMEI, PLMN or address")
        kind = next(name for name, known in _IDENTIFIERS.items() if known is self._identifier)
        sought = lists.Column(str(kind), column, self._sound_number)
        return matchers.Listed(lists.read(path, sought, self._warn), networks=False)

    def _require(self, holds: bool, what: str) -> None:
        if not holds:
            hint = "; use cidr" if self._type in ADDRESSES else ""
            raise ValueError(f"needs {what}, but {self._field.name} is {self._type}{hint}")

    # Several values in one string

    def _each(self, operand: object) -> list[object]:
        if operand == []:
            raise ValueError("the list is empty")
        items = operand if isinstance(operand, list) else [operand]
        return [part for item in items for part in self._split(item)]

    def _split(self, value: object) -> Iterable[object]:
        if not isinstance(value, str) or re.search(r"\[.*\]|\de\+", value, re.IGNORECASE):
            return [value]
        parts = [part for part in re.split(r"[\s,;|]+", value) if part]
        if len(parts) < 2 or not self._are_separate(value, parts):
            return [value]
        self._warn(f"{shown(value)} is read as {len(parts)} values; write them as a [list]")
        return parts

    def _are_separate(self, value: str, parts: list[str]) -> bool:
        if self._identifier is not None:  # whose digits may also be written in groups
            return all(len(part) >= self._identifier.shortest - 2 for part in parts) and (
                sum(map(len, parts)) > self._identifier.longest + 2 or " " not in value
            )
        if self._type in dictionary.INTEGERS:
            names = set(map(dictionary.fold, self._field.definition.values.values()))
            return dictionary.fold(value) not in names and names >= set(map(dictionary.fold, parts))
        if self._key in (codes.CALLED_STATION_ID, codes.USER_NAME) and re.search("[,;|]", value):
            self._warn(f"{shown(value)} is one value; write several as a [list]")
        return self._is_name or self._type in ADDRESSES

    # One value

    def _exact(self, value: object) -> list[bytes]:
        if self._type in dictionary.INTEGERS:
            return [self._integer(value)]
        if self._key == _TGPP_RAT_TYPE and not str(value).startswith("0x"):
            number = values.named_integer(_rat(value), _TGPP_RAT_TYPES, "3GPP-RAT-Type value")
            if not 0 <= number <= 255:
                raise ValueError(f"{number} does not fit one byte")
            return [bytes([number]), str(value).encode()]
        if self._type in TEXT:
            return self._text(value, whole=True)
        tests = "name a member, or use" if self._type == "Grouped" else "use"
        raise ValueError(f"{self._field.name} is {self._type}; {tests} {{ present = true }}")

    def _integer(self, value: object, known: bool = True) -> bytes:
        name, names = self._field.name, self._field.definition.values
        is_rat = self._key == codes.RAT_TYPE
        number = values.named_integer(_rat(value) if is_rat else value, names, f"{name} value")
        size, signed = dictionary.INTEGERS[self._type]
        try:
            encoded = number.to_bytes(size, signed=signed)
        except OverflowError:
            raise ValueError(f"{number} does not fit {self._type}") from None
        if known and self._type == "Enumerated" and names and number not in names:
            meant = _TGPP_RAT_TYPES.get(number, "") if is_rat else ""
            hint = nearest(meant, names.values()) if meant or len(names) <= 24 else ""
            self._warn(f"{name} has no value {number}{hint or '; an [[avp]] table can declare it'}")
        return encoded

    def _text(self, value: object, whole: bool) -> list[bytes]:
        text = values.text(value)
        if "*" in text:
            raise ValueError(f"for a pattern, write {{ glob = {shown(text)} }}")
        if self._identifier is not None:
            return self._number(self._identifier, text, whole)
        if self._type == "OctetString":
            if isinstance(value, int):
                name = self._field.name
                raise ValueError(f'{name} is OctetString; write "text", or bytes as "0x06"')
            if text.startswith("0x"):
                if not re.fullmatch("0x([0-9a-fA-F]{2})+", text):
                    raise ValueError(f"{shown(text)} is not whole bytes in hex")
                return [bytes.fromhex(text[2:])]
            if self._key in _BINARY:
                self._warn(f"it may hold bytes, and not text; {_BINARY[self._key]}")
        self._check_name(text, whole)
        return [self._field.normal(text.encode())]

    def _number(self, kind: identifiers.Identifier, text: str, whole: bool) -> list[bytes]:
        is_avp = isinstance(self._field, Avp) and self._field.name not in _IDENTIFIERS
        try:
            forms = kind.forms(text, whole)
        except ValueError as error:
            if not is_avp and kind is not identifiers.IMEI:  # which was an AVP's name once
                raise
            self._warn(str(error))
            return [text.encode()]
        if doubt := kind.doubt(forms[0], whole):
            short = whole and len(forms[0]) < kind.shortest
            self._warn(doubt + ("; for all that begin so, use { prefix = ... }" if short else ""))
        elif len(forms) > 1 or (is_avp and forms[0] != text):
            self._warn(f'{shown(text)} is read as "{forms[0]}"; write it so')
        return [form.encode() for form in forms]

    def _sound_number(self, text: str) -> list[bytes]:
        assert self._identifier is not None
        digits = self._identifier.forms(text)[0]
        if doubt := self._identifier.doubt(digits):
            raise ValueError(doubt)
        return [digits.encode()]

    def _bound(self, value: object) -> bytes:
        if self._identifier is not None:
            return self._sound_number(values.text(value))[0]
        if self._type == "Address" and values.ip(value).version == 4:
            return bits(values.ip(value).packed)
        self._require(self._type in dictionary.INTEGERS, "a number or an IPv4 address")
        number = self._integer(value, known=False)
        if dictionary.INTEGERS[self._type][1] and number[0] > 127:
            raise ValueError("a range cannot go below 0")
        return number

    def _pattern(self, text: str) -> str:
        pattern = self._field.normal(text.encode()).decode()
        literal = _WILDCARDS.sub("", pattern)
        if self._identifier is not None and not re.fullmatch("[0-9]*", literal):
            self._warn(f"{self._identifier.name} has only digits, so none fits {shown(text)}")
        if pattern != text.lower() and isinstance(self._field, Apn) and not literal.strip("."):
            raise Misleading(f"{shown(text)} cannot test the operator, {_WITHOUT_OPERATOR}")
        self._check_name(text, whole=False)
        return pattern

    def _check_name(self, text: str, whole: bool) -> None:
        if not self._is_name:
            return
        literal = _WILDCARDS.sub("", text)
        if isinstance(self._field, Apn) and _OPERATOR.search(text.lower()) and "mc" in text.lower():
            self._warn(f"the operator in {shown(text)} does not count, {_WITHOUT_OPERATOR}")
        elif not re.fullmatch(r"[\w.-]*", literal, re.ASCII) or (whole and text.endswith(".")):
            self._warn(f"{shown(text)} is not a name of letters, digits, - and dots between them")
        elif not isinstance(self._field, Apn) and re.fullmatch(r"(\d+\.){3}\d+", text):
            self._warn(f"{shown(text)} is an address, but this is a Diameter identity")

    # Addresses

    def _addresses(self, items: list[object]) -> Matcher:
        """A network means all that is in it."""
        found = [self._network(item) for item in items]
        for item, network in zip(items, found, strict=True):
            if self._key == codes.FRAMED_IPV6_PREFIX and len(network) < matchers.UE_PREFIX:
                self._warn(f"it is read as {{ cidr = {shown(item)} }}; write it so")
        return matchers.Networks(found)

    def _network(self, value: object) -> bytes:
        network = _plain_network(str(value))
        if network is None:
            parsed = values.network(value)
            network = bits(parsed.network_address.packed, parsed.prefixlen)
        if self._type == "IPv6Prefix" and network.startswith(b"4"):
            raise ValueError(f"{self._field.name} holds an IPv6 prefix, not {value}")
        if self._key == codes.FRAMED_IP_ADDRESS and network.startswith(b"6"):
            self._warn("it holds an IPv4 address; use address, which reads the IPv6 prefix too")
        return network


def _rat(value: object) -> object:
    return _RAT_NAMES.get(dictionary.fold(str(value)), value)


def _plain_network(text: str) -> bytes | None:
    """Ten times as fast as ipaddress, which then explains what is wrong."""
    address, slash, length = text.partition("/")
    try:
        whole = bits(socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, address))
        end = int(length) + 1 if slash else len(whole)
    except (OSError, ValueError):
        return None
    return whole[:end] if 0 < end <= len(whole) and b"1" not in whole[end:] else None
