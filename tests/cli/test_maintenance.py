"""Draining a server, and the commands that an operator uses beside it."""

import subprocess
import sys

import pytest

from proxy.wire import codes as c
from tests.support.lab import Gateway, Lab, Server, own
from tests.support.messages import REALM, info
from tests.support.process import PATIENCE, PEERS, until
from tests.support.rig import BY_APN, PCRF, PCRF2, PGW

SECOND = (
    f'[[server]]\nidentity = "{PCRF2}"\nrealm = "{REALM}"\napplications = ["gx", "gy", "nasreq"]'
)


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path, tables=PEERS + SECOND) as lab:
        lab.second = Server(lab.connect(PCRF2))
        yield lab
        lab.second.close()


def test_a_drained_server_gets_no_new_sessions_also_after_a_restart(lab):
    lab.pgw.open("internet", 10)
    before = set(lab.pcrf.sessions)
    result = lab.run("peers", "drain", PCRF)
    assert (result.stdout, result.stderr) == (f"{PCRF} is draining, and has 5 sessions.\n", "")
    assert f"{PCRF} server draining" in " ".join(lab.run("peers").stdout.split())
    assert {session["id"] for session in lab.json("sessions", "--server", PCRF)} == before
    assert len(lab.json("sessions", "--client", PGW.upper())) == 10
    assert "there is no peer" in lab.run("sessions", "--server", "nobody", status=1).stderr
    assert "is a client" in lab.run("sessions", "--server", PGW, status=1).stderr
    assert f'did you mean "{PCRF2}"' in lab.run("failures", "--peer", "pcrf2.example").stderr
    assert "has 5 digits" in lab.run("failures", "--imsi", "00101").stderr

    assert lab.stop() == 0
    lab.start()
    for robot in lab.pgw, lab.pcrf, lab.second:
        robot.close()
    lab.pgw = Gateway(lab.connect(PGW), lab.pgw.sessions)
    lab.pcrf, lab.second = Server(lab.connect(PCRF)), Server(lab.connect(PCRF2))
    lab.pgw.open("internet", 10)
    lab.pgw.ask(*map(lab.pgw.following, before))
    assert set(lab.pcrf.sessions) == before

    lab.run("peers", "enable", PCRF)
    lab.pgw.open("internet", 10)
    assert len(lab.pcrf.sessions) == 10 and not lab.json("peers")[0]["draining"]


def test_the_last_server_still_serves_and_the_operator_is_told(lab):
    assert not lab.run("peers", "drain", PCRF).stderr
    assert "still gets new sessions" in lab.run("peers", "drain", PCRF2).stderr
    assert lab.pgw.open("internet")
    assert "is a client" in lab.run("peers", "drain", PGW, status=1).stderr


def test_a_servers_group_has_a_short_name_unless_a_rule_or_another_group_may_be_meant(lab):
    lab.write(policy='[[group]]\nname = "gold"\nmatch.apn = "gold"', tables=PEERS + SECOND)
    lab.run("reload")
    lab.pgw.open("internet", 2)
    for server, names in (lab.pcrf, ["night", "gold", "both"]), (lab.second, ["both"]):
        [session] = server.sessions
        server.ask(server.rar(session, *[info(f"{server.identity};{name}") for name in names]))
    until(lambda: len(lab.sizes()) == 4)
    assert lab.json("groups", "show", "night")["id"] == f"{PCRF};night"
    assert f'did you mean "{PCRF};gold"?' in lab.run("groups", "show", "gold", status=1).stderr
    assert f"{PCRF2};both" in lab.run("groups", "show", "both", status=1).stderr


def test_groups_names_the_rules_that_match_nothing(lab):
    rules = '\n[[group]]\nname = "gold"\nmatch.apn = "gold"\n[[group]]\nname = "rat-{rat}"'
    lab.write(policy=BY_APN + rules, tables=PEERS + SECOND)
    lab.run("reload")
    lab.pgw.open("internet")
    assert lab.run("groups").stdout.endswith("\nRules that match no session: gold, rat-{rat}\n")
    assert [group["id"] for group in lab.json("groups")] == [own("internet")]


@pytest.mark.parametrize("command", ["peers", "groups", "sessions", "operations", "failures"])
def test_tables_fit_80_columns(lab, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    [session] = lab.pgw.open("internet", application=c.GY)
    lab.pgw.refuses[session] = c.UNABLE_TO_COMPLY
    lab.run("groups", "terminate", "internet", "--yes", status=1)
    lines = lab.run(command).stdout.splitlines()
    assert len(lines) > 1 and max(map(len, lines)) <= 80


def test_an_export_goes_through_a_pipe(lab):
    lab.pgw.open("internet", 3)

    def state(*arguments, **options):
        command = [sys.executable, "-m", "proxy", "state", *arguments, "--config", lab.config]
        return subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE, **options)

    exported = state("export", "-")
    assert exported.stderr == b"exported 3 sessions to standard output\n"
    assert lab.stop() == 0
    assert b"imported 3 sessions" in state("import", "-", "--replace", input=exported.stdout).stdout
