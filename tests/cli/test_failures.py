"""`failures` and `operations show`, on a running proxy."""

import time

import click
import pytest

from proxy.cli.records import Record, print_records
from proxy.wire import codes as c
from tests.support.lab import Lab, own
from tests.support.messages import RELEASE, avp, command_for, experimental, rule
from tests.support.process import PEERS, until
from tests.support.rig import PCRF, PGW, PROXY

IMSI, MSISDN = "001010000000007", "15555550107"
TABLES = PEERS + '[timeouts]\ngrace = "300ms"\nrequest = "60s"'


def subscription(kind, digits):
    members = [avp(c.SUBSCRIPTION_ID_TYPE, kind), avp(c.SUBSCRIPTION_ID_DATA, digits)]
    return avp(c.SUBSCRIPTION_ID, members)


def reject(lab, session, avps, result, *says):
    lab.pcrf.serve = lambda request: [lab.pcrf.answer(request, result, *says)]
    lab.pgw.ask(lab.pgw.ccr(session, c.INITIAL_REQUEST, 0, *avps))
    del lab.pcrf.serve


def fits(text):
    return max(map(len, text.splitlines())) <= 80


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("failures")) as lab:
        assert (lab.json("failures"), lab.run("failures").stderr) == ([], "No recent failures.\n")
        who = subscription(1, IMSI), subscription(0, MSISDN), avp(c.CALLED_STATION_ID, "ims")
        reject(lab, "unknown", who, 5030, avp(c.ERROR_MESSAGE, "no such subscriber"))
        text = avp(c.ERROR_MESSAGE, "\x1b[2J\nforged " + "and so on " * 50)
        reject(lab, "odd\x1b[2J", [avp(c.USER_NAME, "\nforged")], None, experimental(5144), text)
        lab.pgw.ask(lab.pgw.ccr("astray", c.INITIAL_REQUEST, 0, who[0], realm="nowhere"))
        yield lab


def test_a_failed_attach_in_json(lab):
    [row] = lab.json("failures", "--msisdn", MSISDN)
    assert abs(time.time() - row.pop("time")) < 600
    assert row == {
        "result": 5030,
        "result_name": "DIAMETER_USER_UNKNOWN",
        "vendor": None,
        "decided_by": PCRF,
        "reason": "no such subscriber",
        "sender": PGW,
        "peer": PCRF,
        "application": "gx",
        "command": "CCR-I",
        "session": "unknown",
        "subscriber": {"imsi": IMSI, "msisdn": MSISDN, "apn": "ims"},
        "operation": None,
    }


@pytest.mark.parametrize(
    ("options", "results"),
    [
        ("", [5030, 5144, 3003]),
        (f"--imsi {IMSI}", [5030, 3003]),
        (f"--imsi {IMSI} --peer PCRF*", [5030]),
        (f"--peer {PGW}", [5030, 5144, 3003]),
        (f"--peer {PROXY}", [3003]),
        ("--result 5144", [5144]),
        ("--result user_unknown", [5030]),
        ("--limit 2", [5144, 3003]),
        (f"--limit 1 --peer {PCRF} --local", [5144]),
        ("--imsi 001010000000008", []),
    ],
)
def test_options_combine(lab, options, results):
    assert [row["result"] for row in lab.json("failures", *options.split())] == results


def test_a_misspelt_result(lab):
    said = lab.run("failures", "--result", "user_unknwon", status=2).stderr
    assert 'did you mean "DIAMETER_' in said and "USER_UNKNOWN" in said


def test_the_text_fits_and_a_peers_stays_text(lab):
    styled = lab.run("failures", color=True).stdout
    shown = click.unstyle(styled)
    assert f"{IMSI}  gx CCR-I  5030 DIAMETER_USER_UNKNOWN" in shown
    assert f"decided by {PCRF}: no such subscriber\n    from {PGW} to {PCRF}\n" in shown
    assert f"decided by {PROXY}: no server serves realm nowhere\n    from {PGW}\n" in shown
    assert "5144 DIAMETER_ERROR_TRAFFIC_MAPPING_INFO_REJECTED" in shown
    assert fits(shown) and "\x1b[2J" not in styled and "\nforged" not in shown


