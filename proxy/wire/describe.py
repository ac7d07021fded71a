"""A message decoded for people and for scripts. Any bytes at all give a result."""

from typing import Any, Final

from proxy.wire import avp, codes, dictionary, results
from proxy.wire.avp import Refusal, length_at, u32_at
from proxy.wire.dictionary import Definition, Dictionary
from proxy.wire.message import HEADER_SIZE

MAX_AVPS: Final = 2000
"""A trace runs beside the traffic, so one message may take only so long."""

_COMMAND_FLAGS: Final = ((0x80, "R"), (0x40, "P"), (0x20, "E"), (0x10, "T"))
_AVP_FLAGS: Final = ((0x80, "V"), (0x40, "M"), (0x20, "P"))
_SECRETS: Final = frozenset({codes.USER_PASSWORD, 3, 69, 405, 464})  # passwords and keys
_UNKNOWN: Final = Definition(0, "", "OctetString")


def describe(data: bytes, names: Dictionary | None = None) -> dict[str, Any]:
    """The header's fields, and `avps`. Wherever decoding had to stop, `error` says why."""
    if len(data) < HEADER_SIZE:
        return {"error": f"{len(data)} bytes are less than a header", "avps": []}
    command = length_at(data, 0)
    request = bool(data[4] & codes.REQUEST)
    name = codes.REQUEST_NAMES.get(command)
    header = {
        "name": name and (name if request else name[:2] + "A"),
        "command": command,
        "request": request,
        "flags": _flags(data[4], _COMMAND_FLAGS),
        "application": u32_at(data, 8),
        "hop_by_hop": u32_at(data, 12),
        "end_to_end": u32_at(data, 16),
        "length": len(data),
    }
    if data[0] != 1:
        return {**header, "avps": [], "error": f"version {data[0]} is not Diameter 1"}
    return header | _Decoder(names or dictionary.standard()).run(data[HEADER_SIZE:], 1)


class _Decoder:
    def __init__(self, names: Dictionary) -> None:
        self._names = names
        self._left = MAX_AVPS

    def run(self, data: bytes, depth: int, vendor: int = 0) -> dict[str, Any]:
        """`vendor` is that of the Experimental-Result that the AVPs are in."""
        found: list[dict[str, Any]] = []
        at = 0
        while at < len(data):
            if not self._left:
                return {"avps": found, "error": f"only the first {MAX_AVPS} AVPs are shown"}
            length = length_at(data, at) if at + 8 <= len(data) else 0
            try:
                ((key, whole),) = avp.split(data[at : at + max(length, 8)])
            except Refusal:
                return {"avps": found, "error": avp.bad_length(data, at).reason}
            self._left -= 1
            found.append(self._avp(key, whole, depth, vendor))
            at += len(whole)
        return {"avps": found}

    def _avp(self, key: int, whole: bytes, depth: int, vendor: int) -> dict[str, Any]:
        definition = self._names.get(key) or _UNKNOWN
        entry: dict[str, Any] = {
            "name": definition.name or None,
            "code": key & 0xFFFFFFFF,
            "vendor": key >> 32,
            "flags": _flags(whole[4], _AVP_FLAGS),
        }
        data = avp.value_of(whole)
        if definition.type == "Grouped" and depth < avp.MAX_DEPTH:
            vendor = avp.number(data, codes.VENDOR_ID) if key == codes.EXPERIMENTAL_RESULT else 0
            return entry | self.run(data, depth + 1, vendor)
        value = entry["value"] = "(hidden)" if key in _SECRETS else definition.decode(data)
        if isinstance(value, int):
            is_result = key == codes.RESULT_CODE or key == codes.EXPERIMENTAL_RESULT_CODE
            name = results.name(value, vendor) if is_result else None
            if name or value in definition.values:
                entry["enum"] = name or definition.values[value]
        return entry


def _flags(flags: int, letters: tuple[tuple[int, str], ...]) -> str:
    return "".join([letter for bit, letter in letters if flags & bit])


def render(data: bytes, names: Dictionary | None = None) -> str:
    """One line for the header, and an indented one for each AVP."""
    message = describe(data, names)
    if "command" not in message:
        return f"! {message['error']}"
    kind = "request" if message["request"] else "answer"
    application = dictionary.APPLICATIONS.get(message["application"], message["application"])
    lines = [
        f"{message['name'] or kind} ({message['command']}) application={application}"
        f" flags={message['flags'] or '-'} hop-by-hop={message['hop_by_hop']:#010x}"
        f" end-to-end={message['end_to_end']:#010x}"
    ]
    _render(message, "  ", lines)
    return "\n".join(lines)


def _render(parent: dict[str, Any], indent: str, lines: list[str]) -> None:
    for entry in parent["avps"]:
        vendor = f" of vendor {entry['vendor']}" if entry["vendor"] else ""
        name = entry["name"] or f"AVP {entry['code']}{vendor}"
        if "avps" in entry:
            lines.append(indent + name)
            _render(entry, indent + "  ", lines)
        elif "enum" in entry:
            lines.append(f"{indent}{name} = {entry['enum']} ({entry['value']})")
        else:
            lines.append(f"{indent}{name} = {entry['value']}")
    if "error" in parent:
        lines.append(f"{indent}! {parent['error']}")
