"""Pings through the mesh. A Thread stack answers them, so no host's firewall is in the way."""

import contextlib
import re
from collections.abc import Collection
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.thread.netdata import locator
from otbr_srpl.thread.otbr._ping import Ping, count_replies
from otbr_srpl.thread.otbr.cli import Cli

_CACHED = re.compile(r"\S+ (?P<rloc16>[0-9a-f]{4}) (?P<state>\w+)")
_ROUTER_BITS = 0xFC00
_ALL_THREAD_NODES = bytes.fromhex("ff330040")  # Realm-local, by the mesh-local prefix. Sleepy ones too.


async def answers(cli: Cli, mesh_local_prefix: IPv6Network, rloc16: int) -> bool:
    """One try. The radio sends it to a dead neighbour 16 times, while devices' packets wait behind it."""
    address = locator(mesh_local_prefix, rloc16)
    return await count_replies(cli, Ping(address, mesh_local_prefix, patience=0.85)) > 0


async def count_nodes(cli: Cli, mesh_local_prefix: IPv6Network) -> int:
    return await count_replies(cli, Ping(_all_nodes(mesh_local_prefix), mesh_local_prefix, patience=1.5))


async def misses_devices(cli: Cli, lost_routers: Collection[int]) -> bool:
    """Whether the agent has asked for an address in vain, or takes one to be behind a router that is lost."""
    for match in filter(None, map(_CACHED.match, await cli("eidcache"))):
        router = int(match["rloc16"], 16) & _ROUTER_BITS
        if match["state"] in ("query", "retry") or router in lost_routers:
            return True
    return False


async def call_the_roll(cli: Cli, mesh_local_prefix: IPv6Network, prefix: IPv6Network) -> None:
    """Make every node send a packet from its address in `prefix`, which tells the agent where that is.

    By itself the agent repeats a query that came too early only after 18 s, and keeps sending to a device's
    old parent for as long as it has a route there.
    """
    for line in await cli("ipaddr"):
        with contextlib.suppress(ValueError):
            if (own := IPv6Address(line)) in prefix:
                ping = Ping(_all_nodes(mesh_local_prefix), mesh_local_prefix, patience=0.1, source=own)
                await count_replies(cli, ping)
                return


def _all_nodes(mesh_local_prefix: IPv6Network) -> IPv6Address:
    return IPv6Address(_ALL_THREAD_NODES + mesh_local_prefix.network_address.packed[:8] + (1).to_bytes(4))
