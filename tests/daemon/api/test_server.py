"""The limits of the API's server, with handlers that a test controls."""

import contextlib
import socket
import ssl
from pathlib import Path

import pytest
import trio

from proxy.config.schema import Address, Api, Config
from proxy.daemon import credentials
from proxy.daemon.api import callers, server
from proxy.daemon.control.commands import Commands
from proxy.daemon.handler import Unavailable
from proxy.daemon.net import certificates
from proxy.daemon.running import Running
from proxy.policy.policy import Policy
from tests.support.api import FULL, READ, write_token
from tests.support.process import PATIENCE

LONG = [{"id": "x" * 1000}] * 100


class Served:
    """A proxy that is not serving Diameter."""

    def __init__(self, folder, address, held):
        self.address, self._held = address, held
        write_token(folder / "full", FULL)
        write_token(folder / "read", READ)
        self.files = {"token_file": folder / "full", "read_token_file": folder / "read"}
        config = Config(identity="proxy", realm="r")
        self.running = Running(Path("dgproxy.toml"), config, Policy("proxy"), None)
        self.handlers = Commands(self.running).handlers
        self.load()

    def load(self, **files):
        api = Api(listen=Address(*self.address), **self.files, **files)
        self.running.credentials = credentials.load(api)

    async def connect(self):
        stream = await trio.open_tcp_stream(*self.address)
        self._held.enter_context(stream.socket)
        return stream

    async def send(self, request, token=FULL, headers="", stream=None):
        method, path = request.split()
        head = f"{method} /v1/{path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n"
        stream = stream or await self.connect()
        await stream.send_all(f"{head}{headers}\r\n".encode())
        return stream

    async def status(self, *arguments, **options):
        return int((await rest(await self.send(*arguments, **options))).split()[1])


async def rest(stream):
    with trio.fail_after(PATIENCE):
        return b"".join([chunk async for chunk in stream])


