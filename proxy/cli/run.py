import gc
import signal
from pathlib import Path

import click

from proxy.cli.common import config_option, fail, load_or_exit


@click.command()
@config_option
def run(config_path: Path) -> None:
    """Run the proxy until SIGTERM or Ctrl-C.

    \b
    Example:
      dgproxy run --config dgproxy.toml
    """
    # Before the slow imports: an early SIGHUP waits for the reload handler, and never kills.
    signal.signal(signal.SIGHUP, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    gc.disable()  # they make no garbage

    import trio

    from proxy.daemon import service
    from proxy.daemon.net import certificates

    gc.freeze()
    gc.enable()
    config, policy = load_or_exit(config_path)
    if problems := certificates.problems(config):
        fail(f"{config_path}: {problem}" for problem in problems)
    trio.run(service.run, config_path, config, policy)
