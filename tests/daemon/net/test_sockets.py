import contextlib
import socket

import pytest

from proxy.config.errors import ConfigError
from proxy.config.schema import Address, Listen
from proxy.daemon.net import sockets

HERE = socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", 0)
ABSENT = socket.AF_INET6, socket.SOCK_STREAM, 6, "", ("2001:db8::1", 0, 0, 0)


def listen(monkeypatch, *found):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **keywords: found)
    with contextlib.ExitStack() as held:
        opened = sockets.listen(held, Listen(address=Address("localhost", 3868)), "listen")
        return [sock.getsockname()[0] for sock in opened]


def test_a_name_is_listened_on_without_the_ipv6_address_that_the_machine_lacks(monkeypatch):
    assert listen(monkeypatch, ABSENT, HERE) == ["127.0.0.1"]


def test_a_name_with_no_usable_address_is_an_error(monkeypatch):
    with pytest.raises(ConfigError, match="cannot listen on localhost:3868"):
        listen(monkeypatch, ABSENT)