def test_a_long_id_is_never_cut_and_shifts_no_other_row(capsys):
    long = "x y" * 30
    print_records(("a", "b"), [Record([long, 1], [["id", long]]), Record(["y", 1000])])
    lines = ["A      B", long, "        1", "    id", f"      {long}", "y  1,000"]
    assert capsys.readouterr().out.splitlines() == lines


@pytest.fixture
def fresh(tmp_path):
    with Lab(tmp_path, tables=TABLES) as lab:
        yield lab


def test_a_peers_command_while_it_runs_and_afterwards(fresh):
    pgw, pcrf = fresh.pgw, fresh.pcrf
    slow, good = pgw.open("internet", 2)
    bad = pgw.open("internet", 25, subscription(1, IMSI))
    pgw.refuses.update(dict.fromkeys(bad, c.UNABLE_TO_COMPLY))
    serve = pgw.serve
    pgw.serve = lambda request: [] if request.session == slow else serve(request)
    command = pcrf.send(pcrf.rar(good, rule("x"), *command_for(own("internet"))))
    until(lambda: [o for o in fresh.json("operations") if o["failed"] == 25], "the failures")
    running = fresh.json("operations", "show", "1")
    assert (
        running["state"] == "running"
        and "Result" not in fresh.run("operations", "show", "1").stdout
    )

    [copy] = until(lambda: [m for m in pgw.requests if m.session == slow], "the last copy")
    pgw.send(pgw.answer(copy))
    until(lambda: command.hop_by_hop in pcrf.answers, "the answer")
    done = fresh.json("operations", "show", "1")
    assert done.pop("failures") == running["failures"] and done.pop("failures_omitted") == 0
    assert [done] == fresh.json("operations") and done["result_name"] == "DIAMETER_LIMITED_SUCCESS"
    assert {member.pop("session") for member in running["failures"]} == set(bad)
    assert running["failures"][0] == {
        "result": 5012,
        "result_name": "DIAMETER_UNABLE_TO_COMPLY",
        "vendor": None,
        "peer": PGW,
        "subscriber": {"imsi": IMSI, "apn": "internet"},
    }

    listed, shown = fresh.run("operations").stdout, fresh.run("operations", "show", "1").stdout
    assert "2002 LIMITED_SUCCESS" in listed and f"from {PCRF} for {own('internet')}" in listed
    assert "27: 2 succeeded, 25 failed, 0 skipped" in shown
    assert f"{IMSI}  5012 DIAMETER_UNABLE_TO_COMPLY\n    session {bad[0]} at {PGW}\n" in shown
    assert fits(listed) and fits(shown)

    recent = fresh.run("failures")
    assert recent.stdout.count("operation 1") == 20 and "--limit N shows more" in recent.stderr
    assert [row["sender"] for row in fresh.json("failures")] == [PROXY] * 25


def test_members_that_ignore_a_servers_release_are_shown(fresh):
    obedient, stubborn = fresh.pgw.open("iot", 2)
    fresh.pgw.refuses[stubborn] = c.SUCCESS
    fresh.pcrf.ask(fresh.pcrf.rar(obedient, RELEASE, *command_for(own("iot"))))
    [member] = until(lambda: fresh.json("operations", "show", "1")["failures"])
    assert (member["session"], member["result"]) == (stubborn, c.SUCCESS)
    assert "agreed to end, and is still up" in fresh.run("operations", "show", "1").stdout


def test_what_is_no_longer_kept_is_said(fresh):
    pgw, pcrf = fresh.pgw, fresh.pcrf
    pgw.refuses.update(dict.fromkeys(pgw.open("iot", 1003), c.UNABLE_TO_COMPLY))
    fresh.run("groups", "terminate", "iot", "--yes", status=1)
    assert fresh.run("operations", "show", "1").stdout.endswith("and 3 failed members not kept\n")
    for _ in range(100):
        pcrf.ask(pcrf.rar("none", rule("x"), *command_for(own("none"))))
    assert "operation 1 is too old" in fresh.run("operations", "show", "1", status=1).stderr
