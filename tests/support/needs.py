"""What a test needs from the machine. Without it the test skips, or fails under CI."""

import os
import shutil
from pathlib import Path

import pytest


def lacking(what):
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI must provide {what}")
    pytest.skip(f"needs {what}")


def program(name, package):
    """The path of a program that a Debian package provides."""
    return shutil.which(name) or lacking(f"the system package {package}")


def capture(name):
    """The messages of one file of real traffic, from the folder that DGPROXY_CAPTURES names."""
    folder = os.environ.get("DGPROXY_CAPTURES")
    if not folder:
        pytest.skip("needs DGPROXY_CAPTURES, a folder of captured messages")
    return [bytes.fromhex(line) for line in (Path(folder) / name).read_text().split()]
