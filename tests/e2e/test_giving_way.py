"""The real service and real Avahi beside a stock registrar, whose packets a tap sends."""

import time
from ipaddress import ip_address

import pytest

from otbr_srpl.mdns.records import UNIQUE
from otbr_srpl.wire.codes import TYPE_KEY
from otbr_srpl.wire.message import Record
from tests.e2e.test_main_path import send, wait_published
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.mdns.lab import Tap, mdns
from tests.mdns.simulation import device, probe, records_of, response


def stock_records(lamp):
    """As OpenThread publishes them: the device's KEY is on its instances too."""
    host, service = device(lamp.addresses, host=lamp.name.encode(), instances=[lamp.name.encode()])
    key = bytes([2, 1, 3, 13]) + lamp.key.public.public_key
    unique = [record for record in records_of([host, service]) if record.rtype != TYPE_KEY]
    return [*unique, *(Record(each.name, TYPE_KEY, UNIQUE, 4500, key) for each in (host, service))]


def wait_copies(router, hosts):
    eventually(lambda: mdns(router)["copies"]["hosts"] == hosts, what=lambda: router.log)


@pytest.mark.parametrize("backend", ["avahi", "builtin"])
def test_with_the_dongle_pulled_a_stock_registrars_first_probe_passes(network, mesh, border_router, backend):
    router, lamp = border_router("pi", {"mdns": {"backend": backend}}), Device.matter(1)
    wait_published(router)
    send(mesh, lamp.update())
    with Tap(network.host("hub")) as hub:
        hub.wait_addresses(lamp)
        router.dongle.unplug()
        eventually(lambda: not router.status()["thread"]["attached"])
        eventually(lambda: not (mdns(router)["avahi"] or {}).get("entry_groups"), what="Avahi to let go")
        time.sleep(2.5)  # Until the announcements are over.
        assert hub.addresses(lamp) == set(lamp.addresses)

        hub.packets.clear()
        hub.send(probe(stock_records(lamp)))
        time.sleep(0.75)
        assert [packet for packet in hub.about(lamp.name) if packet.message.is_response] == []
        hub.send(response(stock_records(lamp)))
        eventually(lambda: router.status()["hosts"] == 0, what="the old registration to go")
        assert not hub.goodbyes()
        hub.wait_addresses(lamp)  # From the copy, since the tap answers nothing.
    router.stop()


def test_a_lone_router_stands_behind_a_hub_and_serves_when_that_is_gone(network, mesh, border_router):
    mesh.add_service(b"\x5d", mesh.mesh_local_prefix[5].packed + (53535).to_bytes(2))
    router, lamp = border_router("pi"), Device("lamp", [str(mesh.prefix[0xA1])])
    eventually(lambda: router.status()["thread"]["deferring"], what=lambda: router.log)
    with Tap(network.host("hub")) as hub:
        hub.send(response(stock_records(lamp)))
        wait_copies(router, 1)
        assert [entry.service_data for entry in mesh.services()] == [b"\x5d"]

        router.stop()
        router.start()
        hub.wait_addresses(lamp)
        assert mdns(router)["copies"] == {"hosts": 1, "answering": 1}

        mesh.remove_services()
        wait_published(router)
        lamp.addresses = [str(ip_address(lamp.addresses[0]) + 1)]
        send(mesh, lamp.update())
        wait_copies(router, 0)
        hub.wait_addresses(lamp)
    router.stop()
