"""The driver under the Spinel link, with a stand-in dongle on a pty and a real clock and disk."""

import asyncio
import contextlib
import errno
import json
import logging
import random
import types

import pytest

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


async def test_counters_go_on_rising_across_restarts_and_reservations(mesh, host, monkeypatch):
    monkeypatch.setattr(identity, "RESERVE", 200)
    addresses = set()
    for _ in range(3):
        await host.start()
        for _ in range(12):
            await host.serves(size=1200)
            # A stop writes nothing, so what is on disk now is what a power cut would leave.
            assert max(counters(mesh, host.dongle)) < host.stored["counter"]
            await until(lambda: host.stored["counter"] > max(counters(mesh, host.dongle)) + 80)
        addresses.add(host.stored["extended_address"])
        await host.stop()
    sent = counters(mesh, host.dongle)
    assert sent == sorted(set(sent)) and len(sent) > 400
    assert len(addresses) == 1


@pytest.mark.parametrize("fault", ["damaged", "another dongle", "read-only"])
async def test_without_a_counter_to_trust_it_takes_a_new_address(mesh, host, monkeypatch, fault):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    await host.start()
    await host.stop()
    stored = host.stored
    if fault == "read-only":
        monkeypatch.setattr(driver, "write_private", refuse)
    else:
        host.file.write_text("{" if fault == "damaged" else json.dumps({**stored, "eui64": "00" * 8}))
    await host.start()
    assert host.dongle.firmware.tuning.extended_address.hex() != stored["extended_address"]


async def test_a_restart_returns_to_the_same_parent(mesh, host):
    await host.start()
    await until(lambda: host.stored["parent"])
    await host.stop()
    with mesh.network() as network:
        network.add_router(rssi=-30)
    await host.start()
    assert mesh.services() == [Entry(ANYCAST.service_data, b"", 0xA401)]


async def test_a_key_rotation_and_a_channel_change_are_remembered(mesh, host):
    await host.start()
    with mesh.network() as network:
        network.rotate_key()
        network.schedule(3600, channel=25)
    await until(lambda: host.stored["pending_dataset"] and host.stored["key_sequence"] == 1)
    await host.stop()
    with mesh.network() as network:
        network.pending_due = network.air.now + 2
    await host.start(join=False)
    await until(lambda: host.link.state.channel == 25 and not host.stored["pending_dataset"])
    await host.serves()
    assert host.dongle.firmware.tuning.channel == 25
    await until(lambda: SpinelLink(ThreadSettings(), host.folder, host).state.channel == 25)


async def test_it_rides_through_noise_a_reset_and_an_unplugged_dongle(mesh, host):
    await host.start()
    host.dongle.noise(random.Random(1).randbytes(5000))
    await host.serves()
    host.dongle.reset()
    await host.serves()
    host.dongle.unplug()
    await until(lambda: host.link.state.problem)
    assert not host.link.state.attached
    host.dongle.plug()
    await host.serves()
    assert len(mesh.services()) == 1


async def test_firmware_that_stops_transmitting_is_reset(mesh, host):
    await host.start(child_timeout=4)
    host.dongle.firmware.refusal = Status.INVALID_STATE
    await until(lambda: not host.dongle.firmware.refusal)
    await host.serves()


async def test_scan_lists_networks_with_or_without_one_of_our_own(mesh, host, monkeypatch):
    async def scan(wanted):
        """An answer can miss its short turn on a busy machine."""
        found = set()
        for _ in range(20):
            found |= {(n.network_name, n.channel, n.joinable) for n in await host.link.scan()}
            if len(found) >= len(wanted):
                break
        assert found == wanted

    monkeypatch.setattr(discovery, "SCAN_DURATION", 0.05)
    monkeypatch.setattr(driver, "SCAN_REST", 0.01)
    neighbour = mesh.neighbour(b"Next door", seed=2, channel=20)
    with mesh.network() as network:
        network.add_router()
        neighbour.commissioner = types.SimpleNamespace(steering_data=b"\xff")
    both = {(b"Home-Mesh", 15, False), (b"Next door", 20, True)}

    await host.start(join=False)
    await scan(both)
    assert host.dongle.firmware.tuning is None

    await host.link.join_dataset(bytes.fromhex(mesh.dataset))
    await host.serves()
    await scan(both)
    await host.serves()


async def test_leave_withdraws_and_forgets(mesh, host):
    await host.start()
    await host.link.leave()
    await until(lambda: not mesh.services() and not host.file.exists() and not host.dongle.firmware.tuning)


async def test_another_networks_key_sequence_is_not_carried_over(mesh, host):
    neighbour = mesh.neighbour(b"Next door", seed=2, channel=20)
    with mesh.network() as network:
        network.rotate_key(40)
    await host.start()
    await until(lambda: host.stored["key_sequence"] == 40)
    await host.link.join_dataset(neighbour.dataset.to_wire())
    await until(lambda: neighbour.entries)
    assert (host.stored["key_sequence"], mesh.services()) == (0, [])
