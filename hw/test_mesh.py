"""The map of a mesh of several hops, and the cause when a device is missing.

this router --- leader --- hall --- attic --- heater
                  |        |  |
               battery  door  window
"""

import json
import re
import time

import pytest

from hw.rig import Service, eventually

pytestmark = pytest.mark.timeout(1200)

CHILD_TIMEOUT = 20
IN_TIME = 120
NEAR_THE_NOISE = -94
PARENTS = {"battery": "leader", "door": "hall", "window": "hall", "heater": "attic"}
SLEEPERS = ("battery", "door", "window")


class House:
    """Who hears whom is set by each device's filter."""

    def __init__(self, bench):
        self.bench = bench
        self.devices = {"leader": bench.leader}
        self.addresses = {"leader": bench.leader.value("extaddr")}
        self._add("hall", "router", "leader")
        self._add("attic", "router", "hall")
        for name, parent in PARENTS.items():
            self._add(name, "sleepy" if name in SLEEPERS else "child", parent)

    def add_router(self, link):
        router = self.bench.router(link, flags=("--log-level", "debug"), join=False)
        if router.agent:
            router.agent.cli("routerselectionjitter 1")
        router.join()
        return router

    def register(self, router):
        router.wait_published()
        for name in ("hall", "attic", *PARENTS):
            self.devices[name].routable_addresses()
            self.devices[name].register(self.host(name), Service(self.host(name)))
        router.cli("name", self.host("hall"), "Hall bulb")

    def host(self, name):
        return self.bench.name(name)

    def _add(self, name, role, heard):
        device = self.devices[name] = self.bench.device(attach=False)
        self.addresses[name] = device.value("extaddr")
        device.configure(self.bench.dataset, role)
        device.cli(f"childtimeout {CHILD_TIMEOUT}")
        device.cli(f"macfilter addr add {self.addresses[heard]}")
        device.cli("macfilter addr allowlist")
        if heard != "leader":
            self.devices[heard].cli(f"macfilter addr add {self.addresses[name]}")
        device.start()
        device.wait_attached()


def mesh(router):
    return json.loads(router.cli("mesh", "--json").stdout)


def findings(router, check):
    verdict = json.loads(router.cli("doctor", "--json", check=False).stdout)
    return [finding for finding in verdict["findings"] if finding["check"] == check]


def told(router, kind, *host):
    events = json.loads(router.cli("history", "--json", *host).stdout)
    return [event["detail"] for event in events if event["kind"] == kind]


def wait_mapped(house, router):
    def hosts():
        return {node["ext_address"]: node["host"] for node in mesh(router)["nodes"] if node["host"]}

    wanted = {house.addresses[name]: house.host(name) for name in ("hall", "attic", *PARENTS)}
    eventually(lambda: hosts() == wanted, IN_TIME, lambda: f"the map to have {wanted}: {mesh(router)}")


def wait_cause(router, host, timeout):
    return eventually(lambda: router.host(host)["cause"], timeout, f"a cause for {host}")


