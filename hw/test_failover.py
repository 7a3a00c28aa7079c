"""Two routers on one mesh. The one in use goes, and neither the device nor the LAN minds."""

from dataclasses import replace

import pytest

from hw.rig import Service, eventually, stays


def two_routers(bench, link):
    routers = [bench.router(link), bench.router(link)]
    for router in routers:
        router.wait_routine(partners=1)
        router.wait_published()
    return routers


def servers(device):
    return {entry.rloc16 for entry in device.netdata_services()}


@pytest.mark.parametrize("end", ["stop", "kill", "power_off"])
def test_the_next_update_succeeds_at_the_other_router(bench, link, end):
    routers = two_routers(bench, link)
    lamp, host = bench.device(), bench.name("lamp")
    service, addresses = Service(host, txt={"v": "1"}), lamp.routable_addresses()
    browser = bench.lan.browse(service.type)
    lamp.register(host, service)
    browser.wait_resolved(service.instance)
    for router in routers:
        router.wait_listed(host)
    in_use, other = sorted(routers, key=lambda router: router.host(host)["replicated"])
    assert [router.host(host)["replicated"] for router in (in_use, other)] == [False, True]
    server, survivor = lamp.srp_server, int(other.thread["rloc16"], 16)

    if end == "stop":
        assert in_use.stop() == 0
        assert servers(bench.leader) == {survivor}, "a clean stop withdraws the entry first"
    else:
        getattr(in_use, end)()
        if end == "kill" and link != "rcp":
            in_use.cli("hand-back", "--config", in_use.config_file, check=False)  # As the systemd unit does.
    assert bench.lan.lookup(service) == service.at(host, addresses)

    # Sent at once. After a crash the device retries until the mesh has dropped the dead router's entry.
    before = len(lamp.srp_results)
    lamp.drop(service)
    lamp.add(service := replace(service, txt={"v": "2"}), wait=False)
    lamp.wait_registered(timeout=400)
    assert set(lamp.srp_results[before:]) <= ({"OK"} if end == "stop" else {"OK", "ResponseTimeout"})
    assert lamp.srp_server == server
    assert not other.host(host)["replicated"]
    bench.lan.wait_found(service, host, addresses)

    # The router returns with old data on its disk, which must not win.
    in_use.power_on() if end == "power_off" else in_use.start()
    in_use.wait_routine(partners=1)
    in_use.wait_published()
    eventually(lambda: in_use.host(host)["services"][0]["txt"] == ["v=2"], what="the newer data")
    stays(lambda: bench.lan.lookup(service) == service.at(host, addresses), 5, "the LAN has the newer data")
    assert service.instance in browser.present - browser.removals


def test_a_name_is_defended_by_the_other_router(bench, link):
    routers = two_routers(bench, link)
    lamp, rival, host = bench.device(), bench.device(), bench.name("lamp")
    lamp.register(host, Service(host))
    for router in routers:
        router.wait_listed(host)
    min(routers, key=lambda router: router.host(host)["replicated"]).stop()

    rival.register(host, Service(bench.name("rival")), wait=False)
    assert rival.wait_srp_result(0) == "Duplicated"
    bench.lan.wait_found(Service(host), host, lamp.routable_addresses())
