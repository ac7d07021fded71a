"""What a route is, and how a request is checked against it."""

import json
from collections.abc import Callable, Iterable
from typing import Any, Final, Literal, NamedTuple
from urllib.parse import parse_qsl, unquote

import msgspec

from proxy.config.errors import nearest, shown
from proxy.daemon.api.actions import Action
from proxy.daemon.api.problems import Problem
from proxy.daemon.handler import Item

_MAX_GIVEN: Final = 32  # more than any route takes

Returns = Literal["object", "list", "file", "lines"]


class Parameter(NamedTuple):
    name: str
    type: Any  # msgspec both checks a value against it, and makes the schema of it
    meaning: str
    required: bool = False
    check: Callable[[Any], object] | None = None  # raises ValueError


class Route(NamedTuple):
    method: Literal["GET", "POST", "DELETE"]
    path: str
    command: str  # of the CLI
    summary: str
    action: Action
    parameters: tuple[Parameter, ...] = ()
    returns: Returns = "object"
    goes_on: bool = False  # it may answer 202

    @property
    def is_restricted(self) -> bool:
        """It changes something, or gives whole sessions or messages away."""
        return self.method != "GET" or self.returns in ("file", "lines")

    def place(self, parameter: Parameter) -> Literal["path", "query", "body"]:
        if f"{{{parameter.name}}}" in self.path:
            return "path"
        return "body" if self.method == "POST" else "query"


def find(routes: Iterable[Route], method: str, path: str) -> tuple[Route, dict[str, str]]:
    """The route, and the values in its path. Raises Problem."""
    try:
        segments = [unquote(segment, errors="strict") for segment in path.split("/")]
    except UnicodeError:
        raise Problem(400, "the path is not UTF-8") from None
    allowed = []
    for route in routes:
        if (values := _match(route.path.split("/"), segments)) is not None:
            if route.method == method:
                return route, values
            allowed.append(route.method)
    if not allowed:
        raise Problem(404, "there is no such route; /v1/openapi.json lists them")
    methods = ", ".join(allowed)
    raise Problem(405, f"this route takes only {methods}", headers={"Allow": methods})


def _match(pattern: list[str], segments: list[str]) -> dict[str, str] | None:
    if len(pattern) != len(segments):
        return None
    values = {}
    for expected, segment in zip(pattern, segments, strict=True):
        if expected.startswith("{") and segment:
            values[expected[1:-1]] = segment
        elif expected != segment:
            return None
    return values


def arguments(route: Route, in_path: dict[str, str], query: str, body: bytes) -> Item:
    """Raises Problem with all that is wrong. Nothing is ignored: it may be a mistyped dry_run."""
    if route.method == "POST" and query:
        raise Problem(400, "POST takes its parameters in a JSON body, not in the query")
    if route.method != "POST" and body:
        raise Problem(400, f"{route.method} takes its parameters in the query, not in a body")
    given = _body(body) if body else _query(query)
    if len(given) > _MAX_GIVEN:
        raise Problem(400, "there are too many parameters")
    known = [each.name for each in route.parameters if each.name not in in_path]
    problems = [
        f"unknown parameter {shown(name)}{nearest(name[:80], known)}"
        for name in given
        if name not in known
    ]
    given, found = given | in_path, {}
    for parameter in route.parameters:
        name = parameter.name
        try:
            if name in given:
                is_typed = route.place(parameter) == "body"
                found[name] = msgspec.convert(given[name], parameter.type, strict=is_typed)
                if parameter.check is not None:
                    parameter.check(found[name])
            elif parameter.required:
                raise ValueError("is missing")
        except (ValueError, msgspec.ValidationError) as error:
            problems.append(f"{name}: {error}")
    if problems:
        raise Problem(400, *problems)
    return found


def _query(query: str) -> Item:
    try:
        return _unique(parse_qsl(query, keep_blank_values=True, errors="strict"))
    except UnicodeError:
        raise Problem(400, "the query is not UTF-8") from None


def _body(body: bytes) -> Item:
    try:
        found = json.loads(body, object_pairs_hook=_unique)
        msgspec.json.encode(found)  # refuses half a surrogate pair, which no handler expects
    except (ValueError, RecursionError) as error:
        raise Problem(400, f"the body is not JSON: {error}") from None
    if not isinstance(found, dict):
        raise Problem(400, "the body must be a JSON object")
    return found


def _unique(pairs: Iterable[tuple[str, Any]]) -> Item:
    found: Item = {}
    for name, value in pairs:
        if name in found:
            raise Problem(400, f"{shown(name)} is given twice")
        found[name] = value
    return found
