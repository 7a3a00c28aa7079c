"""Giving a device up to a stock registrar, which has no TSR to say that its registration is the newer one.

OpenThread refuses a device if anybody answers its probe, even with the same data, and the device then backs
off for up to an hour. Its proxy alone puts the device's KEY on instance names too. That tells its packets
from those of a partner's Avahi, or of a reflector that has stripped our own of their TSR.

| Without TSR                          | While we take the registrations | While we give way  |
|--------------------------------------|---------------------------------|--------------------|
| OpenThread's probe for the device    | cede                            | cede               |
| any other probe for a mesh's device  | see `arbiter`                   | cede               |
| OpenThread's answer                  | what was ceded stays so         | cede: it has moved |
| our own data, in answer to our probe | see `arbiter`                   | cede               |
| a goodbye for what we ceded          | probe again                     | it stays ceded     |
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from otbr_srpl.mdns.claims import Claims
from otbr_srpl.mdns.entry import Entry, State
from otbr_srpl.mdns.packet import Packet
from otbr_srpl.mdns.records import RecordSet
from otbr_srpl.mdns.sightings import QUIET_PERIOD, Sighting
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import TYPE_AAAA, TYPE_KEY
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.rdata import key_checksum

_KEY_HEADER = 4


class Succession:
    def __init__(self, claims: Claims) -> None:
        self.giving_way = False
        self.is_on_mesh: Callable[[Name], bool] = lambda key: True  # And not on the LAN.
        self.on_ceded: Callable[[Sequence[RecordSet], Address, float], None] = lambda sets, rival, now: None
        self.on_moved: Callable[[Name], None] = lambda key: None
        self._claims = claims

    def gives_way(self, entry: Entry, sighting: Sighting, packet: Packet, now: float) -> bool:
        """Act on a sighting if it is a successor's, and say whether it was."""
        claim = entry.claim
        if claim.checksum is None or sighting.stamp or entry.state in (State.LEAVING, State.GOODBYE):
            return False
        if sighting.is_goodbye:
            return self._successor_leaves(entry, sighting, now)
        if not (sighting.probe or self.giving_way or entry.ceded):
            return False
        is_openthreads = claim.checksum in instance_keys(packet)
        if not (is_openthreads or self._may_be_a_registrars(entry, sighting)):
            return False
        host = claim.entries[0]
        if host.state is not State.STALE:
            self.on_ceded([each.data for each in claim.entries], sighting.source, now)
        if host.state is not State.STALE or not host.ceded:
            self._claims.cede(claim, sighting.source, now)
        if is_openthreads and self.giving_way and not sighting.probe:
            self.on_moved(claim.key)
        return True

    def _may_be_a_registrars(self, entry: Entry, sighting: Sighting) -> bool:
        if not (self.giving_way and self.is_on_mesh(entry.claim.key)):
            return False
        return sighting.probe or (entry.state is State.PROBING and not entry.data.foreign(sighting.records))

    def _successor_leaves(self, entry: Entry, sighting: Sighting, now: float) -> bool:
        if not entry.ceded:
            return False
        if self.giving_way:  # The device has removed it there.
            entry.superseded = True
        elif any(record.rtype == TYPE_AAAA for record in sighting.records):
            for each in self._claims.carried_by(entry):
                if each.state is State.STALE:
                    self._claims.probe(each, now + QUIET_PERIOD)
        return True


def instance_keys(packet: Packet) -> set[int]:
    """The checksums of the live KEY records that it has on instance names."""
    keys = (r for r in packet.records if r.rtype == TYPE_KEY and (r.ttl or not packet.message.is_response))
    return {key_checksum(r.rdata[_KEY_HEADER:]) for r in keys if r.name.parent.first.startswith(b"_")}
