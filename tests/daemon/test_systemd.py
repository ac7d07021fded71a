import socket
import time
import uuid

import pytest

from proxy.daemon.systemd import notify


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path_factory, monkeypatch):
    name = f"@dgproxy-{uuid.uuid4()}"
    if request.param == "path":
        name = str(tmp_path_factory.mktemp("sd") / "notify")
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind(name.replace("@", "\0", 1) if request.param == "abstract" else name)
        sock.settimeout(30)
        yield sock


def test_a_state_is_one_datagram(manager):
    notify("READY=1\nSTATUS=serving")
    notify("STOPPING=1")
    assert [manager.recv(4096) for _ in range(2)] == [b"READY=1\nSTATUS=serving", b"STOPPING=1"]


@pytest.mark.parametrize("state", ["RELOADING=1", "RELOADING=1\n", "STATUS=busy\nRELOADING=1"])
def test_a_reload_says_when_it_began(manager, state):
    before = time.clock_gettime_ns(time.CLOCK_MONOTONIC) // 1000
    notify(state)
    *lines, stamp = manager.recv(4096).decode().split("\n")
    assert lines == state.split()
    microseconds = int(stamp.removeprefix("MONOTONIC_USEC="))
    assert before <= microseconds <= time.clock_gettime_ns(time.CLOCK_MONOTONIC) // 1000


def test_a_manager_that_does_not_read_blocks_nothing(manager):
    for _ in range(2000):  # more than a socket's queue holds
        notify("STATUS=serving")
    assert manager.recv(4096) == b"STATUS=serving"


@pytest.mark.parametrize("address", [None, "", "relative", "{}/gone", "{}/" + "long" * 50])
def test_it_is_silent_without_a_manager(address, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
    if address is not None:
        monkeypatch.setenv("NOTIFY_SOCKET", address.format(tmp_path))
    notify("READY=1")
    assert capsys.readouterr() == ("", "")
