"""The LAN as a Matter controller sees it, from a machine that is none of the routers."""

import re
import sys

import dns.message
import dns.name
import pytest

from hw.rig.services import Found, canonical, parse_txt
from hw.rig.waiting import eventually

# Runs on the LAN machine, with the standard library alone. From a port other than 5353 this is a one-shot
# query (RFC 6762 section 5.1): responders answer it directly, and no cache does.
_ASK = """
import socket, sys
query, own_address = bytes.fromhex(sys.argv[1]), socket.inet_aton(sys.argv[2])
with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as s:
    s.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own_address)
    s.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 255)
    s.settimeout(1.0)
    answers = 0
    for attempt in range(2):
        s.sendto(query, ("224.0.0.251", 5353))
        try:
            while answers < 1000:
                print(s.recv(9000).hex())
                answers += 1
                s.settimeout(0.3)
        except OSError:
            if answers:
                break
"""


def _unescape(text):
    """Avahi writes unusual bytes as \\DDD."""
    raw = re.sub(rb"\\(\d{3}|.)", lambda m: bytes([int(m[1])]) if len(m[1]) == 3 else m[1], text.encode())
    return raw.decode(errors="replace")


class Browser:
    """`avahi-browse -r`, left running."""

    def __init__(self, process):
        self.process = process

    def _events(self, kinds):
        lines = self.process.output.rpartition("\n")[0].splitlines()
        rows = [line.split(";", 9) for line in lines if line[:1] in kinds and line[1:2] == ";"]
        return [(row[0], tuple(row[1:3]), _unescape(row[3]), row[6:]) for row in rows]

    @property
    def present(self):
        latest = {(link, instance): kind for kind, link, instance, _ in self._events("+-")}
        return {instance for (_, instance), kind in latest.items() if kind == "+"}

    @property
    def removals(self):
        """Every instance that ever went, even for a moment or on one IP version alone."""
        return {instance for _, _, instance, _ in self._events("-")}

    def resolved(self, instance):
        """The latest resolution. Avahi gives one address for each."""
        for _, _, name, details in reversed(self._events("=")):
            if name == instance:
                host, address, port, txt = details
                txt = parse_txt(re.findall(r'"([^"]*)"', txt))
                return Found(host.split(".")[0], int(port), txt, frozenset({canonical(address)}))
        return None

    def wait_resolved(self, instance, timeout=60.0):
        return eventually(lambda: self.resolved(instance), timeout, f"avahi-browse to resolve {instance}")

    def wait_removed(self, instance, timeout=60.0):
        eventually(
            lambda: instance in self.removals - self.present, timeout, f"avahi-browse to remove {instance}"
        )


class Lan:
    def __init__(self, machine, python=sys.executable):
        self.machine = machine
        self.address = machine.address
        self._python = python

    def browse(self, service_type="_matter._tcp"):
        command = ["avahi-browse", "--resolve", "--parsable", "--no-db-lookup", service_type]
        return Browser(self.machine.spawn(*command))

    def publish(self, service):
        """Offer a service from this machine."""
        command = ["avahi-publish", "--service", service.instance, service.type, service.port]
        process = self.machine.spawn(*command, *service.txt_strings)
        process.wait_for("Established")
        return process

    def start_resolver(self, records, port=15353):
        """Serve `records` (name: address) and nothing else by unicast DNS. Returns ADDRESS:PORT."""
        if not self.machine.has("dnsmasq"):
            pytest.skip(f"dnsmasq is not installed on {self.machine.name}")
        options = ["no-daemon", "conf-file=/dev/null", "no-resolv", "no-hosts", "local=/#/", "log-queries"]
        options += ["bind-interfaces", f"listen-address={self.address}", f"port={port}"]
        options += [f"host-record={name},{address}" for name, address in records.items()]
        self.machine.spawn("dnsmasq", *(f"--{option}" for option in options)).wait_for("started")
        return f"{self.address}:{port}"

    def cached_address(self, host):
        """The IPv6 address that a program on this machine would get."""
        words = self.machine.run("avahi-resolve", "-6", "--name", f"{host}.local", check=False).stdout.split()
        return canonical(words[-1]) if words else None

    # What responders say now, whatever any cache holds.

    def ask(self, name, rtype):
        return {rdata.to_text() for rdata in self._ask(dns.name.from_text(name), rtype)}

    def instances(self, service_type="_matter._tcp"):
        pointers = self._ask(dns.name.from_text(f"{service_type}.local."), "PTR")
        return {pointer.target.labels[0].decode() for pointer in pointers}

    def addresses(self, host):
        return frozenset(self.ask(f"{host}.local.", "AAAA"))

    def lookup(self, service):
        """None if nobody answers, or if responders disagree."""
        name = dns.name.Name([service.instance.encode()]) + dns.name.from_text(f"{service.type}.local.")
        if len(srvs := self._ask(name, "SRV")) != 1 or len(txts := self._ask(name, "TXT")) != 1:
            return None
        (srv,), (txt,) = srvs, txts
        host = srv.target.labels[0].decode()
        return Found(host, srv.port, parse_txt(s.decode() for s in txt.strings), self.addresses(host))

    def wait_found(self, service, host, addresses, timeout=60.0):
        """Wait until the LAN says exactly this of a service."""
        expected = service.at(host, addresses)
        eventually(
            lambda: self.lookup(service) == expected,
            timeout,
            lambda: f"{expected} on the LAN, which says {self.lookup(service)}",
        )

    def wait_gone(self, service, timeout=60.0):
        eventually(
            lambda: service.instance not in self.instances(service.type) and not self.lookup(service),
            timeout,
            f"{service.instance} to leave the LAN",
        )

    def _ask(self, name, rtype):
        query = dns.message.make_query(name, rtype, flags=0)
        output = self.machine.run(self._python, "-ISc", _ASK, query.to_wire().hex(), self.address).stdout
        replies = [dns.message.from_wire(bytes.fromhex(line)) for line in output.split()]
        wanted = (name, query.question[0].rdtype)
        return {
            rdata
            for reply in replies
            for rrset in reply.answer
            if (rrset.name, rrset.rdtype) == wanted
            for rdata in rrset
        }
