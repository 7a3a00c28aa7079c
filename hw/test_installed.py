"""The main job again, with the latest commit installed by pip far from the checkout."""

import subprocess
import sys

import pytest

from hw import test_main_path
from tests.lab.network import CHECKOUT


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(params=["wheel", "git"])
def service(request, tmp_path, monkeypatch):
    if not request.config.option.openthread:
        pytest.skip("on a real bench, name the installed program in the bench file")
    if not (CHECKOUT / ".git").exists():
        pytest.skip("needs a git checkout")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    programs = tmp_path / "venv/bin"
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    source = f"git+{CHECKOUT.as_uri()}"
    if request.param == "wheel":
        run(programs / "pip", "wheel", "--no-deps", "--wheel-dir", "dist", source, cwd=tmp_path)
        (source,) = tmp_path.glob("dist/*.whl")
    run(programs / "pip", "install", source, cwd=tmp_path)
    home = run(programs / "python", "-c", "import otbr_srpl; print(otbr_srpl.__file__)", cwd="/")
    assert home.startswith(str(tmp_path))
    return programs / "otbr-srpl"


@pytest.mark.timeout(1200)
def test_the_installed_service_does_the_main_job(bench, service):
    test_main_path.test_a_device_stays_on_the_lan_when_its_router_dies(bench, "rcp")
    assert [router.service for router in bench.routers] == [service, service]
