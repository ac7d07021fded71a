"""The CPU time that a cluster adds: `python -m tests.daemon.cluster.cost INSTANCES`."""

import sys
import tempfile
import time
from pathlib import Path

from proxy.daemon.store.redis import keys
from proxy.wire import codes as c
from tests.daemon.cluster.fleet import CLUSTER
from tests.daemon.cluster.site import Site
from tests.support import redis
from tests.support.messages import command_for, rule
from tests.support.process import until

COMMANDS, SESSIONS, WINDOW = 500, 20_000, 250


def used(site, action):
    """The seconds that it took, and the CPU seconds of each instance and of Redis."""

    def now():
        pids = [i.process.pid for i in site.living()] + [site.store.process.pid]
        cpu = [int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9 for pid in pids]
        return time.monotonic(), *cpu

    before = now()
    action()
    return [end - start for start, end in zip(before, now(), strict=True)]


def command(site, group, times=1):
    pcrf, avps = site.pcrfs[0], [rule("slow"), *command_for(f"{CLUSTER};{group}")]
    for _ in range(times):
        yield pcrf.ask(pcrf.rar("any", *avps))[0].result


def succeed(results):
    assert set(results) == {c.SUCCESS}


def update(pgw, sessions):
    for at in range(0, len(sessions), WINDOW):
        succeed(
            answer.result for answer in pgw.ask(*map(pgw.following, sessions[at : at + WINDOW]))
        )


def run(site):
    first, last = site.instances[0], site.instances[-1]
    for instance in site.instances:
        site.gateway(instance, 1, "few")
    rested, *rest = used(site, lambda: time.sleep(5))
    print("at rest, % of a core:", *[f"{100 * cpu / rested:.1f}" for cpu in rest], "(Redis last)")

    def measure(what, count, action):
        seconds, *cpus = used(site, action)
        rates = rest[: len(cpus) - 1] + rest[-1:]
        extra = [cpu - rate * seconds / rested for cpu, rate in zip(cpus, rates, strict=True)]
        print(f"{what}, µs above rest:", *[f"{cpu / count * 1e6:.1f}" for cpu in extra])

    few = command(site, "few", COMMANDS)
    measure("a command with a member at each", COMMANDS, lambda: succeed(few))

    pgw = site.gateway(first, SESSIONS)
    sessions = list(pgw.sessions)
    measure("a CCR-U at the first", SESSIONS, lambda: update(pgw, sessions))

    def move():
        site.fail_over(pgw, last)
        until(lambda: site.store.call("HLEN", keys.of(first.identity).sessions) == 1)

    measure("a session that moves to the last", SESSIONS, move)
    measure("a member at the last", SESSIONS, lambda: succeed(command(site, "internet")))

    last.kill()
    site.expect_members(alive=site.count - 1, dead=1)
    site.gateway(first, 1)
    assert site.store.call("HLEN", keys.of(last.identity).sessions) == SESSIONS + 1
    measure("a member at a dead instance", SESSIONS, lambda: list(command(site, "internet")))


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        redis.Server(Path(folder) / "redis") as server,
        Site(Path(folder), server, int(sys.argv[1])) as site,
    ):
        run(site)
