"""`dgproxy completion`: the script that makes a shell complete commands, groups and peers."""

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the completion script for a shell.

    It completes commands and options, and the running proxy's groups and peers.

    \b
    Example:
      source <(dgproxy completion bash)
      dgproxy completion fish > ~/.config/fish/completions/dgproxy.fish
    """
    script = get_completion_class(shell)
    assert script is not None
    click.echo(script(context.find_root().command, {}, "dgproxy", "_DGPROXY_COMPLETE").source())
