"""Devices change between our registrar and a stock one, and names outlast either's death.

Each scenario records its figures among the properties in junit.xml, and prints them.
"""

import signal
import time

import pytest

from hw.outage.controllers import Controller
from hw.rig import Service, eventually, faults, stays

pytestmark = pytest.mark.timeout(900)

ALWAYS = '[thread]\nregistrar = "always"\n'
BACKENDS = ["avahi", "builtin"]
LEADERS_MEMORY = 400  # Seconds, with room to spare, until a dead router's entry is gone.

# From port 5353, for a reply by unicast: the agent of July 2025 answers no one-shot query. It asks twice.
_LOOK_UP = r"""
import re, select, socket, sys, time
group = "ff02::fb", 5353, 0, socket.if_nametoindex(sys.argv[1])
with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as s:
    s.connect(group)
    own = s.getsockname()[0], *group[1:]
sockets = [socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) for _ in range(2)]
for s, address in zip(sockets, (own, group)):
    s.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    s.bind(address)

def hears(label, seconds):
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        for ready in select.select(sockets, [], [], left)[0]:
            packet = ready.recv(9000)
            if packet[2] & 0x80 and label in packet and re.search(rb"\0\x1c\x80\x01(?!\0{4})", packet):
                return True

for host in sys.argv[3:] * int(sys.argv[2]):
    label = bytes([len(host)]) + host.encode()
    query = bytes([0, 0, 0, 0, 0, 1, *bytes(6)]) + label + b"\5local\0\0\x1c\x80\1"
    found = any(sockets[0].sendto(query, group) and hears(label, 1) for _ in range(2))
    print("found" if found else "failed", flush=True)
    hears(b"no such label", 0.1)
"""


def lookup_command(bench, hosts, rounds=1):
    return ["python3", "-ISc", _LOOK_UP, bench.lan.machine.interface, rounds, *hosts]


def is_named(bench, host):
    return "found" in bench.lan.machine.run(*lookup_command(bench, [host])).stdout


@pytest.fixture
def note(request):
    def record(**figures):
        request.node.user_properties.extend(figures.items())
        print(f"\n{request.node.name}: {figures}")

    return record


def attach(agent, dataset):
    agent.cli("routerselectionjitter 1")
    agent.attach(dataset)
    eventually(lambda: agent.cli("state")[0] in ("router", "leader"), what="otbr-agent to be a router")


def stock_router(bench):
    router = bench.router("otbr", start=False)
    attach(router.agent, bench.dataset)
    return router


def our_router(bench, link, config="", backend="auto", small_disk=False):
    router = bench.router(link, config=config, flags=("--mdns", backend), start=False)
    if small_disk:
        faults.give_small_disk(router)
    if router.agent:
        attach(router.agent, bench.dataset)
    router.start()
    if not router.agent:
        router.join()
    return router


def register(bench, parent=None, count=3):
    """Devices by host name. They are children of `parent`, an agent, or else of the leader."""
    devices = {}
    for number in range(count):
        device = bench.device(attach=False)
        device.configure(bench.dataset)
        device.cli(f"macfilter addr add {(parent or bench.leader).cli('extaddr')[0]}")
        device.cli("macfilter addr allowlist")
        device.start()
        devices[bench.name(f"lamp{number}")] = device
    for host, device in devices.items():
        device.wait_attached()
        device.cli("macfilter addr disable")
        device.routable_addresses()
        device.register(host, Service(host), wait=False)
    for host, device in devices.items():
        device.wait_registered()
        eventually(lambda name=host: is_named(bench, name), what=f"{host} on the LAN")
    return devices


class Results:
    """How the devices' updates have ended since this was made."""

    def __init__(self, devices):
        self._before = {device: len(device.srp_results) for device in devices.values()}

    def count(self, result):
        return sum(device.srp_results[before:].count(result) for device, before in self._before.items())


class Lookups:
    """Asks for each host in turn, with the reply by unicast, until `end`."""

    def __init__(self, bench, hosts):
        self._process = bench.lan.machine.spawn(*lookup_command(bench, hosts, rounds=10000))

    def end(self):
        """How many lookups have failed."""
        self._process.kill()
        outcomes = self._process.output.split()
        assert "found" in outcomes
        return outcomes.count("failed")


class Names:
    """The outage benchmark's controller, which asks for every host each second by multicast."""

    def __init__(self, bench, hosts):
        self._controller = Controller("lan", bench.lan.machine, hosts)
        eventually(lambda: self._controller.now > 4, what="the controller to start")
        self._start = self._controller.now

    def unnamed(self):
        """The worst device's seconds since the last call."""
        time.sleep(3)
        rows = self._controller.seconds(self._start)
        self._start += len(rows)
        return max(sum(not row[host].named for row in rows) for host in rows[0])


def held_by(agent, devices):
    lines = "\n".join(agent.cli("srp server host"))
    return all(host in lines and device.registered for host, device in devices.items())


def conflicts_at(router):
    """Of names that the agent had won, as `ot-ctl mdns` and its log show them."""
    lines = [*router.agent.cli("mdns hosts"), *router.agent.cli("mdns services")]
    lines += router.agent.process.output.splitlines()
    return [line for line in lines if "conflict" in line.lower()]


