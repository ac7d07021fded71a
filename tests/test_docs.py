"""The README's configuration loads, the links lead somewhere, and quoted results are real."""

import re
from pathlib import Path

import pytest

from proxy.config import reader
from proxy.wire import results

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readmes_files_load(tmp_path):
    for text in re.findall(r"```toml\n(.*?)```", PAGES[0].read_text(), re.S):
        (tmp_path / re.match(r"# (\w+\.toml)", text)[1]).write_text(text)
    config, policy = reader.load(tmp_path / "dgproxy.toml")
    assert (len(config.client), len(config.server), len(policy.rules)) == (1, 1, 1)


def test_the_readme_lists_every_page():
    table = PAGES[0].read_text().split("## Documentation")[1]
    assert {ROOT / name for name in re.findall(r"\]\((.*?)\)", table)} == set(PAGES[1:])


def test_troubleshooting_quotes_real_results_and_reasons():
    page = (ROOT / "docs/troubleshooting.md").read_text().split("## Result codes")[1]
    named = re.findall(r"(\d{4}) ([A-Z_]{4,})", page)
    cells = re.findall(r"(?m)^\|[^|]*\| (`[^|]*`) \|", page)
    assert named and cells
    for code, name in named:
        assert results.name(int(code)) == f"DIAMETER_{name}"
    source = "".join(path.read_text() for path in (ROOT / "proxy").rglob("*.py"))
    assert [text for text in re.findall("`(.*?)`", "".join(cells)) if text not in source] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
