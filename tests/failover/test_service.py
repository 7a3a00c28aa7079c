"""Real services, sockets and kernel routes, beside stand-in agents."""

import json
import signal
import subprocess
import sys
from ipaddress import IPv6Network

import pytest

from otbr_srpl.failover._schedule import FIRST_SWEEPS
from otbr_srpl.thread.otbr._record import FILE_NAME
from tests.lab.needs import need_programs
from tests.lab.network import CHECKOUT
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.promises.release import CURRENT, check_out
from tests.thread.otbr.agent import Agent
from tests.thread.otbr.leader import Loop
from tests.thread.otbr.routing import RoutedMesh

AS_STARTED = ("auto", None, None, 65, True, True)


class Pair:
    """The first leads the mesh, and has made its prefix.

    `layout` may have `services`, how many of the last run one; `commands`, by number; and `keeps_interface`.
    """

    def __init__(self, network, mesh, config=None, dbus=True, prepare=lambda agents: None, **layout):
        self.network, self.mesh = network, mesh
        self.agents = [Agent(network.host(f"pi{n}"), n << 10, mesh, dbus=dbus) for n in (1, 2)]
        mesh.router_id = 1
        for agent in self.agents:
            agent.dataset, agent.keeps_interface = mesh.dataset, layout.get("keeps_interface", False)
            agent.start()
        prepare(self.agents)
        self.prefix = self.agents[0].routing.own_prefix
        flags = "--link", "otbr", "--mdns", "builtin", "--interface", "eth0"
        config = {"replication": {"secret": "a long enough secret"}, **(config or {})}
        commands = [layout.get("commands", {}).get(number, CURRENT.command) for number in (0, 1)]
        served = list(zip(self.agents, commands, strict=True))[-layout.get("services", 2) :]
        self.routers = [Router(a.host, *flags, config=config, command=c).start() for a, c in served]
        self.names = [router.status()["replication"]["name"] for router in self.routers]

    def settle(self):
        def settled():
            statuses = [router.status()["failover"] for router in self.routers]
            return all(status["state"] == "ready" and status["successor"] for status in statuses)

        eventually(settled, 90, lambda: [router.status()["failover"] for router in self.routers])
        self.wait_preferences("low", "med")
        return self

    def wait_preferences(self, *wanted):
        def now():
            return tuple(agent.routing.lan_preference for agent in self.agents)

        eventually(lambda: now() == wanted, what=lambda: f"{wanted}, not {now()}")

    def unplug(self, number):
        self.network.switch.run("ip", "link", "set", self.network.port(self.agents[number].host), "down")

    def cut_power(self, number):
        self.routers[number].process.popen.send_signal(signal.SIGSTOP)
        self.unplug(number)
        self.routers[number].kill()
        self.agents[number].kill()

    def hand_back(self, number, *flags):
        router = self.routers[number]
        command = [*router.command, "hand-back", "--state-dir", router.state_dir, *flags]
        router.host.run(*command)


@pytest.fixture
def pair(network):
    loop, pairs = Loop(), []

    def start(**options):
        pairs.append(Pair(network, RoutedMesh(loop), **options))
        return pairs[-1]

    yield start
    for agent in (agent for each in pairs for agent in each.agents):
        agent.kill()
    loop.close()
    assert loop.errors == []


def verdicts(router):
    return [partner["verdict"] for partner in router.status()["failover"]["partners"]]


def finding(router, check):
    return next(each for each in router.ask("doctor")["findings"] if each["check"] == check)


def own_routes(host):
    return host.run("ip", "-6", "route", "show", "proto", "83").stdout


@pytest.mark.parametrize("dbus", [True, False])
def test_the_survivor_takes_the_traffic_and_keeps_the_prefix(pair, dbus):
    home = pair(dbus=dbus).settle()
    leader, agent, mesh = home.routers[0], home.agents[0], home.mesh
    eventually(lambda: mesh.publishers(home.prefix) == {0x400, 0x800} and mesh.routes[0x400] == "low")
    eventually(lambda: "Yes" in finding(leader, "failover")["detail"])
    assert f"through {home.names[1]}; this router stands by" in leader.cli("status").stdout

    def sweeps(agent):
        return sum(command.startswith("ping -I") for command in agent.commands)

    eventually(lambda: sweeps(home.agents[1]), what="a ping sweep, though no device is missed")
    agent.routing.missed.append(home.prefix[7])
    home.cut_power(1)
    eventually(lambda: (agent.routing.lan_preference, mesh.routes[0x400]) == ("high", "high"))
    eventually(lambda: verdicts(leader) == ["dead"])
    eventually(lambda: sweeps(agent) > len(FIRST_SWEEPS), what="ping sweeps for the missed device")
    assert leader.status()["failover"]["carriers"] == [home.names[0]]
    assert "is dead" in finding(leader, "failover")["detail"]
    assert "this router carries the traffic" in leader.cli("history").stdout

    mesh.drop(0x800)
    eventually(lambda: mesh.routes == {0x400: "med"})
    assert mesh.takeovers == []


