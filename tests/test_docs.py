"""The manual names only what exists, and all that can be set."""

import dataclasses
import re
from pathlib import Path

import pytest

from otbr_srpl.failover.report import FailoverStatus
from otbr_srpl.service.config import Config

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for pattern in ("README.md", "hw/README.md", "docs/*.md", "tests/conformance/*.md")
    for path in sorted(ROOT.glob(pattern))
}
USERS_WORDS = 3500  # A quarter of an hour's reading.


def anchors(path):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", path.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
            target = (ROOT / page).parent / file if file else ROOT / page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page, file, anchor))
    assert broken == []


def test_a_users_pages_stay_short():
    table = PAGES["README.md"].partition("**For users.**")[2].split("\n\n")[1]
    text = " ".join(PAGES[page] for page in re.findall(r"\]\((.*?)\)", table))
    words = [word for word in text.split() if re.search(r"\w", word)]
    assert 0 < len(words) <= USERS_WORDS


def test_every_check_of_the_doctor_is_described():
    sources = [*ROOT.glob("otbr_srpl/doctor/*.py"), ROOT / "otbr_srpl/service/doctor.py"]
    code = "".join(path.read_text() for path in sources)
    checks = set(re.findall(r'(?:Finding|from_problem)\(\s*"(.*?)"', code))
    assert checks
    assert [check for check in checks if f"`{check}`" not in PAGES["docs/troubleshooting.md"]] == []


def test_every_key_of_failovers_status_is_described():
    page = PAGES["docs/monitoring.md"]
    assert [key for key in FailoverStatus.__annotations__ if f"`{key}`" not in page] == []


def test_the_rigs_page_lists_every_file_of_scenarios():
    listed = re.findall(r"`(test_[\w*]+\.py)`", PAGES["hw/README.md"])
    described = {path for pattern in listed for path in (ROOT / "hw").glob(pattern)}
    assert set(ROOT.glob("hw/test_*.py")) - described == set()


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
