"""The service's own commands leave a person's `ot-ctl` alone."""

import asyncio
import json
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv6Address, IPv6Network

import pytest

from otbr_srpl.thread.netdata import locator
from otbr_srpl.thread.otbr import cli, processes, routing_probes
from otbr_srpl.thread.settings import ThreadSettings
from tests.lab.process import eventually
from tests.thread.otbr import quiet_ping
from tests.thread.otbr.leader import Loop
from tests.thread.otbr.transcript import Conversation

PREFIX = IPv6Network("fd00:db80::/64")
NEIGHBOUR, OTHER, NOBODY = 0x2C00, 0x3000, 0x3400


class Desk:
    """A host with an agent, at which the service and a person both work."""

    def __init__(self, host, loop, pool):
        self.host, self.loop, self._pool = host, loop, pool
        self.agent = quiet_ping.PingingAgent(host, {locator(PREFIX, n): 0.01 for n in (NEIGHBOUR, OTHER)})
        loop.run(self.agent.start())

    def serve(self, job, insist=True):
        """Starts a job of the service's, and returns its future."""

        async def in_a_session():
            async with cli.session(ThreadSettings(agent_socket=self.agent.socket), insist) as session:
                return await job(session)

        return self._pool.submit(self.host.call, asyncio.run, in_a_session())

    def probe(self, rloc16):
        return self.serve(lambda session: routing_probes.answers(session, PREFIX, rloc16))

    def person(self):
        return self.host.call(Conversation, self.host)

    def ot_ctl(self, *arguments):
        """A process that looks like one, until its standard input closes."""
        program = self.host.folder / "ot-ctl"
        if not program.exists():
            program.symlink_to(shutil.which("sh"))
        process = self.host.spawn(program, *arguments, stdin=subprocess.PIPE)
        eventually(lambda: (processes.PROC / f"{process.pid}/comm").read_text() == "ot-ctl\n")
        return process

    def sees_a_command(self, interface="wpan0"):
        return self.host.call(processes.runs_ot_ctl_command, interface)


@pytest.fixture
def desk(network):
    loop = Loop()
    with ThreadPoolExecutor(1) as pool:
        yield (desk := Desk(network.host("router"), loop, pool))
    loop.call(desk.agent.listener.close)
    loop.close()


def test_the_stand_in_pings_as_the_real_agent_did(desk):
    played = quiet_ping.play(desk.host, locator(PREFIX, NEIGHBOUR))
    assert played == json.loads(quiet_ping.RECORDING.read_text())["conversation"]


@pytest.mark.parametrize("has_history", [True, False])
def test_the_probes_see_who_answers(desk, has_history):
    desk.agent.has_history = has_history
    desk.agent.delays[IPv6Address("fd11:22::5")] = 0.01  # Another agent's host answers so.
    assert desk.probe(NEIGHBOUR).result()
    assert desk.serve(lambda session: routing_probes.count_nodes(session, PREFIX)).result() == 3


@pytest.mark.parametrize("groups", ["1 0", "0 0"], ids=["raw socket", "ping socket"])
def test_a_host_that_may_ping_does_so_itself(desk, groups):
    """The kernel answers for the neighbour. The other's reply only the agent hears, as behind a firewall."""
    steps = ["link add wpan0 type veth peer name air", "link set wpan0 up", "link set air up"]
    steps += [f"address add {locator(PREFIX, node)}/64 dev wpan0 nodad" for node in (0x2C01, NEIGHBOUR)]
    desk.host.run("ip", "-batch", "-", input="\n".join(steps))
    desk.host.run("sh", "-c", f"echo {groups} >/proc/sys/net/ipv4/ping_group_range")
    assert desk.probe(NEIGHBOUR).result()
    assert not desk.probe(NOBODY).result()
    probe = desk.probe(OTHER)
    while not probe.done():
        desk.agent.hear(locator(PREFIX, OTHER))
        time.sleep(0.02)
    assert probe.result()
    assert desk.agent.ping is None


def test_old_replies_and_other_packets_are_no_answer(desk):
    nobody = locator(PREFIX, NOBODY)
    desk.agent.hear(nobody, age=2 * 86400)
    desk.agent.hear(nobody, age=30)
    probe = desk.probe(NOBODY)
    eventually(lambda: desk.agent.ping)
    desk.agent.hear(nobody, kind="UDP")
    desk.agent.hear(locator(PREFIX, OTHER))
    assert probe.result() is False


def test_an_answer_that_may_have_left_the_history_is_not_taken_for_silence(desk):
    probe = desk.probe(NOBODY)
    while not probe.done():
        for _ in range(32):
            desk.agent.hear(locator(PREFIX, OTHER), kind="UDP")
        time.sleep(0.01)
    with pytest.raises(cli.Interrupted, match="history"):
        probe.result()


def test_a_command_during_our_ping_gets_its_own_answer(desk):
    desk.agent.delays[locator(PREFIX, NEIGHBOUR)] = 0.4
    with desk.ot_ctl("-c", "read _").popen.stdin:
        probe = desk.probe(NEIGHBOUR)
        eventually(lambda: desk.agent.ping and (desk.agent.is_pending or desk.agent.ping.cancelled()))
        with (person := desk.person()).socket:
            assert person.ask("state") == "child\r\nDone\r\n> "
    assert probe.result()


def test_a_persons_long_command_is_waited_for(desk):
    with desk.ot_ctl("-c", "read _").popen.stdin, (person := desk.person()).socket:
        person.socket.sendall(f"ping {locator(PREFIX, NOBODY)} 8 1 1 64 1".encode())
        state = desk.serve(lambda session: session("state"))
        assert person.socket.recv(1000).startswith(b"1 packets transmitted")
    assert state.result() == ["child"]


def test_a_command_that_goes_on_is_named_and_left_alone(desk, monkeypatch):
    monkeypatch.setattr(cli, "TIMEOUT", 0.1)
    with desk.ot_ctl("-c", "read _").popen.stdin, (person := desk.person()).socket:
        with pytest.raises(cli.Interrupted, match="busy with a command of ot-ctl's"):
            desk.serve(lambda session: session("state")).result()
        assert person.ask("state").startswith("child")


def test_an_idle_client_is_displaced_only_by_a_job_that_insists(desk):
    with desk.ot_ctl().popen.stdin, (person := desk.person()).socket:
        with pytest.raises(cli.Interrupted):
            desk.serve(lambda session: session("state"), insist=False).result()
        assert person.ask("state").startswith("child")
        assert desk.serve(lambda session: session("state")).result() == ["child"]
        assert person.socket.recv(1) == b""


def test_only_a_live_command_for_this_agent_counts(desk, network, monkeypatch):
    process = desk.ot_ctl("-c", "read _", "-I", "fd00::1")
    assert desk.sees_a_command() and not desk.sees_a_command("wpan1")
    assert not network.host("elsewhere").call(processes.runs_ot_ctl_command, "wpan0")
    process.popen.send_signal(signal.SIGSTOP)
    eventually(lambda: not desk.sees_a_command())
    process.popen.send_signal(signal.SIGCONT)
    eventually(desk.sees_a_command)
    monkeypatch.setattr(processes, "_LONGEST_COMMAND", 0)
    assert not desk.sees_a_command()
