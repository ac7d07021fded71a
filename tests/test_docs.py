"""The README's configuration loads, and every link between the pages leads somewhere."""

import re
from pathlib import Path

import pytest

from proxy.config import reader

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readmes_files_load(tmp_path):
    for text in re.findall(r"```toml\n(.*?)```", PAGES[0].read_text(), re.S):
        (tmp_path / re.match(r"# (\w+\.toml)", text)[1]).write_text(text)
    config, policy = reader.load(tmp_path / "dgproxy.toml")
    assert (len(config.client), len(config.server), len(policy.rules)) == (1, 1, 1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
