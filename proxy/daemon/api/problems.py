"""Errors as the API reports them (RFC 9457)."""

import json
import re
from http import HTTPStatus
from typing import Final

from proxy.daemon.handler import ControlError

CONTENT_TYPE: Final = "application/problem+json"

# A handler gives only a cause in words. Each pattern matches how one begins.
_STATUSES: Final = {
    404: r"no session is in a group|there is no (peer|operation)|operation \d+ is too old"
    r'|override ".*" does not exist|no instance "|the cluster has no instance',
    409: r"operation \d+ is over|an override cannot be left|no session of the group"
    r"|\d+ overrides are in force|\S+ is alive;|the proxy is in no cluster|only its owner",
    500: r"internal error",
    503: r"the proxy (is not serving|is stopping|(has )?stopped serving)|\d+ other \w+ are running"
    r"|\S+: it (does not answer|stopped answering)|.*limits\.group_commands \(\d+\) is reached$",
}


class Problem(Exception):
    def __init__(self, status: int, *causes: str, headers: dict[str, str] | None = None) -> None:
        super().__init__("; ".join(causes))
        self.status = status
        self.causes = causes
        self.headers = {"Content-Type": CONTENT_TYPE} | (headers or {})
        if status in (429, 503):
            self.headers["Retry-After"] = "1"

    def body(self) -> bytes:
        fields = {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "detail": str(self),
            "problems": self.causes,
        }
        return json.dumps(fields).encode() + b"\n"


def of_refusal(error: ControlError) -> Problem:
    fitting = (status for status, cause in _STATUSES.items() if re.match(cause, str(error)))
    return Problem(next(fitting, 422), *error.problems)
