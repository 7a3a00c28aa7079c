"""A controller is given no address that is old, or that works only inside the mesh."""

import itertools

import pytest

from hw.rig import Service, eventually
from tests.lab.browser import Browser
from tests.lab.device import Device
from tests.lab.network import Network
from tests.lab.router import Router
from tests.matter.home import BACKENDS
from tests.mdns.lab import instance, mdns, time_a_reboot, wait_answering


def test_a_partner_without_a_radio_withholds_the_mesh_local_address_also_after_a_restart_alone(bench, link):
    radio, other = bench.router(link), bench.router("none")
    other.wait_routine(partners=1)
    device, host = bench.device(), bench.name("lamp")
    service = Service(host)
    [routable] = device.routable_addresses()
    device.register(host, service, addresses=[device.value("ipaddr mleid"), routable])
    eventually(lambda: (other.host(host) or {}).get("advertising", {}).get("state") == "advertised")
    assert len(other.host(host)["addresses"]) == 2

    radio.stop()
    bench.lan.wait_found(service, host, {routable})
    other.kill()
    eventually(lambda: not bench.lan.addresses(host), what="silence on the LAN")
    other.start()
    assert eventually(lambda: bench.lan.addresses(host)) == {routable}


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_device_reboots_among_three_partners_on_two_reflected_lans(tmp_path, backend):
    """It needs root, but no OpenThread. The device leaves at one router, and comes back at the next."""
    with Network(tmp_path) as network:
        gateway, *hosts = (network.host(name) for name in ("gateway", "pi1", "pi2", "pi3"))
        for host in (gateway, *hosts):
            network.connect(host, 1)
        gateway.start_avahi("[reflector]\nenable-reflector=yes")
        for host in hosts if backend == "avahi" else ():
            host.start_avahi()
        routers = [Router(host, "--link", "none", "--mdns", backend).start() for host in hosts]
        for router in routers:
            wait_answering(router.wait_routine(partners=2), backend)

        browser, lamp = Browser(network.host("controller")), Device.matter(1)
        lamp.register(routers[0])
        browser.wait_for(instance(lamp), addresses=lamp.addresses)
        seconds = []
        for number, (old, new) in enumerate(itertools.pairwise([routers[0], *routers, routers[0]]), 2):
            seconds.append(time_a_reboot(lamp, old, new, f"fd11:22::{number}", browser))
        print(f"\n{backend}: the new address alone after", *(f"{each:.1f}" for each in seconds), "s")
        for router in routers:
            assert mdns(router)["conflicts"] == []
            assert "with other records" not in router.log
