"""docs/conformance.md names only tests that exist, and at least one for each requirement."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/conformance.md").read_text()
NAME = re.compile(r"`(test_\w+)`")


def test_every_test_that_the_page_names_exists():
    sources = "\n".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    defined = set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE))
    assert set(NAME.findall(PAGE)) - defined == set()


def test_every_requirement_names_a_test():
    tables = re.findall(r"\| Tests \|\n[-|]+\n((?:\|.*\n)+)", PAGE)
    rows = "".join(tables).splitlines()
    assert rows and [row for row in rows if not NAME.search(row)] == []
