import pytest

from tests.thread.rcp.helpers import World


@pytest.fixture
def world():
    return World()
