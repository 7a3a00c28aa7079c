"""Failover of the routes with real agents, judged by a controller's pings. The figures are in `outage/`."""

import time
from signal import SIGCONT, SIGSTOP

import pytest

from hw.outage.home import Home
from hw.rig import eventually, stays
from hw.rig.hosts import start_networkmanager
from hw.rig.simulated_agent import SimulatedAgent
from tests.promises.release import check_out

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture
def simulation(bench):
    if not bench.simulated:
        pytest.skip("needs the simulation")
    return bench


def failover(router):
    return router.status()["failover"]


def verdicts(router):
    return [partner["verdict"] for partner in failover(router)["partners"]]


def addresses(home):
    return {host: device.routable_addresses() for host, device in home.devices.items()}


def assert_recovers(home, seconds):
    """Within `seconds`, every controller reaches every device again."""
    time.sleep(4)
    eventually(lambda: all(c.all_well(3) for c in home.controllers), seconds, "all devices to be reached")


def test_routers_under_networkmanager_send_the_meshs_packets_into_the_mesh(simulation):
    home = Home(simulation, "defaults", prepare=lambda router: start_networkmanager(router.machine))
    prefix = failover(home.routers[0])["prefix"]
    for router in home.routers:
        routes = router.machine.run("ip", "-6", "route", "show", prefix).stdout
        way = router.machine.run("ip", "-6", "route", "get", prefix.replace("/64", "1")).stdout
        assert "dev wpan0" in way, routes
        assert failover(router)["own_route"] is None
    detours = [router.machine.run("ip", "-6", "route", "show", prefix).stdout for router in home.routers]
    assert any("dev eth0 proto ra metric 100" in routes for routes in detours), "nothing was in the way"
    home.other_than(home.leader).power_off()
    assert_recovers(home, 30)


def test_agents_in_containers_fail_over(simulation):
    simulation.containers = True
    home = Home(simulation, "take_leadership")
    before, leader = addresses(home), home.leader
    leader.power_off()
    assert_recovers(home, 30)
    assert failover(home.other_than(leader))["leader"]
    assert addresses(home) == before


def test_a_busy_pi_and_a_split_lan_cost_no_leadership(simulation):
    home = Home(simulation, "take_leadership")
    leader = home.leader
    other, partition = home.other_than(leader), leader.agent.cli("partitionid")
    leader.signal(SIGSTOP)
    eventually(lambda: verdicts(other) == ["quiet"], 15)
    leader.signal(SIGCONT)
    eventually(lambda: verdicts(other) == ["alive"], 15)
    assert all(controller.all_well(8) for controller in home.controllers)

    switch = simulation.network.switch
    for stranded in (leader, other, leader):
        port = simulation.network.port(stranded.machine.host)
        switch.run("ip", "link", "set", port, "nomaster")  # Its cable stays up.
        eventually(lambda: verdicts(other) == ["cut off"], 30, lambda: f"cut off, not {verdicts(other)}")
        assert_recovers(home, 30)
        assert not stranded.thread["published"]
        switch.run("ip", "link", "set", port, "master", "lan0")
        eventually(lambda: verdicts(other) == verdicts(leader) == ["alive"], 15)
        time.sleep(20)
    assert other.agent.cli("partitionid") == partition


def move_to(device, parent):
    device.cli(f"macfilter addr add {parent}")
    device.cli("macfilter addr allowlist")
    device.cli("thread stop")
    device.cli("thread start")
    eventually(lambda: device.value("state") == "child" and parent in "".join(device.cli("parent")), 60)
    device.cli("macfilter addr disable")


def test_a_child_that_left_during_its_routers_restart_is_reached_when_the_traffic_returns(bench):
    home = Home(bench, "defaults")
    carrier = home.other_than(home.leader)
    child = home.devices[home.children_of(carrier)[0]]
    carrier.agent.kill()
    eventually(lambda: failover(home.leader)["carrying"], 15)
    move_to(child, home.leader.agent.cli("extaddr")[0])
    carrier.agent.start()  # With the child still in its table.
    eventually(lambda: failover(carrier)["carrying"], 60)
    assert_recovers(home, 15)


