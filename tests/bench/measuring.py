"""One agent under load, and the figures that come of it."""

import itertools
import math
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

from proxy.wire import codes
from tests.bench import load
from tests.bench.agents import Proxy
from tests.bench.generator import IN_FLIGHT, Failure, Generator

PROBES_A_SECOND = 1000


class Sizes(NamedTuple):
    rounds: int
    sessions: int  # that open, update and end in one round
    round_trips: int
    held: int  # sessions that one group RAR changes
    many: int
    groups: int
    gateways: int
    probing: float  # seconds, at least
    patient: bool  # it must run on any machine, at the cost of what its figures mean


FULL = Sizes(5, 20_480, 1500, 100_000, 1_000_000, 100_000, 200, 2.0, False)
QUICK = Sizes(1, 256, 150, 500, 1000, 100, 10, 0.2, True)


@dataclass
class Figure:
    name: str
    value: float
    unit: str
    must: float | None = None
    aim: float | None = None
    lower_is_better: bool = False
    samples: list = field(default_factory=list)

    def meets(self, target):
        if target is None:
            return None
        return self.value <= target if self.lower_is_better else self.value >= target


class Round(NamedTuple):
    count: int
    seconds: float
    cpu: float


def median(name, samples, unit):
    samples = list(samples)
    return Figure(name, statistics.median(samples), unit, samples=samples)


def per_cpu_second(name, rounds, things="transactions"):
    return median(name, (each.count / each.cpu for each in rounds), f"{things}/CPU s")


def per_second(name, rounds, things="transactions"):
    return median(name, (each.count / each.seconds for each in rounds), f"{things}/s")


