"""Carrying the core's orders out on otbr-agent, one session at a time, the settings first."""

import asyncio
import logging
import math
from collections.abc import Callable
from ipaddress import IPv6Network
from pathlib import Path

from otbr_srpl.failover._path import RETEST_INTERVAL
from otbr_srpl.failover._routers import Surroundings
from otbr_srpl.failover.beat import port_test
from otbr_srpl.failover.core import Actions, Failover
from otbr_srpl.failover.leadership import MAX_WEIGHT_GAIN
from otbr_srpl.failover.model import Sweep
from otbr_srpl.failover.traffic import is_outranked
from otbr_srpl.system.netlink import Interface
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr import _inquiry, routing_probes
from otbr_srpl.thread.otbr._forwarding import Ends, ForwardingTest, find_ends
from otbr_srpl.thread.otbr._reconciler import Reconciler
from otbr_srpl.thread.otbr._routing_settings import AgentFacts, RoutingSettings
from otbr_srpl.thread.otbr.cli import AgentAbsent, Cli
from otbr_srpl.thread.otbr.link import OtbrLink
from otbr_srpl.thread.settings import ThreadSettings

FIRST_RETRY, LAST_RETRY = 0.25, 5.0
DELEGATION_INTERVAL = 60.0  # An agent does not tell when a prefix is delegated to it, or set by its user.

_INSPECTION_INTERVAL = 5.0
_LONE_INSPECTION_INTERVAL = 30.0  # With no other border router, nothing could be done about a fault.
_ADVERTISING_PAUSE = 3.0  # The agent's own, between two advertisements.
_GUEST_TIME = 60.0  # How long `ot-ctl` may keep us from an inspection.
_PATIENCE = 4  # Failures in a row that are normal: the agent is starting, or `ot-ctl` came between.

_log = logging.getLogger(__name__)


