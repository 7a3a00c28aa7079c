"""A state folder that a released version has just written opens whole."""

import json
import ssl

import pytest

from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.promises.release import CURRENT
from tests.promises.test_partner import YXDOMAIN, table


def certificate(router):
    return router.host.call(ssl.get_server_certificate, ("127.0.0.1", router.tls_port))


@pytest.mark.parametrize("end", [Router.stop, Router.kill], ids=["stopped", "killed"])
def test_an_upgrade_keeps_hosts_names_network_and_keys(released, border_router, end):
    router = border_router("pi", command=released.command)
    eventually(lambda: router.status()["thread"]["published"], 90)
    active, held, forgotten = devices = [Device.matter(node) for node in (1, 2, 3)]
    for device in devices:
        device.register(router, lease=3000)
    held.remove(router)
    router.cli("forget", forgotten.name)
    hosts, pem, status = table(router), certificate(router), router.status()
    radio = json.loads((router.state_dir / "rcp.json").read_text())
    end(router)

    router.command = CURRENT.command
    router.start()
    assert table(router) == hosts
    assert 2700 < router.show(active.name)["expires_in"] <= 3000
    eventually(lambda: router.status()["thread"]["published"], 90)  # With no new `join`.
    now = router.status()
    assert (now["zone"], now["store"]["set_aside"], certificate(router)) == (status["zone"], None, pem)
    assert (
        json.loads((router.state_dir / "rcp.json").read_text())["extended_address"]
        == radio["extended_address"]
    )
    for device in (active, held):
        Device(device.name).register(router, expect=YXDOMAIN)
        device.register(router)
    Device(forgotten.name).register(router)
    router.stop()


def test_what_the_released_version_took_from_an_agent_is_handed_back(released, leader, new_agent):
    agent = new_agent(srp_server="enabled")
    router = Router(agent.host, "--link", "otbr", command=released.command).start()
    eventually(lambda: router.status()["thread"]["published"], 90, lambda: router.log)
    assert agent.server == "disabled"
    router.kill()

    agent.host.run(*CURRENT.command, "hand-back", "--config", router.config, "--state-dir", router.state_dir)
    assert agent.server == "enabled"
    eventually(lambda: [data[0] for data in leader.services] == [0x5D], what="only the agent's own entry")
