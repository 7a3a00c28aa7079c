"""Border routers as people have them: in a container, in NCP mode, behind a firewall, or out of reach."""

import json
import os
import pty
import signal
import subprocess

import pytest

from hw.rig import Service, eventually, stays
from hw.rig.simulated_agent import SimulatedAgent
from otbr_srpl.thread.otbr.setup import SHARED_FOLDER
from tests.lab.network import CHECKOUT


@pytest.fixture(autouse=True)
def _only_in_simulation(bench):
    if not bench.simulated:
        pytest.skip("these scenarios change how a router is installed")


def findings(router, *levels):
    verdict = json.loads(router.cli("doctor", "--json", check=False).stdout)
    return [f"{f['detail']} -> {f['remedy']}" for f in verdict["findings"] if f["level"] in levels]


def wait_finding(router, words, *levels):
    def found():
        return next((finding for finding in findings(router, *levels) if words in finding), None)

    return eventually(found, 120, lambda: f"{words!r} in {findings(router, 'ok', 'note', 'warn', 'fail')}")


def start_with(router, thread_table):
    """Start the service with this `[thread]` table, and none of the rig's."""
    router.machine.write(router.config_file, f"[thread]\n{thread_table}\n")
    router.process = router.spawn_cli("run", "--config", router.config_file)
    eventually(lambda: router.cli("status", check=False).returncode == 0, what="the service to start")


def agent_lists(router, host):
    return any(host in line for line in router.agent.cli("srp server host"))


def test_an_agent_in_a_container(bench):
    bench.containers = True
    router, lamp, host = bench.router("otbr", join=False), bench.device(), bench.name("lamp")
    router.agent.cli("log level 5")  # The image's default, at which the agent logs every answer.
    network_name = bench.leader.value("networkname")
    eventually(lambda: network_name in router.cli("scan").stdout, what="the network to be found")
    router.join()
    router.wait_published()
    logged = len(router.agent.process.output)
    lamp.register(host, Service(host))
    bench.lan.wait_found(Service(host), host, lamp.routable_addresses())
    eventually(lambda: "Input: leaderdata" in router.agent.process.output[logged:])
    assert bench.leader.value("networkkey") not in router.agent.process.output[logged:]

    for number, end in enumerate((router.agent.stop, router.agent.kill)):
        end()
        wait_finding(router, "otbr-agent is not running", "fail")
        router.agent.start()
        router.wait_published()
        lamp.add(service := Service(bench.name(f"more{number}")))
        bench.lan.wait_found(service, host, lamp.routable_addresses())

    router.kill()
    router.cli("hand-back")  # Without the configuration, as when that is broken.
    eventually(lambda: agent_lists(router, host), 180)


def test_ot_ctl_stays_usable_beside_a_container(bench):
    bench.containers = True
    router = bench.router("otbr", start=False)
    router.agent.cli("routerselectionjitter 1")
    router.agent.attach(bench.dataset)
    # Each step until then changes the agent's addresses, which prompts a look that cannot wait.
    eventually(lambda: router.agent.cli("bbr state") == ["Primary"], 120, "the agent to settle")
    keyboard, terminal = pty.openpty()
    line = router.machine.command(*router.agent.ot_ctl)
    with subprocess.Popen(line, stdin=terminal, stdout=terminal, stderr=terminal) as interactive:
        try:
            router.start()
            router.wait_published()
            os.set_blocking(keyboard, False)

            def answers():
                os.write(keyboard, b"eui64\n")
                stays(lambda: interactive.poll() is None, 0.5, "ot-ctl runs")
                return b"Done" in os.read(keyboard, 1 << 16)

            eventually(answers, 20)
        finally:
            interactive.kill()
            os.close(keyboard)
            os.close(terminal)

    ping = "ping", bench.leader.value("ipaddr mleid"), 8, 15, 1  # This outlasts several routine looks.
    outputs = []

    def runs_to_its_end():
        outputs.append(router.machine.run(*router.agent.ot_ctl, *ping, check=False).stdout)
        return outputs[-1].count("icmp_seq") == 15

    # The service's first half minute has work that cannot wait.
    eventually(runs_to_its_end, 120, lambda: f"a whole ping among {outputs}")
    assert router.thread["published"]


