"""Single values as people write them. Each function raises ValueError with the cause."""

import ipaddress
import math
import re
from collections.abc import Mapping
from typing import Final

from proxy.config.errors import nearest, shown
from proxy.config.schema import Address
from proxy.wire import codes, dictionary

_SECONDS: Final = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_BYTES: Final = {"b": 1, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30}
_BYTES_DECIMAL: Final = {"kb": 10**3, "mb": 10**6, "gb": 10**9}
_INTEGER: Final = re.compile(r"[+-]?[0-9]+(_[0-9]+)*")
_DECIMAL: Final = re.compile(r"[+-]?([0-9]+(_[0-9]+)*(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected text in quotes, not {shown(value)}")
    stripped = str(value).strip()
    if not stripped:
        raise ValueError("must not be empty")
    if not stripped.isprintable():
        raise ValueError(f"{shown(value)} has a control or invisible character")
    return stripped


def boolean(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false"):
        raise ValueError(f"expected true or false, not {shown(value)}")
    return word == "true"


def number(value: object) -> float:
    if isinstance(value, str | int | float) and _DECIMAL.fullmatch(str(value).strip()):
        found = float(str(value))
        if math.isfinite(found):
            return found
    raise ValueError(f"expected a number such as 1500 or 0.5, not {shown(value)}")


def integer(value: object) -> int:
    word = str(value).strip()
    if _INTEGER.fullmatch(word):
        return int(word)
    if re.fullmatch("0[xX][0-9a-fA-F]+", word):
        return int(word, 16)
    # "1.000" may mean a thousand, so only a bare TOML float such as 1e6 or 5.0 counts.
    if isinstance(value, float) and value.is_integer():
        return int(value)
    raise ValueError(f"expected a whole number such as 1500, not {shown(value)}")


def named_integer(value: object, names: Mapping[int, str], what: str) -> int:
    """A number, or its name in any case."""
    if isinstance(value, str):
        for found, name in names.items():
            if dictionary.fold(name) == dictionary.fold(value):
                return found
    try:
        return integer(value)
    except ValueError:
        if not names or not isinstance(value, str):
            raise
        raise ValueError(f"unknown {what} {shown(value)}{nearest(value, names.values())}") from None


def application(value: object) -> int:
    return named_integer(value, dictionary.APPLICATIONS, "application")


def command(value: object) -> int:
    return named_integer(value, codes.REQUEST_NAMES, "command")


def duration(value: object) -> float:
    return _quantity(value, _SECONDS, 'a duration such as "500ms", "5s", "2m" or "1h"')


def size(value: object) -> int:
    return round(_quantity(value, _BYTES | _BYTES_DECIMAL, 'a size such as "64KiB" or "1MiB"'))


def bit_rate(value: object) -> int:
    """In bit/s. A bare number could be meant in any unit, and a capital B is bytes."""
    found = re.fullmatch(r"([0-9.]+) ?([kKmMgG]?)(bps|b/s|bit/s|bits?)", str(value).strip())
    if not found or not _DECIMAL.fullmatch(found[1]):
        raise ValueError(f'expected a bit rate such as "512kbps" or "1.5Mbps", not {shown(value)}')
    rate: float = number(found[1]) * 1000 ** " kmg".index(found[2].lower() or " ")
    if not 1 <= rate <= 1e12:
        raise ValueError(f"a bit rate is between 1bps and 1000Gbps, not {shown(value)}")
    return round(rate)


def _quantity(value: object, units: Mapping[str, float], expected: str) -> float:
    word = str(value).strip().lower()
    digits = word.rstrip("abcdefghijklmnopqrstuvwxyz")
    try:
        unit = word[len(digits) :]
        return number(number(digits) * (units[unit] if unit else 1))
    except (KeyError, ValueError):
        raise ValueError(f"expected {expected}, not {shown(value)}") from None


def address(value: object) -> Address:
    found = re.fullmatch(r"(?:\[([^\]]+)\]|([\w.-]+)):([0-9]{1,9})", str(value).strip(), re.ASCII)
    if not found:
        raise ValueError(f'expected "host:port" or "[IPv6 address]:port", not {shown(value)}')
    host = found[1] or found[2]
    if found[1] or re.fullmatch("[0-9.]+", host):
        ip(host)
    elif not all(0 < len(label) < 64 for label in host.removesuffix(".").split(".")):
        raise ValueError(f"{shown(host)} is not a host name")
    if int(found[3]) > 65535:
        raise ValueError(f"port {found[3]} is above 65535")
    return Address(host, int(found[3]))


def ip(value: object) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    try:
        return ipaddress.ip_address(str(value).strip())
    except ValueError:
        raise ValueError(f"{shown(value)} is not an IP address") from None


def network(value: object) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        interface = ipaddress.ip_interface(str(value).strip())
    except ValueError:
        raise ValueError(f'expected a network such as "192.0.2.0/24", not {shown(value)}') from None
    if int(interface.ip) != int(interface.network.network_address):
        raise ValueError(f'{shown(value)} has host bits set; did you mean "{interface.network}"?')
    return interface.network
