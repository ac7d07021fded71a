"""What the commands share. It loads quickly, so the reader is imported only when it is needed."""

import contextlib
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import click

from proxy.config.document import Document
from proxy.config.errors import ConfigError

if TYPE_CHECKING:
    from proxy.config.schema import Config
    from proxy.policy.policy import Policy

config_option = click.option(
    "--config",
    "-c",
    "config_path",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    envvar="DGPROXY_CONFIG",
    show_envvar=True,
    default="dgproxy.toml",
    show_default=True,
    help="The configuration file.",
)


def fail(problems: Iterable[str]) -> NoReturn:
    """Print each problem on a line of its own, and exit with status 1."""
    for problem in problems:
        click.echo(f"error: {problem}", err=True)
    raise click.exceptions.Exit(1)


def load_or_exit(path: Path) -> tuple["Config", "Policy"]:
    from proxy.config import reader

    try:
        return reader.load(path)
    except ConfigError as error:
        if error.problems[0] == f"{path}: cannot read the file: No such file or directory":
            advice = "name one with --config, or run `dgproxy init`"
            raise ConfigError(f"{path}: no such file; {advice}") from None
        raise


def control_path(path: Path) -> Path:
    """The control socket of this configuration, however broken the rest of the file is."""
    document = Document.read(path)
    control = (document.data or {}).get("control")
    if document.data is None:
        top = re.split(r"(?m)^[ \t]*\[", document.text)[0]
        if line := re.search(r"""(?m)^[ \t]*["']?control["']?[ \t]*=.*""", top):
            with contextlib.suppress(ValueError):
                control = tomllib.loads(line[0]).get("control")
    name = str(control).strip() if isinstance(control, str | int) else ""
    return path.absolute().parent / (name or "control.sock")
