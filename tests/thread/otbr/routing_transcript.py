"""The conversation about routing and leadership, which the real agent and the stand-in must hold alike."""

import re
from ipaddress import IPv6Network

from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.otbr._routing_settings import TEST_ADDRESS, SpecificRoutes
from tests.lab.process import eventually
from tests.thread.otbr.transcript import DATA, DATASET, Conversation

RECORDING = DATA / "otbr-agent-routing.json"
PINNED = "fd12:3456:789a:1::/64"

_VARYING = (
    (r"^fd(?!12:3456:789a:1:)[0-9a-f:]+/64", "<own prefix>"),
    (r"^\d+(?=\r\nDone)(?<=\d{4})", "<milliseconds>"),
    (r"from [0-9a-f:]+: icmp_seq=\d+ hlim=\d+ time=\d+", "from <address>: <figures>"),
    (r"= [\d./]+ ms", "= <figures> ms"),
)


class _Routing(Conversation):
    def note(self, question, answer):
        for pattern, name in _VARYING:
            answer = re.sub(pattern, name, answer)
        super().note(question, answer)

    def wait_role(self, role):
        eventually(lambda: self.ask("state").startswith(role), 90, f"the role {role}")

    def published(self, prefix, prefix_preference, route_preference):
        """Wait until Network Data says this, and the kernel has the route that comes with the prefix."""

        def listed():
            data = NetworkData.from_wire(bytes.fromhex(self.ask("netdata show -x").partition("\r")[0]))
            prefixes = [(offer.prefix, offer.preference) for offer in data.prefixes]
            routes = [route.preference for route in data.routes if not route.nat64]
            return (prefixes, routes) == (
                [(IPv6Network(prefix), prefix_preference)],
                [route_preference],
            ) and data

        data = eventually(listed, 90, f"{prefix} in Network Data")
        (offer,) = data.prefixes
        routes = [str(route.prefix) for route in data.routes if not route.nat64]
        self.note("Network Data has", f"{offer.preferred=} {offer.slaac=} {offer.on_mesh=} {routes=}")
        show = "ip", "-6", "route", "show", "dev", "wpan0", prefix, "metric", "256"
        route = eventually(lambda: self.host.run(*show).stdout)
        self.note("the kernel has", " ".join(route.split()[1:5]))

    def miss(self, address):
        self.ping("an address that nobody has", address, 1)
        cached = eventually(lambda: re.search(r":dead (\w+ retry) ", self.ask("eidcache")))
        self.note("eidcache has", cached[1])

    def ping(self, name, address, count):
        self.note(f"ping {name}", self.ask(f"ping {address} 8 {count} 0.2 64 1.5"))


def play(host):
    """The agent on `host` is new. One other node is in range, and leads the network of `DATASET`."""
    talk = _Routing(host)
    talk.say("br omrconfig", "br omrprefix local", "br pd state", "br rioprf", "br routeprf")
    talk.say("leaderweight", "routereligible", "ping", "br rioprf nonsense")
    own_prefix = talk.ask("br omrprefix local").split()[0]
    talk.ask("routerselectionjitter 1")
    talk.say(f"dataset set active {DATASET}", "ifconfig up", "thread start")
    talk.wait_role("router")
    talk.published(own_prefix, -1, 0)
    talk.say("uptime ms", "br rioprf", "br routeprf", "leaderdata")

    talk.say(f"br omrconfig custom {PINNED} low", "br omrconfig", "br omrprefix local")
    talk.say("br rioprf high", "br rioprf", "br routeprf high", "br routeprf")
    talk.published(PINNED, -1, 1)
    talk.say("br omrprefix favored", "br prefixtable", "udp bind", "br raoptions")
    talk.say(
        f"br raoptions {SpecificRoutes(IPv6Network(PINNED), 65).to_wire(90).hex()}", "br raoptions clear"
    )
    talk.say(f"ipaddr add {TEST_ADDRESS}")
    talk.note("the kernel has it", str("fec0" in talk.host.run("ip", "-6", "address").stdout))
    talk.say(f"ipaddr del {TEST_ADDRESS}", f"ipaddr del {TEST_ADDRESS}")
    talk.say("br rioprf low", "br routeprf low")
    talk.published(PINNED, -1, -1)
    talk.say("br rioprf clear", "br rioprf", "br routeprf clear", "br omrconfig auto", "br omrconfig")
    talk.published(own_prefix, -1, 0)

    leader = int(re.search(r"Router ID: (\d+)", talk.ask("leaderdata"))[1]) << 10
    talk.ping("the leader", f"fd00:db80::ff:fe00:{leader:x}", 2)
    talk.ping("a child that is not there", f"fd00:db80::ff:fe00:{leader + 9:x}", 2)
    talk.ping("all Thread nodes", "ff33:40:fd00:db80::1", 1)

    own_address = next(line for line in talk.ask("ipaddr").split() if line.startswith(own_prefix[:-4]))
    talk.ping("all Thread nodes, from the prefix", f"-I {own_address} ff33:40:fd00:db80::1", 1)
    talk.miss(f"{own_prefix[:-3]}dead")

    talk.say("br state", "br disable", "br state", "br enable", "br state")
    talk.say("detach async")
    talk.wait_role("disabled")
    talk.say("routereligible disable", "routereligible", "thread start")
    talk.wait_role("child")
    talk.say("br rioprf", "state leader", "routereligible enable")
    talk.wait_role("router")
    talk.say("leaderweight 64", "state leader", "leaderweight 66", "state leader", "leaderweight 65")
    talk.say("state", "leaderdata")
    talk.socket.close()
    return talk.lines
