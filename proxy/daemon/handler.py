"""What a command's handler is, whether the operator calls it or another instance does."""

from collections.abc import AsyncGenerator, Callable
from typing import Any, Final

from proxy.config.errors import OperatorError

Item = dict[str, Any]
Items = list[Item]
Reply = AsyncGenerator[Items, None]
Handler = Callable[..., Reply]
"""Yields its reply a slice at a time. Traffic moves between slices, also between empty ones.

It is cancelled when its caller goes away, so what must go on belongs to another task.
"""

MAX_CALLERS: Final = 32
UNREAD_TIMEOUT: Final = 300.0


class ControlError(OperatorError):
    """Why a command was not carried out."""


class NotFound(ControlError):
    """What it names does not exist."""


class Conflict(ControlError):
    """It does not fit the state that things are in."""


class Unavailable(ControlError):
    """The same command may work later."""


class InternalError(ControlError):
    """A bug, of which the log has the details."""
