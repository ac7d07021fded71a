"""The systemd unit. No service manager runs it here: the test plays that part."""

import configparser
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from proxy.cli.common import load_or_exit
from tests.support import needs
from tests.support.deploy import DEPLOY, DGPROXY, check, relocate, started
from tests.support.process import PATIENCE

UNIT = DEPLOY / "systemd/dgproxy.service"
CONFIG = DEPLOY / "systemd/dgproxy.toml"


@pytest.fixture
def service():
    parser = configparser.ConfigParser(strict=False, interpolation=None)
    parser.read(UNIT)
    return parser["Service"]


def analyze(folder, *arguments):
    unit = folder / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/dgproxy", sys.prefix))
    command = [needs.program("systemd-analyze", "systemd"), *arguments, unit]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_systemd_finds_nothing_to_say(tmp_path):
    done = analyze(tmp_path, "verify")
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_its_exposure_is_at_most_2_of_10(tmp_path):
    done = analyze(tmp_path, "security", "--offline=true", "--threshold=20")
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_configuration_fits_the_unit(service):
    check(CONFIG)
    config, _ = load_or_exit(CONFIG)
    assert config.state == f"/var/lib/{service['StateDirectory']}"
    assert config.control.parent == Path("/run", service["RuntimeDirectory"])
    assert config.timeouts.drain < int(service["TimeoutStopSec"].removesuffix("s"))
    assert config.limits.peers + config.limits.handshakes < int(service["LimitNOFILE"])
    assert (DEPLOY / "systemd/sysusers.conf").read_text().split()[1] == service["User"]


def test_its_commands_start_reload_and_stop_the_proxy_and_say_so(service, tmp_path):
    variable, _, path = service["Environment"].partition("=")
    config = Path(f"{tmp_path}{path}")
    for folder in config.parent, tmp_path / "run" / service["RuntimeDirectory"]:
        folder.mkdir(parents=True)
    config.write_text(relocate(CONFIG.read_text(), tmp_path)[0])
    env = os.environ | {variable: str(config), "NOTIFY_SOCKET": str(tmp_path / "notify")}
    start, reload = ([*DGPROXY, *service[key].split()[1:]] for key in ("ExecStart", "ExecReload"))

    def told(state):
        while True:
            lines = [x for x in manager.recv(4096).decode().split("\n") if x[:7] != "STATUS="]
            if lines:
                return lines[0] == state

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(env["NOTIFY_SOCKET"])
        manager.settimeout(PATIENCE)
        with started(start, env=env) as proxy:
            assert told("READY=1")
            assert subprocess.run(reload, env=env).returncode == 0
            assert told("RELOADING=1") and told("READY=1")
            config.write_text(f"misspelt = 1\n{config.read_text()}")
            assert subprocess.run(reload, env=env).returncode == 1
            proxy.terminate()
            assert proxy.wait(PATIENCE) == 0
        manager.setblocking(False)
        rest = []
        while "STOPPING=1" not in rest:
            rest += manager.recv(4096).decode().split("\n")
        assert rest.count("RELOADING=1") == rest.count("READY=1")  # else systemd waits for ever
