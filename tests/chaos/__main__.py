import random
import sys
import tempfile
import time
from pathlib import Path

import click

from tests.chaos.cluster import Cluster, ClusterChaos
from tests.chaos.harness import Chaos, Disagreement
from tests.chaos.networks import Processes, Simulated, make_proxy


@click.command()
@click.option("--rounds", type=click.IntRange(1), default=8, show_default=True)
@click.option("--seed", type=int, help="For the load and the faults.  [default: random]")
@click.option("--set", "keys", multiple=True, metavar="TOML", help="A top-level key of the proxy.")
@click.option("--proxies", type=click.IntRange(1), default=1, help="For a store that they share.")
@click.option("--simulated", is_flag=True, help="Run the core alone, on virtual time.")
@click.option("--cluster", is_flag=True, help="Three instances with standbys, and a Redis.")
def main(rounds, seed, keys, proxies, simulated, cluster):
    """Kill the proxy, restart its peers and cut links under load, and check that nothing is lost.

    \b
    Example:
      python -m tests.chaos --rounds 100 --set 'fsync = true'
    """
    seed = random.randrange(1 << 32) if seed is None else seed
    print(f"seed {seed}")
    if simulated:
        run(Chaos(Simulated(random.Random(seed)), seed), rounds)
        return
    with tempfile.TemporaryDirectory(prefix="chaos-") as folder:
        if cluster:
            with Cluster(Path(folder), random.Random(seed), keys="\n".join(keys)) as network:
                run(ClusterChaos(network, seed), rounds)
            return
        made = [make_proxy(Path(folder, str(n)), "\n".join(keys)) for n in range(proxies)]
        with Processes(made) as network:
            run(Chaos(network, seed), rounds)


def run(chaos, rounds):
    started = time.monotonic()
    try:
        chaos.run(rounds, lambda line: print(line, flush=True))
    except Disagreement as found:
        sys.exit(f"FAILED\n{found}")
    ledger = chaos.ledger
    counts = {
        **ledger.counts,
        "usage reports answered": len(ledger.answered),
        "of those, only in the usage log": len(ledger.answered.keys() - ledger.billed.keys()),
    }
    for name, count in counts.items():
        print(f"{count:>10,}  {name.replace('_', ' ')}")
    print(f"{rounds} rounds in {time.monotonic() - started:.0f} s: nothing was lost")


main()
