"""`Mesh` on the otbr link, against the stand-in agent, with a real bus, socket and interface."""

import asyncio
import json
import logging
import socket
import time

import pytest

from otbr_srpl.thread.dataset import Tlv
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.mesh import Mesh, Offer, hand_back
from otbr_srpl.thread.otbr import _record, cli, joining, link, setup
from otbr_srpl.thread.settings import ThreadSettings
from tests.lab.process import eventually
from tests.thread.otbr.leader import Leader, Loop

ANYCAST = b"\x5c\x07"
OWN_SERVER = [b"\x5d"]


class Service:
    """A `Mesh` on the agent's host, which echoes what it is sent."""

    def __init__(self, agent, state_dir, offer, settings):
        self.state_dir = state_dir
        self.settings = ThreadSettings(**{"link": "otbr", "agent_socket": agent.socket, **settings})
        self.received = []
        self.loop = Loop(agent.host)
        self.mesh = self.loop.call(Mesh, self.settings, state_dir, self._echo)
        self.offer(offer)
        self.task = self.loop.start(self.mesh.run())

    def _echo(self, datagram):
        self.received.append(datagram.payload)
        self.mesh.send(datagram.reply(datagram.payload))

    def offer(self, offer):
        self.loop.call(self.mesh.offer, offer)

    @property
    def status(self):
        assert not self.task.done(), self.task.result()
        return self.loop.call(self.mesh.status)

    def wait(self, **expected):
        eventually(lambda: expected.items() <= self.status.items(), what=lambda: f"{expected}: {self.status}")

    def wait_problem(self, words):
        eventually(lambda: words in (self.status["problem"] or ""), what=lambda: f"{words}: {self.status}")

    def ask(self, method, *arguments):
        return self.loop.run(getattr(self.mesh, method)(*arguments))

    def crash(self):
        if self.loop:
            self.loop.close()
            errors, self.loop = self.loop.errors, None
            assert not errors


@pytest.fixture
def serve(new_agent, tmp_path, monkeypatch):
    for name, seconds in ("IDLE_INTERVAL", 0.2), ("BUSY_INTERVAL", 0.05), ("FIRST_RETRY", 0.05):
        monkeypatch.setattr(link, name, seconds)
    monkeypatch.setattr(joining, "_JOIN_PAUSE", 0.05)
    monkeypatch.setattr(setup, "_SOCKET_DELAY", 0.05)
    monkeypatch.setattr(cli, "CONTEST", 0.1)
    services = []

    def start(agent, offer=Offer(7), **settings):  # noqa: B008 (it is frozen)
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={agent.root}/run/dbus/system_bus_socket")
        (tmp_path / "state").mkdir(exist_ok=True)
        services.append(Service(agent, tmp_path / "state", offer, settings))
        return services[-1]

    yield start
    for service in services:
        service.crash()


@pytest.fixture
def other(leader):
    changes = {Tlv.NETWORK_KEY: bytes(16), Tlv.EXTENDED_PAN_ID: b"\1" * 8, Tlv.NETWORK_NAME: b"Shed"}
    changes[Tlv.MESH_LOCAL_PREFIX] = bytes.fromhex("fd99000000000000")
    return Leader(leader.loop, leader.dataset.replace(changes).to_wire().hex())


def serving(service, leader):
    eventually(lambda: leader.registrar and leader.registrar[1] > 60000, what=lambda: service.status)
    service.wait(published=True, problem=None)
    assert leader.exchange(b"hello") == b"hello"


def test_devices_reach_the_service_at_the_anycast_locator(leader, new_agent, serve):
    agent = new_agent()
    service = serve(agent)
    serving(service, leader)
    assert leader.registrar == (leader.locator(0xFC10 + leader.services[ANYCAST][0]), 61007)
    assert agent.server == "disabled"
    service.wait(link="otbr", device="wpan0", network_name="Home-Mesh", extended_pan_id="dead00beef00cafe")
    service.wait(rloc16="0x0400", channel=15, eui64="18b4300000000400", clients_pick="us")
    service.wait(leader_rloc16="0x1400", pan_id="0xface", mesh_local_prefix="fd00:db80::/64")


def test_the_socket_is_left_alone_while_all_is_well(leader, new_agent, serve):
    agent = new_agent()
    service = serve(agent)
    serving(service, leader)
    leader.publish(0x2000, b"\x01")
    time.sleep(0.3)
    before = len(agent.commands)
    time.sleep(1)
    assert len(agent.commands) == before


