"""Several active instances, as real processes."""

import contextlib
import os
import pty
import select
import signal
import time
from collections import Counter

import pytest

from proxy.daemon.control.client import call
from proxy.daemon.store.redis import keys
from proxy.wire import codes as c
from tests.daemon.cluster.fleet import CLUSTER, INTERNET
from tests.daemon.cluster.site import TABLES, Site
from tests.support import redis
from tests.support.messages import ALL_GROUPS, CAPABLE, RELEASE, rule
from tests.support.process import PATIENCE, until
from tests.support.rig import PCRF

NAMES = [f"proxy{n}.example.net" for n in range(3)]


@pytest.fixture
def site(tmp_path):
    with redis.Server(tmp_path / "redis") as server, Site(tmp_path, server) as site:
        yield site


@pytest.fixture
def pair(tmp_path):
    with redis.Server(tmp_path / "redis") as server, Site(tmp_path, server, 2) as site:
        yield site


def reaches_all_once(site, via=0):
    [answer] = site.pcrfs[via].ask(site.command(rule("slow"), via=via))
    assert answer.result == c.SUCCESS, answer.error
    assert site.reached() == dict.fromkeys(site.sessions(), 1)


def update_all(pgw):
    answers = pgw.ask(*[pgw.following(session) for session in pgw.sessions])
    assert {answer.result for answer in answers} == {c.SUCCESS}


def stored(site, n):
    return site.store.call("HLEN", keys.of(NAMES[n]).sessions)


def test_failures_and_operations_are_seen_from_any_instance(pair):
    first, second = pair.instances
    pgws = [pair.gateway(instance, 2) for instance in pair.instances]
    sessions = [min(pgw.sessions) for pgw in pgws]
    for n in 0, 1, 0:
        pgws[n].refuses[sessions[n]] = c.UNABLE_TO_COMPLY
        pair.pcrfs[1].ask(pair.pcrfs[1].rar(sessions[n], rule("x")))  # passed on to the first
    found = [(row["instance"], row["session"]) for row in first.json("failures")]
    assert found == [(NAMES[n], sessions[n]) for n in (0, 1, 0)]
    assert second.json("failures", "--limit", "2") == first.json("failures")[1:]
    assert len(second.json("failures", "--local")) == 1
    assert first.json("failures", "--peer", "\udcff") == []
    assert f"at {NAMES[1]}" in first.run("failures", "--peer", pgws[1].identity).stdout

    assert pair.pcrfs[0].ask(pair.command(rule("slow")))[0].result == c.LIMITED_SUCCESS
    for name, session in zip(NAMES, sessions, strict=False):
        shown = first.json("operations", "show", "1", "--instance", name)
        assert (shown["instance"], [m["session"] for m in shown["failures"]]) == (name, [session])
    missing = first.run("operations", "show", "9", "--instance", NAMES[1], status=1)
    assert missing.stderr == f"error: {NAMES[1]}: there is no operation 9\n"
    assert max(map(len, first.run("operations").stdout.splitlines())) <= 80


def test_a_drain_and_a_new_policy_count_at_every_instance(pair):
    first, second = pair.instances
    pair.gateway(second, 3)
    assert first.json("peers", "drain", PCRF)["sessions"] == 3
    assert second.json("peers")[0]["draining"]
    second.run("peers", "enable", PCRF)
    assert not first.json("peers")[0]["draining"]

    (second.folder / "policy.toml").write_text('[[group]]\nname = "new"')
    second.run("reload")
    assert first.json("groups", "terminate", "new", "--dry-run")["sessions"] == 3


def test_an_override_and_a_refresh_cover_the_cluster(pair):
    first, second = pair.instances
    pgws = [pair.gateway(instance, 2) for instance in pair.instances]
    made = first.json("overrides", "add", "internet", "--install", "block", "--yes")
    assert (made["sessions"], made["operation"]["succeeded"]) == (4, 4)
    assert [override["id"] for override in second.json("overrides")] == [made["id"]]
    second.run("overrides", "remove", made["id"], "--yes")
    assert first.json("overrides") == [] and [len(pgw.requests) for pgw in pgws] == [4, 4]
    assert first.json("groups", "refresh", "internet", "--yes")["without_policy"] == 4


