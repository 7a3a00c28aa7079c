import functools

import pytest

from tests.e2e.conftest import border_router, mesh
from tests.promises.release import COMMITS, check_out
from tests.thread.otbr.conftest import build, leader, new_agent

__all__ = ["border_router", "build", "leader", "mesh", "new_agent"]


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """Gives the tree of a version, as in `release("0.2.0").command`."""

    @functools.cache
    def tree_of(version):
        tree = check_out(tmp_path_factory.mktemp("released"), version)
        assert tree.run("-m", "otbr_srpl", "--version").split() == ["otbr-srpl", version]
        return tree

    return tree_of


@pytest.fixture(scope="session", params=COMMITS)
def released(request, release):
    """Each released version in turn."""
    return release(request.param)