def test_the_port_is_deaf_to_the_lan(leader, new_agent, serve):
    agent = new_agent()
    service = serve(agent)
    serving(service, leader)
    with agent.host.call(socket.socket, socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"from the LAN", (agent.host.ipv6, 61007))
    assert leader.exchange(b"again") == b"again"
    assert service.received == [b"hello", b"again"]


@pytest.mark.parametrize("mode", ["auto", "enabled", "disabled"])
@pytest.mark.parametrize("end", ["stop", "crash", "unable"])
def test_srp_goes_back_as_it_was(leader, new_agent, serve, mode, end):
    agent = new_agent(srp_server=mode)
    service = serve(agent)
    serving(service, leader)
    if end == "stop":
        service.ask("withdraw")
    elif end == "unable":
        service.offer(None)
    else:
        service.crash()
        assert ANYCAST in leader.services
        asyncio.run(hand_back(service.settings, service.state_dir))
    eventually(lambda: agent.server == mode and not list(service.state_dir.iterdir()))
    eventually(lambda: list(leader.services) == ([] if mode == "disabled" else OWN_SERVER))


def test_a_service_that_restarts_after_a_crash_still_knows_how_it_was(leader, new_agent, serve):
    agent = new_agent(srp_server="enabled")
    serving(first := serve(agent), leader)
    first.crash()
    serving(second := serve(agent), leader)
    second.ask("withdraw")
    assert agent.server == "enabled"


@pytest.mark.parametrize("content", [None, "", "[]", '{"srp_server": "sideways"}'])
def test_entries_left_by_a_service_whose_record_is_lost_are_removed(leader, new_agent, serve, content):
    agent = new_agent()
    serving(first := serve(agent), leader)
    first.crash()
    record = first.state_dir / _record.FILE_NAME
    assert json.loads(record.read_text()) == {
        "format": 1,
        "srp_server": "auto",
        "thread_stopped": False,
        "dataset": None,
        "interface": "wpan0",
        "socket": str(agent.socket),
    }
    record.unlink() if content is None else record.write_text(content)
    serve(agent, offer=None)
    eventually(lambda: list(leader.services) == OWN_SERVER and agent.server == "auto")


