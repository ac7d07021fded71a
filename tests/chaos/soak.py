"""Millions of sessions come and go beside a standing population. Nothing may grow."""

import sys
import tempfile
import time
from pathlib import Path

import click

from tests.bench.agents import Proxy
from tests.bench.generator import Generator

CHUNK = 10_000
# The store's file keeps the size of its fullest moment, which depends on when a compaction began.
GROWTH = {"memory": 1.1, "store": 1.25}
MIB = 1 << 20


def store_size(folder):
    return sum(path.stat().st_size for path in (folder / "state").iterdir())


def peaks(samples):
    """The most in the second quarter of the run, when it has warmed up, and in the last."""
    quarter = len(samples) // 4
    return max(samples[quarter : 2 * quarter]), max(samples[-quarter:])


@click.command()
@click.option("--lifetimes", type=click.IntRange(4 * CHUNK), default=2_000_000, show_default=True)
@click.option("--standing", type=click.IntRange(0), default=50_000, show_default=True)
def main(lifetimes, standing):
    """Run session lifetimes (CCR-I, CCR-U, CCR-T), and fail if memory or the store grows.

    \b
    Example:
      python -m tests.chaos.soak --lifetimes 400000 --standing 5000
    """
    memory, stored, started = [], [], time.monotonic()
    with (
        tempfile.TemporaryDirectory(prefix="soak-") as name,
        Proxy(Path(name)) as proxy,
        Generator.through(proxy.port) as generator,
    ):
        pcef, gateway = generator.pcef, generator.pcef.gateway
        generator.send({pcef: gateway.opening(range(standing))})
        for done in range(0, lifetimes, CHUNK):
            indexes = range(standing + done, standing + min(done + CHUNK, lifetimes))
            apns = [b"%08d" % (done + n) for n in range(10)]  # groups come and go too
            generator.send({pcef: gateway.lifetimes(indexes, apns)})
            memory.append(proxy.resident() / MIB)
            stored.append(store_size(Path(name)) / MIB)
            if len(memory) % max(lifetimes // CHUNK // 10, 1) == 0:
                figures = f"memory {memory[-1]:.1f} MiB, store {stored[-1]:.1f} MiB"
                print(f"{indexes.stop - standing:>10,} lifetimes: {figures}", flush=True)
        left = proxy.call("status")[0]["sessions"]
    print(f"{lifetimes:,} lifetimes beside {standing:,} sessions in", end=" ")
    print(f"{time.monotonic() - started:.0f} s")
    problems = [] if left == standing else [f"{left:,} sessions are left"]
    for what, samples in ("memory", memory), ("store", stored):
        early, late = peaks(samples)
        print(f"{what}: at most {early:.1f} MiB in the second quarter, {late:.1f} MiB in the last")
        if late > early * GROWTH[what]:
            problems.append(f"the {what} has grown")
    sys.exit(f"FAILED: {'; '.join(problems)}" if problems else 0)


if __name__ == "__main__":
    main()
