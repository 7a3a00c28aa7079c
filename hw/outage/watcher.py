"""Runs on a controller's machine as root, with the standard library alone.

    watcher INTERFACE SECONDS FLOWS HOST...

Each second it asks for every host by multicast from port 5353, and pings the address that it last heard.
Two seconds later it prints one line of JSON for that second: [second, {host: [named, reached, address]}].

With more than one flow, a host is reached only if all flows reach it. To spare the radio, the watcher asks
the kernel for the next hop of each flow label, and sends one ping for each next hop.
"""

import json
import os
import re
import select
import socket
import struct
import sys
import time

GROUP, PORT, AAAA = "ff02::fb", 5353, 28
ECHO_REQUEST, ECHO_REPLY = 128, 129
PING_PATIENCE = 1.0
LOOKUP_PATIENCE = 2.0  # A responder multicasts a record at most once a second, whoever asks.

IPV6_FLOWINFO = 11
RTM_NEWROUTE, RTM_GETROUTE, NLM_F_REQUEST, RTM_F_FIB_MATCH = 24, 26, 1, 0x2000
RTA_DST, RTA_SRC, RTA_GATEWAY, RTA_PREFSRC, RTA_MULTIPATH = 1, 2, 5, 7, 9
RTA_IP_PROTO, RTA_FLOWLABEL = 27, 31
NEXT_HOP_SIZE = 28  # In RTA_MULTIPATH: struct rtnexthop, and its RTA_GATEWAY.
FLOWLABEL_KERNEL = (6, 14)  # The first that knows RTA_FLOWLABEL.
BLIND_FLOWS = 8  # On an older one, so many flows are pinged.


def query(hosts):
    header = struct.pack("!6H", 0, 0, len(hosts), 0, 0, 0)
    names = (bytes([len(host)]) + host.encode() + b"\5local\0" for host in hosts)
    return header + b"".join(name + struct.pack("!2H", AAAA, 1) for name in names)


def first_label(packet, offset):
    """The name's first label, and the offset after the name."""
    start = offset
    while packet[start] >= 0xC0:
        start = struct.unpack_from("!H", packet, start)[0] & 0x3FFF
    while 0 < packet[offset] < 0xC0:
        offset += packet[offset] + 1
    end = offset + (2 if packet[offset] else 1)
    return packet[start + 1 : start + 1 + packet[start]].decode(errors="replace").lower(), end


def addresses_in(packet):
    _, flags, questions, answers, authorities, additionals = struct.unpack_from("!6H", packet)
    found, offset = {}, 12
    if not flags & 0x8000:
        return found
    for _ in range(questions):
        offset = first_label(packet, offset)[1] + 4
    for _ in range(answers + authorities + additionals):
        host, offset = first_label(packet, offset)
        kind, _, ttl, length = struct.unpack_from("!HHIH", packet, offset)
        offset += 10 + length
        if kind == AAAA and ttl:
            address = socket.inet_ntop(socket.AF_INET6, packet[offset - 16 : offset])
            found.setdefault(host, []).append(address)
    return found


class Flows:
    """Picks the flow labels that stand for all."""

    def __init__(self, count):
        self.labels = [struct.pack("!I", label) for label in range(1, count + 1)]
        self.netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self.blind = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < FLOWLABEL_KERNEL

    def pick(self, address):
        """For one flow of each next hop, the ancillary data that sends a ping in it."""
        flow = {RTA_DST: socket.inet_pton(socket.AF_INET6, address)}
        if not (source := self.route(flow).get(RTA_PREFSRC)):
            return [[]]
        flow |= {RTA_SRC: source, RTA_IP_PROTO: bytes([socket.IPPROTO_ICMPV6])}  # They are hashed too.
        labels = self.labels[:BLIND_FLOWS] if self.blind else self.one_for_each_hop(flow)
        sender = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, source + bytes(4)
        return [[sender, (socket.IPPROTO_IPV6, IPV6_FLOWINFO, label)] for label in labels]

    def one_for_each_hop(self, flow):
        next_hops = self.route(flow, RTM_F_FIB_MATCH).get(RTA_MULTIPATH, b"")
        most = max(1, len(next_hops) // NEXT_HOP_SIZE)
        by_hop = {}
        for label in self.labels:
            by_hop.setdefault(self.route({**flow, RTA_FLOWLABEL: label}).get(RTA_GATEWAY), label)
            if len(by_hop) == most:
                break
        return by_hop.values()

    def route(self, flow, flags=0):
        """The attributes of the route that the kernel picks, as `ip route get` shows it. Empty if none."""
        body = struct.pack("3B5xI", socket.AF_INET6, 128, 128 * (RTA_SRC in flow), flags)
        for kind, value in flow.items():
            body += struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)
        self.netlink.send(struct.pack("IHH8x", 16 + len(body), RTM_GETROUTE, NLM_F_REQUEST) + body)
        reply = self.netlink.recv(4096)
        end, kind = struct.unpack_from("IH", reply)
        if kind != RTM_NEWROUTE:
            return {}
        attributes, offset = {}, 28
        while offset < end:
            length, kind = struct.unpack_from("HH", reply, offset)
            attributes[kind] = reply[offset + 4 : offset + length]
            offset += length + -length % 4
        return attributes


