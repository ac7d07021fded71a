"""The control socket and its commands, in this process: slow callers, a standby, the tap."""

import contextlib
import json
import math
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from proxy.config import reader
from proxy.config.schema import Log
from proxy.daemon.control import client, server, slices, trace
from proxy.daemon.control.client import ControlError
from proxy.daemon.control.commands import Commands
from proxy.daemon.logs import Logger
from proxy.daemon.running import Running
from proxy.wire import Message
from proxy.wire import codes as c
from tests.support.messages import avp
from tests.support.process import Proxy
from tests.support.rig import PCRF, PGW, Rig


@pytest.fixture
async def serving(tmp_path, nursery):
    """Returns `begin(command)`, which gives a caller's stream, and the set of running handlers."""
    active = set()

    async def endless(size):
        active.add(token := object())
        try:
            while True:
                yield [{"text": "x" * size}] if size else []
                await trio.sleep(0 if size else 1)
        finally:
            active.remove(token)

    async def faulty():
        yield []
        raise KeyError("bug")

    async def begin(command, **arguments):
        with client.short_path(tmp_path / "control.sock") as name:
            stream = await trio.open_unix_socket(name)
        await stream.send_all(json.dumps({"command": command, "arguments": arguments}).encode())
        await stream.send_all(b"\n")
        await trio.testing.wait_all_tasks_blocked()
        return stream

    with server.bound(tmp_path / "control.sock") as sock:
        handlers = {"endless": endless, "faulty": faulty}
        nursery.start_soon(server.serve, sock.dup(), handlers, Logger(Log()))
        yield begin, active


async def errors(stream):
    async with stream:
        reply = b""
        while b'"errors"' not in reply:
            reply += await stream.receive_some()
    return json.loads(reply.splitlines()[-1])["errors"][0]


@pytest.mark.parametrize("size", [0, 1 << 16])
async def test_the_work_ends_when_its_caller_goes_away(serving, mock_clock, size):
    begin, active = serving
    async with await begin("endless", size=size):
        assert active
    await trio.testing.wait_all_tasks_blocked()
    assert not active


async def test_a_caller_that_does_not_read_is_dropped_in_the_end(serving, mock_clock):
    begin, active = serving
    async with await begin("endless", size=1 << 16):
        for step, left in (server.UNREAD_TIMEOUT - 1, 1), (2, 0):
            mock_clock.jump(step)
            await trio.testing.wait_all_tasks_blocked()
            assert len(active) == left


async def test_stalled_callers_give_way_and_busy_ones_do_not(serving, mock_clock, tmp_path):
    begin, active = serving
    async with contextlib.AsyncExitStack() as held:
        for size in [1 << 16] + [0] * (server.MAX_CALLERS - 1):
            await held.enter_async_context(await begin("endless", size=size))
        mock_clock.jump(2)
        before = set(active)
        await held.enter_async_context(await begin("endless", size=0))
        assert len(active) == server.MAX_CALLERS and len(active - before) == 1
        with pytest.raises(ControlError, match="32 other commands are running"):
            await trio.to_thread.run_sync(list, client.call(tmp_path / "control.sock", "faulty"))


async def test_a_bad_call_or_a_bug_ends_that_call_alone(serving):
    begin, _ = serving
    assert "does not know" in await errors(await begin("nonsense"))
    assert "does not know" in await errors(await begin("endless", colour=1))
    assert "internal error" in await errors(await begin("faulty"))


def test_a_frozen_proxy_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "_BEGIN_TIMEOUT", 0.05)
    path = tmp_path / "control.sock"
    with server.bound(path), pytest.raises(ControlError, match="has not answered"):
        list(client.call(path, "status"))


def test_work_is_cut_by_the_clock(monkeypatch):
    clock = SimpleNamespace(perf_counter=lambda: done * 0.3 * slices.SECONDS)
    monkeypatch.setattr(slices, "time", clock)
    done = 0

    def work():
        nonlocal done
        for done in range(1, 11):
            yield done if done not in range(5, 9) else None

    assert list(slices.slices(work())) == [[1, 2, 3, 4], [], [9, 10]]


