"""Reads a policy file. Nothing in one is ever run."""

import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Final

from proxy.config import policy_schema as schema
from proxy.config import values
from proxy.config.conditions import ConditionReader
from proxy.config.convert import Converter
from proxy.config.document import Document
from proxy.config.edits import EditReader
from proxy.config.errors import ConfigError, nearest, shown
from proxy.config.schema import Section, Server
from proxy.policy.fields import Field
from proxy.policy.matchers import Globs
from proxy.policy.permits import Join, Permit
from proxy.policy.policy import Policy
from proxy.policy.rewrites import Rewrite
from proxy.policy.routes import Route
from proxy.policy.rules import Rule
from proxy.policy.translation import GroupPatterns, Translation
from proxy.wire import dictionary
from proxy.wire.dictionary import Definition
from proxy.wire.group_avps import MAX_ID_SIZE

# An AVP may take the name of any other field, as files of version 1.0 could.
_RESERVED: Final = ("imsi", "msisdn", "apn", "peer", "realm", "application")


def load(path: Path, identity: str, servers: Sequence[Server] | None = None) -> Policy:
    """Raises ConfigError with all the file's problems. Routes must name these `servers`."""
    document = Document.read(path)
    if not unicodedata.is_normalized("NFC", document.text):
        # Editors differ in how they store an accent, and a group's id must not.
        document = Document(document.name, unicodedata.normalize("NFC", document.text))
    return _Reader(document, identity, path.parent).policy(servers)


def parse(text: str, identity: str) -> Policy:
    return _Reader(Document("policy", text), identity, Path()).policy(None)


