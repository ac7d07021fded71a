from pathlib import Path

import click
import trio

from proxy.admin import service
from proxy.cli.common import config_option, fail, load_or_exit
from proxy.config.errors import ConfigError
from proxy.store.base import StoreError


@click.command()
@config_option
def run(config_path: Path) -> None:
    """Run the proxy until SIGTERM or Ctrl-C.

    \b
    Example:
      dgproxy run --config dgproxy.toml
    """
    config, policy = load_or_exit(config_path)
    try:
        trio.run(service.run, config_path, config, policy)
    except ConfigError as error:
        fail(error.problems)
    except StoreError as error:
        fail([str(error)])
