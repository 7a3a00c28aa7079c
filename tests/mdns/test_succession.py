"""A stock registrar takes one of our devices over."""

import pytest

from otbr_srpl.wire.codes import TYPE_AAAA, TYPE_ANY
from tests.mdns.simulation import (
    HOST,
    INSTANCE,
    STRANGER,
    World,
    Y,
    device,
    message,
    probe,
    records_of,
    response,
)
from tests.mdns.stock import Stock


def scene(giving_way):
    world = World()
    ours = world.holder()
    ours.moved = []
    ours.engine.succession.on_moved = ours.moved.append
    ours.engine.set_giving_way(giving_way, world.now)
    return world, ours, Stock(world)


def is_answered(world, node):
    node.take()
    world.transmit(message(questions=[(HOST, TYPE_AAAA)]))
    world.run(2)
    return bool(node.take("response"))


@pytest.mark.parametrize("sets", [device(), device([Y], b"v=2")], ids=["the same data", "other data"])
@pytest.mark.parametrize("giving_way", [True, False])
def test_its_first_probe_goes_unanswered(giving_way, sets):
    world, ours, stock = scene(giving_way)
    stock.register(sets)
    world.run(100)
    assert (stock.holds(HOST), stock.refused, stock.conflicts) == (True, 0, 0)
    assert ours.state() == ours.state(INSTANCE) == "stale"
    assert {item.kind for item in ours.take()} <= {"probe", "query"}
    assert set(ours.moved) == ({HOST} if giving_way else set())


def test_avahi_has_nothing_to_defend_meanwhile():
    world, ours, _ = scene(giving_way=True)
    table = ours.engine.table
    assert not any(map(table.is_avahis, table.find(HOST, TYPE_ANY)))
    assert is_answered(world, ours)
    ours.engine.set_giving_way(False, world.now)
    assert all(map(table.is_avahis, table.find(HOST, TYPE_ANY)))


@pytest.mark.parametrize(
    ("giving_way", "on_mesh", "defended"), [(True, True, False), (True, False, True), (False, True, True)]
)
def test_another_probe_passes_only_if_it_may_be_a_registrars(giving_way, on_mesh, defended):
    world, ours, _ = scene(giving_way)
    ours.engine.succession.is_on_mesh = lambda key: on_mesh
    world.transmit(probe(records_of(device())))
    world.run(1)
    assert bool(ours.take("response")) == defended


def test_a_registrar_that_does_not_go_on_costs_no_name():
    world, ours, stock = scene(giving_way=True)
    stock.register(device())
    world.run(0.2)
    stock.restart()
    world.run(2)
    assert ours.state() == "stale" and is_answered(world, ours)
    world.run(30)
    assert ours.state() == "advertised" and not ours.engine.cover.copies.by_host


def test_after_a_restart_nothing_is_announced_over_its_names():
    world = World()
    stock, ours, moved = Stock(world), world.node(), []
    stock.register(device())
    world.run(60)
    ours.engine.succession.on_moved = moved.append
    ours.engine.set_giving_way(True, world.now)
    ours.register(device(), age=100, secondhand=True)
    world.run(100)
    assert (stock.holds(HOST), stock.conflicts, set(moved)) == (True, 0, {HOST})


def test_what_the_device_removes_there_stays_removed():
    world, ours, stock = scene(giving_way=True)
    stock.register(device())
    world.run(5)
    stock.remove(HOST)
    world.run(100)
    ours.engine.set_giving_way(False, world.now)
    world.run(5)
    assert not is_answered(world, ours)


def test_the_name_comes_back_when_the_registrar_stops_for_ours():
    world, ours, stock = scene(giving_way=False)
    stock.register(device())
    world.run(5)
    stock.remove(HOST)
    world.run(2)
    assert ours.state() == "advertised"


@pytest.mark.parametrize(("stalled", "state"), [(True, "advertised"), (False, "conflict")])
def test_a_frozen_partners_avahi_does_not_win_with_old_data(stalled, state):
    world = World()
    ours = world.holder(device([Y]))
    ours.engine.set_stalled(frozenset([STRANGER] * stalled))
    for _ in range(40):
        world.transmit(response(device()[0].records))
        world.run(0.5)
    assert ours.state() == state
