"""Routers and children that exist only as what routers say of them, in Thread's diagnostic messages."""

import struct
from dataclasses import dataclass, field
from ipaddress import IPv6Address

from otbr_srpl.thread.link import Datagram
from otbr_srpl.thread.packet import coap
from otbr_srpl.thread.packet.packing import Tlvs, tlv

_ANSWER_ROOM = 800


@dataclass(eq=False)
class Resident:
    ext_address: bytes
    rloc16: int
    addresses: list = field(default_factory=list)
    mode: int = 0x0B
    rssi: int = -50
    attached: float = 0.0
    timeout: int = 240
    powered: bool = True
    old: bool = False  # A router of Thread 1.1, which knows none of the tables.
    links: dict = field(default_factory=dict)  # The RSSI, by router.
    children: list = field(default_factory=list)


def quality(rssi):
    margin = rssi + 100
    return (margin > 2) + (margin > 10) + (margin > 20)


class FloorPlan:
    def __init__(self, clock):
        self.clock = clock
        self.routers = {}
        self.asked = []  # The RLOC16 that each question went to.
        self._count = 0

    def router(self, *neighbours, rssi=-50, rloc16=None, **fields):
        if rloc16 is None:
            rloc16 = next(each for each in range(0, 0xFC00, 0x400) if each not in self.routers)
        router = self.routers[rloc16] = self._resident(rloc16, fields)
        for neighbour in neighbours:
            self.link(router, neighbour, rssi)
        return router

    def link(self, one, other, rssi=-50):
        one.links[other] = other.links[one] = rssi

    def child(self, parent, sleepy=True, **fields):
        fields = {"mode": 0 if sleepy else 0x08, "attached": self.clock(), **fields}
        child = self._resident(0, fields)
        child.rloc16 = parent.rloc16 | 256 + self._count % 256
        parent.children.append(child)
        return child

    def hops(self, start):
        """From a router to each that it can reach."""
        hops = {start: 0} if start.powered else {}
        for router in (queue := list(hops)):
            for other in router.links:
                if other.powered and other not in hops:
                    hops[other] = hops[router] + 1
                    queue.append(other)
        return hops

    def replies(self, datagram, start):
        """What comes back to a question that enters the mesh at the router `start`."""
        request = coap.Message.from_wire(datagram.payload)
        if not request.is_request:
            return []
        self.asked.append(rloc16 := int(datagram.destination) & 0xFFFF)
        router = self.routers.get(rloc16 & 0xFC00)
        if router not in self.hops(start):
            return []
        node = next((child for child in router.children if child.rloc16 == rloc16), router)
        asked = Tlvs.from_wire(request.payload)
        if request.path == "d/dg":
            payload = b"".join(tlv(kind, self._value(node, kind)) for kind in asked[18])
            return [datagram.reply(request.acknowledge(payload=payload).to_wire())]
        assert request.path == "d/dq"
        (kind,) = asked[18]
        pages = [b""]
        for value in () if router.old else (*self._table(router, kind), b""):
            if len(pages[-1]) > _ANSWER_ROOM:
                pages.append(b"")
            pages[-1] += tlv(kind, value)
        replies = []
        for index, page in enumerate(pages):
            place = tlv(32, (index | 0x8000 * (index == len(pages) - 1)).to_bytes(2))
            payload = page if router.old else tlv(33, asked[33]) + page + place
            answer = coap.Message(coap.Type.CONFIRMABLE, coap.Code.POST, index, b"ab", "d/da", payload)
            ends = datagram.destination, coap.TMF_PORT, datagram.source, coap.TMF_PORT
            replies.append(Datagram(*ends, answer.to_wire()))
        return replies

    def _resident(self, rloc16, fields):
        self._count += 1
        fields.setdefault("ext_address", (0xDE71CE0000000000 + self._count).to_bytes(8))
        return Resident(rloc16=rloc16, **fields)

    def _value(self, node, kind):
        if kind == 0:
            return node.ext_address
        if kind == 8:
            return _packed(node.addresses)
        if kind == 16:
            entries = [(12 << 11 | quality(c.rssi) << 9 | c.rloc16 & 0x1FF, c.mode) for c in node.children]
            return b"".join(struct.pack("!HB", *entry) for entry in entries)
        assert kind == 5
        mask = sum(1 << 63 - (rloc16 >> 10) for rloc16 in self.routers)
        qualities = [quality(node.links.get(router, -100)) for _, router in sorted(self.routers.items())]
        return b"\x01" + mask.to_bytes(8) + bytes(each << 6 | each << 4 | 1 for each in qualities)

    def _table(self, router, kind):
        for child in router.children if kind == 29 else ():
            times = child.timeout, 0, max(0, round(self.clock() - child.attached))
            head = struct.pack("!BH8sH3IH", 0, child.rloc16, child.ext_address, 5, *times, 0)
            yield head + struct.pack("!Bbb", child.rssi + 100, child.rssi, child.rssi) + bytes(13)
        for child in router.children if kind == 30 else ():
            if not child.mode & 0x02:
                yield child.rloc16.to_bytes(2) + _packed(child.addresses)
        for other, rssi in router.links.items() if kind == 31 else ():
            yield struct.pack(
                "!BH8sHIBbb4x", 0, other.rloc16, other.ext_address, 5, 60, rssi + 100, rssi, rssi
            )


def _packed(addresses):
    return b"".join(IPv6Address(address).packed for address in addresses)
