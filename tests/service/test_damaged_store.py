"""A flipped bit, met by the real process."""

import json

import pytest

from otbr_srpl.srp.store import STORE_FILE
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router


def flip_a_bit_of(device, router):
    path = router.state_dir / STORE_FILE
    data = bytearray(path.read_bytes())
    data[data.index(device.name.encode() + b"\7default") + 100] ^= 4
    path.write_bytes(data)


def store_finding(router):
    findings = json.loads(router.cli("doctor", "--json", check=False).stdout)["findings"]
    return next(finding for finding in findings if finding["check"] == "store")


@pytest.mark.parametrize("partner", [False, True], ids=["alone", "with a partner"])
def test_one_flipped_bit_costs_one_host_until_a_partner_gives_it_back(network, partner):
    flags = "--link", "none", "--mdns", "builtin"
    routers = [Router(network.host(name), *flags).start() for name in ("pi", "other")[: 1 + partner]]
    router, devices = routers[0].wait_routine(partners=int(partner)), [Device.matter(n) for n in range(1, 31)]
    for device in devices:
        device.register(router)
    victim, names = devices[7], {device.name for device in devices}
    router.ask("name", host=devices[0].name, alias="Lamp")
    eventually(lambda: routers[-1].names() == names)
    identity = router.status()["replication"]["name"]
    router.stop()
    flip_a_bit_of(victim, router)

    router.start()
    assert f"29 hosts kept; lost: {victim.name}" in router.log
    assert (router.show("Lamp")["name"], router.status()["replication"]["name"]) == (
        devices[0].name,
        identity,
    )
    if not partner:
        assert router.names() == names - {victim.name}
        assert f"lost: {victim.name}" in store_finding(router)["detail"]
        victim.register(router)
    eventually(lambda: router.names() == names)
    assert "no host is missing" in store_finding(router)["detail"]
    router.stop()
    assert (router.start().names(), router.status()["store"]["set_aside"]) == (names, None)
