"""Attaching and staying attached, on a virtual clock."""

import random

import pytest

from otbr_srpl.thread.dataset import Tlv as DatasetTlv
from otbr_srpl.thread.rcp.identity import Identity
from otbr_srpl.thread.rcp.mac import Frame
from otbr_srpl.thread.rcp.mle import Command, Tlv
from tests.lab.radio.network import Entry, make_dataset

NEW_KEY = bytes(range(16))


def test_it_attaches_and_learns_the_name_from_the_mesh(world):
    station = world.start(make_dataset(name=b"A typing error"))
    assert (station.state.role, station.state.rloc16) == ("detached", None)
    world.until(lambda: world.lists(station), 1)
    state = station.state
    assert (state.role, state.rloc16, state.network_name) == ("child", 0xA401, b"Home-Mesh")
    assert (state.partition_id, state.problem) == (0x1000, None)
    assert world.serves(station)
    assert station.state.network_data == world.network.network_data()
    assert world.parent.rejected == []


def test_a_quiet_link_costs_one_frame_in_eight_seconds(world):
    station = world.attach()
    world.run(7200)
    assert station.detachments == 0 and world.serves(station)
    assert len(world.sent_by(station)) < 7200 / 7


@pytest.mark.parametrize("timeout", [4, 20, 240, 86400])
def test_every_child_timeout_is_kept(world, timeout):
    station = world.attach(child_timeout=timeout)
    world.run(1000)
    assert (station.detachments, world.child_of(station).timeout) == (0, timeout)


def test_it_serves_through_an_hour_in_which_every_fifth_frame_is_lost(world):
    station, chance = world.attach(), random.Random(2)
    world.air.lose = lambda *_: chance.random() < 0.2
    served = 0
    for _ in range(360):
        world.run(10)
        served += world.lists(station)
    assert served > 340
    world.air.lose = lambda *_: False
    world.run(30)
    assert world.serves(station)


def test_a_dead_hosts_entry_leaves_within_30_seconds(world):
    station = world.attach()
    station.alive = False  # Its radio still acknowledges.
    world.until(lambda: not world.network.entries, 30)


def test_it_takes_the_parent_with_the_best_link(world):
    world.parent.rssi = -88
    best = world.network.add_router(rssi=-60)
    world.network.add_router(rssi=-75)
    assert world.attach().state.rloc16 == best.rloc16 + 1


def test_a_loud_router_that_takes_no_children_is_passed_over(world):
    world.parent.takes_children = False
    other = world.network.add_router(rssi=-85)
    assert world.attach().state.rloc16 == other.rloc16 + 1


def test_it_goes_back_to_its_last_parent_unless_another_link_is_clearly_better(world):
    station = world.attach()
    other = world.network.add_router(rssi=-30)
    for rssi, parent in ((-70, world.parent), (-85, other)):
        world.parent.rssi = rssi
        station.node.child.detach("a test", world.air.now)
        world.until(lambda: station.state.attached, 2)
        assert station.state.rloc16 == parent.rloc16 + 1


def test_status_says_why_it_is_not_attached(world):
    world.parent.takes_children = False
    station = world.start()
    world.run(30)
    assert "none takes this router as a child" in station.state.problem
    world.parent.power_off()
    world.run(60)
    assert "no router of the Thread network answers" in station.state.problem


def test_a_wrong_key_attaches_nowhere(world):
    station = world.start(world.network.dataset.replace({DatasetTlv.NETWORK_KEY: NEW_KEY}))
    world.run(120)
    assert not station.state.attached and not world.parent.children


def test_a_network_that_returns_after_an_hour_is_found_within_seconds(world):
    world.parent.power_off()
    station = world.start()
    world.run(3600)
    assert len(world.sent_by(station)) < 2 * 3600
    world.parent.restart()
    world.until(lambda: world.lists(station), 15)


@pytest.mark.parametrize("fault", ["powered", "hung"])
def test_the_entry_moves_when_the_parent_dies(world, fault):
    other = world.network.add_router(rssi=-80)
    station = world.attach()
    setattr(world.parent, fault, fault == "hung")
    world.until(lambda: [entry.rloc16 for entry in world.network.entries] == [other.rloc16 + 1], 20)
    assert world.serves(station)
    assert len(world.network.registrations) == 2, "one request removes the old entry and adds the new"


