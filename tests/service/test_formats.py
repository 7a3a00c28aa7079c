"""State folders as earlier releases wrote them. They are never regenerated: a new format gets a new one.

Each is from another boot and an unsynchronised clock, so its leases do not run while it lies here.
"""

import json
import shutil
import ssl
from pathlib import Path

import pytest

from tests.lab.process import eventually
from tests.lab.radio import Mesh

DATA = Path(__file__).parents[1] / "data"


def assert_holds(actual, expected):
    """Later releases may add keys, and leases have run since the start."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            if key == "expires_in":
                assert value - 300 <= actual[key] <= value
            else:
                assert_holds(actual[key], value)
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_holds(*pair)
    else:
        assert actual == expected


@pytest.mark.parametrize("name", ["state-1"])
def test_an_old_state_folder_opens_whole(local_router, tmp_path, name):
    expected = json.loads((DATA / f"{name}.json").read_text())
    folder = Path(shutil.copytree(DATA / name, tmp_path / "state"))
    with Mesh(tmp_path) as mesh:
        router = local_router("--link", "spinel", "--device", mesh.radio().path, state_dir=folder).start()
        assert_holds(json.loads(router.cli("list", "--all", "--json").stdout), expected["hosts"])
        eventually(lambda: router.status()["thread"]["published"])
        status = router.status()
        assert (status["thread"]["network_name"], status["store"]["set_aside"]) == ("Home-Mesh", None)
        assert (
            int(status["replication"]["dataset_id"][:2], 16) == int(expected["dataset_byte"], 16) + 1 & 0xFF
        )
        assert (
            ssl.get_server_certificate(("127.0.0.1", router.tls_port))
            in (DATA / name / "tls.pem").read_text()
        )
        router.stop()
    old, new = (json.loads((each / "rcp.json").read_text()) for each in (DATA / name, folder))
    assert new["extended_address"] == old["extended_address"] and new["counter"] > old["counter"]
