"""otbr-agent on a host of the simulation, set up as its own installers do it."""

import os
import sys
from pathlib import Path

import pytest

from hw.rig.agent import Agent
from otbr_srpl.thread.otbr.setup import SHARED_FOLDER

_POLICY = """\
<busconfig><policy user="root">
  <allow own_prefix="io.openthread.BorderRouter"/>
  <allow send_destination="io.openthread.BorderRouter.wpan0"/>
</policy></busconfig>
"""
# Both mounts are seen by this host alone. By default the agent keeps its settings in /var/lib/thread.
_PREPARE = """\
mount -t tmpfs tmpfs /var/lib
mkdir /var/lib/thread
mount -t tmpfs tmpfs /etc/dbus-1/system.d
cat >/etc/dbus-1/system.d/otbr-agent.conf
echo 1 >/proc/sys/net/ipv6/conf/all/forwarding
echo 2 >/proc/sys/net/ipv6/conf/eth0/accept_ra
echo 64 >/proc/sys/net/ipv6/conf/eth0/accept_ra_rt_info_max_plen
"""
# The agent fills these sets, and its installers filter what is forwarded into the mesh by them.
_FIREWALL = """\
for name in deny-src deny-src-swap allow-dst allow-dst-swap; do
    ipset create otbr-ingress-$name hash:net family inet6
done
into_mesh="ip6tables -A FORWARD -o wpan0"
$into_mesh -i wpan0 -m pkttype --pkt-type unicast -j DROP
$into_mesh -m set --match-set otbr-ingress-deny-src src -j DROP
$into_mesh -m set --match-set otbr-ingress-allow-dst dst -j ACCEPT
$into_mesh -m pkttype --pkt-type unicast -j DROP
"""
# The volume and devices of the Compose file in docs/containers.md. $0 is the host's name for the dongle.
_CONTAINER = f"""\
mkdir -p {SHARED_FOLDER} /var/lib/dev
mount -t tmpfs tmpfs /var/lib/dev
mkdir /var/lib/dev/net
for node in null random urandom net/tun; do cp -a /dev/$node /var/lib/dev/$node; done
touch /var/lib/dev/ttyACM0
mount --bind "$0" /var/lib/dev/ttyACM0
mount --rbind /var/lib/dev /dev
mount --bind {SHARED_FOLDER} /run
exec "$@"
"""
# The agent insists on making its interface. With this preloaded it takes one that is there, as ot-daemon can.
_ANY_INTERFACE = """\
#include <linux/if.h>
#include <linux/if_tun.h>
#include <linux/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>
int ioctl(int file, unsigned long request, struct ifreq *interface) {
    if (request == TUNSETIFF) interface->ifr_flags &= ~IFF_TUN_EXCL;
    return syscall(SYS_ioctl, file, request, interface);
}
"""


def launcher():
    """What must precede the agent's command line on this kernel."""
    if os.path.exists("/proc/net/ip6_mr_vif"):
        return []
    return [sys.executable, "-IS", Path(__file__).with_name("without_mroute.py")]


class SimulatedAgent(Agent):
    trel = True  # Thread also runs over the LAN, between agents.

    def __init__(self, machine, program, ot_ctl, dongle):
        super().__init__(machine, ot_ctl)
        self._program, self._dongle = program, dongle
        self.process = None
        self._preload = None
        machine.run("sh", "-ec", _PREPARE, input=_POLICY)
        if machine.has("ipset") and machine.has("ip6tables"):
            machine.run("sh", "-ec", _FIREWALL)

    def keep_interface(self):
        """Restart on a persistent wpan0, whose index outlasts the agent."""
        if not self.machine.has("cc"):
            pytest.skip("needs a C compiler")
        self._preload = self.machine.folder / "any-interface.so"
        self.machine.run("cc", "-shared", "-fPIC", "-xc", "-", "-o", self._preload, input=_ANY_INTERFACE)
        self.stop()
        self.machine.run("ip", "tuntap", "add", "wpan0", "mode", "tun")
        self.start()

    def _launch(self):
        command = self._command(self._dongle.path)
        if self._preload:
            self.machine.run("ip", "link", "set", "wpan0", "down")  # That drops the last run's addresses.
            command = ["env", f"LD_PRELOAD={self._preload}", *command]
        self.process = self.machine.spawn(*command, label="otbr-agent")

    def _command(self, port):
        radios = [f"spinel+hdlc+uart://{port}", *["trel://eth0"] * self.trel]
        return [*launcher(), self._program, "-I", "wpan0", "-B", "eth0", "-d", 5, "-v", *radios]

    def stop(self):
        self.process.stop()

    def kill(self):
        self.process.kill()


class ContainerAgent(SimulatedAgent):
    """As in the official image: no D-Bus, the host's network, and a /dev and a /run of its own."""

    socket = f"{SHARED_FOLDER}/openthread-wpan0.sock"

    @property
    def ot_ctl(self):
        return ["nsenter", "--target", self.process.pid, "--mount", self._ot_ctl]

    def _launch(self):
        container = ["unshare", "--mount", "sh", "-ec", _CONTAINER, self._dongle.path]
        self.process = self.machine.spawn(*container, *self._command("/dev/ttyACM0"), label="otbr-agent")
