"""Three times the load that can be carried, open loop: by the proxy, and then by a slow server."""

import itertools
import select
import sys
import tempfile
import time
from collections import Counter, deque
from pathlib import Path

import click

from proxy.config.schema import Timeouts
from proxy.wire import answers
from proxy.wire import codes as c
from proxy.wire.message import Message
from tests.bench import load
from tests.bench.agents import Proxy
from tests.bench.generator import Generator, Pcrf
from tests.bench.load import INITIAL, SESSION_END, SESSION_STOP, TERMINATION, UPDATE
from tests.support.messages import Host

STANDING = 20_000
MOST_GROWTH = 128 << 20
BURST = 256
KINDS = {INITIAL: "CCR-I", UPDATE: "CCR-U", TERMINATION: "CCR-T", 0: "DWR"}


class Flood:
    """Requests fall due at a fixed rate. Those that TCP will not take then are held back."""

    def __init__(self, generator, first_index):
        self.generator, self.pcef = generator, generator.pcef
        self.results = Counter()  # by kind and result
        self.pending = {}
        self.opened = deque()
        self.sent = self.held_back = 0
        self.waits = []
        self._indexes = itertools.count(first_index)
        self._updates = itertools.count()
        self._kinds = itertools.cycle((INITIAL, UPDATE, TERMINATION))
        self._unread = b""

    def run(self, rate, seconds, server_rate, sample):
        """Returns the successes in each second."""
        started = time.monotonic()
        successes, served = [], 0
        while (elapsed := time.monotonic() - started) < seconds or self.pending:
            if elapsed > seconds + 60:
                break
            if len(successes) <= min(elapsed, seconds - 1):
                successes.append(0)
                sample()
                self._ask(0, bytes(Host(self.pcef.identity).common(c.DEVICE_WATCHDOG)))
            due = int(min(elapsed, seconds) * rate) - self.sent - self.held_back
            count = min(due, BURST) if self.pcef.flush() else 0
            for _ in range(count):
                self._send(next(self._kinds))
            self.sent += count
            self.held_back += max(due - count - int(rate / 10), 0)
            if not server_rate or served < elapsed * server_rate:
                served += self.serve()
            good = self.read()
            successes[-1] += good if elapsed < seconds else 0
            if not count and not good:
                time.sleep(0.0005)
        return successes

    def _send(self, kind):
        gateway = self.pcef.gateway
        if kind == TERMINATION and self.opened:
            batch = gateway.continuing(TERMINATION, [self.opened.popleft()], 1)
        elif kind == UPDATE:
            number, index = divmod(next(self._updates), STANDING)
            batch = gateway.continuing(UPDATE, [index], number + 1)
        else:
            kind, batch = INITIAL, gateway.opening([next(self._indexes)])
        self._ask(kind, batch.requests[0])

    def _ask(self, kind, request):
        request = request if kind else request[:12] + load.next_ids() + request[20:]
        self.pending[request[12:16]] = kind, time.monotonic()
        self.pcef.out.append(request)

    def serve(self):
        pcrf = self.generator.pcrf
        count = 0

        def serve(data, at, end):
            nonlocal count
            count += 1
            if data[at + 4] & c.RETRANSMITTED:  # the benchmark's server expects none
                data = data[at : at + 4] + bytes([load.REQUEST]) + data[at + 5 : end]
                at, end = 0, len(data)
            Pcrf.serve(pcrf, data, at, end)

        pcrf.serve = serve
        pcrf.read()
        del pcrf.serve
        pcrf.flush()
        return count

    def read(self):
        try:
            data = self._unread + self.pcef.sock.recv(1 << 20)
        except BlockingIOError:
            return 0
        at, good, now = 0, 0, time.monotonic()
        while at + 20 <= len(data) >= (end := at + int.from_bytes(data[at + 1 : at + 4])):
            message, at = data[at:end], end
            if message[4] & c.REQUEST:
                self.pcef.out.append(_success(self.pcef, message))
                continue
            kind, asked = self.pending.pop(message[12:16])
            result = c.SUCCESS
            if message[4] & c.ERROR:
                result = int.from_bytes(message[SESSION_END + 8 : SESSION_END + 12])
            elif kind:
                good += 1
                self.waits.append(now - asked)
                if kind == INITIAL:
                    self.opened.append(int(message[SESSION_STOP - 10 : SESSION_STOP]))
            self.results[kind, result] += 1
        self._unread = data[at:]
        return good


