"""`dgproxy sessions`: list them, or find one and see what each side knows of it."""

import contextlib
import itertools
from collections.abc import Iterable

import click

from proxy.cli import output
from proxy.cli.common import fail
from proxy.cli.overrides import effect
from proxy.cli.remote import Remote, cluster_command, complete_group, complete_peer
from proxy.daemon.handler import Item

_TITLES = ("session", "app", "state", "imsi", "address", "groups")
_SUBSCRIBER = {
    "imsi": "IMSI",
    "msisdn": "MSISDN",
    "user": "User",
    "apn": "APN",
    "rat": "RAT",
    "plmn": "PLMN",
    "address": "Address",
    "prefix": "IPv6 prefix",
}


@click.command()
@click.option("--id", metavar="SESSION-ID", help="The session with this Session-Id.")
@click.option("--imsi", metavar="DIGITS", help="The sessions of this IMSI.")
@click.option("--msisdn", metavar="DIGITS", help="The sessions of this MSISDN.")
@click.option("--address", metavar="IP", help="The sessions with this IPv4 or IPv6 address.")
@click.option("--group", metavar="GROUP", shell_complete=complete_group, help="A group's members.")
@click.option("--server", metavar="HOST", shell_complete=complete_peer, help="A server's sessions.")
@click.option("--client", metavar="HOST", shell_complete=complete_peer, help="A client's sessions.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Stop after N sessions.")
@cluster_command
def sessions(remote: Remote, limit: int | None, **sought: str | None) -> None:
    """List or find sessions.

    A search by id, IMSI, MSISDN or address shows each session in full, with the client's view
    and the server's, and exits 1 if it finds none. Options combine.

    \b
    Example:
      dgproxy sessions --imsi 001010000000042
      dgproxy sessions --group internet --limit 20
    """
    # Only what is given, since an instance of an older release knows fewer options.
    sought = {name: value for name, value in sought.items() if value is not None}
    is_search = bool(sought.keys() - {"group", "server", "client"})
    with contextlib.closing(remote.call("sessions", **sought)) as reply:
        first = list(itertools.islice(reply, 1))
        found = itertools.islice(itertools.chain(first, reply), limit)
        if remote.as_json:
            output.print_json_list(found)
        elif is_search:
            _print_each(found)
        else:
            own = remote.group_owner() + ";"
            rows = (_row(item, own) for item in found)
            output.print_table(_TITLES, rows, "No sessions.", spare=("state", "app", "address"))
    if is_search and not first:
        fail(["no session matches"])


def _row(session: Item, own: str) -> list[output.Cell]:
    who = session["subscriber"]
    groups = {group.removeprefix(own) for view in session["groups"].values() for group in view}
    return [
        session["id"],
        session["application"],
        session["state"],
        who.get("imsi"),
        who.get("address") or who.get("prefix"),
        ",".join(sorted(groups)),
    ]


def _override(override: Item) -> str:
    state = ": ".join(filter(None, [override["state"], override["reason"]]))
    return f"{override['id']}, {effect(override)} ({state})"


def _print_each(found: Iterable[Item]) -> None:
    for position, session in enumerate(found):
        if position:
            click.echo()
        fields: Item = {
            "Session": session["id"],
            "Instance": session.get("instance"),
            "Application": session["application"],
            "State": f"{session['state']}, last active {output.ago(session['seen'])}",
            **{title: session["subscriber"].get(key) for key, title in _SUBSCRIBER.items()},
            "Policy wants": session["groups"]["wanted"] or "no group",
            "Overrides": [_override(override) for override in session.get("overrides", ())],
        }
        numbers = session["request_numbers"]
        for side in "client", "server":
            host, hop = session[side], session["next_hops"][side]
            fields[side.capitalize()] = [
                host if hop == host.lower() else f"{host}, through {hop}",
                *([f"  CC-Request-Number {numbers[side]}"] if numbers else []),
                *([f"  in {group}" for group in session["groups"][side]] or ["  in no group"]),
            ]
        output.print_fields(fields)
