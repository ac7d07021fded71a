"""`dgproxy state`: backups, and moving between stores."""

import base64
import contextlib
import sys
from pathlib import Path

import click
import trio

from proxy.cli.common import config_option, fail, load_or_exit
from proxy.cli.output import counted
from proxy.cli.remote import Remote, remote_command
from proxy.config.schema import Config
from proxy.daemon.control.client import call
from proxy.daemon.handler import ControlError
from proxy.daemon.store import archive, transfer

_file = click.argument("file", type=click.Path(path_type=Path, readable=False, allow_dash=True))


@click.group()
def state() -> None:
    """Back up sessions and groups, restore them, or move them to another store.

    \b
    Example:
      dgproxy state export backup.dgstate
    """


@state.command("export")
@_file
@config_option
def export(file: Path, config_path: Path) -> None:
    """Write all sessions and groups to FILE, whether or not the proxy is running.

    FILE holds subscriber data, so only its owner can read it. An earlier export of that name is
    replaced once the new one is complete. - is standard output.

    \b
    Example:
      dgproxy state export backup.dgstate
    """
    config, _ = load_or_exit(config_path)
    target = None if str(file) == "-" else file
    if target is None and sys.stdout.isatty():
        fail(["an export is not text; send it to a file or a pipe"])
    if (sessions := _from_proxy(config, target)) is None:
        sessions = trio.run(_from_store, config, target)
    where = target or "standard output"
    click.echo(f"exported {counted(sessions, 'session')} to {where}", err=target is None)


@state.command("import")
@_file
@click.option("--replace", is_flag=True, help="Discard the sessions that the store has.")
@config_option
def import_(file: Path, replace: bool, config_path: Path) -> None:
    """Fill the store from FILE. No proxy may be using the store.

    If anything fails, the store stays as it was. - is standard input.

    \b
    Example:
      dgproxy state import backup.dgstate --config redis.toml
    """
    config, _ = load_or_exit(config_path)
    source = archive.Archive(Path("/dev/stdin") if str(file) == "-" else file)
    if source.identity.lower() != config.identity.lower():  # it is part of every group's id
        fail([f"{file} holds the state of {source.identity!r}, not of {config.identity!r}"])
    trio.run(transfer.replace, config, source.batches(), replace)
    click.echo(f"imported {counted(source.sessions, 'session')} from {file}")


@state.command()
@click.argument("identity")
@remote_command
def forget(remote: Remote, identity: str) -> None:
    """Take an instance that is gone for good out of the cluster.

    Run it beside an instance that serves. Group commands no longer report the sessions of
    IDENTITY as failed, and clients no longer find them. They stay in Redis, and the instance
    joins with them if it is started again.

    \b
    Example:
      dgproxy state forget proxy3.example.net
    """
    gone = remote.one("forget", instance=identity)
    left = f"its keys {gone['keys']} stay in Redis, with {counted(gone['sessions'], 'session')}"
    remote.report(gone, f"forgot {gone['identity']}; {left}")


def _from_proxy(config: Config, file: Path | None) -> int | None:
    """How many sessions it wrote, or None if no proxy serves here."""
    items = call(config.control, "export")
    try:
        header = next(items)
    except ControlError:
        return None  # the store says so if it is in use after all
    sessions = 0
    with archive.writing(file, header["identity"], header["format"]) as write:
        for item in items:
            frame = base64.b64decode(item["batch"])
            sessions += archive.count(frame)
            write(frame)
    return sessions


async def _from_store(config: Config, file: Path | None) -> int:
    sessions = 0
    with archive.writing(file, config.identity) as write:
        async with contextlib.aclosing(transfer.read(config)) as batches:
            async for batch in batches:
                sessions += len(batch.sessions)
                write(archive.encode(batch))
    return sessions
