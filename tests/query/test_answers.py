"""Unicast DNS, asked and read by dnspython."""

import asyncio
import socket
import time
from ipaddress import ip_address

import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import pytest
from hypothesis import given

from otbr_srpl.query.responder import Responder
from otbr_srpl.query.settings import DnsSettings
from otbr_srpl.query.zone import Reach, Zone
from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.wire.codes import TYPE_AAAA, TYPE_PTR, TYPE_SRV, TYPE_TXT
from otbr_srpl.wire.message import Message, Record
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.rdata import Srv
from tests.lab.device import Device
from tests.lab.mutation import mutations
from tests.srp.bench import Bench

ZONE = "default.service.arpa."
LAMP = ServiceRequest("Lamp", "_x._udp", 80, ["a=b"], ["_red"])
REACH = Reach(ip_address("fd00::53"), 53535, 853)


class Server(Bench):
    def __init__(self, lan=None, **settings):
        super().__init__()
        self.now = time.monotonic()
        self.lan_questions = []
        self._lan = lan or []
        zone = Zone(self.registry, self.registrar.policy, 1)
        self.responder = Responder(zone, DnsSettings(**settings), self._lookup)
        self.device = Device("Host", ["fd00::1", "fe80::1", "192.0.2.1"], [LAMP])
        self.accept(self.device.update(ttl=600))

    async def _lookup(self, name, rtype, timeout):
        self.lan_questions.append((str(name), rtype))
        return [record for record in self._lan if record[:2] == (name, rtype)]

    def ask(self, name, rtype, transport="udp", **options):
        query = dns.message.make_query(name if name.endswith(".") else f"{name}.{ZONE}", rtype, **options)
        return self.send_query(query, transport)

    def send_query(self, query, transport="udp"):
        wire = self.responder.answer(query.to_wire(), transport, transport == "mesh", REACH)
        self.wire = wire if isinstance(wire, bytes) else asyncio.run(wire)
        return dns.message.from_wire(self.wire)


def lines(section):
    return sorted(line.replace("." + ZONE, "") for rrset in section for line in rrset.to_text().split("\n"))


@pytest.mark.parametrize(
    ("name", "rtype", "answer"),
    [
        ("_x._udp", "PTR", "_x._udp 600 IN PTR Lamp._x._udp"),
        ("_RED._sub._x._udp", "PTR", "_RED._sub._x._udp 600 IN PTR Lamp._x._udp"),
        ("lamp._x._udp", "SRV", "lamp._x._udp 600 IN SRV 0 0 80 Host"),
        ("Lamp._x._udp", "TXT", 'Lamp._x._udp 600 IN TXT "a=b"'),
        ("Host", "AAAA", "Host 600 IN AAAA fd00::1"),
        ("Host", "A", "Host 600 IN A 192.0.2.1"),
        ("_services._dns-sd._udp", "PTR", "_services._dns-sd._udp 120 IN PTR _x._udp"),
        ("_dnssd-srp._tcp", "SRV", "_dnssd-srp._tcp 120 IN SRV 0 0 53535 srp-registrar"),
        ("_dnssd-srp-tls._tcp", "SRV", "_dnssd-srp-tls._tcp 120 IN SRV 0 0 853 srp-registrar"),
        ("srp-registrar", "AAAA", "srp-registrar 120 IN AAAA fd00::53"),
        (ZONE, "NS", f"{ZONE} 120 IN NS srp-registrar"),
    ],
)
def test_records(name, rtype, answer):
    reply = Server().ask(name, rtype)
    assert lines(reply.answer) == [answer]
    assert reply.flags & dns.flags.AA


def test_a_browse_brings_all_that_is_needed_to_connect():
    server = Server()
    assert lines(server.ask("_x._udp", "PTR").additional) == [
        "Host 600 IN A 192.0.2.1",
        "Host 600 IN AAAA fd00::1",
        "Lamp._x._udp 600 IN SRV 0 0 80 Host",
        'Lamp._x._udp 600 IN TXT "a=b"',
    ]
    assert b"\x00\x50" + Name.from_text("Host." + ZONE).wire in server.wire  # The target is not compressed.


