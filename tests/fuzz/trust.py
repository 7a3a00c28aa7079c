"""Targets for the proofs between routers, for what a guest sends, and for what is stored of trust."""

import functools
from random import Random

from otbr_srpl.replication import report
from otbr_srpl.replication._guides import Guides
from otbr_srpl.replication._trust import Caller, Trust
from otbr_srpl.replication.peers import peers
from otbr_srpl.replication.shared import SharedValues
from tests.fuzz.target import join, split
from tests.lab.device import Device
from tests.replication.world import NO_KEY, Disk, World

KEY = bytes(range(16))
LAMP, PLUG = Device("lamp"), Device("plug")
STORED = ("trust", "local/key", "guides", "shared", "shared_dates")


@functools.cache
def _updates():
    """The lamp's outdated update, and its present one."""
    return LAMP.update(addresses=["fd11::1"]), LAMP.update(addresses=["fd11::2"])


def _pair(key):
    """Seeded alike each time, so that the proofs of a recorded conversation hold again."""
    world = World()
    home = world.router(name="hall-aaaaaa", key=KEY)
    for wire in _updates():
        home.send(wire)
    home.share("alias/lamp", b"Kitchen")
    world.run(10)
    return world, home, world.router(name="laptop-999999", key=key)


def _converse(data, key):
    _, home, other = _pair(key)
    session = home.node.accepted(other.addresses[0], home.binding(), home.now)
    for message in split(data):
        session.receive(message, home.now + 10)
        home.node.poll(home.now + 10)
        report.status(home.node), peers(home.node)
    return home


def guest(data):
    """Whatever a router without the network key says, the lamp and its alias stay."""
    home = _converse(data, NO_KEY)
    assert home.table()["lamp"][1] == ["fd11::2"] and home.shared.items() == {"alias/lamp": b"Kitchen"}


def partner(data):
    _converse(data, KEY)


@functools.cache
def conversations(key):
    world, _, other = _pair(key)
    other.node.local.trust.has_credentials = False  # So that it takes the lamp, and can forget it.
    world.recording = True
    world.run(3)
    other.send(PLUG.update())
    other.send(_updates()[0])
    other.share("alias/lamp", b"Mine")
    world.run(1)
    other.forget("lamp")
    world.run(1)
    messages = [wire for sender, wire in world.messages if sender is other]
    assert "plug" in _converse(join(messages), key).table(), "the replay gets as far as the claims"
    return [join(messages), join(messages[:2])]


def stored(data):
    disk = Disk()
    disk.settings = dict(zip(STORED, split(data), strict=False))
    trust = Trust(disk, Random(0), has_secret=False, upgraded=True)
    trust.judge(Caller("attic-bbbbbb", "fd77::2", 853, None))
    trust.stance(trusted=True).to_wire()
    Guides(disk).seen_attached("bbbbbb")
    SharedValues(disk, int).set("key", b"value")


def stored_values():
    world, home, _ = _pair(KEY)
    world.run(3)
    return [join([home.disk.get(key) or b"" for key in STORED])]
