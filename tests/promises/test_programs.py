"""Version 0.2's own tests of failover are programs written against it, and still pass."""

import subprocess

from tests.lab.network import CHECKOUT
from tests.promises.release import COMMITS, CURRENT

STORIES = "lone or does_not_lead or death_is_known or dead_partner or split_lan or drained or split_mesh"


def test_the_released_stories_of_failover_hold(tmp_path):
    git = ["git", "-c", "safe.directory=*", "-C", CHECKOUT]
    archive = subprocess.run(
        [*git, "archive", COMMITS["0.2.0"], "tests/failover"], capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    (tmp_path / "tests/__init__.py").touch()
    files = [f"tests/failover/test_{name}.py" for name in ("core", "beat", "steering")]
    options = ["-q", "-o", "pythonpath=.", "-o", "asyncio_mode=auto", "--import-mode=importlib"]
    command = [*CURRENT.python, "-m", "pytest", *options, *files, "-k", f"not test_core or {STORIES}"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:]