class Steering:
    """`changed` is called when the core has been told something, and `tell` with what was done."""

    def __init__(
        self,
        core: Failover,
        link: OtbrLink,
        settings: ThreadSettings,
        state_dir: Path,
        changed: Callable[[], None],
        tell: Callable[[str], None],
        reconciler: Reconciler | None = None,
        forwarding: ForwardingTest | None = None,
    ) -> None:
        self.reconciler = reconciler or Reconciler(settings, state_dir)
        self.lan: list[Interface] = []
        self.ends: Ends | None = None
        self.problem: Problem | None = None
        self._applied: tuple[RoutingSettings, bool] | None = None
        self._outweighed: int | None = None  # The partition that we could not take over.
        self._core = core
        self._link = link
        self._forwarding = forwarding or ForwardingTest(settings.agent_interface)
        self._changed = changed
        self._tell = tell
        self._loop = asyncio.get_running_loop()
        self._work = asyncio.Event()
        self._generation: int | None = None
        self._met_at = 0.0
        self._inspected_at = self._advertised_at = -math.inf
        self._inspected_mesh = core.mesh
        self._wanted = RoutingSettings(), False  # And whether they outrank a dead router.
        self._pings: dict[str, int] = {}
        self._leader_to_replace: int | None = None
        self._advertise = self._count = False
        self._sweep = Sweep.NONE

    def take(self, orders: Actions) -> None:
        self._wanted = orders.settings, orders.outranking
        self._pings = orders.pings
        self._advertise |= orders.advertise
        if orders.lead:
            self._leader_to_replace = self._core.mesh.leader_rloc16
        self._count |= orders.count
        self._sweep = max(self._sweep, orders.sweep)
        if self._has_work():
            self._work.set()

    async def run(self) -> None:
        failures = 0
        while True:
            self._work.clear()
            if not self._has_work():
                await self._work.wait()
            try:
                async with self._link.cli() as cli:
                    await self._step(cli)
                failures, self.problem = 0, None
            except LinkError as error:
                failures += 1
                self._failed(error, failures)
                await self._pause(min(FIRST_RETRY * failures, LAST_RETRY))

    async def give_back(self) -> None:
        """All but what must outlast a restart of the service. Cancel `run` first."""
        try:
            await self.reconciler.hand_back_routing(keep_prefix=True, open_session=self._link.cli)
        except LinkError as error:
            _log.error("cannot give otbr-agent its routing back: %s; then run `otbr-srpl hand-back`", error)

    async def leader_can_be_replaced(self) -> bool:
        async with self._link.cli() as cli:
            return await _inquiry.partition_weight(cli) < self._max_weight()

    def _max_weight(self) -> int:
        return (self._core.facts or AgentFacts()).weight + MAX_WEIGHT_GAIN

    async def _pause(self, seconds: float) -> None:
        """A new agent ends it: that must have the prefix before it publishes its own."""
        generation, end = self._link.generation, self._loop.time() + seconds
        while self._loop.time() < end and generation == self._link.generation:
            await asyncio.sleep(FIRST_RETRY)

    def _has_work(self) -> bool:
        jobs = self._must_advertise() or self._count or bool(self._sweep or self._pings)
        is_due = self._must_meet() or self._must_apply() or self._must_inspect()
        return jobs or is_due or self._leader_to_replace is not None

    def _must_advertise(self) -> bool:
        """Asking means switching the preference to and fro, which the last one asked for must not catch."""
        return self._advertise and self._loop.time() >= self._advertised_at + _ADVERTISING_PAUSE

    def _must_apply(self) -> bool:
        """Until the link has looked, the core knows no mesh, and would undo what our last run left."""
        return self._wanted != self._applied and self._link.generation > 0

    def _must_inspect(self) -> bool:
        mesh, path = self._core.mesh, self._core.path
        interval = _INSPECTION_INTERVAL
        if path.is_in_question or mesh != self._inspected_mesh:
            interval = RETEST_INTERVAL
        elif path.is_proven and mesh.data.border_routers == (mesh.rloc16,) and not self._core.watches:
            interval = _LONE_INSPECTION_INTERVAL
        age = self._loop.time() - self._inspected_at
        return mesh.attached and age >= interval and (age >= _GUEST_TIME or not self._link.has_guest)

    def _must_meet(self) -> bool:
        facts = self._core.facts
        if facts is None or self._generation != self._link.generation:
            return True
        return self._loop.time() > self._met_at + DELEGATION_INTERVAL and not self._link.has_guest

    async def _step(self, cli: Cli) -> None:
        if self._must_meet():
            await self._meet(cli)
        if self._must_apply():
            _log.debug("steering otbr-agent: %s", self._wanted[0])
            await self._apply(cli)
            self._link.look_soon()
        if self._must_advertise():
            self._advertise, self._advertised_at = False, self._loop.time()
            applied, self._applied = self._applied, None
            await self.reconciler.advertise(cli)
            self._applied = applied
        if self._leader_to_replace is not None:
            await self._take_over(cli)
        await self._probe(cli)

    async def _apply(self, cli: Cli) -> None:
        wanted, self._applied = self._wanted, None
        await self.reconciler.apply(cli, *wanted)
        self._applied = wanted

    async def _inspect(self, cli: Cli) -> None:
        """Read our settings back, test the path, and learn of the other routers."""
        core = self._core
        self._inspected_at, self._inspected_mesh = self._loop.time(), core.mesh
        await self._apply(cli)
        core.path.switched_off = self._forwarding.is_switched_off(self.lan)
        in_use = core.in_use
        self.ends = await find_ends(cli, self.lan, in_use.prefix) if in_use else None
        if self.ends and core.facts and core.facts.can_send_udp:
            if self.ends.has_test_address or not is_outranked(core.mesh.rloc16, core.mesh.data):
                core.path.tested(await self._forwarding.run(cli, self.ends))
            if core.watches and self._loop.time() > core.path.port_open_at + 2 * _INSPECTION_INTERVAL:
                await self._forwarding.try_port(cli, self.ends, core.settings.port, port_test(core.run))
        steered = {core.mesh.rloc16, *(partner.rloc16 for partner in core.heard)}
        has_foreign = any(watch.is_foreign for watch in core.watches.values())
        if has_foreign or not steered.issuperset(core.mesh.data.border_routers):
            advertised = await _inquiry.advertised_prefixes(cli)
            core.routers.surroundings = Surroundings(advertised, await _inquiry.neighbouring_routers(cli))
        self._changed()

    async def _meet(self, cli: Cli) -> None:
        generation = self._link.generation
        facts = await self.reconciler.meet(cli)
        self._met_at = self._loop.time()
        if generation != self._generation or self._core.facts is None:
            self._generation, self._applied = generation, None
            self._core.agent_started(facts, self._met_at)
        else:
            self._core.facts = facts
        self._changed()

    async def _take_over(self, cli: Cli) -> None:
        replaced, self._leader_to_replace = self._leader_to_replace, None
        if await _inquiry.leader_rloc16(cli) != replaced:
            return  # Our view lags: the agent tells of a new partition before it tells who leads that.
        partition_id = self._core.mesh.partition_id
        self._applied = None  # It borrows the weight.
        if await self.reconciler.lead(cli, self._max_weight()):
            self._tell("this router has taken over as the mesh's leader")
        elif self._outweighed != partition_id:
            self._outweighed = partition_id
            self._tell("the leader's weight is at its limit, so the mesh is left to re-form by itself")
        self._link.look_soon()

    async def _probe(self, cli: Cli) -> None:
        """One probe only, so that new settings do not wait for long."""
        prefix = self._link.state.mesh_local_prefix
        if prefix is None:
            self._sweep, self._count, self._pings = Sweep.NONE, False, {}
            self._inspected_at, self._inspected_mesh = self._loop.time(), self._core.mesh
            return
        if self._must_apply():
            return
        if self._must_inspect():
            await self._inspect(cli)
        elif self._sweep:
            await self._ping_all(cli, prefix)
        elif self._pings:
            name, rloc16 = next(iter(self._pings.items()))
            answered = await routing_probes.answers(cli, prefix, rloc16)
            _log.debug("%s %s a ping through the mesh", name, "answers" if answered else "does not answer")
            self._core.ping_ended(name, answered, self._loop.time())
            self._changed()
        elif self._count:
            self._count = False
            self._core.counted(await routing_probes.count_nodes(cli, prefix))
            self._changed()

    async def _ping_all(self, cli: Cli, mesh_local_prefix: IPv6Network) -> None:
        order, self._sweep = self._sweep, Sweep.NONE
        in_use = self._core.in_use
        if in_use is None:
            return
        if order is Sweep.REGARDLESS or await routing_probes.misses_devices(cli, self._core.lost_routers):
            await routing_probes.call_the_roll(cli, mesh_local_prefix, in_use.prefix)
            self._core.swept()

    def _failed(self, error: LinkError, failures: int) -> None:
        _log.debug("cannot steer otbr-agent: %s", error)
        self._leader_to_replace = None  # By the next session, the reason may have passed.
        if isinstance(error, AgentAbsent):
            self._core.facts = None
            self._changed()
        elif failures > _PATIENCE:
            self.problem = Problem.of(error)
