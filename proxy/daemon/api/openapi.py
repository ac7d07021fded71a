"""Makes the OpenAPI 3.1 document of the routes."""

from collections.abc import Iterable
from typing import Final

import msgspec

from proxy import build
from proxy.daemon.api import problems
from proxy.daemon.api.calls import JSON
from proxy.daemon.api.parameters import Parameter, Returns, Route
from proxy.daemon.handler import Item

UNREACHED: Final = "Dgproxy-Unreached"
CONTENT_TYPES: Final[dict[Returns, str]] = {
    "object": JSON,
    "list": JSON,
    "file": "application/octet-stream",
    "lines": "application/x-ndjson",
}

_STRING: Final = {"type": "string"}
_CONTENT: Final[dict[Returns, Item]] = {
    "object": {"schema": {"type": "object"}},
    "list": {"schema": {"type": "array", "items": {"type": "object"}}},
}
_PROBLEM: Final = {
    "type": "object",
    "required": ["type", "title", "status", "detail", "problems"],
    "properties": {
        "type": _STRING,
        "title": _STRING,
        "status": {"type": "integer"},
        "detail": _STRING,
        "problems": {"type": "array", "items": _STRING},
    },
}


def document(routes: Iterable[Route]) -> Item:
    paths: Item = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route)
    problem = {problems.CONTENT_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    unreached = "The instances of a cluster that are left out. After a long list it is a trailer."
    return {
        "openapi": "3.1.0",
        "info": {"title": "dgproxy", "version": build.VERSION},
        "security": [{"bearer": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
            "schemas": {"Problem": _PROBLEM},
            "responses": {"Problem": {"description": "An error (RFC 9457).", "content": problem}},
            "headers": {UNREACHED: {"description": unreached, "schema": _STRING}},
        },
    }


def _operation(route: Route) -> Item:
    notes = [f"As `dgproxy {route.command}`."] if route.command else []
    notes.append("Needs the full token." if route.is_restricted else "Takes either token.")
    found: Item = {
        "operationId": route.command.replace(" ", "_") or "openapi",
        "summary": route.summary,
        "description": " ".join(notes),
        "parameters": [
            {
                "name": each.name,
                "in": place,
                "required": each.required or place == "path",
                "description": each.meaning,
                "schema": msgspec.json.schema(each.type),
            }
            for each in route.parameters
            if (place := route.place(each)) != "body"
        ],
        "responses": _responses(route),
    }
    if members := [each for each in route.parameters if route.place(each) == "body"]:
        found["requestBody"] = _body(members)
    return found


def _body(members: list[Parameter]) -> Item:
    schema = {
        "type": "object",
        "properties": {
            each.name: msgspec.json.schema(each.type) | {"description": each.meaning}
            for each in members
        },
        "required": [each.name for each in members if each.required],
        "additionalProperties": False,
    }
    return {"required": bool(schema["required"]), "content": {JSON: {"schema": schema}}}


def _responses(route: Route) -> Item:
    content = {CONTENT_TYPES[route.returns]: _CONTENT.get(route.returns, {})}
    headers = {UNREACHED: {"$ref": f"#/components/headers/{UNREACHED}"}}
    found: Item = {"200": {"description": "Done.", "headers": headers, "content": content}}
    if route.goes_on:
        location = {"Location": {"description": "Where to follow it.", "schema": _STRING}}
        begun = "It has begun, and goes on without the caller."
        found["202"] = {"description": begun, "headers": headers | location, "content": content}
    return found | {"default": {"$ref": "#/components/responses/Problem"}}
