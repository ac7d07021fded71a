"""AVP names, types and enum names, for policies and traces. Forwarding never reads them.

python-diameter supplies the bulk. The tables here put right what it names or types otherwise
than the specifications do.
"""

import functools
import ipaddress
import math
import struct
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from types import MappingProxyType
from typing import Final, Literal, NamedTuple, get_args

from proxy.wire import avp, codes
from proxy.wire.codes import TGPP

Type = Literal[
    "OctetString",
    "UTF8String",
    "DiameterIdentity",
    "Integer32",
    "Integer64",
    "Unsigned32",
    "Unsigned64",
    "Float32",
    "Float64",
    "Enumerated",
    "Time",
    "Grouped",
    "Address",  # also the OctetStrings that hold an IP address with no family
    "IPv6Prefix",  # RFC 3162 §2.3
]

INTEGERS: Final = {  # size, and whether it is signed
    "Integer32": (4, True),
    "Integer64": (8, True),
    "Unsigned32": (4, False),
    "Unsigned64": (8, False),
    "Enumerated": (4, True),
}
APPLICATIONS: Final = {codes.GX: "gx", codes.GY: "gy", codes.NASREQ: "nasreq", codes.RX: "rx"}

_SHOWN: Final = 1024  # bytes of one value


class Definition(NamedTuple):
    key: int
    name: str
    type: Type
    values: Mapping[int, str] = MappingProxyType({})

    def decode(self, data: bytes) -> int | float | str:
        """A number, or text that is safe to print. What does not fit the type comes as hex."""
        if self.type in INTEGERS:
            size, signed = INTEGERS[self.type]
            if len(data) == size:
                return int.from_bytes(data, signed=signed)
        elif self.type in ("UTF8String", "DiameterIdentity"):
            return avp.printable(data, _SHOWN)
        elif self.type == "OctetString":
            if data.isascii() and data.decode().isprintable():
                return avp.printable(data, _SHOWN)
        elif self.type == "Address":
            if packed := packed_address(data):
                return str(ipaddress.ip_address(packed))
        elif self.type == "IPv6Prefix":
            if prefix := ipv6_prefix(data):
                return str(prefix)
        elif self.type == "Time" and len(data) == 4:
            return _time(int.from_bytes(data))
        elif (self.type, len(data)) in (("Float32", 4), ("Float64", 8)):
            number: float = struct.unpack("!f" if len(data) == 4 else "!d", data)[0]
            return number if math.isfinite(number) else str(number)
        return "0x" + data[:_SHOWN].hex() + ("..." if len(data) > _SHOWN else "")

    def text(self, data: bytes) -> str:
        """The value as a person would write it, by its enum name if it has one."""
        value = self.decode(data)
        return self.values.get(value, str(value)) if isinstance(value, int) else str(value)


class Dictionary:
    """Where two definitions share a key or a name, the later one counts."""

    def __init__(self, definitions: Iterable[Definition]) -> None:
        self.definitions = tuple(definitions)
        self._by_key = {entry.key: entry for entry in self.definitions}
        self._by_name = {fold(entry.name): entry for entry in self.definitions}

    def get(self, key: int) -> Definition | None:
        return self._by_key.get(key)

    def named(self, name: str) -> Definition | None:
        return self._by_name.get(fold(name))

    def extended(self, definitions: Iterable[Definition]) -> "Dictionary":
        return Dictionary((*self.definitions, *definitions))


def fold(name: str) -> str:
    """Names compare without case, and a hyphen, an underscore and a space are all one."""
    return name.strip().lower().replace("_", "-").replace(" ", "-")


def packed_address(data: bytes) -> bytes:
    """The 4 or 16 bytes of an IP address, sent with or without its family. Otherwise empty."""
    if len(data) == 4 or len(data) == 16:
        return data
    return data[2:] if (data[:2], len(data)) in ((b"\0\1", 6), (b"\0\2", 18)) else b""


def ipv6_prefix(data: bytes) -> ipaddress.IPv6Network | None:
    if not 2 <= len(data) <= 18 or data[1] > (len(data) - 2) * 8:
        return None
    return ipaddress.IPv6Network((data[2:].ljust(16, b"\0"), data[1]), strict=False)


def _time(seconds: int) -> str:
    if seconds < 1 << 31:  # the era that begins in 2036 (RFC 6733 §4.3.1)
        seconds += 1 << 32
    return f"{datetime(1900, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%SZ}"


