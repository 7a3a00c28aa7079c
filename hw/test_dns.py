"""Devices send their queries to their registrar, which answers for the mesh, the LAN and the rest."""

from dataclasses import replace

import pytest

from hw.rig import Service, eventually


def start_router(bench, link, **options):
    router = bench.router(link, **options)
    if router.dns_server == "firmware":
        pytest.skip("needs NCP firmware without a DNS server")
    return router


def second_type(link):
    """otbr-agent answers a browse with the first instance that it finds, so there the types must differ."""
    return {"type": "_other._udp"} if link == "otbr" else {}


@pytest.mark.parametrize("role", ["child", "sleepy", "router"])
def test_a_device_registers_and_finds_another(bench, link, role):
    start_router(bench, link)
    lamp, switch = bench.device(), bench.device(role)
    names = {lamp: bench.name("lamp"), switch: bench.name("switch")}
    services = {device: Service(f"The {name}", txt={"name": name}) for device, name in names.items()}
    services[switch] = replace(services[switch], **second_type(link))
    for device, name in names.items():
        addresses = device.routable_addresses()
        device.register(name, services[device])
        bench.lan.wait_found(services[device], name, addresses)

    wanted, addresses = services[lamp], lamp.routable_addresses()
    assert wanted.instance in switch.browse(wanted.type)
    assert switch.resolve_service(wanted.instance, wanted.type) == wanted.at(names[lamp], addresses)
    assert switch.resolve(names[lamp]) == addresses


def test_a_device_finds_a_service_on_the_lan(bench, link):
    start_router(bench, link)
    lamp, host = bench.device(), bench.name("lamp")
    own = Service(host, **second_type(link))
    controller = Service(bench.name("Home controller"), port=5541, txt={"T": "2"})
    lamp.register(host, own)
    publisher = bench.lan.publish(controller)
    on_the_lan = bench.lan.lookup(controller)

    # One type, on both sides: an answer from the registry alone would hide the controller.
    wanted = {each.instance for each in (own, controller) if each.type == controller.type}
    eventually(lambda: wanted <= set(lamp.browse(controller.type)), 20, f"one answer with {wanted}")
    found = lamp.resolve_service(controller.instance, controller.type)
    assert (found.host, found.port, found.txt) == (on_the_lan.host, controller.port, controller.txt)
    assert found.addresses
    assert found.addresses <= lamp.resolve(found.host) <= bench.lan.lookup(controller).addresses
    assert not any(address.startswith("fe80:") for address in lamp.resolve(found.host))

    publisher.stop()
    eventually(lambda: controller.instance not in lamp.browse(controller.type), what="the service to go")


def test_a_name_that_nobody_has_is_answered_in_time(bench, link):
    if link == "otbr":
        pytest.skip("otbr-agent answers the queries")
    start_router(bench, link)
    lamp = bench.device()
    lamp.register(bench.name("lamp"), Service(bench.name("lamp")))
    # A time-out on the device would raise.
    assert lamp.resolve(bench.name("nobody")) == set()
    assert lamp.browse("_nothing._udp") == []


@pytest.mark.parametrize("named_in", ["resolv.conf", "configuration"])
def test_other_names_go_to_the_resolver(bench, link, named_in):
    if link == "otbr":
        pytest.skip("otbr-agent answers the queries")
    records = {"updates.example.com": "2001:db8::53"}
    if named_in == "configuration":
        start_router(bench, link, config=f'[dns]\nresolvers = ["{bench.lan.start_resolver(records)}"]')
    elif bench.simulated:
        bench.lan.start_resolver(records, port=53)
        machine = start_router(bench, link).machine
        machine.run("tee", "/run/resolv.conf", input=f"nameserver {bench.lan.address}\n")
    else:
        pytest.skip("the rig leaves a real router's resolv.conf alone")
    lamp = bench.device()
    lamp.register(bench.name("lamp"), Service(bench.name("lamp")))

    assert lamp.resolve("updates.example.com") == {"2001:db8::53"}
    assert lamp.resolve("missing.example.com") == set()
