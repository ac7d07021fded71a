"""What the commands that talk to a running proxy share."""

import functools
import math
import re
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any, NamedTuple

import click
from click.core import ParameterSource

from proxy.admin import client
from proxy.admin.client import ControlError, NotRunning
from proxy.cli.common import config_option, control_path, fail

Item = dict[str, Any]


class Remote(NamedTuple):
    config_path: Path
    as_json: bool

    def call(self, command: str, /, **arguments: object) -> Generator[Item, None, None]:
        """Raises ControlError."""
        try:
            yield from client.call(control_path(self.config_path), command, **arguments)
        except NotRunning as error:
            if self.config_path.is_file():
                raise
            advice = f"{self.config_path}: no such file; name one with --config or DGPROXY_CONFIG"
            raise ControlError(*error.problems, advice) from None

    def one(self, command: str, /, **arguments: object) -> Item:
        [item] = self.call(command, **arguments)
        return item


def remote_command(function: Callable[..., None]) -> Callable[..., None]:
    """Adds --config and --json, which a subcommand inherits, and passes a Remote first."""

    @config_option
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @functools.wraps(function)
    def command(config_path: Path, as_json: bool, **parameters: object) -> None:
        context = click.get_current_context()
        if outer := context.find_object(Remote):
            as_json = as_json or outer.as_json
            if context.get_parameter_source("config_path") is not ParameterSource.COMMANDLINE:
                config_path = outer.config_path
        context.obj = Remote(config_path, as_json)
        try:
            function(context.obj, **parameters)
        except ControlError as error:
            fail(error.problems)

    return command


def has_subcommand() -> bool:
    return click.get_current_context().invoked_subcommand is not None


def rate_option(what: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def check(context: click.Context, parameter: click.Parameter, rate: float | None) -> float:
        if rate is not None and not 0 < rate < math.inf:
            raise click.BadParameter("it must be a number above 0")
        return rate or 0.0

    text = f"{what} a second at most. Each peer's own window and rate hold too."
    return click.option("--rate", type=float, metavar="N", callback=check, help=text)


def confirm(question: str) -> None:
    try:
        agreed = click.confirm(question, err=True)
    except click.Abort:
        click.echo(err=True)
        agreed = False
    if not agreed:
        fail(["not confirmed, so nothing was done; a script can give --yes"])


def complete_group(context: click.Context, parameter: click.Parameter, begun: str) -> list[str]:
    return _complete(
        context, begun, lambda remote: [short(row["id"]) for row in _own_groups(remote)]
    )


def complete_peer(context: click.Context, parameter: click.Parameter, begun: str) -> list[str]:
    return _complete(context, begun, lambda remote: [p["identity"] for p in remote.call("peers")])


def short(group: str) -> str:
    return group.partition(";")[2]


def _own_groups(remote: Remote) -> list[Item]:
    identity = remote.one("status")["identity"].lower()
    return [row for row in remote.call("groups") if row["owner"] == identity]


def _complete(
    context: click.Context, begun: str, candidates: Callable[[Remote], list[str]]
) -> list[str]:
    outer = context.parent
    given = context.get_parameter_source("config_path") is ParameterSource.COMMANDLINE
    source = outer if outer and "config_path" in outer.params and not given else context
    try:
        found = candidates(Remote(Path(source.params["config_path"]), False))
    except ControlError:
        return []
    # Peers choose these names, and the shell inserts them unquoted.
    return [name for name in found if name.startswith(begun) and re.fullmatch(r"\w[\w.-]*", name)]