@pytest.mark.parametrize(("setup", "leads"), [("defaults", False), ("take_leadership", True)])
def test_a_full_device_that_is_a_dead_routers_child_finds_another_parent(bench, setup, leads):
    """It is idle, and only the roll call makes it send. With no leader, no router would take it."""
    home = Home(bench, setup)
    parent = home.leader if leads else home.other_than(home.leader)
    device = home.devices[bench.name("mesh-router1")]
    device.cli("routereligible disable")
    move_to(device, parent.agent.cli("extaddr")[0])
    time.sleep(40)  # It links to other routers as they advertise.
    home.wait_well()
    parent.power_off()
    assert_recovers(home, 25)


def test_a_survivors_restarts_renumber_nothing_and_hand_back_leaves_nothing(bench):
    home = Home(bench, "take_leadership")
    before, maker = addresses(home), home.leader
    survivor = home.other_than(maker)
    maker.power_off()
    eventually(lambda: failover(survivor)["leader"], 30)

    survivor.kill()
    survivor.cli("hand-back", "--keep-prefix", "--config", survivor.config_file)  # As the systemd unit does.
    stays(lambda: addresses(home) == before, 10, "the devices keep their addresses")
    survivor.start()
    survivor.agent.restart()
    stays(lambda: addresses(home) == before, 40, "the devices keep their addresses")
    assert_recovers(home, 90)

    assert survivor.stop() == 0
    survivor.cli("hand-back", "--config", survivor.config_file)
    settings = [survivor.agent.cli(command)[0] for command in ("br omrconfig", "br routeprf", "leaderweight")]
    assert settings == ["auto", "med", "65"]
    assert survivor.machine.run("ip", "-6", "route", "show", "proto", "83").stdout == ""


def test_both_parts_of_a_split_mesh_are_reached_and_get_their_addresses_back(simulation, monkeypatch):
    monkeypatch.setattr(SimulatedAgent, "trel", False)
    home = Home(simulation, "defaults")
    before, keeper = addresses(home), home.leader
    stray = home.other_than(keeper)
    (child,) = home.children_of(stray)
    pair = {
        stray.agent: home.devices[child].value("extaddr"),
        home.devices[child]: stray.agent.cli("extaddr")[0],
    }
    others = [keeper.agent, *(device for host, device in home.devices.items() if host != child)]
    for node, partner in pair.items():
        node.cli(f"macfilter addr add {partner}")
        node.cli("macfilter addr allowlist")
    for node in others:
        for address in pair.values():
            node.cli(f"macfilter addr add {address}")
        node.cli("macfilter addr denylist")

    eventually(lambda: failover(stray)["state"] == "apart" and failover(keeper)["carrying"], 60)
    eventually(lambda: addresses(home)[child] - before[child], 240, "a new address in the smaller part")
    eventually(lambda: home.controllers[1].all_well(5), 120, "a forwarding host to reach both parts")
    assert {**addresses(home), child: None} == {**before, child: None}

    for node in (*pair, *others):
        node.cli("macfilter addr disable")
    eventually(lambda: all(failover(router)["prefix_shared"] for router in home.routers), 240)
    assert_recovers(home, 180)
    assert all(before[host] <= now for host, now in addresses(home).items())


def test_a_released_partner_is_covered_for(simulation, tmp_path):
    released = tmp_path / "otbr-srpl"
    released.write_text(f'#!/bin/sh\nexec {" ".join(check_out(tmp_path).command)} "$@"\n')
    released.chmod(0o755)

    def prepare(router):
        if router.name == "router1":
            router.service = released

    home = Home(simulation, "defaults", prepare=prepare)
    before, (old, new) = addresses(home), home.routers
    eventually(lambda: failover(new)["prefix_shared"], 30)
    eventually(lambda: any("takes no part" in limit for limit in failover(new)["limits"]), 30)
    old.power_off()
    assert_recovers(home, 45)
    time.sleep(150)
    assert_recovers(home, 45)
    assert addresses(home) == before
