"""What a rule can read of a session: an AVP, a shorthand for one, or where it came from."""

import re
from typing import Final, NamedTuple

from proxy.policy import facts
from proxy.wire import avp, codes, dictionary
from proxy.wire.codes import TGPP
from proxy.wire.dictionary import Definition

_OPERATOR_IDENTIFIER: Final = re.compile(rb"\.mnc\d{3}\.mcc\d{3}\.gprs\Z")  # TS 23.003 §9.1.2
_EQUIPMENT_EXTENSION: Final = 653
_TGPP_IMEISV: Final = TGPP | 20


class Context(NamedTuple):
    """The client peer's identity and the session's Origin-Realm are in lower case."""

    peer: bytes
    realm: bytes
    application: int


class Subject:
    """One session, as the rules see it."""

    def __init__(self, context: Context, session_id: bytes, shared: bytes, personal: bytes) -> None:
        self.context = context
        self.session_id = session_id
        self.shared = shared
        self.personal = personal
        self._read: dict[str, list[bytes]] = {}

    def values(self, field: "Field") -> list[bytes]:
        """The field's values in the form that matchers compare. Each field is read once."""
        values = self._read.get(field.source)
        if values is None:
            values = self._read[field.source] = field.comparable(field.read(self))
        return values


def bits(packed: bytes, length: int = 128) -> bytes:
    """An address or network as its family and binary digits, so that CIDR is a prefix match."""
    digits = bin(int.from_bytes(b"\1" + packed))[3 : 3 + length]
    return (b"4" if len(packed) == 4 else b"6") + digits.encode()


class Field:
    def __init__(self, definition: Definition, personal: bool = False) -> None:
        self.definition = definition
        self.name = definition.name
        self.source = definition.name  # equal for fields that read the same thing
        self.personal = personal  # it may differ between sessions with one `shared` and context
        self.extras: list[int] = []  # top-level AVPs that must be kept, beyond the usual ones

    def read(self, subject: Subject) -> list[bytes]:
        raise NotImplementedError

    def normal(self, value: bytes) -> bytes:
        """Text, from a request or from a rule, less the differences that mean nothing."""
        return value.lower() if self.definition.type == "DiameterIdentity" else value

    def comparable(self, values: list[bytes]) -> list[bytes]:
        """A malformed address is present, but in no network."""
        kind = self.definition.type
        if kind == "Address":
            addresses = [dictionary.packed_address(value) for value in values]
            return [bits(packed) if packed else b"" for packed in addresses]
        if kind == "IPv6Prefix":
            networks = [dictionary.ipv6_prefix(value) for value in values]
            return [bits(n.network_address.packed, n.prefixlen) if n else b"" for n in networks]
        return [self.normal(value) for value in values]

    def texts(self, subject: Subject) -> list[str]:
        return [self.definition.text(self.normal(value)) for value in self.read(subject)]


class Avp(Field):
    """An AVP, by its path from the top level or from a Grouped AVP."""

    def __init__(self, path: tuple[Definition, ...]) -> None:
        top = path[0].key
        super().__init__(path[-1], top in facts.PERSONAL or top == codes.SESSION_ID)
        self.path = [step.key for step in path]
        self.name = ".".join([step.name for step in path])
        self.source = f"{self.path} {self.definition.type}"
        self.extras = [] if top in facts.USUAL or top == codes.SESSION_ID else [top]

    def read(self, subject: Subject) -> list[bytes]:
        if self.path[0] == codes.SESSION_ID:
            return [subject.session_id]
        return self.within(subject.personal if self.personal else subject.shared)

    def within(self, run: bytes) -> list[bytes]:
        values = [run]
        for key in self.path:
            values = [value for members in values for value in avp.values(members, key)]
        return values


class Subscription(Field):
    def __init__(self, name: str, kind: int) -> None:
        super().__init__(Definition(0, name, "UTF8String"), personal=True)
        self._kind = kind

    def read(self, subject: Subject) -> list[bytes]:
        return facts.subscriptions(subject.personal, self._kind)

    def normal(self, value: bytes) -> bytes:
        return value.removeprefix(b"+")


class Apn(Field):
    def read(self, subject: Subject) -> list[bytes]:
        return avp.values(subject.shared, codes.CALLED_STATION_ID)

    def normal(self, value: bytes) -> bytes:
        return _OPERATOR_IDENTIFIER.sub(b"", value.lower())


class Address(Field):
    """The UE's IPv4 address and its IPv6 prefix."""

    def __init__(self) -> None:
        super().__init__(Definition(0, "address", "Address"), personal=True)
        self._parts = [
            Avp((Definition(codes.FRAMED_IP_ADDRESS, "", "Address"),)),
            Avp((Definition(codes.FRAMED_IPV6_PREFIX, "", "IPv6Prefix"),)),
        ]

    def read(self, subject: Subject) -> list[bytes]:
        return [value for part in self._parts for value in subject.values(part)]

    def comparable(self, values: list[bytes]) -> list[bytes]:
        return values

    def texts(self, subject: Subject) -> list[str]:
        return [text for part in self._parts for text in part.texts(subject)]


class Imei(Field):
    """The 14 digits that name a device. Gateways send them as text or in TBCD, in three AVPs."""

    def __init__(self) -> None:
        super().__init__(Definition(0, "imei", "UTF8String"), personal=True)
        self.extras = [codes.USER_EQUIPMENT_INFO, _EQUIPMENT_EXTENSION, _TGPP_IMEISV]

    def read(self, subject: Subject) -> list[bytes]:
        found = avp.values(subject.personal, _TGPP_IMEISV)
        for members in avp.values(subject.personal, codes.USER_EQUIPMENT_INFO):
            if avp.number(members, 459) == 0:  # User-Equipment-Info-Type is IMEISV
                found += avp.values(members, 460)
        for members in avp.values(subject.personal, _EQUIPMENT_EXTENSION):
            found += avp.values(members, 654) + avp.values(members, 658)  # RFC 8506 §8.52
        digits = [_from_tbcd(value) if len(value) <= 8 else value for value in found]
        return list(dict.fromkeys([each[:14] for each in digits]))


def _from_tbcd(value: bytes) -> bytes:
    return value[::-1].hex()[::-1].encode()


class Peer(Field):
    def read(self, subject: Subject) -> list[bytes]:
        return [subject.context.peer]


class Realm(Field):
    def read(self, subject: Subject) -> list[bytes]:
        return [subject.context.realm]


class Application(Field):
    def read(self, subject: Subject) -> list[bytes]:
        return [subject.context.application.to_bytes(4)]


SHORTHANDS: Final[dict[str, Field]] = {
    "imsi": Subscription("imsi", facts.IMSI),
    "msisdn": Subscription("msisdn", facts.E164),
    "apn": Apn(Definition(0, "apn", "UTF8String")),
    "imei": Imei(),
    "plmn": Avp((Definition(codes.TGPP_SGSN_MCC_MNC, "plmn", "UTF8String"),)),
    "rat": Avp((dictionary.RAT_TYPE._replace(name="rat"),)),
    "address": Address(),
    "peer": Peer(Definition(0, "peer", "DiameterIdentity")),
    "realm": Realm(Definition(0, "realm", "DiameterIdentity")),
    "application": Application(Definition(0, "application", "Unsigned32", dictionary.APPLICATIONS)),
}
