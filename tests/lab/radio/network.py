"""A stand-in Thread network without I/O: its leader's state, and the routes between its routers.

The routers share this object instead of talking to each other. Only what a child sees is on the air.
"""

import hashlib
import math
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.thread.dataset import Dataset, Tlv
from otbr_srpl.thread.netdata import LEADER_ALOC16, MAX_SIZE, SERVICE_ALOC16, NetworkData, locator
from otbr_srpl.thread.packet import coap, ip6
from otbr_srpl.thread.packet.packing import Tlvs
from otbr_srpl.thread.rcp.keys import KeyRing
from otbr_srpl.thread.rcp.mle import LeaderData
from tests.lab.radio.floor_plan import FloorPlan, Resident
from tests.lab.radio.router import Router

# The network of tests/data/rcp-attach.json.
HOME = Dataset.from_text(
    "0e080000000000010000000300000f35060004001fffe00208dead00beef00cafe0708fd00db800000000005100011223344"
    "5566778899aabbccddeeff0309486f6d652d4d6573680102face04103aa55f91ca47d1e4e71a08cb35e915910c0402a0f778"
)
FOREIGN_RLOC16 = 0x4400


@dataclass(frozen=True)
class Entry:
    service_data: bytes
    server_data: bytes
    rloc16: int


def make_dataset(name=None, seed=None, channel=None):
    dataset = HOME.replace({Tlv.NETWORK_NAME: name or HOME.network_name})
    if seed is not None:
        noise = hashlib.sha256(str(seed).encode()).digest()
        changes = {
            Tlv.NETWORK_KEY: noise[:16],
            Tlv.EXTENDED_PAN_ID: noise[16:24],
            Tlv.PAN_ID: b"\x12" + noise[24:25],
        }
        dataset = dataset.replace({**changes, Tlv.MESH_LOCAL_PREFIX: b"\xfd" + noise[25:]})
    return dataset.replace({Tlv.CHANNEL: channel.to_bytes(3)}) if channel else dataset


def _is_diagnostic(packet):
    """Sent to the management port of a router, or of a child of the floor plan."""
    child_id = int(packet.destination) & 0x3FF
    return (
        packet.protocol == ip6.UDP
        and not 0 < child_id < 0x100
        and packet.to_datagram().destination_port == coap.TMF_PORT
    )