def test_only_a_death_on_both_sides_costs_the_lead(pair):
    home = pair(config={"failover": {"take_leadership": True}}).settle()
    leader, other = home.routers
    leader.process.popen.send_signal(signal.SIGSTOP)
    eventually(lambda: verdicts(other) == ["quiet"])
    home.unplug(0)
    eventually(lambda: verdicts(other) == ["cut off"])
    assert home.mesh.takeovers == []

    home.cut_power(0)
    eventually(lambda: home.mesh.takeovers == [(0x800, 65)])
    eventually(lambda: other.status()["failover"]["leader"] and home.agents[1].routing.weight == 65)
    assert home.mesh.favoured[0] == home.prefix


def test_a_router_that_has_lost_partner_and_gateway_leaves_traffic_and_registrations(pair, network):
    gateway = network.host("gateway")

    def route(agents):
        for agent in agents:
            agent.host.run("ip", "route", "add", "default", "via", gateway.ipv4)

    home = pair(prepare=route).settle()
    mesh, port = home.mesh, network.port(home.agents[1].host)
    eventually(lambda: mesh.entries_of(0x400) and mesh.entries_of(0x800))
    network.switch.run("ip", "link", "set", port, "nomaster")  # Its cable stays up.
    eventually(lambda: mesh.routes[0x800] == "low" != mesh.routes[0x400] and not mesh.entries_of(0x800))
    assert home.routers[1].status()["failover"]["state"] == "no lan"
    assert mesh.entries_of(0x400)

    network.switch.run("ip", "link", "set", port, "master", "lan0")
    eventually(lambda: mesh.entries_of(0x800))


def test_a_restart_keeps_the_prefix_and_hand_back_gives_all_back(pair):
    home = pair(prepare=lambda agents: agents[1].cli("br routeprf high")).settle()
    router, agent = home.routers[1], home.agents[1]
    eventually(lambda: str(home.prefix) in own_routes(agent.host) and agent.routing.config == "custom")
    home.cut_power(0)
    home.mesh.drop(0x400)
    eventually(lambda: verdicts(router) == ["dead"])

    eventually(lambda: json.loads((router.state_dir / FILE_NAME).read_text())["outranking"])

    router.kill()
    home.hand_back(1, "--keep-prefix")
    assert agent.routing.settings == ("custom", "high", "high", 65, True, True)
    router.start().stop()
    assert agent.routing.rioprf == "high", "hosts still hold the dead router's route"
    assert home.mesh.favoured[0] == home.prefix

    router.start()
    agent.kill()
    agent.start()
    eventually(lambda: agent.routing.custom == (home.prefix, "low"), what="the new agent to get the prefix")
    router.stop()
    home.hand_back(1)
    assert agent.routing.settings == AS_STARTED
    assert own_routes(agent.host) == ""
    assert not (router.state_dir / FILE_NAME).exists()


def test_drain_hands_everything_over_and_undo_takes_it_back(pair):
    home = pair().settle()
    leader, mesh = home.routers[0], home.mesh
    result = json.loads(leader.cli("drain", "--json").stdout)
    assert result == {"drained": True, "carrier": home.names[1], "still_leader": False}
    assert [agent.role for agent in home.agents] == ["child", "leader"]
    assert (list(mesh.routes), mesh.entries_of(0x400)) == ([0x800], [])

    refused = home.routers[1].cli("drain", check=False)
    assert (refused.returncode, "no partner is ready" in refused.stderr) == (1, True)

    assert "serves again" in leader.cli("drain", "--undo").stdout
    assert "drain is undone" in leader.cli("history").stdout
    eventually(lambda: home.agents[0].role == "router" and 0x400 in mesh.routes and mesh.entries_of(0x400))


def test_a_clean_stop_moves_the_traffic_first(pair):
    home = pair().settle()
    home.routers[1].stop()
    home.wait_preferences("high", "med")
    assert home.agents[1].routing.settings == ("custom", *AS_STARTED[1:])


