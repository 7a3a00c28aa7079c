"""Real routers on a test LAN, and a tap that hears and asks like any other host."""

import contextlib
import select
import socket
import struct
import threading
import time
from ipaddress import ip_address

from otbr_srpl.mdns.packet import Link, Origin, Packet
from otbr_srpl.wire.codes import TYPE_AAAA
from otbr_srpl.wire.message import Message
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.mdns.simulation import message, name

GROUPS = {4: "224.0.0.251", 6: "ff02::fb"}


def start_router(network, label, backend, *flags, replicating=False):
    """Unless it is `replicating`, it has nothing to do with the other routers."""
    host = network.host(label, avahi=backend == "avahi")
    config = {"replication": {"enabled": replicating}, "srp": {"min_lease": 1}}
    router = Router(host, "--mdns", backend, *(flags or ("--link", "none")), config=config).start()
    wait_answering(router, backend)
    return router


def start_reflected_router(network, backend):
    """A router on two LANs, and the gateway whose Avahi reflects between them."""
    gateway, host = network.host("gateway"), network.host("router")
    for each in (gateway, host):
        network.connect(each, 1)
    gateway.start_avahi("[reflector]\nenable-reflector=yes")
    if backend == "avahi":
        host.start_avahi()
    router = Router(host, "--link", "none", "--mdns", backend).start()
    wait_answering(router, backend)
    return router, gateway


def time_a_reboot(device, leaves_at, returns_at, address, browser):
    """Seconds from the device's return with a new address until `browser` has that address alone."""
    time.sleep(5)  # Until the announcements are over.
    device.remove(leaves_at)
    time.sleep(0.2)
    device.addresses = [address]
    started = time.monotonic()
    device.register(returns_at)
    browser.wait_for(instance(device), addresses=device.addresses)
    return time.monotonic() - started


def mdns(router):
    return router.status()["mdns"]


def wait_answering(router, backend):
    eventually(lambda: mdns(router)["answering"] == backend, what=lambda: f"{mdns(router)}\n{router.log}")


def advertising(router, device):
    return router.show(device.name)["advertising"]


def wait_state(router, device, state):
    def reached():
        return any(h["name"] == device.name and h["advertising"]["state"] == state for h in router.hosts())

    eventually(reached, what=lambda: f"{state} on {router.name}: {router.hosts()}\n{router.log}")
    return advertising(router, device)


def instance(device, number=0):
    return device.services[number].instance


class Tap(contextlib.AbstractContextManager):
    """`packets` is all multicast that one interface hears over one IP version."""

    def __init__(self, host, version=6, interface="eth0"):
        self.host = host
        self.version = version
        self.packets = []
        self._index = host.call(socket.if_nametoindex, interface)
        self._group = (GROUPS[version], 5353, 0, self._index)[: 2 if version == 4 else 4]
        self._socket = self._open()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.bind(self._group)
        if version == 4:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, self._membership())
        else:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, self._membership())
        self._listening = True
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def _membership(self):
        return ip_address(GROUPS[self.version]).packed + struct.pack(
            "=4xi" if self.version == 4 else "=i", self._index
        )

    def _open(self):
        family = socket.AF_INET if self.version == 4 else socket.AF_INET6
        opened = self.host.call(socket.socket, family, socket.SOCK_DGRAM)
        if self.version == 4:
            opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, self._membership())
        return opened

    def _listen(self):
        while self._listening:
            if select.select([self._socket], [], [], 0.1)[0]:
                data, peer = self._socket.recvfrom(9000)
                source = ip_address(peer[0].partition("%")[0])
                origin = Origin(Link(self._index, self.version), source, time.monotonic(), peer[1])
                self.packets.append(Packet.from_wire(data, origin))

    def send(self, data):
        self._socket.sendto(data, self._group)

    def ask(self, owner, rtype, to=None, source=None, timeout=0.5):
        """The answers to one legacy query, which no cache and no rate limit affects."""
        with self._open() as asking:
            if source:
                asking.bind((source, 0))
            query = message(questions=[(name(owner), rtype)], message_id=1)
            asking.sendto(query, (to, 5353) if to else self._group)
            answers = []
            while select.select([asking], [], [], 0.1 if answers else timeout)[0]:
                data, peer = asking.recvfrom(9000)
                answers.append((peer[0], Message.from_wire(data)))
            return answers

    def addresses(self, device):
        """What is answered for it right now."""
        answers = self.ask(f"{device.name}.local", TYPE_AAAA)
        return {str(ip_address(r.rdata)) for _, m in answers for r in m.answers if r.rtype == TYPE_AAAA}

    def wait_addresses(self, device):
        eventually(lambda: self.addresses(device) == set(device.addresses), what=f"{device.addresses}")

    def about(self, label):
        """The packets with a record on a name that starts with `label`."""
        return [p for p in list(self.packets) if any(r.name.first == label.encode() for r in p.records)]

    def probes(self, label):
        return [packet for packet in self.about(label) if not packet.message.is_response]

    def goodbyes(self):
        return [record for packet in list(self.packets) for record in packet.records if not record.ttl]

    def __exit__(self, *_):
        self._listening = False
        self._thread.join()
        self._socket.close()
