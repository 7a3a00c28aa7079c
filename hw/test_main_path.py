"""The main job: a device registers with one router, a second learns of it, and the LAN keeps finding it."""

from hw.rig import Service, stays

GOODBYE_GRACE = 5  # A browser drops a record one second after a goodbye.


def test_a_device_stays_on_the_lan_when_its_router_dies(bench, link):
    first, lamp, host = bench.router(link), bench.device(), bench.name("7A3F09C2D41B88E5")
    service = Service(bench.name("2906C908D115D362"), txt={"SII": "5000", "T": "1"}, subtypes=("_I2906",))
    addresses = lamp.routable_addresses()
    browser = bench.lan.browse(service.type)

    lamp.register(host, service)
    assert lamp.srp_results == ["OK"]
    assert browser.wait_resolved(service.instance) == service.at(host, addresses)
    status = first.status()
    network_name = bench.leader.value("networkname")
    assert (status["thread"]["link"], status["thread"]["network_name"]) == (link, network_name)
    assert status["zone"].lower() == f"{network_name.lower()}.thread.home.arpa."
    assert status["mdns"]["backend"] == "avahi"

    # With no radio, the second router can know the device only from the first.
    second = bench.router("none")
    second.wait_listed(host)
    assert second.host(host)["addresses"] == list(addresses)

    first.kill()
    bench.lan.wait_found(service, host, addresses)
    stays(lambda: bench.lan.lookup(service) == service.at(host, addresses), GOODBYE_GRACE, "the LAN answers")
    assert service.instance in browser.present - browser.removals
