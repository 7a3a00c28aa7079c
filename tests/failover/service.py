"""The real runner, steering and reconciler of one model router, with model sockets and a model disk."""

import asyncio
import contextlib
import errno
from ipaddress import IPv6Address, IPv6Interface
from pathlib import Path

from otbr_srpl.failover import memory, planned
from otbr_srpl.failover._routers import BorderAgent
from otbr_srpl.failover.core import Failover
from otbr_srpl.failover.model import Partner
from otbr_srpl.failover.runner import Neighbour, Runner
from otbr_srpl.failover.sockets import Place
from otbr_srpl.system.netlink import Interface
from otbr_srpl.thread.link import LinkState
from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.otbr._forwarding import Evidence
from otbr_srpl.thread.otbr._reconciler import Reconciler
from otbr_srpl.thread.otbr._record import Record
from otbr_srpl.thread.otbr.cli import AgentAbsent, Interrupted
from otbr_srpl.thread.settings import ThreadSettings
from tests.failover.loop import Process
from tests.failover.mesh import MESH_LOCAL

NETWORK = b"network1"

_SETTINGS, _FOLDER = ThreadSettings(), Path("state")
_ETH0, _WPAN0 = 2, 3
_GATEWAY = Place(IPv6Address("fe80::ffff"), _ETH0)
_COMMAND_TIME = 0.002


class ModelRecord(Record):
    def __init__(self, router):
        super().__init__(_SETTINGS, _FOLDER)
        self._router = router

    def agent_run(self):
        return f"{self._router.boot} {_WPAN0} {self._router.agent and self._router.agent.started}"

    def agent_settings(self):
        return _SETTINGS

    def _read_file(self, file):
        if file != self._file or self._router.record is None:
            raise FileNotFoundError
        return self._router.record

    def _exists(self):
        return self._router.record is not None

    async def _write_file(self, data):
        await asyncio.sleep(0.02)
        if data and self._router.disk_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        self._router.record = data

    def _mark(self):
        self._router.record = self._router.record or b""
        return True

    def _is_writable(self):
        return not self._router.disk_full


class _Session:
    def __init__(self, router):
        self._router, self._agent = router, router.agent

    async def __call__(self, command, timeout=None):
        await asyncio.sleep(_COMMAND_TIME)
        if self._router.agent is not self._agent:
            raise Interrupted("otbr-agent closed its socket")
        return await self._agent.execute(command)

    async def value(self, command):
        return "".join((await self(command))[-1:])


@contextlib.asynccontextmanager
async def open_session(router):
    if router.agent is None:
        raise AgentAbsent("otbr-agent is not running")
    yield _Session(router)


async def hand_back(router, keep_prefix):
    """What the command does, in a process of its own."""
    reconciler = Reconciler(_SETTINGS, _FOLDER, ModelRecord(router))
    await reconciler.hand_back_routing(keep_prefix, lambda: open_session(router))