class Rig:
    """One agent under load. Its methods measure."""

    def __init__(self, agent, generator, sizes):
        self.agent = agent
        self.generator = generator
        self.gateway = generator.pcef.gateway
        self.sizes = sizes
        self._commands = 0
        self.held = 0  # sessions 0 to held - 1 stay open
        self._fresh = sizes.many  # sessions that come and go are numbered from here
        self._request_numbers = itertools.count(1)

    def _take(self, count):
        self._fresh += count
        return range(self._fresh - count, self._fresh)

    def _measure(self, count, run):
        before = self.agent.cpu()
        seconds = run()
        return Round(count, seconds, self.agent.cpu() - before)

    def _send(self, batches):
        count = sum(len(batch.requests) for batch in batches.values())
        return self._measure(count, lambda: self.generator.send(batches))

    def lifetimes(self, sessions, apns=(load.APN,)):
        pcefs = self.generator.pcefs
        share = -(-sessions // len(pcefs))
        return self._send({p: p.gateway.lifetimes(self._take(share), apns) for p in pcefs})

    def transactions(self):
        self.lifetimes(self.sizes.sessions // 10)  # to warm up
        rounds = [self.lifetimes(self.sizes.sessions) for _ in range(self.sizes.rounds)]
        self.verify_held()
        return rounds

    def steady(self, rate):
        sessions = int(rate * self.sizes.probing / 6)
        batch = self.gateway.lifetimes(self._take(sessions))
        return self._measure(3 * sessions, lambda: self.generator.steady(batch, rate))

    def idle(self):
        def wait():
            until = time.monotonic() + self.sizes.probing
            return self.generator.run_while(lambda: time.monotonic() < until)

        return self._measure(0, wait)

    def at_rest(self):
        """Once a compaction that earlier turns have brought about is over."""
        for _ in range(0 if self.sizes.patient else 30):
            if self.idle().cpu < 0.1:
                break
        return self

    def round_trip(self):
        """The median of one round, in microseconds."""
        batch = self.gateway.lifetimes(self._take(self.sizes.round_trips // 3))
        return statistics.median(self.generator.round_trips(batch)) * 1e6

    def hold(self, count, apns=(load.APN,)):
        for start in range(self.held, count, 50_000):
            indexes = range(start, min(start + 50_000, count))
            self.generator.send({self.generator.pcef: self.gateway.opening(indexes, apns)})
        self.held = count
        self.verify_held()

    def verify_held(self):
        if isinstance(self.agent, Proxy):
            [status] = self.agent.call("status")
            if status["sessions"] != self.held:
                raise Failure(f"the proxy holds {status['sessions']:,} sessions of {self.held:,}")

    def first_answer(self, stack, started):
        """The seconds from `started` until new links have had one, for a session from before."""
        self.generator, answers = stack.enter_context(Generator.through(self.agent.port)), []
        self.generator.pcef.ask(next(self.updates()), answers.append)
        self.generator.run_while(lambda: not answers)
        seconds = time.perf_counter() - started
        if answers[0].result != codes.SUCCESS:
            raise Failure(f"a session from before got {answers[0].result}")
        self.verify_held()
        return seconds

    def single_rars(self):
        indexes = range(self.sizes.held)
        measured = self._send({self.generator.pcrf: self.gateway.single_rars(indexes)})
        self.generator.verify_changed(indexes)
        return measured

    def commands(self, apns=(load.APN,), new_rate=True):
        """One group RAR for each APN, which between them reach every held session."""
        rars = [self.gateway.group_rar(index, apn) for index, apn in enumerate(apns)]
        self._commands += new_rate
        if self._commands % 2 == 0:  # a rate that does not change need not be stored
            rars = [rar.replace(load.NEW_QOS, load.FIRST_QOS) for rar in rars]
        return rars

    def group_rars(self, apns=(load.APN,), new_rate=True):
        rars, generator = self.commands(apns, new_rate), self.generator
        measured = self._measure(self.held, lambda: generator.run_while(generator.command(rars)))
        generator.verify_changed(range(self.held))
        return measured

    def operator_command(self, command, **arguments):
        """One that reaches every held session. Also returns its reply's first item."""
        generator = self.generator

        def run():
            return generator.run_while(lambda: len(generator.pcef.changed) < self.held)

        with ThreadPoolExecutor(1) as operator:
            reply = operator.submit(self.agent.call, command, **arguments)
            measured = self._measure(self.held, run)
            generator.flush()
            while not reply.done():
                generator.step(0.05)
        generator.verify_changed(range(self.held))
        return measured, reply.result()[0]

    def repeat(self, measure):
        return [measure() for _ in range(min(self.sizes.rounds, 3))]

    def updates(self):
        """CCR-Us without end, which go round the held sessions in no near order."""
        while True:
            number = next(self._request_numbers)
            for step in range(self.held):
                index = step * 7919 % self.held
                yield self.gateway.continuing(load.UPDATE, [index], number).requests[0]

    def p99_while(self, name, unfinished, at_least=0.0):
        until = time.monotonic() + at_least
        times = self.generator.probe_while(
            lambda: unfinished() or time.monotonic() < until,
            self.updates(),
            PROBES_A_SECOND,
            IN_FLIGHT if self.sizes.patient else math.inf,
        )
        times.sort()
        name = f"{name} ({len(times):,} requests, worst {times[-1] * 1e3:.1f} ms)"
        return Figure(
            name, times[len(times) * 99 // 100] * 1e3, "ms", 15, 5, True, [times[-1] * 1e3]
        )


def take_turns(rigs, measure, most=math.inf):
    """Each one's rounds by its name. They alternate, so that all see the machine at one speed."""
    played = {name: [] for name in rigs}
    for _ in range(min(min(rig.sizes.rounds for rig in rigs.values()), most)):
        for name, rig in rigs.items():
            played[name].append(measure(rig))
    return played


def in_turns(first, second, rounds, apns=(load.APN,)):
    """Two proxies take turns, so that both see the machine at the same speeds.

    Each one's CPU is counted throughout, since it may compact its store during the other's turn.
    `apns` are for the second. Returns the sum of each one's rounds.
    """
    turns = (first, (load.APN,)), (second, apns)
    for rig, its_apns in turns:
        rig.lifetimes(rig.sizes.sessions // 10, its_apns)  # to warm up
    before = [rig.agent.cpu() for rig, _ in turns]
    played = [[rig.lifetimes(rig.sizes.sessions, its) for rig, its in turns] for _ in range(rounds)]
    for (rig, _), cpu, own in zip(turns, before, zip(*played, strict=True), strict=True):
        count, seconds = sum(each.count for each in own), sum(each.seconds for each in own)
        yield Round(count, seconds, rig.agent.cpu() - cpu)
        rig.verify_held()
