"""Commands report what happened, and not what a peer acknowledged."""

import pytest

from proxy.wire import codes as c
from tests.support.lab import Lab, own
from tests.support.messages import CAPABLE, RELEASE, command_for
from tests.support.process import PEERS, until
from tests.support.rig import BY_APN
from tests.support.scrape import Scrape

TABLES = PEERS + '[timeouts]\ngrace = "300ms"'


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("outcomes"), tables=TABLES) as lab:
        yield lab


def stubborn(lab, apn, obeying, ignoring):
    """Opens a group. Returns the members whose release gets 2001 and nothing more."""
    lab.pgw.open(apn, obeying)
    members = lab.pgw.open(apn, ignoring)
    lab.pgw.refuses.update(dict.fromkeys(members, c.SUCCESS))
    return members


def ignored(lab):
    return Scrape(lab.get("/metrics")[1])("releases_ignored_total")


def test_terminate_says_how_many_ended_and_how_many_are_still_up(lab):
    before, members = ignored(lab), stubborn(lab, "text", 3, 2)
    shown = lab.run("groups", "terminate", "text", "--yes", status=1).stdout
    assert "3 ended, 2 still up, 0 failed" in shown and "succeeded" not in shown
    for session in members:
        assert f"{session}  2001 the client agreed, but the session is still up" in shown
    lab.settle()
    assert lab.pcrf.members(own("text")) == set(members) and ignored(lab) == before + 2
    assert "2 agreed to end, and are still up" in lab.run("operations").stdout
    until(lambda: "release ignored" in lab.log.read_text())


def test_terminate_names_those_that_are_still_up_in_json(lab):
    members = stubborn(lab, "json", 1, 2)
    [refusing] = lab.pgw.open("json")
    lab.pgw.refuses[refusing] = c.UNABLE_TO_COMPLY
    line = lab.json("groups", "terminate", "json", "--yes", status=1)
    assert line.items() >= {"sessions": 4, "ended": 1, "still_up": 2, "succeeded": 1}.items()
    failures = {failure["session"]: failure["result"] for failure in line["failures"]}
    assert failures == dict.fromkeys(members, c.SUCCESS) | {refusing: c.UNABLE_TO_COMPLY}


def test_operations_shows_what_came_of_a_servers_release(lab):
    members = stubborn(lab, "servers", 1, 2)
    [answer] = lab.pcrf.ask(lab.pcrf.rar(members[0], RELEASE, *command_for(own("servers"))))
    assert answer.result == c.SUCCESS
    [line] = until(lambda: [line for line in lab.json("operations")[-1:] if line["still_up"]])
    assert (line["groups"], line["ended"], line["still_up"]) == ([own("servers")], 1, 2)


@pytest.mark.parametrize("says", [[], [CAPABLE]], ids=["unaware", "aware"])
def test_reload_now_claims_no_confirmation_from_a_server_that_accepts_no_group(tmp_path, says):
    with Lab(tmp_path) as lab:
        lab.pcrf.serve = lambda request: [lab.pcrf.answer(request, c.SUCCESS, *says)]
        lab.pgw.open("internet", 3)
        lab.write(policy='[[group]]\nname = "all"')
        shown = lab.run("reload", "--now").stdout
        assert "Regrouped 3 of 3 sessions; no server has accepted the groups of 3." in shown
        lab.write(policy=BY_APN)
        work = lab.json("reload", "--now")["regrouping"]
        assert work.items() >= {"state": "done", "changed": 3, "told": 0, "unaccepted": 3}.items()
