"""The driver under the Spinel link, with a stand-in dongle on a pty and a real clock and disk."""

import asyncio
import contextlib
import json
import logging
import random

import pytest

from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.thread.link import ServiceEntry
from otbr_srpl.thread.rcp import discovery, driver, identity
from otbr_srpl.thread.rcp.mac import Frame, KeyMode
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.thread.spinel.constants import Prop, Status
from otbr_srpl.thread.spinel.link import SpinelLink
from tests.lab.process import eventually
from tests.lab.radio import Mesh
from tests.lab.radio.network import Entry

ANYCAST = ServiceEntry(b"\x5c\x07")


class Host:
    """A link that publishes one entry and answers each datagram with its reverse."""

    def __init__(self, mesh, folder):
        self.mesh, self.folder, self.dongle = mesh, folder, mesh.radio()
        self.file = folder / identity.FILE_NAME
        self.link = self._task = None
        folder.mkdir()

    async def start(self, join=True, **settings):
        self.link = SpinelLink(ThreadSettings(device=str(self.dongle.path), **settings), self.folder, self)
        self.link.publish((ANYCAST,))
        self._task = asyncio.create_task(self.link.run())
        if join:
            await self.link.join_dataset(bytes.fromhex(self.mesh.dataset))
            await self.serves()

    async def stop(self):
        self._task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._task

    async def serves(self, size=20):
        await until(lambda: Entry(ANYCAST.service_data, b"", self.dongle.rloc16) in self.mesh.services())
        payload = random.randbytes(size)
        assert await asyncio.to_thread(self.mesh.request, payload, via=self.dongle) == payload[::-1]

    @property
    def stored(self):
        return json.loads(self.file.read_text())

    def link_changed(self, state):
        pass

    def datagram_received(self, datagram):
        self.link.send(datagram.reply(datagram.payload[::-1]))


async def until(check):
    return await asyncio.to_thread(eventually, check)


@pytest.fixture
def mesh(tmp_path):
    with Mesh(tmp_path) as mesh:
        yield mesh


@pytest.fixture
async def host(mesh, tmp_path):
    host = Host(mesh, tmp_path / "state")
    yield host
    await host.stop()


def counters(mesh, dongle):
    """The MAC frame counters that a dongle has sent under the network key, in order."""
    with mesh.network() as network:
        frames = [Frame.from_wire(sent.frame) for sent in network.air.log if sent.sender is dongle.firmware]
    return [f.security.counter for f in frames if f.security and f.security.mode is KeyMode.NETWORK]


async def test_it_attaches_serves_and_withdraws(mesh, host, caplog):
    await host.start(tx_power=-4)
    await host.serves(size=1232)
    state = host.link.state
    assert (host.link.kind, state.role, state.rloc16) == ("rcp", "child", host.dongle.rloc16)
    assert (state.network_name, state.channel, state.problem) == (b"Home-Mesh", 15, None)
    assert host.dongle.firmware.values[Prop.PHY_TX_POWER] == b"\xfc"
    assert host.file.stat().st_mode & 0o777 == 0o600

    await host.link.withdraw()
    await until(lambda: not mesh.services())
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
