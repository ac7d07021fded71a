"""Reads the `set`, `add` and `remove` of a [[rewrite]]."""

from collections.abc import Iterator
from typing import Any

from proxy.config import policy_schema as schema
from proxy.config import values
from proxy.config.conditions import ConditionReader
from proxy.config.document import Document, Key
from proxy.config.errors import shown
from proxy.policy.rewrites import PROTECTED, Edit
from proxy.wire import avp, codes, dictionary
from proxy.wire.dictionary import Definition

AvpPath = tuple[Definition, ...]

_REQUIRED = (codes.ORIGIN_REALM, codes.DESTINATION_REALM, codes.RESULT_CODE)  # once in a message
_SPELLED_OUT = {  # what a condition's shorthands read
    "imsi": "Subscription-Id",
    "msisdn": "Subscription-Id",
    "imei": "User-Equipment-Info",
    "apn": "Called-Station-Id",
    "plmn": "3GPP-SGSN-MCC-MNC",
    "rat": "RAT-Type",
    "address": "Framed-IP-Address",
    "realm": "Origin-Realm",
}


class EditReader:
    def __init__(self, document: Document, names: ConditionReader) -> None:
        self._document = document
        self._names = names

    def read(self, table: schema.Rewrite, key: Key) -> list[Edit]:
        """Those that are sound, in the order that they apply. The others are reported."""
        edits: list[Edit] = []
        for action, given in (
            ("remove", dict.fromkeys(table.remove)),
            ("set", table.set),
            ("add", table.add),
        ):
            for name, value in given.items():
                where = (*key, action) if action == "remove" else (*key, action, name)
                try:
                    edits += self._edits(action, self._path((), name), value)
                    self._names.check_place(list(edits[-1].path) if edits else [], where)
                except ValueError as error:
                    self._document.report(where, str(error))
        return edits

    def _edits(self, action: Any, path: AvpPath, value: object) -> Iterator[Edit]:
        keys, name = tuple(step.key for step in path), ".".join(step.name for step in path)
        is_single = keys == (codes.DESTINATION_HOST,) and action == "add"
        if is_single or (action != "set" and keys in [(key,) for key in _REQUIRED]):
            raise ValueError(f"a message has one {name}, so it can only be set")
        if keys == (codes.RESULT_CODE,):  # an answer has one of the two
            yield Edit("remove", (codes.EXPERIMENTAL_RESULT,), b"", "remove Experimental-Result")
        if action == "remove":
            yield Edit(action, keys, b"", f"remove {name}")
        elif action == "set" and isinstance(value, dict) and value:
            for member, inner in value.items():
                yield from self._edits(action, self._path(path, member), inner)
        else:
            for each in value if action == "add" and isinstance(value, list) else [value]:
                wording = f"{action} {name}" + (
                    "" if isinstance(each, dict) else f" = {shown(each)}"
                )
                yield Edit(action, keys, self._encoded(path, each), wording)

    def _path(self, path: AvpPath, name: str) -> AvpPath:
        for step in name.split("."):
            if not path and step in _SPELLED_OUT:
                raise ValueError(f"{step} is only for conditions; write {_SPELLED_OUT[step]}")
            path = self._names.step(path, step, shorthands=False)
            if path[-1].key in PROTECTED:
                cause = "sessions, groups and access control rest on it"
                raise ValueError(f"{path[-1].name} cannot be rewritten: {cause}")
        return path

    def _encoded(self, path: AvpPath, value: object) -> bytes:
        definition = path[-1]
        if definition.type != "Grouped":
            try:
                data = _data(definition, value)
            except ValueError as error:
                raise ValueError(f"{definition.name}: {error}" if path[1:] else error) from None
        elif isinstance(value, dict) and value:
            data = b"".join(self._member(path, name, inner) for name, inner in value.items())
        else:
            raise ValueError(f"{definition.name} is Grouped; give its members, as {{ Name = ... }}")
        flags = codes.MANDATORY if dictionary.is_mandatory(definition.key) else 0
        return avp.encode(definition.key, data, flags)

    def _member(self, path: AvpPath, name: str, value: object) -> bytes:
        first, _, rest = name.partition(".")
        items = [{rest: value}] if rest else value if isinstance(value, list) else [value]
        return b"".join(self._encoded(self._path(path, first), item) for item in items)


def _data(definition: Definition, value: object) -> bytes:
    kind = definition.type
    if kind in dictionary.INTEGERS:
        number = values.named_integer(value, definition.values, f"{definition.name} value")
        size, signed = dictionary.INTEGERS[kind]
        try:
            return number.to_bytes(size, signed=signed)
        except OverflowError:
            raise ValueError(f"{number} does not fit {kind}") from None
    if kind == "Address":
        packed = values.ip(value).packed
        if dictionary.is_bare_address(definition.key):
            return packed
        return (b"\0\1" if len(packed) == 4 else b"\0\2") + packed
    if kind == "IPv6Prefix":
        network = values.network(value)
        if network.version != 6:
            raise ValueError(f"{definition.name} holds an IPv6 prefix, not {value}")
        return bytes([0, network.prefixlen]) + network.network_address.packed
    if kind == "OctetString" and isinstance(value, str) and value.startswith("0x"):
        try:
            return bytes.fromhex(value[2:])
        except ValueError:
            raise ValueError(f"{shown(value)} is not whole bytes in hex") from None
    if kind not in ("OctetString", "UTF8String", "DiameterIdentity"):
        raise ValueError(f"{definition.name} is {kind}, which a rewrite cannot write")
    if not isinstance(value, str):  # a number would lose its leading zeros, or be meant as bytes
        raise ValueError(f'{definition.name} is {kind}; write "text", not {shown(value)}')
    return values.text(value).encode()