def test_the_mesh_is_reached_through_the_mesh_whatever_a_partner_advertises(pair):
    home = pair(prepare=lambda agents: setattr(agents[1].routing, "missing", ("br omrconfig",)))
    router, host = home.routers[1], home.agents[1].host
    host.run("ip", "-6", "route", "add", home.prefix, "via", "fe80::1", "dev", "eth0", "metric", "100")
    eventually(lambda: "dev wpan0" in host.run("ip", "route", "get", home.prefix[1]).stdout)
    eventually(lambda: router.status()["failover"]["prefix"])
    assert finding(router, "own route")["level"] == "ok"
    eventually(lambda: "April 2025" in "".join(router.status()["failover"]["limits"]))

    for piece in home.prefix.subnets(new_prefix=67):  # As NetworkManager installs a partner's.
        host.run("ip", "-6", "route", "add", piece, "via", "fe80::1", "dev", "eth0", "metric", "100")
    eventually(lambda: "dev wpan0" in host.run("ip", "route", "get", home.prefix[-2]).stdout)
    eventually(lambda: finding(router, "own route")["level"] == "ok")

    host.run("ip", "-6", "route", "add", f"{home.prefix[0]}/68", "via", "fe80::2", "dev", "eth0")
    failed = finding(router, "own route")
    assert (failed["level"], "to eth0" in failed["detail"]) == ("fail", True)


def test_a_delegated_prefix_is_left_to_the_agent(pair):
    delegated = IPv6Network("2001:db8:1::/64")

    def delegate(agents):
        agents[1].routing.delegated = delegated
        agents[1].cli("br omrconfig auto")

    home = pair(prepare=delegate).settle()
    assert home.mesh.prefixes == {0x800: (delegated, "med")}
    assert [agent.routing.config for agent in home.agents] == ["auto", "auto"]
    assert "cannot be shared" in finding(home.routers[1], "failover")["remedy"]


@pytest.mark.parametrize(
    ("request_line", "answer"),
    [("hold eth0", "no Thread"), ("hold lo", "no Thread"), ("hold", "no Thread"), ("add ::/0", "must be")],
)
def test_the_route_helper_touches_only_a_thread_interface(network, request_line, answer):
    host = network.host("pi")
    command = host.command("env", "-C", CHECKOUT, sys.executable, "-m", "otbr_srpl.failover.route_helper")
    assert answer in subprocess.run(command, input=request_line, capture_output=True, text=True).stdout
    assert own_routes(host) == ""


def forwarding(router):
    return router.status()["failover"]["forwarding"]


def route_through_each_other(home):
    """As their kernels would from each other's advertisements."""
    for agent, other in (home.agents, reversed(home.agents)):
        route = home.prefix, "via", other.link_local, "dev", "eth0", "metric", "1024"
        agent.host.run("ip", "-6", "route", "add", *route)


def test_a_host_that_does_not_forward_gives_the_traffic_up_and_doctor_names_the_cause(pair):
    need_programs("nft")
    home = pair().settle()
    route_through_each_other(home)
    (standby, carrier), host = home.routers, home.agents[1].host
    both_ways = {"to_lan": True, "to_mesh": True, "problem": None}
    chain = "table inet test {{ chain forward {{ type filter hook forward priority 0; {}; }}; }}"
    faults = {
        "from the mesh to the LAN": chain.format('policy drop; oifname "wpan0" accept; icmpv6 code 0 accept'),
        "from the LAN to the mesh": chain.format('oifname "wpan0" drop'),
        "forwarding is off": None,
    }
    for cause, rules in faults.items():
        eventually(lambda: forwarding(standby) == forwarding(carrier) == both_ways)
        home.wait_preferences("low", "med")
        if rules:
            host.run("nft", "-f", "-", input=rules)
        else:
            host.run("sh", "-c", "echo 0 >/proc/sys/net/ipv6/conf/all/forwarding")
        eventually(lambda cause=cause: cause in finding(carrier, "forwarding")["detail"])
        assert (finding(carrier, "forwarding")["level"], carrier.ask("doctor")["ok"]) == ("fail", False)
        eventually(lambda: home.agents[1].routing.rioprf == home.mesh.routes[0x800] == "low")
        eventually(
            lambda: standby.status()["failover"]["carrying"] and home.agents[0].routing.specific_lengths
        )
        host.run("nft", "flush", "ruleset")


