import pytest

from tests.replication.world import World


@pytest.fixture
def world():
    return World()