def test_an_agent_out_of_reach_is_named_and_keeps_its_radio(bench):
    bench.containers = True
    router = bench.router("otbr", start=False)
    router.agent.attach(bench.dataset)
    start_with(router, f'device = "{router.dongle.path}"')
    finding = wait_finding(router, "wpan0 exists, but its otbr-agent is out of reach", "fail")
    assert f"{SHARED_FOLDER}:/run" in finding and router.agent.socket in finding
    assert router.cli("scan", check=False).returncode == 1
    opened = router.machine.run("ls", "-l", f"/proc/{router.process.pid}/fd").stdout
    assert os.path.realpath(router.dongle.path) not in opened.split()
    assert router.agent.cli("state")[0] in ("child", "router")

    router.stop()
    start_with(router, f'agent_socket = "{router.agent.socket}"')  # The remedy.
    router.wait_published()


@pytest.mark.parametrize("program", ["otbr-agent", "otbr-agent-no-dbus"])
def test_an_agent_in_ncp_mode_is_named(bench, program):
    router = bench.router("ncp", start=False)
    agent = SimulatedAgent(router.machine, bench.program(program), bench.program("ot-ctl"), router.dongle)
    agent.trel = False
    os.kill(router.machine.host.dbus.pid, signal.SIGHUP)  # So that it reads the agent's policy.
    agent._launch()  # Its command line will never answer.
    eventually(
        lambda: router.machine.run("test", "-S", "/run/openthread-wpan0.sock", check=False).returncode == 0
    )
    start_with(router, "")
    assert "RCP firmware" in wait_finding(router, "otbr-agent is in NCP mode", "fail")


def test_a_firewall_does_not_cost_a_working_device(bench):
    router = bench.router("otbr", start=False)
    if not router.machine.has("ufw"):
        pytest.skip("needs ufw")
    private = 'cp -a /etc/ufw /run/ufw && mount --bind /run/ufw /etc/ufw && cp "$0" /etc/ufw/applications.d'
    router.machine.run("sh", "-c", private, CHECKOUT / "debian/ufw/otbr-srpl")

    def ufw(words):
        router.machine.run("ufw", *words.split())

    ufw("logging off")
    ufw("allow in on wpan0 to any port 53535:53554 proto udp")
    ufw("allow in on eth0 to any app otbr-srpl-lan")
    ufw("--force enable")
    router.agent.attach(bench.dataset)
    lamp, host = bench.device(), bench.name("lamp")
    lamp.register(host, Service(host))
    server, browser = lamp.srp_server, bench.lan.browse()
    browser.wait_resolved(host)

    router.start()
    assert "ufw allow in on wpan0" in wait_finding(router, "a firewall blocks UDP port 61", "warn")
    stays(lambda: lamp.srp_server == server and host not in browser.removals, 10, "the device is served")

    ufw("allow in on wpan0 to any app otbr-srpl-thread")
    router.wait_listed(host, 200)
    assert f"{lamp.srp_server[1]}/udp on wpan0" in wait_finding(router, "on wpan0 (devices)", "ok")
    bench.router("none").wait_listed(host)


def test_a_second_host_beside_home_assistant(bench):
    """Home Assistant's add-on is a stock agent that nothing can be installed beside.

    Here the second host takes the registrations; test_giving_way.py has it stand by, as it does by default.
    """
    bench.containers = True
    home_assistant = bench.router("otbr", start=False)
    home_assistant.agent.attach(bench.dataset)
    lamp, host = bench.device(), bench.name("lamp")
    service = Service(host)
    lamp.register(host, service)
    assert agent_lists(home_assistant, host)

    second = bench.router("rcp", config='[thread]\nregistrar = "always"\n')
    second.wait_listed(host, 180)
    assert second.thread["registrars"] == ["this router"]
    eventually(lambda: f"0x{home_assistant.agent.cli('rloc16')[0]}" in second.thread["border_routers"])
    eventually(lambda: home_assistant.agent.cli("srp server state") == ["stopped"], 120)
    bench.lan.wait_found(service, host, lamp.routable_addresses())

    # The names outlast the add-on's restart.
    results = len(lamp.srp_results)
    home_assistant.agent.kill()
    stays(lambda: host in bench.lan.instances(), 10, "the device is named")
    home_assistant.agent.start()
    eventually(
        lambda: home_assistant.agent.cli("state")[0] in ("child", "router"), what="the agent to attach"
    )
    assert host in bench.lan.instances() and set(lamp.srp_results[results:]) <= {"OK"}

    # Without the second host, the add-on serves the device again.
    second.power_off()
    eventually(lambda: agent_lists(home_assistant, host), 240)
    lamp.add(later := Service(bench.name("later")))
    bench.lan.browse().wait_resolved(later.instance)
