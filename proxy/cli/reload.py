"""`dgproxy reload`: have the running proxy read its files again."""

from collections.abc import Iterator

import click

from proxy.cli import output
from proxy.cli.common import fail
from proxy.cli.output import counted
from proxy.cli.remote import Remote, rate_option, remote_command
from proxy.daemon.handler import Item

_ENDINGS = {
    "stalled": "a server has yet to confirm the groups of {untold}; the proxy goes on trying",
    "replaced": "a later `reload --now` has taken the regrouping over",
    "stopped": "the proxy stopped serving before every session was regrouped",
}


@click.command()
@click.option("--dry-run", is_flag=True, help="Say what would change, and change nothing.")
@click.option("--now", is_flag=True, help="Regroup live sessions now, not on their next request.")
@rate_option("With --now: regroup N sessions")
@remote_command
def reload(remote: Remote, dry_run: bool, now: bool, rate: float) -> None:
    """Apply the configuration, the policy and the certificates.

    All of it applies or none does, and no link whose settings are unchanged is dropped. Keys
    that need a restart keep their values, and are named. SIGHUP does the same as a plain reload.

    \b
    Example:
      dgproxy reload --dry-run
      dgproxy reload --now --rate 1000
    """
    if rate and not now:
        raise click.UsageError("--rate needs --now.")
    reply = remote.call("dry_run") if dry_run else remote.call("reload", now=now, rate=rate)
    report = next(reply)
    if not remote.as_json:
        _print_report(report, dry_run)
    if dry_run:
        _forecast(remote, report, reply)
        return
    work = _follow(reply)
    if remote.as_json:
        output.print_json(report | {"regrouping": work})
    elif work:
        changed = f"{work['changed']:,} of {counted(work['sessions'], 'session')}"
        click.echo(f"Regrouped {changed}{_at_servers(work)}.")
    elif any(change.startswith("group rule") for change in report["changes"]):
        click.echo("Live sessions regroup on their next request, or with `dgproxy reload --now`.")
    if work and work["state"] != "done":
        ending = _ENDINGS[work["state"]].format(untold=counted(work["untold"], "session"))
        fail([f"the new settings are in force, but {ending}"])


def _at_servers(work: Item) -> str:
    told, unaccepted = work["told"], work.get("unaccepted", 0)
    confirmed = f"; the servers have confirmed {told:,}" if told else ""
    only_here = f"; no server has accepted the groups of {unaccepted:,}" if unaccepted else ""
    return confirmed + only_here


def _print_report(report: Item, dry_run: bool) -> None:
    if dry_run:
        lead = f"{report['config']} is valid. A reload would change"
    else:
        lead = f"Reloaded {report['config']}, which changed"
    click.echo(lead + (":" if report["changes"] else " nothing."))
    for change in report["changes"]:
        click.echo(f"  {change}")
    for key in report["needs_restart"]:
        output.warn(f"{key} needs a restart, and keeps its old value until then")
    for rule in report["new_sessions_only"]:
        cause = "it reads an AVP that was not kept for the live ones"
        output.warn(f'the rule "{rule}" applies to new sessions only: {cause}')
    for warning in report["warnings"]:
        output.warn(warning)


def _forecast(remote: Remote, report: Item, groups: Iterator[Item]) -> None:
    found = sorted(groups, key=lambda group: group["id"])
    if remote.as_json:
        output.print_json(report | {"groups": found})
    elif found:
        rows = ((group["id"], group["join"], group["leave"]) for group in found)
        output.print_table(("group", "would join", "would leave"), rows)
    else:
        click.echo("No live session would join or leave a group.")


def _follow(reply: Iterator[Item]) -> Item | None:
    """The last state of the regrouping, if there is one."""
    work = None
    try:
        with output.progress() as show:
            for work in reply:
                show("Sessions examined", work["examined"], work["sessions"])
                show("Servers told", work["told"], work["told"] + work["untold"])
    except KeyboardInterrupt:
        fail(["interrupted; the proxy goes on regrouping, as `dgproxy status` shows"])
    return work
