"""What the survey finds, how soon, and at what cost."""

import copy
import random
import re

import pytest

from otbr_srpl._topology.atlas import PREFIX, Atlas
from otbr_srpl._topology.changes import Vantage, revise
from otbr_srpl._topology.model import Hop, MeshNode, Station
from otbr_srpl._topology.survey import BURST, Picture
from otbr_srpl._topology.weak_points import ChannelLoad
from otbr_srpl.replication.meshes import MESH_KEYS
from otbr_srpl.thread._diagnostics import OwnRadio
from tests.topology.home import EPOCH, NETWORK, Home, Shared

HOUR = 3600


@pytest.fixture
def home(monkeypatch):
    return Home(monkeypatch)


def untimed(text):
    return re.sub(r"\d\d:\d\d", "T", text)


def furnish(home, routers=20, children=80):
    """Five routers hear this one, ten hear those, and the rest are three hops away."""
    tiers = [[home.pi], [], [], []]
    for number in range(routers - 1):
        depth = 1 if number < 5 else 2 if number < 15 else 3
        above = tiers[depth - 1]
        tiers[depth].append(home.router(f"r{number}", above[number % len(above)], *tiers[depth][-1:]))
    parents = [router for tier in tiers for router in tier]
    return parents, [home.child(f"c{number}", parents[number % routers]) for number in range(children)]


async def test_an_empty_battery_is_found_and_dated(home):
    bulb = home.router("bulb", home.pi)
    sensor = home.child("sensor", bulb)
    await home.wait(HOUR)
    assert home.where("sensor") == (True, None, "bulb")
    died = home.now
    await home.wait(sensor.timeout)
    bulb.children.remove(sensor)
    assert await home.wait(HOUR, lambda: home.where("sensor").attached is False) < 50
    assert untimed(home.where("sensor").cause) == (
        "Its parent, bulb, last heard it at T, and has dropped it: its battery may be empty."
    )
    await home.wait(HOUR - (home.now - died))
    home.child("sensor", bulb, ext_address=sensor.ext_address)
    await home.wait(60)
    gone, back = home.events
    assert (gone.kind, back.kind) == ("detached", "attached")
    assert gone.time == pytest.approx(EPOCH + died, abs=25)
    assert re.fullmatch(r"back after about (59m \d+s|1h), as a child of bulb", back.detail)
    assert all(rloc16 & 0x3FF == 0 for rloc16 in home.plan.asked)


async def test_those_behind_a_switch_share_its_cause(home):
    hall, kitchen = home.router("hall", home.pi), home.router("kitchen", home.pi)
    attic = home.router("attic", hall)
    home.child("door", hall)
    home.child("heater", attic)
    roamer = home.child("roamer", kitchen)
    await home.wait(60)
    assert home.weak("sole_router") == ["without hall, attic and heater would be cut off"]
    home.child("roamer", hall, ext_address=roamer.ext_address)  # The kitchen keeps it until its timeout.
    await home.wait(60)
    assert [event.detail for event in home.events] == ["moved from kitchen to hall"]
    assert "hall is the only parent seen so far of door" in home.weak("sole_parent")
    kitchen.children.clear()

    hall.powered = False
    assert await home.wait(HOUR, lambda: home.where("hall").attached is False) < 70
    assert {name: untimed(home.where(name).cause) for name in ("door", "roamer", "attic", "heater")} == {
        "door": "Its parent, hall, went at T, and it has never had another.",
        "roamer": "Its parent, hall, went at T, and it has found no other.",
        "attic": "Its way to the rest of the mesh, hall, went at T.",
        "heater": "Its parent, attic, was cut off when hall went at T, and it has never had another.",
    }
    (outage,) = home.reading().outages()
    assert untimed(outage["detail"]) == "hall went at T, and took attic, door, heater and roamer with it"

    hall.powered, hall.children = True, []
    await home.wait(60)
    assert home.where("heater").attached
    assert untimed(home.where("door").cause) == "It went with hall at T, and has not come back with it."


async def test_a_lost_answer_is_no_absence(home):
    bulb = home.router("bulb", home.pi)
    home.child("sensor", bulb)
    await home.wait(60)
    for _ in range(5):
        bulb.powered, asked = False, len(home.plan.asked)
        await home.wait(HOUR, lambda asked=asked: home.plan.asked[asked:].count(bulb.rloc16) == 2)
        bulb.powered = True
        await home.wait(10)
    assert home.events == []


async def test_a_child_that_may_be_behind_an_old_router_is_not_called_absent(home):
    bulb, old = home.router("bulb", home.pi), home.router("old", home.pi, old=True)
    sensor = home.child("sensor", bulb)
    await home.wait(HOUR)
    bulb.children.remove(sensor)
    old.children.append(copy.copy(sensor))
    await home.wait(120)
    assert home.where("sensor").attached is None
    assert home.atlas.nodes[old.ext_address].unnamed_children == 1
    assert home.events == []


async def test_the_past_outlasts_a_restart_and_an_unseen_going_is_not_dated(home):
    bulb = home.router("bulb", home.pi)
    sensor = home.child("sensor", bulb)
    await home.wait(60)
    bulb.children.remove(sensor)
    home.now += HOUR
    home.restart()
    await home.wait(10)
    assert "Its parent, bulb, last heard it before " in home.where("sensor").cause


