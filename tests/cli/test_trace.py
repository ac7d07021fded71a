import json
import re
import signal
import stat
import subprocess

import pytest

from proxy.cli import samples
from proxy.cli.pcap import Capture
from proxy.wire import codes as c
from tests.support import needs
from tests.support.lab import Lab, own
from tests.support.messages import Host, Msg, avp, command_for, rule
from tests.support.process import PATIENCE
from tests.support.rig import BY_APN, PCRF, PGW, PGW2

DECLARED = '[[avp]]\nname = "Acme-Tier"\ncode = 7\nvendor = 99999\ntype = "Enumerated"\n'
DECLARED += "values = { GOLD = 1 }\n"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("trace"), policy=DECLARED + BY_APN) as lab:
        yield lab


def trace(lab, *arguments):
    child = lab.spawn("trace", *arguments)
    assert child.stderr.readline().startswith("Tracing")
    return child


def story(child):
    lines, _ = child.communicate(timeout=PATIENCE)
    assert child.returncode == 0
    return [(m["name"], m["direction"], m["peer"]) for m in map(json.loads, lines.splitlines())]


def exchange(name, sender, receiver):
    request, answer = f"{name}R", f"{name}A"
    there = [(request, "in", sender), (request, "out", receiver)]
    return [*there, (answer, "in", receiver), (answer, "out", sender)]


@pytest.mark.parametrize("by", ["session", "group"])
def test_it_follows_a_life_with_its_group_command_and_nothing_else(lab, by):
    pgw, pcrf, session = lab.pgw, lab.pcrf, f"{PGW};{by}"
    child = trace(lab, f"--{by}", session if by == "session" else by, "--json", "--count", "12")
    [other] = pgw.open("other")
    pgw.open_named([session], by)
    pcrf.ask(pcrf.rar(other, rule("x"), *command_for(own("other"))))
    pcrf.ask(pcrf.rar(other, rule("y"), *command_for(own(by))))  # under another Session-Id
    pgw.ask(pgw.following(other))
    pgw.ask(pgw.following(session, c.TERMINATION_REQUEST))
    credit = exchange("CC", PGW, PCRF)
    assert story(child) == credit + exchange("RA", PCRF, PGW) + credit


def subscription(kind, digits):
    members = [avp(c.SUBSCRIPTION_ID_TYPE, kind), avp(c.SUBSCRIPTION_ID_DATA, digits)]
    return avp(c.SUBSCRIPTION_ID, members)


@pytest.mark.parametrize(("option", "kind"), [("--imsi", 1), ("--msisdn", 0)])
def test_it_follows_a_subscribers_old_and_new_sessions(lab, option, kind):
    pgw, pcrf, digits, apn = lab.pgw, lab.pcrf, f"00101000000777{kind}", f"own{kind}"
    [old] = pgw.open(apn, 1, subscription(kind, digits))
    child = trace(lab, option, digits, "--json", "--count", "18")
    [other] = pgw.open("other", 1, subscription(kind, "001010000009999"))
    pcrf.ask(pcrf.rar(other, rule("x"), *command_for(own(apn))))  # under another Session-Id
    [new] = pgw.open("other", 1, subscription(kind, digits))
    pgw.ask(pgw.following(other))
    pgw.ask(pgw.following(new))
    pgw.ask(pgw.following(old, c.TERMINATION_REQUEST))
    pcrf.ask(pcrf.rar(old, rule("late"), host=PGW))
    push, credit = exchange("RA", PCRF, PGW), exchange("CC", PGW, PCRF)
    assert story(child) == push + credit * 3 + push[:2]
    assert digits not in lab.log.read_text()


def test_a_result_brings_its_answers_each_with_its_request(lab):
    pgw, pcrf = lab.pgw, lab.pcrf
    good, bad = pgw.open("results", 2)
    pgw.refuses[bad] = c.UNABLE_TO_COMPLY
    child = trace(lab, "--result", "unable_to_comply", "--json", "--count", "4")
    pcrf.ask(pcrf.rar(good, rule("x")))
    pcrf.ask(pcrf.rar(bad, rule("x")))
    pairs = [("RAR", "out", PGW), ("RAA", "in", PGW), ("RAR", "in", PCRF), ("RAA", "out", PCRF)]
    assert story(child) == pairs


