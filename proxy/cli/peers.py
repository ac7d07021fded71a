"""`dgproxy peers`: the clients and servers, and taking one out of service."""

import time

import click

from proxy.cli import output
from proxy.cli.remote import Remote, complete_peer, default_to, remote_command
from proxy.daemon.handler import Item

_TITLES = ("peer", "role", "state", "for", "transport", "address", "groups", "sessions", "pending")


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@remote_command
def peers(remote: Remote) -> None:
    """List the peers, or disable or enable one.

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
    output.print_table(_TITLES, map(_row, found), "No peer has connected yet.")
    errors = [peer for peer in found if peer["error"] and peer["state"] != "disabled"]
    if errors:
        click.echo()
        output.print_table(("peer", "last error"), [(p["identity"], p["error"]) for p in errors])


@peers.command()
@click.argument("peer", shell_complete=complete_peer)
@remote_command
def disable(remote: Remote, peer: str) -> None:
    """Disconnect PEER and keep it out.

    Its sessions stay. This lasts through reloads, until `peers enable` or a restart.

    \b
    Example:
      dgproxy peers disable pcrf1.example.net
    """
    _switch(remote, peer, enabled=False)


@peers.command()
@click.argument("peer", shell_complete=complete_peer)
@remote_command
def enable(remote: Remote, peer: str) -> None:
    """Let a disabled PEER connect again.

    \b
    Example:
      dgproxy peers enable pcrf1.example.net
    """
    _switch(remote, peer, enabled=True)


def _switch(remote: Remote, peer: str, *, enabled: bool) -> None:
    result = remote.one("enable", name=peer, enabled=enabled)
    remote.report(result, f"{result['identity']} is {'enabled' if enabled else 'disabled'}.")


def _row(peer: Item) -> list[output.Cell]:
    return [
        peer["identity"],
        peer["role"],
        peer["state"],
        output.duration(time.time() - peer["since"]),
        peer["transport"],
        peer["address"],
        ",".join(f"{name}:{value}" for name, value in peer["capability"].items()),
        peer["sessions"],
        peer["pending"],
    ]
