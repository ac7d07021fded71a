import json
import struct
from pathlib import Path

import pytest
from click.testing import CliRunner

from proxy.cli import samples
from proxy.cli.main import main
from proxy.wire import codes
from proxy.wire.message import build
from tests.support.policy import ccr

ONE = ccr(apn="internet", rat=1004).data
TWO = ccr(apn="ims", session=b"other").data
WATCHDOG = build(0x80, codes.DEVICE_WATCHDOG, 0, 1, 2, b"")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DGPROXY_CONFIG", raising=False)
    CliRunner().invoke(main, "init")

    def run(sample, options="", status=0):
        line = f"policy test - {options}"
        result = CliRunner().invoke(main, line, input=sample, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


def test_says_which_groups_and_why_not(run):
    (result,) = json.loads(run(TWO.hex(), "--json"))
    assert result["groups"] == []
    assert result["subscriber"] == {"apn": "ims"}
    assert [(rule["matched"], rule["reasons"]) for rule in result["rules"]] == [
        (False, [{"holds": False, "text": 'apn is "ims"; wanted "internet"'}]),
        (False, [{"holds": False, "text": "rat is absent; the name needs it"}]),
    ]


def test_shows_the_updates_that_regroup(run):
    updates = ccr(kind=2, rat=1004).data + ccr(kind=2, rat=1006).data + ccr(kind=3, rat=0).data
    results = json.loads(run(ONE + updates, "--json"))
    assert [(result["message"], result["groups"]) for result in results] == [
        (1, ["proxy.example.net;internet", "proxy.example.net;rat-EUTRAN"]),
        (3, ["proxy.example.net;internet", "proxy.example.net;rat-NR"]),
    ]


@pytest.mark.parametrize("options", ["", "--policy policy.toml"])
def test_a_cluster_owns_the_groups(run, options):
    Path("dgproxy.toml").write_text(
        'identity = "a"\nrealm = "r"\npolicy = "policy.toml"\n'
        'state = "redis://localhost"\ncluster = "Proxies"'
    )
    assert "groups: proxies;internet, " in run(ONE, options)


def test_a_draft_policy_and_another_peer(run):
    Path("draft.toml").write_text('[[group]]\nname = "{peer}"')
    assert "groups: proxy.example.net;a.pgw.example.net\n" in run(ONE, "--policy draft.toml")
    assert "groups: proxy.example.net;dra\n" in run(ONE, "--policy draft.toml --peer DRA")
    assert "none.toml: cannot read" in run(ONE, "--policy none.toml", 1)


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        ("", "no readable Diameter message"),
        ("\nhello", "line 2 is not plain hex"),
        (ONE.hex()[:-1], "odd number"),
        (ONE.hex()[:-8], f"message 1 is cut short: it has {len(ONE) - 4} of {len(ONE)} bytes"),
        (ONE.hex() + "ff" * 30, "message 2 does not begin with a Diameter header"),
        (ccr(kind=3).data, "none of its 1 Diameter messages"),
        (ONE[:25] + b"\xff" + ONE[26:], "message 1 is skipped"),
        (b"\xd4\xc3\xb2\xa1", "header is damaged"),
    ],
    ids=range(8),
)
def test_a_bad_sample_is_explained(run, sample, cause):
    assert cause in run(sample, status=1)


@pytest.mark.parametrize(
    "sample",
    [
        f"# two\r\n{ONE.hex().upper()}\r\n\r\n0x{TWO.hex()}\r\n".encode("utf-16"),
        (ONE + TWO).hex(":").encode(),
        (ONE + TWO).hex("\n", 16).encode("utf-8-sig"),
    ],
    ids=["utf-16", "colons", "wrapped"],
)
def test_hex_as_people_save_it(sample):
    assert samples.messages(sample) == [ONE, TWO]


def application(number, message=TWO):
    return message[:8] + number.to_bytes(4) + message[12:]


def invoke(sample, options):
    return CliRunner().invoke(main, f"policy test - {options}", input=sample)


@pytest.mark.parametrize(
    ("table", "shown", "untracked"),
    [
        ("", [2], "1 request of application 16777251"),
        ('[[application]]\nid = 16777251\nprofile = "base"', [1, 2], None),
        (
            '[[application]]\nid = "gx"\nstateless = true\n'
            '[[application]]\nid = 16777251\nprofile = "base"',
            [1],
            "1 request of application 16777238 (gx)",
        ),
    ],
    ids=["built-in", "added", "stateless"],
)
def test_only_tracked_applications_get_groups(run, table, shown, untracked):
    Path("dgproxy.toml").write_text(f'identity = "a"\nrealm = "r"\n{table}')
    result = invoke(application(16777251) + ONE + WATCHDOG, "--json")
    assert [row["message"] for row in json.loads(result.stdout)] == shown
    warning = f"warning: -: left out {untracked}, whose sessions the proxy does not track\n"
    assert result.stderr == (warning if untracked else "")


def test_a_draft_needs_no_configuration_unless_one_is_named(run, monkeypatch):
    Path("dgproxy.toml").unlink()
    Path("draft.toml").write_text('[[group]]\nname = "all"')
    assert "groups: proxy.example.net;all\n" in run(ONE, "--policy draft.toml")
    assert "dgproxy.toml: no such file" in run(ONE, "", 1)
    assert "dgproxy.toml: no such file" in run(ONE, "--policy draft.toml -c dgproxy.toml", 1)
    monkeypatch.setenv("DGPROXY_CONFIG", "other.toml")
    assert "other.toml: no such file" in run(ONE, "--policy draft.toml", 1)


def test_says_what_it_left_out_of_a_capture_with_nothing_else(run):
    header = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 147)
    assert run(header + struct.pack("<5I", 0, 0, 4, 4, 0), status=1) == (
        "warning: -: left out 1 packet of link type 147, which is not supported\n"
        "error: -: it holds no readable Diameter message\n"
    )


def test_says_which_route_and_rewrites(run):
    Path("policy.toml").write_text(
        '[[route]]\nname = "voice"\nmatch.apn = "ims"\nservers = "*"\n[[route]]\nservers = "*"\n'
        '[[rewrite]]\ntowards = "server"\nmatch.rat = "EUTRAN"\nremove = ["RAT-Type"]\n'
    )
    first, second = run(ONE.hex()), run(TWO.hex())
    assert "route voice: does not match" in first and "route 2: sends it to *" in first
    assert "rewrite 1: changes this request: remove RAT-Type" in first
    assert "route 2: matches, after an earlier one" in second
    assert "rewrite 1: does not match" in second


def test_a_route_must_name_a_server(run):
    Path("policy.toml").write_text('[[route]]\nservers = "nowhere"')
    assert "policy.toml:2: " in (shown := run(ONE.hex(), status=1)) and "no [[server]]" in shown