RAT_TYPE: Final = Definition(  # TS 29.212 §5.3.31
    codes.RAT_TYPE,
    "RAT-Type",
    "Enumerated",
    {
        0: "WLAN",
        1: "VIRTUAL",
        1000: "UTRAN",
        1001: "GERAN",
        1002: "GAN",
        1003: "HSPA_EVOLUTION",
        1004: "EUTRAN",
        1005: "EUTRAN-NB-IoT",
        1006: "NR",
        1007: "LTE-M",
        2000: "CDMA2000_1X",
        2001: "HRPD",
        2002: "UMB",
        2003: "EHRPD",
    },
)
_OWN: Final = (
    RAT_TYPE,
    Definition(50, "Acct-Multi-Session-Id", "UTF8String"),
    Definition(68, "Acct-Tunnel-Connection", "OctetString"),
    Definition(codes.SESSION_GROUP_INFO, "Session-Group-Info", "Grouped"),
    Definition(codes.SESSION_GROUP_CONTROL_VECTOR, "Session-Group-Control-Vector", "Unsigned32"),
    Definition(codes.SESSION_GROUP_ID, "Session-Group-Id", "UTF8String"),
    Definition(
        codes.GROUP_RESPONSE_ACTION,
        "Group-Response-Action",
        "Unsigned32",
        {1: "ALL_GROUPS", 2: "PER_GROUP", 3: "PER_SESSION"},
    ),
    Definition(
        codes.SESSION_GROUP_CAPABILITY_VECTOR, "Session-Group-Capability-Vector", "Unsigned32"
    ),
)
_RETYPED: Final[dict[Type, tuple[int, ...]]] = {
    "DiameterIdentity": (264, 280, 282, 283, 293, 294, 296),
    "Unsigned32": (268, 270, 291, 299),
    "Unsigned64": (96,),
    "Address": (4, 8, 9, 95, 98, *(TGPP | code for code in (4, 6, 7, 14, 15, 16))),
    "IPv6Prefix": (97, 123),
}
# The library's enum names are Python constants: all capitals, and _ for every other sign.
_SPELLINGS: Final = {
    6: "Login, Framed, Callback Login, Callback Framed, Outbound, Administrative, NAS Prompt, "
    "Authenticate Only, Callback NAS Prompt, Call Check, Callback Administrative, Authorize Only",
    61: "Async, Sync, Virtual, xDSL, Cable, Ethernet",
    454: "TOTAL-OCTETS, INPUT-OCTETS, OUTPUT-OCTETS, SERVICE-SPECIFIC-UNITS",
    TGPP | 3: "IPv4, IPv6, IPv4v6",
    TGPP | 1024: "NETWORK_REQUEST NOT SUPPORTED, NETWORK_REQUEST SUPPORTED",
    TGPP | 1027: "3GPP-GPRS, xDSL, WiMAX, 3GPP-EPS, Non-3GPP-EPS, 3GPP-5GS, Non-3GPP-5GS",
    TGPP | 1029: "NO_QoS_NEGOTIATION, QoS_NEGOTIATION_SUPPORTED",
    TGPP | 1030: "QoS_UPGRADE_NOT_SUPPORTED, QoS_UPGRADE_SUPPORTED",
    TGPP | 1047: "PRE-EMPTION_CAPABILITY_ENABLED, PRE-EMPTION_CAPABILITY_DISABLED",
    TGPP | 1048: "PRE-EMPTION_VULNERABILITY_ENABLED, PRE-EMPTION_VULNERABILITY_DISABLED",
    TGPP | 2829: "3GPP-GPRS, xDSL, WiMAX, 3GPP-EPS, Non-3GPP-EPS",
}
_LIBRARY_TYPES: Final[dict[str, Type]] = {f"avp{kind.lower()}": kind for kind in get_args(Type)}


@functools.cache
def standard() -> Dictionary:
    """The built-in dictionary. The first call takes a few tenths of a second."""
    from diameter.message import constants
    from diameter.message.avp import dictionary as library

    # Where a name is in use twice, the IETF's AVP has it, and then 3GPP's.
    tables = {**library.AVP_VENDOR_DICTIONARY, 0: library.AVP_DICTIONARY}
    vendors = sorted(tables, key=lambda vendor: (vendor == 0, vendor == codes.VENDOR_3GPP))
    entries = {
        vendor << 32 | code: (entry["name"], entry["type"].__name__.lower())
        for vendor in vendors
        for code, entry in tables[vendor].items()
    }
    enums = _enums(vars(constants), [name for name, kind in entries.values() if "32" in kind])
    retyped = {key: kind for kind, keys in _RETYPED.items() for key in keys}
    definitions = []
    for key, (name, library_type) in entries.items():
        kind = retyped.get(key) or _LIBRARY_TYPES.get(library_type, "OctetString")
        values = enums.get(fold(name), {}) if kind in INTEGERS else {}
        if key in _SPELLINGS:
            spelt = {fold(word): word for word in _SPELLINGS[key].split(", ")}
            values = {number: spelt.get(fold(word), word) for number, word in values.items()}
        kind = "Enumerated" if values and kind == "Integer32" else kind
        definitions.append(Definition(key, name, kind, values))
    return Dictionary((*definitions, *_OWN))


def is_mandatory(key: int) -> bool:
    """Whether the AVP is usually sent with the M bit."""
    from diameter.message.avp import dictionary as library

    tables = {**library.AVP_VENDOR_DICTIONARY, 0: library.AVP_DICTIONARY}
    entry = tables.get(key >> 32, {}).get(key & 0xFFFFFFFF)
    return entry is not None and bool(entry.get("mandatory"))


def is_bare_address(key: int) -> bool:
    """It is an OctetString, and so has no address family."""
    return key in _RETYPED["Address"]


def _enums(constants: Mapping[str, object], names: list[str]) -> dict[str, dict[int, str]]:
    """The library has E_<AVP>_<VALUE> constants: the longest AVP name that fits owns each."""
    enums: dict[str, dict[int, str]] = {fold(name): {} for name in names}
    for constant, number in constants.items():
        if constant.startswith("E_") and isinstance(number, int):
            words = constant.split("_")[1:]
            for cut in range(len(words) - 1, 0, -1):
                values = enums.get("-".join(words[:cut]).lower())
                if values is not None:
                    values.setdefault(number, "_".join(words[cut:]))
                    break
    return enums
