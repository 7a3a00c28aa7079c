"""The settings of otbr-agent that decide where traffic goes and who leads, and how each is read."""

import re
import struct
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr.cli import Cli, CommandError

# No prefix of Network Data covers it, and so the agent hands a packet from it to its own host, whichever
# border router the mesh prefers. The host's interface does not get it.
TEST_ADDRESS = IPv6Address("fec0::5352:504c")

SPECIFIC_LENGTHS = range(65, 68)  # The agent's command line has room for the two longest at once.
SPECIFIC_LIFETIME = 90  # Seconds. A dead router's specific routes beat every /64 until they end.

PREFIX, LAN, MESH = "br omrconfig", "br rioprf", "br routeprf"
OPTIONS, ADDRESS, WEIGHT = "br raoptions", "ipaddr", "leaderweight"
ROUTING, ELIGIBLE, THREAD = "br", "routereligible", "thread"

_ROUTE_INFORMATION = struct.Struct("!BBBBI16s")  # RFC 4191, 2.3
_ROUTE_INFORMATION_TYPE = 24
_A_PREFIX = re.compile(r"[0-9a-f:]+/64")


class Preference(IntEnum):
    """Of a route, on the LAN (RFC 4191, 2.1) or in Network Data."""

    LOW = -1
    MEDIUM = 0
    HIGH = 1


WORDS = {Preference.LOW: "low", Preference.MEDIUM: "med", Preference.HIGH: "high"}
PREFERENCES = {word: preference for preference, word in WORDS.items()}


@dataclass(frozen=True, slots=True)
class SpecificRoutes:
    """More-specific routes (RFC 4191) that together cover `prefix`, for hosts that ignore preference."""

    prefix: IPv6Network
    length: int

    def __str__(self) -> str:
        return f"{self.prefix} as /{self.length}"

    def to_wire(self, lifetime: int) -> bytes:
        words = _ROUTE_INFORMATION.size // 8
        return b"".join(
            _ROUTE_INFORMATION.pack(
                _ROUTE_INFORMATION_TYPE, words, self.length, 0, lifetime, route.network_address.packed
            )
            for route in self.prefix.subnets(new_prefix=self.length)
        )


@dataclass(frozen=True, slots=True)
class RoutingSettings:
    """What failover wants of the agent. None and False leave a setting as the agent had it."""

    prefix: IPv6Network | None = None  # To publish, at low preference, in place of the agent's own.
    lan: Preference | None = None  # Of its route to the mesh, in router advertisements.
    mesh: Preference | None = None  # Of its route to the LAN, in Network Data.
    weight: int | None = None  # Of a partition that it comes to lead.
    resting: bool = False  # No border routing at all.
    child_only: bool = False
    specific: SpecificRoutes | None = None
    withdrawn: SpecificRoutes | None = None  # To advertise with a lifetime of zero.
    test_address: bool = False

    def __str__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed = [
            f"{name} {getattr(value, 'name', value)}".lower()
            for name, value in values.items()
            if value is not None and value is not False
        ]
        return ", ".join(changed) or "all as the agent had it"

    def arguments(self) -> dict[str, str]:
        """For each command of `SETTINGS` that is wanted otherwise than the agent had it."""
        options = self.specific.to_wire(SPECIFIC_LIFETIME) if self.specific else b""
        if self.withdrawn:
            options += self.withdrawn.to_wire(0)
        wanted = {
            OPTIONS: options.hex(),
            LAN: self.lan is not None and WORDS[self.lan],
            MESH: self.mesh is not None and WORDS[self.mesh],
            PREFIX: self.prefix and f"custom {self.prefix} low",
            ADDRESS: self.test_address and f"add {TEST_ADDRESS}",
            WEIGHT: self.weight is not None and str(min(self.weight, 255)),
            ROUTING: self.resting and "disable",
            ELIGIBLE: self.child_only and "disable",
        }
        return {command: argument for command, argument in wanted.items() if argument}


