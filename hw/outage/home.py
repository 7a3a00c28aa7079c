"""A home to measure in: border routers that run otbr-agent, registered devices, and controllers."""

import time

from hw.outage.controllers import Controller
from hw.rig import Service, eventually

# What runs beside otbr-agent: nothing, or the service with this configuration.
SETUPS = {"stock": None, "defaults": "", "take_leadership": "[failover]\ntake_leadership = true\n"}
DONGLE = "dongle"  # The service with its defaults and a dongle of its own. There is no agent.
# Homes in which a stock agent stands for a hub that its owner cannot change. The other router is added later.
HUB_HOMES = {
    "lone_hub": ("stock",),
    "two_stock": ("stock", "stock"),
    "hub_and_pi": ("stock", "defaults"),
    "hub_and_dongle": ("stock", DONGLE),
}
POLL_PERIOD = 400  # Milliseconds, of the sleepy devices.

_CALM = 8  # Seconds in which all must be well before an event.
_SERVICE_SETTLING = 50  # Failover trusts a router only when it has been attached for a while.


class Home:
    """The first router forms the network and leads it. Each router has one sleepy child.

    `setup` names one of SETUPS for all routers, or is a sequence with one for each, which may also be DONGLE.
    With `added_later`, the devices register while the first router is alone, and only that has a child.
    With `last_leads`, the last router takes the lead once LAN hosts have heard of the first.
    `kinds` are those of the controllers; by default all that the bench has.
    Without `well`, it may be a home in which controllers do not reach the devices.
    """

    def __init__(
        self,
        bench,
        setup,
        routers=2,
        mesh_routers=2,
        children=0,
        prepare=lambda router: None,
        added_later=False,
        last_leads=False,
        kinds=None,
        well=True,
    ):
        self.bench = bench
        self.devices = {}  # By host name.
        self.routers = []
        self.ours = []  # The routers that run the service.
        self._gateway = None
        for name in [setup] * routers if isinstance(setup, str) else setup:
            self.new_router(name)
        self._gateway = bench.network.host("gateway") if bench.simulated else None
        for router in self.routers:
            prepare(router)
            self._route_to_gateway(router)
        self._machines = {kind: bench.controller(kind) for kind in kinds or bench.controller_kinds}

        self.dataset = self.form(self.routers[0].agent)
        first = self.routers[:1] if added_later else self.routers
        self._bring_up(first)
        if last_leads:
            self._wait_services(first)
            self._move_lead(self.routers[-1].agent)
        for router in first:
            if router.agent:
                self.add_device(f"child-of-{router.name}", "sleepy", parent=router.agent)
        for number in range(mesh_routers):
            self.add_device(f"mesh-router{number + 1}", "router")
        for number in range(children):
            self.add_device(f"child{number + 1}", "child")
        self._wait_services(first)
        for host, device in self.devices.items():
            device.routable_addresses()
            device.register(host, Service(host))
        if added_later:
            self._bring_up(self.routers[1:])
            self._wait_services(self.routers)

        self.controllers = []
        self.watch()
        time.sleep(max(0.0, self._started + _SERVICE_SETTLING - time.monotonic()))
        if well:
            self.wait_well()

    @property
    def stock(self):
        return not self.ours

    @property
    def leader(self):
        """The border router that leads the mesh, or None."""
        return next((r for r in self.routers if r.agent and r.agent.cli("state") == ["leader"]), None)

    def new_router(self, setup):
        """A router that has power, and is not on the mesh yet."""
        link, config = ("rcp", "") if setup == DONGLE else ("otbr", SETUPS[setup])
        router = self.bench.router(link, config=config or "", start=False)
        self._route_to_gateway(router)
        self.routers.append(router)
        if config is not None:
            self.ours.append(router)
        return router

    def attach(self, agent):
        agent.cli("routerselectionjitter 1")  # Only to save time in setting up.
        agent.attach(self.dataset)
        self._wait_router(agent)
        agent.cli("routerselectionjitter 120")

    def watch(self):
        """Let the controllers begin anew, with the devices that there are now."""
        for controller in self.controllers:
            controller.stop()
        self.controllers = [Controller(kind, host, self.devices) for kind, host in self._machines.items()]

    def other_than(self, router):
        return next(other for other in self.routers if other is not router)

    def children_of(self, router):
        """The host names of the sleepy devices whose parent is `router`."""
        if not router.agent:
            return []
        parent = int(router.agent.cli("rloc16")[0], 16)
        return [host for host, device in self.devices.items() if device.rloc16 & 0xFC00 == parent]

    def wait_well(self, timeout=240):
        def troubled():
            latest = {controller.kind: controller.seconds(-1) for controller in self.controllers}
            return f"every controller to reach every device: {latest}"

        eventually(lambda: all(c.all_well(_CALM) for c in self.controllers), timeout, troubled)

    def power_on(self, router):
        if router in self.ours:
            router.power_on()
        else:
            router.power.on()
            router.agent.start()
        self._route_to_gateway(router)

    def _bring_up(self, routers):
        for router in routers:
            if router.agent and router is not self.routers[0]:
                self.attach(router.agent)
        for router in routers:
            if router in self.ours:
                router.start()
            if not router.agent:
                router.join(self.dataset)
        self._started = time.monotonic()

    def _wait_services(self, routers):
        ours = [router for router in routers if router in self.ours]
        for router in ours:
            router.wait_routine(partners=len(ours) - 1)
            if ours == routers:  # Beside a stock registrar, the service need not publish.
                router.wait_published()

    def _route_to_gateway(self, router):
        """What DHCP does on a bench."""
        if self._gateway:
            router.machine.run("ip", "route", "replace", "default", "via", self._gateway.ipv4)

    def _move_lead(self, agent):
        (weight,) = agent.cli("leaderweight")
        for router in self.routers:
            router.agent.cli("routerselectionjitter 1")
        for command in (f"leaderweight {int(weight) + 1}", "state leader", f"leaderweight {weight}"):
            agent.cli(command)
        partition = agent.cli("partitionid")
        for router in self.routers:
            eventually(lambda r=router: r.agent.cli("partitionid") == partition, what="one partition")
            self._wait_router(router.agent)
            router.agent.cli("routerselectionjitter 120")
        self._started = time.monotonic()

    def form(self, agent, *settings):
        """Make a new network, and return its dataset. `settings` are commands that change that."""
        commands = ["dataset init new"]
        if self.bench.channel:
            commands.append(f"dataset channel {self.bench.channel}")
        for command in (*commands, *settings, "dataset commit active", "ifconfig up", "thread start"):
            agent.cli(command)
        self._wait_router(agent)
        return agent.cli("dataset active -x")[0]

    def _wait_router(self, agent):
        eventually(lambda: agent.cli("state")[0] in ("router", "leader"), what="otbr-agent to be a router")

    def add_device(self, stem, role, parent=None, dataset=None):
        device = self.bench.device(attach=False)
        device.configure(dataset or self.dataset, role)
        if role == "sleepy":
            device.cli(f"pollperiod {POLL_PERIOD}")
        if parent:
            device.cli(f"macfilter addr add {parent.cli('extaddr')[0]}")
            device.cli("macfilter addr allowlist")
        device.start()
        device.wait_attached()
        device.cli("macfilter addr disable")
        device.cli("macfilter addr clear")
        if role == "router":
            device.cli("routerselectionjitter 120")  # As devices are shipped.
        self.devices[self.bench.name(stem)] = device
        return device
