"""Failover joined to the agent's link, replication, the LAN and the store."""

import asyncio
import functools
import hmac
import logging
import secrets
from collections.abc import Callable
from ipaddress import IPv6Address
from pathlib import Path

from otbr_srpl.failover import memory, own_route, planned, report
from otbr_srpl.failover._routers import BORDER_AGENT_TYPE, BorderAgent
from otbr_srpl.failover.beat import RUN_SIZE, Prove
from otbr_srpl.failover.core import Failover
from otbr_srpl.failover.memory import Memory
from otbr_srpl.failover.model import Partner
from otbr_srpl.failover.runner import Neighbour, Runner
from otbr_srpl.failover.sockets import Place
from otbr_srpl.history.history import History
from otbr_srpl.mdns.api import FoundService, Mdns
from otbr_srpl.replication.peers import Peer
from otbr_srpl.replication.secret import Secret
from otbr_srpl.service.config import Config
from otbr_srpl.service.replicating import Replicating
from otbr_srpl.srp.store import Store
from otbr_srpl.system.clock import boot_id
from otbr_srpl.system.lan import Lan
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError, Progress
from otbr_srpl.thread.mesh import Mesh
from otbr_srpl.thread.otbr._reconciler import Reconciler
from otbr_srpl.thread.otbr.link import OtbrLink
from otbr_srpl.thread.settings import ThreadSettings

_STORE_KEY = "failover"
_PURPOSE = b"failover heartbeat"

_log = logging.getLogger(__name__)


class FailingOver:
    def __init__(
        self,
        config: Config,
        state_dir: Path,
        mesh: Mesh,
        replicating: Replicating,
        lan: Lan,
        store: Store,
        history: History,
        mdns: Mdns | None = None,
    ) -> None:
        self.on_relief: Callable[[bool], None] = lambda relieved: None  # Partners take the registrations.
        self._config = config
        self._state_dir = state_dir
        self._mesh = mesh
        self._replicating = replicating
        self._lan = lan
        self._store = store
        self._history = history
        self._mdns = mdns
        self._poor_link = False
        self._own_route = own_route.OwnRoute(config.thread.agent_interface)
        self._runner: Runner | None = None
        self._steering: asyncio.Task[None] | None = None

    async def run(self) -> None:
        link = await self._agent_link()
        if not self._config.failover.enabled:
            await self._give_all_back(link)
            return
        runner = self._runner = self._start(link)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(runner.run())
            tasks.create_task(self._own_route.run())
            self._steering = tasks.create_task(runner.steering.run())

    def set_poor_link(self, poor: bool) -> None:
        self._poor_link = poor
        if self._runner:
            self._runner.core.poor_link = poor

    async def hand_over(self) -> None:
        if self._runner:
            await planned.leave(self._runner)

    async def give_back(self) -> None:
        if self._runner and self._steering:
            self._steering.cancel()
            await self._runner.steering.give_back()

    async def drain(self, undo: bool, progress: Progress) -> planned.DrainResult:
        if self._runner is None:
            cause = "this router has no failover, and so no traffic to move"
            raise LinkError(Problem(cause, "that needs otbr-agent, and [failover] enabled = true"))
        if undo:
            if self._runner.core.memory.draining:
                self.tell("this router's drain is undone")
            return planned.undo(self._runner)
        result = await planned.drain(self._runner, progress)
        self.tell("this router is drained")
        return result

    def status(self) -> report.FailoverStatus:
        runner = self._runner
        if runner is None:
            return report.idle(self._config.failover)
        in_use = runner.core.in_use
        route_problem = self._own_route.problem([in_use.prefix] if in_use else [])
        reconciler = runner.steering.reconciler
        problem = runner.port_problem or runner.steering.problem or reconciler.problem
        return report.status(runner.core, route_problem, problem, reconciler.actual)

    # For the runner

    def remember(self, remembered: Memory) -> None:
        self._store.set(_STORE_KEY, memory.to_stored(remembered, boot_id()))

    def tell(self, sentence: str) -> None:
        _log.info("%s", sentence)
        self._history.record("failover", sentence)

    def partner_is_back(self, name: str) -> None:
        self._replicating.partner_heard(name)

    async def _agent_link(self) -> OtbrLink:
        """With the link `auto`, the agent may come later."""
        changed = asyncio.Event()
        self._mesh.subscribe(changed.set)
        while not isinstance(link := self._mesh.link, OtbrLink):
            await changed.wait()
            changed.clear()
        return link

    async def _give_all_back(self, link: OtbrLink) -> None:
        """What a run with failover enabled has left."""
        thread = self._config.thread
        await own_route.release(thread.agent_interface)
        try:
            await link.reconciler.hand_back_routing(keep_prefix=False, open_session=link.cli)
        except LinkError as error:
            _log.warning("cannot give otbr-agent its prefix back: %s", error)

    def _start(self, link: OtbrLink) -> Runner:
        remembered = memory.from_stored(self._store.get(_STORE_KEY), boot_id())
        core = Failover(
            self._config.failover, self._replicating.name, secrets.token_bytes(RUN_SIZE), remembered
        )
        core.poor_link = self._poor_link
        runner = Runner(core, link, self._config.thread, self._state_dir, self._prove(), self)
        followers = (
            (self._mesh.subscribe, lambda: runner.mesh_changed(self._mesh.network_data)),
            (self._lan.subscribe, lambda: runner.set_interfaces(self._lan.interfaces)),
            (self._replicating.subscribe, lambda: self._follow_replication(runner)),
            (runner.subscribe, lambda: self._follow_core(core)),
        )
        for subscribe, follow in followers:
            subscribe(follow)
            follow()  # type: ignore[no-untyped-call]
        if self._mdns:
            self._mdns.browse(BORDER_AGENT_TYPE, functools.partial(_follow_border_agents, core))
        return runner

    def _prove(self) -> Prove | None:
        text = self._replicating.secret
        return functools.partial(Secret(text).prove, _PURPOSE) if text else None

    def _follow_core(self, core: Failover) -> None:
        self.on_relief(core.leaves_registrations)
        if core.expects_specific:
            self._own_route.want_specific()
        core.holds_own_route = self._own_route.holds_specific

    def _follow_replication(self, runner: Runner) -> None:
        runner.core.set_name(self._replicating.name)
        runner.set_neighbours(
            {peer.name: _neighbour(peer) for peer in self._replicating.peers if peer.native}
        )


def _neighbour(peer: Peer) -> Neighbour:
    places = tuple(Place(endpoint.address, endpoint.interface) for endpoint in peer.endpoints)
    addresses = frozenset(place.address for place in places)
    partner = Partner(peer.name, peer.synchronised, peer.rloc16, addresses, peer.trusted)
    if peer.heartbeat_key is None:
        return Neighbour(partner, places)
    return Neighbour(partner, places, functools.partial(hmac.digest, peer.heartbeat_key, digest="sha256"))


def _follow_border_agents(core: Failover, found: list[FoundService]) -> None:
    core.routers.agents = [
        BorderAgent.from_txt(
            service.instance,
            service.txt,
            (address for address, _ in service.addresses if isinstance(address, IPv6Address)),
        )
        for service in found
    ]


async def hand_back(settings: ThreadSettings, state_dir: Path, keep_prefix: bool) -> None:
    """Undo what failover did to otbr-agent and the kernel. Raises `LinkError` if the agent refuses."""
    if not keep_prefix:
        await own_route.release(settings.agent_interface)
    await Reconciler(settings, state_dir).hand_back_routing(keep_prefix)