class _Reader:
    def __init__(self, document: Document, identity: str, folder: Path) -> None:
        self._folder = folder
        self._document = document
        self._identity = identity
        self._converter = Converter(document, Path())

    def policy(self, servers: Sequence[Server] | None) -> Policy:
        file = self._converter.root(schema.PolicyFile)
        avps = self._avps(file.avp)
        conditions = ConditionReader(self._document, avps, self._folder)
        rules = [self._rule(group, conditions) for group in file.group]
        to_server = [self._translation(table) for table in file.to_server]
        to_client = [self._translation(table) for table in file.to_client]
        permits = [self._permit(table) for table in file.permit]
        joins = [Join(_peers(t.peers), GroupPatterns(t.groups), t.own) for t in file.join]
        routes = [
            self._route(table, name, conditions, servers)
            for table, name in zip(file.route, self._names("route", file.route), strict=True)
        ]
        for earlier, table in zip(file.route, file.route[1:], strict=False):
            if not earlier.match:
                cause = "the route before it matches all that its servers support"
                self._document.warn((*self._converter.key(table), "servers"), cause)
        rewrites = [
            self._rewrite(table, name, conditions)
            for table, name in zip(file.rewrite, self._names("rewrite", file.rewrite), strict=True)
        ]
        if self._document.problems:
            raise ConfigError(*self._document.problems)
        warnings = self._document.warnings
        return Policy(
            self._identity,
            rules,
            to_server,
            to_client,
            permits,
            avps,
            joins,
            warnings,
            routes,
            rewrites,
        )

    def _report(self, table: Section, name: str, cause: str) -> None:
        self._document.report((*self._converter.key(table), name), cause)

    def _avps(self, tables: tuple[schema.Avp, ...]) -> list[Definition]:
        found: list[Definition] = []
        for table in tables:
            key, name = table.vendor << 32 | table.code, dictionary.fold(table.name)
            if not re.fullmatch(r"[\w-]+", table.name):
                self._report(table, "name", "an AVP's name has only letters, digits, - and _")
            elif name in _RESERVED or any(dictionary.fold(d.name) == name for d in found):
                self._report(table, "name", f"{shown(table.name)} is already in use")
            elif any(known.key == key for known in found):
                self._report(table, "code", "this code and vendor are already declared")
            found.append(Definition(key, table.name, table.type, self._enum(table)))
        return found

    def _enum(self, table: schema.Avp) -> dict[int, str]:
        if table.values and table.type not in dictionary.INTEGERS:
            self._report(table, "values", f"only numbers have named values, not {table.type}")
            return {}
        names: dict[int, str] = {}
        for name, value in table.values.items():
            try:
                if names.setdefault(values.integer(value), values.text(name)) != name.strip():
                    raise ValueError(f"{value} has two names")
            except ValueError as error:
                self._document.report((*self._converter.key(table), "values", name), str(error))
        return names

    def _rule(self, table: schema.Group, conditions: ConditionReader) -> Rule:
        template: list[str | Field] = []
        for position, part in enumerate(re.split(r"\{([^{}]*)\}", table.name)):
            try:
                if position % 2:
                    template.append(
                        conditions.placeholder(part, (*self._converter.key(table), "name"))
                    )
                elif "{" in part or "}" in part:
                    raise ValueError("a { or } has no partner")
                elif part:
                    template.append(part)
            except ValueError as error:
                self._report(table, "name", str(error))
        self._check_size(table, "name", table.name)
        key = (*self._converter.key(table), "match")
        return Rule(template, conditions.read(table.match, key), table.percent)

    def _check_size(self, table: Section, key: str, name: str) -> None:
        if len(f"{self._identity};{name}".encode()) > MAX_ID_SIZE:
            self._report(table, key, f"with the proxy's identity it passes {MAX_ID_SIZE} bytes")

    def _translation(self, table: schema.Translate) -> Translation:
        for name in table.names:
            self._check_size(table, "as", name)
            if re.search("[;*{}]", name):
                cause = "give a plain name; the proxy owns the group and adds its identity"
                self._report(table, "as", f"{shown(name)}: {cause}")
        return Translation(GroupPatterns(table.groups), table.names)

    def _permit(self, table: schema.Permit) -> Permit:
        if table.per and not table.max_commands:
            self._report(table, "per", "has no effect without max_commands")
        return Permit(
            _peers(table.peers),
            sorted(set(table.applications)),
            sorted(set(table.commands)),
            table.terminate,
            GroupPatterns(table.groups or ["*"]),
            table.max_sessions or 0,
            table.max_commands or 0,
            table.per or 60.0,
        )

    def _names(self, kind: str, tables: Sequence[schema.Route | schema.Rewrite]) -> list[str]:
        names = [table.name or f"{kind} {number}" for number, table in enumerate(tables, 1)]
        for position, table in enumerate(tables):
            if names[position] in names[:position]:
                self._report(table, "name", f"{shown(names[position])} is already in use")
        return names

    def _route(
        self,
        table: schema.Route,
        name: str,
        conditions: ConditionReader,
        servers: Sequence[Server] | None,
    ) -> Route:
        known = [each for s in servers or () for each in (s.identity, s.pool) if each]
        for server in table.servers if servers is not None else ():
            pairs = [(server.lower(), each.lower()) for each in known]
            if not any(fnmatchcase(a, b) or fnmatchcase(b, a) for a, b in pairs):
                cause = f"{shown(server)} is no [[server]] and no pool{nearest(server, known)}"
                self._report(table, "servers", cause)
        key = (*self._converter.key(table), "match")
        return Route(name, conditions.read(table.match, key), _peers(table.servers))

    def _rewrite(self, table: schema.Rewrite, name: str, conditions: ConditionReader) -> Rewrite:
        key = self._converter.key(table)
        if not (table.set or table.add or table.remove):
            self._report(table, "towards", "the rewrite changes nothing; give set, add or remove")
        return Rewrite(
            name,
            table.towards == "server",
            table.messages,
            sorted(set(table.commands)),
            _peers(table.peers),
            conditions.read(table.match, (*key, "match")),
            EditReader(self._document, conditions).read(table, key),
        )


def _peers(patterns: tuple[str, ...]) -> Globs:
    return Globs(peer.lower() for peer in patterns)
