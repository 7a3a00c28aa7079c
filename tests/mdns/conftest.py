import pytest

from tests.lab.browser import Browser
from tests.mdns.lab import Tap


@pytest.fixture(params=["avahi", "builtin"])
def backend(request):
    return request.param


@pytest.fixture
def controller(network):
    return network.host("controller")


@pytest.fixture
def browser(controller):
    return Browser(controller)


@pytest.fixture
def tap(network):
    with Tap(network.host("tap")) as tap:
        yield tap