@pytest.fixture
def instance(tmp_path):
    files, rig = Proxy(tmp_path), Rig()
    running = Running(files.config, *reader.load(files.config), None)
    shell = SimpleNamespace(core=rig.core, drive=lambda event: event(), contexts=None)
    handlers = Commands(running).handlers
    return SimpleNamespace(files=files, rig=rig, running=running, shell=shell, handlers=handlers)


async def collect(reply):
    return [item async for items in reply for item in items]


async def test_a_standby_has_a_status_and_takes_a_reload_into_service(instance):
    running, handlers = instance.running, instance.handlers
    running.phase = "standby"
    [status] = await collect(handlers["status"]())
    assert (status["phase"], status["ready"], "sessions" in status) == ("standby", False, False)
    with pytest.raises(ControlError, match=r"not serving \(standby\)"):
        await collect(handlers["sessions"]())

    instance.files.write(policy='[[group]]\nname = "all"')
    assert len(await collect(handlers["dry_run"]())) == 1
    [report] = await collect(handlers["reload"](now=True))
    running.shell = instance.shell  # whose core was made before the reload
    assert instance.rig.core.tracker.wanted.policy.digest == report["policy"] != status["policy"]


async def test_a_trace_is_bounded_counts_its_drops_and_leaves_no_tap(instance, monkeypatch):
    monkeypatch.setattr(trace, "BUFFER_SIZE", 4096)
    rig, instance.running.shell = instance.rig, instance.shell
    pgw, pcrf = rig.connect(PGW), rig.connect(PCRF)
    first, second = (instance.handlers["trace"](peer=peer) for peer in (PGW, PCRF))
    await anext(first)
    await anext(second)
    for number in range(50):
        assert rig.open(pgw, pcrf, f"{PGW};{number}").result == c.SUCCESS
    items = []
    while not items or "dropped" not in items[-1]:
        items += await anext(first)
    assert 0 < len(items) - 1 == 100 - items[-1]["dropped"] < 20
    await first.aclose()
    assert rig.core.tap is not None
    await second.aclose()
    assert rig.core.tap is None


async def traced(reply):
    """The Session-Id of each message that the trace has by now."""
    while not (items := await anext(reply)):
        pass
    return [Message(bytes.fromhex(item["data"])).session_id for item in items if "data" in item]


async def test_requests_that_wait_for_a_result_are_bounded(instance, monkeypatch):
    monkeypatch.setattr(trace, "BUFFER_SIZE", 4096)
    monkeypatch.setattr(slices, "SECONDS", math.inf)
    rig, instance.running.shell = instance.rig, instance.shell
    pgw, pcrf = rig.connect(PGW), rig.connect(PCRF)
    async with contextlib.aclosing(instance.handlers["trace"](peer=PCRF, result="5030")) as reply:
        await traced(reply)
        pgw.send(*[pgw.ccr(f"s{n}", c.INITIAL_REQUEST, 0) for n in range(50)])
        first, *_, last = pcrf.take()
        pcrf.send(pcrf.answer(first, 5030), pcrf.answer(last, 5030))
        assert await traced(reply) == [b"s0", b"s49", b"s49"]


async def test_a_subscriber_is_followed_without_a_session_until_the_id_is_anothers(
    instance, monkeypatch
):
    monkeypatch.setattr(slices, "SECONDS", math.inf)
    rig, instance.running.shell = instance.rig, instance.shell
    relayed = 16777250
    pcrf, pgw = (rig.connect(name, applications=[c.GX, relayed]) for name in (PCRF, PGW))
    imsi = avp(c.SUBSCRIPTION_ID, [avp(450, 1), avp(444, "001010000000007")])
    sought = {"imsi": "001010000000007", "peer": PCRF}
    async with contextlib.aclosing(instance.handlers["trace"](**sought)) as reply:
        await traced(reply)
        for request, result in (
            (pgw.aar("call", imsi, application=relayed), c.SUCCESS),
            (pgw.str("call", application=relayed), c.SUCCESS),
            (pgw.ccr("used", c.INITIAL_REQUEST, 0, imsi), c.USER_UNKNOWN),
            (pgw.ccr("used", c.INITIAL_REQUEST, 0), c.SUCCESS),
        ):
            pgw.send(request)
            pcrf.answer_all(result)
        assert await traced(reply) == [b"call"] * 4 + [b"used"] * 2
