import pytest
from hypothesis import HealthCheck, settings

from tests.lab.network import Network
from tests.lab.router import Router

# The same examples on every run and no deadlines: a property test fails for a reason or not at all.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as lan:
        yield lan


@pytest.fixture
def local_router(tmp_path):
    """Makes routers on this machine's loopback, which need no privileges. They are not started yet."""
    routers = []

    def make(*flags, **options):
        options.setdefault("name", f"router{len(routers)}")
        routers.append(Router(None, *flags, folder=tmp_path, **options))
        return routers[-1]

    yield make
    for router in routers:
        router.kill()
