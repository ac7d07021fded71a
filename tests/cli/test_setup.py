"""init, check and certs, and how commands find their files."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from proxy.cli.common import control_path
from proxy.cli.main import main
from proxy.config import reader
from proxy.wire import codes as c


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DGPROXY_CONFIG", raising=False)


def run(line, status=0, **options):
    result = CliRunner().invoke(main, line, catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result.output


def edit(name, pattern, replacement):
    Path(name).write_text(re.sub(pattern, replacement, Path(name).read_text()))


def test_init_writes_what_check_accepts():
    run("init etc/dgproxy")
    assert run("check", env={"DGPROXY_CONFIG": "etc/dgproxy/dgproxy.toml"}) == (
        "etc/dgproxy/dgproxy.toml is valid: proxy.example.net, "
        "1 listener, 1 client, 1 server, 2 group rules\n"
    )


def test_the_settings_that_init_comments_out_work_too():
    run("init")
    for name in ("dgproxy.toml", "policy.toml"):
        edit(name, r"(?m)^#(?! )", "")
    assert "cannot read" in run("check", 1)
    run("certs proxy.example.net")
    assert run("check").endswith("3 group rules, 1 permit, 1 route, 1 rewrite\n")


def test_init_for_open5gs_writes_safe_settings_and_says_what_to_change_in_it():
    smf, _, pcrf = run("init --for Open5GS").partition("In pcrf.conf")
    assert "is valid" in run("check") and "warning" not in run("check")
    config = reader.load(Path("dgproxy.toml"))[0]
    host = config.listen[0].address.host
    line = f'ConnectPeer = "{config.identity}" {{ ConnectTo = "{host}"; No_TLS; }};'
    assert "In smf.conf" in smf and line in smf and line in pcrf and "AppServThreads = 1;" in smf
    client, [server] = config.client[0], config.server
    assert (client.identity, client.window) == ("smf.localdomain", 1)
    assert server.applications == (c.GX, c.RX) and server.spare_reused_addresses
    assert client.connect and server.connect


def test_init_for_another_core_names_the_known_ones_and_writes_nothing():
    assert "open5gs" in run("init --for other", 2) and not list(Path().iterdir())


def test_init_overwrites_nothing():
    Path("policy.toml").write_text("mine")
    assert "policy.toml already exists" in run("init", 1)
    assert "cannot write" in run("init policy.toml", 1)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_check_warns_and_passes():
    run("init")
    edit("dgproxy.toml", '"30s"', '"1s"')
    Path("policy.toml").write_text("")
    watchdog, empty, verdict = run("check").splitlines()
    assert watchdog.startswith("warning: dgproxy.toml: timeouts.watchdog")
    assert empty.endswith("policy.toml is empty")
    assert "is valid" in verdict


def test_check_fails_with_the_cause():
    assert "run `dgproxy init`" in run("check", 1)
    assert "Is a directory" in run("check -c .", 1)
    run("init")
    edit("dgproxy.toml", "metrics =", "metric =")
    assert run("check", 1) == (
        'error: dgproxy.toml:9: metric: unknown key; did you mean "metrics"?\n'
    )


def test_check_reads_the_files_for_redis():
    run("init")
    edit("dgproxy.toml", r"(?m)^#?state = .*", 'state = "redis://localhost"\ncluster = "all"')
    edit("dgproxy.toml", r"\Z", '[redis]\npassword_file = "secret"\n')
    assert "redis.password_file: cannot read" in run("check", 1)
    Path("secret").write_text("word")
    assert "is valid: proxy.example.net in the cluster all," in run("check")


def test_check_reports_a_kernel_without_sctp(monkeypatch):
    monkeypatch.setattr("proxy.daemon.net.sctp.problem", lambda: "this kernel has no SCTP")
    run("init")
    run("check")
    edit("dgproxy.toml", r"\[\[listen\]\]", '[[listen]]\ntransport = "sctp"')
    assert run("check", 1) == "error: dgproxy.toml: this kernel has no SCTP\n"


def contents():
    return {path.name: path.read_bytes() for path in Path("certs").iterdir()}


def test_certs_keeps_the_ca_and_replaces_only_when_told():
    run("certs a.example.net")
    first = contents()
    assert "--force" in run("certs b.example.net a.example.net", 1)
    assert contents() == first
    run("certs b.example.net a.example.net --force --days 7")
    assert {name for name in first if contents()[name] == first[name]} == {"ca.pem", "ca.key"}
    assert [path.stat().st_mode & 0o777 for path in Path("certs").glob("*.key")] == [0o600] * 3


def test_certs_does_not_replace_a_ca_whose_key_is_gone():
    run("certs a")
    Path("certs/ca.key").unlink()
    assert "cannot read certs/ca.key" in run("certs b --force", 1)


@pytest.mark.parametrize("name", ["../up", "CA", "*.example.net", "zürich"])
def test_certs_refuses_what_is_no_host_name(name):
    run(["certs", name], 2)
    assert not Path("certs").exists()


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b"", "control.sock"),
        (b'control = "a.sock"\nunknown = 1\npolicy = "none.toml"', "a.sock"),
        ('control = "a.sock"'.encode("utf-16"), "a.sock"),
        (b"realm = broken\r\ncontrol = 'a.sock' # \xfc\r\n[[", "a.sock"),
        (b'[log\ncontrol = "a.sock"', "control.sock"),
        (b"control = []", "control.sock"),
    ],
)
def test_the_control_socket_is_found_in_a_broken_file(tmp_path, data, name):
    Path("dgproxy.toml").write_bytes(data)
    assert control_path(Path("dgproxy.toml")) == tmp_path / name


def test_finding_the_socket_loads_nothing_slow():
    code = "import sys, proxy.cli.common; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "proxy.cli.common" in loaded
    assert not loaded & {"diameter", "msgspec", "trio", "cryptography", "proxy.policy"}
