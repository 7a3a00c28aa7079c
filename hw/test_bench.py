"""The bench itself, without otbr-srpl. If these fail, look at the wiring and the firmware."""

import pytest

from hw.rig import Service, eventually


def test_a_device_registers_with_openthreads_own_server(bench):
    bench.leader.cli("srp server enable")
    device, host = bench.device(), bench.name("lamp")
    service = Service(bench.name("Desk lamp"), txt={"SII": "5000"}, subtypes=("_I1234",))
    addresses = device.routable_addresses()
    device.register(host, service)

    assert device.srp_results[-1] == "OK"
    assert [entry.rloc16 for entry in device.netdata_services()] == [bench.leader.rloc16]
    assert device.browse(service.type) == [service.instance]
    assert device.resolve_service(service.instance, service.type) == service.at(host, addresses)
    assert device.resolve(host) == addresses

    device.reboot()
    device.register(host, service)
    device.remove(service)
    assert device.browse(service.type) == []
    device.remove_host()
    assert device.resolve(host) == set()


def test_a_device_loses_power_and_returns(bench):
    device = bench.device()
    (address,) = device.routable_addresses()
    eventually(lambda: bench.leader.ping(address), what="an answer to ping")
    device.power_off()
    assert not bench.leader.ping(address)
    device.power_on()
    eventually(lambda: bench.leader.ping(address), what="an answer to ping")


def test_tshark_decrypts_the_radio_capture(bench):
    child_id_response = "mle.cmd == 12"
    device = bench.device()
    assert [f"{device.rloc16:04x}"] in bench.tshark(child_id_response, "mle.tlv.addr16")


def test_the_lan_machine_sees_a_service_come_and_go(bench):
    service = Service(bench.name("A printer"), "_ipp._tcp", 631, {"rp": "queue"})
    browser = bench.lan.browse(service.type)
    publisher = bench.lan.publish(service)
    for found in (browser.wait_resolved(service.instance), bench.lan.lookup(service)):
        assert (found.port, found.txt) == (631, {"rp": "queue"})
    assert service.instance in bench.lan.instances(service.type)
    assert service.instance not in browser.removals

    publisher.stop()
    browser.wait_removed(service.instance)
    bench.lan.wait_gone(service)


def test_a_dongle_loses_power_and_returns(bench, link):
    if link == "otbr":
        pytest.skip("the agent's dongle is the RCP")
    router = bench.router(link, start=False)

    def present():
        return router.machine.run("test", "-c", router.dongle.path, check=False).returncode == 0

    assert present()
    router.dongle.unplug()
    eventually(lambda: not present(), what="the port to go")
    router.dongle.plug()
    assert present()
