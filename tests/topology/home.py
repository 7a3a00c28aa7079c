"""The survey, its CoAP and its map on a virtual clock, over a floor plan."""

import math
from ipaddress import IPv6Network
from types import SimpleNamespace

from otbr_srpl._topology import surveyor
from otbr_srpl._topology.atlas import Atlas
from otbr_srpl._topology.changes import Vantage, revise
from otbr_srpl._topology.survey import Airtime, Survey
from otbr_srpl.reports._mesh_events import event_of
from otbr_srpl.reports._mesh_reading import HostFacts, MeshReading
from otbr_srpl.thread.link import LinkState
from otbr_srpl.thread.packet import coap
from otbr_srpl.thread.rcp import _diagnostics
from tests.lab.radio.floor_plan import FloorPlan

EPOCH = 1.8e9
PARTITION = 7
NETWORK = bytes(range(8))


class Shared(dict):
    writes = 0

    def set(self, key, value):
        assert value is None or len(value) <= 300
        self.writes += value != self.get(key)
        self[key] = value

    def items(self, prefix):
        return {key: value for key, value in super().items() if value and key.startswith(prefix)}


class Home:
    """The survey runs at the router `pi`. A node's host name is what `names` has for it."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        self.plan = FloorPlan(lambda: self.now)
        self.names, self.events, self.frames = {}, [], 0
        self.pi = self.plan.router()
        self.shared = Shared()
        self.diagnostics = _diagnostics.CoapDiagnostics(self)
        self.restart()
        monkeypatch.setattr(surveyor, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(_diagnostics, "_next", self._next)

    def restart(self):
        self.atlas = Atlas(self.shared, NETWORK)
        self.airtime = Airtime(self.now)
        self.survey = Survey(self.airtime, self.pi.rloc16, self.now)
        self._watched = False

    def router(self, name, *neighbours, **fields):
        return self._named(name, self.plan.router(*neighbours, **fields))

    def child(self, name, parent, **fields):
        return self._named(name, self.plan.child(parent, **fields))

    async def wait(self, seconds, until=lambda: False):
        """How long it took."""
        start = self.now
        while self.now < start + seconds and not until():
            question = self.survey.question(self.now)
            self.now += 0.1 if question else 1
            if question:
                await surveyor.put(question, self.survey, self.diagnostics)
                if picture := self.survey.picture():
                    self._conclude(picture)
        return self.now - start

    def reading(self):
        return MeshReading(
            nodes=dict(self.atlas.nodes),
            surveyed=frozenset({PARTITION}),
            partition=PARTITION,
            own=self.pi.ext_address,
            border_rloc16s=frozenset({self.pi.rloc16}),
            ours={self.pi.ext_address: "pi"},
            other_names={},
            facts_of=lambda host: HostFacts(None, EPOCH, True),
            channel_load=None,
            wall_time=EPOCH + self.now,
        )

    def where(self, name):
        return self.reading().whereabouts(name)

    def weak(self, kind):
        return [point["detail"] for point in self.reading().weak_points() if point["kind"] == kind]

    # The stack under the diagnostics.

    def link_state(self):
        return LinkState(rloc16=self.pi.rloc16, mesh_local_prefix=IPv6Network("fd00::/64"))

    def send(self, datagram):
        replies = self.plan.replies(datagram, self.pi)
        hops = self.plan.hops(self.pi).get(self.plan.routers.get(int(datagram.destination) & 0xFC00), 1)
        self.frames += hops * sum(math.ceil(len(each.payload) / 85) for each in (datagram, *replies))
        for reply in replies:
            self.diagnostics.received(reply, coap.Message.from_wire(reply.payload))

    async def _next(self, replies):
        if replies.empty():
            self.now += _diagnostics.PATIENCE
            return None
        return replies.get_nowait()

    def _named(self, name, resident):
        self.names[resident.ext_address] = name
        return resident

    def _conclude(self, picture):
        vantage = Vantage(PARTITION, self.pi.rloc16, (), self.now, EPOCH + self.now, self._watched)
        self._watched = True
        nodes = revise(self.atlas.nodes, picture, vantage, lambda ext_address, _: self.names.get(ext_address))
        changes = []
        for key in self.atlas.outdated(nodes, self.now):
            self.atlas.write(key, nodes.get(key), self.now)
            changes.append(self.atlas.read(f"map/{NETWORK.hex()}/node/{key.hex()}"))
        events = [event_of(old, new, self.reading()) for old, new in changes if old and new]
        self.events += filter(None, events)
