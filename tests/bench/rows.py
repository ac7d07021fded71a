"""The benchmark's rows. Each yields figures, with the targets that they are held to."""

import contextlib
import functools
import gc
import os
import shutil
import signal
import tempfile
import time
from pathlib import Path

from proxy.config.schema import Redis
from proxy.daemon.store.redis import keys
from proxy.wire import codes
from tests.bench import agents, growth, load
from tests.bench.agents import Agent, Proxy, Skip
from tests.bench.generator import Failure, Generator
from tests.bench.measuring import (
    Figure,
    Rig,
    in_turns,
    median,
    per_cpu_second,
    per_second,
    take_turns,
)
from tests.support import redis
from tests.support.growth import DIMENSIONS
from tests.support.process import PATIENCE

COMMANDS_A_SECOND = 100
OWN = "dgproxy"
SMALL_GROUP = 3
STEADY_RATES = 500, 2000, 10_000
CLIFF = 0.5  # a variant must keep this share of the plain throughput


class Bench(contextlib.ExitStack):
    """Each method named in ROWS is a row. What rows share is measured once."""

    def __init__(self, sizes, wrapper=(), peers=True):
        super().__init__()
        self.sizes = sizes
        self._wrapper = wrapper
        self._peers = agents.PEERS if peers else {}
        self._large = None
        self.notes = []

    @contextlib.contextmanager
    def _rig(self, start, clients=1):
        with (
            tempfile.TemporaryDirectory(prefix="bench-") as folder,
            start(Path(folder)) as agent,
            Generator.through(agent.port, clients, agent.tls) as generator,
        ):
            yield Rig(agent, generator, self.sizes)

    def _proxy(self, clients=1, **settings):
        settings |= {"wrapper": self._wrapper, "patient": self.sizes.patient}
        return self._rig(functools.partial(Proxy, **settings), clients)

    @contextlib.contextmanager
    def _agents(self):
        """The proxy and each peer that this machine has, by name, and warmed up."""
        with contextlib.ExitStack() as stack:
            rigs = {OWN: stack.enter_context(self._proxy())}
            for name, start in self._peers.items():
                try:
                    rigs[name] = stack.enter_context(self._rig(start))
                except Skip as skip:
                    self.notes.append(f"{name} left out: {skip}")
            for rig in rigs.values():
                rig.lifetimes(self.sizes.sessions // 10)
            yield rigs
            rigs[OWN].verify_held()

    def _many(self):
        """A proxy with the larger number of sessions, and its resident bytes before and after."""
        if self._large is None:
            rig = self.enter_context(self._proxy())
            idle = rig.agent.resident()
            rig.hold(self.sizes.many)
            self._large = rig, idle, rig.agent.resident()
        return self._large

    def start_afresh(self, failure):
        """After a failure, so that it does not spoil the rows that share its proxy."""
        self.__exit__(type(failure), failure, None)  # the proxy adds its log to the failure
        self._large = None

    def _against_plain(self, rig, apns=(load.APN,)):
        with self._proxy() as plain:
            return list(in_turns(plain, rig, self.sizes.rounds, apns))

    def _variant(self, name, rig, apns=(load.APN,)):
        plain, own = (per_cpu_second(name, [each]) for each in self._against_plain(rig, apns))
        return own, Figure("against the plain load", own.value / plain.value, "x", CLIFF)

    def generator(self):
        """The generator with no agent"""
        with Generator.direct() as generator:
            rig = Rig(Agent(os.getpid()), generator, self.sizes)
            yield per_second("CCRs", rig.transactions())
            yield per_second("RARs", rig.repeat(rig.single_rars))
            yield median("round trip", rig.repeat(rig.round_trip), "us")

    def throughput(self):
        """CCR-I, CCR-U and CCR-T, 256 in flight"""
        with self._agents() as rigs:
            played = take_turns(rigs, lambda rig: rig.lifetimes(self.sizes.sessions))
        own, *peers = (per_cpu_second(*each) for each in played.items())
        yield from (own, per_second("dgproxy, by the clock", played[OWN]), *peers)
        if peers:
            ratio = own.value / max(peer.value for peer in peers)
            yield Figure("against the better peer", ratio, "x", 5.5, 10)

    def steady(self):
        """CPU for a transaction when requests come one by one, and CPU with none"""
        with self._agents() as rigs:
            for rate in STEADY_RATES:
                # What waking a core costs varies twofold, so the rate with a target gets more.
                turns, steady = 3 if rate == 2000 else 1, functools.partial(Rig.steady, rate=rate)
                played = [take_turns(rigs, steady) for _ in range(turns)]
                own, *peers = (
                    median(
                        f"{name}, {rate:,} a second",
                        (r.cpu / r.count * 1e6 for each in played for r in each[name]),
                        "us",
                    )
                    for name in rigs
                )
                yield from (own, *peers)
                if peers:
                    ratio = own.value / min(peer.value for peer in peers)
                    targets = (0.8, 0.5) if rate == 2000 else (None, None)
                    yield Figure("against the better peer", ratio, "x", *targets, True)
            rounds = rigs[OWN].repeat(rigs[OWN].idle)
        share = median("", (100 * each.cpu / each.seconds for each in rounds), "%").value
        yield Figure("dgproxy, idle", share, "%", 0.5, 0.1, True)

    def fanout(self):
        """Time to change the QoS of every session in a group"""
        with self._agents() as rigs:
            rig = rigs[OWN]
            rig.hold(self.sizes.held)
            # Its turn is short, so one command would show the machine's speed of that moment.
            played = take_turns(
                rigs, lambda r: r.repeat(r.group_rars) if r is rig else r.single_rars(), 3
            )
            unstored = rig.repeat(lambda: rig.group_rars(new_rate=False))
        copies = [each for turn in played.pop(OWN) for each in turn]
        name = f"dgproxy, one group RAR for {self.sizes.held:,}"
        own = median(name, (each.seconds for each in copies), "s")
        yield own
        yield per_second("dgproxy, by the clock", copies, "copies")
        yield per_cpu_second("dgproxy", copies, "copies")
        same = median("dgproxy, with the APN-AMBR as it was", (r.seconds for r in unstored), "s")
        yield same
        peers = [
            median(f"{peer}, single RARs", (each.seconds for each in rounds), "s")
            for peer, rounds in played.items()
        ]
        yield from peers
        if peers:
            best = min(peer.value for peer in peers)
            yield Figure("faster than the better peer", best / own.value, "x", 13, 25)
            yield Figure("the same, with the APN-AMBR as it was", best / same.value, "x")

    def override(self):
        """Time to cap every session in a group, in turns with a server's group RAR"""
        cap = {"group": f"apn-{load.APN.decode()}", "max_up": "5Mbps", "max_down": "20Mbps"}
        rars, caps = [], []
        with self._proxy() as rig:
            rig.hold(self.sizes.held)
            for _ in range(min(self.sizes.rounds, 3)):
                rars += rig.at_rest().group_rars(), rig.at_rest().group_rars()
                added, override = rig.at_rest().operator_command("add_override", **cap)
                removed, _ = rig.at_rest().operator_command("remove_override", id=override["id"])
                caps += added, removed
        own = median(f"an override of {self.sizes.held:,}", (each.seconds for each in caps), "s")
        other = median("a group RAR", (each.seconds for each in rars), "s")
        yield from (own, other)
        yield Figure("against the group RAR", own.value / other.value, "x", 1.5, None, True)

    def latency(self):
        """Median round trip with one request in flight"""
        with self._agents() as rigs:
            own, *peers = (median(*each, "us") for each in take_turns(rigs, Rig.round_trip).items())
        yield from (own, *peers)
        if peers:
            ratio = own.value / min(peer.value for peer in peers)
            yield Figure("against the better peer", ratio, "x", 0.9, 0.7, True)

    def tls(self):
        """Mutual TLS on both links"""
        with self._proxy(tls=True) as rig:
            yield from self._variant("dgproxy", rig)

    def clients(self):
        """100 clients, which share the 256 requests in flight"""
        with self._proxy(clients=100) as rig:
            yield from self._variant("dgproxy", rig)

    def rules(self):
        """A policy of 200 rules, of which each session matches three"""
        apns = [b"corp%04d" % number for number in range(198)]
        policy = agents.POLICY + "".join(
            f'\n[[group]]\nname = "customer-{number}"\n'
            f'match = {{ Called-Station-Id = "{apn.decode()}", RAT-Type = "EUTRAN" }}\n'
            for number, apn in enumerate(apns)
        )
        with self._proxy(policy=policy) as rig:
            yield from self._variant("dgproxy", rig, apns)

    def binding(self):
        """A choice of PCRFs, so that each session's address, IMSI and MSISDN are indexed"""
        with self._proxy() as plain, self._proxy(server="pcrf*.example.net") as bound:
            totals = in_turns(plain, bound, 2 * self.sizes.rounds)
            without, own = (per_cpu_second("dgproxy", [each]) for each in totals)
            yield own
            cost = without.value / own.value
            yield Figure("CPU against the plain load", cost, "x", 1.15, None, True)
            for rig in plain, bound:
                rig.hold(self.sizes.many)
            more = (bound.agent.resident() - plain.agent.resident()) / self.sizes.many
        yield Figure("further memory for each session", more, "B", 120, None, True)

    def groups(self):
        """Many groups of three sessions"""
        apns = [b"c%07d" % number for number in range(self.sizes.groups)]
        with self._proxy() as rig:
            rig.hold(SMALL_GROUP * len(apns), apns)
            yield from self._variant(f"dgproxy, {len(apns):,} groups", rig, apns)
            commands = rig.group_rars(apns)._replace(count=len(apns))
        yield per_cpu_second("one RAR for each group, 64 in flight", [commands], "commands")

    def growth(self):
        """CPU at ten times the size, and the longest turn there"""
        for dimension in DIMENSIONS:
            size = 2 if self.sizes.patient else dimension.size
            # The least of a few, since whatever else the machine does only adds.
            runs = []
            for _ in range(min(self.sizes.rounds, 3)):
                runs.append(
                    [*growth.measure(dimension, size), *growth.measure(dimension, 10 * size)]
                )
                gc.collect()
            small, _, large, longest = map(min, zip(*runs, strict=True))
            yield Figure(dimension.name, large / small, "x", dimension.bound, None, True)
            name = f"  at {10 * size:,}: {large * 1e3:,.0f} ms, longest turn"
            yield Figure(name, longest * 1e3, "ms", 50, None, True)

    def network(self):
        """Many sessions, gateways and small groups, with 100 group commands a second"""
        apns = [b"c%07d" % number for number in range(self.sizes.groups)]
        with self._proxy(clients=self.sizes.gateways) as rig:
            generator, idle = rig.generator, rig.agent.resident()
            each = self.sizes.many // len(generator.pcefs)
            for number, pcef in enumerate(generator.pcefs):
                generator.send(
                    {pcef: pcef.gateway.opening(range(number * each, (number + 1) * each), apns)}
                )
            rig.held, commands, results = each, 0, []
            yield Figure(
                "memory for each session", (rig.agent.resident() - idle) / self.sizes.many, "B"
            )
            started, cpu = time.monotonic(), rig.agent.cpu()

            def command():
                nonlocal commands
                elapsed = time.monotonic() - started
                running = elapsed < 10 * self.sizes.probing
                if running and commands <= elapsed * COMMANDS_A_SECOND:
                    commands += 1
                    index = commands * 7919 % len(apns)
                    named = generator.pcefs[index // each].gateway
                    generator.pcrf.ask(named.group_rar(index, apns[index], True), results.append)
                    generator.flush()
                return running or len(results) < commands

            figure = rig.p99_while("p99", command)
            share = (rig.agent.cpu() - cpu) / (time.monotonic() - started)
            copies = sum(len(pcef.changed) for pcef in generator.pcefs)
            if {r.result for r in results} != {codes.SUCCESS} or copies * len(
                apns
            ) != commands * self.sizes.many:
                raise Failure(f"{commands:,} group commands made {copies:,} copies, or one failed")
        yield figure
        yield Figure("longest round trip", figure.samples[-1], "ms", 50, None, True)
        yield Figure("CPU", 100 * share, "%")

    @contextlib.contextmanager
    def _on_redis(self):
        if not shutil.which("redis-server"):
            raise Skip("needs the system package redis-server")
        with (
            tempfile.TemporaryDirectory(prefix="bench-") as folder,
            redis.Server(Path(folder) / "redis") as server,
        ):
            server.vacate(agents.IDENTITY)
            with self._proxy(state=server.url) as rig:
                yield rig, server

    def takeover(self):
        """From the end of the instance that serves to its standby's first answer"""
        lease = Redis().lease
        with self._on_redis() as (rig, server), contextlib.ExitStack() as stack:
            rig.hold(self.sizes.many)
            for name, how, must in (
                (f"after kill -9, with a lease of {lease:g} s", signal.SIGKILL, lease + 1),
                ("after SIGTERM", signal.SIGTERM, 0.5),
            ):
                old, started = rig.agent, time.perf_counter()
                new = stack.enter_context(old.standby())
                while not new.is_current():
                    rig.generator.step(0.02)
                    if time.perf_counter() > started + PATIENCE:
                        raise Failure("the standby has not become current")
                if how == signal.SIGKILL:
                    yield Figure(
                        "until a new standby is current", time.perf_counter() - started, "s"
                    )
                rig.lifetimes(self.sizes.sessions)  # which the standby has to follow
                rig.generator.__exit__()
                started = time.perf_counter()
                os.kill(old.pid, how)
                if self.sizes.patient and how == signal.SIGKILL:  # its lease is too long
                    old.stop(how)
                    server.call("HDEL", keys.of(agents.IDENTITY).meta, "holder")
                new.await_port()
                rig.agent = new
                seconds = rig.first_answer(stack, started)
                yield Figure(f"{rig.held:,} sessions, {name}", seconds, "s", must, None, True)
                old.stop(signal.SIGKILL)

    def redis(self):
        """State in Redis, whose own CPU is not counted"""
        with self._on_redis() as (rig, _):
            plain, total = self._against_plain(rig)
        yield per_cpu_second("dgproxy", [total])
        own = per_second("dgproxy, by the clock", [total])
        yield own
        share = own.value / per_second("", [plain]).value
        yield Figure("against a folder, by the clock", share, "x", 0.5)

    def memory(self):
        """Resident memory, two groups for each session"""
        rig, idle, loaded = self._many()
        yield Figure("with no session", idle / 2**20, "MiB")
        yield Figure(f"with {rig.held:,} sessions", loaded / 2**20, "MiB")
        yield Figure("growth for each session", (loaded - idle) / rig.held, "B", 400, 256, True)

    def scale(self):
        """CPU cost with many sessions open, against fewer"""
        rig, _, _ = self._many()
        with self._proxy() as small:
            small.hold(self.sizes.held)
            # Long enough for the larger store to be compacted too.
            totals = list(in_turns(small, rig, rig.held // 2 // self.sizes.sessions))
            copies = [(small.group_rars(), rig.group_rars()) for _ in range(3)]
        fewer, many = (([totals[n]], [pair[n] for pair in copies]) for n in (0, 1))
        for things, *rounds in zip(("transactions", "copies"), fewer, many, strict=True):
            small = per_cpu_second(f"at {self.sizes.held:,}", rounds[0], things)
            large = per_cpu_second(f"at {rig.held:,}", rounds[1], things)
            yield from (small, large)
            yield Figure(f"cost of {things}", small.value / large.value, "x", 1.25, 1, True)

    def pauses(self):
        """p99 of 1,000 CCR-Us a second, during long work on many sessions"""
        rig, _, _ = self._many()
        proxy, generator = rig.agent, rig.generator
        yield rig.p99_while("nothing else", lambda: False, self.sizes.probing)

        running = generator.command(rig.commands())
        yield rig.p99_while("fan-out", running)
        generator.verify_changed(range(rig.held))

        with proxy.call_elsewhere("sessions") as lister:
            figure = rig.p99_while("listing", lambda: lister.poll() is None)
            if (listed := lister.stdout.read().strip()) != str(rig.held):
                raise Failure(f"the listing had {listed or 'no'} sessions of {rig.held}")
        yield figure

        proxy.policy.write_text(agents.POLICY + '\n[[group]]\nname = "everyone"\n')
        with proxy.call_elsewhere("reload") as reloader:
            figure = rig.p99_while("reload", lambda: reloader.poll() is None, self.sizes.probing)
        proxy.policy.write_text(agents.POLICY)
        proxy.call("reload")  # back to the policy that the next row expects
        if reloader.returncode:
            raise Failure("the reload failed")
        yield figure

        if not self.sizes.patient:  # a small store is not worth a compaction
            yield self._during_compaction(rig)

    def _during_compaction(self, rig):
        """It is due at three records for each session, and over when the oldest segment goes."""
        rig.at_rest()
        oldest = min(rig.agent.segments())

        def size():
            return sum(path.stat().st_size for path in rig.agent.segments())

        def is_compacting():
            before = size()
            rig.p99_while("", lambda: False, 0.1)
            return size() - before > 1 << 18  # ten times what the probes write

        while not is_compacting():
            rig.lifetimes(self.sizes.sessions // 10)
        return rig.p99_while("compaction", oldest.exists)

    def restart(self):
        """From kill -9 to the first answer, with many sessions"""
        rig, _, _ = self._many()
        yield from self._restart(rig, f"{rig.held:,} sessions", lambda: None)
        # That is what light traffic leaves halfway between two compactions.
        yield from self._restart(rig, "with a commit for each", rig.agent.store_singly)

    def _restart(self, rig, name, meanwhile):
        started = time.perf_counter()
        rig.agent.stop(signal.SIGKILL)
        killing = time.perf_counter() - started
        meanwhile()
        started = time.perf_counter() - killing
        rig.agent.start()
        seconds = rig.first_answer(self, started)
        rig.group_rars()  # the memberships came back too
        opened = rig.generator.opened - started
        yield Figure(f"{name}, until links are open", opened, "s", 2, 0.5, True)
        yield Figure("until a session from before is answered", seconds, "s", 4, 1, True)


# The last four share one proxy. They come last so that it is not left idle, its watchdog unheard.
ROWS = (
    "generator",
    "throughput",
    "steady",
    "fanout",
    "override",
    "latency",
    "tls",
    "clients",
    "rules",
    "binding",
    "groups",
    "growth",
    "network",
    "redis",
    "takeover",
    "scale",
    "memory",
    "pauses",
    "restart",
)
