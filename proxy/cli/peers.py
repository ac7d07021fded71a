"""`dgproxy peers`: the clients and servers, and taking one out of service."""

import time

import click

from proxy.cli import output
from proxy.cli.output import counted
from proxy.cli.remote import Remote, cluster_command, complete_peer, default_to, remote_command
from proxy.daemon.handler import Item

_TITLES = ("peer", "role", "state", "for", "transport", "address", "groups", "sessions", "pending")
_SPARE = ("transport", "pending", "address", "for")


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@remote_command
def peers(remote: Remote) -> None:
    """List the peers, or drain, disable or enable one.

    GROUPS says for each application whether the peer is aware of session groups.

    \b
    Example:
      dgproxy peers
    """
    default_to(list_)


@peers.command("list")
@remote_command
def list_(remote: Remote) -> None:
    """List the peers. This is the default.

    \b
    Example:
      dgproxy peers list --json
    """
    found = list(remote.call("peers"))
    if remote.as_json:
        output.print_json_list(found)
        return
    output.print_table(_TITLES, map(_row, found), "No peer has connected yet.", _SPARE)
    reports = [
        (peer["identity"], each["application"], each["about"], f"{each['reduction']}%", _left(each))
        for peer in found
        for each in peer.get("overload", ())
    ]
    if reports:
        click.echo()
        output.print_table(("peer", "app", "overloaded", "reduction", "for another"), reports)
    errors = [peer for peer in found if peer["error"] and peer["state"] != "disabled"]
    if errors:
        click.echo()
        output.print_table(("peer", "last error"), [(p["identity"], p["error"]) for p in errors])


@peers.command()
@click.argument("server", shell_complete=complete_peer)
@cluster_command
def drain(remote: Remote, server: str) -> None:
    """Send SERVER no new sessions, and show how many it still has.

    Its sessions go on until they end. It still gets a new one that names it as Destination-Host,
    or that no other server can take. This lasts through restarts, until `peers enable`.

    \b
    Example:
      dgproxy peers drain pcrf1.example.net
    """
    result = remote.one("drain", name=server, draining=True)
    name = result["identity"]
    remote.report(result, f"{name} is draining, and has {counted(result['sessions'], 'session')}.")
    if result["irreplaceable"]:
        output.warn(f"no other server that is up can stand in, so {name} still gets new sessions")
    if remote.left_out:
        raise click.exceptions.Exit(1)


@peers.command()
@click.argument("peer", shell_complete=complete_peer)
@click.option("--dry-run", is_flag=True, help="Say how many sessions it would strand.")
@remote_command
def disable(remote: Remote, peer: str, dry_run: bool) -> None:
    """Disconnect PEER and keep it out.

    Its sessions stay, but their requests fail unless another server of its pool is up. This
    lasts through reloads, until `peers enable` or a restart.

    \b
    Example:
      dgproxy peers disable pcrf1.example.net
    """
    # A proxy of version 1.0 knows no dry run, and counts nothing.
    result = remote.one("enable", name=peer, enabled=False, **{"dry_run": True} if dry_run else {})
    name, stranded = result["identity"], counted(result.get("stranded", 0), "session")
    done = f"{name} is disabled" + (f", which strands {stranded}." if "stranded" in result else ".")
    remote.report(result, f"Disabling {name} would strand {stranded}." if dry_run else done)


@peers.command()
@click.argument("peer", shell_complete=complete_peer)
@cluster_command
def enable(remote: Remote, peer: str) -> None:
    """Put a PEER that is disabled or draining back into service.

    \b
    Example:
      dgproxy peers enable pcrf1.example.net
    """
    if "rules" in remote.status:  # a proxy of version 1.0 has no such key, and cannot drain
        remote.one("drain", name=peer, draining=False)
    remote.local = False  # which only the commands that can cover a cluster take
    result = remote.one("enable", name=peer, enabled=True)
    remote.report(result, f"{result['identity']} is enabled.")


def _left(report: Item) -> str:
    return output.duration(max(report["expires"] - time.time(), 0))


def _row(peer: Item) -> list[output.Cell]:
    return [
        peer["identity"],
        peer["role"],
        "draining" if peer.get("draining") and peer["state"] == "open" else peer["state"],
        output.duration(time.time() - peer["since"]),
        peer["transport"],
        peer["address"],
        ",".join(f"{name}:{value}" for name, value in peer["capability"].items()),
        peer["sessions"],
        peer["pending"],
    ]
