"""`dgproxy status`: the running proxy at a glance."""

import click

from proxy.cli import output
from proxy.cli.remote import Remote, cluster_command
from proxy.daemon.handler import Item


@click.command()
@cluster_command
def status(remote: Remote) -> None:
    """Show whether the proxy is ready, and what it holds.

    The exit status is 0 whenever the proxy answers, ready or not. In a cluster, a table of all
    instances follows.

    \b
    Example:
      dgproxy status --json
    """
    found = remote.one("status")
    if remote.as_json:
        output.print_json(found)
        return
    output.print_fields(
        {
            "Identity": found["identity"],
            "Cluster": found["cluster"] and _cluster(found),
            "Version": found["version"],
            "Phase": f"{found['phase']}, up {output.duration(found['uptime'])}, pid {found['pid']}",
            "Standby": _standby(found),
            "Ready": [f"no: {problem}" for problem in found["problems"]] or "yes",
            "Configuration": f"{found['config']}, read {output.ago(found['reloaded'])}",
            "Reload failed": found["reload_problems"],
            "Needs a restart": ", ".join(found["needs_restart"]) or None,
            "Policy digest": found["policy"],
            **(_serving(found) if "sessions" in found else {}),
        }
    )
    if "instances" in found:
        click.echo()
        titles = "instance", "state", "sessions", "version", "policy", "ready"
        output.print_table(titles, map(_instance, found["instances"]))


def _standby(found: Item) -> str | None:
    if found.get("standby_current"):
        return "current, so it can take over at once"
    return "not current, so a takeover loads the state" if found["phase"] == "standby" else None


def _cluster(found: Item) -> str:
    if "instances" not in found:
        return str(found["cluster"])
    instances = found["instances"]
    alive = sum(instance["state"] == "alive" for instance in instances)
    sessions = output.counted(sum(instance["sessions"] or 0 for instance in instances), "session")
    return f"{found['cluster']}: {sessions}, {alive} of {len(instances)} instances alive"


def _instance(instance: Item) -> list[output.Cell]:
    policy, problems = instance["policy"], "; ".join(instance["problems"])
    return [
        *[instance[key] for key in ("identity", "state", "sessions", "version")],
        f"{policy} (differs)" if instance["policy_differs"] else policy,
        "yes" if instance["ready"] else f"no: {problems}" if problems else "no",
    ]


def _serving(found: Item) -> Item:
    work = found["regrouping"]
    fields = {
        role.capitalize(): f"{peers['open']:,} of {peers['known']:,} open"
        for role, peers in found["peers"].items()
    }
    return fields | {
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
