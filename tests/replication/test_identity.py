"""A router is one partner, whatever becomes of its name, its address or its installation."""

import json
from ipaddress import IPv6Address

import pytest

from otbr_srpl.replication import session
from otbr_srpl.replication.dso import Type
from otbr_srpl.replication.peers import peers
from tests.replication.world import Disk


def pair(world, **options):
    routers = world.router(name="hall-aaaaaa", **options), world.router(name="attic-bbbbbb")
    world.settle()
    return routers


def assert_only(router, name):
    status = router.status()
    assert [(each["name"], each["id"]) for each in status["partners"]] == [(name, name[-6:])]
    assert status["ignored"] == []
    assert [peer.name for peer in peers(router.node)] == [name]
    assert [row["name"] for row in json.loads(router.disk.get("partners"))] == [name]


def restart_as(world, router, name, address=None):
    """After a power cut, which leaves its old advertisement in its partner's cache."""
    router.cut_power()
    world.run(10)
    for other in world.routers:
        if router in other._sightings:
            other._sightings[router.name] = other._sightings.pop(router)
    router.name = name
    if address:
        router.addresses = [IPv6Address(address)]
    router.start()
    world.settle()


@pytest.fixture(params=["0.1", "current"])
def version(request, monkeypatch):
    """Release 0.1 does not tell its name in a session."""
    tlvs = session.hello_tlvs
    if request.param == "0.1":
        monkeypatch.setattr(session, "hello_tlvs", lambda *a: [t for t in tlvs(*a) if t[0] != Type.NAME])


@pytest.mark.parametrize("address", [None, "fd77::22"])
def test_a_renamed_router_is_one_partner_under_its_new_name(world, version, address):
    ours, theirs = pair(world)
    restart_as(world, theirs, "cellar-bbbbbb", address)
    assert_only(ours, "cellar-bbbbbb")
    theirs.cut_power()
    world.run(20)
    assert_only(ours, "cellar-bbbbbb")
    assert ours.status()["id"] == "aaaaaa"


def test_a_reinstalled_router_leaves_no_ghost(world, version):
    ours, theirs = pair(world)
    theirs.disk = Disk()
    restart_as(world, theirs, "attic-cccccc")
    assert_only(ours, "attic-cccccc")
    theirs.cut_power()
    world.run(20)
    assert_only(ours, "attic-cccccc")


def test_a_partner_that_is_reinstalled_for_another_mesh_is_no_longer_sought(world):
    ours, theirs = pair(world)
    theirs.cut_power()
    world.run(10)
    theirs.disk, theirs.name, theirs.network = Disk(), "attic-cccccc", (b"Other", bytes(8))
    theirs.start()
    world.run(30)
    assert (ours.status()["partners"], peers(ours.node), ours.disk.get("partners")) == ([], (), None)


def test_a_partner_that_is_configured_and_advertised_is_one_also_while_it_is_away(world, version):
    ours, theirs = pair(world, partners=("[fd77::2]:853",))
    assert_only(ours, "attic-bbbbbb")
    theirs.cut_power()
    world.run(20)
    assert_only(ours, "attic-bbbbbb")
    ours.cut_power()
    ours.start()
    world.run(20)
    assert_only(ours, "attic-bbbbbb")


def test_the_number_that_mdns_adds_after_a_conflict_is_no_part_of_the_identity(world):
    ours, theirs = pair(world)
    ours.node.discovered([ours._sightings[theirs]._replace(name="attic-bbbbbb (2)")], ours.now)
    ours.poll()
    theirs.cut_power()
    world.run(20)
    assert [peer.name for peer in peers(ours.node)] == ["attic-bbbbbb"]
