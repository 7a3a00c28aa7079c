import pytest
from hypothesis import HealthCheck, settings

from tests.lab.network import Network

# The same examples on every run and no deadlines: a property test fails for a reason or not at all.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as lan:
        yield lan