async def test_poor_links_count_only_where_there_is_no_way_around(home):
    near = home.router("near", home.pi, rssi=-94)
    far = home.router("far", near)
    home.plan.link(home.router("farther", far), near, rssi=-95)
    home.child("shed", far, rssi=-92)
    await home.wait(60)
    assert home.weak("own_link") == ["this router's best link, to near, is near the noise (-94 dBm)"]
    assert home.weak("poor_link") == ["the link between shed and far is near the noise (-92 dBm)"]
    home.plan.link(home.pi, far)
    await home.wait(60)
    assert home.weak("own_link") == []


async def test_a_router_that_is_heard_one_way_has_no_link(home):
    hall = home.router("hall", home.pi)
    home.pi.links[home.router("attic", hall)] = -60
    await home.wait(60)
    assert home.weak("sole_router") == ["without hall, attic would be cut off"]


async def test_a_hundred_nodes_cost_under_a_frame_a_second_and_are_still_watched(home):
    routers, children = furnish(home)
    await home.wait(600)
    assert len(home.atlas.nodes) == 100
    frames, writes = home.frames, home.shared.writes
    seconds = await home.wait(6 * HOUR)
    rate = (home.frames - frames) / seconds
    print(f"{rate:.2f} frames a second, a sweep every {home.survey.period:.0f} s")
    assert rate <= 1
    assert home.shared.writes == writes
    for number in (19, 39, 59):
        await home.wait(HOUR, lambda: home.survey.swept_at == home.now)  # The worst moment.
        routers[-1].children.remove(children[number])
        assert await home.wait(HOUR, lambda n=number: home.where(f"c{n}").attached is False) < 120
    await home.wait(HOUR, lambda: home.survey.swept_at == home.now)
    routers[-1].powered = False
    assert await home.wait(HOUR, lambda: home.where("r18").attached is False) < 120


async def test_a_restless_mesh_cannot_raise_the_cost(home):
    routers, _ = furnish(home)
    chance = random.Random(1)
    while home.now < 4 * HOUR:
        old, new = (
            chance.sample([router for router in routers if router.children], 1)[0],
            chance.choice(routers),
        )
        home.plan.child(new, ext_address=old.children.pop().ext_address)
        await home.wait(5)
    assert home.frames <= home.now + BURST


async def test_a_table_of_several_answers_is_read_whole(home):
    for number in range(60):
        home.child(f"c{number}", home.pi)
    await home.wait(10)
    assert all(home.where(f"c{number}").attached for number in range(60))


def test_a_node_in_a_partition_that_a_partner_surveys_is_left_to_that():
    known = {
        key: MeshNode(key, 0x400, "router", partition) for key, partition in ((b"a" * 8, 1), (b"b" * 8, 2))
    }
    nothing = Picture({}, {}, frozenset(), -1e9)
    nodes = revise(known, nothing, Vantage(1, 0, {2}, 0, EPOCH, True), lambda *_: None)
    assert {key[:1]: node.standing for key, node in nodes.items()} == {b"a": "absent", b"b": "attached"}


def test_one_router_of_a_partition_surveys():
    shared = Shared()
    stations = {
        "agent": Station(bytes(8), 1, aptitude=1),
        "busy": Station(b"1" * 8, 1, aptitude=1, surveying=True),
        "ncp": Station(b"2" * 8, 1),
        "elsewhere": Station(b"3" * 8, 2, aptitude=2),
    }
    for name, station in stations.items():
        Atlas(shared, NETWORK).announce(name, station)
    atlas = Atlas(shared, NETWORK)
    assert atlas.surveyor(1, stations) == "busy"
    assert atlas.surveyor(1, {"agent", "ncp", "elsewhere"}) == "agent"
    assert atlas.surveyor(1, {"ncp"}) is None
    assert atlas.surveyed({"agent", "ncp"}) == {}


def test_the_largest_record_fits_and_no_damaged_one_is_taken():
    hops = tuple(Hop(number << 10, 3, -128) for number in range(32))
    parents = tuple(bytes([number]) * 8 for number in range(4))
    node = MeshNode(bytes(8), 0x400, "router", 2**32 - 1, hops, parents, host="h" * 100, lost_with=b"x" * 8)
    key, wire = f"map/{NETWORK.hex()}/node/{bytes(8).hex()}", node.to_wire()
    assert len(wire) <= 300
    assert Atlas(Shared({key: wire + b"later"}), NETWORK).nodes == {bytes(8): node}
    for size in range(len(wire)):
        assert Atlas(Shared({key: wire[:size], key[:-1]: wire, key + "00": wire}), NETWORK).nodes == {}


def test_the_map_is_not_taken_for_mesh_local_prefixes():
    assert not PREFIX.startswith(MESH_KEYS)


def test_the_channel_is_judged_by_recent_frames():
    load = ChannelLoad()
    for transmissions, failures, share in (
        (1000, 900, None),
        (1010, 905, None),
        (1100, 920, 0.2),
        (5, 0, None),
    ):
        load.add(OwnRadio(bytes(8), transmissions, failures))
        assert load.share == share
