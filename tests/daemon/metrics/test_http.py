import contextlib
import socket

import pytest
import trio

from proxy.daemon.metrics import http
from tests.support.process import PATIENCE

GET = b"GET /hello HTTP/1.1\r\nHost: proxy\r\n\r\n"


async def hello():
    return http.Response(200, b"hello\n")


async def large():
    return http.Response(200, bytes(16 << 20))


@pytest.fixture
async def connect(nursery, monkeypatch):
    monkeypatch.setattr(http, "_TIMEOUT", 10 * PATIENCE)
    with (
        socket.create_server(("127.0.0.1", 0), backlog=256) as sock,
        contextlib.ExitStack() as held,
    ):
        address = sock.getsockname()
        nursery.start_soon(http.serve, [sock.dup()], {b"/hello": hello, b"/large": large})

        async def connect():
            stream = await trio.open_tcp_stream(*address)
            held.enter_context(stream.socket)
            return stream

        yield connect


async def exchange(connect, *parts):
    stream = await connect()
    for part in parts:
        await stream.send_all(part)
    with trio.fail_after(PATIENCE):
        reply = b"".join([chunk async for chunk in stream])
    head, _, body = reply.partition(b"\r\n\r\n")
    return int(head.split()[1]), head, body


@pytest.mark.parametrize(
    ("request_", "status", "body"),
    [
        (GET, 200, b"hello\n"),
        (b"GET /hello?name=x HTTP/1.1\r\nHost: proxy\r\n\r\n", 200, b"hello\n"),
        (b"GET /hello HTTP/1.0\r\n\r\n", 200, b"hello\n"),  # as load balancers check
        (b"GET / HTTP/1.0\r\n\r\n", 404, b"try /hello, /large\n"),
        (b"POST /hello HTTP/1.0\r\n\r\n", 405, b"only GET and HEAD\n"),
        (b"hello?\r\n\r\n", 400, b"bad request\n"),
        (b"\x01\x00\x00\x14\x80\x00\x01\x01", 400, b"bad request\n"),  # a CER at the wrong port
    ],
)
async def test_each_request_gets_its_answer(connect, request_, status, body):
    got_status, head, got_body = await exchange(connect, request_)
    assert (got_status, got_body) == (status, body)
    assert b"Content-Length: %d\r\n" % len(body) in head


async def test_head_gives_the_length_and_no_body(connect):
    status, head, body = await exchange(connect, GET.replace(b"GET", b"HEAD"))
    assert (status, body) == (200, b"")
    assert b"Content-Length: 6\r\n" in head


async def test_a_request_may_come_a_byte_at_a_time(connect):
    assert (await exchange(connect, *[bytes([byte]) for byte in GET]))[2] == b"hello\n"


async def test_endless_headers_are_cut_off(connect):
    start = GET[:-2] + b"Padding: "
    assert (await exchange(connect, start.ljust(16 * 1024 + 1, b"x")))[0] == 431


async def test_idle_callers_give_way_to_a_health_check(connect):
    idle = [await connect() for _ in range(100)]
    assert (await exchange(connect, GET))[0] == 200
    with trio.fail_after(PATIENCE):  # well before it would time out
        assert await idle[0].receive_some() == b""


async def test_a_silent_caller_is_hung_up_on(connect, monkeypatch):
    monkeypatch.setattr(http, "_TIMEOUT", 0.01)
    with trio.fail_after(PATIENCE):
        assert await (await connect()).receive_some() == b""


async def test_callers_that_leave_or_stop_reading_hold_up_nobody(connect):
    leaves, stalls, mute = await connect(), await connect(), await connect()
    for stream in leaves, stalls:
        await stream.send_all(GET.replace(b"hello", b"large"))
        await stream.receive_some(1)
    await leaves.aclose()
    await mute.aclose()
    assert (await exchange(connect, GET))[0] == 200
