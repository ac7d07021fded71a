"""Reads the `match` table of a [[group]] rule."""

import functools
import json
import re
from collections.abc import Callable, Sequence
from typing import Any, Final, TypeVar

from proxy.config import values
from proxy.config.document import Document, Key
from proxy.config.errors import nearest, shown
from proxy.policy import matchers
from proxy.policy.fields import SHORTHANDS, Avp, Field, Subscription, bits
from proxy.policy.matchers import Condition, Matcher
from proxy.wire import avp, dictionary
from proxy.wire.dictionary import Definition, Dictionary

T = TypeVar("T")

OPERATORS: Final = ("prefix", "glob", "cidr", "present", "not")
_TEXT: Final = ("UTF8String", "OctetString", "DiameterIdentity")
_ADDRESSES: Final = ("Address", "IPv6Prefix")


class ConditionReader:
    def __init__(self, document: Document, declared: Sequence[Definition]) -> None:
        self._document = document
        self._declared = declared

    @functools.cached_property
    def _dictionary(self) -> Dictionary:
        return dictionary.standard().extended(self._declared)

    def placeholder(self, name: str) -> Field:
        """The field that {name} stands for. Raises ValueError."""
        if shorthand := SHORTHANDS.get(dictionary.fold(name)):
            return shorthand
        path: tuple[Definition, ...] = ()
        for step in name.split("."):
            path = self._step(path, step)
        if path[-1].type == "Grouped":
            raise ValueError(f"{path[-1].name} is Grouped; name a member, as in {{Outer.Inner}}")
        return Avp(path)

    def read(self, table: dict[str, Any], key: Key) -> list[Condition]:
        """The conditions that are sound. The others are reported."""
        conditions = []
        for name, test in self._nested(table, key).items():
            try:
                if shorthand := SHORTHANDS.get(dictionary.fold(name)):
                    matcher = self._matcher(shorthand, test, (*key, name))
                    conditions.append(Condition(shorthand, matcher, _wording(test)))
                else:
                    conditions.append(self._condition(self._step((), name), test, (*key, name)))
            except ValueError as error:
                self._document.report((*key, name), str(error))
        return conditions

    def _nested(self, table: dict[str, Any], key: Key) -> dict[str, Any]:
        """A quoted "Outer.Inner" means what TOML makes of it without the quotes."""
        nested: dict[str, Any] = {}
        for name, test in table.items():
            outer, dot, inner = name.partition(".")
            if inner.count(".") > avp.MAX_DEPTH:
                self._document.report(key, f"AVPs are read at most {avp.MAX_DEPTH} deep")
                continue
            test = {inner: test} if dot else test
            known = nested.get(outer)
            if known is None:
                nested[outer] = test
            elif isinstance(known, dict) and isinstance(test, dict) and not known.keys() & test:
                nested[outer] = known | test
            else:
                self._document.report((*key, name), "is given twice")
        return nested

    def _step(self, path: tuple[Definition, ...], name: str) -> tuple[Definition, ...]:
        if path and path[-1].type != "Grouped":
            raise ValueError(f"{path[-1].name} is not Grouped, so it has no member {shown(name)}")
        if len(path) >= avp.MAX_DEPTH:
            raise ValueError(f"AVPs are read at most {avp.MAX_DEPTH} deep")
        found = self._dictionary.named(name)
        if found is None:
            known = self._dictionary.definitions
            names = [*(OPERATORS if path else SHORTHANDS), *(entry.name for entry in known)]
            hint = nearest(name, names) or "; declare it in an [[avp]] table"
            raise ValueError(f"unknown AVP {shown(name)}{hint}")
        return (*path, found)

    def _condition(self, path: tuple[Definition, ...], test: object, key: Key) -> Condition:
        """Follows a lone member down, so that the rule can be indexed by its value."""
        while path[-1].type == "Grouped" and isinstance(test, dict):
            members = self._nested(test, key)
            if len(members) != 1 or next(iter(members)).lower() in OPERATORS:
                break
            ((name, test),) = members.items()
            path, key = self._step(path, name), (*key, name)
        field = Avp(path)
        return Condition(field, self._matcher(field, test, key), _wording(test))

    def _matcher(self, field: Field, test: object, key: Key) -> Matcher:
        if not isinstance(test, dict):
            return matchers.OneOf(_each(test, lambda value: _exact(field, value)))
        if not test:
            raise ValueError(f"the table is empty; use one of {', '.join(OPERATORS)}")
        found: list[Matcher] = []
        members: list[tuple[Avp, Matcher]] = []
        for name, operand in self._nested(test, key).items():
            try:
                if name.lower() in OPERATORS:
                    found.append(self._operator(field, name.lower(), operand, (*key, name)))
                elif field.definition.type == "Grouped":
                    # A member's path begins at the AVP around it.
                    path = self._step((field.definition,), name)[1:]
                    member, matcher, _ = self._condition(path, operand, (*key, name))
                    assert isinstance(member, Avp)
                    members.append((member, matcher))
                else:
                    hint = nearest(name, OPERATORS)
                    if dictionary.fold(name) in ("equals", "eq", "is", "in", "one-of", "any"):
                        hint = "; write the value, or a list of values, with no table around it"
                    raise ValueError(f"unknown test{hint}")
            except ValueError as error:
                self._document.report((*key, name), str(error))
        if members:
            found.append(matchers.Members(members))
        return found[0] if len(found) == 1 else matchers.All(found)

    def _operator(self, field: Field, name: str, operand: object, key: Key) -> Matcher:
        kind = field.definition.type
        if name == "not":
            return matchers.Not(self._matcher(field, operand, key))
        if name == "present":
            present = matchers.Present()
            return present if values.boolean(operand) else matchers.Not(present)
        if name == "cidr":
            if kind not in _ADDRESSES:
                raise ValueError(f"needs an address, but {field.name} is {kind}")
            return matchers.Prefix(_each(operand, lambda value: _network(field, value)))
        if kind not in _TEXT:
            hint = "; use cidr" if kind in _ADDRESSES else ""
            raise ValueError(f"needs text, but {field.name} is {kind}{hint}")
        if name == "prefix":
            return matchers.Prefix(_each(operand, lambda value: _text(field, value)))
        return matchers.Glob(field.normal(p.encode()).decode() for p in _each(operand, values.text))


