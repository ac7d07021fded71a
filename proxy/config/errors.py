"""What is wrong, in words for the operator."""

import difflib
from collections.abc import Iterable


class OperatorError(Exception):
    """Not a bug: a command prints each problem on a line of its own, and exits with status 1."""

    def __init__(self, *problems: str) -> None:
        super().__init__("; ".join(problems))
        self.problems = list(problems)


class ConfigError(OperatorError):
    """Each problem is one line: the file, the line or key, the cause, and a fix if there is one."""


def nearest(name: str, valid: Iterable[str]) -> str:
    """A suggestion to end a message with, or else the valid names if they are few."""
    names = {candidate.lower(): candidate for candidate in valid}
    close = difflib.get_close_matches(name.lower(), names, 1)
    if close:
        return f'; did you mean "{names[close[0]]}"?'
    return f"; use one of {', '.join(names.values())}" if 0 < len(names) <= 24 else ""


def shown(value: object) -> str:
    """A value of the file, for a message. A URL may hold a password, so only its scheme shows."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list):
        return "a list"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return str(value)
    scheme, mark, _ = value.partition("://")
    text = scheme + "://..." if mark else value
    return f'"{escaped(text[:80])}"'


def escaped(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