class Service:
    """It is the runner's link, host, wires and forwarding test."""

    has_guest = False

    def __init__(self, router):
        self.router, self.world = router, router.world
        self.process = Process()
        self.name = router.name
        self.generation, self.state = 0, LinkState()
        self.reconciler = Reconciler(_SETTINGS, _FOLDER, ModelRecord(router))
        remembered = memory.from_stored(router.stored, str(router.boot))
        self.core = Failover(router.settings, self.name, self.world.random.randbytes(8), remembered)
        self.core.holds_own_route = True
        self.runner = self.received = None
        self.told = []
        self._agent = self._version = self._partners = self._cable = None
        self._turn = asyncio.Lock()
        self.call(self._start)

    def call(self, function, *arguments, delay=0.0):
        self.world.loop.call_later(delay, function, *arguments, context=self.process.context)

    def stop(self):
        self.call(lambda: self._spawn(self._stop()))

    def _start(self):
        self.runner = Runner(self.core, self, _SETTINGS, _FOLDER, None, self, wires=self, forwarding=self)
        self._spawn(self.runner.run())
        self._steering = self._spawn(self.runner.steering.run())
        self.look()

    def _spawn(self, coroutine):
        self.process.tasks.append(task := self.world.loop.create_task(coroutine))
        return task

    async def _stop(self):
        await planned.leave(self.runner)
        self._steering.cancel()
        await self.runner.steering.give_back()
        self.world.after(0.1, lambda: self.router.service is self and self.router.kill_service())

    def look(self):
        """What the link, the LAN and replication would report."""
        router, agent = self.router, self.router.agent
        if router.cable != self._cable:
            self._cable = router.cable
            address = IPv6Interface(f"fd77::{router.number}/64")
            eth0 = Interface("eth0", _ETH0, addresses=(address,), on_link=(IPv6Interface("fd77::/64"),))
            self.runner.set_interfaces([eth0] * router.cable)
            self.core.routers.agents = [_border_agent(other) for other in self.world.routers]
        if (partners := self._find_partners()) != self._partners:
            self._partners = partners
            self.runner.set_neighbours({each[0]: _neighbour(*each) for each in partners})
        part = agent and agent.partition
        version = agent, part and (part.version, router.rloc16, agent.role)
        if version == self._version:
            return
        self._version = version
        if agent and agent is not self._agent:
            self._agent, self.generation = agent, self.generation + 1
        self.state = LinkState(extended_pan_id=NETWORK, mesh_local_prefix=MESH_LOCAL)
        if part:
            place = {"rloc16": router.rloc16, "partition_id": part.id, "leader_rloc16": part.leader}
            self.state = LinkState(True, agent.role, None, NETWORK, MESH_LOCAL, **place)
        self.runner.mesh_changed(part.data if part else NetworkData())

    def _find_partners(self):
        roster = self.router.roster
        found = []
        for other in self.world.routers:
            if other is self.router or other.is_foreign:
                continue
            synchronised = other.is_replicating and self.router.reaches(other)
            if synchronised:
                roster[other] = other.running_name, other.rloc16 if other.partition else None
            if other in roster:
                name, rloc16 = roster[other]
                found.append((name, synchronised, rloc16, other.link_local))
        return found

    # The link

    @contextlib.asynccontextmanager
    async def cli(self):
        async with self._turn, open_session(self.router) as session:
            yield session

    def look_soon(self):
        self.call(self.look, delay=0.01)

    # The host

    def remember(self, remembered):
        if not self.router.disk_full:
            self.router.stored = memory.to_stored(remembered, str(self.router.boot))

    def tell(self, sentence):
        self.told.append(sentence)

    def partner_is_back(self, name):
        pass

    # The wires

    def listen(self, port, received):
        self.received = received
        return self

    def close(self):
        pass

    def send(self, data, place):
        other = self.world.by_address[place.address]
        if self.router.delivers_to(other):
            _arrive(other, data, Place(self.router.link_local, _ETH0))

    def send_through(self, data, address, interface, source=None):
        for other in filter(self.router.meets, self.world.routers):
            if int(address) & 0xFFFF == other.rloc16:
                _arrive(other, data, Place(address, _WPAN0, address))

    async def probe(self, place, port):
        self.world.probes += 1
        if place == _GATEWAY:
            is_there = self.router.is_on_lan and self.world.has_gateway
            return is_there and not (self.router.loses() or self.router.loses())
        other = self.world.by_address[place.address]
        return self.router.delivers_to(other) and other.delivers_to(self.router)

    def agent_probe(self, port):
        return self

    def choose_again(self):
        pass

    async def answers(self, place):
        return self.world.by_address[place.address].agent is not None and await self.probe(place, 0)

    def gateways(self, lan):
        return [_GATEWAY]

    def is_on(self, place, interface):
        return place.interface == _WPAN0

    def way_round(self, ends):
        choices = self.router.table.choices("forwarding", ends.mesh, self.world.now)
        return choices[0].link_local if choices else None

    def send_round(self, data, ends, port):
        way = self.world.by_address[self.way_round(ends)]
        if self.router.delivers_to(way) and way.forwards_in and way.routes and self.router.meets(way):
            _arrive(self.router, data, Place(ends.lan, _WPAN0, ends.mesh))
        return True

    # The forwarding test

    def is_switched_off(self, lan):
        return self.router.forwarding == "off"

    async def run(self, cli, ends):
        routes = self.router.partition.routes if self.router.partition else {}
        own = routes.get(self.router.rloc16)
        if not (ends.has_test_address or own == max(routes.values(), default=2)):
            return Evidence.NONE
        return Evidence.PASSES if self.router.forwards_out else Evidence.DROPPED

    async def try_port(self, cli, ends, port, text):
        _arrive(self.router, text.encode(), Place(ends.mesh, _WPAN0, ends.mesh))


def _arrive(router, data, place):
    if router.service and router.service.received:
        router.service.call(router.service.received, data, place, delay=0.001)


def _neighbour(name, synchronised, rloc16, address):
    return Neighbour(Partner(name, synchronised, rloc16, frozenset([address])), (Place(address, _ETH0),))


def _border_agent(router):
    return BorderAgent(
        router.name, frozenset([router.link_local]), extended_address=router.number.to_bytes(8)
    )
