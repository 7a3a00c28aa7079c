"""The Avahi back end against the real daemon."""

import asyncio
import contextlib
import os
import signal

import pytest

from otbr_srpl.mdns.avahi import Avahi
from otbr_srpl.mdns.avahi_config import AvahiConfig
from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.wire.codes import TYPE_PTR, TYPE_TXT
from tests.lab.browser import AvahiWatcher
from tests.lab.device import Device, matter_service
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.mdns.lab import advertising, mdns, start_router, wait_answering, wait_state
from tests.mdns.simulation import HOST, device, name, records_of

ALONE = {"replication": {"enabled": False}}
long_run = pytest.mark.skipif(not os.environ.get("OTBR_SRPL_LONG_TESTS"), reason="set OTBR_SRPL_LONG_TESTS=1")


def zone(host):
    """The lines of avahi-daemon's own list of what it publishes."""
    daemon = host.avahi
    start = len(daemon.output)
    daemon.popen.send_signal(signal.SIGUSR1)
    eventually(lambda: ";;; CACHE DUMP" in daemon.output[start:])
    return daemon.output[start:].partition(";;; CACHE DUMP")[0].splitlines()


def served_by_avahi(router, tap, *devices):
    wait_answering(router, "avahi")
    for each in devices:
        eventually(lambda d=each: any(line.startswith(f"{d.name}.local") for line in zone(router.host)))
        tap.wait_addresses(each)


def test_avahi_and_dbus_may_come_late_and_restart(network, tap):
    host = network.host("router")
    router = Router(host, "--link", "none", "--mdns", "avahi", config=ALONE).start()
    watcher = AvahiWatcher(network.host("controller"), "_matter._tcp")
    devices = []

    def register():
        devices.append(Device.matter(len(devices) + 1))
        devices[-1].register(router)

    register()
    tap.wait_addresses(devices[0])
    assert "built-in responder answers" in mdns(router)["problem"]
    host.start_avahi()
    served_by_avahi(router, tap, *devices)

    host.avahi.kill()
    wait_answering(router, "builtin")
    register()
    tap.wait_addresses(devices[0])
    host.run("rm", "-f", "/run/avahi-daemon/pid")
    host.start_avahi()
    served_by_avahi(router, tap, *devices)

    host.dbus.kill()
    wait_answering(router, "builtin")
    register()
    host.avahi.stop()
    host.start_avahi()
    served_by_avahi(router, tap, *devices)
    eventually(lambda: len(watcher.instances) == 3)
    assert (watcher.removals, mdns(router)["problem"]) == ([], None)
    router.stop()


def test_auto_follows_avahi(network, tap):
    host = network.host("router")
    host.start_dbus()
    router = Router(host, "--link", "none", config=ALONE).start()
    lamp = Device.matter(1)
    lamp.register(router)
    tap.wait_addresses(lamp)
    assert [mdns(router)[key] for key in ("backend", "problem", "unicast_queries")] == ["builtin", None, True]
    host.start_avahi()
    served_by_avahi(router, tap, lamp)
    assert [mdns(router)[key] for key in ("backend", "problem", "unicast_queries")] == ["avahi", None, False]
    host.avahi.stop()
    eventually(lambda: mdns(router)["backend"] == "builtin")
    tap.wait_addresses(lamp)


def test_a_new_host_name_and_a_new_address_disturb_nothing(network, tap):
    router = start_router(network, "router", "avahi", replicating=True)
    host, first, second = router.host, Device.matter(1), Device.matter(2)
    own = AvahiWatcher(network.host("controller"), "_srpl-tls._tcp")
    first.register(router)
    served_by_avahi(router, tap, first)
    host.run("avahi-set-host-name", "renamed")
    host.avahi.wait_for("startup complete. Host name is renamed.local")
    served_by_avahi(router, tap, first)

    host.run("ip", "-batch", "-", input="link set eth0 down\naddress flush dev eth0")
    first.addresses = ["fd11:22::77"]
    first.register(router)
    second.register(router)
    assert "waits for a LAN" in wait_state(router, second, "waiting")["problem"]
    tap.packets.clear()
    steps = "address add 10.77.0.99/24 dev eth0\naddress add fd77::99/64 dev eth0\nlink set eth0 up"
    host.run("ip", "-batch", "-", input=steps)
    served_by_avahi(router, tap, first, second)
    eventually(lambda: any(packet.message.is_response and packet.stamps for packet in tap.about(first.name)))
    (label,) = eventually(lambda: own.instances)
    eventually(lambda: (found := own.resolve(label)) and "10.77.0.99" in found.addresses)
    router.stop()
    own.wait_gone(label)


def test_a_large_host_is_served_and_a_clash_with_avahis_own_name_is_seen(network, tap):
    router = start_router(network, "router", "avahi")
    services = [matter_service(1, fabric)._replace(subtypes=["_a", f"_I{fabric}"]) for fabric in range(16)]
    long_text = ServiceRequest("long", "_test._udp", 1, [f"k{n}=" + "v" * 250 for n in range(8)])
    hub, namesake = Device("hub", services=[*services, long_text]), Device("router")
    hub.register(router)
    namesake.register(router)
    wait_state(router, hub, "advertised")
    eventually(lambda: sum("_matter._tcp" in line for line in zone(router.host)) == 16 * 5 + 1)
    ((_, answer),) = eventually(lambda: tap.ask("_I15._sub._matter._tcp.local", TYPE_PTR))
    assert [record.rtype for record in answer.answers].count(TYPE_PTR) == 1
    assert "Avahi cannot carry a record of long._test" in advertising(router, hub)["problem"]
    assert any(len(r.rdata) > 2000 for p in tap.about("long") for r in p.records if r.rtype == TYPE_TXT)
    wait_state(router, namesake, "conflict")


