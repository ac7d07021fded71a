"""The operator's own group commands."""

import os
import pty
import signal

import pytest

from proxy.wire import codes as c
from tests.support.lab import Gateway, Lab, own
from tests.support.messages import command_for, info, rule
from tests.support.process import PATIENCE, PEERS, until
from tests.support.rig import PCRF, PGW, PGW2


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Its server has never heard of groups. Each test has a group of its own."""
    with Lab(tmp_path_factory.mktemp("groups"), aware=False) as lab:
        yield lab


def received(robot, sessions):
    return [request for request in robot.requests if request.session in sessions]


def running(lab):
    """The one running operation, once it has reached a session."""
    return until(lambda: [o for o in lab.status()["operations"] if o["succeeded"]])[0]


@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
def test_terminate_ends_the_group_on_both_sides(lab, application):
    [other] = lab.pgw.open("other")
    members = lab.pgw.open("doomed", 300, application=application)
    result = lab.run("groups", "terminate", "doomed", input="y\n")
    assert f"Terminate 300 sessions of {own('doomed')} at 1 client?" in result.stderr
    assert "300 ended, 0 still up, 0 failed" in result.stdout
    lab.settle()
    requests = received(lab.pgw, members)
    assert sorted(request.session for request in requests) == sorted(members)
    assert {r.command for r in requests} == {c.RE_AUTH if application == c.GX else c.ABORT_SESSION}
    assert other in lab.pcrf.sessions and lab.pcrf.sessions.keys().isdisjoint(members)
    assert own("doomed") not in lab.sizes()
    assert lab.json("operations")[-1].items() >= {"sender": "operator", "sessions": 300}.items()


def test_nothing_is_sent_on_a_dry_run_or_without_confirmation(lab):
    members = lab.pgw.open("safe", 3) + lab.pgw.open("sound", 2)
    before = lab.json("operations")
    plan = lab.json("groups", "terminate", "safe", "sound", own("safe"), "--dry-run", "--yes")
    assert (plan["sessions"], plan["clients"]) == (5, {PGW: 5})
    assert (
        "Would terminate 3 sessions" in lab.run("groups", "terminate", "safe", "--dry-run").stdout
    )
    for answer in "n\n", "\n", "":
        for verb in "terminate", "delete":
            assert "--yes" in lab.run("groups", verb, "safe", input=answer, status=1).stderr
    lab.run("groups", "terminate", "safe", "mistyped", "--yes", status=1)
    assert lab.json("operations") == before and not received(lab.pgw, members)
    assert lab.sizes()[own("safe")] == 3


def test_failures_are_listed_and_their_sessions_stay(lab):
    members = lab.pgw.open("stubborn", 30)
    lab.pgw.refuses.update(dict.fromkeys(members[:25], c.UNABLE_TO_COMPLY))
    shown = lab.run("groups", "terminate", "stubborn", "-y", status=1).stdout
    assert "5 ended, 0 still up, 25 failed" in shown and "and 5 more with result 5012" in shown
    assert shown.count("5012 DIAMETER_UNABLE_TO_COMPLY") == 20
    lab.settle()
    failures = lab.json("groups", "terminate", "stubborn", "-y", status=1)["failures"]
    assert {f["session"]: f["result"] for f in failures} == dict.fromkeys(members[:25], 5012)


def test_reauth_reaches_the_server_and_says_what_gx_lacks(lab):
    gx = lab.pgw.open("mixed", 2)
    refusal = lab.run("groups", "reauth", "mixed", "-y", status=1).stderr
    assert "error: Gx has no re-authorization, so 2 sessions" in refusal
    others = lab.pgw.open("mixed", 3, application=c.GY)
    others += lab.pgw.open("mixed", 4, application=c.NASREQ)
    result = lab.run("groups", "reauth", "mixed", "-y")
    assert "7 succeeded" in result.stdout and "warning: Gx has no re-auth" in result.stderr
    until(lambda: len(received(lab.pcrf, others)) == 2 * 7, "each follow-up")
    assert not received(lab.pgw, gx)


def test_a_paced_command_outlives_its_caller_and_can_be_cancelled(lab):
    lab.pgw.open("slow", 1000)
    caller = lab.spawn("groups", "terminate", "slow", "--yes", "--rate", "20")
    number = running(lab)["id"]
    assert f"{number}: terminate from operator" in lab.run("status").stdout
    caller.kill()
    caller.wait()
    reached = running(lab)["succeeded"]
    until(lambda: running(lab)["succeeded"] > reached + 2)
    assert f"Cancelled operation {number}" in lab.run("operations", "cancel", str(number)).stdout
    until(lambda: not lab.status()["operations"])
    line = lab.json("operations", "list")[-1]
    assert line["state"] == "cancelled" and line["succeeded"] <= 20 * line["seconds"] + 3
    lab.settle()
    assert lab.sizes()[own("slow")] == line["skipped"] == 1000 - line["succeeded"]


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_cancels(lab, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    lab.pgw.open("regretted", 1000)
    screen, terminal = pty.openpty()
    caller = lab.spawn("groups", "terminate", "regretted", "-y", "--rate", "20", stderr=terminal)
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:
        seen = b""
        while b"/1000" not in seen:
            seen += shown.read(4096)
        caller.send_signal(signal.SIGINT)
        while b"was cancelled after" not in seen:
            seen += shown.read(4096)
        assert caller.wait(PATIENCE) == 1
    until(lambda: lab.json("operations")[-1]["state"] == "cancelled")


def test_a_client_that_is_away_is_foretold_and_the_limit_holds(tmp_path):
    with Lab(tmp_path, tables=PEERS + "[limits]\ngroup_commands = 1") as lab:
        lab.pgw.open("internet", 500)
        other = Gateway(lab.connect(PGW2))
        [absent] = other.open("ims")
        other.close()
        until(lambda: lab.json("groups", "terminate", "ims", "--dry-run")["unreachable"])
        result = lab.run("groups", "terminate", "ims", "-y", status=1)
        assert "1 session will fail" in result.stderr and f"{absent}  3002" in result.stdout

        lab.spawn("groups", "terminate", "internet", "-y", "--rate", "5")
        running(lab)
        refusal = lab.run("groups", "terminate", "ims", "-y", status=1).stderr
        assert "limits.group_commands (1) is reached" in refusal


def test_with_a_group_aware_server(tmp_path):
    paced = PEERS.replace("[[server]]", "rate = 20\n[[server]]")
    with Lab(tmp_path, tables=paced) as lab:
        members, pcrf = lab.pgw.open("internet", 500), lab.pcrf
        old = lab.pgw.open("old", 3)
        pcrf.ask(pcrf.rar(old[0], info(f"{PCRF};gold")))
        refusal = lab.run("groups", "delete", f"{PCRF};gold", "-y", status=1).stderr
        assert f"only its owner, {PCRF}, may delete" in refusal

        assert pcrf.members(own("old")) == set(old)
        assert lab.json("groups", "delete", "old", input="y\n")["sessions"] == 3
        until(lambda: not pcrf.members(own("old")) and own("old") not in lab.sizes())
        assert set(old) <= set(pcrf.sessions)

        # A server's command that is cancelled is answered, and names whom it has missed.
        command = pcrf.send(pcrf.rar(members[0], rule("slow"), *command_for(own("internet"))))
        lab.run("operations", "cancel", str(running(lab)["id"]))
        answer = until(lambda: pcrf.answers.get(command.hop_by_hop))
        reached = {request.session for request in received(lab.pgw, members)}
        assert (answer.result, answer.failed_sessions) == (2002, set(members) - reached)
