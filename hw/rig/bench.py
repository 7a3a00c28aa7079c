"""What a scenario sees of a bench, whichever kind it is."""

import contextlib
import functools
import secrets
import shutil
import subprocess
import time
from ipaddress import IPv6Network

import pytest

from hw.rig.device import Device
from hw.rig.hosts import KINDS


class Bench(contextlib.ExitStack):
    """One scenario's routers, devices and LAN. Each is set up when it is first asked for.

    A kind of bench supplies `_new_device`, `_new_router`, `_new_lan` and `controller`, which skip if it
    has no more.
    """

    simulated = False
    channel = None
    controller_kinds = KINDS
    radio_capture = None

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.routers, self.devices = [], []
        self.prefix = IPv6Network((b"\xfd" + secrets.token_bytes(5) + b"\0\1" + bytes(8), 64))
        self._suffix = secrets.token_hex(3)
        self._dataset = self._network_key = None

    def name(self, stem):
        """A name that no cache on the LAN knows from an earlier scenario."""
        return f"{stem}-{self._suffix}"

    @functools.cached_property
    def leader(self):
        """Forms the network, and stands in for the border router that gives devices routable addresses."""
        leader = self.device(attach=False)
        self._dataset = leader.form(self.channel)
        self._network_key = leader.value("networkkey")
        (self.folder / "network-key.txt").write_text(self._network_key + "\n")
        leader.cli(f"prefix add {self.prefix} paros med")
        leader.cli("netdata register")
        return leader

    @property
    def dataset(self):
        return self.leader and self._dataset

    @functools.cached_property
    def lan(self):
        return self._new_lan()

    def device(self, role="child", attach=True):
        dataset = self.dataset if attach else None
        console, power = self._new_device(f"device{len(self.devices) + 1}")
        self.callback(console.close)
        device = Device(console, power)
        self.devices.append(device)
        console.connect()
        self._prepare(device)
        if attach:
            device.attach(dataset, role)
        return device

    def router(self, link="rcp", config="", flags=(), start=True, join=True, wait=True):
        router = self._new_router(link)
        router.config, router.flags = config, flags
        self.routers.append(router)
        if router.agent:
            router.agent.start()
        if start:
            dataset = self.dataset if join and link != "none" else None
            router.start()
            if dataset:
                router.join(dataset)
                if wait:
                    router.wait_published()
        return router

    def tshark(self, display_filter, *fields):
        """The fields of each matching radio frame so far, decrypted."""
        if not (self.radio_capture and shutil.which("tshark")):
            pytest.skip("needs tshark and a radio capture")
        time.sleep(0.3)  # A capture is written in batches.
        key = f'uat:ieee802154_keys:"{self._network_key}","1","Thread hash"'
        command = ["tshark", "-r", self.radio_capture, "-o", key, "-o", f"6lowpan.context1:{self.prefix}"]
        command += ["-d", "udp.port==61631,coap", "-Y", display_filter, "-T", "fields"]
        command += [f"-e{field}" for field in fields or ["frame.number"]]
        result = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert result.returncode == 0 or "cut short" in result.stderr, result.stderr
        return [line.split("\t") for line in result.stdout.splitlines()]

    def check_health(self):
        for router in self.routers:
            router.check_health()

    def save_state(self):
        """After a failure, ask every part that still answers how it is."""
        failures = (AssertionError, OSError, subprocess.SubprocessError)
        for router in self.routers:
            with contextlib.suppress(*failures):
                router.save_state()
        for device in self.devices:
            with contextlib.suppress(*failures):
                for command in ("state", "ipaddr", "netdata show", "srp client host", "srp client service"):
                    device.cli(command, timeout=3)

    def _prepare(self, device):
        """Give a device its factory settings."""

    def _capture(self, machine, interface):
        """Record mDNS and replication, where the machine can."""
        if machine.has("dumpcap"):
            wanted = "udp port 5353 or udp port 15353 or (tcp and not port 22)"
            with (self.folder / "lan.pcapng").open("wb") as capture:
                command = ["dumpcap", "-q", "-i", interface, "-f", wanted, "-w", "-"]
                process = machine.spawn(*command, stdout=capture)
            self.callback(process.stop)
