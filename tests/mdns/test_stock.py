"""A real otbr-agent's packets: the engine acts on them as on the stand-in's, which have the same shape."""

import json
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path

import pytest

from otbr_srpl.mdns.packet import Origin, Packet
from otbr_srpl.wire.codes import TYPE_AAAA, TYPE_KEY, TYPE_NSEC
from otbr_srpl.wire.rdata import key_checksum
from tests.mdns.simulation import LINK, STRANGER, World, device
from tests.mdns.stock import Stock

AGENTS = json.loads((Path(__file__).parents[1] / "data/otbr-agent-mdns.json").read_text())["agents"]


@pytest.fixture(params=AGENTS)
def recorded(request):
    return {kind: bytes.fromhex(text) for kind, text in AGENTS[request.param].items()}


def records_in(data):
    """The device's own. A packet may have others' too."""
    records = Packet.from_wire(data, Origin(LINK, STRANGER, 0)).records
    return [r for r in records if b"lamp2" in r.name.wire + r.rdata and r.rtype != TYPE_NSEC]


def test_the_stand_in_sends_the_same_records(recorded):
    def shape(data):
        return sorted((len(r.name.labels), r.rtype, bool(r.ttl)) for r in records_in(data))

    world = World()
    stock, sets = Stock(world), device(host=b"lamp2", subtypes=())
    stock.register(sets)
    world.run(5)
    stock.remove(sets[0].name)
    world.run(0.1)
    sent = {"probe": stock.sent[0], "announcement": stock.sent[3], "goodbye": stock.sent[-1]}
    assert {kind: shape(item.data) for kind, item in sent.items()} == {k: shape(recorded[k]) for k in sent}


def test_a_device_moves_to_the_agent_is_copied_and_removes_itself(recorded):
    records = {record.rtype: record for record in records_in(recorded["announcement"])}
    host, address = records[TYPE_AAAA].name, IPv6Address(records[TYPE_AAAA].rdata)
    world, moved = World(), []
    ours = world.node()
    ours.register(device(host=host.first), checksum=key_checksum(records[TYPE_KEY].rdata[4:]))
    world.run(5)
    ours.take()
    copies = ours.engine.cover.copies
    copies.prefixes = [IPv6Network((address, 64), strict=False)]
    ours.engine.succession.on_moved = moved.append

    world.transmit(recorded["probe"])
    world.run(0.75)
    assert not ours.take("response") and ours.state(host) == "stale"

    ours.engine.set_giving_way(True, world.now)
    world.transmit(recorded["announcement"])
    world.run(0.01)
    view = copies.by_host[host.key].view("hub")
    assert (set(moved), view.addresses, view.answering) == ({host}, (address,), False)
    assert [service.port for service in view.services] == [5540]

    world.transmit(recorded["goodbye"])
    world.run(60)
    assert not copies.by_name and not ours.take("response")