def test_one_rar_reaches_30000_sessions_once_and_a_killed_instances_are_listed(site):
    for instance in site.instances * 2:
        site.gateway(instance, 5000)
    assert len(site.at_server) == 30_000
    reaches_all_once(site)
    assert len({m.end_to_end for pgw in site.pgws for m in pgw.requests}) == 30_000

    victims = site.pgws[2::3]
    for pgw in victims:
        pgw.patience = 2500
    pcrf = site.pcrfs[1]
    command = pcrf.send(site.command(rule("fast"), via=1))
    until(lambda: all(pgw.mute for pgw in victims), "half of one instance's copies")
    site.instances[2].kill()
    # timeouts.request is longer than this wait, so the answer cannot have waited for it.
    answer = until(lambda: pcrf.answers.get(command.hop_by_hop), "the answer")
    reached, lost = site.reached(), {session for pgw in victims for session in pgw.sessions}
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, lost)
    assert set(reached.values()) == {1} and reached.keys() | lost == site.sessions()
    assert 5000 <= len(lost & reached.keys()) < 10_000
    assert [len(link.answers) for link in site.pcrfs] == [0, 1, 0]


def test_a_client_finds_its_sessions_after_a_move_a_return_and_a_kill(site):
    first, second, third = site.instances
    pgw, pcrf = site.gateway(first, 300), site.pcrfs[0]
    site.gateway(third, 10)
    renumbered = min(pgw.sessions)
    pcrf.ask(pcrf.rar(renumbered, CAPABLE))  # the proxy spends a CC-Request-Number
    until(lambda: len(pcrf.requests) == 301, "the proxy's own CCR")
    for instance in site.instances:
        other = instance.connect("pcrf2.example.net")  # which must get none of them
        site.callback(other.close)

    for instance in second, first, second:
        pgw = site.fail_over(pgw, instance)
        update_all(pgw)
        site.settle()
        assert instance.held().keys() == pgw.sessions.keys()
    assert site.pcrfs[2].ask(site.pcrfs[2].rar(renumbered, rule("one")))[0].result == c.SUCCESS

    second.kill()
    pgw = site.fail_over(pgw, third)
    update_all(pgw)
    site.settle()
    ccrs = [m for link in site.pcrfs for m in link.requests if m.session == renumbered]
    assert sorted(m.number(c.CC_REQUEST_NUMBER) for m in ccrs) == list(range(6))
    assert third.scrape()("cluster_sessions_taken_total") == 300
    until(lambda: stored(site, 1) == 0, "the dead instance's copies to go")
    reaches_all_once(site)

    second.start()  # it takes what is gone for neither damage nor its own
    site.expect_members(alive=3)
    assert second.held() == {}


