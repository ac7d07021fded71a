"""`dgproxy check`: everything that can be known to be wrong before the proxy starts."""

from fnmatch import fnmatchcase
from pathlib import Path

import click

from proxy.cli import output
from proxy.cli.common import config_option, fail, load_or_exit
from proxy.config import checks
from proxy.config.schema import Client
from proxy.daemon.net import certificates, sctp
from proxy.daemon.store import opening, usage_log


@click.command()
@config_option
def check(config_path: Path) -> None:
    """Check the configuration, the policy, the certificates and the files that they name.

    It changes nothing and opens no connection. Warnings alone leave the exit status 0.

    \b
    Example:
      dgproxy check --config /etc/dgproxy/dgproxy.toml
    """
    config, policy = load_or_exit(config_path)
    problems = certificates.problems(config) + opening.problems(config) + usage_log.problems(config)
    problems += sctp.problems([*config.listen, *config.client, *config.server])
    warnings = checks.warnings(config) + ([] if problems else certificates.warnings(config))
    counts = {
        "group rule": len(policy.rules),
        "translation": policy.translations,
        "permit": len(policy.permits),
        "join": len(policy.joins),
    }
    if config.policy and not any(counts.values()):
        warnings.append(f"the policy in {config.policy} is empty")
    warnings += [
        f"the [[join]] for {name} fits no [[client]]"
        for join in policy.joins
        for name in join.peers.patterns
        if not any(_may_be(name, client) for client in config.client)
    ]
    for warning in warnings:
        output.warn(f"{config_path}: {warning}")
    if problems:
        fail(f"{config_path}: {problem}" for problem in problems)
    peers = {"client": len(config.client), "server": len(config.server)}
    counts = {"listener": len(config.listen), **peers, **counts}
    summary = "".join(f", {n} {noun}{'s' * (n != 1)}" for noun, n in counts.items() if n)
    cluster = f" in the cluster {config.cluster}" if config.cluster else ""
    click.echo(f"{config_path} is valid: {config.identity}{cluster}{summary}")


def _may_be(name: str, client: Client) -> bool:
    """Either may be a glob, and an agent speaks for any name."""
    identity = client.identity.lower()
    both = all(any(sign in each for sign in "*?[") for each in (name, identity))
    return client.agent or both or fnmatchcase(name, identity) or fnmatchcase(identity, name)
