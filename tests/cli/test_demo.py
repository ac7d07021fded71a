import contextlib
import http.client
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from proxy.cli.demo import demo
from proxy.daemon.control.client import call
from proxy.sim import story
from proxy.sim.pcef import Pcef
from tests.support.freediameter import free_ports, is_listening
from tests.support.process import PATIENCE, until

DGPROXY = [sys.executable, "-m", "proxy"]


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen(
        [*DGPROXY, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def read_until(process, text):
    output = ""
    while text not in output:
        line = process.stdout.readline()
        assert line, output
        output += line
    return output


def free_pair():
    """A free port whose neighbour is free too."""
    while True:
        [port] = free_ports(1)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port + 1)):
            return port


def test_counts_each_step_and_leaves_nothing_behind(tmp_path):
    result = CliRunner().invoke(demo, ["--sessions", "500", "--dir", str(tmp_path)])
    assert result.exit_code == 0, result.output
    assert re.findall(r"^(.+?) +(\d+) +(\d+) +[\d.]+ s  agree$", result.output, re.M) == [
        ("Open 500 sessions", "0", "0"),
        ("Change the QoS of apn-internet (350)", "1", "350"),
        ("Change the QoS of apn-ims (100)", "26", "125"),
        ("End apn-iot (50)", "1", "50"),
    ]
    assert "50 CCR-T from the PCEF reached the PCRF as 1\n" in result.output
    assert re.findall(r"^(.+?) +0 +350 +[\d.]+ s  (\d+) capped$", result.output, re.M) == [
        ("Cap apn-internet at 1 Mbps", "350"),
        ("Remove the cap", "0"),
    ]
    assert "the same 450 sessions" in result.output
    assert "\x1b" not in result.output
    assert list(tmp_path.iterdir()) == []


def test_fails_when_the_views_differ(monkeypatch):
    enforce, ignored = Pcef._enforce, []

    def ignore_one_rar(self, session, message):
        if message.is_request and not ignored:
            ignored.append(message)
        else:
            enforce(self, session, message)

    monkeypatch.setattr(Pcef, "_enforce", ignore_one_rar)
    monkeypatch.setattr(story, "SETTLE_TIMEOUT", 2)
    result = CliRunner().invoke(demo, ["--sessions", "10"])
    assert result.exit_code == 1
    assert "DIFFER" in result.output
    assert "sessions with another QoS at the PCEF than at the PCRF: 1," in result.output


@pytest.mark.parametrize(
    "stop",
    [lambda pid: os.kill(pid, signal.SIGTERM), lambda pid: os.killpg(pid, signal.SIGINT)],
    ids=["SIGTERM", "Ctrl-C"],
)
def test_keeps_running_until_stopped(stop):
    port = free_pair()
    metrics = next(free for free in free_ports(3) if free not in (port, port + 1))
    options = ["--port", port, "--metrics", f"127.0.0.1:{metrics}"]
    with running("demo", "--sessions", 10, "--keep-running", *options) as process:
        output = read_until(process, f"http://127.0.0.1:{metrics}/metrics")
        folder = Path(re.search("export DGPROXY_CONFIG=(.*)", output)[1]).parent
        assert is_listening(port) and is_listening(port + 1)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", metrics)) as connection:
            connection.request("GET", "/readyz")
            assert connection.getresponse().status == 200

        def held():
            return {session["id"] for session in call(folder / "control.sock", "sessions")}

        # Even the smallest demo has the subscribers that its hints name.
        traced, rejected = re.findall(r"--imsi (\d+)", output)
        [session] = call(folder / "control.sock", "sessions", imsi=traced)
        assert session["server"] == "pcrf.example.net"
        failures = call(folder / "control.sock", "failures", imsi=rejected)
        assert {failure["result"] for failure in failures} == {5030}
        before = held()
        until(lambda: held() - before)
        stop(process.pid)
        assert (process.wait(PATIENCE), process.stdout.read()) == (0, "")
        assert not folder.exists()
        assert not is_listening(port)


def test_drives_a_proxy_that_runs_elsewhere(tmp_path):
    [port] = free_ports(1)
    config = tmp_path / "dgproxy.toml"
    config.write_text(
        f"""
        identity = "proxy.example.net"
        realm = "example.net"
        listen = [{{ address = "127.0.0.1:{port}" }}]
        client = [{{ identity = "pcef.example.net" }}]
        server = [{{ identity = "pcrf.example.net", realm = "example.net" }}]
        """
    )
    with running("demo", "--sessions", 30, "--proxy", f"127.0.0.1:{port}") as simulators:
        read_until(simulators, "pcrf.example.net: ")  # they wait for a proxy that is not up yet
        with running("run", "--config", config):
            read_until(simulators, "pcrf.example.net: connected")
            control = tmp_path / "control.sock"
            until(control.exists)
            until(lambda: next(call(control, "status"))["sessions"] == 30)
            assert [group["id"] for group in call(control, "groups")] == ["pcrf.example.net;gold"]
            simulators.terminate()
            assert simulators.wait(PATIENCE) == 0


def test_says_why_the_proxy_did_not_start():
    port = free_pair()
    with socket.create_server(("127.0.0.1", port)):
        result = CliRunner().invoke(demo, ["--port", str(port)])
    assert result.exit_code == 1
    assert "the proxy stopped with status 1" in result.output
    assert str(port) in result.output


def test_does_not_replace_a_configuration(tmp_path):
    (tmp_path / "dgproxy.toml").write_text("mine")
    result = CliRunner().invoke(demo, ["--dir", str(tmp_path)])
    assert (result.exit_code, (tmp_path / "dgproxy.toml").read_text()) == (1, "mine")
    assert "will not replace it" in result.output


@pytest.mark.parametrize(
    "arguments",
    [
        ["--sessions", "9"],
        ["--metrics", "9464"],
        ["--metrics", "localhost:99999"],
        ["--metrics", 'local"host:9464'],
        ["--proxy", "127.0.0.1:3868", "--port", "3868"],
    ],
)
def test_wrong_usage(arguments):
    assert CliRunner().invoke(demo, arguments).exit_code == 2