def test_the_operators_commands_cover_the_cluster(site, monkeypatch):
    first, second, third = site.instances
    for n, instance in enumerate(site.instances):
        site.gateway(instance, 600 * n + 1)
    site.pgws[1].open("iot", 2)
    site.pgws[2].open("iot", 3)
    site.pgws[1].open("ims", 4)
    [gy] = site.pgws[2].open("ims", 1, application=c.GY)

    status = first.json("status")
    assert (status["cluster"], status["sessions"]) == (CLUSTER, 1)
    rows = [(row["identity"], row["state"], row["sessions"]) for row in status["instances"]]
    assert rows == list(zip(NAMES, ["alive"] * 3, [1, 607, 1205], strict=True))
    assert "1,813 sessions, 3 of 3 instances alive" in first.run("status").stdout
    assert "instances" not in first.json("status", "--local")

    sizes = {row["id"].partition(";")[2]: row["sessions"] for row in first.json("groups")}
    assert sizes == {"ims": 5, "internet": 1803, "iot": 5}
    assert [row["sessions"] for row in first.json("groups", "--local", "list")] == [1]
    clients = first.json("groups", "show", "iot")["clients"]
    assert clients == {"pgw1.example.net": 2, "pgw2.example.net": 3}
    assert "no session is in" in first.run("groups", "show", "iot", "--local", status=1).stderr
    assert 'mean "internet"' in first.run("groups", "show", "intrnet", status=1).stderr
    assert sorted(row["id"] for row in first.json("sessions")) == sorted(site.sessions())
    assert first.json("sessions", "--id", gy)[0]["instance"] == NAMES[2]
    assert first.run("sessions", "--group", "iot").stdout.count("  iot\n") == 5
    assert "warning" not in first.run("sessions", "--address", "x", status=1).stderr
    assert first.run("sessions", "--id", "\udcff", status=1).stderr == "error: no session matches\n"
    for number, instance, cause in (10**30, NAMES[1], "out of range"), (1, "\udcff", "no instance"):
        cancel = "operations", "cancel", str(number), "--instance", instance
        assert cause in first.run(*cancel, status=1).stderr
    for _ in range(40):  # more than may run at once, so each must have been closed
        assert first.run("sessions", "--limit", "1", "--json").stderr == ""

    done = first.json("groups", "reauth", "ims", "--yes")
    assert (done["succeeded"], done["unsupported"], done["parts"]) == (1, {"gx": 4}, {NAMES[2]: 1})
    assert first.json("groups", "delete", "ims", "--yes")["sessions"] == 5
    site.settle()
    assert not site.pcrfs[0].members(f"{CLUSTER};ims")

    assert first.json("groups", "terminate", "iot", "--dry-run")["sessions"] == 5
    stubborn = min(site.pcrfs[0].members(f"{CLUSTER};iot") & site.pgws[2].sessions.keys())
    site.pgws[2].refuses[stubborn] = c.UNABLE_TO_COMPLY
    done = first.json("groups", "terminate", "iot", "--yes", status=1)
    assert (done["succeeded"], done["unreached"]) == (4, [])
    assert done["failures"] == [{"session": stubborn, "result": c.UNABLE_TO_COMPLY}]
    site.settle()

    before = len(site.sessions())
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    site.callback(os.close, screen)
    paced = "groups", "terminate", "internet", "-y", "--rate", "2"
    child = site.enter_context(first.spawn(*paced, stderr=terminal))
    site.callback(child.kill)
    os.close(terminal)

    def await_shown(text):
        shown, deadline = b"", time.monotonic() + PATIENCE
        while text not in shown:
            assert select.select([screen], [], [], PATIENCE)[0] and time.monotonic() < deadline
            shown += os.read(screen, 4096)

    await_shown(b"/1803")  # the progress bar: only now does it know what Ctrl-C must cancel

    def running():
        rows = second.json("operations")
        return {row["instance"]: row["id"] for row in rows if row["state"] == "running"}

    until(lambda: running().keys() >= {NAMES[1], NAMES[2]}, "the command's parts")
    until(lambda: len(site.sessions()) < before - 1, "the command to be under way")
    first.run("operations", "cancel", str(running()[NAMES[2]]), "--instance", NAMES[2])
    until(lambda: NAMES[2] not in running() and NAMES[1] in running(), "one part to end")
    assert (
        "is over" in first.run("operations", "cancel", "1", "--instance", NAMES[2], status=1).stderr
    )
    child.send_signal(signal.SIGINT)
    await_shown(b"was cancelled after")
    assert child.wait(PATIENCE) == 1
    until(lambda: not running(), "all parts to end")
    assert len(site.sessions()) > 1500 and "INSTANCE" in first.run("operations").stdout

    third.write(TABLES, site.top, '[[group]]\nname = "all"')
    third.run("reload")
    assert [row["policy_differs"] for row in first.json("status")["instances"]] == [0, 0, 1]
    assert first.run("status").stdout.count("(differs)") == 1
    until(lambda: first.scrape()("cluster_policy_differs") == 1, "the metric")


def test_an_instance_that_does_not_answer_is_named_and_can_be_forgotten(site):
    first, second, third = site.instances
    site.gateway(first, 2)
    pgw = site.gateway(third, 3)
    assert second.stop() == 0
    site.expect_members(alive=2)  # it had no session
    assert "is alive" in first.run("state", "forget", NAMES[2], status=1).stderr

    third.process.send_signal(signal.SIGSTOP)
    result = first.run("groups", "terminate", "internet", "--yes", status=1)
    assert result.stderr.count(f"{NAMES[2]} is left out") == 1 and "2 ended" in result.stdout
    until(lambda: first.members() == {"alive": 1, "dead": 1}, "its silence to count")
    rows = [(row["state"], row["sessions"]) for row in first.json("status")["instances"]]
    assert rows == [("alive", 0), ("dead", 3)]
    assert "it is dead; stored sessions: 3" in first.run("groups").stderr
    third.process.send_signal(signal.SIGCONT)
    site.expect_members(alive=2)
    site.settle()
    assert len(pgw.sessions) == 3, "it carried out what its caller had given up on"

    assert third.stop() == 0
    site.expect_members(alive=1, stopped=1)
    assert f'mean "{NAMES[2]}"' in first.run("state", "forget", "proxy2.example", status=1).stderr
    assert first.json("state", "forget", NAMES[2])["sessions"] == stored(site, 2) == 3
    site.expect_members(alive=1)
    assert first.run("groups", "--json").stderr == ""


