"""`dgproxy operations`: the group commands that are running, and the recent ones."""

import itertools

import click

from proxy.cli import output
from proxy.cli.failures import subscriber_text
from proxy.cli.records import WIDTH, Record, phrases, print_records, wrapped
from proxy.cli.remote import Remote, cluster_command, default_to, remote_command
from proxy.cli.results import result_name, result_text
from proxy.daemon.handler import Item
from proxy.wire import codes

_TITLES = ("id", "began", "command", "state", "sessions", "failed", "result")
_FIELD_WIDTH = WIDTH - len("Operation  ")
_MEMBERS_SHOWN = 1000

_instance_option = click.option(
    "--instance", metavar="IDENTITY", help="In a cluster, whose ID it is.  [default: this one's]"
)


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@cluster_command
def operations(remote: Remote) -> None:
    """List running and recent group commands, or show or cancel one.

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
        output.print_json_list(map(_named, found))
        return
    if not found:
        click.echo("No group command has run yet.", err=True)
    # Each instance numbers its own, so each has a table.
    for position, instance in enumerate(sorted({line.get("instance", "") for line in found})):
        if instance:
            click.secho("\n" * bool(position) + f"INSTANCE {instance}", bold=True)
        own = [line for line in found if line.get("instance", "") == instance]
        print_records(_TITLES, list(map(_record, own)))


@operations.command()
@click.argument("number", metavar="ID", type=int)
@_instance_option
@remote_command
def show(remote: Remote, number: int, instance: str | None) -> None:
    """Show a running or recent group command, and the members that it has failed for.

    \b
    Example:
      dgproxy operations show 7
    """
    reply = remote.call("operation", id=number, instance=instance)
    operation = next(reply)
    if remote.as_json:
        output.print_json(_named(operation) | {"failures": list(reply)})
        return
    _print_summary(operation)
    if members := list(map(_member, itertools.islice(reply, _MEMBERS_SHOWN))):
        click.echo()
        print_records(("failed member", "result"), members)
    if unshown := sum(1 for _ in reply):
        click.echo(f"and {unshown:,} more, which --json lists")
    if omitted := operation["failures_omitted"]:
        click.echo(f"{'and ' * bool(members)}{output.counted(omitted, 'failed member')} not kept")


@operations.command()
@click.argument("number", metavar="ID", type=int)
@_instance_option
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


def _took(operation: Item) -> str:
    seconds = operation["seconds"]
    return f"{seconds:.2f}s" if seconds < 60 else output.duration(seconds)


def _named(operation: Item) -> Item:
    return operation | {"result_name": result_name(operation)}


def _record(operation: Item) -> Record:
    result = result_text(operation).replace("DIAMETER_", "") if operation["result"] else None
    cells = [
        str(operation["id"]),
        output.ago(operation["started"]),
        *[operation[key] for key in ("command", "state", "sessions", "failed")],
        result,
    ]
    groups = phrases(*[[group] for group in operation["groups"]])
    scope = phrases(["from", operation["sender"], "for", *groups], [_took(operation)])
    return Record(cells, [scope, _reason(operation).split()])


def _print_summary(operation: Item) -> None:
    counts = {word: operation[word] for word in ("succeeded", "failed", "skipped")}
    counts |= {w.replace("_", " "): operation[w] for w in ("ended", "still_up") if operation[w]}
    sessions = ", ".join(f"{count:,} {word}" for word, count in counts.items())
    left_out = operation["left_out"]
    output.print_fields(
        {
            "Operation": str(operation["id"]),
            "Instance": operation.get("instance"),
            "Command": f"{operation['command']} from {operation['sender']}",
            "Groups": operation["groups"],
            "State": f"{operation['state']}, began {output.ago(operation['started'])}",
            "Took": _took(operation),
            "Sessions": wrapped(
                f"{operation['sessions']:,}: {sessions}".split(), width=_FIELD_WIDTH
            ),
            "Left out": f"{left_out:,}, at other clients" if left_out else None,
            "Result": result_text(operation) if operation["result"] else None,
            "Reason": wrapped(operation["reason"].split(), width=_FIELD_WIDTH),
        }
    )


def _member(member: Item) -> Record:
    result = result_text(member)
    if member["result"] == codes.SUCCESS:
        result = "agreed to end, and is still up"
    where = ["session", member["session"], "at", member["peer"]]
    return Record([subscriber_text(member), result], [where])
