"""The released versions, taken from the repository's history."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from otbr_srpl import __version__
from tests.lab.needs import missing, need_programs
from tests.lab.network import CHECKOUT

COMMITS = {
    "0.1.0": "40e132a6eb13e7a4420a7b0b1a8741bc2f5edc60",
    "0.2.0": "6e09e029f07676552b6b51857fb65b7535fa4042",
}


class Tree(NamedTuple):
    """A folder that holds one version of `otbr_srpl`."""

    folder: Path
    version: str = __version__

    @property
    def python(self):
        return ["env", f"PYTHONPATH={self.folder}", sys.executable, "-P"]

    @property
    def command(self):
        """Its `otbr-srpl`."""
        return [*self.python, "-m", "otbr_srpl"]

    def run(self, *arguments):
        """What Python prints with these arguments."""
        result = subprocess.run([*self.python, *map(str, arguments)], capture_output=True, text=True)
        assert result.returncode == 0, f"{arguments} in {self.folder}: {result.stderr}"
        return result.stdout


CURRENT = Tree(CHECKOUT)


def check_out(folder, version="0.1.0"):
    need_programs("git")
    git = ["git", "-c", "safe.directory=*", "-C", CHECKOUT]
    archive = subprocess.run(
        [*git, "archive", COMMITS[version], "otbr_srpl", "debian/config.toml"], capture_output=True
    )
    if archive.returncode:
        missing(f"version {version} is not in this checkout's history: run `git fetch --unshallow`")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Tree(folder, version)
