"""What replicas cost the LAN, and what a death costs a controller: `python -m tests.mdns.bench`. Needs root.

See docs/advertising.md.
"""

import argparse
import contextlib
import socket
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from otbr_srpl.wire.codes import TYPE_ANY, TYPE_PTR, TYPE_SRV
from otbr_srpl.wire.name import Name
from tests.lab.browser import Browser
from tests.lab.device import Device, matter_service
from tests.lab.network import Network
from tests.lab.process import eventually
from tests.matter.tap import Tap as Capture
from tests.mdns.lab import (
    GROUPS,
    instance,
    mdns,
    start_reflected_router,
    start_router,
    time_a_reboot,
    wait_answering,
)
from tests.mdns.simulation import MATTER, message

QU = 0x8001
QUIET = 2.0  # Longer than the last router waits, and than any holds a record back.


class Query(NamedTuple):
    name: Name
    rtype: int
    rclass: int
    legacy: bool = False


QUERIES = {
    "browse": Query(MATTER, TYPE_PTR, 1),
    "browse, unicast reply": Query(MATTER, TYPE_PTR, QU),
    "browse, legacy": Query(MATTER, TYPE_ANY, QU, legacy=True),
    "lookup": Query(MATTER.child(matter_service(1).instance.encode()), TYPE_SRV, 1),
}


class Site(contextlib.ExitStack):
    """Routers that replicate `hosts` devices with two fabrics each, and a querier that uses IPv6."""

    def __init__(self, network, backend, routers, hosts):
        super().__init__()
        self.network, self.backend = network, backend
        self.routers = [start_router(network, f"pi{n}", backend, replicating=True) for n in range(routers)]
        self.devices = [Device.matter(number) for number in range(1, hosts + 1)]
        host = network.host("querier")
        self._capture = self.enter_context(Capture(host))
        self._group = GROUPS[6], 5353, 0, host.call(socket.if_nametoindex, "eth0")
        self._sockets = {}
        for legacy in (False, True):
            opened = self.enter_context(host.call(socket.socket, socket.AF_INET6, socket.SOCK_DGRAM))
            opened.bind(("::", 0 if legacy else 5353))
            self._sockets[legacy] = opened
        self._wait_partners()
        for number, device in enumerate(self.devices):
            device.services.append(matter_service(number, fabric=0xFAB))
            device.register(self.routers[number % routers])
        self.settle()

    @property
    def instances(self):
        return [service.instance for device in self.devices for service in device.services]

    def line(self, without=None):
        """The routers in the order in which they answer."""
        living = [router for router in self.routers if router is not without]
        return sorted(living, key=lambda router: int(router.status()["replication"]["partner_id"], 16))

    def settle(self):
        def is_ready(status):
            return status["hosts"]["advertised"] == len(self.devices) and not (status["avahi"] or {}).get(
                "pending"
            )

        self._wait_partners()
        eventually(lambda: all(is_ready(mdns(router)) for router in self.routers), 120)
        self._wait_quiet()

    def ask(self, kind):
        """The packets that answer one query."""
        *question, legacy = QUERIES[kind]
        self._capture.packets.clear()
        self._sockets[legacy].sendto(message(questions=[question]), self._group)
        eventually(self._answers)
        self._wait_quiet()
        return self._answers()

    def time_to_find(self, name, rtype, instances):
        """Seconds until the SRV records of `instances` have come, for a querier that asks at 0, 1 and 3 s."""
        wanted = {f"{label}._matter._tcp.local." for label in instances}
        self._capture.packets.clear()
        started = time.time()
        for rclass, pause in ((QU, 1), (1, 2), (1, 4)):
            self._sockets[False].sendto(message(questions=[(name, rtype, rclass)]), self._group)
            time.sleep(pause)
            missing = set(wanted)
            for packet in self._answers():
                missing -= {record.name for record in packet.records if record.type == "SRV"}
                if not missing:
                    return packet.time - started
        return float("inf")

    def cut_power(self, router):
        self.network.switch.run("ip", "link", "set", self.network.port(router.host), "down")
        router.kill()

    def restore_power(self, router):
        self.network.switch.run("ip", "link", "set", self.network.port(router.host), "up")
        wait_answering(router.start(), self.backend)
        self.settle()

    def _wait_partners(self):
        for router in self.routers:
            router.wait_routine(partners=len(self.routers) - 1)

    def _answers(self):
        packets = list(self._capture.packets)
        return [p for p in packets if p.is_response and ":" in p.source and b"_matter" in p.payload]

    def _wait_quiet(self):
        started = time.time()
        eventually(lambda: time.time() > max([started, *(p.time for p in self._answers())]) + QUIET, 120)


