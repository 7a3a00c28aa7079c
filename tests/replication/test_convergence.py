"""Where the draft falls short, case by case."""

import pytest

from otbr_srpl.srp.claim import MAX_SPENT_ENTRIES
from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.srp.timeline import Stamp, Timeline
from otbr_srpl.wire.codes import Rcode
from tests.lab.device import Device
from tests.srp.bench import Bench, name

DAY = 86400


def service(label):
    return ServiceRequest(label, "_matter._tcp", 5540)


def lamp(address="fd11::1"):
    return Device("lamp", [address], [service("lamp")])


def heal(world):
    world.cut()
    world.settle()
    tables = [router.table() for router in world.routers]
    assert tables == tables[:1] * len(tables)
    return tables[0]


@pytest.mark.parametrize("partition", [False, True])
@pytest.mark.parametrize("last", ["registration", "removal"])
def test_a_removal_and_a_registration_within_a_second_keep_their_order(world, partition, last):
    first, second, _ = world.group(3)
    device = lamp()
    first.send(device.update())
    world.run(1)
    updates = [device.removal(key_lease=0), device.update()]
    if last == "removal":
        updates.reverse()
    if partition:
        world.cut(second)
    for router, wire in zip((first, second), updates, strict=True):
        assert router.send(wire) == 0
        world.run(0.05)
    world.run(120 * partition)
    assert ("lamp" in heal(world)) == (last == "registration")


def test_a_removal_and_its_key_lease_reach_a_partner_that_was_away(world):
    first, second = world.group(2)
    device = lamp()
    first.send(device.update())
    world.run(1)
    second.cut_power()
    first.send(device.removal(key_lease=DAY))
    world.run(600)
    second.start()
    assert heal(world)["lamp"][1:] == ([], {})
    assert second.send(lamp().update()) == Rcode.YXDOMAIN


def test_a_host_of_partial_updates_arrives_whole_with_each_lease(world):
    (first,) = world.group(1)
    device = lamp()
    for label, lease in (("a", 1000), ("b", 2000), ("c", 3000)):
        first.send(device.update(services=[service(label)], lease=lease))
        world.run(100)
    left = [each.expires - first.now for each in first.host("lamp").services]
    before, second = world.now, world.router()
    world.settle()
    theirs = [each.expires - second.now + world.now - before for each in second.host("lamp").services]
    assert left == pytest.approx([700, 1800, 2900]) and theirs == pytest.approx(left, abs=0.1)


def test_the_messages_kept_for_a_host_stay_bounded(world):
    first, second = world.group(2)
    device = lamp()
    for number in range(200):
        first.send(device.update(services=[service(f"s{number + 1}")], removed=[service(f"s{number}")]))
        world.run(0.1)
    (claim,) = second.registry.claims_to(name("lamp"))
    assert len(claim.entries) <= MAX_SPENT_ENTRIES + 1
    assert list(heal(world)["lamp"][2]) == ["s200"]


def test_joining_the_preferred_dataset_merges_the_tables(world):
    routers = [world.router() for _ in range(2)]
    world.cut(routers[0])
    world.settle()
    assert len({router.status()["dataset_id"] for router in routers}) == 2
    for number, router in enumerate(routers):
        router.send(Device(f"lamp{number}").update())
    assert set(heal(world)) == {"lamp0", "lamp1"}
    assert len({router.status()["dataset_id"] for router in routers}) == 1


@pytest.mark.parametrize("senior", [0, 1])
def test_of_two_keys_the_earlier_holds_the_name_everywhere(world, senior):
    routers = world.group(3)
    world.cut(routers[0])
    early, late = lamp("fd11::1"), lamp("fd11::2")
    routers[senior].send(early.update())
    world.run(5)
    routers[1 - senior].send(late.update())
    assert heal(world)["lamp"][:2] == (early.key.public.checksum, ["fd11::1"])
    for router in routers:
        status = router.status()
        assert status["conflicts"][0]["other_key_id"] == f"{late.key.public.checksum:08x}"
        assert "otbr-srpl forget" in status["problem"]
    routers[2].send(early.removal(key_lease=0))
    assert heal(world)["lamp"][1] == ["fd11::2"]


@pytest.mark.parametrize("error", [-14 * DAY, 365 * DAY, None])
def test_a_router_that_boots_with_a_wrong_clock_overwrites_nothing(world, error):
    first, second = world.group(2)
    device = lamp()
    second.send(device.update())
    world.run(1)
    second.cut_power()
    first.send(device.update(addresses=["fd11::2"]))
    world.run(3000)
    second.clock_error = error
    second.start()
    assert heal(world)["lamp"][1] == ["fd11::2"]


def test_a_silent_partner_delays_nobody_and_costs_one_name_a_host(world):
    first, second, silent = world.group(3)
    silent.stalled = True
    device = lamp()
    for number in range(1, 200):
        first.send(device.update(addresses=[f"fd11::{number:x}"]))
        world.run(0.02)
        assert second.table() == first.table()
    assert sorted(partner["backlog"] for partner in first.status()["partners"]) == [0, 1]
    world.run(60)
    assert [p["name"] for p in first.status()["partners"] if p["state"] == "routine"] == ["router2"]
    silent.stalled = False
    assert heal(world)["lamp"][1] == ["fd11::c7"]


def test_forget_frees_a_name_on_every_partner_also_one_that_was_away(world):
    first, second, away = world.group(3)
    first.send(lamp().update())
    world.run(1)
    world.cut(away)
    assert second.forget("lamp")
    assert heal(world) == {}
    assert away.send(lamp("fd11::2").update()) == 0
    assert heal(world)["lamp"][1] == ["fd11::2"]
    assert first.status()["conflicts"] == []


def test_equal_tables_exchange_no_host(world):
    first, second = world.group(2)
    for number in range(50):
        first.send(Device.matter(number + 1).update())
    world.settle()
    second.stop()
    second.start()
    heal(world)
    assert [(p["hosts_sent"], p["hosts_received"]) for p in second.status()["partners"]] == [(0, 0)]


def test_a_partners_leases_are_capped(world):
    first, second = world.router(), world.router(srp={"max_lease": 100, "max_key_lease": 200})
    world.settle()
    first.send(lamp().update(lease=7200, key_lease=DAY))
    world.run(1)
    host = second.host("lamp")
    assert (host.expires - second.now, host.key_expires - second.now) == pytest.approx((99, 199), abs=0.1)


def test_epochs_that_are_closer_than_the_delay_still_merge():
    first, second = Timeline(3), Timeline(5)
    first.set(Stamp(3, 1000), 0)
    second.set(Stamp(5, 0), 0)
    first.hear(second.stamp(1), 1.01)
    second.hear(first.stamp(1), 1.01)
    first.hear(second.stamp(2), 2.01)
    assert first.epoch == second.epoch


def test_routers_whose_ages_disagree_do_not_take_turns_for_ever():
    """Each holds its own update to be the later by a minute."""
    device, sides = lamp(), [Bench(), Bench()]
    for number, side in enumerate(sides, 1):
        side.accept(device.update(addresses=[f"fd11::{number}"]))
        side.advance(1000)
    for _ in range(3):
        copies = [side.registry.claims_to(name("lamp"))[0] for side in reversed(sides)]
        for side, copy in zip(sides, copies, strict=True):
            entries = tuple(entry._replace(received=side.now - 1060) for entry in copy.entries)
            side.registry.merge(copy._replace(entries=entries), side.now)
    assert len({side.registry.claims_to(name("lamp"))[0].digest() for side in sides}) == 1
