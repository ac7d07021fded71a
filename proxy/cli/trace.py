"""`dgproxy trace`: watch the messages of a subscriber, a session, a group or a peer."""

import contextlib
import itertools
import json
import os
import stat
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import click

from proxy.cli import output
from proxy.cli.common import fail
from proxy.cli.remote import Remote, complete_group, complete_peer, remote_command
from proxy.cli.results import result_option
from proxy.daemon.handler import Item
from proxy.wire import describe, dictionary
from proxy.wire.dictionary import Definition

Sink = Callable[[Item, bytes], None]


@click.command()
@click.option("--imsi", metavar="DIGITS", help="The sessions of this IMSI.")
@click.option("--msisdn", metavar="DIGITS", help="The sessions of this MSISDN.")
@click.option("--session", metavar="SESSION-ID", help="A session, and commands for its groups.")
@click.option(
    "--group",
    metavar="GROUP",
    shell_complete=complete_group,
    help="A group's sessions, and the messages that name it.",
)
@click.option(
    "--peer", metavar="PEER", shell_complete=complete_peer, help="A peer's link; may be a glob."
)
@result_option("The answers with this result, each after its request.")
@click.option(
    "--write",
    "-w",
    "path",
    type=click.Path(path_type=Path, allow_dash=True, readable=False),
    metavar="FILE",
    help="Write a pcap that Wireshark opens; - is standard output.",
)
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N messages.")
@remote_command
def trace(remote: Remote, path: Path | None, count: int | None, **sought: str | None) -> None:
    """Show messages as they pass, until Ctrl-C.

    A message must fit each filter that is given. Traffic never waits for a trace: what this
    command cannot take in time is dropped from it, and counted.

    \b
    Example:
      dgproxy trace --imsi 001010000000042
      dgproxy trace --group internet --result 5030 --count 20
      dgproxy trace --peer pcrf1.example.net --write pcrf1.pcap
    """
    # An older proxy refuses a filter that it does not know, even an empty one.
    given = {name: value for name, value in sought.items() if value is not None}
    if not given:
        filters = "--imsi, --msisdn, --session, --group, --peer or --result"
        raise click.UsageError(f"Give {filters}; --peer '*' is everything.")
    if path and remote.as_json:
        raise click.UsageError("Give --write or --json, not both.")
    if str(path) == "-" and sys.stdout.isatty():
        raise click.UsageError("A pcap is not for a terminal; name a file, or use a pipe.")
    taken = dropped = 0

    def messages(reply: Iterator[Item]) -> Iterator[Item]:
        nonlocal dropped
        for item in reply:
            if "dropped" in item:
                dropped += item["dropped"]
                output.warn(f"{output.counted(item['dropped'], 'message')} dropped from the trace")
            else:
                yield item

    with contextlib.closing(remote.call("trace", **given)) as reply:
        first = next(reply)
        declared, note = first["avps"], first.get("note", "")
        with (
            _capture(path) if path else _printer(declared, remote.as_json) as sink,
            contextlib.suppress(KeyboardInterrupt),
        ):
            click.echo(f"Tracing. Ctrl-C stops it. {note}".rstrip(), err=True)
            for item in itertools.islice(messages(reply), count):
                sink(item, bytes.fromhex(item["data"]))
                taken += 1
    click.echo(f"{output.counted(taken, 'message')} traced, {dropped:,} dropped.", err=True)


@contextlib.contextmanager
def _printer(declared: list[list[Any]], as_json: bool) -> Iterator[Sink]:
    avps = [Definition(key, name, kind, dict(values)) for key, name, kind, values in declared]
    names = dictionary.standard().extended(avps)

    def print_json(item: Item, data: bytes) -> None:
        where = {key: item[key] for key in ("time", "direction", "peer")}
        click.echo(json.dumps(where | describe.describe(data, names)))

    def print_text(item: Item, data: bytes) -> None:
        when = datetime.fromtimestamp(item["time"], UTC).strftime("%H:%M:%S.%fZ")
        way = "from" if item["direction"] == "in" else "to"
        click.secho(f"{when} {way} {item['peer'] or item['remote']}", bold=True)
        click.echo(describe.render(data, names) + "\n")

    yield print_json if as_json else print_text


@contextlib.contextmanager
def _capture(path: Path) -> Iterator[Sink]:
    from proxy.cli.pcap import Capture

    def write(item: Item, data: bytes) -> None:
        ends = item["link"], item["local"], item["remote"]
        capture.write(item["time"], *ends, item["direction"] == "in", data)

    try:
        with contextlib.nullcontext(sys.stdout.buffer) if str(path) == "-" else _open(path) as file:
            capture = Capture(file)
            yield write
    except BrokenPipeError:
        raise  # the reader has had enough, and click ends quietly
    except OSError as error:
        fail([f"cannot write {path}: {error.strerror}"])


def _open(path: Path) -> BinaryIO:
    """For its owner alone: a capture has subscribers' identities and credentials in it."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.fchmod(descriptor, 0o600)
    return open(descriptor, "wb")
