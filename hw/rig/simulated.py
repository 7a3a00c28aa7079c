"""A bench of OpenThread's simulation programs, with network namespaces for machines."""

import contextlib
import uuid

import pytest

from hw.rig.bench import Bench
from hw.rig.console import Console
from hw.rig.hosts import KINDS, MULTIPATH_KINDS, take_advertisements
from hw.rig.lan import Lan
from hw.rig.machine import NamespaceMachine
from hw.rig.medium import Medium
from hw.rig.router import Router
from hw.rig.simulated_agent import ContainerAgent, SimulatedAgent
from tests.lab.network import Network

_FIRMWARE = {"rcp": "ot-rcp", "ncp": "ot-ncp-ftd", "otbr": "ot-rcp"}
_SPINEL_RESET = bytes.fromhex("7e800102927e")


class SimulatedBench(Bench):
    simulated = True
    containers = False  # The agents of routers that are asked for from now on run in containers.
    debian13 = None  # The root folder of a Debian 13 with NetworkManager.

    def __init__(self, folder, programs, service):
        super().__init__(folder)
        self._programs, self._service = programs, service

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.network = stack.enter_context(Network(self.folder))
            self.medium = Medium(self.folder)
            self.push(stack.pop_all())
        self.callback(self.medium.close)
        self.radio_capture = self.medium.capture
        return self

    def program(self, name):
        if not (path := self._programs / name).is_file():
            pytest.skip(f"{name} is not in the folder of OpenThread programs")
        return path

    def machine(self, name):
        """A new host on the LAN, with no resolver of the real machine's. Avahi is not started."""
        host = self.network.host(name)
        host.run(
            "sh", "-c", ": >/run/resolv.conf; mount --bind /run/resolv.conf /etc/resolv.conf", check=False
        )
        machine = NamespaceMachine(host)
        self.callback(machine.close)
        if len(self.network.hosts) == 1:
            switch = NamespaceMachine(self.network.switch)
            self.callback(switch.close)
            self._capture(switch, "lan0")
        return machine

    @property
    def controller_kinds(self):
        return [kind for kind in KINDS if self.debian13 or kind not in MULTIPATH_KINDS]

    def controller(self, kind):
        machine = self.machine(kind)
        take_advertisements(machine, kind, self.debian13)
        return machine

    def _new_device(self, name):
        port = self.medium.add(name, self.program("ot-cli-ftd"))
        return Console(name, port.path, 115200, self.folder / f"{name}.log"), port

    def _new_lan(self):
        machine = self.machine("lan")
        machine.host.start_avahi()
        return Lan(machine)

    def _new_router(self, link):
        machine = self.machine(f"router{len(self.routers) + 1}")
        dongle = agent = None
        if link != "none":
            dongle = _Dongle(self.medium.add(machine.name, self.program(_FIRMWARE[link])))
        if link == "otbr" and self.containers:
            agent = ContainerAgent(
                machine, self.program("otbr-agent-no-dbus"), self.program("ot-ctl"), dongle
            )
        elif link == "otbr":
            agent = SimulatedAgent(machine, self.program("otbr-agent"), self.program("ot-ctl"), dongle)
        machine.host.start_avahi()
        router = Router(self, machine, self._service, link, _Power(machine, dongle), dongle, agent)
        router.cable = _Cable(self.network, machine.host)
        return router


class _Cable:
    def __init__(self, network, host):
        self._switch, self._port = network.switch, network.port(host)

    def off(self):
        self._switch.run("ip", "link", "set", self._port, "down")

    def on(self):
        self._switch.run("ip", "link", "set", self._port, "up")


class _Dongle:
    def __init__(self, port):
        self.path = port.path
        self.unplug, self.plug, self.noise = port.off, port.on, port.to_host
        self.mute = port.mute
        self._port = port

    def reset(self):
        """The firmware restarts behind the host's back, and the port stays."""
        self._port.to_firmware(_SPINEL_RESET)


class _Power:
    def __init__(self, machine, dongle):
        self._machine, self._dongle = machine, dongle

    def off(self):
        host = self._machine.host
        self._machine.freeze_all()  # Nothing may react to the first of these steps.
        host.run("ip", "link", "set", "eth0", "down")  # So that no connection is closed politely.
        self._machine.kill_all()
        if self._dongle:
            self._dongle.unplug()
        host.avahi.kill()
        host.dbus.kill()
        host.run("ss", "--kill", "--tcp", "--all", check=False)

    def on(self):
        host = self._machine.host
        host.run("rm", "-rf", "/run/avahi-daemon")
        boot_id = host.folder / f"boot-{uuid.uuid4()}"
        boot_id.write_text(boot_id.name.removeprefix("boot-") + "\n")
        host.run("mount", "--bind", boot_id, "/proc/sys/kernel/random/boot_id")
        host.run("ip", "link", "set", "eth0", "up")
        host.run("ip", "address", "replace", f"{host.ipv6}/64", "dev", "eth0")
        if self._dongle:
            self._dongle.plug()
        host.start_avahi()
