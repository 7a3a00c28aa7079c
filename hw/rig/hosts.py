"""How a simulated machine handles router advertisements, which decides the router that it sends through."""

import pytest

from hw.rig.waiting import eventually

# Debian 13's NetworkManager 1.52 joins all routers in one multipath route, and so spreads flows over them.
MULTIPATH_KINDS = ("nm152", "nm152-forwarding")
KINDS = ("probing", "forwarding", "networkmanager", *MULTIPATH_KINDS)

_NETWORKMANAGER = """\
[main]
plugins=keyfile
dns=none
rc-manager=unmanaged
hostname-mode=none
no-auto-default=*
[keyfile]
unmanaged-devices=except:interface-name:eth0
[connectivity]
enabled=false
[logging]
level=WARN
"""
_CONNECTION = """\
[connection]
id=lan
type=ethernet
interface-name=eth0
[ipv4]
method=manual
address1={ipv4}/24
[ipv6]
method=auto
addr-gen-mode=eui64
address1={ipv6}/64
"""
# All of these mounts are seen by this host alone. With /sys read-only, NetworkManager waits for no udev.
_PRIVATE_FILES = """\
mount -t sysfs -o ro sysfs /sys
mount -t tmpfs tmpfs /etc/NetworkManager
mkdir -p /var/lib/NetworkManager /etc/NetworkManager/system-connections
mount -t tmpfs tmpfs /var/lib/NetworkManager
"""
# $0 is the root folder of another Debian, which stays unchanged. Its program uses this host's files and bus.
_IN_ROOT = """\
for folder in /dev /proc /run /sys /etc/NetworkManager /var/lib/NetworkManager; do
    mount --rbind $folder "$0$folder"
done
exec chroot "$0" "$@"
"""


def take_advertisements(machine, kind, debian13=None):
    """A `probing` host tests its routers and leaves a dead one. A `forwarding` host does not."""
    if kind == "networkmanager":
        start_networkmanager(machine)
        return
    if kind in MULTIPATH_KINDS:
        if kind == "nm152-forwarding":
            machine.run("sh", "-ec", "echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
        start_networkmanager_152(machine, debian13)
        return
    settings = {"eth0/accept_ra": 2, "eth0/accept_ra_rt_info_max_plen": 64}
    if kind == "forwarding":
        settings["all/forwarding"] = 1
    script = "; ".join(f"echo {value} >/proc/sys/net/ipv6/conf/{key}" for key, value in settings.items())
    machine.run("sh", "-ec", script)


def start_networkmanager_152(machine, debian13):
    if not debian13:
        pytest.skip("needs --debian13 FOLDER")
    start_networkmanager(machine, ["unshare", "--mount", "sh", "-ec", _IN_ROOT, debian13])


def start_networkmanager(machine, launcher=()):
    if not machine.has("NetworkManager"):
        pytest.skip("NetworkManager is not installed")
    host = machine.host
    machine.run("sh", "-ec", _PRIVATE_FILES)
    machine.write("/etc/NetworkManager/NetworkManager.conf", _NETWORKMANAGER)
    connection = "/etc/NetworkManager/system-connections/lan.nmconnection"
    machine.write(connection, _CONNECTION.format(ipv4=host.ipv4, ipv6=host.ipv6))
    machine.run("chmod", "600", connection)
    if not (host.dbus and host.dbus.running):
        host.start_dbus()
    machine.spawn(*launcher, "NetworkManager", "--debug", label="NetworkManager")
    activate = ["nmcli", "--wait", "10", "connection", "up", "lan"]
    eventually(lambda: machine.run(*activate, check=False).returncode == 0, what="NetworkManager")