def test_an_avahi_that_keeps_the_port_to_itself_is_named(network):
    host = network.host("router")
    host.start_avahi("disallow-other-stacks=yes")
    router = Router(host, "--link", "none", config=ALONE).start()
    lamp = Device.matter(1)
    lamp.register(router)
    assert "disallow-other-stacks=no" in wait_state(router, lamp, "waiting")["problem"]
    assert "disallow-other-stacks=no" in mdns(router)["problem"]


class Publisher:
    def __init__(self):
        self.wanted, self.refused = {}, []
        self.avahi = Avahi(lambda: list(self.wanted), self._records, lambda: None, self.refused.append)
        self.avahi.set_interfaces([1])

    def _records(self, key):
        return [record for record in self.wanted.get(key, []) if record not in self.refused]

    def set(self, key, records):
        self.wanted[key] = records
        self.avahi.changed(key)

    async def settled(self):
        async with asyncio.timeout(45):
            while not self.avahi.serving or self.avahi.counts()["pending"]:
                assert not self.avahi.problem
                await asyncio.sleep(0.001)


@contextlib.asynccontextmanager
async def publisher(host, monkeypatch, limits):
    host.start_avahi(limits)
    monkeypatch.setenv(
        "DBUS_SYSTEM_BUS_ADDRESS", f"unix:path=/proc/{host.pid}/root/run/dbus/system_bus_socket"
    )
    publishing = Publisher()
    task = asyncio.create_task(publishing.avahi.run())
    try:
        await publishing.settled()
        yield publishing
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@pytest.mark.parametrize("cycles", [100, pytest.param(5000, marks=long_run)])
async def test_adding_and_removing_leaks_no_entry_group(network, monkeypatch, cycles):
    """With room for three groups, Avahi itself would refuse after a leak."""
    host = network.host("router")
    async with publisher(host, monkeypatch, "objects-per-client-max=3\nclients-max=1") as publishing:
        for cycle in range(cycles):
            for records in (records_of(device()), records_of(device(txt=b"v=2")), []):
                publishing.set(HOST, records)
                await (publishing.settled() if cycle % 2 or not records else asyncio.sleep(0.001))
        assert publishing.avahi.counts()["entry_groups"] == 0
        assert publishing.avahi.calls > 10 * cycles // 2
        assert not any("lamp" in line for line in zone(host))


async def test_lower_limits_and_refused_records_lose_nothing_else(network, monkeypatch):
    host = network.host("router")
    limits = "objects-per-client-max=4\nentries-per-entry-group-max=3"
    async with publisher(host, monkeypatch, limits) as publishing:
        bad = device()[1].records[1]._replace(rdata=b"")
        for number in range(10):
            publishing.set(name(f"lamp{number}.local"), [bad, *records_of(device(host=b"lamp%d" % number))])
        await publishing.settled()
        assert sum(line.startswith("lamp") for line in zone(host)) == 40
        assert (set(publishing.refused), publishing.avahi.counts()["entry_groups"]) == ({bad}, 20)


@long_run
@pytest.mark.timeout(900)
def test_a_thousand_hosts_fit_the_default_limits_five_times_over(network, tap):
    router = start_router(network, "router", "avahi")
    devices = [Device.matter(number) for number in range(1, 1001)]
    for number, each in enumerate(devices):
        each.services.append(matter_service(number, fabric=0xFAB))

    def holds(count):
        status = mdns(router)
        return status["hosts"]["advertised"] == count and not status["avahi"]["pending"]

    for _ in range(5):
        for each in devices:
            each.register(router)
        eventually(lambda: holds(1000), 180)
        eventually(
            lambda: sum(line.startswith(("DE71CE", "2906C9", "0000")) for line in zone(router.host)) == 6000
        )
        tap.wait_addresses(devices[-1])
        assert mdns(router)["answering"] == "avahi"
        for each in devices:
            each.remove(router)
        eventually(lambda: holds(0), 180)
        assert mdns(router)["avahi"]["entry_groups"] == 0
    assert "warning" not in router.log.lower()


def test_avahis_settings_are_read_as_it_reads_them(tmp_path):
    path = tmp_path / "avahi-daemon.conf"
    assert AvahiConfig.read(path).serves("eth0", 6)
    path.write_text("[server]\n#allow-interfaces=eth9\nuse-ipv6=no\ndeny-interfaces=wlan0, eth1\n")
    config = AvahiConfig.read(path)
    served = [config.serves(*link) for link in (("eth0", 4), ("eth0", 6), ("eth1", 4))]
    assert (served, config.problems()) == ([True, False, False], [])
    path.write_bytes(b"\xff\ndisallow-other-stacks=yes\ndisable-publishing=Y\nenable-reflector=yes\n")
    assert len(AvahiConfig.read(path).problems()) == 3
