"""What the commands that talk to a running proxy share."""

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from pathlib import Path

import click
from click.core import ParameterSource

from proxy.cli import output
from proxy.cli.common import config_option, control_path, fail
from proxy.daemon.control import client
from proxy.daemon.handler import ControlError, Item


@dataclass
class Remote:
    config_path: Path
    as_json: bool = False
    local: bool = False
    left_out: set[str] = field(default_factory=set)  # instances that a reply does not cover
    warned: set[str] = field(default_factory=set)

    def call(self, command: str, /, **arguments: object) -> Generator[Item, None, None]:
        """Raises ControlError."""
        if self.local:
            arguments["local"] = True
        try:
            for item in client.call(control_path(self.config_path), command, **arguments):
                if "gap" not in item:
                    yield item
                    continue
                self.left_out.add(item["gap"])
                if item["gap"] not in self.warned:
                    self.warned.add(item["gap"])
                    output.warn(f"{item['gap']} is left out: {item['reason']}")
        except client.NotRunning as error:
            if self.config_path.is_file():
                raise
            advice = f"{self.config_path}: no such file; name one with --config or DGPROXY_CONFIG"
            raise ControlError(*error.problems, advice) from None

    def one(self, command: str, /, **arguments: object) -> Item:
        [item] = self.call(command, **arguments)
        return item

    def report(self, result: Item, text: str) -> None:
        if self.as_json:
            output.print_json(result)
        else:
            click.echo(text)

    def group_owner(self) -> str:
        """What the ids of the policy's groups begin with."""
        return str(self.status["cluster"] or self.status["identity"])

    @functools.cached_property
    def status(self) -> Item:
        return Remote(self.config_path, local=True).one("status")


def remote_command(function: Callable[..., None]) -> Callable[..., None]:
    """Adds --config and --json, which a subcommand inherits, and passes a Remote first."""

    @config_option
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @functools.wraps(function)
    def command(config_path: Path, as_json: bool, local: bool = False, **options: object) -> None:
        context = click.get_current_context()
        if outer := context.find_object(Remote):
            as_json, local = as_json or outer.as_json, local or outer.local
            if context.get_parameter_source("config_path") is not ParameterSource.COMMANDLINE:
                config_path = outer.config_path
        context.obj = Remote(config_path, as_json=as_json, local=local)
        function(context.obj, **options)

    return command


def cluster_command(function: Callable[..., None]) -> Callable[..., None]:
    """As `remote_command`, with --local."""
    text = "In a cluster, leave out the other instances."
    return click.option("--local", is_flag=True, help=text)(remote_command(function))


def default_to(subcommand: click.Command) -> None:
    context = click.get_current_context()
    if context.invoked_subcommand is None:
        context.invoke(subcommand)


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
    return _complete(context, begun, _short_names)


def complete_peer(context: click.Context, parameter: click.Parameter, begun: str) -> list[str]:
    return _complete(context, begun, lambda remote: [p["identity"] for p in remote.call("peers")])


def _short_names(remote: Remote) -> list[str]:
    """Of the policy's groups, and of others' where no other group has that name."""
    owner = remote.group_owner().lower()
    remote.local = True  # completion must not wait for other instances
    rows = [(row["owner"], row["id"].partition(";")[2]) for row in remote.call("groups")]
    counts = Counter(name for _, name in rows)
    return [name for its_owner, name in rows if its_owner == owner or counts[name] == 1]


def _complete(
    context: click.Context, begun: str, candidates: Callable[[Remote], list[str]]
) -> list[str]:
    outer = context.parent
    given = context.get_parameter_source("config_path") is ParameterSource.COMMANDLINE
    source = outer if outer and "config_path" in outer.params and not given else context
    try:
        found = candidates(Remote(Path(source.params["config_path"])))
    except ControlError:
        return []
    # Peers choose these names, and the shell inserts them unquoted.
    return [name for name in found if name.startswith(begun) and re.fullmatch(r"\w[\w.-]*", name)]