def add_services(bench, devices, stem, timeout):
    """Seconds until every device has registered one more service."""
    started = time.monotonic()
    for host, device in devices.items():
        device.add(Service(f"{stem}-{host}"), wait=False)
    for device in devices.values():
        device.wait_registered(timeout)
    return round(time.monotonic() - started)


def wait_copied(router, count, answering=0):
    wanted = {"hosts": count, "answering": answering}
    eventually(
        lambda: router.status()["mdns"]["copies"] == wanted,
        what=lambda: f"{wanted}: {router.status()['mdns']['copies']}",
    )


# Our registrar fails, and a stock one takes over


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("fault", ["dongle", "disk"])
def test_a_stock_registrar_takes_the_devices_at_the_first_try(bench, link, fault, backend, note):
    ours = our_router(bench, link, ALWAYS, backend, small_disk=fault == "disk")
    ours.wait_published()
    successor = ours if ours.agent and fault == "disk" else stock_router(bench)
    devices = register(bench)
    results, lookups, browser = Results(devices), Lookups(bench, devices), bench.lan.browse()
    started = time.monotonic()

    if fault == "dongle":
        ours.dongle.unplug()
    else:
        faults.fill_disk(ours)
        for host, device in devices.items():
            device.add(Service(f"second-{host}"), wait=False)
    eventually(lambda: held_by(successor.agent, devices), LEADERS_MEMORY, "the devices to move")
    seconds = round(time.monotonic() - started)
    wait_copied(ours, len(devices))
    refused, failed = results.count("Duplicated"), lookups.end()
    note(seconds=seconds, refused=refused, failed_lookups=failed)
    assert (refused, failed) == (0, 0)
    assert not browser.removals and not conflicts_at(successor)

    # What a device removes there stays removed, and they all come back when the fault is mended.
    host, device = devices.popitem()
    device.remove_host()
    eventually(lambda: not is_named(bench, host), what="the removal")
    if fault == "disk":
        ours.machine.run("rm", f"{ours.state_dir}/filler")
    else:
        ours.dongle.plug()
        if ours.agent:
            ours.agent.kill()
            ours.agent.start()
    lookups = Lookups(bench, devices)
    eventually(lambda: ours.status()["hosts"] == len(devices), 240, "the devices to come back")
    wait_copied(ours, 0)
    assert lookups.end() == 0
    assert not is_named(bench, host)


def test_stock_routers_when_a_dongle_is_pulled(bench, note):
    """The figures to set beside those above and below. A stock router has no service that could freeze."""
    first = stock_router(bench)
    devices = register(bench)
    second, names = stock_router(bench), Names(bench, devices)
    results, started = Results(devices), time.monotonic()
    first.dongle.unplug()
    eventually(lambda: held_by(second.agent, devices), LEADERS_MEMORY, "the devices to move")
    seconds, unnamed = round(time.monotonic() - started), names.unnamed()
    note(seconds=seconds, refused=results.count("Duplicated"), unnamed=unnamed)
    assert unnamed > 0


def test_stock_routers_when_an_agent_freezes(bench, note):
    first = stock_router(bench)
    devices = register(bench)
    stock_router(bench)
    names = Names(bench, devices)
    first.agent.process.signal(signal.SIGSTOP)
    bench.callback(first.agent.process.signal, signal.SIGCONT)
    seconds = add_services(bench, devices, "second", LEADERS_MEMORY + 200)
    note(seconds=seconds, unnamed=names.unnamed())
    assert seconds > 60


# A partner's service stalls


def two_partners(bench, link, backend):
    routers = [our_router(bench, link, backend=backend) for _ in range(2)]
    for router in routers:
        router.wait_routine(partners=1)
        router.wait_published()
    devices = register(bench, parent=routers[0].agent)
    first = next(iter(devices))
    for router in routers:
        router.wait_listed(first)
    victim, survivor = sorted(routers, key=lambda router: router.host(first)["replicated"])
    return victim, survivor, devices


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("end", ["killed", "frozen"])
def test_devices_register_beside_a_stalled_partner(bench, link, end, backend, note):
    victim, survivor, devices = two_partners(bench, link, backend)
    if victim.dns_server == "firmware":
        pytest.skip("an NCP that holds port 53 keeps the preferred entry listed, and devices never leave it")
    servers = {device.srp_server for device in devices.values()}
    names, browser = Names(bench, devices), bench.lan.browse()
    if end == "killed":
        victim.kill()
    else:
        victim.signal(signal.SIGSTOP)
        bench.callback(lambda: victim.process and victim.signal(signal.SIGCONT))
    seconds = add_services(bench, devices, "second", 200)
    for host, device in devices.items():
        bench.lan.wait_found(Service(f"second-{host}"), host, device.routable_addresses())

    victim.start() if end == "killed" else victim.signal(signal.SIGCONT)
    victim.wait_routine(partners=1)
    victim.wait_published()
    eventually(lambda: {d.srp_server for d in devices.values()} == servers, what="the shared entry")
    add_services(bench, devices, "third", 60)
    for router in (victim, survivor):
        eventually(lambda r=router: r.status()["services"] == 3 * len(devices), what="all services")
    unnamed = names.unnamed()
    note(seconds=seconds, unnamed=unnamed)
    assert seconds <= 60
    assert not unnamed and not browser.removals


