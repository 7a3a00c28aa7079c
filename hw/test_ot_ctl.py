"""A person's `ot-ctl`, while the service gives otbr-agent commands of its own."""

import asyncio
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv6Network
from pathlib import Path

import pytest

from hw.rig import eventually
from otbr_srpl.thread.otbr import _ping, routing_probes
from otbr_srpl.thread.otbr.cli import session
from otbr_srpl.thread.settings import ThreadSettings
from tests.thread.otbr import quiet_ping


class Prober:
    """The service's probes, with no service to decide when."""

    def __init__(self, bench):
        if not bench.simulated:
            pytest.skip("runs the probes in the agent's network namespace")
        router = bench.router("otbr", start=False)
        self.agent, self.machine = router.agent, router.machine
        self.agent.attach(bench.dataset)
        self.prefix = IPv6Network(bench.leader.value("prefix meshlocal"))
        self.leader = int(bench.leader.value("rloc16"), 16)
        self.nobody = self.leader + 77

    def run(self, probe):
        host = self.machine.host
        settings = ThreadSettings(agent_socket=Path(f"/proc/{host.pid}/root/run/openthread-wpan0.sock"))

        async def in_a_session():
            async with session(settings) as cli:
                return await probe(cli)

        return host.call(asyncio.run, in_a_session())

    def answers(self, rloc16):
        return self.run(lambda cli: routing_probes.answers(cli, self.prefix, rloc16))


@pytest.fixture
def prober(bench):
    return Prober(bench)


def refuse():
    raise PermissionError


@pytest.mark.parametrize("way", ["raw socket", "ping socket", "behind a firewall", "no socket"])
def test_the_probes_see_who_answers(bench, prober, monkeypatch, way):
    bench.device()
    if way == "ping socket":
        prober.machine.run("sh", "-c", "echo 0 0 >/proc/sys/net/ipv4/ping_group_range")
    if way == "behind a firewall":
        prober.machine.run("ip6tables", "-I", "INPUT", "-i", "wpan0", "-j", "DROP")
    if way == "no socket":
        monkeypatch.setattr(_ping, "_icmp_socket", refuse)
    else:
        monkeypatch.delattr(_ping, "_from_agent")
    if way in ("raw socket", "ping socket"):
        monkeypatch.setattr(_ping, "parse_history", lambda lines: [])
    assert prober.answers(prober.leader)
    assert not prober.answers(prober.nobody)
    assert prober.run(lambda cli: routing_probes.count_nodes(cli, prober.prefix)) == 2
    prober.run(lambda cli: routing_probes.call_the_roll(cli, prober.prefix, bench.prefix))
    network = str(bench.prefix.network_address).rstrip(":")
    eventually(
        lambda: sum(network in line for line in prober.agent.cli("history rx list") if "src" in line) >= 2
    )


def test_another_agent_answers_until_it_dies(bench, prober):
    other = bench.router("otbr", start=False).agent
    other.attach(bench.dataset)
    rloc16 = int(other.cli("rloc16")[0], 16)
    assert prober.answers(rloc16)
    assert prober.run(lambda cli: routing_probes.count_nodes(cli, prober.prefix)) == 2
    other.kill()
    assert not prober.answers(rloc16)


def test_ot_ctl_never_prints_our_ping(bench, prober):
    key, done = bench.leader.value("networkkey"), threading.Event()

    def probe():
        verdicts = set()
        while not done.is_set():
            verdicts.add((prober.answers(prober.leader), prober.answers(prober.nobody)))
        return verdicts

    with ThreadPoolExecutor(1) as pool:
        probing = pool.submit(probe)
        try:
            script = 'for _ in $(seq 1000); do echo $("$@" networkkey | tr -d "\\r"); done'
            lines = prober.machine.run("sh", "-c", script, "-", *prober.agent.ot_ctl).stdout
            outputs = [line.split() for line in lines.splitlines()]
        finally:
            done.set()
    print(f"{outputs.count([])} of {len(outputs)} were displaced")
    assert [output for output in outputs if output and output != [key, "Done"]] == []
    # A client that connects in the same instant as we do is displaced, and prints nothing.
    assert outputs.count([]) <= 5
    assert probing.result() == {(True, False)}


def test_a_persons_ping_runs_to_its_end(bench, prober):
    ping = prober.machine.spawn(*prober.agent.ot_ctl, "ping", bench.leader.value("ipaddr rloc"), 8, 4, 1)
    ping.wait_for("bytes from")
    assert prober.run(lambda cli: cli("state")) in (["child"], ["router"])
    ping.wait()
    assert "4 packets transmitted, 4 packets received" in ping.output


def test_an_interactive_ot_ctl_shows_nothing_of_our_ping(prober):
    shell = prober.machine.spawn("sh", "-c", 'sleep 60 | "$@"', "-", *prober.agent.ot_ctl, label="ot-ctl")
    eventually(lambda: "ESTAB" in prober.machine.run("ss", "-x", "src", "*openthread-wpan0.sock").stdout)
    assert not prober.answers(prober.nobody)
    assert prober.answers(prober.leader)
    assert "packets" not in shell.output


def test_the_agent_pings_as_recorded(bench, prober):
    """With OTBR_SRPL_RECORD=1 this replaces the recording's conversation."""
    played = quiet_ping.play(prober.machine.host, bench.leader.value("ipaddr rloc"))
    recording = json.loads(quiet_ping.RECORDING.read_text())
    if os.environ.get("OTBR_SRPL_RECORD"):
        recording["conversation"] = played
        quiet_ping.RECORDING.write_text(json.dumps(recording, indent=1) + "\n")
    assert played == recording["conversation"]
