"""Beside a real otbr-agent."""

import time

import pytest

from hw.rig import Service, eventually


def test_five_agent_restarts_in_a_minute(bench):
    router, lamp, host = bench.router("otbr"), bench.device(), bench.name("lamp")
    browser = bench.lan.browse()
    lamp.register(host, Service(host))
    browser.wait_resolved(host)
    for number in range(5):
        router.agent.kill() if number % 2 else router.agent.stop()
        router.agent.start()
        time.sleep(3 * number)  # So that each restart meets the service at another step of its recovery.
    router.wait_published()
    assert router.agent.cli("srp server state") == ["disabled"]
    lamp.add(second := Service(bench.name("second")))
    bench.lan.wait_found(second, host, lamp.routable_addresses())
    assert host not in browser.removals


def test_two_routers_share_both_entries(bench):
    routers = [bench.router("otbr"), bench.router("otbr")]
    for router in routers:
        router.wait_routine(partners=1)

    def shared():
        entries = bench.leader.netdata_services()
        servers = {int(router.thread["rloc16"], 16) for router in routers}
        services = {entry.service_data for entry in entries}
        expected = {(data, rloc16) for data in services for rloc16 in servers}
        return len(services) == 2 and {(e.service_data, e.rloc16) for e in entries} == expected

    eventually(shared, 120, lambda: f"two shared entries: {bench.leader.netdata_services()}")


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_agent_gets_srp_back(bench, end):
    router, lamp, host = bench.router("otbr"), bench.device(), bench.name("lamp")
    lamp.register(host, Service(host))
    getattr(router, end)()
    if end == "kill":
        router.cli("hand-back", "--config", router.config_file)
    eventually(lambda: any(host in line for line in router.agent.cli("srp server host")), 180)
    assert [entry.service_data for entry in bench.leader.netdata_services()] == [b"\x5d"]
