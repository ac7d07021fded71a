"""Every key of the policy file, with its default. docs/policies.md explains them."""

from typing import Annotated, Any, Literal

from msgspec import Meta, field

from proxy.config.schema import ApplicationId, Count, Duration, Section
from proxy.wire.dictionary import Type

Command = Annotated[int, Meta(ge=1, le=0xFFFFFF, title="command")]
Patterns = Annotated[tuple[str, ...], Meta(min_length=1)]


class Avp(Section, frozen=True, kw_only=True):
    name: str
    code: Annotated[int, Meta(ge=1, le=0xFFFFFFFF)]
    vendor: Annotated[int, Meta(ge=0, le=0xFFFFFFFF)] = 0
    type: Type
    values: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)


class Group(Section, frozen=True, kw_only=True):
    name: str
    match: dict[str, Any] = {}  # noqa: RUF012
    percent: Annotated[float, Meta(ge=0, le=100)] = 100.0


class Translate(Section, frozen=True, kw_only=True):
    groups: Patterns
    names: tuple[str, ...] = field(name="as")


class Permit(Section, frozen=True, kw_only=True):
    """An empty list would read as "none" but mean "all", so the file may not have one."""

    peers: Patterns
    applications: Annotated[tuple[ApplicationId, ...], Meta(min_length=1)] = ()
    commands: Annotated[tuple[Command, ...], Meta(min_length=1)] = ()
    terminate: bool = True
    groups: Patterns = ()
    max_sessions: Count | None = None
    max_commands: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    per: Duration | None = None


class Join(Section, frozen=True, kw_only=True):
    peers: Patterns
    groups: tuple[str, ...] = ()
    own: bool = True


class Route(Section, frozen=True, kw_only=True):
    name: str | None = None
    match: dict[str, Any] = {}  # noqa: RUF012
    servers: Patterns


class Rewrite(Section, frozen=True, kw_only=True):
    name: str | None = None
    towards: Literal["server", "client"]
    messages: Literal["requests", "answers", "both"] = "both"
    commands: Annotated[tuple[Command, ...], Meta(min_length=1)] = ()
    peers: Patterns = ("*",)
    match: dict[str, Any] = {}  # noqa: RUF012
    remove: tuple[str, ...] = ()
    set: dict[str, Any] = {}  # noqa: RUF012
    add: dict[str, Any] = {}  # noqa: RUF012


class PolicyFile(Section, frozen=True, kw_only=True):
    avp: tuple[Avp, ...] = ()
    group: tuple[Group, ...] = ()
    to_server: tuple[Translate, ...] = ()
    to_client: tuple[Translate, ...] = ()
    permit: tuple[Permit, ...] = ()
    join: tuple[Join, ...] = ()
    route: tuple[Route, ...] = ()
    rewrite: tuple[Rewrite, ...] = ()
