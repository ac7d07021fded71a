"""`dgproxy overrides`: the operator's own caps and rules for a group's Gx sessions."""

import time
from pathlib import Path
from typing import Any

import click

from proxy.cli import fanouts, output
from proxy.cli.output import counted
from proxy.cli.remote import Remote, complete_group, confirm, default_to, remote_command
from proxy.config import pcc_rules, values
from proxy.daemon.handler import Item

_NO_PROOF = "A gateway's 2001 is not proof that it has applied the change."


def _bit_rate(context: click.Context, parameter: click.Parameter, given: str | None) -> str | None:
    try:
        return given if given is None or values.bit_rate(given) else None
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@remote_command
def overrides(remote: Remote) -> None:
    """Cap a group's Gx sessions or give them rules, on top of their server's policy.

    The server need not know of groups, and hears nothing of it.

    \b
    Example:
      dgproxy overrides add apn-internet --max-down 1Mbps --for 1h
    """
    default_to(list_)


@overrides.command("list")
@remote_command
def list_(remote: Remote) -> None:
    """List the overrides in force. This is the default.

    \b
    Example:
      dgproxy overrides list --json
    """
    found = list(remote.call("overrides"))
    if remote.as_json:
        output.print_json_list(found)
        return
    own = remote.group_owner() + ";"
    rows = [(o["id"], o["group"].removeprefix(own), _ends(o), effect(o)) for o in found]
    output.print_table(("id", "group", "ends", "effect"), rows, "No override is in force.")


@overrides.command()
@click.argument("group", shell_complete=complete_group)
@click.option("--max-up", metavar="RATE", callback=_bit_rate, help="Cap the uplink APN-AMBR.")
@click.option("--max-down", metavar="RATE", callback=_bit_rate, help="Cap the downlink APN-AMBR.")
@click.option("--install", metavar="NAME", multiple=True, help="Activate a predefined rule.")
@click.option(
    "--rules",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Install the rules that this TOML file defines.",
)
@click.option("--for", "duration", metavar="TIME", help="End by itself after 30m, 1h, 2d, ...")
@fanouts.options
@remote_command
def add(remote: Remote, rules: Path | None, dry_run: bool, yes: bool, **given: Any) -> None:
    """Put an override in force for GROUP.

    Present members get a RAR, and later ones get it with their first answer. A session that leaves
    the group gets its server's policy back. A cap never raises a rate. Emergency sessions are left
    out. A gateway's 2001 is not proof that it has applied the change.

    \b
    Example:
      dgproxy overrides add apn-internet --max-up 512kbps --max-down 1Mbps --for 1h
      dgproxy overrides add roamers --rules policies/rules/block-video.toml --dry-run
    """
    if not (rules or given["max_up"] or given["max_down"] or given["install"]):
        raise click.UsageError("Give --max-up, --max-down, --install or --rules.")
    given["rules"] = pcc_rules.tables_of(rules) if rules else []
    _change(remote, "add_override", given, dry_run=dry_run, yes=yes)


@overrides.command()
@click.argument("id")
@fanouts.options
@remote_command
def remove(remote: Remote, dry_run: bool, yes: bool, **given: Any) -> None:
    """End an override, and give its sessions their server's latest policy back.

    \b
    Example:
      dgproxy overrides remove 5f0c2a9e --yes
    """
    _change(remote, "remove_override", given, dry_run=dry_run, yes=yes)


def effect(override: Item) -> str:
    caps = [f"{way} {_rate(rate)}" for way in ("up", "down") if (rate := override[f"max_{way}"])]
    return ", ".join([*caps, *(f"rule {name}" for name in override["rules"])])


def _change(remote: Remote, command: str, given: Item, *, dry_run: bool, yes: bool) -> None:
    adds = command == "add_override"
    plan = remote.one(command, dry_run=True, **given)
    if dry_run and remote.as_json:
        output.print_json(plan)
        return
    for reason, count in plan["left_out"].items() if adds else ():
        output.warn(f"{counted(count, 'session')} must be left out: {reason}")
    if plan["unreachable"]:
        output.warn(f"{counted(plan['unreachable'], 'session')} must wait: the client is away")
    verb = "Override" if adds else "Restore"
    what = f"{counted(plan['sessions'], 'session')} of {plan['group']} ({effect(plan)})"
    if dry_run:
        click.echo(f"Would {verb.lower()} {what}.")
        output.print_table(("client", "sessions"), sorted(plan["clients"].items()))
        return
    if not yes:
        confirm(f"{verb} {what}?")
    remote.left_out.clear()
    reply = remote.call(command, **given)
    override = next(reply)
    name = f"Override {override['id']}"
    undo = f"; `dgproxy overrides remove {override['id']}` ends it" if adds else ""
    operation = fanouts.follow(verb, reply, lambda _: f"interrupted, but the proxy goes on{undo}")
    if not remote.as_json:
        until = f", and ends {_ends(override)}" if override["expires"] else ""
        click.echo(f"{name} is in force{until}. {_NO_PROOF}" if adds else f"{name} has ended.")
    if operation["failed"]:
        output.warn("the proxy tries again where no answer came, or a refusal named no rule")
    fanouts.report(remote, operation, reply, around=override)


def _ends(override: Item) -> str:
    expires = override["expires"]
    return f"in {output.duration(expires - time.time() + 1)}" if expires else "when removed"


def _rate(bits: int) -> str:
    size, unit = next((s, u) for s, u in ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1, "")) if bits >= s)
    return f"{bits / size:g}{unit}bps"
