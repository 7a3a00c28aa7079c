"""Targets for what other hosts on the LAN send: replication and mDNS."""

import contextlib
import itertools
from ipaddress import IPv6Address

from otbr_srpl.replication.advert import Advert, AdvertError
from otbr_srpl.replication.dialect import APPLE
from otbr_srpl.replication.session import Session
from tests.fuzz.target import join, recorded, split
from tests.lab.device import Device
from tests.mdns import simulation as link
from tests.replication.world import World

_PARTNER = IPv6Address("fd77::2")


def dso(data):
    """The first byte chooses our role, and the rest is what a partner says on one connection."""
    with contextlib.suppress(AdvertError):
        strings = (each.partition(b"=") for each in data.split(b"\0"))
        Advert.from_txt({key.decode("latin-1"): value for key, _, value in strings})
    role = data[0] % 3 if data else 0
    router = World().router(apple=True, zone="Home.thread.home.arpa." if role == 2 else None)
    if role == 1:
        session = Session(router.node.local, _PARTNER, True, APPLE, b"", lambda *_: None, router.now)
    else:
        session = router.node.accepted(_PARTNER, b"", router.now)
    for message in split(data[1:]):
        session.receive(message, router.now)
        session.tick(router.now)
    router.status()
    router.registry.expire(router.now + 1e7)


def conversations():
    apple = recorded("apple-replication-session")["messages"]
    seeds = [b"\0dn=home.arpa.\0pid=12\0did=34\0join=yes\0xpanid=5"]
    for role, direction, messages in ((0, "B->A", apple[:31]), (1, "A->B", apple[:31])):
        wires = [bytes.fromhex(each["hex"]) for each in messages if each["dir"] == direction]
        requests = [wire for wire in wires if not wire[2] & 0x80]
        answers = [wire for wire in wires if wire[2] & 0x80 and wire[13] != 0x0E and wire[13] != 0x0F]
        # Our requests are numbered from 1, and an empty table offers nothing.
        answers = [number.to_bytes(2) + wire[2:] for number, wire in enumerate(answers, 1)]
        if role:
            seeds.append(b"\1" + join([answers[0], *requests[:4], answers[1], *requests[4:]]))
        else:
            seeds.append(b"\0" + join([*requests[:6], b"\0\1" + answers[0][2:], *requests[6:]]))
    world = World()
    (first,) = world.group(1)
    world.recording = True
    second = world.router()
    device = Device.matter(1)
    second.send(device.update())
    world.settle()
    second.forget(device.name)
    world.run(1)
    return [*seeds, b"\2" + join(wire for sender, wire in world.messages if sender is not first)]


def mdns(data):
    """The packets reach a router that is probing, and then one that has announced, by both ways."""
    world = link.World()
    node = world.node(tsr_draft_code=65010)
    node.register(link.device(), age=20)
    for pause, port in itertools.product((0.3, 1.0), (5353, 40000)):
        for packet in split(data):
            world.transmit(packet, port=port)
        world.run(pause)


def packets():
    ours = link.records_of(link.device([link.Y]))
    made = [link.probe(ours, age=5), link.response(ours, age=50), link.response(ours)]
    made += [link.message(questions=[(link.MATTER, 12, 1), (link.HOST, 255, 0x8001)], answers=ours[-2:])]
    return [
        join([packet]) for packet in (*made, *map(bytes.fromhex, recorded("mdns-tsr")["packets"].values()))
    ]
