"""The task that reads waits for more messages by itself only while no other task has work."""

import socket
import types

import pytest
import trio
import trio.testing

from proxy.daemon.net import pump as pump_module
from proxy.daemon.net.pump import Pump


@pytest.mark.parametrize("others_take", [0.0, 0.001])
async def test_it_does_not_keep_sliced_work_waiting(others_take, monkeypatch, mock_clock):
    cpu, waits = [0.0], []
    monkeypatch.setattr(pump_module, "time", types.SimpleNamespace(thread_time=lambda: cpu[0]))
    core = types.SimpleNamespace(node=types.SimpleNamespace(set_time=lambda now: None))

    def poll(timeout, _most):
        waits.append(timeout)
        return []

    def settle():
        pump.has_work(more=False)
        return True

    pump = Pump(core, settle, is_shared=lambda: False)
    near, far = socket.socketpair()
    monkeypatch.setattr(pump, "_epoll", types.SimpleNamespace(poll=poll, fileno=near.fileno))
    with near, far:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pump.run)
            await trio.testing.wait_all_tasks_blocked()
            cpu[0] += others_take
            pump.has_work(more=True)
            await trio.testing.wait_all_tasks_blocked()
            nursery.cancel_scope.cancel()
    assert len(waits) == 2 and (waits[1] == 0) == bool(others_take)