def size(packets):
    """With the IPv6 and UDP headers."""
    return sum(48 + len(packet.payload) for packet in packets)


@contextlib.contextmanager
def lan():
    with tempfile.TemporaryDirectory() as folder, Network(Path(folder)) as network:
        yield network


def traffic(site, rounds):
    """For each kind of query, the packets and bytes of the largest answer, and the median's bytes."""
    figures = {}
    for kind in QUERIES:
        answers = [site.ask(kind) for _ in range(rounds)]
        largest = max(answers, key=size)
        figures[kind] = len(largest), size(largest), statistics.median(map(size, answers))
    return figures


def deaths(site):
    """Each place in the line loses its router in turn. The longest lookup and browse, and the removals."""
    browser = Browser(site.network.host("browser"))
    eventually(lambda: browser.instances == set(site.instances), 120)
    site.settle()
    lookups, browses = [], []
    for place, label in enumerate(site.instances[: len(site.routers)]):
        router = site.line()[place]
        site.cut_power(router)
        lookups.append(site.time_to_find(MATTER.child(label.encode()), TYPE_SRV, [label]))
        browses.append(site.time_to_find(MATTER, TYPE_PTR, site.instances))
        if place == 0:  # Browse on until the next has taken its place.
            deadline = time.monotonic() + 120
            while any(map(_has_two_partners, site.line(without=router))) and time.monotonic() < deadline:
                time.sleep(1)
                browses.append(site.time_to_find(MATTER, TYPE_PTR, site.instances))
            time.sleep(1)
            browses.append(site.time_to_find(MATTER, TYPE_PTR, site.instances))
        site.restore_power(router)
    return max(lookups), max(browses), len(browser.removals)


def _has_two_partners(router):
    return sum(partner["state"] == "routine" for partner in router.status()["replication"]["partners"]) == 2


def reflected(network, backend):
    """Seconds from a rebooted device's registration until two browsers have its new address alone."""
    router, _ = start_reflected_router(network, backend)
    browser, lamp = Browser(network.host("controller")), Device.matter(1)
    lamp.register(router)
    browser.wait_for(instance(lamp), addresses=lamp.addresses)
    return max(time_a_reboot(lamp, router, router, f"fd11:22::{number}", browser) for number in range(2, 7))


def report(backend, hosts, rounds):
    with lan() as network, Site(network, backend, 1, hosts) as site:
        alone = traffic(site, rounds)
    with lan() as network, Site(network, backend, 3, hosts) as site:
        for kind, (packets, largest, _) in traffic(site, rounds).items():
            count, _, median = alone[kind]
            one, three = f"{count} packets, {median:.0f} B", f"{packets} packets, {largest} B"
            yield f"{kind}: one router {one}; three at most {three}; {largest / median:.2f} times"
        lookup, browse, removals = deaths(site)
        yield f"after a death: lookup {lookup:.2f} s, whole browse {browse:.2f} s, {removals} removals"
    with lan() as network:
        yield f"beside a reflector: the new address alone after {reflected(network, backend):.1f} s"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.mdns.bench", description=__doc__)
    parser.add_argument("--backend", choices=("avahi", "builtin"), action="append")
    parser.add_argument("--hosts", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    for backend in options.backend or ("avahi", "builtin"):
        for line in report(backend, options.hosts, options.rounds):
            print(f"{backend}: {line}", flush=True)


if __name__ == "__main__":
    main()
