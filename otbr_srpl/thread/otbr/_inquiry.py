"""What otbr-agent can do, and what it knows of the mesh's leader and of the routers on its LAN."""

import contextlib
import re
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.thread.otbr._routing_settings import (
    MESH,
    OPTIONS,
    PREFERENCES,
    PREFIX,
    WEIGHT,
    AgentFacts,
    Preference,
    number,
    optional,
    prefix_in,
)
from otbr_srpl.thread.otbr.cli import Cli, CommandError

_ROUTER_ID_SHIFT = 10
_ADVERTISED = re.compile(r"prefix:(?P<prefix>\S+), on-link:(?P<on_link>\w+), .*router:(?P<router>[0-9a-f:]+)")
_ROUTE_PREFERENCE = re.compile(r"route-prf:(\w+)")
_ROUTER_ROW = re.compile(r"\|[ \d]+\| 0x(?P<rloc16>[0-9a-f]{4}) \|.*\| (?P<address>[0-9a-f]{16}) \|")


@dataclass(frozen=True, slots=True)
class AdvertisedPrefix:
    """One option of another router's advertisements on the LAN."""

    router: IPv6Address
    prefix: IPv6Network
    preference: Preference | None  # None if the prefix is on-link.


async def read_facts(cli: Cli, lent_weight: str | None, prefix_is_lent: bool) -> AgentFacts:
    configured = await optional(cli, PREFIX)
    is_pinned = prefix_is_lent and "prf:low" in (configured or "")
    may_be_delegated = await optional(cli, "br pd state") is not None
    return AgentFacts(
        own_prefix=prefix_in(await optional(cli, "br omrprefix local")),
        pinned=prefix_in(configured) if is_pinned else None,
        can_pin=configured is not None,
        can_steer=await optional(cli, MESH) is not None,
        can_ping=await _knows(cli, "ping"),
        user_prefix=configured not in (None, "auto") and not is_pinned,
        delegated=may_be_delegated and await _has_delegation(cli),
        may_be_delegated=may_be_delegated,
        weight=number(lent_weight or await cli.value(WEIGHT)),
        uptime=number(await optional(cli, "uptime ms") or "0") / 1000,
        can_add_options=await _knows(cli, OPTIONS),
        can_send_udp=await _knows(cli, "udp bind"),
    )


async def advertised_prefixes(cli: Cli) -> tuple[AdvertisedPrefix, ...] | None:
    """None if this agent does not tell."""
    try:
        lines = await cli("br prefixtable")
    except CommandError:
        return None
    found = []
    for match in filter(None, map(_ADVERTISED.match, lines)):
        route = _ROUTE_PREFERENCE.search(match.string)
        with contextlib.suppress(ValueError, KeyError):
            preference = PREFERENCES[route[1]] if route else None
            found.append(
                AdvertisedPrefix(IPv6Address(match["router"]), IPv6Network(match["prefix"]), preference)
            )
    return tuple(found)


async def neighbouring_routers(cli: Cli) -> dict[bytes, int]:
    """The RLOC16 for each extended address. The agent knows it only of the routers that it hears."""
    try:
        rows = filter(None, map(_ROUTER_ROW.match, await cli("router table")))
    except CommandError:
        return {}
    return {bytes.fromhex(row["address"]): int(row["rloc16"], 16) for row in rows if int(row["address"], 16)}


async def partition_weight(cli: Cli) -> int:
    return await _leader_data(cli, "Weighting")


async def leader_rloc16(cli: Cli) -> int:
    return await _leader_data(cli, "Leader Router ID") << _ROUTER_ID_SHIFT


async def _leader_data(cli: Cli, name: str) -> int:
    lines = await cli("leaderdata")
    return number("".join(line.partition(": ")[2] for line in lines if line.startswith(name)))


async def _has_delegation(cli: Cli) -> bool:
    """The agent goes on showing a prefix that it has rejected because the LAN has it already."""
    delegated = prefix_in(await optional(cli, "br pd omrprefix"))
    if delegated is None:
        return False
    if delegated == prefix_in(await optional(cli, "br omrprefix favored")):
        return True
    return all(each.prefix != delegated for each in await advertised_prefixes(cli) or ())


async def _knows(cli: Cli, command: str) -> bool:
    """Without its arguments a command does nothing."""
    try:
        await cli(command)
    except CommandError as error:
        return error.name != "InvalidCommand"
    return True
