"""The manual names only what exists, and all that can be set."""

import dataclasses
import re
from pathlib import Path

import pytest

from otbr_srpl.service.config import Config

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for path in [ROOT / "README.md", ROOT / "hw/README.md", *sorted(ROOT.glob("docs/*.md"))]
    if path.exists()
}


def test_links_lead_somewhere():
    links = [(page, link) for page, text in PAGES.items() for link in re.findall(r"\]\(([^)#:]+)[)#]", text)]
    assert [(page, link) for page, link in links if not ((ROOT / page).parent / link).exists()] == []


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if page != "README.md" and f"({page})" not in PAGES["README.md"]] == []


def test_the_tests_that_are_named_exist():
    code = "".join(path.read_text() for folder in ("tests", "hw") for path in (ROOT / folder).rglob("*.py"))
    named = set(re.findall(r"`(test_\w+)`", "".join(PAGES.values())))
    assert named - set(re.findall(r"def (test_\w+)", code)) == set()


@pytest.mark.parametrize("table", [table.name for table in dataclasses.fields(Config)])
def test_every_setting_is_described(table):
    pages = "".join(text for text in PAGES.values() if f"[{table}]" in text)
    keys = [key.name for key in dataclasses.fields(getattr(Config(), table))]
    assert [key for key in keys if not re.search(rf"`(\[{table}\] |{table}\.)?{key}\b", pages)] == []
