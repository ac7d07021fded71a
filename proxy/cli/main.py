"""The root command. Each subcommand is the function of its name in the module of its name."""

import importlib

import click

from proxy.build import COMPILED, VERSION
from proxy.cli.common import fail
from proxy.config.errors import OperatorError, nearest

COMMANDS = (
    "init",
    "check",
    "run",
    "reload",
    "status",
    "peers",
    "sessions",
    "groups",
    "overrides",
    "operations",
    "failures",
    "trace",
    "policy",
    "certs",
    "state",
    "completion",
    "demo",
)


class LazyGroup(click.Group):
    """Imports a subcommand when it is called, so that `status` does not load the whole proxy."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(f"proxy.cli.{cmd_name}"), cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}{nearest(args[0], COMMANDS)}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except OperatorError as error:
            fail(error.problems)


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(
    VERSION, message=f"dgproxy %(version)s ({'compiled' if COMPILED else 'pure Python'})"
)
def main() -> None:
    """A Diameter proxy that turns one RFC 9390 group command into one for each session.

    \b
    Example:
      dgproxy init && dgproxy run --config dgproxy.toml
    """
