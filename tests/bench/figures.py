"""The measurements. Each yields lines of the report, and takes a fresh LAN of test hosts."""

import contextlib
import itertools
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

from otbr_srpl.wire.codes import TYPE_PTR
from tests.bench.load import (
    FIRST_RETRY,
    IN_FLIGHT,
    Load,
    bare_verification,
    cpu,
    devices,
    disk_sync,
    resident,
)
from tests.bench.plot import Cost
from tests.lab.network import Network
from tests.lab.process import eventually
from tests.lab.radio import Mesh
from tests.lab.router import Router
from tests.mdns.lab import Tap
from tests.mdns.simulation import MATTER, message
from tests.web.site import fetch

SIZES = (100, 1000, 3000, 10_000)
ROUNDS, RENEWALS, LONE_RENEWALS = 9, 4000, 1000
SPACING = 0.03  # Between new registrations.
IDLE = 60
ANNOUNCING = 4  # Seconds for a server to probe and announce its new hosts.


def start(network, name, backend="builtin", *flags, config=None):
    host = network.host(name, avahi=backend == "avahi")
    router = Router(host, "--mdns", backend, *(flags or ("--link", "none")), config=config).start()
    return router.wait_routine(), Load(("::1", router.port), host)


def settle(router, hosts):
    """Wait until all hosts are advertised and announced."""
    eventually(lambda: router.status()["mdns"]["hosts"]["advertised"] == hosts, 600)
    wait_for_avahi(router)
    wait_idle(router.process.pid)


def wait_for_avahi(router):
    """Until it has all records, they cost CPU that is no renewal's."""
    eventually(lambda: not (router.status()["mdns"].get("avahi") or {}).get("pending"), 600)


def wait_idle(pid, cpu_at_rest=0.005):
    used = 0
    for _ in range(100):
        if (now := cpu(pid)) - used <= cpu_at_rest:
            return
        used = now
        time.sleep(2.5)
    raise AssertionError("the server does not come to rest")


def fill(router, load, count):
    population = devices(count)
    load.must_send(population)
    settle(router, count)
    return population


class Renewing:
    """A router with `size` hosts, which renew in turn."""

    def __init__(self, network, size, backend="builtin"):
        self._router, self._load = start(network, "router", backend)
        self._senders = itertools.cycle(fill(self._router, self._load, size))

    def round(self, count=RENEWALS, **options):
        """The CPU for a renewal, that in bare verifications, and renewals a second."""
        wires, pid = self._load.sign(itertools.islice(self._senders, count)), self._router.process.pid
        bare, before = bare_verification(1000), cpu(pid)
        result = self._load.send(wires, **options)
        cost = (cpu(pid) - before) / count
        assert not result.failed
        return cost, cost / statistics.mean((bare, bare_verification(1000))), result.rate

    def resident(self):
        return f"{resident(self._router.process.pid):.1f} MiB"


def medians(rounds):
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def describe(rounds):
    cost, ratio, rate = medians(rounds)
    return f"{cost * 1e6:.0f} µs of CPU, {ratio:.2f} verifications, {rate:,.0f} a second"


def renewals(network, costs):
    """The sizes take turns, each on a LAN of its own, so that a machine's changing speed favours none."""
    with contextlib.ExitStack() as stack:
        routers = {}
        for size in SIZES:
            (folder := network.folder / str(size)).mkdir()
            routers[size] = Renewing(stack.enter_context(Network(folder)), size)
        loaded, lone = ({size: [] for size in SIZES} for _ in range(2))
        for _, size in itertools.product(range(ROUNDS), SIZES):
            loaded[size].append(routers[size].round())
            lone[size].append(routers[size].round(LONE_RENEWALS, in_flight=1))
        for size, router in routers.items():
            costs[size] = Cost(medians(loaded[size])[1], medians(lone[size])[1])
            yield f"Renewal at {size:,} hosts", describe(loaded[size])
            yield "  one at a time", describe(lone[size])
            yield "  resident", router.resident()
    yield "Renewal at 10,000 hosts against 1,000", f"{costs[10_000].loaded / costs[1000].loaded:.2f} times"


def avahi(network, _):
    router = Renewing(network, 1000, "avahi")
    yield "Renewal at 1,000 hosts, through Avahi", describe(router.round() for _ in range(ROUNDS))
    yield "  resident", router.resident()


def registration(network, _):
    """Each case has a new router on a LAN of its own."""
    for backend, interval in itertools.product(("avahi", "builtin"), (0.0, SPACING)):
        (folder := network.folder / f"{backend}-{interval}").mkdir()
        with Network(folder) as lan:
            router, load = start(lan, "router", backend)
            delays = load.send(load.sign(devices(300)), in_flight=1, interval=interval).delays
            assert len(delays) == 300
        median, sync = statistics.median(delays), disk_sync(router.folder, interval)
        pace = f"{interval * 1e3:.0f} ms apart" if interval else "one after another"
        yield (
            f"New registration, {backend}, {pace}",
            f"median {median * 1e3:.2f} ms, of which the disk's sync is {sync * 1e3:.2f} ms",
        )


def burst(network, _):
    _, load = start(network, "router", "avahi")
    result = load.send(load.sign(devices(1000)), interval=0.002)
    late = sum(delay >= FIRST_RETRY for delay in result.delays)
    yield "1,000 new devices in 2 s", f"{result.failed} lost, {late} late, slowest {max(result.delays):.3f} s"


