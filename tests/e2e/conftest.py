import pytest

from tests.lab.radio import Mesh
from tests.lab.router import Router


@pytest.fixture
def mesh(tmp_path):
    with Mesh(tmp_path) as mesh:
        yield mesh


@pytest.fixture
def border_router(network, mesh):
    """Starts a router with Avahi and a stand-in dongle, and has it join the mesh as a user would."""

    def start(name, config=None, **options):
        dongle = mesh.radio()
        config = {"thread": {"child_timeout": 8}, **(config or {})}
        router = Router(network.host(name, avahi=True), "--device", dongle.path, config=config, **options)
        router.dongle = dongle
        router.start().cli("join", "--dataset", "-", input=mesh.dataset.upper() + "\r\nDone\r\n")
        return router

    return start
