"""`dgproxy operations`: the group commands that are running, and the recent ones."""

import click

from proxy.cli import output
from proxy.cli.output import Cell
from proxy.cli.remote import Item, Remote, has_subcommand, remote_command

_COUNTS = ("sessions", "succeeded", "failed", "skipped")
_TITLES = ("id", "began", "sender", "command", "state", *_COUNTS, "result", "took", "groups")


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@remote_command
def operations(remote: Remote) -> None:
    """List running and recent group commands, or cancel one.

    \b
    Example:
      dgproxy operations
    """
    if not has_subcommand():
        _list(remote)


@operations.command("list")
@remote_command
def list_(remote: Remote) -> None:
    """List the running group commands and the last 100. This is the default.

    \b
    Example:
      dgproxy operations list --json
    """
    _list(remote)


@operations.command()
@click.argument("number", metavar="ID", type=int)
@remote_command
def cancel(remote: Remote, number: int) -> None:
    """Send no more requests for a running group command.

    What has been sent is not undone. If a peer gave the command, its answer reports the
    remaining sessions as failed.

    \b
    Example:
      dgproxy operations cancel 7
    """
    operation = remote.one("cancel", id=number)
    if remote.as_json:
        output.print_json(operation)
    else:
        done = f"{operation['succeeded']:,} of {output.counted(operation['sessions'], 'session')}"
        click.echo(f"Cancelled operation {number} after {done}.")


def _list(remote: Remote) -> None:
    found = list(remote.call("operations"))
    if remote.as_json:
        output.print_json_list(found)
        return
    output.print_table(_TITLES, map(_row, found), "No group command has run yet.")
    reasons = [(str(line["id"]), line["reason"]) for line in found if line["reason"]]
    if reasons:
        click.echo()
        output.print_table(("id", "reason"), reasons)


def _row(operation: Item) -> list[Cell]:
    seconds = operation["seconds"]
    return [
        str(operation["id"]),
        output.ago(operation["started"]),
        operation["sender"],
        operation["command"],
        operation["state"],
        *[operation[key] for key in _COUNTS],
        str(operation["result"] or ""),
        f"{seconds:.2f}s" if seconds < 60 else output.duration(seconds),
        ",".join(operation["groups"]),
    ]
