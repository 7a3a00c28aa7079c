"""Zone names, partner IDs and dataset IDs (draft 2.1, 2.4.2 and 2.6)."""

from __future__ import annotations

from collections.abc import Collection
from random import Random
from typing import NamedTuple

from otbr_srpl.replication.dialect import APPLE_ZONE
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.wire.name import MAX_LABEL, Name
from otbr_srpl.wire.serial import serial_greater


class Scope(NamedTuple):
    """Who belongs together: a zone, and within it one Thread network."""

    zone: Name
    extended_pan_id: bytes | None = None

    def admits(self, other: Scope) -> bool:
        ours, theirs = self.extended_pan_id, other.extended_pan_id
        return self.zone == other.zone and (ours is None or theirs is None or ours == theirs)


def own_zone(settings: ReplicationSettings, network_name: bytes | None) -> Name | None:
    """The zone that the configuration or the Thread network gives, if either does."""
    domain = Name.from_text(settings.domain)
    if settings.zone is not None:
        return Name.from_text(settings.zone)
    if settings.apple:
        return APPLE_ZONE
    if settings.site is not None:
        return domain.child(settings.site.encode(), b"srp")
    if settings.ssid is not None:
        return domain.child(settings.ssid.encode(), b"WiFi")
    return domain.child(network_name[:MAX_LABEL], b"thread") if network_name else None


def fallback_zone(settings: ReplicationSettings) -> Name:
    """The zone of routers that have no name and found none to adopt."""
    return Name.from_text(settings.domain).child(b"default", b"srp")


def new_partner_id(random: Random) -> int:
    """A random ID near 2^63, where serial and plain comparison agree about nearly every other ID."""
    return (1 << 63) - (1 << 55) + random.getrandbits(56)


def new_dataset_id(last_top_byte: int | None, random: Random) -> int:
    top = random.getrandbits(8) if last_top_byte is None else (last_top_byte + 1) & 0xFF
    return top << 56 | random.getrandbits(56)


def preferred_dataset(ids: Collection[int]) -> int:
    """The ID that is later than all others or, where serial arithmetic names none, the largest."""
    for candidate in ids:
        if all(other == candidate or serial_greater(candidate, other, 64) for other in ids):
            return candidate
    return max(ids)
