"""A storm of faults from a seed, in a home of ours and in its twin of stock routers.

    python -m tests.failover.simulation FIRST LAST

prints the seeds that fail, and exits 1 if there are any.
"""

import gc
import os
import random
import sys

from otbr_srpl.failover.leadership import MAX_WEIGHT_GAIN, RESTART_TIME
from otbr_srpl.thread.otbr._routing_settings import SPECIFIC_LENGTHS, Preference
from tests.failover.mesh import WEIGHT
from tests.failover.world import KINDS, World

HOMES = (
    ("service", "service"),
    ("stock", "service"),
    ("service", "service"),
    ("service", "stock"),
    ("service", "service", "service"),
    ("stock", "service", "service"),
    ("stock", "stock", "service"),
)
FAULTS = 4
AT_THE_LIMIT = 2
CALM = 22  # Seconds after a fault by which traffic has moved, or a restarted service has it again.
WHOLE_EVERY = 10  # One seed in so many ends with all mended, which takes minutes.


def home_of(seed):
    """All that a storm's start depends on."""
    return HOMES[seed % len(HOMES)], seed // len(HOMES) % 2 == 0


class Storm:
    def __init__(self, kinds, take_leadership):
        self.world = World(kinds, loss=0.005, take_leadership=take_leadership).start()
        self.stock = World(["stock"] * len(kinds), loss=0.0).start()
        self.world.home = self.stock.home = kinds
        self.stock.heirs = self.world.heirs
        self.world.twin = self.stock
        self.world.on_takeover = self._check_takeover
        self.log = []
        self.met_the_limit = False

    def run(self, seed):
        self.random = random.Random(seed)
        self.world.random.seed(seed)
        for _ in range(FAULTS):
            self._strike()
            if self.random.random() < 0.25:  # The next fault comes in the middle of this one.
                self._wait(self.random.uniform(0, 8))
                continue
            self._wait(CALM + self.random.choice([0] * 12 + [30, 30, 110]) + self.random.uniform(0, 4))
            self._check_no_worse()
        if seed % WHOLE_EVERY == 0:
            self._check_whole()

    def _wait(self, seconds):
        self.world.run(seconds)
        self.stock.run(seconds)

    def _strike(self):
        router = self.random.choice(self.world.routers)
        fault = self.random.choice(self._possible(router))
        self._befall(router, fault, self.random.random())

    def _befall(self, router, fault, chance=0.0):
        self.log.append((round(self.world.now), router, fault.__name__, round(chance, 2)))
        for world in (self.world, self.stock):
            fault(world.routers[router.number - 1], chance)

    def _possible(self, router):
        of_service = []
        if router.service:
            of_service = [restart_service, crash_service, freeze, rename, fill_disk, damage_record, drain]
        if not _is_well(router):
            return [mend] * 4 + of_service[:2] + [cut_power] * router.powered
        lasting = [cut_power, cut_power, cut_power, pull_cable, split_lan, pull_dongle, stop_forwarding]
        return [*of_service, *lasting, hiccup, restart_agent, reboot]

    def _expect(self, holds, what):
        assert holds, f"{what}\n{self.log}\n{self.world.describe()}\nstock {self.stock.describe()}"

    def _check_takeover(self, router):
        leader = self.world.leader
        if not any((who, fault) == (leader, "drain") for _, who, fault, _ in self.log):
            was_dead = leader is None or leader.agent.started > self.world.now - RESTART_TIME
            self._expect(was_dead and not self.world.mesh.led_by_device, "replaced a leader that lives")
            self._expect(router.settings.take_leadership, "took the lead without the setting")
        stock = self.stock
        stock.after(self.world.now - stock.now, lambda: stock.re_form(stock.mesh, router.rloc16, WEIGHT))

    def _cut_off(self):
        """The controllers that miss a device which they would have reached through stock routers."""
        pairs = list(zip(self.world.routers, self.stock.routers, strict=True))
        return [
            kind
            for kind in KINDS
            if any(
                self._stock_reaches(kind, twin) and not self.world.reaches(kind, near) for near, twin in pairs
            )
        ]

    def _stock_reaches(self, kind, near):
        """NetworkManager 1.42 follows the last advertisement, which is chance unless any router would do."""
        return self.stock.reaches("networkmanager 1.52" if kind == "networkmanager 1.42" else kind, near)

    def _is_as_stock_would_leave_it(self, working):
        """With no service left to outrank a failed router, the twin is spared only by luck or renumbering."""
        prefix = self.world.mesh.favoured
        routes = {
            key: route for key, route in self.world.table.items() if prefix and key[0].subnet_of(prefix)
        }
        forwarding = [router for router in working if router.forwarding == "on"]
        is_lowered = any(Preference.LOW in router.preferences for router in forwarding)
        is_raised = any(
            router not in forwarding and (key.prefixlen > 64 or route.preference is Preference.HIGH)
            for (key, router), route in routes.items()
        )
        return not (is_lowered or is_raised)

    def _beyond_help(self):
        """The controllers that one of the limits in docs/failover.md may cut off now."""
        world = self.world
        working = [router for router in world.routers if router.routes and router.is_on_lan]
        high_on_mesh = {node for node, rank in world.mesh.routes.items() if rank is Preference.HIGH}
        if high_on_mesh - {router.rloc16 for router in working}:
            return set(KINDS)
        if world.mesh.leaderless_since and not world.mesh_choices:  # A route lowered for a fault is frozen.
            return set(KINDS)
        able = [r for r in working if r.core and r.forwarding == "on" and r.core.standing.serves]
        if not able and any(router.forwarding == "not in" for router in working):  # Nobody can test that.
            return set(KINDS)
        if not able and self._is_as_stock_would_leave_it(working):
            return set(KINDS)
        kinds = set()
        for (prefix, router), route in world.table.items():
            if router not in working and route.preference is Preference.HIGH:
                kinds |= set(KINDS)
            if router not in working and prefix.prefixlen == SPECIFIC_LENGTHS[-1]:
                kinds |= set(KINDS[2:])
        return kinds

    def _check_no_worse(self):
        cut_off = set(self._cut_off())
        self.met_the_limit |= bool(cut_off)
        self._expect(
            cut_off <= self._beyond_help(), f"stock routers reach a device, and we do not: {cut_off}"
        )
        self._expect(self.world.mesh.weight <= WEIGHT + MAX_WEIGHT_GAIN, "the weight has crept up")

    def _check_whole(self):
        world = self.world
        self._wait(CALM)
        for router in world.routers:
            if not _is_well(router):
                self._befall(router, mend)
        self._wait(200)
        self._expect(world.delivers(), "packets are lost")
        for router in world.routers:
            self._expect(Preference.HIGH not in router.preferences, "a router idles at high")
            router.stop_service()
        self._wait(10)
        for router in world.routers:
            router.hand_back(keep_prefix=False)
        self._wait(2)
        for _, router, fault, _ in self.log:
            if fault in ("damage_record", "fill_disk"):  # Builds differ in their weight, so doubt leaves it.
                router.agent.settings["leaderweight"] = str(WEIGHT)
        self._expect(all(router.agent.is_stock for router in world.routers), "a setting was not given back")


