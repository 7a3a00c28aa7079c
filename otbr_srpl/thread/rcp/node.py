"""A whole Thread child without I/O: frames and the time go in; frames, datagrams and a deadline come out."""

from __future__ import annotations

import logging
from collections.abc import Callable
from ipaddress import IPv6Address

from otbr_srpl.system.bounds import TokenBucket, remember
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import Datagram, LinkState, ServiceEntry
from otbr_srpl.thread.netdata import LEADER_ALOC16, locator
from otbr_srpl.thread.packet import coap, ip6
from otbr_srpl.thread.packet.packing import PacketError
from otbr_srpl.thread.rcp import mle
from otbr_srpl.thread.rcp.child import Child
from otbr_srpl.thread.rcp.datasets import Datasets
from otbr_srpl.thread.rcp.identity import Identity
from otbr_srpl.thread.rcp.interface import Interface
from otbr_srpl.thread.rcp.mac import Frame, Transmission
from otbr_srpl.thread.rcp.registration import Place, Registration
from otbr_srpl.thread.settings import ThreadSettings

log = logging.getLogger(__name__)

ECHO_RATE, ECHO_BURST = 20.0, 40
MAX_REMEMBERED_ECHOES = 32
MPL_LIFETIME = 5.0  # For how long copies of one multicast can arrive.

_ALL_NODES = (ip6.ALL_NODES, IPv6Address("ff03::1"))


