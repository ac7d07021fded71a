"""Errors as the API reports them (RFC 9457)."""

import json
from http import HTTPStatus
from typing import Final

from proxy.daemon.handler import Conflict, ControlError, InternalError, NotFound, Unavailable

CONTENT_TYPE: Final = "application/problem+json"

_STATUSES: Final = {NotFound: 404, Conflict: 409, InternalError: 500, Unavailable: 503}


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
    return Problem(_STATUSES.get(type(error), 422), *error.problems)