@dataclass(frozen=True, slots=True)
class AgentFacts:
    """What one run of the agent can do, and how its user has set it."""

    own_prefix: IPv6Network | None = None  # What it publishes if the mesh has none. None if it cannot route.
    pinned: IPv6Network | None = None  # What an earlier run of the service has left it.
    can_pin: bool = True
    can_steer: bool = True
    can_ping: bool = True
    user_prefix: bool = False  # The user has configured its prefix.
    delegated: bool = False  # It has a prefix from DHCPv6, and has not rejected that.
    may_be_delegated: bool = False  # It is built to ask for one.
    weight: int = 65
    uptime: float = 0.0  # Seconds, when these facts were read.
    can_add_options: bool = False  # To its router advertisements.
    can_send_udp: bool = False


@dataclass(frozen=True, slots=True)
class Setting:
    """One command of the agent's. A value is the argument that would set it."""

    read: Callable[[Cli], Awaitable[str]] | None  # None if the agent does not tell.
    stock: str | None  # As a new agent has it. None if that differs from build to build.


async def _read_prefix(cli: Cli) -> str:
    text = await cli.value(PREFIX)
    if prefix := prefix_in(text):
        preference = text.rstrip(")").rpartition(":")[2]
        return f"custom {prefix} {preference}"
    return "auto" if text == "auto" else "disable"


async def _read_address(cli: Cli) -> str:
    verb = "add" if TEST_ADDRESS in await addresses(cli) else "del"
    return f"{verb} {TEST_ADDRESS}"


async def _read_routing(cli: Cli) -> str:
    return "disable" if await cli.value("br state") == "disabled" else "enable"


async def _read_eligible(cli: Cli) -> str:
    return "enable" if await cli.value(ELIGIBLE) == "Enabled" else "disable"


async def _read_weight(cli: Cli) -> str:
    return str(number(await cli.value(WEIGHT)))


# In the order in which they are set: what moves traffic comes first.
SETTINGS = {
    OPTIONS: Setting(None, stock="clear"),
    LAN: Setting(lambda cli: cli.value(LAN), stock="clear"),
    MESH: Setting(lambda cli: cli.value(MESH), stock="clear"),
    PREFIX: Setting(_read_prefix, stock="auto"),
    ADDRESS: Setting(_read_address, stock=f"del {TEST_ADDRESS}"),
    WEIGHT: Setting(_read_weight, stock=None),
    ROUTING: Setting(_read_routing, stock="enable"),
    ELIGIBLE: Setting(_read_eligible, stock="enable"),
    THREAD: Setting(None, stock=None),  # Only the way back from `detach`.
}
STOCK = {command: setting.stock for command, setting in SETTINGS.items() if setting.stock}


async def original(cli: Cli, command: str) -> str:
    """The argument that would undo a change of this setting."""
    setting = SETTINGS[command]
    if setting.read is None:
        return setting.stock or "start"
    value = await setting.read(cli)
    if command not in (LAN, MESH):
        return value
    # The agent does not say whether a preference was set. One that it could have chosen itself was not.
    if await cli.value("state") in ("router", "leader"):
        its_own = {"med"}
    else:
        its_own = {"low", "med"} if command == MESH else {"low"}
    return value if value in PREFERENCES.keys() - its_own else "clear"


async def addresses(cli: Cli) -> list[IPv6Address]:
    try:
        return [IPv6Address(line) for line in await cli("ipaddr")]
    except ValueError:
        raise _garbled("an address") from None


async def optional(cli: Cli, command: str) -> str | None:
    """None if this agent has no such command, or nothing to say to it."""
    try:
        return await cli.value(command)
    except CommandError:
        return None


def prefix_in(text: str | None) -> IPv6Network | None:
    match = _A_PREFIX.search(text or "")
    try:
        return IPv6Network(match[0]) if match else None
    except ValueError:
        return None


def number(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 20):
        raise _garbled("a number")
    return int(text)


def _garbled(what: str) -> LinkError:
    return LinkError(Problem(f"otbr-agent answers with something else where {what} belongs", "restart it"))
