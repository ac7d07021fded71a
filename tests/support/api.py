"""A caller of the HTTP API, and the files that turn it on."""

import contextlib
import http.client
import json
from typing import NamedTuple

from tests.support.process import PATIENCE, free_port, until

FULL, READ = "full-0123456789abcdef0123456789ab", "read-0123456789abcdef0123456789ab"


def write_token(path, token, mode=0o600):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(token + "\n")
    path.chmod(mode)


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Api:
    """`table` goes into the configuration in `folder`."""

    def __init__(self, folder, context=None):
        self.port, self.context = free_port(), context
        write_token(folder / "full.token", FULL)
        write_token(folder / "read.token", READ)
        self.table = (
            f'[api]\nlisten = "127.0.0.1:{self.port}"\n'
            'token_file = "full.token"\nread_token_file = "read.token"\n'
        )

    @contextlib.contextmanager
    def opened(self, method, path, body=None, token=FULL):
        address = {"host": "127.0.0.1", "port": self.port, "timeout": PATIENCE}
        connection = (
            http.client.HTTPSConnection(**address, context=self.context)
            if self.context
            else http.client.HTTPConnection(**address)
        )
        with contextlib.closing(connection):
            connection.request(
                method,
                path if path.startswith("/") else f"/v1/{path}",
                json.dumps(body) if isinstance(body, dict) else body,
                {"Authorization": f"Bearer {token}"} if token else {},
            )
            with connection.getresponse() as response:
                yield response

    def ask(self, *arguments, **options):
        with self.opened(*arguments, **options) as response:
            return Response(response.status, response.headers, response.read())

    def json(self, method, path, body=None, status=200, **options):
        response = self.ask(method, path, body, **options)
        assert response.status == status, response.body
        return response.json

    def get(self, path, **options):
        return self.json("GET", path, **options)

    def outcome(self, path):
        return until(lambda: (found := self.get(path))["state"] != "running" and found)
