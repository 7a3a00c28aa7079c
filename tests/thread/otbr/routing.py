"""The border-routing side of the stand-in agent, and a mesh that has prefixes, routes and a leader.

`test_stand_in.py` holds it to a recording of the real agent.
"""

from ipaddress import IPv6Address, IPv6Network

from tests.thread.otbr.leader import Leader, Refusal

_PREFERENCE_BITS = {"low": 0xC0, "med": 0x00, "high": 0x40}
_ON_MESH_FLAGS = 0x31  # Preferred, SLAAC and on-mesh.
_LAN = IPv6Network("fc00::/7")


class BorderRouter:
    """The settings of one run of an agent. The commands in `missing` are those of an older build."""

    def __init__(self, agent, missing=()):
        self.agent = agent
        self.missing = missing
        self.own_prefix = IPv6Network((0xFD00_0000_0000_0001 << 64 | agent.rloc16 << 80, 64))
        self.config, self.custom = "auto", None
        self.rioprf = self.routeprf = None
        self.weight, self.eligible = 65, True  # A device has 64.
        self.enabled, self.delegated = True, None
        self.missed = []  # Addresses that it has asked the mesh for in vain.
        self.options = b""  # Added to its advertisements.
        self.added = set()  # Addresses, which the host's interface does not get.
        self.rejects_delegated = False  # The LAN has that prefix on-link.

    @property
    def settings(self):
        return self.config, self.rioprf, self.routeprf, self.weight, self.eligible, self.enabled

    @property
    def offer(self):
        """The prefix and preference that it would publish."""
        if self.config == "disabled" or not self.enabled:
            return None
        if self.config == "custom":
            return self.custom
        if self.delegated and not self.rejects_delegated:
            return self.delegated, "med"
        return self.own_prefix, "low"

    @property
    def lan_preference(self):
        return self.rioprf or ("med" if self.agent.role in ("router", "leader") else "low")

    @property
    def specific_lengths(self):
        """Of the routes that it adds to its advertisements, and does not withdraw."""
        options = [self.options[at : at + 24] for at in range(0, len(self.options), 24)]
        return {option[2] for option in options if any(option[4:8])}

    def goes_to_own_host(self, source):
        """From a prefix of Network Data, a packet for the LAN takes the preferred border router."""
        mesh = self.agent.leader
        if not any(source in prefix for prefix, _ in mesh.prefixes.values()):
            return True
        return mesh.routes.get(self.agent.rloc16) == max(mesh.routes.values(), key=_rank)

    def _prefix_table(self):
        mesh = self.agent.leader
        heard = [
            a for a in (mesh.routers if mesh else ()) if a is not self.agent and a.vlan == self.agent.vlan
        ]
        rows = [
            (prefix, "no", f"route-prf:{agent.routing.lan_preference}", agent.link_local)
            for agent in heard
            for prefix in {prefix for prefix, _ in mesh.prefixes.values()}
        ]
        if self.rejects_delegated:
            rows.append((self.delegated, "yes", "preferred:1800", IPv6Address("fe80::1")))
        return [
            f"prefix:{_text(prefix)}, on-link:{on_link}, ms-since-rx:1420, lifetime:1800, {detail},"
            f" router:{_long_text(router)} (M:0 O:0 S:1)"
            for prefix, on_link, detail, router in rows
        ]

    def execute(self, words):
        if " ".join(words).startswith(tuple(self.missing)):
            raise Refusal("InvalidCommand")
        lines = self._execute(words)
        if self.agent.leader and lines is None:
            self.agent.leader.evaluate()
        return lines or []

    def _execute(self, words):
        match words:
            case ["br", "omrprefix", "local"]:
                return [_text(self.own_prefix)]
            case ["br", "omrconfig"] if self.config == "custom":
                return [f"custom ({_text(self.custom[0])}, prf:{self.custom[1]})"]
            case ["br", "omrconfig"]:
                return [self.config]
            case ["br", "omrconfig", "auto" | "disable" as config]:
                self.config = "auto" if config == "auto" else "disabled"
            case ["br", "omrconfig", "custom", prefix, "low" | "med" | "high" as preference]:
                self.config, self.custom = "custom", (IPv6Network(prefix), preference)
            case ["br", "state"]:
                return ["disabled" if not self.enabled else "running" if self.agent.leader else "stopped"]
            case ["br", "enable" | "disable" as value]:
                self.enabled = value == "enable"
            case ["br", "rioprf"]:
                return [self.lan_preference]
            case ["br", "routeprf"]:
                return [self.routeprf or "med"]
            case ["br", "rioprf" | "routeprf" as name, "low" | "med" | "high" | "clear" as value]:
                setattr(self, name, None if value == "clear" else value)
            case ["br", "pd", "state"] if self.delegated:
                return ["running"]
            case ["br", "pd", "omrprefix"] if self.delegated:
                return [f"{_text(self.delegated)} lifetime:1800 preferred:1800"]
            case ["br", "omrprefix", "favored"] if self.agent.leader and self.agent.leader.favoured:
                prefix, preference = self.agent.leader.favoured
                return [f"{_text(prefix)} prf:{preference}"]
            case ["br", "raoptions", options]:
                self.options = b"" if options == "clear" else bytes.fromhex(options)
            case ["br", "prefixtable"]:
                return self._prefix_table()
            case ["ipaddr", "add", address]:
                self.added.add(IPv6Address(address))
            case ["ipaddr", "del", address]:
                if IPv6Address(address) not in self.added:
                    raise Refusal("NotFound")
                self.added.remove(IPv6Address(address))
            case ["br", "omrconfig" | "rioprf" | "routeprf" | "raoptions", *_] | ["ping"]:
                raise Refusal("InvalidArgs")
            case ["uptime", "ms"]:
                return ["100000"]
            case ["leaderweight"]:
                return [str(self.weight)]
            case ["leaderweight", weight]:
                self.weight = int(weight)
            case ["routereligible"]:
                return ["Enabled" if self.eligible else "Disabled"]
            case ["routereligible", value]:
                self.eligible = value == "enable"
                self.agent.role_changed()
            case ["state", "leader"]:
                self.agent.leader.take_over(self.agent)
            case ["eidcache"]:
                return [
                    f"{address} fffe retry canEvict=1 timeout=15 retryDelay=30 rampDown=0"
                    for address in self.missed
                ]
            case ["ipaddr"]:
                return [_long_text(address) for address in sorted(self.agent.addresses | self.added)]
            case ["ping", "-I", _, address, _, count, *_] | ["ping", address, _, count, *_]:
                return self._ping(IPv6Address(address), int(count))
            case _:
                raise Refusal("InvalidCommand")
        return None

    def _ping(self, address, count):
        mesh = self.agent.leader
        others = [mesh.locator(node) for node in mesh.nodes() if node != self.agent.rloc16] if mesh else []
        answering = others if address.is_multicast else [node for node in others if node == address]
        if not (address.is_multicast or address in mesh.dataset.mesh_local_prefix):
            self.missed.append(address)
        lines = [
            f"16 bytes from {node}: icmp_seq=1 hlim=64 time=1ms" for _ in range(count) for node in answering
        ]
        summary = f"{count} packets transmitted, {len(lines)} packets received."
        if not address.is_multicast:
            summary += f" Packet loss = {0 if lines else 100}.0%."
        if lines:
            summary += " Round-trip min/avg/max = 1/1.0/1 ms."
        return [*lines, summary]