def test_the_map_is_true_and_tells_why_a_device_is_missing(bench, link):
    house = House(bench)
    address = house.addresses
    router = house.add_router(link)
    if link == "ncp":  # Its firmware lets it ask nobody, so it takes the rest from a partner.
        eventually(lambda: router.thread["attached"])
        alone = eventually(lambda: (report := mesh(router))["nodes"] and report)
        assert [node["parent"] for node in alone["nodes"]] == [None, address["leader"]]
        assert "NCP firmware" in alone["problem"]
        house.add_router("rcp")
        router.wait_routine(partners=1)
    house.register(router)
    wait_mapped(house, router)

    report = mesh(router)
    print(router.cli("mesh").stdout)
    nodes = {node["ext_address"]: node for node in report["nodes"]}
    assert {name: nodes[address[name]]["parent"] for name in PARENTS} == {
        name: address[parent] for name, parent in PARENTS.items()
    }
    assert [nodes[address[name]]["role"] for name in ("leader", "hall", "door")] == [
        "leader",
        "router",
        "child",
    ]
    (own,) = (key for key, node in nodes.items() if node["this_router"])
    assert nodes[own]["border_router"] == (link == "otbr")
    pairs = [("leader", "hall"), ("hall", "attic"), *PARENTS.items()]
    links = {frozenset((each["a"], each["b"])): each for each in report["links"]}
    between_devices = {ends for ends in links if ends <= set(address.values())}
    assert between_devices == {frozenset((address[a], address[b])) for a, b in pairs}
    assert {each["quality"] for each in links.values()} == {3}
    assert links[frozenset((address["door"], address["hall"]))]["rssi"] < 0
    assert frozenset((own, address["leader"])) in links
    assert any(point["detail"].startswith("without Hall bulb, ") for point in report["weak_points"])
    assert [router.host(house.host(name))["attached"] for name in PARENTS] == [True] * len(PARENTS)
    sleepers = [house.devices[name].rloc16 for name in SLEEPERS]

    house.devices["battery"].power_off()
    died = time.monotonic()
    cause = wait_cause(router, house.host("battery"), CHILD_TIMEOUT + IN_TIME)
    print(f"found {time.monotonic() - died - CHILD_TIMEOUT:.0f} s after its parent dropped it")
    assert "its battery may be empty" in cause
    assert router.host(house.host("battery"))["attached"] is False

    house.devices["hall"].power_off()
    died = time.monotonic()
    cause = wait_cause(router, house.host("door"), IN_TIME)
    print(f"found {time.monotonic() - died:.0f} s after the switch")
    assert cause.startswith("Its parent, Hall bulb, went at ")
    assert "was cut off when Hall bulb went" in wait_cause(router, house.host("heater"), 5)
    outages = [finding["detail"] for finding in findings(router, "presence")]
    assert len(outages) == 2
    assert all(house.host(name) in outages[0] for name in ("attic", "door", "heater", "window")), outages
    assert router.host(house.host("door"))["advertising"]["state"] in ("advertised", "stale")

    house.devices["battery"].power_on()
    eventually(lambda: mesh(router) and told(router, "attached", house.host("battery")), IN_TIME)

    # Whatever we ask goes to a router's locator. The nodes' own business with their parents is MLE.
    asked = bench.tshark('coap.opt.uri_path_recon contains "/d/d" && coap.code == 2', "ipv6.dst")
    locators = {int(destination.rpartition(":")[2] or "0", 16) for (destination,) in asked}
    assert locators and locators.isdisjoint(sleepers)
    on_the_air = len(bench.tshark('coap.opt.uri_path_recon contains "/d/d" || (coap && coap.code == 68)'))
    reckoned = sum(each.status()["mesh"]["frames"] for each in bench.routers)
    print(f"{on_the_air} diagnostic messages on the air, and {reckoned} frames reckoned")
    if pending := [float(each) for each in re.findall(r"meshdiag was pending for (\S+) s", router.log)]:
        print(f"meshdiag: {sum(pending):.2f} s of {router.status()['uptime']} s, at most {max(pending):.2f}")
        assert max(pending) < 2
    to_sleepers = " || ".join(f"wpan.dst16 == {rloc16}" for rloc16 in sleepers)
    assert bench.tshark(f"({to_sleepers}) && (coap || icmpv6)") == []


@pytest.mark.parametrize("link", ["rcp", "otbr"])
def test_a_router_on_a_poor_link_is_told_so(bench, link):
    router = bench.router(link)
    own = eventually(lambda: [node for node in mesh(router)["nodes"] if node["this_router"]])[0]
    assert not router.status()["mesh"]["on_poor_link"]
    bench.leader.cli(f"macfilter rss add {own['ext_address']} {NEAR_THE_NOISE}")

    def is_told():
        mesh(router)
        return [
            each for each in findings(router, "weak point") if "this router's best link" in each["detail"]
        ]

    assert eventually(is_told, 2 * IN_TIME)[0]["level"] == "warn"


def test_a_router_that_missed_a_change_of_key_is_told_so(bench):
    stays, leaves = bench.router("rcp"), bench.router("rcp", wait=False)
    leaves.wait_routine(partners=1)
    eventually(lambda: stays.status()["mesh"]["surveyed"])
    leaves.stop()
    for command in (
        "dataset init active",
        "dataset networkkey 5a7c1e0b93d4462f8a1b6c3d7e9f2045",
        "dataset activetimestamp 100",
        "dataset pendingtimestamp 100",
        "dataset delay 30000",
        "dataset commit pending",
    ):
        bench.leader.cli(command)
    eventually(lambda: told(stays, "key"), 2 * IN_TIME)
    leaves.start()

    def is_told():
        return [each for each in findings(leaves, "attachment") if "missed a change" in each["detail"]]

    eventually(is_told, IN_TIME)
    assert "nearer" not in leaves.cli("doctor", check=False).stdout