def test_a_lost_frame_has_the_parent_checked_at_once(world):
    station = world.attach(child_timeout=3600)
    reply = world.request().to_datagram().reply(b"late")
    world.parent.power_off()
    station.node.send(reply)
    world.until(lambda: not station.state.attached, 9)


def test_a_restarted_parent_keeps_its_child(world):
    station = world.attach()
    world.parent.restart()
    world.run(0.1)
    assert world.serves(station)
    world.run(60)
    assert station.detachments == 0


def test_a_former_parent_that_returns_is_told_so(world):
    world.network.add_router(rssi=-80)
    station = world.attach()
    world.parent.power_off()
    world.run(30)
    child = world.child_of(station)
    world.parent.powered = True
    child.heard = world.air.now
    world.parent.send_mle(Command.CHILD_UPDATE_REQUEST, {Tlv.CHALLENGE: child.challenge}, child.address)
    world.run(0.1)
    assert not world.parent.children and world.serves(station)


def test_a_parent_that_has_forgotten_us_is_asked_again(world):
    station = world.attach()
    world.parent.remove(world.child_of(station))
    world.until(lambda: station.state.rloc16 == 0xA402 and world.lists(station), 10)


def test_a_parent_with_a_new_router_id_is_left(world):
    station = world.attach()
    world.parent.rloc16 = 0x2000
    world.child_of(station).rloc16 = 0
    world.until(lambda: [entry.rloc16 for entry in world.network.entries] == [0x2002], 10)


def test_the_entry_is_registered_again_in_a_new_partition(world):
    station = world.attach()
    world.network.new_partition()
    world.until(lambda: world.lists(station), 10)
    assert (station.state.partition_id, station.detachments) == (0x1001, 0)


def test_network_data_that_was_missed_is_fetched(world):
    station = world.attach()
    for _ in range(10):  # The version wraps on the way.
        world.air.lose = lambda *_: True
        world.network.set_entries(0x4400, [Entry(random.randbytes(4), b"", 0x4400)])
        world.run(0.01)
        world.air.lose = lambda *_: False
        assert station.state.network_data != world.network.network_data()
        world.until(lambda: station.state.network_data == world.network.network_data(), 12)


@pytest.mark.parametrize("steps", [1, 2, 128, 100_000])
def test_it_follows_a_key_rotation(world, steps):
    station = world.attach()
    for _ in range(3):
        world.network.rotate_key(steps)
        world.run(0 if steps == 1 else 10)
        assert world.serves(station)
    assert (station.node.child.active_keys.sequence, station.detachments) == (3 * steps, 0)


def test_it_attaches_to_a_network_whose_key_has_rotated(world):
    world.network.rotate_key(500)
    assert world.serves(world.attach())


