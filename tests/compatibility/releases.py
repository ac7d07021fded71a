"""The releases that later code must stay compatible with, and how to run one."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from click.testing import CliRunner

from proxy.cli.main import main
from tests.support import needs
from tests.support.process import PATIENCE

# One commit a line. `python -m tests.compatibility COMMIT` writes a release's fixtures.
RELEASES = [
    "648af2f",  # 1.0.0
]

ROOT = Path(__file__).parents[2]
FIXTURES = Path(__file__).with_name("fixtures")
RECORDED = sorted(folder.name for folder in FIXTURES.glob("*/"))


class Program:
    """The code under test."""

    def start(self, *arguments, **popen):
        """Python, with this program as its package `proxy`."""
        return subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **popen)

    def python(self, *arguments):
        with self.start(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                output, errors = process.communicate(timeout=PATIENCE)
            finally:
                process.kill()
        return process.returncode, output, errors

    def run(self, *arguments, status=0):
        """The standard output of a command."""
        code, output, errors = self._command([*map(str, arguments)])
        assert code == status, f"{arguments} ended with status {code}:\n{output}{errors}"
        return output

    def json(self, *arguments, status=0):
        return json.loads(self.run(*arguments, "--json", status=status))

    def _command(self, arguments):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        return result.exit_code, result.stdout, result.stderr


class Release(Program):
    """A commit's files in `folder`, run as pure Python with the tests' own dependencies."""

    def __init__(self, commit, folder):
        self.folder = folder
        with tarfile.open(fileobj=io.BytesIO(_archive(commit))) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # since 3.11.4
            archive.extractall(folder)
        found = self.python("-c", "import proxy; print(proxy.__file__)")[1]
        assert Path(found.strip()).is_relative_to(folder), f"{found} is not the release"

    def start(self, *arguments, **popen):
        env = os.environ | {"PYTHONPATH": str(self.folder), "PYTHONSAFEPATH": "1"}
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile it all again
        return super().start(*arguments, env=env, **popen)

    def _command(self, arguments):
        return self.python("-m", "proxy", *arguments)


CURRENT = Program()


def _git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, timeout=PATIENCE)


def _archive(commit):
    if not (ROOT / ".git").exists():
        pytest.skip(f"needs the git history, for release {commit}")
    needs.program("git", "git")
    done = _git("archive", commit, "proxy", "policies")
    if done.returncode and _git("rev-parse", "--is-shallow-repository").stdout == b"true\n":
        needs.lacking(f"release {commit}, which a shallow clone lacks: git fetch --unshallow")
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout
