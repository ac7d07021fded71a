"""`dgproxy status`: the running proxy at a glance."""

import click

from proxy.cli import output
from proxy.cli.remote import Item, Remote, remote_command


@click.command()
@remote_command
def status(remote: Remote) -> None:
    """Show whether the proxy is ready, and what it holds.

    The exit status is 0 whenever the proxy answers, ready or not.

    \b
    Example:
      dgproxy status --json
    """
    found = remote.one("status")
    if remote.as_json:
        output.print_json(found)
        return
    restart = ", ".join(found["needs_restart"])
    output.print_fields(
        {
            "Identity": found["identity"],
            "Version": found["version"],
            "Phase": f"{found['phase']}, up {output.duration(found['uptime'])}, pid {found['pid']}",
            "Ready": [f"no: {problem}" for problem in found["problems"]] or "yes",
            "Configuration": f"{found['config']}, read {output.ago(found['reloaded'])}",
            "Reload failed": found["reload_problems"],
            "Needs a restart": restart or None,
            "Policy digest": found["policy"],
            **(_serving(found) if "sessions" in found else {}),
        }
    )


def _serving(found: Item) -> Item:
    work = found["regrouping"]
    return {
        **{
            role.capitalize(): f"{peers['open']:,} of {peers['known']:,} open"
            for role, peers in found["peers"].items()
        },
        "Sessions": f"{found['sessions']:,} open, {found['ending']:,} ending",
        "Groups": found["groups"],
        "Pending": output.counted(found["pending"], "request"),
        "Operations": [
            f"{o['id']}: {o['command']} from {o['sender']},"
            f" {o['succeeded'] + o['failed'] + o['skipped']:,} of {o['sessions']:,} sessions"
            for o in found["operations"]
        ]
        or "none running",
        "Regrouping": work
        and f"{work['examined']:,} of {work['sessions']:,} sessions examined,"
        f" {work['untold']:,} waiting for a server",
    }
