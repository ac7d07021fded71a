"""`dgproxy groups`: look at groups, and give group commands as the operator."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable
from typing import Any, Final

import click

from proxy.cli import fanouts, output
from proxy.cli.common import fail
from proxy.cli.output import counted
from proxy.cli.remote import (
    Remote,
    cluster_command,
    complete_group,
    confirm,
    default_to,
)
from proxy.daemon.handler import ControlError, Item
from proxy.policy.templates import can_give

_RULES_SHOWN: Final = 20


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@cluster_command
def groups(remote: Remote) -> None:
    """List the groups, or act on one.

    A GROUP is a Session-Group-Id, or its name after the semicolon.

    \b
    Example:
      dgproxy groups
      dgproxy groups show internet
    """
    default_to(list_)


@groups.command("list")
@cluster_command
def list_(remote: Remote) -> None:
    """List the groups. This is the default.

    WANTED counts the sessions that the policy puts in a group; AT SERVER and AT CLIENT count
    the ones that each side has agreed to. The rules that match no session are named below.

    \b
    Example:
      dgproxy groups list --json
    """
    found = remote.call("groups")
    if remote.as_json:
        output.print_json_list(found)
        return
    idle, own = list(remote.status.get("rules", ())), remote.group_owner() + ";"

    def row(group: Item) -> list[output.Cell]:
        if group["wanted"] and group["id"].startswith(own):
            idle[:] = [rule for rule in idle if not can_give(rule, group["id"].removeprefix(own))]
        return [group[key] for key in ("id", "sessions", "wanted", "agreed", "agreed_with_client")]

    titles = "group", "sessions", "wanted", "at server", "at client"
    output.print_table(titles, map(row, found), "No groups.")
    if idle:
        more = f", and {len(idle) - _RULES_SHOWN:,} more" if len(idle) > _RULES_SHOWN else ""
        click.echo(f"\nRules that match no session: {', '.join(idle[:_RULES_SHOWN])}{more}")


@groups.command()
@click.argument("group", shell_complete=complete_group)
@cluster_command
def show(remote: Remote, group: str) -> None:
    """Show where a GROUP's sessions are.

    `dgproxy sessions --group GROUP` lists them.

    \b
    Example:
      dgproxy groups show internet
    """
    found = remote.one("group", name=group)
    if remote.as_json:
        output.print_json(found)
        return
    output.print_fields(
        {
            "Group": found["id"],
            "Owner": found["owner"],
            "Sessions": found["sessions"],
            "Wanted": found["wanted"],
            "At server": found["agreed"],
            "At client": found["agreed_with_client"],
            **{key.title(): _tally(found[key]) for key in ("applications", "clients", "servers")},
        }
    )


@groups.command()
@click.argument("group", shell_complete=complete_group)
@fanouts.yes_option
@cluster_command
def delete(remote: Remote, group: str, yes: bool) -> None:
    """Delete a GROUP of the proxy's own. Its sessions go on.

    The servers are told. Take its rule out of the policy too, or new sessions bring it back.

    \b
    Example:
      dgproxy groups delete rat-UTRAN --yes
    """
    if not yes:
        found = remote.one("group", name=group)
        confirm(f"Delete {found['id']}, which has {counted(found['sessions'], 'session')}?")
    remote.left_out.clear()
    result = remote.one("delete", name=group)
    sessions = counted(result["sessions"], "session")
    remote.report(result, f"Deleted {result['id']}, which had {sessions}.")
    if remote.left_out:
        raise click.exceptions.Exit(1)


def _fan_out(function: Callable[..., None]) -> Callable[..., None]:
    names = click.argument(
        "names", metavar="GROUP...", nargs=-1, required=True, shell_complete=complete_group
    )
    return names(fanouts.options(cluster_command(function)))


@groups.command()
@_fan_out
def terminate(remote: Remote, **options: Any) -> None:
    """End every session of each GROUP.

    Each client is told to end its sessions (on Gx by a RAR with Session-Release-Cause, elsewhere
    by an ASR), and its terminations go to the server as usual. No peer needs to know of groups.
    A client may agree and do nothing, so this waits until each session has ended, and after
    timeouts.grace asks about the rest. Ctrl-C cancels what has not been sent. The exit status is
    1 if any session failed or is still up, or an instance of a cluster was left out.

    \b
    Example:
      dgproxy groups terminate iot --rate 500
    """
    _command(remote, "Terminate", {"ends": True}, **options)


@groups.command()
@_fan_out
def reauth(remote: Remote, **options: Any) -> None:
    """Have every session of each GROUP re-authorized.

    Each client gets a RAR for each session, and its follow-up goes to the server as usual. Gx
    has no re-authorization, so Gx sessions are left out. Ctrl-C cancels what has not been sent.
    The exit status is 1 if any session failed, or an instance of a cluster was left out.

    \b
    Example:
      dgproxy groups reauth internet --dry-run
    """
    _command(remote, "Re-authorize", {"ends": False}, **options)


@groups.command()
@_fan_out
def refresh(remote: Remote, **options: Any) -> None:
    """Bring every session of each GROUP its server's current policy.

    On Gx the proxy asks the server with a CCR-U for each session, and passes the policy in the
    answer on in a RAR. In other applications it is the same as reauth. No peer needs to know of
    groups. A gateway's 2001 is not proof that it has applied the change.

    \b
    Example:
      dgproxy groups refresh apn-internet --rate 500
    """
    _command(remote, "Refresh", {"ends": False, "refresh": True}, **options)


def _command(
    remote: Remote,
    verb: str,
    kind: Item,
    *,
    names: tuple[str, ...],
    dry_run: bool,
    yes: bool,
    rate: float,
) -> None:
    plan = remote.one("preview", groups=names, **kind)
    unsupported = [
        f"{name.capitalize()} has no re-authorization, so {counted(count, 'session')} cannot be"
        " reached; use groups refresh"
        for name, count in plan["unsupported"].items()
    ]
    if not plan["sessions"]:
        fail(unsupported or ["the group has no session"])
    for line in unsupported:
        output.warn(line)
    if plan["unreachable"]:
        output.warn(f"{counted(plan['unreachable'], 'session')} will fail: the client is away")
    what = f"{counted(plan['sessions'], 'session')} of {', '.join(plan['groups'])}"
    if dry_run and remote.as_json:
        output.print_json(plan)
    elif dry_run:
        click.echo(f"Would {verb.lower()} {what}.")
        output.print_table(("client", "sessions"), sorted(plan["clients"].items()))
    else:
        if not yes:
            confirm(f"{verb} {what} at {counted(len(plan['clients']), 'client')}?")
        remote.left_out.clear()  # only what the command itself leaves out counts
        reply = remote.call("command", groups=names, rate=rate, **kind)
        operation = fanouts.follow(verb, reply, functools.partial(_cancel, remote))
        fanouts.report(remote, operation, reply)


def _cancel(remote: Remote, operation: Item) -> str:
    parts = [{"instance": name, "id": id} for name, id in operation.get("parts", {}).items()]
    succeeded = 0
    for part in parts or [{"id": operation["id"]}]:
        with contextlib.suppress(ControlError):  # it has just ended
            succeeded += remote.one("cancel", **part)["succeeded"]
    sessions = counted(operation["sessions"], "session")
    which = "the operation" if parts else f"operation {operation['id']}"
    return f"{which} was cancelled after {max(operation['succeeded'], succeeded):,} of {sessions}"


def _tally(counts: dict[str, int]) -> list[str]:
    return [f"{name}: {count:,}" for name, count in Counter(counts).most_common()]
