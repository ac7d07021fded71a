"""The files of deploy/, and ways to run what they describe on loopback."""

import contextlib
import re
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import yaml

from tests.support.process import PATIENCE, free_port

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DGPROXY = [sys.executable, "-m", "proxy"]


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def relocate(text, root):
    """A configuration with its absolute paths under `root`, and listening on free loopback ports.

    Returns it, and the new address for each old port.
    """
    addresses = {}

    def move(match):
        return '"' + addresses.setdefault(int(match[1]), f"127.0.0.1:{free_port()}") + '"'

    text = re.sub(r'"(?:0\.0\.0\.0|127\.0\.0\.1):(\d+)"', move, text)
    return text.replace('= "/', f'= "{root}/'), addresses


def check(config):
    done = subprocess.run([*DGPROXY, "check", "--config", config], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@contextlib.contextmanager
def started(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE)
            finally:
                process.kill()


def get(address, path):
    """The HTTP status and text, or (0, "") while nothing listens."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(f"http://{address}{path}", timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    except OSError:
        return 0, ""
    with response:
        return response.status, response.read().decode()
