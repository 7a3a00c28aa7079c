"""The link's own work, under a driver that only takes notes."""

import asyncio
import errno
import json
import logging
import random
import stat

import pytest

from otbr_srpl.thread.dataset import Tlv
from otbr_srpl.thread.link import LinkError, LinkState, ServiceEntry
from otbr_srpl.thread.spinel import keeper, memory
from otbr_srpl.thread.spinel import link as link_module
from otbr_srpl.thread.spinel.codec import Frame, pack
from otbr_srpl.thread.spinel.connection import Connection
from otbr_srpl.thread.spinel.constants import Command, Prop, Status
from otbr_srpl.thread.spinel.driver import Driver
from otbr_srpl.thread.spinel.port import UsbIdentity
from tests.thread.spinel.helpers import EUI64, HOME, OTHER, Port, problem, running_link, until

ENTRIES = (ServiceEntry(b"\x5c\x07"),)


class Radio:
    """As much of an RCP as the link itself talks to."""

    def __init__(self):
        self.resets = 0
        self.on_reset = lambda: self.say(0, Prop.LAST_STATUS, pack("i", Status.RESET_POWER_ON))
        self.values = {
            Prop.PROTOCOL_VERSION: b"\4\3",
            Prop.NCP_VERSION: b"OPENTHREAD/\x1b[2Jradio\0",
            Prop.CAPS: bytes.fromhex("050c182281044041"),
            Prop.HWADDR: EUI64,
        }

    def power_on(self):
        pass

    def say(self, tid, prop, value):
        self.write(Frame(tid, Command.IS, prop, value))

    def handle(self, request):
        if request.command == Command.RESET:
            self.resets += 1
            self.on_reset()
        else:
            self.say(request.tid, request.prop, self.values[request.prop])


class Notes(list):
    """Makes drivers, and lists what they were asked to do."""

    def __init__(self):
        self.granted = asyncio.Queue()
        self.driver = None

    def __call__(self, session):
        return NoteTaker(session, self)


class NoteTaker(Driver):
    def __init__(self, session, notes):
        super().__init__(session)
        self.notes, self.entries = notes, None

    async def run(self, dataset):
        self.notes.append(dataset)
        self.notes.driver = self
        self.attached = LinkState(attached=bool(dataset), rloc16=1)
        self.session.listener.link_changed(self.attached)
        await asyncio.Event().wait()

    async def commission(self, pskd, timeout, progress):
        self.notes.append("commission")
        if isinstance(outcome := await self.notes.granted.get(), Exception):
            raise outcome
        return outcome

    async def forget(self):
        self.notes.append("forget")

    def publish(self, entries):
        self.entries = entries

    async def withdraw(self):
        self.notes.append("withdraw")
        self.session.listener.link_changed(self.attached)

    def send(self, datagram):
        self.notes.append(datagram)

    async def scan(self):
        self.notes.append("scan")
        await asyncio.Event().wait()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(keeper, "FIRST_RETRY", 0.01)
    monkeypatch.setattr(keeper, "LAST_RETRY", 0.05)


@pytest.fixture
def port(tmp_path):
    with Port(tmp_path / "dongle", Radio()) as port:
        yield port


@pytest.fixture
def notes():
    return Notes()


@pytest.fixture
def start(port, notes, tmp_path):
    return lambda: running_link(port.path, tmp_path, notes)


@pytest.fixture
async def link(start, notes):
    """Attached to HOME, with an entry."""
    async with start() as link:
        await link.join_dataset(HOME.to_wire())
        link.publish(ENTRIES)
        await until(lambda: link.state.attached)
        notes.clear()
        yield link


async def test_a_radio_is_recognised_and_asks_to_be_joined(start):
    async with start() as link:
        assert link.kind == "none"
        await until(lambda: "otbr-srpl join" in problem(link))
        assert (link.kind, link.state.eui64) == ("rcp", EUI64)
        assert link.state.firmware == "OPENTHREAD/\\x1b[2Jradio"


