"""Runs many histories, without hypothesis's cost for each."""

import multiprocessing
import os
import sys
import time

import click

from tests.model import history


@click.command()
@click.option("--histories", type=click.IntRange(1), default=1000, show_default=True)
@click.option("--seed", default=0, show_default=True, help="The number of the first history.")
@click.option("--jobs", type=click.IntRange(1), default=1, show_default=True, help="Processes.")
@click.option("--replay", type=int, help="Print this history, shortened if it fails.")
def main(histories, seed, jobs, replay):
    """Drive the core with model clients and servers, and check each history at rest.

    Example: python -m tests.model --histories 100000 --jobs 2
    """
    os.environ["PYTHONHASHSEED"] = "0"  # for the workers: the core iterates over sets of bytes
    with multiprocessing.get_context("spawn").Pool(jobs, history.prepare) as pool:
        if replay is not None:
            passed, text = pool.apply(history.replay, (replay,))
            click.echo(text)
            sys.exit(0 if passed else 1)
        started, failed = time.monotonic(), 0
        seeds = range(seed, seed + histories)
        for line in filter(None, pool.imap(history.verdict, seeds, chunksize=50)):
            failed += 1
            click.echo(line)
    click.echo(f"{histories} histories in {time.monotonic() - started:.0f} s, {failed} failed")
    if failed:
        click.echo("To see one: python -m tests.model --replay NUMBER")
        sys.exit(1)


if __name__ == "__main__":
    main()
