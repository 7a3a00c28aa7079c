"""What happens to a home. Each story starts in a new one, and measures one event after another."""

import contextlib
import time

from hw.outage.figures import Measurement

# A mesh re-forms 120 s after its leader's death, and stock routers register devices again after that.
LONG = 200
SHORT = 75
LONGEST = 300  # A dead router's registrar stays in Network Data until the leader frees its router ID.


class Recorder:
    def __init__(self, home, setup, save):
        self.home = home
        self.setup = setup
        self._save = save

    @contextlib.contextmanager
    def measure(self, event, victim, seconds, children=None):
        """Record from the start of the block until `seconds` after its end."""
        controllers = self.home.controllers
        children = self.home.children_of(victim) if children is None else children
        starts = [controller.now - 1 for controller in controllers]
        yield
        time.sleep(seconds + 2)
        for controller, start in zip(controllers, starts, strict=True):
            rows = controller.seconds(start)
            self._save(Measurement.of(event, self.setup, controller.kind, rows, children))

    def cut(self, event, router):
        with self.measure(event, router, LONG):
            router.power_off()

    def bring_back(self, router):
        with self.measure("a router returns", router, SHORT, children=[]):
            self.home.power_on(router)


def leader_loses_power(recorder):
    home = recorder.home
    leader = home.leader
    recorder.cut("the leader loses power", leader)
    recorder.bring_back(leader)
    if not home.stock:
        home.wait_well()
        recorder.cut("then the survivor loses power", home.other_than(leader))


def other_loses_power(recorder):
    home = recorder.home
    other = home.other_than(home.leader)
    if not home.stock:
        assert other.status()["failover"]["carrying"], "the router that does not lead carries the traffic"
    recorder.cut("the other router loses power", other)
    recorder.bring_back(other)


def clean_shutdown(recorder):
    home = recorder.home
    leader = home.leader
    with recorder.measure("the leader is shut down", leader, LONG):
        if not home.stock:
            assert leader.stop() == 0
        leader.agent.stop()
        leader.power_off()


def agents_restart(recorder):
    home = recorder.home
    for router in home.routers:
        with recorder.measure("an agent restarts", router, SHORT):
            router.agent.restart()


def cable_is_pulled(recorder):
    home = recorder.home
    for router in reversed(home.routers):
        with recorder.measure("a LAN cable is pulled", router, SHORT):
            router.cable.off()
        with recorder.measure("the cable is put back", router, SHORT):
            router.cable.on()


def lan_is_split(recorder):
    """A router is cut off and its link stays up, as behind a switch that has lost its uplink."""
    home = recorder.home
    network = home.bench.network
    for router in reversed(home.routers):
        port = network.port(router.machine.host)
        with recorder.measure("the LAN is split", router, SHORT):
            network.switch.run("ip", "link", "set", port, "nomaster")
        with recorder.measure("the LAN is whole again", router, SHORT):
            network.switch.run("ip", "link", "set", port, "master", "lan0")


def dongle_is_pulled(recorder):
    home = recorder.home
    other = home.other_than(home.leader)
    with recorder.measure("a dongle is pulled", other, LONG):
        other.dongle.unplug()


def drain_and_power_off(recorder):
    home = recorder.home
    leader = home.leader
    children = home.children_of(leader)
    with recorder.measure("the leader is drained", leader, 0):
        leader.cli("drain", timeout=240)
    with recorder.measure("power off after drain", leader, LONG, children):
        leader.power_off()


def hub_loses_power(recorder):
    home = recorder.home
    hub = home.routers[0]
    assert home.leader is hub
    recorder.cut("the hub leads, and loses power", hub)
    with recorder.measure("the hub returns", hub, SHORT, children=[]):
        home.power_on(hub)


def added_router_loses_power(recorder):
    added = recorder.home.routers[1]
    with recorder.measure("the router added later loses power", added, LONGEST):
        added.power_off()


def hub_restarts(recorder):
    hub = recorder.home.routers[0]
    with recorder.measure("the hub restarts", hub, SHORT):
        hub.agent.restart()


HUB_STORIES = {"hub_dies": hub_loses_power, "pi_dies": added_router_loses_power, "hub_restarts": hub_restarts}

STORIES = {
    "leader": leader_loses_power,
    "other": other_loses_power,
    "shutdown": clean_shutdown,
    "restart": agents_restart,
    "cable": cable_is_pulled,
    "split": lan_is_split,
    "dongle": dongle_is_pulled,
    "drain": drain_and_power_off,
}
