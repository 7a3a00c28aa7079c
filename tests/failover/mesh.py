"""A model of otbr-agent, of the mesh and of the LAN's hosts, with OpenThread's habits.

Advertisements take 2 to 4 s, a dead router's entries linger, Network Data freezes without a leader, and the
mesh re-forms two minutes later.
"""

import asyncio
import functools
import struct
from dataclasses import dataclass, field
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.thread.netdata import NetworkData, OnMeshPrefix, Route, locator
from otbr_srpl.thread.otbr._routing_settings import PREFERENCES, Preference
from otbr_srpl.thread.otbr.cli import CommandError

MESH_LOCAL = IPv6Network("fdde:ad00:beef::/64")
WEIGHT = 65
ROUTE_LIFETIME = 1800
LINGER, LEADER_TIMEOUT, BEACON = 100, 120, 180
PING_TIME = 0.85
TREL_FALLBACK = 2 * (1.5 + PING_TIME)  # At worst: each side in turn waits for an ACK, and then for a ping.

_LAN = IPv6Network("fc00::/7")
_network = functools.cache(IPv6Network)
_ROUTE_INFORMATION = struct.Struct("!2xBxI16s")


@dataclass(eq=False)
class Partition:
    id: int
    leader: int  # An RLOC16.
    weight: int
    devices: int
    led_by_device: bool = False
    prefixes: dict = field(default_factory=dict)  # By RLOC16: the prefix and its preference.
    routes: dict = field(default_factory=dict)
    seen: dict = field(default_factory=dict)  # By RLOC16: when the leader last heard of it.
    leaderless_since: float | None = None

    @property
    def favoured(self):
        return min(self.prefixes.values(), key=lambda offer: (-offer[1], offer[0]), default=(None, None))[0]

    @property
    def version(self):
        return self.id, self.leader, tuple(self.prefixes.items()), tuple(self.routes.items())

    @property
    def data(self):
        flags = {"preferred": True, "slaac": True, "default_route": False, "on_mesh": True}
        return NetworkData(
            prefixes=tuple(OnMeshPrefix(p, node, rank, **flags) for node, (p, rank) in self.prefixes.items()),
            routes=tuple(Route(_LAN, node, rank, False) for node, rank in self.routes.items()),
        )


