"""`dgproxy check`: everything that can be known to be wrong before the proxy starts."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click

from proxy.cli import output
from proxy.cli.common import config_option, fail, load_or_exit
from proxy.cli.output import counted
from proxy.config import checks
from proxy.config.errors import ConfigError
from proxy.config.schema import Client, Config
from proxy.daemon import credentials
from proxy.daemon.net import certificates, sctp
from proxy.daemon.store import opening, usage_log
from proxy.policy.policy import Policy


@click.command()
@config_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def check(config_path: Path, as_json: bool) -> None:
    """Check the configuration, the policy, the certificates and the files that they name.

    It changes nothing and opens no connection. Warnings alone leave the exit status 0.

    \b
    Example:
      dgproxy check --config /etc/dgproxy/dgproxy.toml
    """
    try:
        report = _report(config_path, *load_or_exit(config_path))
    except ConfigError as error:
        report = {"problems": error.problems, "warnings": []}
    if as_json:
        output.print_json({"config": str(config_path), "valid": not report["problems"], **report})
        raise click.exceptions.Exit(1 if report["problems"] else 0)
    for warning in report["warnings"]:
        output.warn(warning)
    if report["problems"]:
        fail(report["problems"])
    counts = [counted(n, noun.replace("_", " ")[:-1]) for noun, n in report["counts"].items() if n]
    cluster = f" in the cluster {report['cluster']}" if report["cluster"] else ""
    click.echo(", ".join([f"{config_path} is valid: {report['identity']}{cluster}", *counts]))


def _report(path: Path, config: Config, policy: Policy) -> dict[str, Any]:
    problems = certificates.problems(config) + opening.problems(config) + usage_log.problems(config)
    problems += sctp.problems([*config.listen, *config.client, *config.server])
    warnings = checks.warnings(config) + ([] if problems else certificates.warnings(config))
    try:
        warnings += credentials.load(config.api).warnings if config.api else []
    except ConfigError as error:
        problems += error.problems
    counts = {
        "group_rules": len(policy.rules),
        "translations": policy.translations,
        "permits": len(policy.permits),
        "joins": len(policy.joins),
        "routes": len(policy.routes.each),
        "rewrites": len(policy.rewrites.each),
    }
    if config.policy and not any(counts.values()):
        warnings.append(f"the policy in {config.policy} is empty")
    warnings += [
        f"the [[join]] for {name} fits no [[client]]"
        for join in policy.joins
        for name in join.peers.patterns
        if not any(_may_be(name, client) for client in config.client)
    ]
    peers = {"clients": len(config.client), "servers": len(config.server)}
    return {
        "problems": [f"{path}: {problem}" for problem in problems],
        "warnings": [f"{path}: {warning}" for warning in warnings] + policy.warnings,
        "identity": config.identity,
        "cluster": config.cluster,
        "policy": policy.digest,
        "counts": {"listeners": len(config.listen), **peers, **counts},
    }


def _may_be(name: str, client: Client) -> bool:
    """Either may be a glob, and an agent speaks for any name."""
    identity = client.identity.lower()
    both = all(any(sign in each for sign in "*?[") for each in (name, identity))
    return client.agent or both or fnmatchcase(name, identity) or fnmatchcase(identity, name)