class Network:
    prefix = IPv6Network("fd00:db8:1::/64")

    def __init__(self, air, dataset=HOME):
        self.air = air
        self.dataset = dataset
        self.pending, self.pending_due = None, math.inf
        self.keys = KeyRing(dataset.network_key)
        self.partition_id = 0x1000
        self.version = 250  # It soon wraps.
        self.entries = []
        self.room = MAX_SIZE
        self.leader_answers = True
        self.registrations = []  # The payload of each `a/sd`.
        self.inbox = []  # Packets for the network's other devices.
        self.commissioner = None  # See `Router` for what one is.
        self.plan = None  # With a `FloorPlan`, the routers answer diagnostic messages.
        self.routers = []
        self._service_ids = {}
        self.add_router()

    def add_router(self, rssi=-40):
        router = Router(self, 0xA400 + 0x400 * len(self.routers), rssi)
        self.routers.append(router)
        self.air.stations.append(router)
        return router

    @property
    def live_routers(self):
        return [router for router in self.routers if router.powered]

    @property
    def deadline(self):
        return min([self.pending_due, *(router.deadline for router in self.live_routers)])

    def tick(self):
        if self.air.now >= self.pending_due:
            self.activate(self.pending.as_active())
        while busy := [router for router in self.live_routers if router.deadline <= self.air.now]:
            for router in busy:
                router.tick()

    # What happens to networks.

    def rotate_key(self, steps=1):
        self.keys.sequence += steps
        for router in self.routers:
            router.mac_counter = router.mle_counter = 0

    def next_dataset(self, channel=None, pan_id=None, network_key=None, name=None, mesh_local_prefix=None):
        changes = {
            Tlv.ACTIVE_TIMESTAMP: (self.dataset.active_timestamp + 0x10000).to_bytes(8),
            Tlv.CHANNEL: channel and channel.to_bytes(3),
            Tlv.PAN_ID: pan_id and pan_id.to_bytes(2),
            Tlv.NETWORK_KEY: network_key,
            Tlv.NETWORK_NAME: name,
            Tlv.MESH_LOCAL_PREFIX: mesh_local_prefix,
        }
        return self.dataset.replace({kind: value for kind, value in changes.items() if value})

    def schedule(self, delay, **changes):
        """Hand out a pending dataset with the changes that `next_dataset` takes."""
        dataset = self.next_dataset(**changes)
        self.pending = dataset.replace({Tlv.PENDING_TIMESTAMP: dataset.get(Tlv.ACTIVE_TIMESTAMP)})
        self.pending_due = self.air.now + delay
        self.changed()

    def activate(self, dataset):
        if dataset.network_key != self.dataset.network_key:
            self.keys = KeyRing(dataset.network_key)
            self.rotate_key(0)
            for router in self.routers:
                for child in router.children.values():
                    child.key_sequence = child.mac_counter = child.mle_counter = 0
        self.dataset, self.pending, self.pending_due = dataset, None, math.inf

    def new_partition(self):
        """A new leader starts with no services."""
        self.partition_id += 1
        self.version, self.entries = 7, []

    # Network Data.

    @property
    def leader_data(self):
        return LeaderData(self.partition_id, 64, self.version, self.version, self.routers[0].rloc16 >> 10)

    @property
    def contexts(self):
        return {0: self.dataset.mesh_local_prefix, 1: self.prefix}

    def network_data(self):
        border_router = b"\x05\x04" + self.routers[0].rloc16.to_bytes(2) + b"\x33\x00"
        data = (
            b"\x03\x14\x00\x40" + self.prefix.network_address.packed[:8] + border_router + b"\x07\x02\x11\x40"
        )
        for service_data, service_id in self._service_ids.items():
            servers = b"".join(
                bytes([0x0D, 2 + len(entry.server_data)]) + entry.rloc16.to_bytes(2) + entry.server_data
                for entry in self.entries
                if entry.service_data == service_data
            )
            if servers:
                body = bytes([0x80 | service_id, len(service_data)]) + service_data + servers
                data += bytes([0x0B, len(body)]) + body
        return data

    def set_entries(self, rloc16, entries):
        """Replace one node's services. What does not fit is left out without a word, as OpenThread does."""
        before = list(self.entries)
        self.entries = [entry for entry in before if entry.rloc16 != rloc16 or entry in entries]
        for entry in entries:
            if entry not in self.entries:
                used = {entry.service_data for entry in self.entries}
                ids = self._service_ids = {data: n for data, n in self._service_ids.items() if data in used}
                ids.setdefault(entry.service_data, min(set(range(16)) - set(ids.values())))
                self.entries.append(entry)
                if len(self.network_data()) > self.room:
                    self.entries.pop()
        if self.entries != before:
            self.changed()

    def changed(self):
        self.version = (self.version + 1) % 256
        for router in self.live_routers:
            router.network_data_changed()

    def locator(self, locator16):
        return locator(self.dataset.mesh_local_prefix, locator16)

    def anycast_address(self, service_data):
        return self.locator(SERVICE_ALOC16 + self._service_ids[service_data])

    def registrar(self):
        """Where an SRP client writes: a preferred unicast entry, else anycast, else unicast."""
        unicast = [entry for entry in self.entries if entry.service_data[0] == 0x5D]
        anycast = [entry.service_data for entry in self.entries if entry.service_data[0] == 0x5C]
        endpoints = [entry.service_data[1:] for entry in unicast if len(entry.service_data) >= 19]
        if anycast and not endpoints:
            return self.anycast_address(max(anycast)), 53
        endpoints += [entry.server_data for entry in unicast if len(entry.server_data) >= 18]
        return (IPv6Address(endpoints[0][:16]), int.from_bytes(endpoints[0][16:18])) if endpoints else None

    # Routing.

    @property
    def device_address(self):
        """The mesh-local EID of a device that is somewhere else in the network."""
        return self.dataset.mesh_local_prefix[0x1111_2222_3333_4444]

    def route(self, packet, via=None):
        """Deliver a packet. `via` is the RLOC16 to prefer among the servers of an anycast locator."""
        destination = packet.destination
        if destination == self.locator(LEADER_ALOC16):
            return self._to_leader(packet)
        if _is_diagnostic(packet):
            return self._diagnose(packet.to_datagram())
        served = [e.rloc16 for e in self.entries if self.anycast_address(e.service_data) == destination]
        if served:
            destination = self.locator(via if via in served else served[0])
        for router in self.routers:
            for child in router.children.values():
                if child.valid and (destination.is_multicast or destination in router.addresses_of(child)):
                    return router.send_packet(child, packet) if router.powered else None
        return self.inbox.append(packet)

    def furnish(self):
        """Return a floor plan that has the routers so far, for more to be added to."""
        self.plan = FloorPlan(lambda: self.air.now)
        for router in self.routers:
            self.plan.router(*self.plan.routers.values(), rloc16=router.rloc16, ext_address=router.address)
        return self.plan

    def _diagnose(self, datagram):
        if self.plan is None:
            return
        for router in self.routers:
            listed = self.plan.routers[router.rloc16].children
            listed[:] = [child for child in listed if child.rloc16 & 0x100]  # Those of the plan alone.
            for child in router.children.values():
                if child.valid:
                    listed.append(Resident(child.address, child.rloc16, mode=0x09, rssi=router.rssi))
        start = self.plan.routers[int(datagram.source) & 0xFC00]
        for reply in self.plan.replies(datagram, start):
            self.route(ip6.Packet.from_datagram(reply))

    def _to_leader(self, packet):
        datagram = packet.to_datagram()
        request = coap.Message.from_wire(datagram.payload)
        assert (datagram.destination_port, request.path, request.code) == (61631, "a/sd", coap.Code.POST)
        rloc16 = int(packet.source) & 0xFFFF
        assert packet.source == self.locator(rloc16), "the leader takes `a/sd` only from a routing locator"
        self.registrations.append(request.payload)
        if not self.leader_answers:
            return
        tlvs = Tlvs.from_wire(request.payload)
        if 2 in tlvs:
            self.set_entries(tlvs.number(2, 2), [])
        if 10 in tlvs:
            services = NetworkData.from_wire(tlvs[10]).services
            entries = [Entry(s.data, server.data, server.rloc16) for s in services for server in s.servers]
            assert all(entry.rloc16 == rloc16 for entry in entries)
            self.set_entries(rloc16, entries)
        self.route(ip6.Packet.from_datagram(datagram.reply(request.acknowledge().to_wire())))