def test_a_partner_that_only_restarts_moves_no_device(bench, link):
    victim, survivor, devices = two_partners(bench, link, "auto")
    results = Results(devices)
    victim.kill()
    time.sleep(10)
    victim.start()
    stays(lambda: not survivor.thread["stalled"], 35, "the partner is not taken for stalled")
    assert results.count("OK") == 0


# A lone router beside a hub


def hub_and_ours(bench, link, backend="auto"):
    hub = stock_router(bench)
    devices = register(bench)
    ours = our_router(bench, link, backend=backend)
    eventually(lambda: ours.thread["deferring"], what="our router to stand by")
    wait_copied(ours, len(devices))
    return hub, ours, devices


def test_our_own_death_costs_nothing(bench, link, note):
    hub, ours, devices = hub_and_ours(bench, link)
    eventually(lambda: len(bench.leader.netdata_services()) == 1, what="the hub's entry alone")
    results, names = Results(devices), Names(bench, devices)
    ours.power_off()
    seconds = add_services(bench, devices, "second", 20)
    time.sleep(10)
    ours.power_on()
    eventually(lambda: ours.thread["deferring"], what="our router to stand by")
    time.sleep(10)
    unnamed = names.unnamed()
    note(seconds_to_register=seconds, unnamed=unnamed)
    assert (unnamed, results.count("OK")) == (0, len(devices))
    assert not conflicts_at(hub)


@pytest.mark.parametrize("backend", BACKENDS)
def test_names_outlast_the_hubs_restart(bench, link, backend, note):
    hub, ours, devices = hub_and_ours(bench, link, backend)
    host, removed = devices.popitem()
    removed.remove_host()
    wait_copied(ours, len(devices))
    results, names, browser = Results(devices), Names(bench, devices), bench.lan.browse()
    hub.agent.stop()
    time.sleep(8)
    assert not is_named(bench, host)
    hub.agent.start()
    eventually(lambda: held_by(hub.agent, devices), 240, "the devices to register with the hub")
    wait_copied(ours, len(devices))
    unnamed = names.unnamed()
    note(unnamed=unnamed, refused=results.count("Duplicated"))
    assert not unnamed and not browser.removals
    assert not conflicts_at(hub)


def test_names_outlast_the_hubs_death_and_it_gets_them_back(bench, link, note):
    hub, ours, devices = hub_and_ours(bench, link)
    results, names, browser = Results(devices), Names(bench, devices), bench.lan.browse()
    started = time.monotonic()
    hub.power.off()
    eventually(lambda: ours.status()["hosts"] == len(devices), LEADERS_MEMORY, "the devices to register here")
    seconds, while_dead = round(time.monotonic() - started), names.unnamed()

    started = time.monotonic()
    hub.power.on()
    hub.agent.start()
    eventually(lambda: held_by(hub.agent, devices), 300, "the devices to return to the hub")
    wait_copied(ours, len(devices))
    back, at_return = round(time.monotonic() - started), names.unnamed()
    refused = results.count("Duplicated")
    note(seconds=seconds, unnamed=while_dead, seconds_back=back, unnamed_back=at_return, refused=refused)
    assert (while_dead, at_return) == (0, 0) and not browser.removals
    assert not conflicts_at(hub)


def test_copies_outlast_a_power_cut_that_the_hub_does_not_return_from(bench, link):
    hub, ours, devices = hub_and_ours(bench, link)
    time.sleep(3)
    ours.power_off()
    hub.power.off()
    ours.power_on()
    for host, device in devices.items():
        bench.lan.wait_found(Service(host), host, device.routable_addresses(), timeout=10)


def test_the_new_default_costs_no_name(bench, link, note):
    """The router has the registrations, as under version 0.2, and restarts without that setting."""
    ours = our_router(bench, link, ALWAYS)
    ours.wait_published()
    hub, devices = stock_router(bench), register(bench)
    results, browser = Results(devices), bench.lan.browse()
    ours.config = ""
    ours.stop()
    ours.start()
    names = Names(bench, devices)
    eventually(lambda: held_by(hub.agent, devices), 120, "the devices to move to the hub")
    wait_copied(ours, len(devices))
    eventually(lambda: ours.status()["hosts"] == 0, what="our old registrations to go")
    unnamed = names.unnamed()
    note(unnamed=unnamed, refused=results.count("Duplicated"))
    assert not unnamed and not browser.removals
    assert not conflicts_at(hub)


def test_a_lossy_lan_moves_nothing(bench, link, note):
    hub, ours, devices = hub_and_ours(bench, link)
    faults.lose_frames(hub, 1)
    faults.lose_frames(ours, 1)
    results, names = Results(devices), Names(bench, devices)
    time.sleep(300)
    note(unnamed=names.unnamed())
    assert "is silent" not in ours.log
    assert results.count("OK") == 0 and not conflicts_at(hub)
