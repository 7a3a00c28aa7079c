"""The benchmark's options, and its report at the end."""

import re

import pytest

from hw.outage import figures, plot


def pytest_addoption(parser):
    parser.addoption("--runs", type=int, default=5, help="how often the outage benchmark repeats each story")


def pytest_generate_tests(metafunc):
    if "run" in metafunc.fixturenames:
        metafunc.parametrize("run", [f"run{n + 1}" for n in range(metafunc.config.getoption("--runs"))])


def _folder(config):
    return config.option.results.resolve() / "outage"


@pytest.fixture
def save(request):
    """Keeps a measurement. The run's earlier ones are replaced."""
    folder = _folder(request.config)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / (re.sub(r"\W+", "-", request.node.name).strip("-") + ".jsonl")
    path.unlink(missing_ok=True)
    return lambda measurement: measurement.append_to(path)


def pytest_terminal_summary(terminalreporter, config):
    folder = _folder(config)
    if measurements := figures.load(folder):
        text = figures.table(measurements)
        (folder / "outage.md").write_text(text)
        (folder / "outage.svg").write_text(plot.timeline(measurements, "the leader loses power"))
        (folder / "hub.svg").write_text(plot.timeline(measurements, "the hub leads, and loses power"))
        terminalreporter.write(text)
