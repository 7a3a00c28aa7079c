"""What other hosts have said about names in the last seconds."""

from typing import NamedTuple

from otbr_srpl.mdns.packet import Packet
from otbr_srpl.mdns.tsr import Stamp
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import TYPE_NSEC, TYPE_PTR
from otbr_srpl.wire.message import Record

# A responder does not repeat within a second what it has just multicast, Apple's not even for a probe.
QUIET_PERIOD = 1.05
_LIFETIME = 10.0


class Sighting(NamedTuple):
    """What one packet says about one name."""

    records: list[Record]
    stamp: Stamp | None
    probe: bool
    source: Address
    time: float

    @property
    def is_goodbye(self) -> bool:
        return not self.probe and not any(record.ttl for record in self.records)


def sightings_in(packet: Packet) -> dict[bytes, Sighting]:
    """By `Name.key`."""
    found: dict[bytes, Sighting] = {}
    origin, probe = packet.origin, not packet.message.is_response
    for record in packet.records:
        key = record.name.key
        if record.rtype == TYPE_PTR or (record.rtype == TYPE_NSEC and key not in packet.stamps):
            continue
        if key not in found:
            found[key] = Sighting([], packet.stamps.get(key), probe, origin.address, origin.time)
        # Avahi's and Apple's probes carry real TTLs, but nothing says that they must.
        found[key].records.append(record._replace(ttl=1) if probe and not record.ttl else record)
    return found


class RecentSightings:
    """The latest sighting of each name with TSR, and the latest without. `limit` counts records."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._size = 0
        self._latest: dict[tuple[bytes, bool], Sighting] = {}  # Oldest first.

    def add(self, key: bytes, sighting: Sighting) -> None:
        if sighting.probe and not sighting.stamp:
            return
        self._drop((key, sighting.stamp is None))
        self._latest[key, sighting.stamp is None] = sighting
        self._size += _weight(sighting)
        while self._latest:
            index, oldest = next(iter(self._latest.items()))
            if self._size <= self._limit and oldest.time > sighting.time - _LIFETIME:
                break
            self._drop(index)

    def of(self, key: bytes, now: float) -> list[Sighting]:
        found = (self._latest.get((key, plain)) for plain in (True, False))
        return [sighting for sighting in found if sighting and sighting.time > now - _LIFETIME]

    def _drop(self, index: tuple[bytes, bool]) -> None:
        if sighting := self._latest.pop(index, None):
            self._size -= _weight(sighting)


def _weight(sighting: Sighting) -> int:
    return sum(1 + len(record.rdata) // 256 for record in sighting.records)
