"""Overrides and refreshes, from the command line."""

import pytest

from proxy.wire import codes as c
from tests.core.overrides.test_overrides import M, ambr, features, rates
from tests.support.lab import Lab, own
from tests.support.process import PATIENCE, until


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path, aware=False) as lab:
        answer = lab.pcrf.answer
        lab.pcrf.answer = lambda request: answer(
            request, c.SUCCESS, ambr(5 * M, 9 * M), features(3)
        )
        yield lab


def test_an_override_is_planned_added_shown_and_removed(lab):
    first, _ = lab.pgw.open("internet", 2)
    lab.pgw.open("internet", application=c.GY)
    add = "overrides", "add", "internet", "--max-down", "1Mbps", "--install", "block"
    plan = lab.json(*add, "--dry-run")
    assert (plan["id"], plan["sessions"], plan["left_out"]) == (None, 2, {"it is no Gx session": 1})
    assert "nothing was done" in lab.run(*add, input="n\n", status=1).stderr
    assert not lab.pgw.requests and lab.json("overrides") == []

    shown = lab.run(*add, "--for", "1h", "--yes").stdout
    assert "is not proof" in shown and "2 succeeded" in shown
    assert list(map(rates, lab.pgw.requests)) == [(5 * M, M)] * 2
    [listed] = lab.json("overrides", "list")
    assert (listed["group"], listed["max_down"], listed["rules"]) == (own("internet"), M, ["block"])
    assert listed["expires"] - listed["added"] == pytest.approx(3600, abs=0.01)
    assert "down 1Mbps, rule block (in force)" in lab.run("sessions", "--id", first).stdout

    undoing = lab.json("overrides", "remove", listed["id"], "--dry-run")
    assert (undoing["sessions"], undoing["left_out"]) == (2, {})
    removed = lab.json("overrides", "remove", listed["id"], "--yes")
    until(lambda: lab.json("overrides", "remove", listed["id"], "--dry-run")["sessions"] == 0)
    assert (removed["id"], removed["operation"]["succeeded"]) == (listed["id"], 2)
    assert list(map(rates, lab.pgw.requests[2:])) == [(5 * M, 9 * M)] * 2
    assert lab.json("overrides", "remove", listed["id"], "--yes")["operation"]["sessions"] == 0
    until(lambda: "override added" in (log := lab.log.read_text()) and "override removed" in log)


def test_a_refused_restore_shows_and_can_be_repeated(lab):
    [session] = lab.pgw.open("internet")
    made = lab.json("overrides", "add", "internet", "--max-down", "1Mbps", "--yes")
    lab.pgw.refuses[session] = c.UNABLE_TO_COMPLY
    lab.run("overrides", "remove", made["id"], "--yes", status=1)
    assert "(not restored)" in lab.run("sessions", "--id", session).stdout
    lab.pgw.refuses.clear()
    lab.run("overrides", "remove", made["id"], "--yes")
    until(lambda: lab.json("sessions")[0]["overrides"] == [])


def test_it_survives_an_export_and_expires(lab, tmp_path):
    lab.pgw.open("internet")
    rules = "--rules", "policies/rules/slow-lane.toml"
    made = lab.json("overrides", "add", "internet", *rules, "--yes")
    capping = lab.spawn("overrides", "add", "internet", "--max-up", "1Mbps", "--for", "1s", "--yes")
    capping.communicate(timeout=PATIENCE)  # it fails on a machine so slow that the cap ends first
    until(lambda: "override expired" in lab.log.read_text(), "the cap to expire")
    until(lambda: len(lab.json("sessions")[0]["overrides"]) == 1, "the rate to be restored")
    lab.run("state", "export", str(tmp_path / "backup"))
    assert lab.stop() == 0
    lab.run("state", "import", str(tmp_path / "backup"), "--replace")
    lab.start()
    [session] = lab.json("sessions")
    assert [(o["id"], o["state"]) for o in session["overrides"]] == [(made["id"], "in force")]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("add internet", 2, "Give --max-up"),
        ("add internet --max-up 1MB/s", 2, "expected a bit rate"),
        ("add intrnet --max-up 1Mbps", 1, 'did you mean "internet"'),
        ("add internet --max-up 1Mbps --for 60", 1, "has no unit"),
        ("add internet --rules no.toml", 1, "cannot read the file"),
        (
            "add internet --rules policies/rules/slow-lane.toml --install dgproxy-slow-lane",
            1,
            "already",
        ),
        ("remove 12345678", 1, "does not exist"),
    ],
)
def test_bad_input_sends_nothing(lab, arguments, status, cause):
    lab.pgw.open("internet")
    assert cause in lab.run("overrides", *arguments.split(), "--yes", status=status).stderr
    assert not lab.pgw.requests and lab.json("overrides") == []


def test_refresh(lab):
    members = lab.pgw.open("internet", 3)
    assert lab.json("groups", "refresh", "internet", "--dry-run")["sessions"] == 3
    shown = lab.run("groups", "refresh", "internet", "--yes").stdout
    assert "3 got policy, 0 got none from the server, 0 failed" in shown
    assert sorted(request.session for request in lab.pgw.requests) == sorted(members)
