"""Real routers in namespaces, with real TLS and mDNS."""

import pytest

from otbr_srpl.replication.dso import Dso
from otbr_srpl.srp.client import exchange
from tests.lab.device import Device
from tests.lab.needs import need_programs
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.replication.peer import NEW_PARTNER, hello

FLAGS = "--link", "none", "--mdns", "builtin"


def table(router):
    return {host["name"]: host["addresses"] for host in router.hosts()}


def wait_equal(routers, devices):
    expected = {device.name: device.addresses for device in devices}
    for router in routers:
        eventually(lambda router=router: table(router) == expected, 120, lambda router=router: router.log)


@pytest.mark.timeout(400)
def test_five_routers_converge_after_a_partition_and_a_kill_in_mid_synchronisation(network):
    need_programs("nft")
    config = {"replication": {"max_reconnect_interval": 4}}
    routers = [Router(network.host(f"router{number}"), *FLAGS, config=config) for number in range(5)]
    *four, late = routers
    for router in four:
        router.start()
    devices = [Device.matter(number) for number in range(1, 201)]
    for number, device in enumerate(devices):
        device.register(four[number % 4].wait_routine(3))
    wait_equal(four, devices)

    side = "{" + ", ".join(network.port(router.host) for router in four[:2]) + "}"
    rules = f"iifname {side} oifname != {side} drop; oifname {side} iifname != {side} drop"
    chain = f"chain cut {{ type filter hook forward priority 0; {rules}; }}"
    network.switch.run("nft", "-f", "-", input=f"table bridge partition {{ {chain}\n}}")
    moved, removed, booted = devices[:3]
    moved.register(four[0], addresses=["fd11:22::bad"])
    moved.addresses = ["fd11:22::900d"]
    moved.register(four[2])
    removed.remove(four[0])
    booted.remove(four[3], key_lease=0)
    booted.register(four[1])
    devices.remove(removed)
    assert removed.name in four[2].names()

    # A quota on what it receives holds the fifth router in the middle of its first synchronisation.
    chain = "chain in { type filter hook input priority 0; tcp sport 853 quota over 90 kbytes drop; }"
    late.host.run("nft", "-f", "-", input=f"table inet slow {{ {chain}\n}}")
    late.start()
    eventually(lambda: late.status()["hosts"], what=lambda: late.log)
    assert late.status()["hosts"] < len(devices)
    late.kill()
    late.host.run("nft", "flush", "ruleset")
    network.switch.run("nft", "flush", "ruleset")
    late.start()

    wait_equal(routers, devices)
    eventually(
        lambda: len({r.wait_routine(4).status()["replication"]["dataset_id"] for r in routers}) == 1, 90
    )


@pytest.mark.parametrize("avahi", [False, True], ids=["builtin", "avahi"])
def test_two_routers_with_the_same_host_name_find_each_other(network, avahi):
    routers = []
    for number in range(2):
        host = network.host(f"router{number}")
        host.run("sh", "-c", "echo raspberrypi >/proc/sys/kernel/hostname")
        if avahi:
            host.start_avahi(host_name="raspberrypi")
        routers.append(Router(host, "--link", "none").start())
    device = Device.matter(1)
    device.register(routers[0].wait_routine(1))
    wait_equal(routers, [device])


def test_a_session_is_taken_only_from_the_lans_own_links(network):
    host, neighbour = network.host("router"), network.host("neighbour")
    router = Router(host, *FLAGS).start().wait_routine()
    request = Dso(1, False, [hello(), NEW_PARTNER]).to_wire()
    assert Dso.from_wire(neighbour.call(exchange, request, (host.ipv4, 853), "tls", 10)).is_response

    neighbour.run("ip", "address", "add", "10.78.0.9/32", "dev", "eth0")
    neighbour.run("ip", "route", "add", host.ipv4, "dev", "eth0", "src", "10.78.0.9")
    host.run("ip", "route", "add", "10.78.0.9", "via", neighbour.ipv4)
    with pytest.raises(OSError):
        neighbour.call(exchange, request, (host.ipv4, 853), "tls", 10)
    assert "10.78.0.9" not in str(router.status()["replication"]["partners"])
