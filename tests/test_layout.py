"""The arrows between the packages point one way."""

import ast
import pkgutil
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "otbr_srpl"
DOCS = SOURCE.parent / "docs"
MAY_IMPORT = {
    "wire": set(),
    "system": set(),
    "config": {"system"},
    "srp": {"wire", "system"},
    "replication": {"wire", "system", "srp"},
    "mdns": {"wire", "system"},
    "query": {"wire", "system", "srp", "mdns"},
    "thread": {"wire", "system"},
    "failover": {"wire", "system", "thread"},
    "_topology": {"system", "thread"},
    "history": {"wire", "system", "srp"},
}
MAY_IMPORT["reports"] = set(MAY_IMPORT)
MAY_IMPORT["doctor"] = set(MAY_IMPORT)
MAY_IMPORT["web"] = set(MAY_IMPORT)
MAY_IMPORT["service"] = set(MAY_IMPORT)
MAY_IMPORT["verify"] = {"wire", "system"}
MAY_IMPORT["cli"] = set(MAY_IMPORT)


def imports(path):
    """The full name of all that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports(package):
    names = [name for path in (SOURCE / package).rglob("*.py") for name in imports(path)]
    imported = {name.split(".")[1] for name in names if name.startswith("otbr_srpl.")}
    assert imported - {package, "__version__"} <= MAY_IMPORT[package]


def test_the_architecture_lists_every_package_below_those_that_it_imports():
    table = (DOCS / "architecture.md").read_text().partition("| Package |")[2].partition("\n\n")[0]
    listed = re.findall(r"(?m)^\| `(\w+)` \|", table)
    assert set(listed) == set(MAY_IMPORT) == {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    for place, package in enumerate(listed):
        assert MAY_IMPORT[package] <= set(listed[:place]), package


@pytest.mark.parametrize("page", ["architecture.md", "convergence.md", "glossary.md"])
def test_the_files_and_classes_that_a_page_names_exist(page):
    text = (DOCS / page).read_text()
    for file in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (SOURCE / file).exists() or (SOURCE.parent / file).exists(), file
    for name in re.findall(rf"`((?:{'|'.join(MAY_IMPORT)})\.[\w.]+)`", text):
        pkgutil.resolve_name(f"otbr_srpl.{name}")


# These import a link, a driver or the reader of pastes only when it is needed.
_CHOOSERS = {"mesh.py", "choice.py", "dataset.py", "spinel/firmware.py"}
# Inside thread/. "" is the plain modules that all links share, such as `link` and `dataset`.
THREAD_MAY_IMPORT = {
    "packet": {"link"},
    "paste": {"", "packet"},
    "joiner": {"", "packet", "spinel"},
    "spinel": {"", "otbr"},
    "otbr": {"", "packet"},
    "rcp": {"", "packet", "spinel", "joiner"},
    "ncp": {"", "packet", "spinel", "joiner"},
    "": {"packet"},
}


def thread_imports(path):
    """The modules and packages directly under thread/ that a file imports."""
    return [name.split(".")[2] for name in imports(path) if name.startswith("otbr_srpl.thread.")]


def room_of(name):
    return name if (SOURCE / "thread" / name).is_dir() else ""


def test_imports_inside_thread():
    wrong = []
    for path in (SOURCE / "thread").rglob("*.py"):
        relative = path.relative_to(SOURCE / "thread")
        room = room_of(relative.parts[0])
        allowed = THREAD_MAY_IMPORT[room] | {room}
        if str(relative) not in _CHOOSERS:
            wrong += [
                f"{relative} imports {name}"
                for name in thread_imports(path)
                if name not in allowed and room_of(name) not in allowed
            ]
    assert wrong == []
