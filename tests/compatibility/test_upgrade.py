"""A cluster of a release is upgraded one identity at a time, as docs/cluster.md describes."""

import contextlib
import itertools
from collections import Counter

from proxy.wire import codes as c
from tests.compatibility.deployment import Deployment
from tests.compatibility.releases import CURRENT
from tests.daemon.cluster.fleet import CLUSTER, INTERNET
from tests.support import redis
from tests.support.messages import command_for, rule
from tests.support.process import until

NAMES = "a.example.net", "b.example.net"


def test_a_cluster_serves_throughout_its_upgrade(release, tmp_path):
    with redis.Server(tmp_path / "redis") as store, contextlib.ExitStack() as stack:
        numbers = itertools.count()
        top, at_server = f'state = "{store.url}"\ncluster = "{CLUSTER}"', {}

        def start(program, n):
            folder = tmp_path / f"{n}{program is CURRENT}"
            return stack.push(Deployment(program, folder, top=top, identity=NAMES[n]).start(False))

        def link(n):
            until(sites[n]._serves, "an instance to serve")
            pcrfs[n] = sites[n].server()
            pcrfs[n].sessions = at_server
            for site in sites:
                until(site._serves, "the other to serve")
                site.expect_metric('dgproxy_cluster_instances{state="alive"} 2')

        def connect(gateway, n):
            pgws[gateway].close()
            pgws[gateway] = sites[n].gateway(pgws[gateway].identity, pgws[gateway].sessions)

        def check():
            """Whichever release leads a command, or has a session."""
            for pgw in pgws:
                answers = pgw.ask(*map(pgw.following, list(pgw.sessions)))
                assert {answer.result for answer in answers} == {c.SUCCESS}
            for pcrf in pcrfs:
                for pgw in pgws:
                    assert pcrf.ask(pcrf.rar(min(pgw.sessions), rule("one")))[0].result == c.SUCCESS
                marker = rule(f"rule {next(numbers)}")
                [answer] = pcrf.ask(pcrf.rar(min(at_server), marker, *command_for(INTERNET)))
                reached = Counter(m.session for g in pgws for m in g.requests if marker in m.avps)
                assert (answer.result, reached) == (c.SUCCESS, dict.fromkeys(at_server, 1))

        for name in NAMES:
            store.vacate(name)
        sites, pcrfs = [start(release, n) for n in (0, 1)], [None, None]
        link(0), link(1)
        pgws = [site.gateway(f"pgw{n}.example.net") for n, site in enumerate(sites)]
        for pgw in pgws:
            pgw.open("internet", 20)
        for n in 0, 1:
            old, sites[n] = sites[n], start(CURRENT, n)
            until(lambda n=n: "holds the lease" in sites[n].log.read_text(), "the standby")
            assert old.stop() == 0
            link(n)
            connect(n, n)
            check()
            for to in 1 - n, n:  # a gateway fails over to the other instance, and comes back
                connect(n, to)
                check()
        assert [len(site.call("sessions", local=True)) for site in sites] == [20, 20]


def test_failures_are_listed_beside_a_release_that_keeps_none(release, tmp_path):
    with redis.Server(tmp_path / "redis") as store, contextlib.ExitStack() as stack:
        top = f'state = "{store.url}"\ncluster = "{CLUSTER}"'
        for name in NAMES:
            store.vacate(name)
        new, _ = [
            stack.enter_context(Deployment(program, tmp_path / name, top=top, identity=name))
            for program, name in zip((CURRENT, release), NAMES, strict=True)
        ]
        new.expect_metric('dgproxy_cluster_instances{state="alive"} 2')
        pgw = new.gateway()
        pgw.ask(pgw.ccr("s", c.INITIAL_REQUEST, 0))
        assert [(row["instance"], row["session"]) for row in new.json("failures")] == [
            (NAMES[0], "s")
        ]
        assert {item["gap"] for item in new.call("failures") if "gap" in item} <= {NAMES[1]}
