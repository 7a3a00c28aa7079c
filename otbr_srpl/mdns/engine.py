"""All of mDNS without I/O: datagrams and the time go in; datagrams and the next time to wake come out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from random import Random

from otbr_srpl.mdns._copies import Owner
from otbr_srpl.mdns._cover import Cover
from otbr_srpl.mdns._succession import instance_keys
from otbr_srpl.mdns.arbiter import Arbiter
from otbr_srpl.mdns.claims import Claims
from otbr_srpl.mdns.entry import State
from otbr_srpl.mdns.packet import PORT, Link, Origin, Outgoing, Packet
from otbr_srpl.mdns.packing import Packer
from otbr_srpl.mdns.querier import Querier
from otbr_srpl.mdns.responder import Responder
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.table import Table
from otbr_srpl.system.bounds import remember
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import FLAG_QR
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import HEADER
from otbr_srpl.wire.name import Name

_REMEMBERED_PACKETS = 2048
_ECHO_TIME = 2.0


class Engine:
    """Call `poll` after anything else, and at `next_wake`. `on_change` is the table's."""

    def __init__(
        self,
        settings: MdnsSettings,
        now: float,
        on_change: Callable[[Name], None] = lambda key: None,
        random: Random | None = None,
    ) -> None:
        random = random or Random()
        packer = Packer(settings.tsr_draft_code)
        self._draft_code = settings.tsr_draft_code
        self._outgoing: list[Outgoing] = []
        self._sent: dict[int, float] = {}  # When, by hash: our own multicast comes back to us.
        self.table = Table(on_change)
        self.claims = Claims(self.table, packer, self._outgoing.append, settings, random)
        self.responder = Responder(self.table, packer, self._outgoing.append, settings, random, now)
        self.querier = Querier(self._outgoing.append, settings, random)
        self.cover = Cover(packer, self._outgoing.append, settings, random, now)
        self._arbiter = Arbiter(self.claims, self.responder, settings)
        self.succession = self._arbiter.succession
        self.succession.on_ceded = self.cover.adopt
        self.cover.may_copy = self._may_copy
        self.claims.on_published = lambda entry: self.cover.copies.release(entry.data.name, "registered")

    def set_links(self, links: Iterable[Link], changed: bool, now: float) -> None:
        """`changed` if one of them is new, or may lead to another network than before."""
        links = tuple(links)
        self.claims.set_links(links, changed, now)
        self.querier.set_links(links, changed, now)
        self.cover.set_links(links, changed, now)

    def set_giving_way(self, giving_way: bool, now: float) -> None:
        """Whether the mesh's devices may be registering with a registrar that is no partner."""
        was_giving_way = self.table.giving_way
        self.table.giving_way = self.succession.giving_way = giving_way
        self.responder.prefers_unicast = giving_way  # Which a registrar that is about to probe does not hear.
        self.cover.set_copying(giving_way, now)
        if was_giving_way and not giving_way:
            self.claims.retry_stale(now)

    def set_stalled(self, addresses: frozenset[Address]) -> None:
        self._arbiter.stalled = addresses

    def _may_copy(self, host: Owner, packet: Packet) -> bool:
        """Not what we advertise ourselves, nor an echo of what we did."""
        entry = self.claims.by_name.get(host.name.key)
        if entry and entry.state not in (State.STALE, State.CONFLICT):
            return False
        records, now = host.record_set().records, packet.origin.time
        is_past = all(self.claims.past.has(record, now) for record in records)
        return not is_past or bool(instance_keys(packet))

    def set_rank(self, partners: int, ahead: int) -> None:
        self.responder.standby.partners = partners
        self.responder.standby.ahead = ahead
        self.table.standing_by = ahead > 0

    def is_echo(self, data: bytes, origin: Origin) -> bool:
        """Whether a datagram from one of this host's addresses is ours, and not another program's."""
        return origin.port == PORT and self._sent.get(hash(data), -math.inf) > origin.time - _ECHO_TIME

    def receive(self, data: bytes, origin: Origin, now: float, echo: bool = False) -> None:
        if echo and not self._concerns_us(data):
            return
        try:
            packet = Packet.from_wire(data, origin, self._draft_code)
        except WireError:
            return
        if not echo:
            self._arbiter.receive(packet, now)  # First, so that what it makes stale is not answered (3.3).
            self.cover.receive(packet, now)
        if not packet.message.is_response:
            self.responder.receive_query(packet, now)
            if not echo:
                self.querier.receive_query(packet, now)
            return
        self.querier.receive_response(packet, now)
        if not echo:
            self.responder.receive_response(packet, now)

    def _concerns_us(self, data: bytes) -> bool:
        """Of our own packets we answer the queries, and cache the responses that we have asked for."""
        _, flags, _, _, authorities, _ = HEADER.unpack_from(data)
        if flags & FLAG_QR:
            return self.querier.may_concern(data)
        return not authorities  # A probe has some.

    def poll(self, now: float) -> list[Outgoing]:
        self.claims.poll(now)
        self.responder.poll(now)
        self.querier.poll(now)
        self.cover.poll(now)
        return self._take_outgoing(now)

    def next_wake(self) -> float:
        """Infinity if nothing is planned."""
        if self._outgoing:
            return 0.0
        parts = self.claims, self.responder, self.querier, self.cover
        return min(part.next_wake() for part in parts)

    def close(self, now: float) -> list[Outgoing]:
        self.claims.close(now)
        return self._take_outgoing(now)

    def _take_outgoing(self, now: float) -> list[Outgoing]:
        outgoing = self._outgoing.copy()
        self._outgoing.clear()
        for item in outgoing:
            if item.reply_to is None:
                remember(self._sent, hash(item.data), now, _REMEMBERED_PACKETS)
        return outgoing
