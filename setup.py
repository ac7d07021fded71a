"""Compiles the protocol core with mypyc. Where that cannot be done, the same files run as Python.

An editable install is never compiled, because the binaries would hide later edits. Nor is one
made with DGPROXY_PURE=1.
"""

import os
import re
import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

PACKAGES = ["core", "policy", "wire"]


class AllOrNothing(build_ext):
    def run(self):
        try:
            super().run()
        except (BaseError, CCompilerError, OSError) as error:
            print(f"dgproxy is not compiled, and will be slower: {error}", file=sys.stderr)
            for output in self.get_outputs():
                Path(output).unlink(missing_ok=True)
            self.extensions = []


def compiles(path):
    """A msgspec Struct decodes by its annotations, which mypyc erases: it would build, and fail."""
    defines_struct = re.search(r"^\s*class \w+\([^)]*\bStruct\b", path.read_text("utf-8"), re.M)
    return path.name != "__init__.py" and not defines_struct


def extensions():
    if "bdist_wheel" not in sys.argv or os.environ.get("DGPROXY_PURE") == "1":
        return []
    from mypyc.build import mypycify

    found = [path for name in PACKAGES for path in sorted(Path("proxy", name).rglob("*.py"))]
    paths = [str(path) for path in found if compiles(path)]
    # Only the core is checked here: the other modules' dependencies are not installed yet.
    options = ["--config-file=", "--follow-imports=silent", "--ignore-missing-imports"]
    # -O2 takes three times as long to build, and runs no faster.
    return mypycify([*options, *paths], opt_level="1", debug_level="0", group_name="proxy.native")


setup(ext_modules=extensions(), cmdclass={"build_ext": AllOrNothing})
