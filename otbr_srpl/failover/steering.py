"""Carrying the core's orders out on otbr-agent, one session at a time, the levers first."""

import asyncio
import logging
from collections.abc import Callable
from ipaddress import IPv6Network
from pathlib import Path

from otbr_srpl.failover.core import Failover, Orders
from otbr_srpl.failover.leadership import MAX_WEIGHT_GAIN
from otbr_srpl.failover.model import RollCall
from otbr_srpl.failover.prefix import favoured
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr import routing_probes
from otbr_srpl.thread.otbr.cli import AgentAbsent, Cli
from otbr_srpl.thread.otbr.levers import AgentFacts, Levers
from otbr_srpl.thread.otbr.link import OtbrLink
from otbr_srpl.thread.otbr.routing import Routing, leader_rloc16, partition_weight
from otbr_srpl.thread.settings import ThreadSettings

FIRST_RETRY, LAST_RETRY = 0.25, 5.0
DELEGATION_INTERVAL = 60.0  # An agent does not tell when a prefix is delegated to it.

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
    ) -> None:
        self.problem: Problem | None = None
        self._applied: Levers | None = None
        self._outweighed: int | None = None  # The partition that we could not take over.
        self._core = core
        self._link = link
        self._routing = Routing(settings, state_dir)
        self._changed = changed
        self._tell = tell
        self._loop = asyncio.get_running_loop()
        self._work = asyncio.Event()
        self._generation: int | None = None
        self._met_at = 0.0
        self._levers = Levers()
        self._pings: dict[str, int] = {}
        self._leader_to_replace: int | None = None
        self._advertise = self._count = False
        self._roll_call = RollCall.NONE

    def take(self, orders: Orders) -> None:
        self._levers = orders.levers
        self._pings = orders.pings
        self._advertise |= orders.advertise
        if orders.lead:
            self._leader_to_replace = self._core.mesh.leader_rloc16
        self._count |= orders.count
        self._roll_call = max(self._roll_call, orders.roll_call)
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
        """All but the prefix, since the service may only be restarting. Cancel `run` first."""
        try:
            async with self._link.cli() as cli:
                await self._routing.give_back(cli, keep_prefix=True)
        except AgentAbsent:
            pass
        except LinkError as error:
            _log.error("cannot give otbr-agent its routing back: %s; then run `otbr-srpl hand-back`", error)

    async def leader_can_be_replaced(self) -> bool:
        async with self._link.cli() as cli:
            return await partition_weight(cli) < self._max_weight()

    def _max_weight(self) -> int:
        return (self._core.facts or AgentFacts()).weight + MAX_WEIGHT_GAIN

    async def _pause(self, seconds: float) -> None:
        """A new agent ends it: that must have the prefix before it publishes its own."""
        generation, end = self._link.generation, self._loop.time() + seconds
        while self._loop.time() < end and generation == self._link.generation:
            await asyncio.sleep(FIRST_RETRY)

    def _has_work(self) -> bool:
        jobs = self._advertise or self._count or bool(self._roll_call or self._pings)
        return (
            jobs or self._leader_to_replace is not None or self._must_meet() or self._levers != self._applied
        )

    def _must_meet(self) -> bool:
        facts = self._core.facts
        if facts is None or self._generation != self._link.generation:
            return True
        return facts.may_be_delegated and self._loop.time() > self._met_at + DELEGATION_INTERVAL

    async def _step(self, cli: Cli) -> None:
        if self._must_meet():
            await self._meet(cli)
        if self._levers != self._applied:
            levers, self._applied = self._levers, None
            _log.debug("steering otbr-agent: %s", levers)
            await self._routing.apply(cli, levers)
            self._applied = levers
            self._link.look_soon()
        if self._advertise:
            self._advertise = False
            applied, self._applied = self._applied, None
            await self._routing.advertise(cli)
            self._applied = applied
        if self._leader_to_replace is not None:
            await self._take_over(cli)
        await self._probe(cli)

    async def _meet(self, cli: Cli) -> None:
        generation = self._link.generation
        facts = await self._routing.meet(cli)
        self._met_at = self._loop.time()
        if generation != self._generation or self._core.facts is None:
            self._generation, self._applied = generation, None
            self._core.agent_started(facts, self._met_at)
        else:
            self._core.facts = facts
        self._changed()

    async def _take_over(self, cli: Cli) -> None:
        replaced, self._leader_to_replace = self._leader_to_replace, None
        if await leader_rloc16(cli) != replaced:
            return  # Our view lags: the agent tells of a new partition before it tells who leads that.
        partition_id = self._core.mesh.partition_id
        self._applied = None  # It borrows the weight.
        if await self._routing.lead(cli, self._max_weight()):
            self._tell("this router has taken over as the mesh's leader")
        elif self._outweighed != partition_id:
            self._outweighed = partition_id
            self._tell("the leader's weight is at its limit, so the mesh is left to re-form by itself")
        self._link.look_soon()

    async def _probe(self, cli: Cli) -> None:
        """One probe only, so that new levers do not wait for long."""
        prefix = self._link.state.mesh_local_prefix
        if prefix is None:
            self._roll_call, self._count = RollCall.NONE, False
            return
        if self._levers != self._applied:
            return
        if self._roll_call:
            await self._call_the_roll(cli, prefix)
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

    async def _call_the_roll(self, cli: Cli, mesh_local_prefix: IPv6Network) -> None:
        order, self._roll_call = self._roll_call, RollCall.NONE
        in_use = favoured(self._core.mesh.data)
        if in_use is None:
            return
        if order is RollCall.REGARDLESS or await routing_probes.misses_devices(cli, self._core.lost_routers):
            await routing_probes.call_the_roll(cli, mesh_local_prefix, in_use.prefix)
            self._core.roll_called()

    def _failed(self, error: LinkError, failures: int) -> None:
        _log.debug("cannot steer otbr-agent: %s", error)
        self._leader_to_replace = None  # By the next session, the reason may have passed.
        if isinstance(error, AgentAbsent):
            self._core.facts = None
            self._changed()
        elif failures > _PATIENCE:
            self.problem = Problem.of(error)
