"""Targets for what our own routers tell one another: heartbeats and shared values."""

import contextlib
import functools
import pickle
from dataclasses import replace

from otbr_srpl.failover import report, story
from otbr_srpl.failover.beat import Beat, mesh_beat_from_wire, mesh_beat_to_wire
from otbr_srpl.history.aliases import Aliases
from otbr_srpl.replication.meshes import Meshes
from otbr_srpl.replication.shared import Record, SharedValues
from otbr_srpl.system.matter import MatterNode
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.reader import Reader
from tests.failover.service import NETWORK
from tests.failover.world import World
from tests.fuzz.target import join, split
from tests.replication.world import Disk

NODE = MatterNode(0x2906C908D115D362, 42)


@functools.cache
def _calm_pair():
    """Two routers' cores after a calm start, pickled so that each input gets its own."""
    world = World(take_leadership=True)
    world.start()
    world.run(60)
    return pickle.dumps(([router.core for router in world.routers], world.now))


def heartbeat(data):
    """Each datagram that reads as the partner's is made fresh, as a partner with a bug would send it."""
    (core, _), now = pickle.loads(_calm_pair())
    for datagram in split(data):
        before = story.Scene.of(core)
        if run := mesh_beat_from_wire(datagram):
            core.mesh_beat_received(run, now)
        with contextlib.suppress(WireError):
            beat = Beat.from_wire(datagram, None)
            assert Beat.from_wire(beat.to_wire(None), None) == beat
            core.beat_received(replace(beat, echo=core._mark), now)
        now += 0.25 if datagram else 20
        for answer in core.poll(now).beats.values():
            answer.to_wire(None)
        list(story.tell(before, story.Scene.of(core)))
        report.status(core, None, None)


def heartbeats():
    (ours, theirs), _ = pickle.loads(_calm_pair())
    changes = [{}, {"draining": True}, {"leaving": True}, {"yielded": True, "reach": 3, "partition_id": 9}]
    wires = []
    for step, change in enumerate(changes, 1):
        mark = theirs._mark._replace(number=theirs._mark.number + step)
        wires.append(Beat(mark, ours._mark, NETWORK, replace(theirs.standing, **change)).to_wire(None))
    return [*(join([wire, b""]) for wire in wires), join([*wires, mesh_beat_to_wire(theirs.run)])]


def shared(data):
    """The records reach their users and the disk, and the order of their arrival does not matter."""
    reader, records = Reader(data), []
    with contextlib.suppress(WireError):
        while reader.remaining:
            records.append(Record.read(reader))
    disk = Disk()
    values, reversed_values = SharedValues(disk, lambda: 5), SharedValues(Disk(), lambda: 5)
    Meshes(values)
    values.merge(records)
    reversed_values.merge(reversed(records))
    assert values.records == reversed_values.records == SharedValues(disk, lambda: 5).records
    aliases = Aliases(values)
    aliases.spread("lamp", [NODE])
    aliases.give("lamp", [NODE], "Hall")


def shared_values():
    values = SharedValues(Disk(), lambda: 1 << 50)
    Aliases(values).give("lamp", [NODE], "Küchen lamp")
    values.set("mesh/dead00beef00cafe", bytes.fromhex("fddead00beef0000"))
    records = [*values.records.values(), Record("alias/host/00", 7, None)]
    return [b"".join(record.to_wire() for record in records)]
