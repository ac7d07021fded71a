"""`dgproxy init`: a first configuration and policy."""

import os
import shlex
from pathlib import Path

import click

from proxy.cli.common import fail
from proxy.cli.presets import GENERAL, PRESETS


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), default=".")
@click.option(
    "--for",
    "product",
    type=click.Choice(sorted(PRESETS), case_sensitive=False),
    help="Write settings that are safe with this core, and say what to change in it.",
)
def init(folder: Path, product: str | None) -> None:
    """Write a commented dgproxy.toml and policy.toml.

    They go into FOLDER, by default the current one. If either file exists, nothing is written.

    \b
    Example:
      dgproxy init /etc/dgproxy
      dgproxy init --for open5gs
    """
    config = folder / "dgproxy.toml"
    preset = PRESETS[product] if product else GENERAL
    files = {config: preset.configuration, folder / "policy.toml": preset.policy}
    if taken := [path for path in files if os.path.lexists(path)]:
        fail(f"{path} already exists; move it away, or name another folder" for path in taken)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
            click.echo(f"wrote {path}")
    except OSError as error:
        fail([f"cannot write to {folder}: {error.strerror}"])
    click.echo(f"{preset.advice} dgproxy run --config {shlex.quote(str(config))}")