def _is_well(router):
    is_drained = router.core is not None and router.core.memory.draining
    return router.is_on_lan and router.agent is not None and router.forwarding == "on" and not is_drained


# The faults. Each gets a router, of either home, and a number from 0 to 1.


def cut_power(router, chance):
    router.power_off()


def reboot(router, chance):
    router.power_off()
    router.world.after(2 + 8 * chance, lambda: router.powered or router.power_on())


def pull_cable(router, chance):
    router.cable = False


def split_lan(router, chance):
    router.segment = 1


def hiccup(router, chance):
    router.segment = 1
    router.world.after(0.5 + 5.5 * chance, lambda: setattr(router, "segment", 0))


def pull_dongle(router, chance):
    router.kill_agent()


def restart_agent(router, chance):
    router.kill_agent()
    router.world.after(1 + 4 * chance, router.start_agent)


def stop_forwarding(router, chance):
    """Nobody can test the way out through another vendor's router, nor the way in without a partner."""
    ways = ["off", "not out", "not in"]
    if router.world.home[router.number - 1] == "stock":
        ways = ["off" if len(router.world.home) == 2 else "on"]  # Only one router's way in can be tested.
    elif router.world.home != ("service", "service"):
        ways = ["off", "not out"]
    router.forwarding = ways[int(chance * len(ways))]


def drain(router, chance):
    """As the command, which refuses unless a partner can take over. The twin's user stops its routing."""
    if router.core and any(partner.serves for partner in router.core.heard):
        router.drain()
        router.world.twin.routers[router.number - 1].agent.change("br", "disable")


def restart_service(router, chance):
    router.stop_service()
    router.world.after(8, router.start_service)


def crash_service(router, chance):
    router.kill_service(hands_back=chance < 0.7)
    router.world.after(3, router.start_service)


def freeze(router, chance):
    router.freeze(0.5 + 7.5 * chance)


def rename(router, chance):
    router.host_name += "x"
    restart_service(router, chance)


def fill_disk(router, chance):
    router.disk_full = True


def damage_record(router, chance):
    router.record = router.record and router.record[: int(len(router.record) * chance)]
    crash_service(router, chance)


def mend(router, chance):
    if router.agent is None and chance > 0.5:
        router.world.give_new_rloc16(router)
    router.segment, router.forwarding = 0, "on"
    if not router.powered:
        router.power_on()
    if not router.cable:
        router.cable = True
        router.world.solicit(router)
    router.start_agent()
    router.drain(False)
    if router.is_foreign:
        router.agent.change("br", "enable")


def _outcome(storm, seed):
    """In a copy of the process, so that each kind of home need settle only once."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        storm.run(seed)
    except Exception as error:
        print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
        os._exit(1)
    os._exit(AT_THE_LIMIT if storm.met_the_limit else 0)


def main(first, last):
    seeds = range(first, last + 1)
    storms = {home: Storm(*home) for home in {home_of(seed) for seed in seeds}}
    gc.freeze()
    gc.disable()  # Each seed's process is short-lived.
    outcomes = {seed: _outcome(storms[home_of(seed)], seed) for seed in seeds}
    failed = [seed for seed, outcome in outcomes.items() if outcome not in (0, AT_THE_LIMIT)]
    at_the_limit = list(outcomes.values()).count(AT_THE_LIMIT)
    print(f"{at_the_limit} seeds were worse than stock only within the documented limits")
    print(f"{len(seeds) - len(failed)} seeds passed, {len(failed)} failed: {failed}", flush=True)
    os._exit(bool(failed))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