class RoutedMesh(Leader):
    """Its agents are routers, and publish prefixes and routes. A dead agent's entries stay until `drop`."""

    has_routers = True

    def __init__(self, loop):
        super().__init__(loop)
        self.prefixes = {}  # By RLOC16: the prefix and its preference.
        self.routes = {}  # By RLOC16: the preference.
        self.takeovers = []
        self.routers = []  # Every agent that has advertised a route, which outlasts it.

    @property
    def favoured(self):
        offers = self.prefixes.values()
        return min(offers, key=lambda offer: (-_rank(offer[1]), offer[0]), default=None)

    def publishers(self, prefix):
        return {rloc16 for rloc16, offer in self.prefixes.items() if offer[0] == prefix}

    def evaluate(self):
        for agent in self.agents * 2:
            if agent not in self.routers:
                self.routers.append(agent)
            offer = agent.routing.offer
            if self.prefixes.get(agent.rloc16) != offer:
                self.prefixes.pop(agent.rloc16, None)
            best = self.favoured
            if offer and (best is None or best[0] == offer[0] or _rank(best[1]) < _rank(offer[1])):
                self.prefixes[agent.rloc16] = offer
            else:
                self.prefixes.pop(agent.rloc16, None)
            self.routes[agent.rloc16] = agent.routing.routeprf or "med"
            if not agent.routing.enabled:
                del self.routes[agent.rloc16]
        for agent in self.agents:
            agent.network_data_changed()

    def drop(self, rloc16):
        def dropped():
            self.prefixes.pop(rloc16, None)
            self.routes.pop(rloc16, None)
            self.evaluate()

        self.loop.call(dropped)

    def take_over(self, agent):
        super().take_over(agent)
        self.takeovers.append((agent.rloc16, self.weight))
        living = {each.rloc16 for each in self.agents}
        self.prefixes = {node: offer for node, offer in self.prefixes.items() if node in living}
        self.routes = {node: preference for node, preference in self.routes.items() if node in living}

    def heard(self, packet):
        super().heard(packet)
        for agent in self.agents:
            if packet[6] == 17 and IPv6Address(packet[24:40]) in agent.addresses:
                agent.deliver(packet)

    def on_mesh_addresses(self, rloc16):
        return {prefix[rloc16] for prefix, _ in self.prefixes.values()}

    @property
    def network_data(self):
        data = super().network_data
        for prefix in sorted({offer[0] for offer in self.prefixes.values()}):
            entries = [
                node.to_bytes(2) + bytes([_PREFERENCE_BITS[preference] | _ON_MESH_FLAGS, 0])
                for node, (offered, preference) in self.prefixes.items()
                if offered == prefix
            ]
            data += _prefix_tlv(prefix, _tlv(2, b"".join(entries)))
        if self.routes:
            entries = [node.to_bytes(2) + bytes([_PREFERENCE_BITS[p]]) for node, p in self.routes.items()]
            data += _prefix_tlv(_LAN, _tlv(0, b"".join(entries)))
        return data


def _rank(preference):
    return list(_PREFERENCE_BITS).index(preference)


def _tlv(kind, value):
    return bytes([kind << 1 | 1, len(value)]) + value


def _prefix_tlv(prefix, inner):
    packed = prefix.network_address.packed[: (prefix.prefixlen + 7) // 8]
    return _tlv(1, bytes([0, prefix.prefixlen]) + packed + inner)


def _text(prefix):
    groups = prefix.network_address.exploded.split(":")[:4]
    return ":".join(f"{int(group, 16):x}" for group in groups) + "::/64"


def _long_text(address):
    return ":".join(f"{int(group, 16):x}" for group in address.exploded.split(":"))
