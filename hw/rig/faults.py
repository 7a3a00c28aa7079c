"""What can be wrong with a simulated router's host or its LAN. Each fault stays within its namespaces."""

import pytest

_DISK_SIZE = "16m"

# By name: the commands, and a pattern for the cause as a diagnosis would name it.
NO_FORWARDING = {
    "docker": (
        """ip6tables -F FORWARD
        ip6tables -N DOCKER-USER
        ip6tables -A FORWARD -j DOCKER-USER
        ip6tables -P FORWARD DROP""",
        "firewall|FORWARD",
    ),
    # Its own rules forward pings, and nothing else.
    "ufw": (
        """cp -a /etc/ufw /run/ufw
        mount --bind /run/ufw /etc/ufw
        ufw logging off
        ufw allow in on eth0
        ufw allow in on wpan0
        ufw --force enable
        while ip6tables -S FORWARD | sed -n 2p | grep -q wpan0; do ip6tables -D FORWARD 1; done""",
        "firewall|FORWARD",
    ),
    # The agent's own rules still accept what goes into the mesh.
    "not_out": ("ip6tables -P FORWARD DROP", "firewall|FORWARD"),
    "not_in": ("ip6tables -I FORWARD -o wpan0 -j DROP", "firewall|FORWARD"),
    "sysctl": ("echo 0 >/proc/sys/net/ipv6/conf/all/forwarding", r"\.forwarding|forwarding ?(=|is off)"),
}

_LOSS = """table bridge lossy {{
    chain forward {{
        type filter hook forward priority 0
        iifname "{port}" numgen random mod 100 < {percent} drop
        oifname "{port}" numgen random mod 100 < {percent} drop
    }}
}}"""


def stop_forwarding(router, fault):
    for program in ("ip6tables", "ipset", *["ufw"] * (fault == "ufw")):
        if not router.machine.has(program):
            pytest.skip(f"needs {program}")
    router.machine.run("sh", "-ec", NO_FORWARDING[fault][0])


def lose_frames(router, percent):
    """In each direction of the router's cable."""
    network = router.bench.network
    rules = _LOSS.format(port=network.port(router.machine.host), percent=percent)
    network.switch.run("nft", "-f", "-", input=rules)


def move_to_another_vlan(router):
    network = router.bench.network
    port = network.port(router.machine.host)
    steps = ["link add vlan2 up type bridge", f"link set {port} master vlan2"]
    network.switch.run("ip", "-batch", "-", input="\n".join(steps))


def give_small_disk(router):
    """For the service's state. Call it before the service starts."""
    router.machine.run("mkdir", "-p", router.state_dir)
    router.machine.run("mount", "-t", "tmpfs", "-o", f"size={_DISK_SIZE},mode=750", "disk", router.state_dir)
    router.bench.callback(router.machine.run, "umount", "--lazy", router.state_dir)


def fill_disk(router):
    """It stays full: a file that is removed frees nothing, as if a log took the space at once."""
    keep = 'for file in "$0"/*.json; do [ ! -f "$file" ] || ln "$file" "$0/.kept-${file##*/}"; done'
    router.machine.run("sh", "-ec", keep, router.state_dir)
    command = ["dd", "if=/dev/zero", f"of={router.state_dir}/filler", "bs=1M", "count=17"]
    assert "No space left" in router.machine.run("env", "LC_ALL=C", *command, check=False).stderr