@pytest.fixture
async def api(nursery, tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_REQUEST_TIMEOUT", 10 * PATIENCE)
    with (
        socket.create_server(("127.0.0.1", 0), backlog=256) as sock,
        contextlib.ExitStack() as held,
    ):
        api = Served(tmp_path, sock.getsockname(), held)
        nursery.start_soon(server.serve, [sock.dup()], api.handlers, api.running)
        yield api


async def test_a_standby_answers_what_it_can(api):
    api.running.phase = "standby"
    assert await api.status("GET status") == await api.status("GET openapi.json") == 200
    for request in "GET sessions", "GET state/export", "POST groups/a/terminate", "GET overrides":
        assert await api.status(request) == 503


async def test_callers_with_no_token_lock_out_nobody(api):
    begun = await api.send(
        "POST peers/a/drain", headers="Content-Length: 2\r\nExpect: 100-continue\r\n"
    )
    assert (await begun.receive_some()).startswith(b"HTTP/1.1 100")
    idle = [await api.connect() for _ in range(server.MAX_UNAUTHENTICATED + 10)]
    assert await api.status("GET status") == 200
    assert await rest(idle[0]) == b""
    await begun.send_all(b"{}")
    assert b"not serving" in await rest(begun)


async def test_each_token_has_its_own_limit(api, monkeypatch):
    monkeypatch.setattr(callers, "MAX_CALLERS", 1)
    entered = trio.Event()

    async def peers():
        entered.set()
        await trio.sleep_forever()
        yield []

    api.handlers["peers"] = peers
    await api.send("GET peers", READ)
    await entered.wait()
    assert (await api.status("GET status", READ), await api.status("GET status")) == (429, 200)


async def test_a_caller_that_keeps_the_proxy_waiting_gives_way(api, monkeypatch):
    monkeypatch.setattr(callers, "MAX_CALLERS", 1)
    monkeypatch.setattr(callers, "_STALLED", 0)
    slow = await api.send("POST reload", headers="Content-Length: 2\r\nExpect: 100-continue\r\n")
    await slow.receive_some()
    assert await api.status("GET status") == 200
    assert await rest(slow) == b""


async def test_a_caller_that_stops_reading_is_cut_off(api, monkeypatch):
    monkeypatch.setattr(server, "UNREAD_TIMEOUT", 0.05)
    closed = trio.Event()

    async def sessions():
        try:
            while True:
                yield LONG
        finally:
            closed.set()

    api.handlers["sessions"] = sessions
    await api.send("GET sessions")
    with trio.fail_after(PATIENCE):
        await closed.wait()


async def test_a_target_may_be_in_absolute_form(api):
    stream = await api.connect()
    head = f"GET http://h/v1/openapi.json HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer {FULL}"
    await stream.send_all(head.encode() + b"\r\n\r\n")
    assert (await rest(stream)).startswith(b"HTTP/1.1 200")


async def test_heads_are_bounded_and_not_quoted(api, monkeypatch):
    assert await api.status("GET status", headers=f"Padding: {'x' * 30_000}\r\n") == 431
    assert await api.status("HEAD status") == 405
    reply = await rest(await api.send("GET status", headers=f"Bearer {FULL}\r\n"))
    assert reply.startswith(b"HTTP/1.1 400") and FULL.encode() not in reply
    monkeypatch.setattr(server, "_REQUEST_TIMEOUT", 0.01)
    assert await rest(await api.connect()) == b""


async def test_a_change_begins_though_its_caller_has_left(api):
    entered, left, done = trio.Event(), trio.Event(), trio.Event()

    async def delete(name):
        entered.set()
        await left.wait()
        done.set()
        yield [{}]

    api.handlers["delete"] = delete
    stream = await api.send("DELETE groups/a")
    await entered.wait()
    await stream.aclose()
    assert await api.status("GET status") == 200
    left.set()
    with trio.fail_after(PATIENCE):
        await done.wait()


@pytest.mark.parametrize("error", [Unavailable("the proxy is stopping"), KeyError("a bug")])
async def test_an_error_has_its_status_or_cuts_a_long_list_short(api, error):
    async def sessions(group):
        yield LONG if group == "long" else LONG[:1]
        raise error

    api.handlers["sessions"] = sessions
    assert await api.status("GET sessions?group=a") == (500 if isinstance(error, KeyError) else 503)
    reply = await rest(await api.send("GET sessions?group=long"))
    assert reply.startswith(b"HTTP/1.1 200") and not reply.endswith(b"0\r\n\r\n")


async def test_instances_that_are_left_out_are_named(api):
    async def sessions(group):
        yield LONG if group == "long" else []
        yield [{"gap": "proxy2", "reason": "it is dead"}]

    api.handlers["sessions"] = sessions
    named = b"\r\nDgproxy-Unreached: proxy2\r\n"
    short, long = [await rest(await api.send(f"GET sessions?group={g}")) for g in ("a", "long")]
    assert named in short and short.endswith(b"[]")
    assert long.endswith(b"]\r\n0" + named + b"\r\n")


async def test_a_withdrawn_token_loses_its_stream(api):
    async def sessions():
        while True:
            yield LONG

    api.handlers["sessions"] = sessions
    stream = await api.send("GET sessions")
    await stream.receive_some()
    write_token(api.files["token_file"], "n" * 32)
    api.load()
    assert not (await rest(stream)).endswith(b"0\r\n\r\n")


async def test_tls(api, tmp_path):
    async def sessions():
        yield LONG

    api.handlers["sessions"] = sessions
    for _ in range(2):  # the second certificate is as after a reload
        ca, files = certificates.authority(), {"certificate": tmp_path / "c", "key": tmp_path / "k"}
        ca.save(tmp_path / "ca", tmp_path / "ca.key", replace=True)
        certificates.issue(ca, "api.example.net").save(*files.values(), replace=True)
        api.load(**files)
        context = ssl.create_default_context(cafile=tmp_path / "ca")
        stream = trio.SSLStream(
            await api.connect(), context, server_hostname="api.example.net", https_compatible=True
        )
        assert (await rest(await api.send("GET sessions", stream=stream))).endswith(
            b"]\r\n0\r\n\r\n"
        )
    with contextlib.suppress(trio.BrokenResourceError):
        assert b"HTTP" not in await rest(await api.send("GET status"))
