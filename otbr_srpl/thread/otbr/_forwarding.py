"""Whether this host forwards a device's packet to the LAN.

The agent sends one UDP datagram to an address of the LAN that nobody has. The kernel looks for that neighbour
only after the datagram has passed the firewall's FORWARD chain, and anyone may ask the kernel whom it looks
for. A ping would not do, since ufw forwards those. If the Thread interface has counted no packet, the agent
has sent it through another router or not at all, and the test proves nothing.
"""

import asyncio
import contextlib
import secrets
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv6Address, IPv6Interface, IPv6Network
from pathlib import Path

from otbr_srpl.system import routes
from otbr_srpl.system.netlink import Interface
from otbr_srpl.thread.otbr._routing_settings import TEST_ADDRESS, addresses, optional, prefix_in
from otbr_srpl.thread.otbr.cli import Cli, CommandError
from otbr_srpl.thread.otbr.firewall import AgentSocket

_SYSCTLS = Path("/proc/sys/net/ipv6/conf")
_COUNTERS = Path("/proc/thread-self/net/dev_snmp6")
_DISCARD_PORT = 9
_PATIENCE = 0.02
_RESOLUTION_TIME = 2.0  # The kernel looks for a neighbour for 3 s.


class Evidence(IntEnum):
    """That packets pass a router in one direction. The numbers are on the wire."""

    NONE = 0
    PASSES = 1
    DROPPED = 2
    DOUBTED = 3  # Some tests are lost, and it is not yet known why.


@dataclass(frozen=True, slots=True)
class Ends:
    """This router's own addresses on both sides."""

    interface: Interface
    lan: IPv6Address
    lan_prefix: IPv6Network
    mesh: IPv6Address  # In the prefix that devices use.
    has_test_address: bool


class ForwardingTest:
    def __init__(self, agent_interface: str) -> None:
        self._agent_interface = agent_interface
        self._agents_socket = AgentSocket()
        self._identifier = _new_identifier()  # The same each time, so that the kernel keeps one entry.

    def is_switched_off(self, lan: list[Interface]) -> bool:
        """Since Linux 6.17 single interfaces can forward while the host as a whole does not."""
        if _sysctl("all", "forwarding") != "0":
            return False
        forced = [_sysctl(interface.name, "force_forwarding") == "1" for interface in lan]
        return not (any(forced) and _sysctl(self._agent_interface, "force_forwarding") == "1")

    async def run(self, cli: Cli, ends: Ends) -> Evidence:
        """Raises `LinkError` if the session ends."""
        source = TEST_ADDRESS if ends.has_test_address else ends.mesh
        clock = asyncio.get_running_loop().time
        try:
            if self._has_passed(ends):
                self._identifier = _new_identifier()
            started, received = clock(), self._received()
            nobody = self._nobody(ends), _DISCARD_PORT
            await self._agents_socket.send(cli, (source, _DISCARD_PORT), [nobody], "otbr-srpl")
            if not self._has_passed(ends):
                await asyncio.sleep(_PATIENCE)
            has_arrived = self._received() != received
            if self._has_passed(ends):
                return Evidence.PASSES
        except (CommandError, OSError):  # A user has the one socket of the command line.
            return Evidence.NONE
        return Evidence.DROPPED if has_arrived and clock() < started + _RESOLUTION_TIME else Evidence.NONE

    async def try_port(self, cli: Cli, ends: Ends, port: int, text: str) -> None:
        """Have the agent send `text` to that port of the host, as if it came from the mesh."""
        with contextlib.suppress(CommandError):
            await self._agents_socket.send(cli, (ends.mesh, _DISCARD_PORT), [(ends.mesh, port)], text)

    def _nobody(self, ends: Ends) -> IPv6Address:
        return ends.lan_prefix.network_address + self._identifier

    def _has_passed(self, ends: Ends) -> bool:
        return routes.is_resolving(self._nobody(ends), ends.interface.index)

    def _received(self) -> str:
        counters = (_COUNTERS / self._agent_interface).read_text().splitlines()
        return next((line for line in counters if line.startswith("Ip6InReceives")), "")


async def find_ends(cli: Cli, lan: list[Interface], mesh_prefix: IPv6Network) -> Ends | None:
    """On the LAN that the agent routes to, which on a host with several is told by its on-link prefix."""
    own = await addresses(cli)
    mesh = next((address for address in own if address in mesh_prefix), None)
    if mesh is None:
        return None
    favoured = prefix_in(await optional(cli, "br onlinkprefix favored"))
    for interface in lan:
        for prefix in interface.on_link:
            if not isinstance(prefix, IPv6Interface) or prefix.is_link_local:
                continue
            if prefix.network.prefixlen != 64 or favoured not in (None, prefix.network):
                continue
            for address in interface.addresses:
                if isinstance(address, IPv6Interface) and address.ip in prefix.network:
                    return Ends(interface, address.ip, prefix.network, mesh, TEST_ADDRESS in own)
    return None


def _new_identifier() -> int:
    return secrets.randbits(63) | 1 << 62


def _sysctl(interface: str, name: str) -> str | None:
    try:
        return (_SYSCTLS / interface / name).read_text().strip()
    except OSError:
        return None