@pytest.mark.parametrize(
    ("name", "rtype", "rcode"),
    [
        ("nobody", "AAAA", "NXDOMAIN"),
        ("Host", "TXT", "NOERROR"),
        ("Host", "KEY", "NOERROR"),
        ("_udp", "A", "NOERROR"),
    ],
)
def test_negative_answers_carry_the_soa(name, rtype, rcode):
    reply = Server().ask(name, rtype)
    assert (dns.rcode.to_text(reply.rcode()), reply.answer) == (rcode, [])
    assert [rrset.rdtype for rrset in reply.authority] == [6]


def test_the_serial_follows_changes_and_not_renewals():
    server = Server()
    serials = []
    for address, lease in (("fd00::1", 600), ("fd00::1", 600), ("fd00::1", 900), ("fd00::2", 900)):
        server.accept(server.device.update(addresses=[address], lease=lease))
        serials.append(server.ask(ZONE, "SOA").answer[0][0].serial)
    assert serials[0] == serials[1] == serials[2] == serials[3] - 1


def test_what_is_removed_or_expired_is_not_served():
    server = Server()
    server.accept(server.device.update(services=[], removed=[LAMP], lease=60))
    assert server.ask("_red._sub._x._udp", "PTR").rcode() == dns.rcode.NXDOMAIN
    assert server.ask("Host", "AAAA").answer
    server.advance(60)
    assert server.ask("Host", "AAAA").rcode() == dns.rcode.NXDOMAIN


def test_the_replication_zone_shows_the_same_records():
    server = Server()
    server.responder.alias = Name.from_text("home.thread.home.arpa")
    reply = server.ask("Lamp._x._udp.home.thread.home.arpa.", "SRV")
    assert str(reply.answer[0][0].target) == "Host.home.thread.home.arpa."


def test_truncation_follows_the_transport_and_edns():
    server = Server()
    for node in range(1, 21):
        server.accept(Device.matter(node).update())
    assert server.ask("_matter._tcp", "PTR").flags & dns.flags.TC
    assert len(server.wire) <= 512
    reply = server.ask("_matter._tcp", "PTR", use_edns=0, payload=4096)
    assert (len(reply.answer[0]), reply.flags & dns.flags.TC, reply.payload) == (20, 0, 1232)
    assert len(server.wire) <= 1232
    assert len(server.ask("_matter._tcp", "PTR", "tcp").additional) == 60


def test_a_thread_device_gets_what_fits_since_it_drops_truncated_answers():
    server = Server()
    for node in range(1, 41):
        server.accept(Device.matter(node).update())
    reply = server.ask("_matter._tcp", "PTR", "mesh")
    assert not reply.flags & dns.flags.TC
    assert 20 < len(reply.answer[0]) < 40
    assert len(server.wire) <= 1232


def test_srv_and_txt_in_one_query():
    query = dns.message.make_query(f"Lamp._x._udp.{ZONE}", "SRV")
    query.question += dns.message.make_query(f"Lamp._x._udp.{ZONE}", "TXT").question
    assert [rrset.rdtype for rrset in Server().send_query(query).answer] == [TYPE_SRV, TYPE_TXT]


