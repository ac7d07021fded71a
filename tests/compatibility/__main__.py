"""Has a release write the fixtures that stand in for it in a checkout without git history."""

import json
import shutil
import tempfile
from pathlib import Path

import click

from tests.compatibility import interface, state
from tests.compatibility.deployment import Deployment
from tests.compatibility.releases import FIXTURES, RELEASES, Release
from tests.support import redis
from tests.support.rig import PROXY


def record(release, scratch, target):
    with Deployment(release, scratch / "folder") as site:
        shown = state.write(site)
        assert site.stop() == 0
    site.run("state", "export", target / "export.dgstate")
    not_state = shutil.ignore_patterns("lock", "reserve", "*.jsonl")
    shutil.copytree(site.folder / "state", target / "state", ignore=not_state)
    (target / "shown.json").write_text(json.dumps(shown, indent=1, sort_keys=True) + "\n")

    with redis.Server(scratch / "redis") as server:
        server.vacate(PROXY)
        with Deployment(release, scratch / "on-redis", top=f'state = "{server.url}"') as site:
            assert state.write(site) == shown
            assert site.stop() == 0
        state.save_redis(server, target / "redis.json")

    seen = {name: tour(release, release, scratch / name) for name, tour in interface.TOURS.items()}
    for name, lines in (seen | {"declared": interface.declared(release)}).items():
        (target / f"{name}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


@click.command()
@click.argument("commit", type=click.Choice(RELEASES))
def main(commit):
    """Record the release COMMIT. A release's fixtures are made once, and never changed."""
    if (FIXTURES / commit).exists():
        raise click.ClickException(f"{FIXTURES / commit} exists")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "recorded").mkdir()
        record(Release(commit, scratch / "release"), scratch, scratch / "recorded")
        shutil.copytree(scratch / "recorded", FIXTURES / commit)


if __name__ == "__main__":
    main(prog_name="python -m tests.compatibility")
