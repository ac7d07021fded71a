"""Reads the configuration and the policy that it names."""

from pathlib import Path

from msgspec import structs

from proxy.config import checks, policy_file
from proxy.config.convert import Converter
from proxy.config.document import Document
from proxy.config.errors import ConfigError
from proxy.config.schema import Config
from proxy.policy.policy import Policy


def load(path: Path) -> tuple[Config, Policy]:
    """Raises ConfigError with all the problems of both files."""
    document = Document.read(path)
    if document.data is None:
        raise ConfigError(*document.problems)
    folder = path.absolute().parent
    converter = Converter(document, folder)
    config = converter.root(Config)
    checks.Checker(config, document, converter.key).run()
    owner = checks.group_owner(config)
    try:
        servers = None if document.problems else config.server  # a faulty one is left out
        policy = policy_file.load(config.policy, owner, servers) if config.policy else Policy(owner)
    except ConfigError as error:
        raise ConfigError(*document.problems, *error.problems) from None
    if document.problems:
        raise ConfigError(*document.problems)
    return _absolute(config, folder), policy


def _absolute(config: Config, folder: Path) -> Config:
    """The converter has dealt with the paths that the file gives, but not with defaults."""
    changes: dict[str, object] = {
        name: folder / value
        for name, value in structs.asdict(config).items()
        if isinstance(value, Path)
    }
    if not checks.is_url(config.state):
        changes["state"] = str(folder / config.state)
    return structs.replace(config, **changes)
