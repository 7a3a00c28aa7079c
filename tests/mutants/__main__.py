"""Break each rule of the conformance pages, and see its test fail: `python -m tests.mutants`.

tests/conformance/PAGE.md has its faults in PAGE.toml, here. For each test that the page names, that lists
ways to break the rule: a module of otbr_srpl, a text that stands once in it, and what replaces that text.
They are made in a copy of the checkout, one at a time. Some of the tests need root.
"""

import argparse
import gc
import importlib
import multiprocessing
import os
import re
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.lab.network import CHECKOUT

PAGES = {path.stem: tomllib.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.toml"))}

COPIED = ("otbr_srpl", "tests")
LIBRARIES = ("asyncio", "cryptography.x509", "dns.message", "dns.query", "hypothesis.strategies", "zeroconf")
TESTS_FAILED = 1  # pytest's exit status.
# A fault that only names what does not exist fails any test, and so shows nothing.
SLIP = re.compile(r"^(?:E +)?(NameError|ImportError|UnboundLocalError): .*", re.MULTILINE)


class Fault(NamedTuple):
    test: str
    module: str
    old: str
    new: str

    def path(self, root):
        return root / "otbr_srpl" / f"{self.module}.py"

    def __str__(self):
        return f"{self.test}, with {self.new!r} for {self.old!r} in {self.module}.py"


class Result(NamedTuple):
    status: int
    output: str


class Copy:
    """The checkout in another folder, where it may be broken."""

    def __init__(self, root):
        self.root = root
        for name in COPIED:
            shutil.copytree(CHECKOUT / name, root / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(CHECKOUT / "pyproject.toml", root)
        self._log = root / "pytest.log"
        self._files = {}
        for path in (root / "tests").rglob("test_*.py"):
            for test in re.findall(r"def (test_\w+)", path.read_text()):
                self._files.setdefault(test, []).append(path)

    def run(self, tests):
        """In a fork, which has the libraries loaded: that is most of what a short test would cost."""
        chosen = [f"{path}::{test}" for test in tests for path in self._files[test]]
        child = multiprocessing.get_context("fork").Process(target=self._pytest, args=(chosen,))
        child.start()
        child.join()
        return Result(child.exitcode, self._log.read_text(errors="replace"))

    def _pytest(self, chosen):
        with self._log.open("w") as log:
            for stream in (sys.stdout, sys.stderr):
                os.dup2(log.fileno(), stream.fileno())
        os.chdir(self.root)
        sys.path[0] = str(self.root)
        for name in [name for name in sys.modules if name.partition(".")[0] in COPIED]:
            del sys.modules[name]
        os.environ["CI"] = "true"  # A test that cannot run here fails, and is not skipped.
        sys.exit(int(pytest.main(["-qx", "--tb=short", "-p", "no:hypothesispytest", *chosen])))

    def complaint(self, fault):
        """What is wrong, unless the test fails with the fault in place."""
        path = fault.path(self.root)
        source = path.read_text()
        try:
            _rewrite(path, source.replace(fault.old, fault.new))
            result = self.run([fault.test])
        finally:
            _rewrite(path, source)
        if slip := SLIP.search(result.output):
            return f"{fault}: {slip[0]}"
        if result.status != TESTS_FAILED:
            return f"{fault}: does not fail (pytest's status is {result.status})"
        return None


def _rewrite(path, source):
    """Python would not notice a change that keeps the file's size and comes within the same second."""
    path.write_text(source)
    for compiled in path.parent.glob(f"__pycache__/{path.stem}.*"):
        compiled.unlink()


def chosen_faults(names):
    return [
        Fault(test, *fault)
        for page, tests in PAGES.items()
        for test, faults in tests.items()
        if not names or page in names or test in names
        for fault in faults
    ]


def outdated(faults):
    """Where the faults no longer fit the pages or the code."""
    for page, tests in PAGES.items():
        text = (CHECKOUT / f"tests/conformance/{page}.md").read_text()
        named = set(re.findall(r"`(test_\w+)`", text))
        yield from (f"{page}.md names {test}, which has no fault" for test in sorted(named - set(tests)))
        yield from (f"{page}.md does not name {test}" for test in sorted(set(tests) - named))
    for fault in faults:
        count = fault.path(CHECKOUT).read_text().count(fault.old)
        if count != 1:
            yield f"{fault}: the text stands there {count} times"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.mutants", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="PAGE | TEST", help=f"the pages are {', '.join(PAGES)}")
    parser.add_argument("--check", action="store_true", help="only see that the faults still fit the code")
    options = parser.parse_args()
    if unknown := set(options.names).difference(PAGES, *PAGES.values()):
        parser.error(f"there is no fault for {unknown.pop()}")
    faults = chosen_faults(options.names)
    if (complaints := list(outdated(faults))) or options.check:
        return "\n".join(complaints) or None

    for library in LIBRARIES:
        importlib.import_module(library)
    gc.freeze()  # Or each fork would walk through all their objects as it ends.
    with tempfile.TemporaryDirectory() as folder:
        copy = Copy(Path(folder))
        unbroken = copy.run(dict.fromkeys(fault.test for fault in faults))
        if unbroken.status:
            return f"the tests fail without a fault:\n{unbroken.output}"
        noticed = 0
        for fault in faults:
            if complaint := copy.complaint(fault):
                print(complaint, flush=True)
            else:
                noticed += 1
    print(f"{noticed} of {len(faults)} faults made their test fail")
    return noticed < len(faults)


if __name__ == "__main__":
    sys.exit(main())
