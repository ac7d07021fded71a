"""Reads the rule definitions of an override, and refuses what a gateway would have to."""

import re
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Any, Final, Literal

from msgspec import Meta

from proxy.config.convert import Converter
from proxy.config.document import Document
from proxy.config.errors import ConfigError, shown
from proxy.config.schema import Section

MAX_RULES: Final = 16
MAX_NAME_SIZE: Final = 100
_MAX_FILTERS: Final = 15  # in one TFT (TS 24.008 §10.5.6.12)
_GBR: Final = (1, 2, 3, 4, 65, 66, 67, *range(71, 77), *range(82, 86))  # TS 23.203 §6.1.7
_NON_GBR: Final = (5, 6, 7, 8, 9, 10, 69, 70, 79, 80)
_OPERATORS: Final = range(128, 255)

BitRate = Annotated[int, Meta(le=0xFFFFFFFF, title="bit rate")]
Unsigned = Annotated[int, Meta(ge=0, le=0xFFFFFFFF)]


class Flow(Section, frozen=True, kw_only=True):
    remote: IPv4Network | IPv6Network | None = None
    protocol: Literal["any", "tcp", "udp", "sctp", "icmp"] = "any"
    ports: tuple[str, ...] = ()
    direction: Literal["both", "up", "down"] = "both"


class PccRule(Section, frozen=True, kw_only=True):
    name: str
    flow: tuple[Flow, ...]
    precedence: Unsigned
    gate: Literal["open", "closed", "up", "down"] = "open"
    qci: int | None = None
    priority: Annotated[int, Meta(ge=1, le=15)] | None = None
    max_up: BitRate | None = None
    max_down: BitRate | None = None
    guaranteed_up: BitRate | None = None
    guaranteed_down: BitRate | None = None
    rating_group: Unsigned | None = None


class RulesFile(Section, frozen=True, kw_only=True):
    rule: tuple[PccRule, ...] = ()


def tables_of(path: Path) -> list[dict[str, Any]]:
    """The file's [[rule]] tables, for `parse`. Raises ConfigError with their problems."""
    document = Document.read(path)
    if not _read(document):
        raise ConfigError(f"{path}: it has no [[rule]]")
    tables = (document.data or {})["rule"]
    return tables if isinstance(tables, list) else [tables]


def parse(tables: object) -> tuple[PccRule, ...]:
    """Raises ConfigError."""
    document = Document("rules", None)
    document.data = {"rule": tables}
    return _read(document)


def _read(document: Document) -> tuple[PccRule, ...]:
    converter = Converter(document, Path())
    rules = converter.root(RulesFile).rule
    if not document.problems:  # a table with a bad value is left out, and would seem to be missing
        for position, rule in enumerate(rules):
            problems = _problems(rule)
            if any(rule.name == other.name for other in rules[:position]):
                problems["name"] = f"{shown(rule.name)} is given twice"
            for name, cause in problems.items():
                document.report((*converter.key(rule), name), cause)
            for flow in rule.flow:
                if cause := _port_problem(flow):
                    document.report((*converter.key(flow), "ports"), cause)
    if document.problems:
        raise ConfigError(*document.problems)
    return rules


def _problems(rule: PccRule) -> dict[str, str]:
    found = {}
    if not 0 < sum(2 if flow.direction == "both" else 1 for flow in rule.flow) <= _MAX_FILTERS:
        found["flow"] = (
            f"a rule needs 1 to {_MAX_FILTERS} flows; one in both directions counts twice"
        )
    rates = {
        "guaranteed_up": (rule.guaranteed_up, rule.max_up),
        "guaranteed_down": (rule.guaranteed_down, rule.max_down),
    }
    if rule.qci is None:
        if rule.priority or any(rate for pair in rates.values() for rate in pair):
            found["qci"] = "is missing, and a bit rate or a priority needs it"
        return found
    if rule.qci not in (*_GBR, *_NON_GBR, *_OPERATORS):
        found["qci"] = f"{rule.qci} is neither a standard QCI nor an operator's, 128 to 254"
    for name, (guaranteed, most) in rates.items():
        if rule.qci in _GBR and not (guaranteed and most):
            found[name] = f"QCI {rule.qci} needs it, and {name.replace('guaranteed', 'max')}"
        elif guaranteed and rule.qci in _NON_GBR:
            found[name] = f"QCI {rule.qci} has no guaranteed bit rate"
        elif guaranteed and guaranteed > (most or 0):
            found[name] = f"{name.replace('guaranteed', 'max')} must be at least as high"
    return found


def _port_problem(flow: Flow) -> str:
    if flow.ports and flow.protocol in ("any", "icmp"):
        return 'needs protocol = "tcp", "udp" or "sctp"'
    if len(flow.ports) > 1:  # a packet filter has one port or range (TS 29.212 §5.4.2)
        return "a flow has one port or range; add a flow for each"
    for ports in flow.ports:
        found = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", ports)
        if not found or not int(found[1]) <= int(found[2] or found[1]) <= 65535:
            return f'expected a port or a range such as "8000-8080", not {shown(ports)}'
    return ""