async def test_credentials_are_taken_while_the_dongle_is_away_and_kept_in_private(
    start, port, notes, tmp_path
):
    port.unplug()
    async with start() as link:
        await link.join_dataset(HOME.to_wire())
        await until(lambda: "no dongle at" in problem(link))
    file = tmp_path / "thread-credentials.json"
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert json.loads(file.read_text()) == {"format": 1, "active_dataset": HOME.to_wire().hex()}
    async with start() as link:
        assert (link.state.network_name, link.state.attached) == (b"Home-Mesh", False)
        port.plug()
        assert await until(lambda: notes) == [HOME]


async def test_a_change_of_network_withdraws_first_and_never_shows_the_old_attachment(link, notes):
    await link.join_dataset(OTHER.to_wire())
    await until(lambda: OTHER in notes)
    assert notes == ["withdraw", OTHER]
    states = [state.attached for state in link.heard.states if state.network_name == b"Other"]
    assert states == [False, True]


async def test_the_same_dataset_again_disturbs_nothing(link, notes):
    await link.join_dataset(HOME.to_wire())
    assert (link.state.attached, notes) == (True, [])


async def test_leave_removes_the_key_from_the_disk_and_the_dongle(link, notes, tmp_path):
    await link.leave()
    assert link.state.network_name is None
    assert HOME.network_key.hex() not in (tmp_path / "thread-credentials.json").read_text()
    await until(lambda: None in notes)
    assert notes == ["withdraw", "forget", None]


async def test_a_bad_dataset_or_a_full_disk_leaves_the_old_network(link, notes, monkeypatch):
    with pytest.raises(LinkError, match="no network key"):
        await link.join_dataset(OTHER.replace({Tlv.NETWORK_KEY: None}).to_wire())
    monkeypatch.setattr(memory, "write_private", full_disk)
    for command in (link.join_dataset(OTHER.to_wire()), link.leave()):
        with pytest.raises(LinkError, match="No space left"):
            await command
    assert (link.state.network_name, link.state.attached, notes) == (b"Home-Mesh", True, [])


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


async def test_a_dataset_from_the_mesh_is_stored_once_the_disk_allows(
    link, notes, tmp_path, monkeypatch, caplog
):
    moved = HOME.replace({Tlv.CHANNEL: b"\0\0\x14"})
    monkeypatch.setattr(link_module, "SAVE_RETRY", 0.01)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "write_private", full_disk)
        notes.driver.session.remember(moved)
        await until(lambda: "not stored yet" in caplog.text)
    await until(lambda: moved.to_wire().hex() in (tmp_path / "thread-credentials.json").read_text())
    assert notes == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "is damaged"),
        ("[1]", "is damaged"),
        ('{"format": 1, "active_dataset": "0e08"}', "is damaged"),
        ('{"format": 1, "active_dataset": "0102face"}', "is damaged"),
        ('{"format": 2}', "newer version"),
    ],
)
async def test_an_unusable_file_is_reported_and_left_alone(start, notes, tmp_path, text, expected):
    (file := tmp_path / "thread-credentials.json").write_text(text)
    async with start() as link:
        assert await until(lambda: notes) == [None]
        assert (expected in problem(link), file.read_text()) == (True, text)
        await link.join_dataset(HOME.to_wire())
        await until(lambda: link.state.attached and not problem(link))


async def test_a_reset_brings_a_new_driver_with_the_same_entries(link, port, notes):
    old = notes.driver
    with port.lock:
        port.firmware.say(0, Prop.LAST_STATUS, pack("i", Status.RESET_WATCHDOG))
    await until(lambda: notes.driver is not old)
    assert (notes, notes.driver.entries) == ([HOME], ENTRIES)
    assert any(
        "RESET_WATCHDOG" in (state.problem or "") and not state.attached for state in link.heard.states
    )


async def test_noise_is_no_reason_to_start_again(link, port, notes):
    port.noise(random.Random(1).randbytes(3000))
    connection = notes.driver.session.connection
    assert await connection.get(Prop.HWADDR) == EUI64
    assert (connection.bad_frames > 0, link.state.attached, notes) == (True, True, [])