class Watcher:
    def __init__(self, interface, hosts, flows=1):
        self.hosts = hosts
        self.flows = Flows(flows) if flows > 1 else None
        self.index = socket.if_nametoindex(interface)
        self.address = {}
        self.last_named = dict.fromkeys(hosts, 0.0)
        self.pings = {}  # By second and host: when it was sent, and to which address.
        self.unanswered = {}  # By second and host: the numbers of the flows.
        self.icmp = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
        self.icmp.setblocking(False)
        self.mdns = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        self.mdns.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.mdns.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
        self.mdns.bind((GROUP, PORT, 0, self.index))
        membership = socket.inet_pton(socket.AF_INET6, GROUP) + struct.pack("@I", self.index)
        self.mdns.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)

    def run(self, seconds):
        start = time.monotonic()
        for second in range(seconds):
            past = second - int(LOOKUP_PATIENCE)
            if past >= 0:
                self.report(past, start + past)
            self.send(self.mdns, query(self.hosts), (GROUP, PORT, 0, self.index))
            for number, host in enumerate(self.hosts):  # Spread over the second, to spare the radio.
                self.ping(second, number, host)
                self.listen(start + second + (number + 1) / len(self.hosts))

    def ping(self, second, number, host):
        address = self.address.get(host)
        self.pings[second, host] = time.monotonic(), address
        if not address:
            self.unanswered[second, host] = {0}
            return
        flows = self.flows.pick(address) if self.flows else [[]]
        self.unanswered[second, host] = set(range(len(flows)))
        for flow, ancillary in enumerate(flows):
            request = struct.pack("!BBHBBH", ECHO_REQUEST, 0, 0, flow, number, second)
            self.send(self.icmp, request, (address, 0), ancillary)

    def listen(self, until):
        while (left := until - time.monotonic()) > 0:
            for ready in select.select([self.icmp, self.mdns], [], [], left)[0]:
                packet = ready.recv(9000)
                if ready is self.icmp:
                    self.heard_icmp(packet)
                else:
                    self.heard_mdns(packet)

    def heard_icmp(self, packet):
        kind, _, _, flow, number, second = struct.unpack_from("!BBHBBH", packet)
        if kind == ECHO_REPLY and number < len(self.hosts):
            key = second, self.hosts[number]
            if key in self.pings and time.monotonic() - self.pings[key][0] <= PING_PATIENCE:
                self.unanswered[key].discard(flow)

    def heard_mdns(self, packet):
        for host, addresses in addresses_in(packet).items():
            if host in self.last_named:
                self.last_named[host] = time.monotonic()
                if self.address.get(host) not in addresses:
                    self.address[host] = addresses[0]

    def report(self, second, asked):
        row = {}
        for host in self.hosts:
            _, address = self.pings.pop((second, host))
            row[host] = [self.last_named[host] >= asked, not self.unanswered.pop((second, host)), address]
        print(json.dumps([second, row]), flush=True)

    @staticmethod
    def send(sender, packet, destination, ancillary=()):
        try:  # noqa: SIM105
            sender.sendmsg([packet], ancillary, 0, destination)
        except OSError:
            pass  # Without a route the second counts as unreachable.


if __name__ == "__main__":
    Watcher(sys.argv[1], sys.argv[4:], int(sys.argv[3])).run(int(sys.argv[2]))
