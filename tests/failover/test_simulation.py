import subprocess
import sys

import pytest

from otbr_srpl.failover import traffic
from otbr_srpl.failover._states import Condition
from otbr_srpl.failover.fitness import Fitness
from otbr_srpl.failover.watch import Watch
from otbr_srpl.thread.otbr._routing_settings import Preference
from tests.failover.simulation import Storm, home_of
from tests.lab.network import CHECKOUT


@pytest.mark.parametrize("seed", [*range(21), 2787])
def test_a_storm_of_faults(seed):
    Storm(*home_of(seed)).run(seed)


@pytest.mark.parametrize(
    ("owner", "name", "fault"),
    [
        (traffic, "_above", lambda stale: Preference.LOW),
        (Fitness, "judge", lambda *_, **__: Condition.READY),
        (Watch, "held_specific", lambda watch, now: None),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, owner, name, fault):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(AssertionError, match="stock routers reach a device"):
        for seed in range(0, 400, 7):
            Storm(*home_of(seed)).run(seed)


def test_the_command_fails_if_a_seed_does():
    planted = "import tests.failover.simulation as s; s.Storm._cut_off = lambda _: ['any']; s.main(1, 1)"
    result = subprocess.run([sys.executable, "-c", planted], cwd=CHECKOUT, capture_output=True, text=True)
    assert (result.returncode, result.stdout.splitlines()[-1]) == (1, "0 seeds passed, 1 failed: [1]")
