"""Records heard from the link, for browsing and lookups (RFC 6762 10)."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass

from otbr_srpl.mdns.packet import TOP_BIT, Packet
from otbr_srpl.mdns.records import identity
from otbr_srpl.mdns.tsr import Order, compare
from otbr_srpl.wire.codes import CLASS_IN
from otbr_srpl.wire.message import Record

Key = tuple[bytes, int]  # `Name.key` and type.

_GRACE = 1.0  # 10.1, 10.2
_UNWATCHED_LIFETIME = 10.0  # Nobody refreshes such a record, and a lookup should not return the dead.
_MAX_TTL = 7200


@dataclass(slots=True)
class Cached:
    record: Record
    interface: int
    received: float
    expires: float
    registered: tuple[int, float] | None  # From TSR: the key checksum, and when the device registered.
    refreshes: int = 0
    doomed: bool = False  # After a goodbye or a cache flush.

    def next_refresh(self) -> float:
        """At 80, 85, 90 and 95 % of its life (5.2)."""
        if self.doomed or self.refreshes > 3:
            return self.expires
        return self.received + self.record.ttl * (0.8 + 0.05 * self.refreshes)


class Cache:
    """Records that nobody watches make room for those that someone does."""

    def __init__(self, limit: int, watched: Container[Key]) -> None:
        self._limit = limit
        self._watched = watched
        self._sets: dict[Key, dict[tuple[bytes, int], Cached]] = {}
        self._size = 0
        self._swept = 0.0

    def __contains__(self, key: Key) -> bool:
        return key in self._sets

    def get(self, key: Key, now: float) -> list[Cached]:
        return [cached for cached in self._sets.get(key, {}).values() if cached.expires > now]

    def add(self, packet: Packet, records: list[Record]) -> None:
        """Take `records`, which are from `packet`."""
        now, interface = packet.origin.time, packet.origin.link.interface
        if now > self._swept + _GRACE:
            self._sweep(now)
        flushed: set[Key] = set()
        for record in records:
            key = record.name.key, record.rtype
            known = self._sets.get(key, {})
            stamp = packet.stamps.get(record.name.key)
            if record.rclass & TOP_BIT and key not in flushed:
                flushed.add(key)
                for cached in known.values():
                    order = _order(packet, cached)
                    if order is Order.NEWER:  # draft-tllq-tsr-05 3.4
                        cached.expires = now
                    elif order is not Order.OLDER and _is_flushed(cached, interface, now):
                        _doom(cached, now)
            if stamp and any(_order(packet, c) is Order.OLDER for c in known.values() if c.expires > now):
                continue
            index = identity(record)[1], interface
            if not record.ttl:
                if index in known:
                    _doom(known[index], now)
                continue
            if index not in known:
                if self._size >= (self._limit if key in self._watched else self._limit // 2):
                    continue
                self._size += 1
            ttl = min(record.ttl, _MAX_TTL)
            registered = (stamp.checksum, now - stamp.age - 0.5) if stamp else None
            plain = record._replace(rclass=CLASS_IN, ttl=ttl)
            self._sets.setdefault(key, known)[index] = Cached(plain, interface, now, now + ttl, registered)

    def keep_interfaces(self, interfaces: Container[int], now: float) -> None:
        """10.3: what was heard on a link that is gone no longer holds."""
        for known in self._sets.values():
            for cached in known.values():
                if cached.interface not in interfaces:
                    cached.expires = now

    def forget_unwatched(self, key: Key, now: float) -> None:
        """Call before `key` becomes watched."""
        for cached in self._sets.get(key, {}).values():
            if cached.received < now - _UNWATCHED_LIFETIME:
                cached.expires = now

    def _sweep(self, now: float) -> None:
        self._swept = now
        for key, known in list(self._sets.items()):
            if key not in self._watched:
                self.forget_unwatched(key, now)
            for index in [index for index, cached in known.items() if cached.expires <= now]:
                del known[index]
                self._size -= 1
            if not known:
                del self._sets[key]


def _is_flushed(cached: Cached, interface: int, now: float) -> bool:
    return cached.interface == interface and cached.received < now - _GRACE


def _doom(cached: Cached, now: float) -> None:
    cached.expires, cached.doomed = min(cached.expires, now + _GRACE), True


def _order(packet: Packet, cached: Cached) -> Order | None:
    stamp = packet.stamps.get(cached.record.name.key)
    if stamp is None or cached.registered is None or cached.registered[0] != stamp.checksum:
        return None
    return compare(stamp, packet.origin.time, cached.registered[1])