class Agent:
    """One run of it. `settings` has each command's last argument."""

    def __init__(self, router):
        self.router, self.world = router, router.world
        self.started = self.world.now
        self.partition = None
        self.stock = {"br omrconfig": router.user_prefix or "auto", "leaderweight": str(WEIGHT)}
        self.stock |= {"br rioprf": "clear", "br routeprf": "clear", "br raoptions": "clear"}
        self.stock |= {"br": "enable", "routereligible": "enable"}
        self.settings = dict(self.stock)
        self.added = set()
        self.publishes = False
        self._advertise_at = None
        self._advertised = set()
        self._trel_failing = {}  # By router: since when our pings to it have gone into a broken LAN.

    @property
    def is_stock(self):
        return self.settings == self.stock and not self.added

    @property
    def routes(self):
        return self.partition is not None and self.router.cable and self.settings["br"] == "enable"

    @property
    def role(self):
        if self.partition is None:
            return "detached"
        if self.partition.leader == self.router.rloc16 and not self.partition.led_by_device:
            return "leader"
        return "router" if self.settings["routereligible"] == "enable" else "child"

    @property
    def lan_preference(self):
        return PREFERENCES.get(self.settings["br rioprf"], Preference.MEDIUM)

    @property
    def mesh_preference(self):
        return PREFERENCES.get(self.settings["br routeprf"], Preference.MEDIUM)

    @property
    def offer(self):
        words = self.settings["br omrconfig"].split()
        if words[0] == "custom":
            return _network(words[1]), PREFERENCES[words[2]]
        if self.router.delegated:
            return self.router.delegated, Preference.MEDIUM
        return self.router.own_prefix, Preference.LOW

    @property
    def address(self):
        prefix = self.partition and self.partition.favoured
        return prefix and prefix[self.router.number]

    def attach(self, partition):
        self.partition = partition
        self.advertise_soon(2.0, 6.0)

    def register(self):
        """What it tells a leader that lives."""
        part, rloc16, offer = self.partition, self.router.rloc16, self.offer
        if part.prefixes.get(rloc16) != offer:
            part.prefixes.pop(rloc16, None)
        is_running = self.routes and self.world.now > self.started + 5  # It listens to the LAN first.
        best = max((rank for _, rank in part.prefixes.values()), default=None)
        if is_running and (best is None or best < offer[1] or part.favoured == offer[0]):
            part.prefixes[rloc16] = offer
        else:
            part.prefixes.pop(rloc16, None)
        self.publishes = rloc16 in part.prefixes
        if is_running:
            part.routes[rloc16] = self.mesh_preference
        else:
            part.routes.pop(rloc16, None)

    # Advertisements

    def advertise_soon(self, *bounds):
        when = self.world.now + self.world.random.uniform(*bounds)
        if self._advertise_at is None or when < self._advertise_at:
            self._advertise_at = when
            self.world.after(when - self.world.now, lambda: self._advertise(when))

    def follow_prefixes(self):
        if self._advertised != self._prefixes():
            self.advertise_soon(2.0, 4.0)

    def _prefixes(self):
        return {prefix for prefix, _ in self.partition.prefixes.values()} if self.routes else set()

    def _advertise(self, when):
        if when != self._advertise_at or self.router.agent is not self:
            return
        self._advertise_at = None
        self.advertise_soon(BEACON - 15, BEACON + 15)
        prefixes = self._prefixes()
        options = [(prefix, 0, Preference.MEDIUM) for prefix in self._advertised - prefixes]
        options += [(prefix, ROUTE_LIFETIME, self.lan_preference) for prefix in prefixes]
        if self.routes and self.settings["br raoptions"] != "clear":
            added = _ROUTE_INFORMATION.iter_unpack(bytes.fromhex(self.settings["br raoptions"]))
            options += [
                (IPv6Network((bits, length)), life, Preference.MEDIUM) for length, life, bits in added
            ]
        self._advertised = prefixes
        if self.router.cable:
            self.world.advertise(self.router, options)

    # The command line

    async def execute(self, command):
        if command.startswith(self.router.missing):
            raise CommandError(command, "InvalidCommand")
        match command.split():
            case ["ping", "-I", *_]:
                return []
            case ["ping", address, _, _, _, _, _]:
                return [f"1 packets transmitted, {await self._ping(IPv6Address(address))} packets received."]
            case ["ping"] | ["br", "raoptions"] | ["udp", "bind"]:
                raise CommandError(command, "InvalidArgs")
            case words:
                lines = self._read(words)
                return self._write(command, words) if lines is None else lines

    def _read(self, words):
        match words:
            case ["br", "rioprf"] if self.role in ("child", "detached"):
                return [self.settings["br rioprf"].replace("clear", "low")]
            case ["br", "rioprf" | "routeprf" as name]:
                return [self.settings[f"br {name}"].replace("clear", "med")]
            case ["br", "omrconfig"]:
                kind, *rest = self.settings["br omrconfig"].split()
                return [f"custom ({rest[0]}, prf:{rest[1]})" if rest else kind]
            case ["ipaddr"]:
                return [str(address) for address in (self.address, *self.added) if address]
            case ["state"]:
                return [self.role if self.partition else "disabled"]
            case ["br", "state"]:
                return ["running" if self.settings["br"] == "enable" else "disabled"]
            case ["routereligible"]:
                return [self.settings["routereligible"].capitalize() + "d"]
            case ["leaderweight"]:
                return [self.settings["leaderweight"]]
            case ["br", "omrprefix", "local"]:
                return [str(self.router.own_prefix)]
            case ["br", "omrprefix", "favored"] if self.partition:
                return [f"{self.partition.favoured} prf:low"]
            case ["br", "pd", "state" | "omrprefix"] if self.router.delegated:
                return [str(self.router.delegated)]
            case ["uptime", "ms"]:
                return [str(int((self.world.now - self.started) * 1000))]
            case ["leaderdata"] if self.partition:
                return [
                    f"Weighting: {self.partition.weight}",
                    f"Leader Router ID: {self.partition.leader >> 10}",
                ]
            case ["br", "prefixtable"]:
                return [
                    f"prefix:{prefix}, on-link:no, route-prf:{route.preference.name.lower()[:4].rstrip('i')},"
                    f" router:{router.link_local} (M:0 O:0 S:1)"
                    for (prefix, router), route in self.router.table.items()
                ]
            case ["router", "table"]:
                others = [other for other in self.world.routers if self.router.meets(other)]
                return [f"| 1 | 0x{other.rloc16:04x} | 0 | {other.number:016x} | 1 |" for other in others]
            case ["eidcache"]:
                return []
        return None

    def _write(self, command, words):
        match words:
            case ["ipaddr", "add", address]:
                self.added.add(IPv6Address(address))
            case ["ipaddr", "del", address]:
                self.added.remove(IPv6Address(address))
            case ["state", "leader"]:
                self.world.take_over(self.router)
            case ["detach", "async"]:
                self.world.leave(self.router)
            case ["thread", "start"]:
                self.world.after(1.0, self.router.attach)
            case ["br", "rioprf" | "routeprf" | "raoptions" | "omrconfig" as name, *argument]:
                self.change(f"br {name}", " ".join(argument))
            case ["br", "enable" | "disable" as argument] | ["leaderweight" | "routereligible", argument]:
                self.change(words[0], argument)
            case _:
                raise CommandError(command, "InvalidCommand")
        return []

    def change(self, name, argument):
        before = self.lan_preference, self.routes
        self.settings[name] = argument
        if before != (self.lan_preference, self.routes):
            self.advertise_soon(2.0, 4.0)

    async def _ping(self, address):
        if address.is_multicast:
            return self.partition.devices if self.partition else 0
        await asyncio.sleep(PING_TIME)
        part, now = self.partition, self.world.now
        if part and part.led_by_device and address == locator(MESH_LOCAL, part.leader):
            return 1
        for other in filter(self.router.meets, self.world.routers):
            if self.router.reaches(other):
                self._trel_failing.pop(other, None)
            if address == locator(MESH_LOCAL, other.rloc16):
                if self.router.reaches(other):
                    return 1
                return int(now > self._trel_failing.setdefault(other, now - PING_TIME) + TREL_FALLBACK)
        return 0


