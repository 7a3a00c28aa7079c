"""A home on a virtual clock: routers that can suffer faults, their mesh, the LAN, and controllers on it."""

import contextvars
import itertools
import random
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.thread.otbr._routing_settings import PREFERENCES
from tests.failover.loop import VirtualLoop
from tests.failover.mesh import LEADER_TIMEOUT, LINGER, WEIGHT, Agent, Partition, RouteTable
from tests.failover.service import Service, hand_back

KINDS = ("probing", "forwarding", "networkmanager 1.42", "networkmanager 1.52")
DEVICE_RLOC16 = 0xF000

_TICK = 0.5


class Router:
    """`runs` is "service", "stock", or "replication" for a partner that has no failover."""

    def __init__(self, world, number, runs, settings):
        self.world, self.number, self.runs, self.settings = world, number, runs, settings
        self.host_name, self.identity = f"router{number}", f"{number:06x}"
        self.rloc16 = number << 10
        self.link_local = IPv6Address(f"fe80::{number}")
        self.own_prefix = IPv6Network(f"fd0{number}:0:0:1::/64")
        self.user_prefix = self.delegated = None
        self.missing = ()  # The starts of commands that its agent lacks.
        self.agent = self.service = None
        self.powered = self.cable = self.disk_full = False
        self.forwarding = "on"  # Or "off", or its firewall drops packets: "not in", "not out".
        self.segment, self.loss, self.boot = 0, world.loss, 0
        self.table = RouteTable()
        self.record = self.stored = None  # On its disk.
        self.roster = {}

    def __repr__(self):
        return self.host_name

    @property
    def name(self):
        return f"{self.host_name}-{self.identity}"

    @property
    def running_name(self):
        return self.service.name if self.service else self.name

    @property
    def core(self):
        return self.service and self.service.core

    @property
    def partition(self):
        return self.agent and self.agent.partition

    @property
    def role(self):
        return self.agent.role if self.agent else "detached"

    @property
    def is_foreign(self):
        return self.runs == "stock"

    @property
    def is_replicating(self):
        return self.powered and (self.service is not None or self.runs == "replication")

    @property
    def routes(self):
        return self.agent is not None and self.agent.routes

    @property
    def is_on_lan(self):
        return self.cable and self.segment == 0

    @property
    def forwards_in(self):
        return self.forwarding in ("on", "not out")

    @property
    def forwards_out(self):
        return self.forwarding in ("on", "not in")

    @property
    def preferences(self):
        """On the LAN and on the mesh. None is the agent's own choice."""
        return tuple(PREFERENCES.get(self.agent.settings[f"br {name}"]) for name in ("rioprf", "routeprf"))

    def reaches(self, other):
        return self.cable and other.cable and self.segment == other.segment

    def meets(self, other):
        return other is not self and self.partition is not None and self.partition is other.partition

    def loses(self):
        return self.loss > 0 and self.world.random.random() < self.loss

    def delivers_to(self, other):
        return self.reaches(other) and not (self.loses() or other.loses())

    # What befalls it

    def power_on(self, service_delay=1.0):
        self.powered = self.cable = True
        self.boot += 1
        self.table.clear()
        self.start_agent()
        if service_delay is not None:
            self.world.after(service_delay, self.start_service)

    def power_off(self):
        self.powered = self.cable = False
        self._end_service()
        self.agent = None

    def start_agent(self):
        if self.powered and not self.agent:
            self.agent = Agent(self)
            self.world.after(2.0, self.attach)
            self.world.solicit(self)
            self._look()

    def attach(self):
        if self.agent and not self.partition:
            self.agent.attach(self.world.partition_for(self))

    def kill_agent(self):
        self.agent = None
        self._look()

    def start_service(self):
        if self.powered and not self.service and self.runs == "service":
            self.service = Service(self)

    def kill_service(self, hands_back=True):
        """As under systemd, `hand-back --keep-prefix` follows."""
        self._end_service()
        if hands_back:
            self.hand_back(keep_prefix=True)

    def hand_back(self, keep_prefix):
        if self.runs == "service":
            self.world.after(0.3, lambda: self.world.loop.create_task(hand_back(self, keep_prefix)))

    def stop_service(self):
        if self.service:
            self.service.stop()

    def freeze(self, seconds):
        if self.service:
            self.service.process.frozen_until = self.world.now + seconds

    def drain(self, draining=True):
        if service := self.service:
            service.call(service.core.set_draining, draining)
            service.call(lambda: service.runner.poll())

    def _end_service(self):
        if self.service:
            self.service.process.alive = False
            self.world.ended.append(self.service)
        self.service = None

    def _look(self):
        if self.service:
            self.service.call(self.service.look)