def test_hand_back_leaves_alone_what_was_not_taken(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    service.crash()
    agent.kill()
    agent.start()
    agent.commands.clear()
    asyncio.run(hand_back(service.settings, service.state_dir))
    assert set(agent.commands) == {"srp server auto", "service"}
    agent.commands.clear()
    asyncio.run(hand_back(service.settings, service.state_dir))
    assert agent.commands == []


def test_hand_back_finds_the_agent_without_the_configuration(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    service.crash()
    asyncio.run(hand_back(ThreadSettings(link="otbr"), service.state_dir))
    assert agent.server == "auto"


def test_hand_back_owes_nothing_to_an_agent_that_is_gone(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    service.crash()
    agent.kill()
    asyncio.run(hand_back(service.settings, service.state_dir))
    assert not list(service.state_dir.iterdir())


def test_a_hand_back_that_fails_can_be_repeated(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    service.crash()
    agent.refused["srp server auto enable"] = None
    with pytest.raises(LinkError, match="ot-ctl took over"):
        asyncio.run(hand_back(service.settings, service.state_dir))
    agent.refused.clear()
    asyncio.run(hand_back(service.settings, service.state_dir))
    assert agent.server == "auto"


def test_restarts_of_the_agent_are_followed(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    generation = service.mesh.link.generation
    agent.kill()
    service.wait_problem("otbr-agent is not running")
    agent.rloc16 = 0x801
    leader.publish(0x400)
    agent.start()
    service.wait(rloc16="0x0801")
    serving(service, leader)
    assert service.mesh.link.generation > generation


def test_the_loss_of_the_bus_costs_nothing(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    generation, versions = service.mesh.link.generation, len(leader.history)
    agent.host.dbus.kill()
    eventually(lambda: agent.commands.count("leaderdata") > 2)
    serving(service, leader)
    assert (service.mesh.link.generation, len(leader.history)) == (generation, versions)


def test_a_detached_agent_and_a_new_network_are_followed(leader, other, new_agent, serve):
    agent = new_agent(other)
    serving(service := serve(agent), leader)
    agent.cli("thread stop")
    service.wait(attached=False, published=False, network_name="Home-Mesh")
    service.wait_problem("ot-ctl thread start")
    agent.cli(f"dataset set active {other.dataset.to_wire().hex()}")
    agent.cli("thread start")
    service.wait(network_name="Shed", mesh_local_prefix="fd99::/64")
    serving(service, other)


def test_entries_that_someone_removed_come_back(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    leader.loop.call(agent.local.clear)
    agent.cli("netdata register")
    eventually(lambda: len(leader.services) == 2)
    serving(service, leader)


def test_a_session_that_ot_ctl_cuts_short_is_finished_later(leader, new_agent, serve):
    agent = new_agent()
    agent.refused["service add"] = None
    service = serve(agent)
    service.wait_problem("ot-ctl took over")
    agent.refused = {}
    serving(service, leader)
    service.ask("withdraw")
    assert agent.server == "auto"


def test_an_entry_that_the_leader_had_no_room_for_is_sent_again(leader, new_agent, serve):
    leader.room = 0
    agent = new_agent()
    service = serve(agent)
    eventually(lambda: agent.commands.count("netdata register") >= 3)
    assert not service.status["published"]
    leader.room = 254
    serving(service, leader)


def test_an_agent_that_refuses_the_second_entry_keeps_neither(leader, new_agent, serve):
    agent = new_agent()
    agent.refused["netdata publish"] = "InvalidCommand"  # A build without the publisher.
    agent.refused["service add 44970 5d"] = "NoBufs"
    service = serve(agent)
    service.wait_problem("otbr-agent answers `service add` with NoBufs")
    versions = len(leader.history)
    time.sleep(1)
    assert list(leader.services) == OWN_SERVER
    assert len(leader.history) == versions


def test_a_port_in_use_keeps_the_entries_off_the_mesh(leader, new_agent, serve):
    agent = new_agent()
    with agent.host.call(socket.socket, socket.AF_INET6, socket.SOCK_DGRAM) as holder:
        holder.bind(("::", 61007))
        service = serve(agent)
        service.wait_problem("cannot listen on UDP port 61007")
        eventually(lambda: list(leader.services) == OWN_SERVER)
    serving(service, leader)


def test_a_locator_that_the_agent_does_not_take_is_not_left_standing(leader, new_agent, serve, monkeypatch):
    monkeypatch.setattr(link, "DEAF_TIME", 0.2)
    agent = new_agent(srp_server="disabled")
    agent.cli("service add 44970 98")
    agent.cli("service add 44970 99")
    agent.cli("netdata register")
    serve(agent).wait_problem("does not put the anycast locator on wpan0")
    eventually(lambda: list(leader.services) == [b"\x98", b"\x99"])


def test_nothing_is_taken_that_could_not_be_recorded(leader, new_agent, serve, tmp_path):
    (tmp_path / "state" / f"{_record.FILE_NAME}.new").mkdir(parents=True)
    agent = new_agent()
    serve(agent).wait_problem("so otbr-agent is left as it is")
    assert agent.server == "auto"
    assert list(leader.services) == OWN_SERVER


def test_a_unicast_entry_replaces_the_agents_own(leader, new_agent, serve):
    agent = new_agent()
    service = serve(agent, entry="unicast", port=60053)
    serving(service, leader)
    assert leader.registrar == (leader.locator(0x400), 60053)
    service.ask("withdraw")
    assert leader.registrar[1] == 53535


def test_a_lost_table_changes_the_port(leader, new_agent, serve):
    serving(service := serve(new_agent()), leader)
    service.offer(Offer(200, table_is_new=True))
    eventually(lambda: leader.registrar[1] == 61200)
    serving(service, leader)
    assert ANYCAST not in leader.services


def test_auto_takes_an_agent_that_starts_later(leader, new_agent, serve):
    agent = new_agent()
    agent.kill()
    service = serve(agent, link="auto")
    service.wait(attached=False)
    agent.start()
    serving(service, leader)


def test_auto_prefers_a_running_agent_to_the_dongle(new_agent, serve, tmp_path):
    assert serve(new_agent(), link="auto", device=str(tmp_path / "tty")).status["link"] == "otbr"


def test_an_agent_without_a_network_has_no_name(new_agent, serve):
    service = serve(new_agent(joined=False))
    service.wait_problem("run `otbr-srpl join`")
    service.wait(network_name=None, attached=False, eui64="18b4300000000400")


def test_joining_another_network_leaves_nothing_on_the_old_one(leader, other, new_agent, serve):
    agent = new_agent(other)
    agent.pending = leader.dataset
    serving(service := serve(agent), leader)
    service.ask("join_dataset", other.dataset.to_wire().hex().upper() + "\r\nDone\r\n")
    serving(service, other)
    assert agent.pending is None
    assert leader.services == {}


def test_a_join_shows_no_attachment_to_the_old_network(leader, other, new_agent, serve):
    serving(service := serve(new_agent()), leader)
    agent_link = service.mesh.link
    assert service.loop.run(agent_link.active_dataset()) == leader.dataset.to_wire()
    assert not service.loop.run(agent_link.is_alone()), "a child has its parent"

    async def join():
        await agent_link.join_dataset(other.dataset.to_wire())
        return agent_link.state

    state = service.loop.run(join())
    assert (state.attached, state.network_name) == (False, b"Shed")


def test_joining_the_same_network_does_not_interrupt_it(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    service.ask("join_dataset", leader.dataset.to_wire().hex())
    assert "thread stop" not in agent.commands


def test_a_dataset_that_the_agent_refuses_leaves_the_old_network(leader, other, new_agent, serve):
    agent = new_agent(other)
    agent.refused["dataset set"] = "InvalidArgs"
    serving(service := serve(agent), leader)
    with pytest.raises(LinkError, match=r"refuses the dataset \(InvalidArgs\)"):
        service.ask("join_dataset", other.dataset.to_wire().hex())
    serving(service, leader)


def test_a_commissioner_that_comes_late_admits_the_router(leader, new_agent, serve, caplog):
    caplog.set_level(logging.DEBUG, "otbr_srpl")
    service, progress = serve(new_agent(joined=False)), []

    def told(message):
        progress.append(message)
        leader.pskd = "J01NME" if "no commissioner" in message else leader.pskd

    service.ask("join_pskd", " j01nme\n", 60, told)
    serving(service, leader)
    assert "EUI-64 18b4300000000400" in progress[0]
    assert "J01NME" not in caplog.text + "".join(progress)


@pytest.mark.parametrize(
    ("pskd", "hangs", "message"),
    [
        ("AN0THER", False, "the PSKd is wrong"),
        (None, False, "no commissioner in range .* 18b4300000000400"),
        ("J01NME", True, "timed out"),
    ],
)
def test_failed_commissioning_leaves_the_old_network(leader, other, new_agent, serve, pskd, hangs, message):
    agent = new_agent(other)
    other.pskd, agent.joiner_hangs = pskd, hangs
    serving(service := serve(agent), leader)
    with pytest.raises(LinkError, match=message):
        service.ask("join_pskd", "J01NME", 60 if pskd == "AN0THER" else 2, lambda _: None)
    serving(service, leader)


@pytest.mark.parametrize("end", ["stop", "displaced", "crash"])
def test_thread_runs_again_however_commissioning_is_cut_off(leader, new_agent, serve, end):
    agent = new_agent()
    agent.joiner_hangs = True
    serving(service := serve(agent), leader)
    joining = service.loop.start(service.mesh.join_pskd("J01NME", 100, lambda _: None))
    eventually(lambda: "joiner start J01NME" in agent.commands)
    assert agent.role == "disabled"
    if end == "stop":
        service.ask("withdraw")
    elif end == "displaced":
        with socket.socket(socket.AF_UNIX) as ot_ctl:
            ot_ctl.connect(str(agent.socket))
            assert "ot-ctl took over" in str(joining.exception(60))
    else:
        agent.refused[""] = None
        service.crash()
        agent.refused = {}
        asyncio.run(hand_back(service.settings, service.state_dir))
    eventually(lambda: agent.role == "child")


def test_a_commissioner_of_another_pan_is_found(leader, other, new_agent, serve):
    serving(service := serve(new_agent(other)), leader)
    other.pskd = "J01NME"
    service.ask("join_pskd", "J01NME", 60, lambda _: None)
    serving(service, other)


def test_an_agent_that_dies_while_commissioning_gets_its_network_back(leader, new_agent, serve):
    agent = new_agent()
    agent.joiner_hangs = True
    serving(service := serve(agent), leader)
    joining = service.loop.start(service.mesh.join_pskd("J01NME", 100, lambda _: None))
    eventually(lambda: "joiner start J01NME" in agent.commands)
    agent.kill()
    assert isinstance(joining.exception(60), LinkError) and agent.dataset is None
    agent.start()
    serving(service, leader)


def test_scan_lists_networks_and_leaves_the_interface_down(other, new_agent, serve):
    agent = new_agent(other, joined=False)
    found = serve(agent).ask("scan")
    assert [(n.network_name, n.pan_id, n.channel, n.rssi) for n in found] == [
        (b"Home-Mesh", 0xFACE, 15, -20),
        (b"Shed", 0xFACE, 15, -20),
    ]
    assert not agent.up


def test_leave_forgets_the_credentials(leader, new_agent, serve):
    agent = new_agent()
    serving(service := serve(agent), leader)
    service.ask("leave")
    service.wait(network_name=None, attached=False)
    service.wait_problem("run `otbr-srpl join`")
    assert (agent.dataset, agent.role, leader.services) == (None, "disabled", {})
    eventually(lambda: agent.server == "auto")
