"""Failover on a running router: the core with its timer, sockets and agent."""

import asyncio
import logging
from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from otbr_srpl.failover import beat as wire
from otbr_srpl.failover import gateway, story
from otbr_srpl.failover._states import Verdict
from otbr_srpl.failover.beat import Beat, Prove
from otbr_srpl.failover.core import Actions, Failover
from otbr_srpl.failover.memory import Memory
from otbr_srpl.failover.model import MeshView, Partner, Role
from otbr_srpl.failover.sockets import AgentProbe, BeatSocket, Place, Wires
from otbr_srpl.failover.steering import Steering
from otbr_srpl.failover.watch import Watch, is_link_local
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.netlink import Interface
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.netdata import NetworkData, locator
from otbr_srpl.thread.otbr._forwarding import ForwardingTest
from otbr_srpl.thread.otbr.link import OtbrLink
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.wire.errors import WireError

_ROLES = {"child": Role.CHILD, "router": Role.ROUTER, "leader": Role.LEADER}
_PORT_RETRY = 5.0

_log = logging.getLogger(__name__)


class Neighbour(NamedTuple):
    partner: Partner
    places: tuple[Place, ...]  # The best first.
    prove: Prove | None = None  # With the key of this pair of routers, if they have one.


class Host(Protocol):
    """What failover needs of the service."""

    def remember(self, memory: Memory) -> None: ...

    def tell(self, sentence: str) -> None:
        """For the log and the history."""

    def partner_is_back(self, name: str) -> None: ...


