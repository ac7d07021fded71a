"""`dgproxy operations`: the group commands that are running, and the recent ones."""

import click

from proxy.cli import output
from proxy.cli.output import Cell
from proxy.cli.remote import Remote, cluster_command, default_to, remote_command
from proxy.daemon.handler import Item

_COUNTS = ("sessions", "succeeded", "failed", "skipped")
_TITLES = ("began", "sender", "command", "state", *_COUNTS, "result", "took", "groups")


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@cluster_command
def operations(remote: Remote) -> None:
    """List running and recent group commands, or cancel one.

    \b
    Example:
      dgproxy operations
    """
    default_to(list_)


@operations.command("list")
@cluster_command
def list_(remote: Remote) -> None:
    """List the running group commands and the last 100. This is the default.

    \b
    Example:
      dgproxy operations list --json
    """
    found = list(remote.call("operations"))
    if remote.as_json:
        output.print_json_list(found)
        return
    keys = ("instance", "id") if found and "instance" in found[0] else ("id",)
    names = [[str(line[key]) for key in keys] for line in found]
    rows = [[*name, *_row(line)] for name, line in zip(names, found, strict=True)]
    output.print_table((*keys, *_TITLES), rows, "No group command has run yet.")
    reasons = [[*n, _reason(line)] for n, line in zip(names, found, strict=True) if _reason(line)]
    if reasons:
        click.echo()
        output.print_table((*keys, "reason"), reasons)


@operations.command()
@click.argument("number", metavar="ID", type=int)
@click.option(
    "--instance", metavar="IDENTITY", help="In a cluster, whose ID it is.  [default: this one's]"
)
@remote_command
def cancel(remote: Remote, number: int, instance: str | None) -> None:
    """Send no more requests for a running group command.

    What has been sent is not undone. If a peer gave the command, its answer reports the
    remaining sessions as failed.

    \b
    Example:
      dgproxy operations cancel 7
    """
    operation = remote.one("cancel", id=number, instance=instance)
    done = f"{operation['succeeded']:,} of {output.counted(operation['sessions'], 'session')}"
    remote.report(operation, f"Cancelled operation {number} after {done}.")


def _reason(operation: Item) -> str:
    still_up = operation.get("still_up")
    ignored = f"{still_up:,} agreed to end, and are still up" if still_up else ""
    return "; ".join(filter(None, [operation["reason"], ignored]))


def _row(operation: Item) -> list[Cell]:
    seconds = operation["seconds"]
    return [
        output.ago(operation["started"]),
        operation["sender"],
        operation["command"],
        operation["state"],
        *[operation[key] for key in _COUNTS],
        str(operation["result"] or ""),
        f"{seconds:.2f}s" if seconds < 60 else output.duration(seconds),
        ",".join(operation["groups"]),
    ]
