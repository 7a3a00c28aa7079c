"""When the network key is read, and from where."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from otbr_srpl.replication._handshake import mesh_key
from otbr_srpl.service._mesh_key import MeshKey
from otbr_srpl.thread.dataset import Dataset, Tlv
from otbr_srpl.thread.link import LinkState
from otbr_srpl.thread.otbr import readers
from tests.replication.world import Disk

ATTACHED = LinkState(attached=True, network_name=b"Home", extended_pan_id=bytes(8), active_timestamp=1)
OLD, NEW = bytes(range(16)), bytes(range(16, 32))


class Agent:
    kind, device = "otbr", "wpan0"

    def __init__(self, has_bus):
        self.key, self.has_bus, self.logged = OLD, has_bus, 0

    def dataset(self):
        return Dataset({Tlv.NETWORK_KEY: self.key, Tlv.EXTENDED_PAN_ID: bytes(8)}).to_wire()

    async def over_bus(self, interface):
        return self.dataset() if self.has_bus else None

    async def active_dataset(self):
        self.logged += 1
        return self.dataset()


class Guard:
    def __init__(self):
        self.trust, self.wants_mesh_key = SimpleNamespace(mesh_key=None), False

    def set_mesh_key(self, key):
        self.trust.mesh_key = key


@pytest.mark.parametrize("has_bus", [True, False])
async def test_the_command_line_is_asked_only_once_and_only_for_a_partner(monkeypatch, has_bus):
    agent, guard, disk = Agent(has_bus), Guard(), Disk()
    monkeypatch.setattr(readers, "dataset_over_bus", agent.over_bus)
    keeper = MeshKey(guard, disk, lambda: None)
    task = asyncio.create_task(keeper.run())

    async def key_after(state, wanted):
        guard.wants_mesh_key = wanted
        keeper.follow(agent, state)
        for _ in range(20):
            keeper.partners_changed()
            await asyncio.sleep(0)
        return guard.trust.mesh_key

    assert await key_after(ATTACHED, wanted=False) == (mesh_key(OLD) if has_bus else None)
    assert await key_after(ATTACHED, wanted=True) == mesh_key(OLD)
    assert await key_after(replace(ATTACHED, attached=False), wanted=True) == mesh_key(OLD)
    assert agent.logged == (0 if has_bus else 1)

    agent.key, moved = NEW, replace(ATTACHED, active_timestamp=2)
    assert await key_after(moved, wanted=False) == (mesh_key(NEW) if has_bus else None)
    assert await key_after(moved, wanted=True) == mesh_key(NEW)
    task.cancel()
    MeshKey(restarted := Guard(), disk, lambda: None)
    assert restarted.trust.mesh_key == mesh_key(NEW) and NEW not in disk.get("mesh_key")
