"""Actions that are out of date by the time that the agent is asked."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from otbr_srpl.failover.core import Actions, Failover, Memory
from otbr_srpl.failover.model import MeshView, Role
from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.failover.steering import Steering
from otbr_srpl.thread.otbr._routing_settings import RoutingSettings
from otbr_srpl.thread.settings import ThreadSettings


class OneSession:
    """The link and its command line, for an agent that says only who leads."""

    generation = 1
    state = SimpleNamespace(mesh_local_prefix=None)

    def __init__(self, leader_id):
        self.commands, self.ended = [], asyncio.Event()
        self._leader_data = ["Weighting: 65", f"Leader Router ID: {leader_id}"]

    @contextlib.asynccontextmanager
    async def cli(self):
        yield self
        self.ended.set()

    async def __call__(self, command):
        self.commands.append(command)
        return self._leader_data if command == "leaderdata" else []

    async def value(self, command):
        return "65"

    def look_soon(self):
        pass


@pytest.mark.parametrize(("leader_id", "takes_over"), [(1, True), (2, False), (3, False)])
async def test_only_the_leader_that_was_found_dead_is_replaced(tmp_path, leader_id, takes_over):
    core = Failover(FailoverSettings(take_leadership=True), "survivor", bytes(8), Memory())
    core.set_mesh(MeshView(b"network1", Role.ROUTER, rloc16=0x800, partition_id=7, leader_rloc16=0x400))
    link = OneSession(leader_id)
    steering = Steering(core, link, ThreadSettings(), tmp_path, lambda: None, lambda sentence: None)
    steering.take(Actions(0.0, RoutingSettings(), lead=True))
    running = asyncio.create_task(steering.run())
    await link.ended.wait()
    running.cancel()
    assert ("state leader" in link.commands) == takes_over