def _each(operand: object, parse: Callable[[object], T]) -> list[T]:
    if operand == []:
        raise ValueError("the list is empty")
    return [parse(item) for item in (operand if isinstance(operand, list) else [operand])]


def _exact(field: Field, value: object) -> bytes:
    definition = field.definition
    if definition.type in dictionary.INTEGERS:
        size, signed = dictionary.INTEGERS[definition.type]
        number = values.named_integer(value, definition.values, f"{definition.name} value")
        try:
            return number.to_bytes(size, signed=signed)
        except OverflowError:
            raise ValueError(f"{number} does not fit {definition.type}") from None
    if definition.type == "Address":
        if "/" in str(value):
            raise ValueError(f"for a network, write {{ cidr = {shown(value)} }}")
        return bits(values.ip(value).packed)
    if definition.type == "IPv6Prefix":
        return _network(field, value)
    if definition.type in _TEXT:
        return _text(field, value)
    tests = "name a member, or use" if definition.type == "Grouped" else "use"
    raise ValueError(f"{field.name} is {definition.type}; {tests} {{ present = true }}")


def _text(field: Field, value: object) -> bytes:
    text = values.text(value)
    if "*" in text:
        raise ValueError(f"for a pattern, write {{ glob = {shown(text)} }}")
    if isinstance(field, Subscription) and not re.fullmatch(r"\+?[0-9]+", text):
        raise ValueError(f"an {field.name.upper()} has only digits, not {shown(text)}")
    if field.definition.type == "OctetString":
        if isinstance(value, int):
            raise ValueError(f'{field.name} is OctetString; write "text", or bytes as "0x06"')
        if text.startswith("0x"):
            if not re.fullmatch("0x([0-9a-fA-F]{2})+", text):
                raise ValueError(f"{shown(text)} is not whole bytes in hex")
            return bytes.fromhex(text[2:])
    return field.normal(text.encode())


def _network(field: Field, value: object) -> bytes:
    network = values.network(value)
    if network.version == 4 and field.definition.type == "IPv6Prefix":
        raise ValueError(f"{field.name} holds an IPv6 prefix, not {network}")
    return bits(network.network_address.packed, network.prefixlen)


def _wording(test: object) -> str:
    if isinstance(test, dict):
        return "{ " + ", ".join(f"{name} = {_wording(t)}" for name, t in test.items()) + " }"
    return json.dumps(test, ensure_ascii=False, default=str)
