"""Reads the files again for a reload, and says how they differ from what is in force."""

from pathlib import Path
from typing import Final, NamedTuple

from msgspec import Struct, structs

from proxy.config import checks, policy_file, reader
from proxy.config.errors import ConfigError
from proxy.config.schema import Config, PeerSettings
from proxy.daemon import credentials
from proxy.daemon.net import certificates, sctp, tls
from proxy.policy.policy import Policy

RELOADABLE: Final = frozenset(
    {"policy", "timeouts", "limits", "tls", "hide", "log", "client", "server"}
)
"""Every other key of the file keeps its value until a restart, but for the files of [api]."""


class Settings(NamedTuple):
    config: Config
    policy: Policy
    contexts: tls.Contexts | None
    certificates: bytes  # their fingerprint
    needs_restart: list[str]
    warnings: list[str]
    credentials: credentials.Credentials | None  # none: those in force stay


def read(path: Path, old: Config, old_certificates: bytes) -> Settings:
    """It blocks, and changes nothing. Raises ConfigError."""
    written, policy = reader.load(path)
    kept = {key: getattr(old, key) for key in _differing(old, written) if key not in RELOADABLE}
    if old.api and written.api and old.api.listen == written.api.listen:
        kept.pop("api", None)
    config = structs.replace(written, **kept)
    owner = checks.group_owner(config)
    if owner != policy.identity:  # it is part of each group's id
        policy = policy_file.load(config.policy, owner) if config.policy else Policy(owner)

    problems, warnings = [], checks.warnings(config) + policy.warnings
    if config.tls is None and any(listen.tls for listen in config.listen):
        problems.append("tls: a listener uses it until the proxy is restarted")
    problems += sctp.problems([*config.client, *config.server])
    digest = tls.fingerprint(config.tls)
    if faults := certificates.problems(config):
        # Certificates that are in use already must not stand in the way of a new policy.
        (warnings if digest == old_certificates else problems).extend(faults)
    else:
        warnings += certificates.warnings(config)
    api = None
    try:
        if config.api is not None:
            api = credentials.load(config.api)
            warnings += api.warnings
    except ConfigError as error:
        # The files of a table that has been moved or taken out may be gone.
        (warnings if "api" in kept else problems).extend(error.problems)
    if problems:
        raise ConfigError(*(f"{path}: {problem}" for problem in problems))
    contexts = tls.load(config.tls) if config.tls else None
    return Settings(config, policy, contexts, digest, list(kept), warnings, api)


def changes(old: Config, old_policy: Policy, old_certificates: bytes, new: Settings) -> list[str]:
    """One line for each thing that a reload changes."""
    found = []
    for key in _differing(old, new.config):
        before, after = getattr(old, key), getattr(new.config, key)
        if key in ("client", "server"):
            found += _peer_changes(key, before, after)
        elif isinstance(before, Struct) and isinstance(after, Struct):
            found += [f"{key}.{line}" for line in _value_changes(before, after)]
        elif key == "tls":
            found.append("tls: added" if after else "tls: removed")
        else:
            found.append(f"{key}: {_shown(before)} -> {_shown(after)}")
    if old.tls and new.config.tls and new.certificates != old_certificates:
        found.append("tls: new certificates, for links that open from now on")
    return found + _policy_changes(old_policy, new.policy)


def _differing(old: Struct, new: Struct) -> list[str]:
    return [key for key in old.__struct_fields__ if getattr(old, key) != getattr(new, key)]


def _value_changes(old: Struct, new: Struct) -> list[str]:
    return [
        f"{key}: {_shown(getattr(old, key))} -> {_shown(getattr(new, key))}"
        for key in _differing(old, new)
    ]


def _shown(value: object) -> str:
    if type(value) is tuple:
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _peer_changes(
    role: str, old: tuple[PeerSettings, ...], new: tuple[PeerSettings, ...]
) -> list[str]:
    before, after = ({peer.identity.lower(): peer for peer in peers} for peers in (old, new))
    found = [f"{role} {name}: removed" for name in before if name not in after]
    for name, peer in after.items():
        lines = _value_changes(before[name], peer) if name in before else ["added"]
        found += [f"{role} {name}: {line}" for line in lines]
    return found or [f"{role}: another order"]


def _policy_changes(old: Policy, new: Policy) -> list[str]:
    found = []
    before, after = _rules(old), _rules(new)
    for name in before | after:
        if before.get(name) != after.get(name):
            how = "added" if name not in before else "changed" if name in after else "removed"
            found.append(f'group rule "{name}": {how}')
    if [p.meaning for p in old.permits] != [p.meaning for p in new.permits]:
        found.append("permits: changed")
    if [r.meaning for r in old.routes.each] != [r.meaning for r in new.routes.each]:
        found.append("routes: changed")
    if [r.meaning for r in old.rewrites.each] != [r.meaning for r in new.rewrites.each]:
        found.append("rewrites: changed")
    if old.avps != new.avps:
        found.append("declared AVPs: changed")
    if old.digest != new.digest:
        found.append(f"policy digest: {old.digest} -> {new.digest}")
    return found


def _rules(policy: Policy) -> dict[str, set[object]]:
    meanings: dict[str, set[object]] = {}
    for rule in policy.rules:
        meanings.setdefault(rule.name, set()).add(rule.meaning)
    return meanings