@pytest.mark.parametrize(
    ("arguments", "note"),
    [
        (["--group", "present"], ""),
        (["--group", "presant"], 'The group does not exist yet: .*did you mean "present"\\?'),
        (["--imsi", "001019999999999"], "The subscriber has no session yet."),
    ],
)
def test_it_says_what_does_not_exist_yet(lab, arguments, note):
    lab.pgw.open("present")
    child = lab.spawn("trace", *arguments)
    assert re.fullmatch(f"Tracing. Ctrl-C stops it. ?{note}\n", child.stderr.readline())
    child.kill()


def test_a_peer_is_traced_from_its_cer_on_even_if_it_is_refused(lab):
    child = trace(lab, "--peer", "stranger.*", "--json", "--count", "2")
    lab.pgw.open("other")
    with pytest.raises(AssertionError, match="not a configured peer"):
        lab.connect("Stranger.example.net")
    assert [line[:2] for line in story(child)] == [("CER", "in"), ("CEA", "out")]


def test_text_has_declared_avps_and_no_password_or_control(lab):
    child = trace(lab, "--peer", PCRF, "--group", "shown", "--count", "1")
    secret, name = avp(c.USER_PASSWORD, "sesame"), avp(c.USER_NAME, "\x1b[2J\nx")
    lab.pgw.open("shown", 1, avp(99999 << 32 | 7, 1), secret, name)
    shown, _ = child.communicate(timeout=PATIENCE)
    assert f"Z to {PCRF}\nCCR (272)" in shown and "Acme-Tier = GOLD (1)" in shown
    assert r"User-Name = \x1b[2J\nx" in shown and "sesame" not in shown


def dissected(path):
    """What Wireshark makes of each Diameter message. It may have no complaint about TCP."""
    tshark = [needs.program("tshark", "tshark"), "-r", path, "-o", "tcp.check_checksum:TRUE"]
    tshark += ["-Y", "diameter || tcp.analysis.flags || tcp.checksum.status != 1", "-T", "fields"]
    tshark += ["-e", "diameter.cmd.code", "-e", "diameter.flags.request", "-e", "diameter.length"]
    lines = subprocess.run(tshark, capture_output=True, text=True, check=True).stdout.splitlines()
    fields = [line.split("\t") for line in lines]
    return [(int(code), flag in ("1", "True"), int(length)) for code, flag, length in fields]


def test_wireshark_reads_the_capture_and_only_its_owner_may(lab, tmp_path):
    path = tmp_path / "trace.pcap"
    path.write_text("an older and longer file" * 50_000)
    path.chmod(0o644)
    child = trace(lab, "--peer", "*", "--write", path, "--count", "6")
    lab.pgw.open("large", 1, avp(99999 << 32 | 8, bytes(62_000), 0))
    peer = lab.connect(PGW2)
    assert child.wait(PATIENCE) == 0
    peer.close()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    sent = samples.messages(path.read_bytes())
    assert Msg.decode(sent[1]) == lab.pcrf.requests[-1]
    kinds = [(272, True)] * 2 + [(272, False)] * 2 + [(257, True), (257, False)]
    assert dissected(path) == [(*kind, len(data)) for kind, data in zip(kinds, sent, strict=True)]


def test_a_capture_of_ipv6_and_mixed_links(tmp_path):
    data = bytes(Host(PGW).common(c.DEVICE_WATCHDOG))
    with open(tmp_path / "v6.pcap", "wb") as file:
        capture = Capture(file)
        for link, ends in enumerate([("::1", "fe80::1%lo"), ("127.0.0.1", "::1"), ("", "")]):
            capture.write(1.5, link, *ends, True, data)
    assert dissected(tmp_path / "v6.pcap") == [(280, True, len(data))] * 3


def test_ctrl_c_is_the_ordinary_end(lab):
    child = trace(lab, "--group", "quiet")
    child.send_signal(signal.SIGINT)
    assert child.communicate(timeout=PATIENCE) == ("", "0 messages traced, 0 dropped.\n")
    assert child.returncode == 0


def test_a_file_that_cannot_be_written(lab, tmp_path):
    result = lab.run("trace", "--peer", PGW, "-w", str(tmp_path / "none/x.pcap"), status=1)
    assert "cannot write" in result.stderr


def test_a_traced_session_id_stays_out_of_the_log(lab):
    trace(lab, "--session", "imsi-001019999").kill()
    log = lab.log.read_text()
    assert "trace started" in log and "001019999" not in log