class Runner:
    def __init__(
        self,
        core: Failover,
        link: OtbrLink,
        settings: ThreadSettings,
        state_dir: Path,
        prove: Prove | None,
        host: Host,
        wires: Wires | None = None,
        forwarding: ForwardingTest | None = None,
    ) -> None:
        self.core = core
        self.steering = Steering(
            core, link, settings, state_dir, self.poll, host.tell, link.reconciler, forwarding
        )
        self.port_problem: Problem | None = None
        self._link = link
        self._interface = settings.agent_interface
        self._prove = prove
        self._host = host
        self._loop = asyncio.get_running_loop()
        self._socket: BeatSocket | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._wires = wires or Wires()
        self._neighbours: dict[str, Neighbour] = {}  # All three by identity.
        self._heard_from: dict[str, Place] = {}
        self._agent_probes: dict[str, AgentProbe] = {}
        self._lan: Collection[int] = ()
        self._probes: set[asyncio.Task[None]] = set()
        self._listeners: list[Callable[[], None]] = []
        self._memory = core.memory
        self._scene = story.Scene.of(core)

    def subscribe(self, listener: Callable[[], None]) -> None:
        """Call `listener` after each poll."""
        self._listeners.append(listener)

    def set_neighbours(self, neighbours: Mapping[str, Neighbour]) -> None:
        watched = set(map(router_id, self.core.watches))
        self._neighbours = {key: known for key, known in self._neighbours.items() if key in watched}
        self._heard_from = {key: place for key, place in self._heard_from.items() if key in watched}
        for name, found in neighbours.items():
            known = self._neighbours.get(router_id(name), found)
            self._neighbours[router_id(name)] = found._replace(places=found.places or known.places)
        self.core.set_partners([found.partner for found in neighbours.values()], self._loop.time())
        self.poll()

    def set_lan(self, interfaces: Collection[int]) -> None:
        self._lan = interfaces
        self.core.lan_up = bool(interfaces)
        self.poll()

    def set_interfaces(self, interfaces: Sequence[Interface]) -> None:
        self.steering.lan = list(interfaces)
        self.set_lan([interface.index for interface in interfaces])

    def mesh_changed(self, data: NetworkData) -> None:
        state = self._link.state
        view = MeshView(state.extended_pan_id)
        if state.attached:
            role = _ROLES[state.role]
            view = MeshView(
                state.extended_pan_id, role, state.rloc16, state.partition_id, state.leader_rloc16, data
            )
        self.core.set_mesh(view)
        self.poll()

    async def run(self) -> None:
        """Everything but the steering, which ends earlier and has its own `run`."""
        try:
            await self._listen()
            self.poll()
            await asyncio.Future()
        finally:
            for waiting in (self._timer, *self._probes):
                if waiting:
                    waiting.cancel()
            if self._socket:
                self._socket.close()
            self._socket = None

    def poll(self) -> None:
        before = self.core.standing
        actions = self.core.poll(self._loop.time())
        if self.core.standing != before:
            _log.debug("telling partners that this router %s", story.describe(self.core.standing))
        self.steering.take(actions)
        self._send(actions)
        if self.core.memory != self._memory:
            self._memory = self.core.memory
            self._host.remember(self._memory)
        self._narrate()
        for listener in self._listeners:
            listener()

    def _wake(self) -> None:
        if actions := self.core.beat_only(self._loop.time()):
            self._send(actions)
        else:
            self.poll()

    async def _listen(self) -> None:
        port = self.core.settings.port
        while self._socket is None:
            try:
                self._socket = self._wires.listen(port, self._received)
                self.port_problem = None
            except OSError as error:
                cause = f"cannot listen for partners on UDP port {port} ({error.strerror})"
                self.port_problem = Problem(cause, "give [failover] port a free one, on all routers")
                await asyncio.sleep(_PORT_RETRY)

    def _send(self, actions: Actions) -> None:
        watches = self.core.watches
        for name in actions.inbound_tests:
            self._test_inbound(watches[name])
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(actions.wake, self._wake)
        for name in actions.probes:
            for place in self._places_of(watches[name]):
                self._start(self._probe(watches[name], place))
        if actions.probe_gateway:
            for place in self._wires.gateways(self._lan):
                self._start(self._probe_gateway(place))
        if self._socket is None:
            return
        for name, beat in actions.beats.items():
            for place in self._places_of(watches[name]):
                self._socket.send(beat.to_wire(self._prove_for(name)), place)
        if actions.mesh_beats:
            self._send_mesh_beats(self._socket, actions.mesh_beats)

    def _send_mesh_beats(self, socket: BeatSocket, rloc16s: list[int]) -> None:
        """From the address to which our tests return, so that the partner's agent knows where that is."""
        prefix, ends = self._link.state.mesh_local_prefix, self.steering.ends
        if prefix is None:
            return
        mesh_beat = wire.mesh_beat_to_wire(self.core.run)
        for rloc16 in rloc16s:
            socket.send_through(
                mesh_beat, locator(prefix, rloc16), self._interface, ends.mesh if ends else None
            )

    def _test_inbound(self, watch: Watch) -> None:
        ends = self.steering.ends
        test = wire.inbound_test_to_wire(self.core.run, router_id(watch.name))
        is_the_way = ends is not None and self._wires.way_round(ends) in watch.partner.addresses
        if ends and is_the_way and self._wires.send_round(test, ends, self.core.settings.port):
            watch.inbound_test.sent(self._loop.time())
        else:
            watch.inbound_test.suspend()

    def _places_of(self, watch: Watch) -> Sequence[Place]:
        """Where its beats come from or, while none come, where replication finds it, or it last was."""
        identity = router_id(watch.name)
        if watch.verdict is Verdict.HEARD and identity in self._heard_from:
            return [self._heard_from[identity]]
        if (neighbour := self._neighbours.get(identity)) and neighbour.places:
            return neighbour.places[:1]
        best_first = sorted(watch.partner.addresses, key=lambda each: (-each.version, not each.is_link_local))
        return [Place(address, interface) for address in best_first[:1] for interface in self._lan]

    def _prove_for(self, name: str) -> Prove | None:
        neighbour = self._neighbours.get(router_id(name))
        return (neighbour and neighbour.prove) or self._prove

    def _start(self, probing: Coroutine[None, None, None]) -> None:
        task = self._loop.create_task(probing)
        self._probes.add(task)
        task.add_done_callback(self._probes.discard)

    async def _probe_gateway(self, place: Place) -> None:
        if _logged("the gateway", place, await self._wires.probe(place, gateway.PORT)):
            self.core.gateway.answered(self._loop.time())
            self.poll()

    async def _probe(self, watch: Watch, place: Place) -> None:
        if watch.is_foreign:
            answered = await self._agent_probe(watch).answers(place)
        else:
            answered = await self._wires.probe(place, self.core.settings.port)
        if _logged(watch.title, place, answered):
            self.core.probe_answered(watch.name, self._loop.time())
            self.poll()

    def _agent_probe(self, watch: Watch) -> AgentProbe:
        watches = self.core.watches
        self._agent_probes = {name: probe for name, probe in self._agent_probes.items() if name in watches}
        if watch.name not in self._agent_probes:
            self._agent_probes[watch.name] = self._wires.agent_probe(self.core.settings.port)
        probe = self._agent_probes[watch.name]
        if watch.verdict is Verdict.CUT_OFF:  # It lives, so it may only have stopped answering this way.
            probe.choose_again()
        return probe

    def _received(self, data: bytes, place: Place) -> None:
        now = self._loop.time()
        if run := wire.mesh_beat_from_wire(data):
            self.core.mesh_beat_received(run, now, self._is_from_mesh(place))
        elif data == wire.port_test(self.core.run).encode():
            self.core.path.port_open_at = now
        elif identity := wire.inbound_test_from_wire(data, self.core.run):
            self.core.path.port_open_at = now
            for watch in self.core.watches.values():
                if router_id(watch.name) == identity:
                    watch.inbound_test.arrived(now)
        else:
            self._beat_received(data, place, now)

    def _is_from_mesh(self, place: Place) -> bool:
        """No border router lets a packet for a mesh-local address in from the LAN."""
        prefix = self._link.state.mesh_local_prefix
        is_mesh_local = prefix is not None and place.destination is not None and place.destination in prefix
        return is_mesh_local and self._wires.is_on(place, self._interface)

    def _beat_received(self, data: bytes, place: Place, now: float) -> None:
        try:
            beat = Beat.unproven(data)
        except WireError as error:
            _log.debug("ignoring a datagram from %s: %s", place.address, error)
            return
        name = beat.standing.name
        if router_id(name) not in self._neighbours or not wire.is_proven(data, self._prove_for(name)):
            _log.debug(
                "ignoring a heartbeat from %s: its sender is no partner, or has another key", place.address
            )
            return
        is_news = self.core.is_news(beat)
        if self.core.beat_received(beat, now, place.address if is_link_local(place.address) else None):
            self._heard_from[router_id(name)] = place
        if is_news:
            _log.debug("%s says that it %s", name, story.describe(beat.standing))
            self.poll()

    def _narrate(self) -> None:
        before, self._scene = self._scene, story.Scene.of(self.core)
        if self._scene == before:
            return
        self._link.look_soon()
        for sentence in story.tell(before, self._scene):
            self._host.tell(sentence)
        for identity, verdict in self._scene.verdicts.items():
            if verdict is Verdict.HEARD and before.verdicts.get(identity) is not Verdict.HEARD:
                self._host.partner_is_back(self._scene.titles[identity])


def _logged(who: str, place: Place, answered: bool) -> bool:
    _log.debug("%s at %s %s a probe", who, place.address, "answers" if answered else "does not answer")
    return answered