class Node:
    def __init__(
        self, identity: Identity, datasets: Datasets, key_sequence: int, settings: ThreadSettings, now: float
    ) -> None:
        self.interface = Interface(identity, settings)
        self.child = Child(self.interface, datasets, key_sequence, settings.child_timeout, now)
        self.registration = Registration()
        # Gets each management message, and says whether it has dealt with it.
        self.on_management: Callable[[Datagram, coap.Message], bool] = lambda datagram, message: False
        self._echoes = TokenBucket(ECHO_RATE, ECHO_BURST, now)
        self._multicast_echoes: dict[tuple[IPv6Address, bytes], float] = {}

    @property
    def deadline(self) -> float:
        return min(self.child.deadline, self.registration.deadline)

    @property
    def state(self) -> LinkState:
        child, active = self.child, self.child.datasets.active
        return LinkState(
            attached=child.attached,
            role="child" if child.attached else "detached",
            network_name=active.network_name,
            extended_pan_id=active.extended_pan_id,
            mesh_local_prefix=active.mesh_local_prefix,
            channel=active.channel,
            pan_id=active.pan_id,
            partition_id=child.leader.partition_id if child.leader else None,
            rloc16=self.interface.short_address if child.attached else None,
            network_data=child.raw_network_data,
            problem=self._problem(),
            leader_rloc16=child.leader.leader_router_id << 10 if child.leader else None,
        )

    def _problem(self) -> str | None:
        search = self.child.search
        if not search or not search.rounds:
            return None
        if search.answered:
            cause = "Thread routers answer, but none takes this router as a child"
            return Problem(cause, "move the dongle nearer to one")
        return Problem(
            "no router of the Thread network answers",
            "move the dongle nearer to one and away from USB 3 ports, "
            "or run `otbr-srpl join` again if the network's credentials have changed",
        )

    def tick(self, now: float) -> None:
        self._guard_counter(now)
        self.child.tick(now)
        self._observe(now)
        if request := self.registration.poll(now):
            ends = self._locator(self.interface.short_address), self._locator(LEADER_ALOC16)
            datagram = Datagram(ends[0], coap.TMF_PORT, ends[1], coap.TMF_PORT, request.to_wire())
            log.debug("CoAP to the leader: %s, with %d entries", request, len(self.registration.wanted))
            self.interface.send(ip6.Packet.from_datagram(datagram), control=True)

    def publish(self, entries: tuple[ServiceEntry, ...], now: float) -> None:
        self.registration.want(entries, now)

    def send(self, datagram: Datagram) -> None:
        if len(datagram.payload) > ip6.MAX_UDP_PAYLOAD:
            self.interface.counts["too_large"] += 1
        elif self.child.attached:
            self.interface.send(ip6.Packet.from_datagram(datagram))

    def next_frame(self, now: float) -> Transmission | None:
        self._guard_counter(now)
        return self.interface.next_frame()

    def frame_lost(self, now: float) -> None:
        """The radio could not deliver the last frame."""
        log.debug("A frame was not acknowledged, so its packet is dropped")
        self.interface.abandon()
        self.child.probe(now)

    def receive(self, frame: Frame, rssi: int, now: float) -> Datagram | None:
        """Take a frame from the air, and return the datagram for the service that it completes."""
        self._guard_counter(now)
        try:
            received = self.interface.receive(frame, now)
            return self._deliver(*received, rssi, now) if received else None
        except PacketError as error:
            self.interface.counts["frames_dropped"] += 1
            log.debug("Dropped a frame from %s: %s", frame.addressing.source.hex(), error)
            return None
        finally:
            self._observe(now)

    def _deliver(self, packet: ip6.Packet, secured: bool, rssi: int, now: float) -> Datagram | None:
        datagram = packet.to_datagram() if packet.protocol == ip6.UDP else None
        if datagram and datagram.destination_port == mle.PORT:
            for_us = packet.destination == self._link_local() or self._is_our_group(packet.destination)
            if for_us and packet.hop_limit == mle.HOP_LIMIT:
                message = mle.unseal(datagram, self.interface.keys)
                if log.isEnabledFor(logging.DEBUG):
                    told = mle.describe(message.command, message.tlvs)
                    log.debug("MLE from %s at %d dBm: %s", datagram.source, rssi, told)
                self.child.receive(message, rssi, now)
            return None
        if not secured or not self.child.attached or packet.source.is_unspecified:
            return None
        if datagram is None:
            self._echo(packet, now)
        elif self._is_ours(packet.destination):
            if datagram.destination_port != coap.TMF_PORT:
                return datagram
            request = coap.Message.from_wire(datagram.payload)
            log.debug("CoAP from %s: %s", datagram.source, request)
            if self.on_management(datagram, request):
                return None
            if request.is_request and request.type is coap.Type.CONFIRMABLE:
                self.send(datagram.reply(request.acknowledge(coap.Code.NOT_FOUND).to_wire()))
        return None

    def _echo(self, packet: ip6.Packet, now: float) -> None:
        body, source = packet.echo_body(ip6.ECHO_REQUEST), packet.destination
        if self._is_our_group(source):
            key = packet.source, body[:4]
            if self._multicast_echoes.get(key, now) > now:
                return
            remember(self._multicast_echoes, key, now + MPL_LIFETIME, MAX_REMEMBERED_ECHOES)
            near = packet.source.is_link_local
            source = self._link_local() if near else self._locator(self.interface.short_address)
        elif not self._is_ours(source):
            return
        if self._echoes.take(now):
            self.interface.send(ip6.Packet.echo(ip6.ECHO_REPLY, source, packet.source, body))

    def _is_ours(self, address: IPv6Address) -> bool:
        interface, rloc16 = self.interface, self.interface.short_address
        if address not in self.child.prefix:
            return address == self._link_local()
        locators = rloc16, *self.child.network_data.anycast_locators(rloc16)
        return address.packed[8:] == interface.identity.interface_id or address in map(
            self._locator, locators
        )

    def _is_our_group(self, address: IPv6Address) -> bool:
        """All nodes, or all Thread nodes, of the link or the realm."""
        thread_nodes = b"\x00\x40" + self.child.prefix.network_address.packed[:8] + (1).to_bytes(4)
        return address in _ALL_NODES or address.packed in (
            b"\xff\x32" + thread_nodes,
            b"\xff\x33" + thread_nodes,
        )

    def _link_local(self) -> IPv6Address:
        return ip6.link_local(self.interface.identity.extended_address)

    def _locator(self, locator16: int) -> IPv6Address:
        return locator(self.child.prefix, locator16)

    def _observe(self, now: float) -> None:
        leader = self.child.leader
        place = Place(leader.partition_id, self.interface.short_address) if leader else None
        self.registration.observe(place, self.child.network_data, now)

    def _guard_counter(self, now: float) -> None:
        if self.interface.identity.exhausted:
            self.interface.identity.renew()
            self.child.detach("the frame counter could not be saved, so this router takes a new address", now)
            self._observe(now)
