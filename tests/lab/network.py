"""A LAN of test hosts. Each has its own network, /run, host name and, on request, D-Bus and Avahi.

The namespaces are anonymous, so tests can run side by side and nothing is left behind. None has a route
to the machine's own interfaces.
"""

import contextlib
import ctypes
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.lab.needs import SEARCH_PATH, need_namespaces, need_programs
from tests.lab.process import Process

CLONE_NEWNET = 0x40000000
CHECKOUT = Path(__file__).resolve().parents[2]

AVAHI_CONFIGURATION = """\
[server]
host-name={name}
use-ipv4=yes
use-ipv6=yes
ratelimit-interval-usec=1000000
ratelimit-burst=1000
deny-interfaces=lo,wpan0
{extra}
[wide-area]
enable-wide-area=no
[publish]
publish-hinfo=no
publish-workstation=no
"""


class Host:
    def __init__(self, name, folder):
        self.name = name
        self.folder = folder / name
        self.folder.mkdir(parents=True)
        self.ipv4 = self.ipv6 = self.dbus = self.avahi = None
        self._processes = []
        setup = (
            f"mount -t tmpfs tmpfs /run && mkdir /run/dbus && echo {name} >/proc/sys/kernel/hostname"
            " && echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad"
            " && ip link set lo up && echo ready && exec cat"
        )
        command = ["unshare", "--net", "--mount", "--uts", "sh", "-c", setup]
        self._holder = Process(command, self.folder / "namespaces.log", stdin=subprocess.PIPE)
        self._holder.wait_for("ready")

    @property
    def pid(self):
        """A process in this host's namespaces. Its files are under /proc/PID/root."""
        return self._holder.pid

    def command(self, *command):
        """The command line that runs `command` on this host."""
        return ["nsenter", "-t", str(self.pid), "--net", "--mount", "--uts", *map(str, command)]

    def run(self, *command, check=True, timeout=60, **options):
        options.setdefault("env", {**os.environ, "PATH": SEARCH_PATH})
        result = subprocess.run(
            self.command(*command), capture_output=True, text=True, timeout=timeout, **options
        )
        assert not (check and result.returncode), f"{command} on {self.name}: {result.stdout}{result.stderr}"
        return result

    def spawn(self, *command, label=None, **options):
        """Start a program, which is killed when the host closes."""
        log = self.folder / f"{len(self._processes)}-{label or Path(str(command[0])).name}.log"
        process = Process(self.command(*command), log, **options)
        self._processes.append(process)
        return process

    def spawn_module(self, module, *arguments, env=None, **options):
        """Start one of the checkout's Python modules, such as a stand-in under `tests`."""
        env = {"PYTHONPATH": str(CHECKOUT), **(env or {})}
        return self.spawn(sys.executable, "-m", module, *arguments, label=module, env=env, **options)

    def call(self, function, *arguments):
        """Call `function` in this host's network namespace. Sockets that it opens stay there."""

        def inside():
            with open(f"/proc/{self.pid}/ns/net") as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                    raise OSError(ctypes.get_errno(), "setns")
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def start_dbus(self):
        need_programs("dbus-daemon")
        self.run("rm", "-f", "/run/dbus/system_bus_socket")
        self.dbus = self.spawn("dbus-daemon", "--system", "--nofork", "--nopidfile", "--print-address")
        self.dbus.wait_for("unix:path")
        return self.dbus

    def start_avahi(self, extra="", host_name=None):
        """Start Avahi with Debian's settings; `extra` adds lines to its [server] section."""
        need_programs("avahi-daemon", "avahi-browse")
        if not (self.dbus and self.dbus.running):
            self.start_dbus()
        configuration = self.folder / "avahi-daemon.conf"
        configuration.write_text(AVAHI_CONFIGURATION.format(name=host_name or self.name, extra=extra))
        self.avahi = self.spawn("avahi-daemon", "-f", configuration, "--no-chroot", "--no-rlimits")
        self.avahi.wait_for("startup complete")
        return self.avahi

    def close(self):
        for process in [*reversed(self._processes), self._holder]:
            process.kill()


class Network(contextlib.AbstractContextManager):
    """Hosts on one bridge. Host number N has 10.77.0.N/24 and fd77::N/64 on `eth0`."""

    def __init__(self, folder):
        need_namespaces()
        self.folder = folder
        self.hosts = []
        self.switch = Host("switch", folder)
        self._bridges = set()

    def host(self, name, avahi=False, connected=True):
        host = Host(name, self.folder)
        self.hosts.append(host)
        if connected:
            host.ipv4, host.ipv6 = self.connect(host)
        if avahi:
            host.start_avahi()
        return host

    def connect(self, host, segment=0):
        """Give `host` the interface `eth<segment>` on that segment's bridge, and return its addresses."""
        number, bridge, interface = self.hosts.index(host) + 1, f"lan{segment}", f"eth{segment}"
        port = self.port(host, segment)
        steps = []
        if bridge not in self._bridges:
            self._bridges.add(bridge)
            steps += [f"link add {bridge} type bridge mcast_snooping 0", f"link set {bridge} up"]
        steps += [
            f"link add {port} type veth peer name {interface} netns {host.pid}",
            f"link set {port} master {bridge} up",
        ]
        self.switch.run("ip", "-batch", "-", input="\n".join(steps))
        ipv4, ipv6 = f"10.77.{segment}.{number}", f"fd77:{segment}::{number}".replace(":0::", "::")
        steps = [f"address add {ipv4}/24 dev {interface}", f"address add {ipv6}/64 dev {interface}"]
        host.run("ip", "-batch", "-", input="\n".join([*steps, f"link set {interface} up"]))
        return ipv4, ipv6

    def port(self, host, segment=0):
        """The switch's end of a host's cable."""
        return f"port{segment}-{self.hosts.index(host) + 1}"

    def __exit__(self, *_):
        for host in [*self.hosts, self.switch]:
            host.close()
