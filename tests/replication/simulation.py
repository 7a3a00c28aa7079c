"""Seeded storms of faults: `python -m tests.replication.simulation FIRST_SEED COUNT`.

After each storm the LAN heals. All tables must then equal one another, and a model that replays the
acknowledged updates in the order of true time and knows nothing of ranks, claims or messages.
"""

import argparse
import logging
import sys
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from otbr_srpl.srp.keys import PrivateKey
from otbr_srpl.srp.request import ServiceRequest
from tests.lab.device import Device
from tests.replication.world import Disk, World

STORMS = 2
DAY = 86400
CLOCK_ERRORS = (None, 0.0, -14 * DAY, 365 * DAY)
LEASE_SLACK = 2.0


@dataclass
class Expected:
    """One device, as the acknowledged updates describe it."""

    addresses: list = field(default_factory=list)
    expires: float = 0.0
    services: dict = field(default_factory=dict)  # By label: the TXT data, and when its lease ends.
    held: bool = False

    def at(self, now):
        if self.expires <= now:
            return [], {}
        return self.addresses, {label: txt for label, (txt, ends) in self.services.items() if ends > now}

    @property
    def deadlines(self):
        return [self.expires, *(ends for _, ends in self.services.values())]


class Simulation:
    def __init__(self, seed):
        self.world = world = World(seed)
        self.random = random = world.random
        world.delay = 0.0005, random.choice([0.002, 0.02, 0.2])
        # Time spent switched off can lengthen a lease, so a seed has either power cuts or short leases.
        self.power_cuts = random.random() < 0.7
        self.devices = [self._device(f"lamp{number}") for number in range(random.randint(1, 4))]
        self.expected = {device.name: Expected() for device in self.devices}
        self.counts = {"updates": 0, "judged": 0, "excused": 0}
        self._serial = 0
        self._last = {}  # By device: the router that took its last update, and when.
        # By device: the epochs in which routers took its updates during this storm, and the last before it.
        self._epochs = {device.name: [] for device in self.devices}
        self._rebooted = False
        self._delayed = set()  # Devices that changed epochs while a message waited at a cut.
        for _ in range(random.choice([2, 2, 2, 3, 3, 3, 4, 4, 5, 6, 7, 8])):
            world.router()
            world.run(random.choice([0, 0, 3, 10]))

    def run(self):
        for _ in range(STORMS):
            self._epochs = {label: epochs[-1:] for label, epochs in self._epochs.items()}
            self._rebooted, self._delayed = False, set()
            for _ in range(self.random.randint(5, 25)):
                (self._fault if self.random.random() < 0.4 else self._update)()
                self.world.run(self.random.choice([0.03, 0.03, 0.3, 1, 4, 12]))
            self._heal()
            self._judge()
            if self.random.random() < 0.3:  # Now that all it acknowledged is on other disks too.
                victim = self.random.choice(self.world.routers)
                victim.cut_power()
                victim.disk = Disk()
                victim.start()
        return self.counts

    def _device(self, label):
        """Ed25519 signatures have no random part, so a seed gives the same bytes every time."""
        device = Device(
            label, key=PrivateKey(Ed25519PrivateKey.from_private_bytes(self.random.randbytes(32)))
        )
        device.lease = 7200 if self.power_cuts else self.random.choice([40, 100, 7200])
        return device

    def _fault(self):
        random, routers = self.random, self.world.routers
        router = random.choice(routers)
        kind = random.choice(["cut", "cut", "heal", "kill", "stop", "power", "clock"])
        if not router.node:
            router.start()
        elif kind == "cut":
            self.world.cut(*random.sample(routers, random.randint(1, len(routers) - 1)))
        elif kind == "heal":
            self.world.cut()
        elif kind == "clock":
            router.step_clock(random.choice(CLOCK_ERRORS))
        elif kind == "power" and self.power_cuts:
            self._rebooted = True
            router.cut_power()
            router.clock_error = None if router.clock_error else random.choice([None, 0.0])
        else:
            (router.stop if kind == "stop" else router.kill)()

    def _update(self):
        random = self.random
        running = [router for router in self.world.routers if router.node and not router.node.local.starting]
        if not running:
            return
        router, device = random.choice(running), random.choice(self.devices)
        kind = random.choice(["register"] * 5 + ["drop", "remove", "release", "boot", "boot"])
        if kind in ("remove", "release", "boot"):
            self._remove(router, device, release=kind != "remove")
        if kind == "boot":  # Matter removes its host and registers it again, perhaps at another router.
            self.world.run(random.choice([0.03, 0.3]))
            router = random.choice(running)
        if kind in ("register", "drop", "boot"):
            labels = random.sample("abc", random.randint(0, 3))
            self._register(router, device, labels[kind == "drop" :], labels[: kind == "drop"])

    def _travel(self, router, device):
        """A device needs longer to reach another router than a message between the two does."""
        last, when = self._last.get(device.name, (router, 0))
        if last is not router:
            self.world.run(max(0, when + 0.03 + 2 * self.world.delay[1] - self.world.now))
        self._last[device.name] = router, self.world.now

    def _register(self, router, device, added, removed):
        self._travel(router, device)
        self._serial += 1
        address, text, ends = f"fd11::{self._serial:x}", f"v={self._serial}", self.world.now + device.lease
        services, gone = (
            [ServiceRequest(f"{device.name}{label}", "_matter._tcp", 5540, [text]) for label in labels]
            for labels in (added, removed)
        )
        self._send(router, device, addresses=[address], services=services, removed=gone, lease=device.lease)
        expected = self.expected[device.name]
        expected.addresses, expected.expires, expected.held = [address], ends, True
        for service in services:
            expected.services[service.instance] = (bytes([len(text)]) + text.encode(),), ends
        for service in gone:
            expected.services.pop(service.instance, None)

    def _remove(self, router, device, release):
        self._travel(router, device)
        self._send(router, device, addresses=(), lease=0, key_lease=0 if release else DAY)
        self.expected[device.name] = Expected(held=not release)

    def _send(self, router, device, **contents):
        assert router.send(device.update(**contents)) == 0
        epochs = self._epochs[device.name]
        epochs.append(router.registry.timeline.epoch)
        if len(set(epochs[-2:])) > 1 and any(end.is_held_up for end in self.world.ends):
            self._delayed.add(device.name)
        self.counts["updates"] += 1

    def _heal(self):
        world = self.world
        world.cut()
        for router in world.routers:
            if not router.node:
                router.start()
        world.settle()
        deadlines = [each for expected in self.expected.values() for each in expected.deadlines]
        while any(abs(deadline - world.now) < LEASE_SLACK for deadline in deadlines):
            world.run(1)

    def _judge(self):
        first, *others = self.world.routers
        table = first.table()
        for other in others:
            assert other.table() == table, f"{first} has {table}, but {other} has {other.table()}"
        for device in self.devices:
            expected = self.expected[device.name]
            if device.name in self._delayed or (self._rebooted and len(set(self._epochs[device.name])) > 1):
                # Routers that share no clock took its updates, and a reboot or a waiting message hid their
                # ages: no router can know their true order. Equal tables are all that can be asked.
                self.counts["excused"] += 1
                self._remove(first, device, release=True)
                self.world.settle()
                continue
            self.counts["judged"] += 1
            wanted = (device.key.public.checksum, *expected.at(self.world.now)) if expected.held else None
            assert table.get(device.name) == wanted, (
                f"{device.name} is {table.get(device.name)}, not {wanted}"
            )


def simulate(seed):
    try:
        return Simulation(seed).run()
    except Exception as error:
        raise AssertionError(f"seed {seed}: {error!r}") from error


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.replication.simulation")
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int)
    options = parser.parse_args()
    logging.disable()
    totals, failed = {}, 0
    for seed in range(options.first_seed, options.first_seed + options.count):
        try:
            totals = {key: totals.get(key, 0) + count for key, count in simulate(seed).items()}
        except AssertionError as error:
            failed += 1
            print(error, flush=True)
    print(f"{options.count} seeds, {failed} failed; {totals}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