def test_an_instance_that_was_stalled_does_not_keep_the_sessions_that_left_it(pair):
    first, second = pair.instances
    pgw = pair.gateway(first, 20)
    first.process.send_signal(signal.SIGSTOP)
    update_all(pair.fail_over(pgw, second))
    until(lambda: stored(pair, 0) == 0, "its copies to go")
    first.process.send_signal(signal.SIGCONT)
    until(lambda: first.log.read_text().count(" started ") == 2, "it to load its state again")
    pair.settle()
    assert "lost data" not in first.log.read_text()

    assert second.stop() == 0
    pair.expect_members(alive=1, stopped=1)
    pair.pcrfs[0] = pair.server(first)
    update_all(pair.fail_over(pair.pgws[0], first))
    pair.expect_members(alive=1)  # its last session has left, so it is forgotten
    pair.settle()


def test_after_a_handover_a_group_release_delivers_each_usage_report(pair):
    old, standby = pair.instances[1], pair.start(1, "standby")
    for instance in pair.instances:
        pair.gateway(instance, 200).open("ims", 5)
    until(lambda: "standby" in standby.log.read_text(), "the standby")
    assert old.stop() == 0
    until(standby._serves, "the handover")
    pair.instances[1], pair.pcrfs[1] = standby, pair.server(standby)
    pair.fail_over(pair.pgws[1], standby)
    pair.expect_members(alive=2)

    ending = pair.pcrfs[0].members(INTERNET)
    with contextlib.closing(call(standby.folder / "control.sock", "trace", peer="*")) as trace:
        next(trace)
        [answer] = pair.pcrfs[0].ask(pair.command(RELEASE, action=ALL_GROUPS))
        assert next(trace)["peer"] == "pgw1.example.net", "a note was traced"
    assert answer.result == c.SUCCESS
    pair.settle()
    assert len(pair.at_server) == 10
    requests = [m for link in pair.pcrfs for m in link.requests]
    reports = Counter(m.session for m in requests if m.get(c.USAGE_MONITORING_INFORMATION))
    assert reports == dict.fromkeys(ending, 1)


def test_on_a_redis_cluster(tmp_path):
    names = "{}.proxy.example.net"  # their slots are not all on one node
    with redis.Cluster(tmp_path / "redis") as store, Site(tmp_path, store, 3, names) as site:
        for instance in site.instances:
            site.gateway(instance, 50)
        assert sum(server.call("DBSIZE") > 0 for server in store.servers) > 1
        reaches_all_once(site)
        update_all(site.fail_over(site.pgws[0], site.instances[2]))
        site.settle()
        assert [row["sessions"] for row in site.instances[1].status()["instances"]] == [0, 50, 100]


def test_after_a_sentinel_failover_and_after_a_flush(tmp_path):
    with redis.Replicated(tmp_path / "redis") as store, Site(tmp_path, store, 2) as site:

        def recovered(event, times=0):
            logs = [instance.log for instance in site.instances]
            until(lambda: all(log.read_text().count(event) > times for log in logs), event)
            until(lambda: all(row["ready"] for row in site.instances[0].status()["instances"]))
            reaches_all_once(site, via=1)

        for instance in site.instances:
            site.gateway(instance, 50)
        reaches_all_once(site)
        store.kill_primary()
        recovered("cluster reachable")
        rewrites = min(i.log.read_text().count("whole state again") for i in site.instances)
        store.primary.call("FLUSHALL")
        recovered("whole state again", rewrites)
        update_all(site.fail_over(site.pgws[0], site.instances[1]))
        site.settle()