def _success(pcef, request):
    return answers.answer(Message(request), pcef.origin, c.SUCCESS)


def capacity(generator, first_index):
    """Requests a second in a closed loop. Any error fails it."""
    batch = generator.pcef.gateway.lifetimes(range(first_index, first_index + 20_000))
    return len(batch.requests) / generator.send({generator.pcef: batch})


def settle(proxy, flood):
    """Whether the proxy falls quiet, with just the sessions that the client has."""
    errors = any(result != c.SUCCESS for _, result in flood.results)
    quiet = Timeouts().grace + 2 if errors else 1  # errors are followed up after a grace period
    started = heard = time.monotonic()
    while (now := time.monotonic()) < heard + quiet:
        if now > started + 180:
            return False
        if select.select([flood.pcef.sock, flood.generator.pcrf.sock], [], [], 0.01)[0]:
            heard = now
            flood.serve()
            flood.read()
        flood.generator.flush()
    return len(proxy.call("sessions")) == STANDING + len(flood.opened)


def trial(factor, seconds, server_rate):
    """Prints its figures, and returns what was wrong."""
    with (
        tempfile.TemporaryDirectory(prefix="overload-") as name,
        Proxy(Path(name)) as proxy,
        Generator.through(proxy.port) as generator,
    ):
        generator.send({generator.pcef: generator.pcef.gateway.opening(range(STANDING))})
        before = capacity(generator, STANDING)
        carried, memory = server_rate or before, [proxy.resident()]
        flood = Flood(generator, 10**6)
        successes = flood.run(
            factor * carried, seconds, server_rate, lambda: memory.append(proxy.resident())
        )
        settled = settle(proxy, flood)
        after = capacity(generator, 10**8) if settled else 0

    goodput, waits = sum(successes) / seconds, sorted(flood.waits) or [0]
    print(f"The {'server' if server_rate else 'proxy'} carries {carried:,.0f} requests a second.")
    print(f"  offered    {factor * carried:,.0f} a second for {seconds} s")
    print(f"  held back  {flood.held_back:,} of {flood.held_back + flood.sent:,}, by TCP")
    for (kind, result), count in sorted(flood.results.items()):
        print(f"  {KINDS[kind]:<10} {count:,} answered {result}")
    print(f"  successes  {goodput:,.0f} a second; {min(successes):,} in the worst second")
    print(f"  their wait {waits[len(waits) // 2]:.2f} s median, {waits[-1]:.2f} s at most")
    print(f"  memory     {memory[0] >> 20} MiB before, {max(memory) >> 20} MiB at most")
    print(f"  recovery   {after:,.0f} a second afterwards, {before:,.0f} before")
    checks = {
        "requests were left unanswered": flood.pending,
        "a second passed with no success": not min(successes),
        "fewer than half as many succeeded as can be carried": goodput < carried / 2,
        "terminations were shed": flood.results[TERMINATION, c.TOO_BUSY],
        "the memory was not bounded": max(memory) > memory[0] + MOST_GROWTH,
        "the proxy was left with other sessions than the client": not settled,
        "it did not regain half its speed": after < before / 2,
    }
    return [problem for problem, found in checks.items() if found]


@click.command()
@click.option("--factor", type=click.FloatRange(1), default=3, show_default=True)
@click.option("--seconds", type=click.IntRange(1), default=60, show_default=True)
@click.option("--server-rate", type=click.IntRange(1), default=2000, show_default=True)
def main(factor, seconds, server_rate):
    """Overload the proxy, then a slow server behind it. It must keep answering, and recover.

    \b
    Example:
      python -m tests.chaos.overload --seconds 15
    """
    problems = trial(factor, seconds, 0) + trial(factor, seconds, server_rate)
    sys.exit(f"FAILED: {'; '.join(problems)}" if problems else 0)


if __name__ == "__main__":
    main()
