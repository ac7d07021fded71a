import subprocess
import sys
from pathlib import Path
from random import Random

import click

NAMES = "wire", "core"
FINDINGS = Path(__file__).with_name("findings")


@click.command()
@click.argument("target", type=click.Choice(NAMES), required=False)
@click.option("--seconds", type=click.IntRange(1), default=60, help="For each target.")
@click.option("--corpus", type=click.Path(path_type=Path), default="build/fuzz", show_default=True)
def main(target, seconds, corpus):
    """Fuzz the parsers (wire), the core with open peers and live sessions, or else both.

    An input that fails is written to tests/fuzz/findings, where the tests replay it.

    \b
    Example:
      python -m tests.fuzz core --seconds 600
    """
    if target is None:  # libFuzzer ends the process
        command = [sys.executable, "-m", "tests.fuzz", f"--seconds={seconds}", f"--corpus={corpus}"]
        sys.exit(int(any([subprocess.call([*command, name]) for name in NAMES])))  # noqa: C419
    try:
        import atheris
    except ImportError:
        sys.exit("fuzzing needs the package atheris")

    # Compiled modules give no coverage. The target still does, and the mutator draws on the seeds.
    with atheris.instrument_imports(include=["proxy", "tests.fuzz.targets"]):
        from tests.fuzz.targets import TARGETS
    from tests.fuzz.mutate import MUTATORS
    from tests.fuzz.seeds import SEEDS

    def mutate(data, most, seed):
        random = Random(seed)
        if random.random() < 0.15:
            return atheris.Mutate(data, most)  # it knows which values the code compares with
        if random.random() < 0.05:
            data = random.choice(SEEDS[target])
        return MUTATORS[target](data, random)[:most]

    folder = corpus / target
    for each in folder, FINDINGS:
        each.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(SEEDS[target]):
        (folder / f"seed-{number}").write_bytes(data)
    flags = [f"-max_total_time={seconds}", "-max_len=16384", "-timeout=30", "-print_final_stats=1"]
    flags += [f"-artifact_prefix={FINDINGS}/{target}-", "-verbosity=0"]
    atheris.Setup([sys.argv[0], str(folder), *flags], TARGETS[target], custom_mutator=mutate)
    atheris.Fuzz()


main()