@pytest.mark.parametrize(
    "changes",
    [
        {"channel": 25},
        {"pan_id": 0x1234, "name": b"Renamed"},
        {"network_key": NEW_KEY},
        {"mesh_local_prefix": bytes.fromhex("fd11223344556677")},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_it_moves_with_a_pending_dataset(world, changes):
    world.network.rotate_key(3)
    station, before = world.attach(), world.network.dataset
    world.network.schedule(300, **changes)
    world.run(299)
    assert station.node.child.datasets.active == before and world.serves(station)
    world.run(1.1)
    assert station.node.child.datasets.active == world.network.dataset != before
    assert world.serves(station)
    world.run(60)
    assert (station.detachments, station.node.child.datasets.pending) == (0, None)
    assert station.node.child.active_keys.sequence == world.network.keys.sequence


def test_a_newer_pending_dataset_replaces_the_first(world):
    station = world.attach()
    world.network.schedule(60, channel=20)
    world.run(10)
    later = world.network.next_dataset(channel=25).replace({DatasetTlv.PENDING_TIMESTAMP: b"\1" * 8})
    world.network.pending, world.network.pending_due = later, world.air.now + 120
    world.network.changed()
    world.run(100)
    assert station.state.channel == 15
    world.run(30)
    assert (station.state.channel, station.detachments) == (25, 0)


def test_a_pending_dataset_is_learned_on_attaching_and_applied_while_detached(world):
    world.network.schedule(60, channel=25, network_key=NEW_KEY)
    station = world.attach()
    world.parent.power_off()
    world.run(70)
    assert (station.state.attached, station.state.channel) == (False, 25)
    world.parent.restart()
    world.until(lambda: station.state.attached, 15)


def test_a_stored_pending_dataset_finds_a_network_that_has_changed_its_key(world):
    old = world.network.dataset
    world.network.schedule(30, channel=25, network_key=NEW_KEY)
    pending = world.network.pending
    world.run(60)
    station = world.attach(dataset=old, pending=pending, key_sequence=9)
    assert station.node.child.datasets.active == world.network.dataset
    assert station.node.child.active_keys.sequence == 0


def test_trying_a_stored_pending_dataset_does_not_lose_the_key_sequence(world):
    world.parent.power_off()
    station = world.start(pending=world.network.next_dataset(network_key=NEW_KEY), key_sequence=9)
    assert not world.run(60, lambda: station.node.child.active_keys.sequence != 9)


def test_announce_finds_a_network_that_moved_while_we_were_off(world):
    old = world.network.dataset
    world.network.activate(world.network.next_dataset(channel=26, pan_id=0x1234))
    station = world.attach(dataset=old)
    assert station.node.child.datasets.active == world.network.dataset


def test_a_replayed_announce_costs_one_search_and_changes_no_dataset(world):
    station, home = world.attach(), world.network.dataset
    world.network.dataset = world.network.next_dataset(channel=26)
    ghost = world.network.add_router()
    ghost.announce(15)
    ghost.tick()
    world.network.dataset = home
    ghost.power_off()
    (announce,) = world.sent_by(ghost)
    for _ in range(100):
        world.air.transmit(ghost, announce.frame, 15)
        world.run(2)
    assert (station.detachments, station.node.child.datasets.active) == (1, home)
    assert world.serves(station)


def test_a_network_that_announces_itself_but_takes_no_child_does_not_keep_the_radio_busy(world):
    station = world.start(world.network.dataset)
    world.network.activate(world.network.next_dataset(channel=11))
    world.air.lose = lambda sender, receiver, frame: receiver is world.parent and not frame.security
    world.run(600)
    assert station.state.problem and len(world.sent_by(station)) < 600


def test_an_announce_of_an_older_dataset_is_ignored(world):
    old = world.network.dataset
    world.network.activate(world.network.next_dataset(channel=20))
    station, new = world.attach(), world.network.dataset
    world.network.dataset = old
    world.parent.announce(20)
    world.parent.tick()
    world.network.dataset = new
    assert station.detachments == 0


def test_replaying_the_whole_past_changes_nothing(world):
    station = world.attach()
    assert world.serves(station)
    world.network.rotate_key()
    assert world.serves(station)
    world.run(20)
    state, received, sent = station.state, len(station.received), len(world.sent_by(station))
    for old in world.sent_by(world.parent):
        station.hear(old.frame, -40)
    station.tick()
    assert (station.state, len(station.received), len(world.sent_by(station))) == (state, received, sent)
    assert station.counts["replays"] > 10


def test_a_replayed_attachment_attaches_nobody(world):
    first = world.attach()
    world.remove(first)
    world.parent.power_off()
    second = world.start(identity=first.identity)
    for _ in range(50):
        world.run(0.2)
        for old in world.sent_by(world.parent):
            second.hear(old.frame, -40)
        assert second.node.interface.parent is None


def test_a_counter_that_cannot_be_reserved_takes_a_new_address(world):
    station = world.attach(identity=Identity(limit=100))
    first = station.identity.extended_address
    for _ in range(40):
        world.serves(station)
    world.run(30)
    assert station.identity.extended_address != first
    assert world.serves(station) and len(world.network.entries) == 1
    frames = [Frame.from_wire(sent.frame) for sent in world.sent_by(station)]
    assert max(f.security.counter for f in frames if f.addressing.source == b"\xa4\x01") < 100
