"""What the commands that send a request for each session share."""

import itertools
import signal
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Final

import click

from proxy.cli import output
from proxy.cli.common import fail
from proxy.cli.output import counted
from proxy.cli.remote import Remote, rate_option
from proxy.cli.results import result_text
from proxy.daemon.handler import Item
from proxy.wire import codes

_FAILURES_SHOWN: Final = 20

yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask for confirmation.")


def options(function: Callable[..., None]) -> Callable[..., None]:
    dry_run = click.option("--dry-run", is_flag=True, help="Count the sessions, and send nothing.")
    return dry_run(yes_option(rate_option("Send N requests")(function)))


def follow(title: str, reply: Iterator[Item], interrupted: Callable[[Item], str]) -> Item:
    """Returns the operation's last summary. On Ctrl-C it fails with what `interrupted` says."""
    # The command starts with this first call, and cannot be cancelled until its id is known.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        try:
            operation = next(reply)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        with output.progress() as show_progress:
            while operation["state"] == "running":
                done = operation["succeeded"] + operation["failed"] + operation["skipped"]
                show_progress(title, done, operation["sessions"])
                operation = next(reply)
    except KeyboardInterrupt:
        fail([interrupted(operation)])
    return operation


def report(
    remote: Remote, operation: Item, failures: Iterator[Item], around: Item | None = None
) -> None:
    """Exits with 1 unless all went well. In JSON, `around` has it as its `operation`."""
    if remote.as_json:
        whole = operation | {"failures": list(failures), "unreached": sorted(remote.left_out)}
        output.print_json(whole if around is None else around | {"operation": whole})
    else:
        counts = ", ".join(f"{count:,} {word}" for word, count in _outcome(operation).items())
        took = f"{operation['state']} in {operation['seconds']:.1f} s"
        instances = len(operation.get("parts", ()))
        which = f"on {counted(instances, 'instance')}" if instances else operation["id"]
        click.echo(f"Operation {which} {took}: {counts}.")
        rows = (
            (failure["session"], _why(failure))
            for failure in itertools.islice(failures, _FAILURES_SHOWN)
        )
        output.print_table(("failed session", "result"), rows)
        for result, count in Counter(failure["result"] for failure in failures).most_common():
            click.echo(f"and {count:,} more with result {result}")
    if operation["failed"] or operation["state"] != "done" or remote.left_out:
        raise click.exceptions.Exit(1)


def _why(failure: Item) -> str:
    still_up = failure["result"] == codes.SUCCESS
    return (
        "2001 the client agreed, but the session is still up" if still_up else result_text(failure)
    )


def _outcome(operation: Item) -> dict[str, int]:
    counts = {key: operation[key] for key in ("succeeded", "failed", "skipped")}
    if operation["command"] == "refresh":
        got, none = operation["with_policy"], operation["without_policy"]
        asked = counts.pop("succeeded") - got - none
        prompted = {"told to re-authorize": asked} if asked else {}
        return {"got policy": got, "got none from the server": none, **prompted, **counts}
    if operation["command"] != "terminate" or "still_up" not in operation:  # an older proxy's
        return counts
    ended, still_up = counts.pop("succeeded"), operation["still_up"]
    return {"ended": ended, "still up": still_up, **counts, "failed": counts["failed"] - still_up}
