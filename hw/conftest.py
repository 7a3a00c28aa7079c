"""The `bench` fixture and its options. See hw/README.md."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from hw.outage import figures
from hw.outage.comparison import Comparison
from hw.rig.benchfile import BenchFileError, BenchSpec, load_bench
from hw.rig.real import RealBench
from hw.rig.simulated import SimulatedBench

_HERE = Path(__file__).parent
_TIME_LIMIT = 600
_BENCHES = ("bench", "stock_bench")
_SPEC = pytest.StashKey[BenchSpec]()
_FAILED = pytest.StashKey[bool]()


def pytest_addoption(parser):
    group = parser.getgroup("otbr-srpl rig")
    group.addoption("--bench", metavar="FILE", type=Path, help="run on the real bench that FILE describes")
    group.addoption("--openthread", metavar="FOLDER", type=Path, help="simulate, with the programs in FOLDER")
    group.addoption(
        "--debian13", metavar="FOLDER", type=Path, help="a root folder with NetworkManager 1.52, to simulate"
    )
    group.addoption(
        "--service", metavar="PROGRAM", help="the otbr-srpl to test (default: the one beside pytest)"
    )
    group.addoption(
        "--results", metavar="FOLDER", type=Path, default=_HERE / "results", help="for junit.xml and logs"
    )
    group.addoption(
        "--link",
        action="append",
        choices=("rcp", "ncp", "otbr"),
        help="for scenarios that suit any (default: rcp)",
    )
    group.addoption("--containers", action="store_true", help="simulate each otbr-agent in a container")
    group.addoption("--keep", action="store_true", help="keep the logs and captures of passing scenarios too")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    options = config.option
    if options.openthread and not (options.openthread / "ot-cli-ftd").is_file():
        raise pytest.UsageError(f"--openthread: {options.openthread} does not hold ot-cli-ftd")
    if options.debian13 and not (options.debian13 / "usr/sbin/NetworkManager").is_file():
        raise pytest.UsageError(f"--debian13: {options.debian13} does not hold usr/sbin/NetworkManager")
    if options.bench:
        if options.openthread:
            raise pytest.UsageError("--bench and --openthread each name a bench; give one")
        if getattr(options, "numprocesses", None):
            raise pytest.UsageError("--bench: a real bench runs one scenario at a time; leave out -n")
        try:
            config.stash[_SPEC] = load_bench(options.bench)
        except BenchFileError as error:
            raise pytest.UsageError(str(error)) from None
    if (options.openthread or options.bench) and not options.xmlpath:
        options.xmlpath = str(options.results / "junit.xml")


def pytest_generate_tests(metafunc):
    marks = metafunc.definition.iter_markers("parametrize")
    if "link" in metafunc.fixturenames and not any("link" in mark.args[0] for mark in marks):
        metafunc.parametrize("link", metafunc.config.option.link or ["rcp"])


def pytest_collection_modifyitems(items):
    for item in items:
        if _HERE in item.path.parents and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(_TIME_LIMIT))


@pytest.hookimpl(trylast=True)
def pytest_runtest_call(item):
    for name in _BENCHES:
        if bench := item.funcargs.get(name):
            bench.check_health()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and "bench" in item.fixturenames:
        item.stash[_FAILED] = True
        report.sections.append(("logs and captures", str(_results_of(item))))


def _results_of(item):
    return item.config.option.results.resolve() / re.sub(
        r"[^\w.-]+", "-", f"{item.path.stem}.{item.name}"
    ).strip("-")


def _local_service(config):
    name = config.option.service or "otbr-srpl"
    if not (path := shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")):
        pytest.exit(f"{name} is not an installed program; see --service", pytest.ExitCode.USAGE_ERROR)
    return Path(path).absolute()


@pytest.fixture
def service(request):
    """The otbr-srpl program that simulated routers run."""
    if not request.config.option.openthread:
        pytest.skip("needs --openthread FOLDER")
    return _local_service(request.config)


def _new_bench(request, folder):
    config = request.config
    if config.option.bench:
        return RealBench(folder, config.stash[_SPEC], lambda: _local_service(config))
    bench = SimulatedBench(folder, config.option.openthread.resolve(), request.getfixturevalue("service"))
    bench.containers = config.option.containers
    bench.debian13 = config.option.debian13 and config.option.debian13.resolve()
    return bench


@pytest.fixture
def bench(request):
    with _open_bench(request, _results_of(request.node)) as bench:
        yield bench


@pytest.fixture
def stock_bench(request, bench):
    """A second simulation, for the stock routers that a scenario compares ours with."""
    if not bench.simulated:
        pytest.skip("needs the simulation")
    with _open_bench(request, _results_of(request.node) / "stock") as second:
        yield second


@pytest.fixture
def compare(request, bench, stock_bench):
    """Its figures replace those of the scenario's last run, and are in the report at the end."""
    path = _comparisons(request.config) / f"{_results_of(request.node).name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    request.node.user_properties.append(("figures", str(path)))
    return Comparison(bench, stock_bench, lambda measurement: measurement.append_to(path))


def _comparisons(config):
    return config.option.results.resolve() / "comparisons"


def pytest_terminal_summary(terminalreporter, config):
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    compared = any("figures" in dict(report.user_properties) for report in reports)
    if compared and (measurements := figures.load(_comparisons(config))):
        text = figures.table(measurements)
        (_comparisons(config) / "comparisons.md").write_text(text)
        terminalreporter.write(text)


@contextlib.contextmanager
def _open_bench(request, results):
    options = request.config.option
    if not (options.openthread or options.bench):
        pytest.skip("name a bench: --openthread FOLDER or --bench FILE")
    shutil.rmtree(results, ignore_errors=True)
    # A short path, since sockets live in it.
    with tempfile.TemporaryDirectory(prefix="otbr-srpl-hw.") as folder:
        try:
            with _new_bench(request, Path(folder)) as bench:
                yield bench
                if request.node.stash.get(_FAILED, False):
                    bench.save_state()
        finally:
            if options.keep or request.node.stash.get(_FAILED, False):
                unwanted = shutil.ignore_patterns("*.tty", "ssh", "tmp")
                shutil.copytree(folder, results, ignore=unwanted, dirs_exist_ok=True)
                request.node.user_properties.append(("logs", str(results)))