class World:
    """The first router forms the mesh. The gateway and the controllers are on LAN segment 0."""

    def __init__(self, routers=2, seed=0, loss=0.0, has_gateway=True, **settings):
        self.loop = VirtualLoop()
        self.random = random.Random(seed)
        self.has_gateway, self.loss = has_gateway, loss
        self.partitions, self.table = [], RouteTable()
        self.takeovers, self.prefixes_in_use, self.ended = [], [], []
        self.probes = 0
        self.device_rloc16 = DEVICE_RLOC16  # Of the device that leads when no border router does.
        self.on_takeover = lambda router: None
        self.heirs = {}  # By the time at which the mesh re-formed: the RLOC16 of its new leader.
        self._ids, self._router_ids = itertools.count(1), itertools.count()
        self._context = contextvars.Context()
        kinds = ["service"] * routers if isinstance(routers, int) else routers
        self.routers = [
            Router(self, n, runs, FailoverSettings(**settings)) for n, runs in enumerate(kinds, 1)
        ]
        self.by_address = {router.link_local: router for router in self.routers}
        self.after(_TICK, self._tick)

    @property
    def now(self):
        return self.loop.now

    def start(self):
        for router in self.routers:
            router.power_on()
            self.run(8)
        self.run(50)
        return self

    def after(self, delay, function):
        self.loop.call_later(delay, function, context=self._context)

    def run(self, seconds):
        self.loop.run(seconds)

    def run_until(self, condition, limit):
        """The seconds that it took."""
        start = self.now
        while not condition():
            assert self.now < start + limit, f"not within {limit} s: {self.describe()}"
            self.run(0.05)
        return self.now - start

    def holds(self, condition, seconds):
        for _ in range(int(seconds / _TICK)):
            self.run(_TICK)
            assert condition(), self.describe()

    def describe(self):
        lines = [f"at {self.now:.1f}: {self.partitions}"]
        lines += (f"{prefix} via {router}: {route}" for (prefix, router), route in self.table.items())
        for router in self.routers:
            lines.append(f"{router} at {router.rloc16:#x} has {router.agent and router.agent.settings}")
            if core := router.core:
                verdicts = {name: watch.verdict.value for name, watch in core.watches.items()}
                lines.append(f"  {core.standing}\n  {verdicts}\n  {router.service.told[-8:]}")
        return "\n".join(lines)

    # Where packets go

    @property
    def mesh(self):
        return max(self.partitions, key=lambda partition: partition.devices)

    @property
    def leader(self):
        return next((r for r in self.routers if r.partition is self.mesh and r.role == "leader"), None)

    def host_choices(self, kind="forwarding"):
        prefix = self.mesh.favoured
        return self.table.choices(kind, prefix[-2], self.now) if prefix else []

    @property
    def mesh_choices(self):
        """Of the best routes, a device takes the nearest that it has a way to."""
        routes = self.mesh.routes
        best = [rloc16 for rloc16, preference in routes.items() if preference == max(routes.values())]
        return [router for router in self.routers if router.rloc16 in best and router.partition is self.mesh]

    def reaches(self, kind, near):
        """Whether a controller of this kind reaches a device whose nearest router is `near`, in all flows."""
        ways_in, ways_out = self.host_choices(kind), self.mesh_choices
        if near in ways_out:
            ways_out = [near]
        carry_in = (self._works(router) and router.forwards_in for router in ways_in)
        carry_out = (self._works(router) and router.forwards_out for router in ways_out)
        return bool(ways_in and ways_out) and all(carry_in) and all(carry_out)

    def delivers(self, kinds=KINDS):
        return all(self.reaches(kind, near) for kind in kinds for near in self.routers)

    def _works(self, router):
        return router.routes and router.segment == 0 and router.partition is self.mesh

    # The LAN

    def advertise(self, sender, options):
        if sender.segment == 0 and not sender.loses():
            self.table.take(sender, options, self.now)
        for router in self.routers:
            if router is not sender and sender.delivers_to(router):
                router.table.take(sender, options, self.now)

    def solicit(self, asker):
        for router in self.routers:
            if router.agent and router.reaches(asker):
                for delay in (0.0, 4.0, 8.0):
                    self.after(delay, lambda agent=router.agent: agent.advertise_soon(0.0, 3.0))

    # The mesh

    def partition_for(self, router):
        if not self.partitions:
            self.partitions.append(Partition(next(self._ids), router.rloc16, WEIGHT, devices=10))
        taken = {self.mesh.leader} if self.mesh.led_by_device else set()
        if router.rloc16 in taken:
            self.give_new_rloc16(router)
        return self.mesh

    def give_new_rloc16(self, router):
        router.rloc16 = (next(self._router_ids) % 40 + 10) << 10

    def leave(self, router):
        """Gracefully."""
        part, router.agent.partition = router.partition, None
        if part and part.leaderless_since is None:
            part.prefixes.pop(router.rloc16, None)
            part.routes.pop(router.rloc16, None)

    def split_off(self, router, devices):
        """Out of the others' range, it leads a partition of its own."""
        router.partition.devices -= devices
        self.partitions.append(Partition(next(self._ids), router.rloc16, WEIGHT, devices))
        router.agent.partition = self.partitions[-1]

    def heal(self):
        whole = self.mesh
        whole.devices = sum(partition.devices for partition in self.partitions)
        self.partitions = [whole]
        for router in self.routers:
            if router.partition:
                router.agent.partition = whole

    def take_over(self, router):
        part, weight = router.partition, int(router.agent.settings["leaderweight"])
        if part and weight > part.weight:
            self.on_takeover(router)
            self.takeovers.append(router)
            self.re_form(part, router.rloc16, weight)

    def re_form(self, part, leader, weight, led_by_device=False):
        part.id, part.leader, part.weight, part.leaderless_since = next(self._ids), leader, weight, None
        part.prefixes, part.routes, part.led_by_device = {}, {}, led_by_device

    def _tick(self):
        self.after(_TICK, self._tick)
        for part in self.partitions:
            self._keep(part)
        in_use = self.partitions and self.mesh.favoured
        if in_use and self.prefixes_in_use[-1:] != [in_use]:
            self.prefixes_in_use.append(in_use)
        for router in self.routers:
            if router.agent:
                router.agent.follow_prefixes()
            router._look()

    def _keep(self, part):
        members = [router for router in self.routers if router.partition is part]
        if not part.led_by_device and part.leader not in (router.rloc16 for router in members):
            part.leaderless_since = part.leaderless_since or self.now
            if self.now < part.leaderless_since + LEADER_TIMEOUT:
                return
            heirs = [(int(r.agent.settings["leaderweight"]), r.rloc16) for r in members if r.role == "router"]
            weight, leader = max(heirs, default=(WEIGHT - 1, self.device_rloc16))
            if self.heirs.setdefault(self.now, leader) in (rloc16 for _, rloc16 in heirs):
                leader = self.heirs[self.now]
            self.re_form(part, leader, weight, led_by_device=not heirs)
        part.leaderless_since = None
        # An agent registers again at once what it had, and adds a prefix only after a delay.
        for router in sorted(members, key=lambda router: not router.agent.publishes):
            part.seen[router.rloc16] = self.now
            router.agent.register()
        for rloc16 in [rloc16 for rloc16, seen in part.seen.items() if self.now > seen + LINGER]:
            del part.seen[rloc16]
            part.prefixes.pop(rloc16, None)
            part.routes.pop(rloc16, None)
