"""The wheel holds the whole package, and runs away from the checkout."""

import os
import shutil
import subprocess
import sys

from tests.lab.network import CHECKOUT


def files(package):
    return {path.relative_to(package) for path in package.rglob("*.*") if path.suffix != ".pyc"}


def test_the_installed_package_runs_the_demo(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(CHECKOUT / "otbr_srpl", source / "otbr_srpl")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, source)
    pip = [sys.executable, "-m", "pip"] if shutil.which("pip", path=sys.prefix + "/bin") else ["pip3"]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", "--target", target, source], check=True)
    assert files(target / "otbr_srpl") == files(CHECKOUT / "otbr_srpl")

    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(target)}
        return subprocess.check_output([sys.executable, *command], cwd="/", env=environment, text=True)

    assert run("-c", "import otbr_srpl; print(otbr_srpl.__file__)").startswith(str(target))
    assert "The device is still found" in run(target / "bin/otbr-srpl", "demo")
