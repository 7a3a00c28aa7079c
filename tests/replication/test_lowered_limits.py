"""A host keeps what it has under a limit that was lowered since, on every router."""

from dataclasses import replace

import pytest

from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.wire.codes import Rcode
from tests.lab.device import Device

SERVICES = [ServiceRequest(label, "_matter._tcp", 5540) for label in "abcd"]
ADDRESSES = [f"fd11::{number}" for number in range(1, 5)]


def lower_limits(*routers):
    for router in routers:
        router.srp = replace(router.srp, max_services=2, max_addresses=2)
        router.registrar.reconfigure(router.srp)


@pytest.mark.parametrize("event", ["renewal", "restart"])
def test_services_that_came_one_at_a_time_all_stay(world, event):
    first, second = world.group(2)
    device = Device("lamp")
    for service in SERVICES[:3]:
        assert first.send(device.update(services=[service])) == 0
        world.run(1)
    lower_limits(first, second)
    if event == "renewal":
        assert first.send(device.update(services=SERVICES[:1])) == 0
    else:
        first.stop()
        first.start()
    world.settle()
    assert [len(router.host("lamp").services) for router in (first, second)] == [3, 3]
    assert first.send(device.update(services=SERVICES[3:])) == Rcode.REFUSED


@pytest.mark.parametrize(("addresses", "services"), [(3, 1), (1, 3)])
def test_a_partner_takes_the_renewal_that_the_registrar_takes(world, addresses, services):
    first, second = world.group(2)
    device = Device("lamp", ADDRESSES[:addresses], SERVICES[:services])
    first.send(device.update())
    world.run(100)
    lower_limits(first, second)
    assert first.send(device.update()) == 0
    world.run(1)
    assert second.now - second.host("lamp").received < 2


@pytest.mark.parametrize("more", [{"addresses": ADDRESSES}, {"services": SERVICES}])
def test_a_partner_refuses_more_than_the_host_had(world, more):
    first, second = world.group(2)
    device = Device("lamp", ADDRESSES[:3], SERVICES[:3])
    first.send(device.update())
    world.run(1)
    before = second.table()
    lower_limits(second)
    assert first.send(device.update(**more)) == 0
    world.run(1)
    assert second.table() == before != first.table()
