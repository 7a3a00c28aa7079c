"""A device that a hub serves is in every report."""

from otbr_srpl.mdns.records import UNIQUE
from otbr_srpl.wire.codes import TYPE_KEY
from otbr_srpl.wire.message import Record
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.radio import Mesh
from tests.mdns.lab import Tap
from tests.mdns.simulation import device, records_of, response
from tests.web.house import House
from tests.web.site import fetch


def test_a_copied_device_is_a_device(network, tmp_path):
    with Mesh(tmp_path) as mesh, Tap(network.host("hub")) as hub:
        mesh.add_service(b"\x5d", mesh.mesh_local_prefix[5].packed + (53535).to_bytes(2))
        house, lamp = House(network, mesh), Device("lamp", [str(mesh.prefix[0xA1])])
        house.add_child("lamp")
        house.residents["lamp"].addresses = lamp.addresses
        router = house.start("pi")
        eventually(lambda: router.status()["thread"]["deferring"])
        host, service = device(lamp.addresses, host=b"lamp", instances=[b"lamp"])
        records = [record for record in records_of([host, service]) if record.rtype != TYPE_KEY]
        records.append(Record(host.name, TYPE_KEY, UNIQUE, 4500, b"\2\1\3\xfe"))  # Of no known algorithm.
        hub.send(response(records))

        (listed,) = eventually(router.hosts)
        hub_name = listed["served_by"]
        assert hub_name and listed["addresses"] == lamp.addresses and listed["services"]
        router.cli("name", "lamp", "Desk lamp")
        eventually(lambda: router.ask("mesh") and router.show("desk")["attached"])
        assert f"Served by   {hub_name}, " in router.cli("show", "Desk lamp").stdout
        assert hub_name in router.cli("list").stdout.splitlines()[1]
        assert f"is registered at {hub_name}" in router.cli("forget", "lamp", check=False).stderr
        assert "otbr_srpl_copied_hosts 1" in fetch(router, "/metrics")[1]

        house.drop("lamp")
        eventually(lambda: router.ask("mesh")["absent"])
        hub.send(response(records))  # The hub still answers for it.
        assert router.show("desk")["attached"] is False
        hub.send(response([record._replace(ttl=0) for record in records]))
        eventually(lambda: router.ask("history", host="lamp")[-1]["kind"] == "expired")
        router.stop()
        (gone,) = router.start().ask("list", all=True)
        assert (gone["alias"], gone["fate"]) == ("Desk lamp", "expired")
        kinds = [event["kind"] for event in router.ask("history", host="lamp") if event["kind"] != "covered"]
        assert kinds == ["registered", "named", "detached", "expired"]
        router.stop()
