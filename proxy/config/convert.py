"""Fills structs from a document by their annotations, and reports every problem on the way."""

import functools
import operator
from collections.abc import Callable
from ipaddress import IPv4Network
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Final, Literal, TypeVar, Union, get_args, get_origin

from msgspec import Meta, Struct, structs

from proxy.config import values
from proxy.config.document import Document, Key
from proxy.config.errors import nearest, shown
from proxy.config.schema import Address

S = TypeVar("S", bound=Struct)

_FAILED: Final = object()
_PARSERS: Final[dict[object, Callable[[object], object]]] = {  # by type, or by Meta's title
    str: values.text,
    bool: values.boolean,
    int: values.integer,
    float: values.number,
    Address: values.address,
    IPv4Network: values.network,
    "duration": values.duration,
    "size": values.size,
    "bit rate": values.bit_rate,
    "application": values.application,
    "command": values.command,
}
_BOUNDS: Final = (
    ("gt", operator.gt, "more than"),
    ("ge", operator.ge, "at least"),
    ("lt", operator.lt, "less than"),
    ("le", operator.le, "at most"),
)


@functools.cache
def fields(section: type[Struct]) -> dict[str, structs.FieldInfo]:
    """A struct's fields by their names in the file."""
    return {field.encode_name: field for field in structs.fields(section)}


class Converter:
    """A table with a bad value is left out, so that later checks raise no false alarm over it."""

    def __init__(self, document: Document, folder: Path) -> None:
        self._document = document
        self._folder = folder
        self._keys: dict[int, tuple[Key, Struct]] = {}
        self._root: type[Struct] = Struct

    def root(self, section: type[S]) -> S:
        """Always a result. What is bad has its default, or is empty text if it has none."""
        self._root = section
        found = self._members(section, self._document.data or {}, ())
        sound = {name: value for name, value in found.items() if value is not _FAILED}
        blank = {field.name: "" for field in fields(section).values() if field.required}
        return section(**(blank | sound))

    def key(self, table: Struct) -> Key:
        """Where in the file a converted table stands."""
        return self._keys[id(table)][0]

    def _members(self, section: type[Struct], table: dict[str, Any], key: Key) -> dict[str, Any]:
        known = fields(section)
        found = {}
        for name, value in table.items():
            if name in known:
                found[known[name].name] = self._convert(known[name].type, value, (*key, name))
            elif key and name in fields(self._root) and f"{name}s" not in known:
                cause = "unknown key here; it belongs above the first [table]"
                self._document.report((*key, name), cause)
            else:
                self._document.report((*key, name), f"unknown key{nearest(name, known)}")
        for name, field in known.items():
            if field.required and name not in table:
                self._document.report((*key, name), "is missing")
                found[field.name] = _FAILED
        return found

    def _convert(self, kind: Any, value: Any, key: Key) -> Any:
        try:
            return self._parse(kind, value, key)
        except ValueError as error:
            self._document.report(key, str(error))
            return _FAILED

    def _parse(self, kind: Any, value: Any, key: Key) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if origin in (Union, UnionType):
            return self._parse(next(a for a in arguments if a is not NoneType), value, key)
        if origin is Annotated:
            inner, meta = arguments[:2]
            parser = _PARSERS.get(meta.title)
            return _bounded(parser(value) if parser else self._parse(inner, value, key), meta)
        if origin is Literal:
            return _choice(value, arguments)
        if origin is tuple:
            return self._list(arguments[0], value, key)
        if origin is dict:
            if not isinstance(value, dict):
                raise ValueError(f"expected a table such as {{ key = value }}, not {shown(value)}")
            return value
        if kind is Path:
            return self._folder / values.text(value)
        if issubclass(kind, Struct):
            return self._table(kind, value, key)
        return _PARSERS[kind](value)

    def _table(self, section: type[Struct], value: object, key: Key) -> object:
        if not isinstance(value, dict):
            header = f"[[{key[-2]}]]" if isinstance(key[-1], int) else f"[{key[-1]}]"
            raise ValueError(f"expected a table, begun by {header}, not {shown(value)}")
        found = self._members(section, value, key)
        if any(member is _FAILED for member in found.values()):
            return _FAILED
        table = section(**found)
        self._keys[id(table)] = key, table
        return table

    def _list(self, kind: Any, value: object, key: Key) -> object:
        """One value stands for a list of one."""
        if isinstance(value, list):
            items = [self._convert(kind, item, (*key, at)) for at, item in enumerate(value)]
        else:
            items = [self._convert(kind, value, key if isinstance(value, dict) else (*key, 0))]
        sound = tuple(item for item in items if item is not _FAILED)
        of_tables = isinstance(kind, type) and issubclass(kind, Struct)
        return sound if of_tables or len(sound) == len(items) else _FAILED


def _choice(value: object, choices: tuple[str, ...]) -> str:
    word = values.text(value)
    for choice in choices:
        if choice.lower() == word.lower():
            return choice
    raise ValueError(f"unknown value {shown(value)}{nearest(word, choices)}")


def _bounded(value: Any, meta: Meta) -> Any:
    if value is _FAILED:
        return value
    for name, holds, words in _BOUNDS:
        bound = getattr(meta, name)
        if bound is not None and not holds(value, bound):
            raise ValueError(f"must be {words} {bound}, not {value}")
    if meta.min_length and not value:
        raise ValueError("must not be empty")
    return value