async def test_a_long_absence_is_logged_once_and_needs_no_person(link, port, notes, caplog, monkeypatch):
    looks = []
    monkeypatch.setattr(keeper, "locate", lambda *a, locate=keeper.locate: looks.append(a) or locate(*a))
    with caplog.at_level(logging.INFO):
        port.unplug()
        await until(lambda: len(looks) > 5)
        link.send("dropped")
        await link.withdraw()
        port.plug()
        await until(lambda: link.state.attached)
    assert caplog.text.count("there is no dongle") == 1
    assert (notes, notes.driver.entries) == ([HOME], ())


async def test_the_usb_identity_that_answered_is_looked_for_after_a_restart(start, port, notes, monkeypatch):
    identity = UsbIdentity("1915:cafe", "E1F2/00")
    monkeypatch.setattr("otbr_srpl.thread.spinel.port.usb_ports", lambda: {where.resolve(): identity})
    where = port.path
    async with start():
        await until(lambda: notes)
    port.unplug()
    where = port.path = port.path.with_name("elsewhere")
    port.plug()
    configured = where.with_name("dongle")
    async with running_link(configured, where.parent, notes) as link:
        await until(lambda: len(notes) == 2)
        assert link.device == str(where.resolve())


async def test_firmware_that_drops_off_the_bus_when_reset_is_not_reset_for_ever(start, port, notes):
    port.firmware.on_reset = lambda: None
    async with start():
        await until(lambda: port.firmware.resets)
        port.unplug()
        port.plug()
        await until(lambda: notes)
        assert port.firmware.resets == 1
        port.unplug()


async def test_the_radio_is_silenced_at_a_stop(start, port, notes):
    async with start():
        await until(lambda: notes)
    assert port.firmware.resets == 2


@pytest.mark.parametrize(("noise", "expected"), [(b"", "does not answer"), (b"~zigbee~", "sends only noise")])
async def test_other_firmware_is_reported(start, port, monkeypatch, noise, expected):
    monkeypatch.setattr(keeper, "Connection", lambda descriptor: Connection(descriptor, 0.05))
    port.firmware.handle = lambda request: port.noise(noise)
    async with start() as link:
        await until(lambda: expected in problem(link))
        assert "baudrate" in problem(link)


async def test_another_version_of_spinel_is_reported(start, port):
    port.firmware.values[Prop.PROTOCOL_VERSION] = b"\5\0"
    async with start() as link:
        await until(lambda: "Spinel 5.0" in problem(link))


async def test_commissioning_moves_to_the_granted_network(link, notes):
    notes.granted.put_nowait(OTHER)
    await link.join_pskd("J01NME", 60, print)
    assert link.state.network_name == b"Other"
    await until(lambda: link.state.attached)
    assert notes == ["withdraw", "commission", OTHER]


@pytest.mark.parametrize("end", ["failure", "cancelled", "unplugged"])
async def test_commissioning_that_ends_otherwise_leaves_the_old_network(link, port, notes, end):
    joining = asyncio.create_task(link.join_pskd("J01NME", 60, print))
    await until(lambda: "commission" in notes)
    with pytest.raises(LinkError, match="busy with `join`"):
        await link.scan()
    if end == "failure":
        notes.granted.put_nowait(LinkError("failure"))
    elif end == "cancelled":
        joining.cancel()
    else:
        port.unplug()
        port.plug()
    with pytest.raises(asyncio.CancelledError if end == "cancelled" else LinkError):
        await joining
    await until(lambda: link.state.attached)
    assert (notes, notes.driver.entries) == (["withdraw", "commission", HOME], ENTRIES)


async def test_commands_that_need_the_dongle_say_where_it_is(link, port, notes, monkeypatch):
    scan = asyncio.create_task(link.scan())
    await until(lambda: "scan" in notes)
    port.unplug()
    with pytest.raises(LinkError, match="lost during the scan"):
        await scan
    await until(lambda: "no dongle" in problem(link))
    monkeypatch.setattr(link_module, "READY_TIMEOUT", 0.01)
    for command in (link.scan(), link.join_pskd("J01NME", 60, print)):
        with pytest.raises(LinkError, match="no dongle"):
            await command


async def test_a_bug_in_a_driver_is_not_swallowed(start, monkeypatch):
    monkeypatch.setattr(NoteTaker, "publish", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        async with start() as link:
            await until(lambda: link.task.done())
