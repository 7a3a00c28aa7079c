"""The values that our own routers hold in common."""

from ipaddress import IPv6Network

import pytest

from otbr_srpl.replication import hello, shared
from otbr_srpl.replication.dso import Dso, Type
from otbr_srpl.replication.meshes import Meshes
from otbr_srpl.replication.shared import Record, SharedValues
from tests.lab.device import Device
from tests.replication.world import HOME, Disk

PREFIX = IPv6Network("fdde:ad00:beef::/64")


def everywhere(world):
    world.cut()
    world.settle()
    first, *others = (router.shared.items() for router in world.routers)
    assert others == [first] * len(others)
    return first


def test_a_value_reaches_every_partner_and_one_that_comes_later(world):
    first, second = world.group(2)
    heard = []
    second.shared.subscribe(heard.append)
    first.share("alias/lamp", b"Kitchen")
    world.run(0.1)
    assert heard == ["alias/lamp"]
    world.router()
    assert everywhere(world) == {"alias/lamp": b"Kitchen"} and heard == ["alias/lamp"]


@pytest.mark.parametrize("later", [0, 1])
@pytest.mark.parametrize("value", [b"a", b"z", None])
def test_the_later_change_wins_across_a_partition(world, later, value):
    routers = world.group(2)
    routers[0].share("key", b"first")
    world.run(1)
    world.cut(routers[0])
    for text in (b"m", b"n"):
        routers[1 - later].share("key", text)
    world.run(60)
    routers[later].share("key", value)
    assert everywhere(world).get("key") == value


def reboot(router, off=0):
    router.cut_power()
    router.world.run(off)
    router.start()


@pytest.mark.parametrize("later", [0, 1])
@pytest.mark.parametrize("clock_error", [0.0, None], ids=["synchronised", "no time of day"])
@pytest.mark.parametrize("value", [b"a", b"z", None])
def test_the_later_change_wins_though_one_router_counts_in_another_epoch(world, later, clock_error, value):
    routers = world.group(2)
    routers[0].share("key", b"first")
    world.run(1)
    world.cut(routers[0])
    reboot(routers[1], off=3600)
    for router in routers:
        router.clock_error = clock_error
    routers[1 - later].share("key", b"m")
    world.run(60)
    routers[later].share("key", value)
    world.run(60)
    assert everywhere(world).get("key") == value


@pytest.mark.parametrize("later", [0, 1])
@pytest.mark.parametrize("rebooted", [[0], [1], [0, 1]])
def test_the_later_change_wins_after_its_epoch_has_ended(world, later, rebooted):
    routers = [world.router()]
    world.cut(routers[0])
    world.run(3600)
    routers.append(world.router())
    routers[1 - later].share("key", b"earlier")
    world.run(60)
    routers[later].share("key", b"later")
    world.run(600)
    for number in rebooted:
        reboot(routers[number], off=300)
    world.router()
    assert everywhere(world) == {"key": b"later"}


def test_a_wrong_time_of_day_does_not_bring_back_what_was_replaced(world):
    first, second = world.group(2)
    first.step_clock(1e6)
    first.share("key", b"replaced")
    world.run(1)
    world.cut(first)
    reboot(second, off=60)
    second.share("key", b"later")
    reboot(second)
    assert everywhere(world) == {"key": b"later"}


def test_values_and_deletions_outlast_a_restart_alone(world):
    first, away = world.group(2)
    first.share("kept", b"1")
    first.share("deleted", b"2")
    world.run(1)
    away.cut_power()
    first.share("deleted", None)
    first.cut_power()
    first.start()
    assert first.shared.items() == {"kept": b"1"}
    away.start()
    assert everywhere(world) == {"kept": b"1"}


def test_a_full_set_of_the_largest_values_replicates(world):
    (first,) = world.group(1)
    size = shared.MAX_VALUE_SIZE
    first.shared.merge(
        Record(f"{n:0{shared.MAX_KEY_SIZE}}", n, bytes(size)) for n in range(shared.MAX_VALUES)
    )
    world.router()
    assert len(everywhere(world)) == shared.MAX_VALUES
    with pytest.raises(ValueError, match="already share"):
        first.shared.set("one more", b"")
    first.shared.set("0" * shared.MAX_KEY_SIZE, b"changed")


@pytest.mark.parametrize(("key", "value"), [("é" * 151, b""), ("key", bytes(301))])
def test_what_is_too_long_is_refused(key, value):
    with pytest.raises(ValueError, match="longer than 300 bytes"):
        SharedValues(Disk(), int).set(key, value)


def test_partners_cannot_exceed_the_bounds():
    values = SharedValues(Disk(), int)
    values.merge(Record(f"key{n}", n, None if n % 2 else b"") for n in range(20_000))
    assert len(values.records) == shared.MAX_VALUES + shared.MAX_DELETIONS
    assert values.get("key19998") == b"" and values.get("key0") is None


def test_a_malformed_value_ends_the_session_and_changes_nothing(world):
    first, _ = world.group(2)
    (session,) = first.node.sessions
    tlvs = [(Type.CANDIDATE, b""), (Type.SHARED, Record("key", 1, b"value").to_wire()[:-1])]
    session.receive(Dso(999, False, tlvs).to_wire(), first.now)
    assert session.ending and first.shared.items() == {}


def test_a_partner_of_the_first_version_is_sent_none(world, monkeypatch):
    monkeypatch.setattr(hello, "EXTENSIONS_VERSION", 1)
    world.recording = True
    first, second = world.group(2)
    first.share("key", b"value")
    first.send(Device("lamp").update())
    world.settle()
    assert "lamp" in second.table()
    assert not any(Dso.from_wire(wire).all(Type.SHARED) for _, wire in world.messages)


def test_a_router_without_a_radio_knows_the_mesh_before_its_hosts_and_after_a_restart_alone(world):
    (first,) = world.group(1)
    first.send(Device("lamp").update())
    Meshes(first.shared).tell(HOME[1], PREFIX)
    second = world.router(network=None)
    meshes, known = Meshes(second.shared), []
    second.registry.subscribe(lambda _: known.append(meshes.mesh_local_prefixes))
    world.settle()
    assert known == [{PREFIX}]
    for router in (first, second):
        router.cut_power()
    second.start()
    assert Meshes(second.shared).mesh_local_prefixes == {PREFIX}
