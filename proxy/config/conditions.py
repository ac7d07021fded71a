"""Reads the `match` table of a [[group]], [[route]] or [[rewrite]]."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final

from proxy.config import placement, values
from proxy.config.document import Document, Key
from proxy.config.errors import nearest, shown
from proxy.config.operands import Misleading, Operands
from proxy.policy import matchers
from proxy.policy.fields import SHORTHANDS, Avp, Field
from proxy.policy.matchers import Condition, Matcher
from proxy.wire import avp, dictionary
from proxy.wire.dictionary import Definition, Dictionary

OPERATORS: Final = ("prefix", "glob", "cidr", "range", "file", "present", "not")
_LATER: Final = ("range", "file", "column")  # than version 1.0, where a member could be so named
_SHOWN: Final = 6  # items of a list, in an explanation


class ConditionReader:
    def __init__(self, document: Document, declared: Sequence[Definition], folder: Path) -> None:
        self._document = document
        self._declared = declared
        self._folder = folder
        own = {dictionary.fold(definition.name) for definition in declared}
        self._shorthands = {name: field for name, field in SHORTHANDS.items() if name not in own}

    @functools.cached_property
    def _dictionary(self) -> Dictionary:
        return dictionary.standard().extended(self._declared)

    def placeholder(self, name: str, key: Key) -> Field:
        """The field that {name} stands for. Raises ValueError."""
        if shorthand := self._shorthands.get(dictionary.fold(name)):
            return shorthand
        path: tuple[Definition, ...] = ()
        for step in name.split("."):
            path = self.step(path, step)
        if path[-1].type == "Grouped":
            raise ValueError(f"{path[-1].name} is Grouped; name a member, as in {{Outer.Inner}}")
        self.check_place([step.key for step in path], key)
        return Avp(path)

    def read(self, table: dict[str, Any], key: Key) -> list[Condition]:
        """The conditions that are sound. The others are reported."""
        conditions = []
        for name, test in self._nested(table, key).items():
            try:
                if shorthand := self._shorthands.get(dictionary.fold(name)):
                    matcher = self._matcher(shorthand, test, (*key, name), [])
                    conditions.append(Condition(shorthand, matcher, _wording(test)))
                else:
                    conditions.append(self._condition(self.step((), name), test, (*key, name), []))
            except ValueError as error:
                self._document.report((*key, name), str(error))
            except Misleading as error:
                self._document.warn((*key, name), f"{error}. Until then the rule matches nothing")
                never = matchers.OneOf([])
                conditions.append(Condition(SHORTHANDS["apn"], never, "nothing; see the warning"))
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

    def step(
        self, path: tuple[Definition, ...], name: str, shorthands: bool = True
    ) -> tuple[Definition, ...]:
        """The path, one AVP further. Raises ValueError."""
        if path and path[-1].type != "Grouped":
            raise ValueError(f"{path[-1].name} is not Grouped, so it has no member {shown(name)}")
        if len(path) >= avp.MAX_DEPTH:
            raise ValueError(f"AVPs are read at most {avp.MAX_DEPTH} deep")
        found = self._dictionary.named(name)
        if found is None:
            known = self._dictionary.definitions
            names = [entry.name for entry in known]
            names = [*(OPERATORS if path else SHORTHANDS), *names] if shorthands else names
            hint = nearest(name, names) or "; declare it in an [[avp]] table"
            raise ValueError(f"unknown AVP {shown(name)}{hint}")
        return (*path, found)

    def check_place(self, keys: list[int], key: Key) -> None:
        if not any(definition.key in keys for definition in self._declared):
            steps = map(self._dictionary.get, placement.proper_path(keys) or [])
            if path := ".".join(step.name for step in steps if step):
                self._document.warn(key, f"requests have this AVP within another; write {path}")

    def _is_operator(self, field: Definition, name: str) -> bool:
        if name.lower() in _LATER:
            return field.type != "Grouped"
        return name.lower() in OPERATORS

    def _condition(
        self, path: tuple[Definition, ...], test: object, key: Key, around: list[int]
    ) -> Condition:
        """Follows a lone member down, so that the rule can be indexed by its value."""
        while path[-1].type == "Grouped" and isinstance(test, dict):
            members = self._nested(test, key)
            if len(members) != 1 or self._is_operator(path[-1], next(iter(members))):
                break
            ((name, test),) = members.items()
            path, key = self.step(path, name), (*key, name)
        field = Avp(path)
        self.check_place(around + field.path, key)
        return Condition(
            field, self._matcher(field, test, key, around + field.path), _wording(test)
        )

    def _matcher(self, field: Field, test: object, key: Key, place: list[int]) -> Matcher:
        if not isinstance(test, dict):
            return self._operands(field, key).equal(test)
        if not test:
            raise ValueError(f"the table is empty; use one of {', '.join(OPERATORS)}")
        found: list[Matcher] = []
        members: list[tuple[Avp, Matcher]] = []
        tests = self._nested(test, key)
        for name, operand in tests.items():
            try:
                if self._is_operator(field.definition, name):
                    found += self._operator(field, name, tests, (*key, name), place)
                elif field.definition.type == "Grouped":
                    # A member's path begins at the AVP around it.
                    path = self.step((field.definition,), name)[1:]
                    member, matcher, _ = self._condition(path, operand, (*key, name), place)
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

    def _operator(
        self, field: Field, name: str, tests: dict[str, Any], key: Key, place: list[int]
    ) -> list[Matcher]:
        operand, operands = tests[name], self._operands(field, key)
        beside = {other.lower(): value for other, value in tests.items()}
        match name.lower():
            case "not":
                return [matchers.Not(self._matcher(field, operand, key, place))]
            case "present":
                present = matchers.Present()
                return [present if values.boolean(operand) else matchers.Not(present)]
            case "file":
                path = self._folder / values.text(operand)
                return [operands.file(path, _column(beside.get("column")))]
            case "column":
                if "file" not in beside:
                    raise ValueError("has no effect without file")
                return []
            case other:
                return [getattr(operands, other)(operand)]

    def _operands(self, field: Field, key: Key) -> Operands:
        return Operands(field, functools.partial(self._document.warn, key))


def _column(value: object) -> str | int | None:
    if value is None or (isinstance(value, int) and not isinstance(value, bool) and value > 0):
        return value
    if not isinstance(value, str):
        raise ValueError(f"column is a title, or a position from 1, not {shown(value)}")
    return values.text(value)


def _wording(test: object) -> str:
    if isinstance(test, dict):
        return "{ " + ", ".join(f"{name} = {_wording(t)}" for name, t in test.items()) + " }"
    if isinstance(test, list) and len(test) > _SHOWN:
        return f"{_wording(test[: _SHOWN - 1])[:-1]}, and {len(test) - _SHOWN + 1:,} more]"
    return json.dumps(test, ensure_ascii=False, default=str)
