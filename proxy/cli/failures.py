"""`dgproxy failures`: the requests that were lately rejected, refused or not answered."""

import fnmatch
from collections.abc import Iterator
from typing import Final

import click

from proxy.cli import output
from proxy.cli.records import Record, phrases, print_records
from proxy.cli.remote import Remote, cluster_command, complete_peer
from proxy.cli.results import result_option, result_text
from proxy.config.errors import nearest, shown
from proxy.daemon.handler import Item
from proxy.policy import identifiers

_SHOWN: Final = 20
_TITLES: Final = ("when", "subscriber", "request", "result")


@click.command()
@click.option("--imsi", metavar="DIGITS", help="Those of this IMSI.")
@click.option("--msisdn", metavar="DIGITS", help="Those of this MSISDN.")
@click.option(
    "--peer",
    metavar="PEER",
    shell_complete=complete_peer,
    help="Those from, to or decided by this host; may be a glob.",
)
@result_option("Those with this result, such as 5030 or USER_UNKNOWN.")
@click.option(
    "--limit",
    type=click.IntRange(1),
    metavar="N",
    help=f"Only the last N.  [default: {_SHOWN}; all with --json]",
)
@cluster_command
def failures(remote: Remote, limit: int | None, **sought: str | None) -> None:
    """List the requests that have failed lately, and why.

    A request has failed if a peer has answered it with an error, if no answer has come, or if the
    proxy has refused it. The newest is last. Options combine.

    \b
    Example:
      dgproxy failures --imsi 001010000000042
      dgproxy failures --peer pcrf1.example.net --result UNABLE_TO_DELIVER
    """
    limit = limit and min(limit, 1 << 31)  # other instances take no larger number
    if remote.as_json:
        output.print_json_list(reversed(list(remote.call("failures", limit=limit, **sought))))
        return
    found = list(remote.call("failures", limit=limit or _SHOWN + 1, **sought))
    if not found:
        is_search = any(value is not None for value in sought.values())
        click.echo(f"No recent failure{' matches' if is_search else 's'}.", err=True)
        for doubt in filter(None, _doubts(remote, sought)):
            output.warn(doubt)
        return
    print_records(_TITLES, [_record(item) for item in reversed(found[: limit or _SHOWN])])
    if limit is None and len(found) > _SHOWN:
        click.echo(f"These are the last {_SHOWN}; --limit N shows more.", err=True)


def _doubts(remote: Remote, sought: dict[str, str | None]) -> Iterator[str]:
    """So that a mistyped filter does not read as good news."""
    for key, kind in ("imsi", identifiers.IMSI), ("msisdn", identifiers.MSISDN):
        if number := sought[key]:
            yield kind.doubt(kind.forms(number)[0])
    if peer := sought["peer"]:
        known = [each["identity"] for each in Remote(remote.config_path).call("peers")]
        if not fnmatch.filter(map(str.lower, known), peer.lower()):
            yield f"no peer has the name {shown(peer)}{nearest(peer, known)}"


def subscriber_text(item: Item) -> str | None:
    who = item["subscriber"]
    msisdn = "msisdn" in who and "+" + who["msisdn"].removeprefix("+")
    return who.get("imsi") or msisdn or who.get("user") or None


def _record(failure: Item) -> Record:
    request = f"{failure['application']} {failure['command']}"
    result = result_text(failure) if failure["result"] else "none"
    cells = output.ago(failure["time"]), subscriber_text(failure), request, result
    reason = failure["reason"].split()
    decision = ["decided by", failure["decided_by"] + ":" * bool(reason), *reason]
    way = ["from", failure["sender"], *_labelled("to", failure["peer"])]
    about = phrases(
        _labelled("session", failure["session"]),
        _labelled("APN", failure["subscriber"].get("apn")),
        _labelled("operation", failure["operation"]),
    )
    return Record(cells, [decision, phrases(way, _labelled("at", failure.get("instance"))), about])


def _labelled(label: str, value: object) -> list[str]:
    return [label, str(value)] if value else []
