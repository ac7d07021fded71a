"""What `check`, `run` and a reload make of [api] and its files."""

import pytest
from click.testing import CliRunner

from proxy.cli.main import main
from proxy.config import reader
from proxy.daemon import settings
from proxy.daemon.net import certificates
from tests.support.api import FULL, READ, Api, write_token
from tests.support.process import PEERS, Proxy


@pytest.fixture
def files(tmp_path):
    ca = certificates.authority()
    for name in "ab":
        certificates.issue(ca, name).save(tmp_path / f"{name}.pem", tmp_path / f"{name}.key")
    return Proxy(tmp_path, PEERS + Api(tmp_path).table)


def check(files):
    return CliRunner().invoke(main, ["check", "--config", str(files.config)])


@pytest.mark.parametrize(
    ("token", "mode", "cause"),
    [
        ("secret-but-short", 0o600, "must hold one token of 32"),
        (f"{FULL}\n{FULL}", 0o600, "must hold one token"),
        (FULL, 0o644, "other users can read"),
        (FULL, 0o660, "other users can read or change"),
        (READ, 0o600, "the same token"),
    ],
)
def test_check_refuses_a_bad_token_file(files, token, mode, cause):
    write_token(files.folder / "full.token", token, mode)
    result = check(files)
    assert result.exit_code == 1 and cause in result.output and token not in result.output


def test_run_refuses_it_too(files):
    (files.folder / "full.token").chmod(0o644)
    result = files.cli("run")
    assert result.returncode == 1 and "api.token_file: other users" in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_token_may_be_saved_on_windows(files, encoding):
    (files.folder / "full.token").write_text(FULL + "\r\n", encoding)
    config, _ = reader.load(files.config)
    assert settings.read(files.config, config, b"").credentials.access(FULL.encode()) == "full"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('listen = "0.0.0.0:1"', "not loopback"),
        ('listen = "0.0.0.0:1"\ncertificate = "a.pem"', "needs key"),
        ('listen = "0.0.0.0:1"\ncertificate = "a.pem"\nkey = "b.key"', "is not the key of"),
        ('listen = "0.0.0.0:1"\ncertificate = "a.pem"\nkey = "a.key"', "is valid"),
        ('listen = "127.0.0.1:{0.port}"', "taken by the listener"),
        ('listen = "127.0.0.1:{0.metrics_port}"', "taken by metrics"),
    ],
)
def test_check_judges_the_address_and_the_certificate(files, keys, cause):
    files.write(f'{PEERS}[api]\ntoken_file = "full.token"\n{keys.format(files)}\n')
    assert cause in check(files).output


def test_a_reload_takes_other_files_but_no_other_address(files):
    config, _ = reader.load(files.config)
    files.config.write_text(files.config.read_text().replace('read_token_file = "read.token"', ""))
    new = settings.read(files.config, config, b"")
    assert (new.needs_restart, new.credentials.access(READ.encode())) == ([], None)
    files.write()
    (files.folder / "full.token").unlink()
    new = settings.read(files.config, config, b"")
    assert (new.needs_restart, new.config.api, new.credentials) == (["api"], config.api, None)
