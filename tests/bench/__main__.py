"""Runs the rows that are asked for, and prints their figures."""

import dataclasses
import gc
import json
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import click

from proxy.daemon.control.client import ControlError
from tests.bench import agents, measuring, rows
from tests.bench.agents import Skip
from tests.bench.generator import Failure

ROW_HELP = "\b\nRows:\n" + "\n".join(
    f"  {row:<11} {getattr(rows.Bench, row).__doc__}" for row in rows.ROWS
)


def output_of(*command):
    if not shutil.which(command[0]):
        return "not installed"
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def setting():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    otp = (
        'application:load(diameter), {ok, V} = application:get_key(diameter, vsn), io:format("~s, '
        'diameter ~s", [erlang:system_info(otp_release), V]), halt().'
    )
    return {
        "dgproxy": output_of(sys.executable, "-m", "proxy", "--version"),
        "Python": platform.python_version(),
        "freeDiameter": output_of("freeDiameterd", "--version").partition("\n")[0],
        "Erlang/OTP": output_of("erl", "-noinput", "-eval", otp),
        "machine": f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory:.0f} GiB, Linux {platform.release()}",
        "cores": f"generator on {agents.CORES[0]}, agent on {agents.CORES[-1]}",
        "load average": f"{os.getloadavg()[0]:.2f} at the start",
    }


def line(figure):
    value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:#.3g}"
    bound = "<=" if figure.lower_is_better else ">="
    verdicts = [
        f"{name} {bound} {target:g}: {'met' if figure.meets(target) else 'MISSED'}"
        for name, target in (("must", figure.must), ("aim", figure.aim))
        if target is not None
    ]
    return f"  {figure.name:<48}{value:>9} {figure.unit:<4} {', '.join(verdicts)}".rstrip()


def run_row(bench, row):
    click.echo(f"\n{row}: {getattr(bench, row).__doc__}")
    result = {"figures": []}
    try:
        for figure in getattr(bench, row)():
            click.echo(line(figure))
            verdicts = {"must_met": figure.meets(figure.must), "aim_met": figure.meets(figure.aim)}
            result["figures"].append(dataclasses.asdict(figure) | verdicts)
    except Skip as skip:
        result["skipped"] = str(skip)
        click.echo(f"  skipped: {skip}")
    except (Failure, ControlError, OSError) as failure:
        bench.start_afresh(failure)
        result["failed"] = "\n".join([str(failure), *getattr(failure, "__notes__", [])])
        click.echo(f"  FAILED: {result['failed']}")
    result["notes"], bench.notes = bench.notes, []
    for note in result["notes"]:
        click.echo(f"  {note}")
    return result


@click.command(epilog=ROW_HELP)
@click.argument("selected", metavar="[ROW]...", nargs=-1, type=click.Choice(rows.ROWS))
@click.option("--quick", is_flag=True, help="Tiny loads: shows that it runs, and no more.")
@click.option("--json", "report", type=click.File("w", lazy=False), help="Also write the figures.")
@click.option("--no-peers", is_flag=True, help="Leave out freeDiameter and Erlang/OTP.")
@click.option("--wrap", metavar="COMMAND", default="", help="Run each proxy under this command.")
def main(selected, quick, report, no_peers, wrap):
    """Measure dgproxy, freeDiameter and an Erlang/OTP relay under the same load.

    Figures are medians of several rounds. The exit status is 1 if a message was lost or wrong;
    a missed target is only reported.

    \b
    Example:
      python -m tests.bench throughput --no-peers --wrap 'py-spy record -o /tmp/profile.svg --'
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the agents are stopped
    results = {"setting": setting(), "quick": quick, "rows": {}}
    for name, value in results["setting"].items():
        click.echo(f"{name:<14}{value}")
    if quick:
        click.echo("A quick run: its loads are too small for the figures to mean much.")
    os.sched_setaffinity(0, agents.CORES[:1])
    gc.disable()  # a collection would be taken for the agent's latency
    sizes = measuring.QUICK if quick else measuring.FULL
    with rows.Bench(sizes, shlex.split(wrap), peers=not no_peers) as bench:
        for row in rows.ROWS:
            if row in selected or not selected:
                results["rows"][row] = run_row(bench, row)
                gc.collect()
    if report:
        json.dump(results, report, indent=2)
    sys.exit(any("failed" in result for result in results["rows"].values()))


if __name__ == "__main__":
    main(prog_name="python -m tests.bench")