@pytest.fixture
def silent_resolver():
    """So that a query which is passed on by mistake does not leave the machine."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{udp.getsockname()[1]}"


def test_what_is_refused(silent_resolver):
    server = Server(resolvers=(silent_resolver,))
    assert server.ask("example.com.", "A").rcode() == dns.rcode.REFUSED
    assert server.ask(ZONE, "AXFR", "tcp").rcode() == dns.rcode.REFUSED
    assert server.ask("Host", "A", rdclass="CH").rcode() == dns.rcode.REFUSED
    assert server.ask("Host", "A", use_edns=1).rcode() == dns.rcode.BADVERS
    assert server.ask("x.service.arpa.", "A", "mesh").rcode() == dns.rcode.REFUSED
    assert server.ask("x.local.", "A", "mesh").rcode() == dns.rcode.REFUSED


def lan_record(name, rtype, rdata):
    return Record(Name.from_text(name + ".local"), rtype, 0x8001, 4500, rdata)


LAN = [
    lan_record("_x._udp", TYPE_PTR, Name.from_text("Hub._x._udp.local").wire),
    lan_record("_x._udp", TYPE_PTR, Name.from_text("lamp._x._udp.local").wire),
    lan_record("Hub._x._udp", TYPE_SRV, Srv(0, 0, 99, Name.from_text("hub.local")).to_wire()),
    lan_record("Hub._x._udp", TYPE_TXT, b"\x01h"),
    lan_record("hub", TYPE_AAAA, ip_address("fd77::9").packed),
    lan_record("hub", TYPE_AAAA, ip_address("fe80::9").packed),
]


def test_a_thread_device_browses_the_mesh_and_the_lan_at_once():
    reply = Server(LAN).ask("_x._udp", "PTR", "mesh")
    assert lines(reply.answer) == ["_x._udp 10 IN PTR Hub._x._udp", "_x._udp 10 IN PTR Lamp._x._udp"]
    assert [line for line in lines(reply.additional) if "hub" in line] == [
        "Hub._x._udp 10 IN SRV 0 0 99 hub",
        "hub 10 IN AAAA fd77::9",
    ]


def test_the_lan_is_asked_only_for_the_mesh_and_only_for_what_the_registry_lacks():
    server = Server(LAN)
    assert server.ask("hub", "AAAA").rcode() == dns.rcode.NXDOMAIN
    assert server.ask("Host", "AAAA", "mesh").answer
    assert server.lan_questions == []
    assert lines(server.ask("hub", "AAAA", "mesh").answer) == ["hub 10 IN AAAA fd77::9"]
    assert server.ask("silent", "AAAA", "mesh").rcode() == dns.rcode.NOERROR
    assert Server(LAN, discovery_proxy=False).ask("hub", "AAAA", "mesh").rcode() == dns.rcode.NXDOMAIN


async def test_other_names_go_to_the_resolver_for_the_mesh_only():
    class Resolver(asyncio.DatagramProtocol):
        def datagram_received(self, wire, peer):
            reply = dns.message.make_response(dns.message.from_wire(wire))
            reply.answer.append(dns.rrset.from_text("example.com.", 5, "IN", "AAAA", "2001:db8::1"))
            transport.sendto(b"\0", peer)
            transport.sendto(reply.to_wire(), peer)

    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(Resolver, ("127.0.0.1", 0))
    server = Server(resolvers=(f"127.0.0.1:{transport.get_extra_info('sockname')[1]}",))
    query = dns.message.make_query("example.com.", "AAAA")
    reply = dns.message.from_wire(await server.responder.answer(query.to_wire(), "mesh", True, REACH))
    transport.close()
    assert query.is_response(reply)
    assert lines(reply.answer) == ["example.com. 5 IN AAAA 2001:db8::1"]
    assert server.send_query(query).rcode() == dns.rcode.REFUSED


QUERIES = [dns.message.make_query(f"_x._udp.{ZONE}", "PTR", use_edns=e, id=1).to_wire() for e in (0, False)]


@given(mutations(QUERIES).filter(lambda wire: len(wire) >= 12))
def test_any_query_gets_a_well_formed_answer(wire):
    reply = Message.from_wire(Server().responder.answer(wire, "udp", False, REACH))
    assert reply.is_response and reply.id == int.from_bytes(wire[:2])


def test_hosts_with_different_ttls_share_one_on_their_type():
    server = Server()
    server.accept(Device("Other", services=[LAMP._replace(instance="Fan")]).update(ttl=100))
    server.ask("_x._udp", "PTR")
    assert [record.ttl for record in Message.from_wire(server.wire).answers] == [100, 100]
