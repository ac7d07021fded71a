import io
import json
import struct
import subprocess
from pathlib import Path

import dpkt
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from proxy.cli import samples
from proxy.cli.main import main
from tests.support import needs
from tests.support.policy import ccr

ONE = ccr(apn="internet", rat=1004).data
TWO = ccr(apn="ims", session=b"other").data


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
        (False, [{"holds": False, "text": "RAT-Type is absent; the name needs it"}]),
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


def capture(segments, writer=dpkt.pcap.Writer):
    file = io.BytesIO()
    packets = writer(file, linktype=101)
    for sequence, payload in segments:
        tcp = dpkt.tcp.TCP(sport=40000, dport=3868, seq=sequence % (1 << 32), data=payload)
        packets.writepkt(bytes(dpkt.ip.IP(p=6, data=tcp)), 0)
    return file.getvalue()


@pytest.mark.parametrize("start", [1000, -60])
def test_tcp_is_reassembled_through_repeats_and_reordering(start):
    stream = ONE + TWO
    cuts = [(0, 50), (100, len(ONE) + 10), (0, 50), (40, 100), (len(ONE) + 10, len(stream))]
    data = capture([(start + a, stream[a:b]) for a, b in cuts])
    assert samples.messages(data) == [ONE, TWO]


def test_a_capture_may_begin_late_lose_a_packet_and_stop_early():
    data = capture([(0, ONE[30:]), (1000, ONE[:30]), (2000, TWO), (2000 + len(TWO), ONE)])
    assert samples.messages(data[: -len(ONE) - 50]) == [TWO]


@pytest.mark.parametrize(
    "options",
    ["-F pcap -T 1,3868", "-F pcapng -6 ::1,::2 -T 1,3868", "-F nsecpcap -S 1,3868,46"],
)
def test_captures_that_wireshark_writes(tmp_path, options):
    dump = "".join(f"000000 {message.hex(' ')}\n" for message in (ONE, TWO))
    command = [needs.program("text2pcap", "wireshark-common"), *options.split(), "-", "out"]
    subprocess.run(command, input=dump, text=True, cwd=tmp_path, check=True, capture_output=True)
    assert samples.messages((tmp_path / "out").read_bytes()) == [ONE, TWO]


def test_an_unknown_link_type_is_named():
    with pytest.raises(samples.SampleError, match="link type 147"):
        samples.messages(capture([])[:20] + struct.pack("=I", 147))


@given(st.sampled_from([dpkt.pcap.Writer, dpkt.pcapng.Writer]), st.integers(0, 150), st.binary())
def test_a_damaged_capture_gives_messages_or_a_cause(writer, at, junk):
    data = capture([(0, ONE)], writer)
    try:
        found = samples.messages(data[:at] + junk + data[at + len(junk) :])
    except samples.SampleError as error:
        assert str(error).isprintable()
    else:
        assert all(len(message) >= 20 for message in found)