def test_a_survivor_remembers_the_dead_router_through_a_power_cut(pair):
    home = pair().settle()
    survivor, agent = home.routers[0], home.agents[0]
    eventually(lambda: home.agents[1].routing.specific_lengths)
    survivor.stop()  # What it knows is on the disk then, however slow that is.
    agent.kill()
    home.cut_power(1)
    agent.start()
    survivor.start()
    eventually(lambda: agent.routing.rioprf == "high" and max(agent.routing.specific_lengths, default=0) > 65)


def test_an_agent_that_restarts_on_a_persistent_interface_gets_its_settings_again(pair):
    home = pair(keeps_interface=True).settle()
    agent = home.agents[0]
    agent.kill()
    agent.start()
    eventually(lambda: (agent.routing.rioprf, agent.routing.routeprf) == ("low", "low"))
    eventually(lambda: home.routers[0].status()["failover"]["borrowed"].get("br routeprf") == "low")


def test_an_unreadable_record_ends_nothing_and_all_is_given_back(pair):
    home = pair().settle()
    router, agent = home.routers[0], home.agents[0]
    router.kill()
    (router.state_dir / FILE_NAME).unlink()
    (router.state_dir / FILE_NAME).mkdir()
    router.start()
    eventually(lambda: "cannot write" in (router.status()["failover"]["problem"] or ""))
    router.stop()
    assert (agent.routing.settings, agent.routing.added, agent.server) == (AS_STARTED, set(), "auto")


def test_a_delegated_prefix_that_the_agent_has_rejected_is_not_in_use(pair):
    def delegate(agents):
        agents[1].routing.delegated = IPv6Network("2001:db8:1::/64")
        agents[1].routing.rejects_delegated = True

    home = pair(prepare=delegate)
    eventually(lambda: home.mesh.publishers(home.prefix) == {0x400, 0x800})


def test_a_hub_is_covered_for_and_one_on_another_vlan_is_told_of(pair, network):
    home = pair(services=1)
    (router,), (hub, agent), mesh = home.routers, home.agents, home.mesh

    def others():
        return [(each["rloc16"], each["summary"]) for each in router.status()["failover"]["other_routers"]]

    eventually(lambda: others() == [("0x0400", "is alive")] and forwarding(router)["to_lan"])
    eventually(lambda: mesh.publishers(home.prefix) == {0x400, 0x800} and agent.routing.rioprf == "low")
    eventually(lambda: "Yes" in finding(router, "other routers")["detail"])
    assert "this router stands by" in router.cli("status").stdout

    far = Agent(network.host("far"), 0xC00, mesh)
    home.agents.append(far)
    far.dataset, far.vlan = mesh.dataset, 2
    far.start()
    eventually(lambda: "0x0c00" in (router.status()["failover"]["other_lan"] or ""), 90)
    assert finding(router, "other LAN")["level"] == "warn"

    home.unplug(0)
    hub.kill()
    eventually(lambda: agent.routing.rioprf == "high" and "dead" in others()[0][1])
    assert (mesh.routes[0x800], mesh.favoured[0]) == ("med", home.prefix)


@pytest.mark.parametrize("victim", [0, 1], ids=["the released router", "the new one"])
def test_a_partner_of_version_0_2_fails_over_with_a_new_one(pair, tmp_path, victim):
    """With no secret and no `trust`: that it is heard through the mesh is proof enough."""
    released = check_out(tmp_path, "0.2.0").command
    home = pair(config={"replication": {}}, commands={0: released}).settle()
    survivor = home.agents[1 - victim]
    eventually(lambda: home.mesh.publishers(home.prefix) == {0x400, 0x800})
    assert not home.agents[1].routing.specific_lengths, "they would mislead the released router's host"
    home.cut_power(victim)
    eventually(lambda: verdicts(home.routers[1 - victim]) == ["dead"])
    eventually(lambda: survivor.routing.rioprf in (["high"] if victim else ["med", "high"]))
    assert home.routers[1 - victim].status()["failover"]["carrying"]


def test_what_version_0_2_has_borrowed_is_handed_back(pair, tmp_path):
    released = check_out(tmp_path, "0.2.0").command
    home = pair(commands={0: released, 1: released}).settle()
    router, agent = home.routers[1], home.agents[1]
    eventually(lambda: agent.routing.config == "custom" and agent.server == "disabled")
    router.kill()
    router.command = CURRENT.command
    home.hand_back(1)
    assert (agent.routing.settings, agent.server) == (AS_STARTED, "auto")
    assert list(router.state_dir.glob("otbr-agent*")) == []