@dataclass
class LanRoute:
    preference: Preference
    heard: float
    expires: float


class RouteTable(dict):
    """What a host has heard, by prefix and router, the oldest route first."""

    def take(self, router, options, now):
        for prefix, lifetime, preference in options:
            if lifetime:
                self[prefix, router] = LanRoute(preference, now, now + lifetime)
            else:
                self.pop((prefix, router), None)
        self.expire(now)

    def expire(self, now):
        for key in [key for key, route in self.items() if route.expires <= now]:
            del self[key]

    def choices(self, kind, address, now):
        """The routers that a host of this kind would send to."""
        self.expire(now)
        routes = {key: route for key, route in self.items() if address in key[0]}
        if kind in ("probing", "forwarding"):
            routes = {key: route for key, route in routes.items() if key[0].prefixlen == 64}
        longest = max((prefix.prefixlen for prefix, _ in routes), default=0)
        routes = {router: route for (prefix, router), route in routes.items() if prefix.prefixlen == longest}
        if kind == "networkmanager 1.52" or not routes:
            return list(routes)
        if kind == "networkmanager 1.42":
            return [max(routes, key=lambda router: routes[router].heard)]
        if kind == "probing":
            routes = {router: route for router, route in routes.items() if router.is_on_lan} or routes
        return [max(routes, key=lambda router: routes[router].preference)]
