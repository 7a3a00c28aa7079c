"""A router is one partner, whatever becomes of its name, its address or its installation."""

import copy
import json
from ipaddress import IPv6Address

import pytest

from otbr_srpl.replication import session
from otbr_srpl.replication.dso import Type
from otbr_srpl.replication.peers import peers
from otbr_srpl.service._identity import count_moves
from tests.lab.device import Device
from tests.replication.world import HOME, NO_KEY, Disk, Router

KEY = bytes(range(16))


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


def clone(world, original, moves):
    twin = world.router(name=original.name, key=original.key, network=original.network)
    twin.cut_power()
    twin.disk, twin.moves = copy.deepcopy(original.disk), moves
    twin.start()
    return twin


@pytest.mark.parametrize("moves", [0, 1], ids=["same hardware", "other hardware"])
def test_a_copy_that_starts_beside_its_original_takes_a_new_identity(world, moves):
    original, third = world.router(name="hall-aaaaaa", key=KEY), world.router(name="attic-bbbbbb", key=KEY)
    world.settle()
    twin = clone(world, original, moves)
    world.settle()
    assert original.name == "hall-aaaaaa" != twin.name
    assert twin.node.local.trust.key.public != original.node.local.trust.key.public
    for router in world.routers:
        others = sorted(each.name for each in world.routers if each is not router)
        assert [(peer.name, peer.trusted) for peer in peers(router.node)] == [(name, True) for name in others]
        assert router.status()["ignored"] == []
    third.cut_power()
    original_key = next(peer.heartbeat_key for peer in peers(original.node) if peer.name == third.name)
    third.start()
    assert (
        next(peer.heartbeat_key for peer in peers(third.node) if peer.name == original.name) == original_key
    )


def test_a_card_that_moved_keeps_its_identity_until_the_original_returns(world):
    original = world.router(name="hall-aaaaaa", key=KEY)
    world.settle()
    original.stop()
    twin = clone(world, original, moves=1)
    world.settle()
    assert twin.name == "hall-aaaaaa"
    original.start()
    world.settle()
    assert original.name == "hall-aaaaaa" != twin.name


def test_twins_that_meet_when_a_partition_heals_part_too(world):
    original = world.router(name="hall-aaaaaa", key=KEY)
    twin = clone(world, original, moves=0)
    world.cut(twin)
    world.settle()
    world.cut()
    world.settle()
    assert [original.name, twin.name].count("hall-aaaaaa") == 1


@pytest.mark.parametrize("upgraded", [True, False])
def test_a_released_twin_is_given_way_to_only_if_it_is_trusted(world, version, upgraded):
    ours = world.router(name="hall-aaaaaa", key=KEY)
    ours.cut_power()
    ours.disk, ours.upgraded = Disk(), upgraded
    world.router(name="hall-aaaaaa")
    world.settle()
    ours.start()
    world.settle()
    assert (ours.name != "hall-aaaaaa") == upgraded


def test_hardware_is_new_only_if_none_of_its_numbers_is_known():
    disk = Disk()
    machines = [[b"eth", b"wifi"], [b"wifi", b"usb"], [], [b"usb"], [b"other"], [b"other"], [b"eth"]]
    assert [count_moves(disk, numbers) for numbers in machines] == [0, 0, 0, 0, 1, 1, 2]


MOVES = {"name": (b"New", HOME[1]), "id": (HOME[0], bytes(8)), "both": (b"New", bytes(8))}


def attached(world, number, **options):
    router = world.router(**options)
    router.node.set_rloc16(number << 10)
    return router


def move(router, network):
    router.network = network
    router.node.set_network(*network, router.now)
    router.poll()


@pytest.mark.parametrize("key", [KEY, None], ids=["current", "released"])
@pytest.mark.parametrize("is_off", [False, True], ids=["on", "off"])
@pytest.mark.parametrize("change", MOVES)
def test_routers_without_a_radio_follow_the_mesh(world, change, is_off, key):
    radios = [attached(world, number, key=key) for number in (1, 2)]
    world.settle()
    followers = [world.router(network=None, key=NO_KEY) for _ in range(2)]
    world.settle()
    for router in followers if is_off else ():
        router.cut_power()
    for router in radios:
        move(router, MOVES[change])
        world.run(20)
    for router in followers if is_off else ():
        router.start()
    world.settle()
    radios[0].send(Device("lamp").update())
    world.run(2)
    assert [list(router.table()) for router in followers] == [["lamp"], ["lamp"]]


@pytest.mark.parametrize("secret", [None, "sixteen characters or more"])
@pytest.mark.parametrize("dials", [0, 1], ids=["radio dials", "follower dials"])
def test_a_configured_partner_follows_without_mdns(world, monkeypatch, dials, secret):
    monkeypatch.setattr(Router, "browse", lambda self, expire=False: None)
    options = [{"zone": "z.example.", "secret": secret}, {"zone": "z.example.", "secret": secret}]
    options[dials]["partners"] = (f"[fd77::{2 - dials}]:853",)
    radio = attached(world, 1, key=KEY, **options[0])
    follower = world.router(network=None, key=NO_KEY, **options[1])
    world.settle()
    move(radio, MOVES["both"])
    world.settle()
    assert follower.node.local.scope == radio.node.local.scope


def test_a_router_that_joins_another_mesh_takes_nobody_along(world):
    leaving, staying = (attached(world, number, key=KEY) for number in (1, 2))
    follower = world.router(network=None, key=NO_KEY)
    world.settle()
    move(leaving, MOVES["both"])
    world.run(200)
    staying.stop()
    world.run(200)
    assert follower.node.local.scope.extended_pan_id == HOME[1]