def replication(network, _):
    first, load = start(network, "first")
    population = fill(first, load, 1000)
    second = Router(network.host("second"), "--mdns", "builtin", "--link", "none")

    def synchronise():
        """The time from the last look that showed no partner to the first that shows all hosts."""
        second.start()
        began = time.perf_counter()
        for _ in range(6000):
            asked, status = time.perf_counter(), second.status()
            partners = status["replication"]["partners"]
            if not partners:
                began = asked
            elif partners[0]["state"] == "routine" and status["hosts"] == 1000:
                return time.perf_counter() - began, partners[0]
            time.sleep(0.02)
        raise AssertionError(second.log)

    yield "A new partner syncs 1,000 hosts", f"{synchronise()[0]:.2f} s"
    second.wait_routine(1).stop()
    _, partner = synchronise()
    yield "  Hosts sent between equal tables", str(partner["hosts_sent"] + partner["hosts_received"])
    settle(second.wait_routine(1), 1000)
    delays = []
    for number, device in enumerate(population[:100], 1):
        wires, began = [device.update(addresses=[f"fd12::{number:x}"])], time.perf_counter()
        load.send(wires)
        for _ in range(5000):
            if second.show(device.name)["addresses"] == [str(ip_address(f"fd12::{number:x}"))]:
                break
        delays.append(time.perf_counter() - began)
        time.sleep(0.05)
    yield (
        "A partner has an update",
        f"median {statistics.median(delays) * 1e3:.1f} ms, slowest {max(delays) * 1e3:.1f} ms",
    )


def browse(network, _):
    router, load = start(network, "router")
    fill(router, load, 1000)
    costs = []
    with Tap(network.host("controller")) as tap:
        for _ in range(ROUNDS):
            before, seen = cpu(router.process.pid), len(tap.packets)
            tap.send(message(questions=[(MATTER, TYPE_PTR, 1)]))
            time.sleep(4)
            costs.append(cpu(router.process.pid) - before)
            found = {r.rdata for each in tap.packets[seen:] for r in each.message.answers if r.name == MATTER}
            assert len(found) == 1000, len(found)
    yield "Built-in answer to a browse of 1,000 hosts", f"{statistics.median(costs):.3f} s of CPU"
    times = []
    for _ in range(9):
        began = time.perf_counter()
        router.cli("status")
        times.append(time.perf_counter() - began)
    yield "`status` at 1,000 hosts", f"{statistics.median(times):.3f} s"


def idle(network, _):
    with Mesh(network.folder) as mesh:
        router, load = start(network, "router", "avahi", "--device", mesh.radio().path)
        router.cli("join", "--dataset", mesh.dataset)
        eventually(lambda: router.status()["thread"]["published"])
        fill(router, load, 1000)
        before = cpu(router.process.pid)
        time.sleep(IDLE)
        share = (cpu(router.process.pid) - before) / IDLE
        yield (
            "Idle with 1,000 hosts, on an RCP",
            f"{share:.3%} of a core, {resident(router.process.pid):.1f} MiB",
        )


def memory(network, _):
    router, load = start(network, "router")
    population, sizes = fill(router, load, 1000), []
    for _ in range(100):
        load.must_send(population * 10)
        sizes.append(resident(router.process.pid))
    yield (
        "Resident after 10,000, 500,000 and 1,000,000 renewals",
        ", ".join(f"{sizes[n]:.1f}" for n in (0, 49, 99)) + " MiB",
    )


def reports(network, _):
    router, load = start(network, "router", "off", config={"http": {"enabled": True}})
    population = devices(SIZES[-1])
    load.must_send(population)
    wait_idle(router.process.pid)
    questions = {
        "nothing": lambda: None,
        "`list --all`": lambda: router.cli("list", "--all", "--json"),
        "`show`": lambda: router.cli("show", "0x2A"),
        "`report`": lambda: router.cli("report", "-"),
        "`/api/hosts?all`": lambda: fetch(router, "/api/hosts?all"),
        "`/api/history`": lambda: fetch(router, "/api/history"),
        "`/metrics`": lambda: fetch(router, "/metrics"),
    }
    for what, ask in questions.items():
        wires = load.sign(population[:400])
        with ThreadPoolExecutor(1) as pool:
            asked = pool.submit(ask)
            delays = load.send(wires, interval=0.01).delays
            asked.result()
        yield f"Slowest renewal during {what}, with 10,000 hosts", f"{max(delays) * 1e3:.0f} ms"


FIGURES = {
    each.__name__: each
    for each in (renewals, avahi, registration, burst, replication, browse, idle, memory, reports)
}


def any_server(server, host=None, pid=None, settle=lambda: None):
    """What can be seen from outside, and with `pid` what it costs. It registers 1,000 hosts there."""
    load, population = Load(server, host), devices(1000)
    first = load.send(load.sign(population[:100]), interval=SPACING)
    assert first.delays, "the server accepted no update"
    yield "New registration, median", f"{statistics.median(first.delays) * 1e3:.2f} ms"
    for size in (100, 1000):
        added = load.send(load.sign(population[100:size]), interval=SPACING)
        yield f"Registrations up to {size:,} hosts", f"{first.failed + added.failed} failed"
        time.sleep(ANNOUNCING)
        settle()
        if pid:
            wait_idle(pid, cpu_at_rest=0.025)  # Beside an agent there are heartbeats.
        for pace, in_flight, count in (("under load", IN_FLIGHT, 3000), ("one at a time", 1, 1000)):
            wires = load.sign(itertools.islice(itertools.cycle(population[:size]), count))
            before = pid and cpu(pid)
            result = load.send(wires, in_flight)
            figure = f"{result.rate:,.0f} a second, {result.failed} failed"
            if pid:
                figure += f", {(cpu(pid) - before) / count * 1e6:,.0f} µs of CPU"
            yield f"Renewals at {size:,} hosts, {pace}", figure
    if pid:
        yield "Resident", f"{resident(pid):.1f} MiB"
