"""Asking the link: continuous browsing and single lookups (RFC 6762 5.2, 7.1).

It keeps only what was asked for and what came along with it. Avahi's cache, which takes everything and
holds 4,096 records, has no room for a partner once a thousand devices are on the LAN.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address
from random import Random

from otbr_srpl.mdns.cache import Cache, Cached, Key
from otbr_srpl.mdns.found import FoundService, txt_attributes
from otbr_srpl.mdns.packet import Link, Outgoing, Packet
from otbr_srpl.mdns.packing import queries
from otbr_srpl.mdns.records import ADDRESS_TYPES, has_text_names, is_text
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.wire.codes import TYPE_PTR, TYPE_SRV, TYPE_TXT
from otbr_srpl.wire.message import Question, Record
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.rdata import Srv, txt_from_wire

_FIRST_DELAY = (0.02, 0.12)
_FIRST_INTERVAL = 1.05  # Just over the second within which a responder would not repeat itself.
_MAX_INTERVAL = 3600.0
_GATHER = 0.25  # Shared records come from many hosts, each up to 120 ms late.
_SETTLE = 0.02
_RECENT_PACKETS = 64
_MAX_ADDRESSES = 32


@dataclass(slots=True, eq=False)
class Lookup:
    question: Question
    callback: Callable[[], None]
    earliest: float


@dataclass(slots=True)
class _Browse:
    kind: Name
    callback: Callable[[list[FoundService]], None]
    found: list[FoundService] = field(default_factory=list)


@dataclass(slots=True)
class _Watch:
    question: Question
    due: float
    interval: float = _FIRST_INTERVAL
    searching: bool = True  # If not, it is only asked to refresh its records.


class Querier:
    def __init__(self, send: Callable[[Outgoing], None], settings: MdnsSettings, random: Random) -> None:
        self._send = send
        self._settings = settings
        self._random = random
        self._links: tuple[Link, ...] = ()
        self._browses: list[_Browse] = []
        self._lookups: list[Lookup] = []
        self._watches: dict[Key, _Watch] = {}
        self._cache = Cache(settings.max_cached_records, self._watches)
        self._recent: deque[Packet] = deque(maxlen=_RECENT_PACKETS)
        self._wake = math.inf

    def browse(self, kind: Name, callback: Callable[[list[FoundService]], None], now: float) -> None:
        self._browses.append(_Browse(kind, callback))
        self._wake = now

    def start_lookup(self, name: Name, rtype: int, callback: Callable[[], None], now: float) -> Lookup | None:
        """`callback` is called once there are answers. None if too many lookups are under way."""
        if len(self._lookups) >= self._settings.max_lookups:
            return None
        lookup = Lookup(Question(name, rtype), callback, now + (_GATHER if rtype == TYPE_PTR else 0))
        self._lookups.append(lookup)
        self._wake = now
        return lookup

    def end_lookup(self, lookup: Lookup, now: float) -> list[Record]:
        """Stop asking, and return what there is."""
        if lookup in self._lookups:
            self._lookups.remove(lookup)
        self._wake = now
        return _records(self._cache.get(_key(lookup.question), now), now)

    def set_links(self, links: tuple[Link, ...], changed: bool, now: float) -> None:
        self._links = links
        self._cache.keep_interfaces({link.interface for link in links}, now)
        if changed:
            self._watches.clear()
        self._wake = now

    def may_concern(self, data: bytes) -> bool:
        """A cheap test that spares reading our own large answers."""
        lowered = data.lower()
        return any(key[: key[0] + 1] in lowered for key, _ in self._watches)

    def receive_response(self, packet: Packet, now: float) -> None:
        self._recent.append(packet)
        keys = [(record.name.key, record.rtype) for record in packet.records]
        if any(key in self._watches for key in keys):
            self._cache.add(packet, packet.records)
            self._wake = min(self._wake, now + _SETTLE)
        elif known := [r for r, key in zip(packet.records, keys, strict=True) if key in self._cache]:
            self._cache.add(packet, known)

    def next_wake(self) -> float:
        return self._wake

    def poll(self, now: float) -> None:
        if now < self._wake:
            return
        self._wake = math.inf
        wanted: dict[Key, bool] = {}
        results = [(browse, self._resolve(browse.kind, wanted, now)) for browse in self._browses]
        finished = []
        for lookup in self._lookups:
            found = self._watch(lookup.question, wanted, now, at_once=True)
            if _records(found, now) and now >= lookup.earliest:
                finished.append(lookup)
            else:
                wanted[_key(lookup.question)] = True
                self._wake = min(self._wake, lookup.earliest if lookup.earliest > now else math.inf)
        for key in [key for key in self._watches if key not in wanted]:
            del self._watches[key]
        self._ask(wanted, now)
        for lookup in finished:
            self._lookups.remove(lookup)
            lookup.callback()
        for browse, services in results:
            if services != browse.found:
                browse.found = services
                browse.callback(list(services))

    def _watch(
        self, question: Question, wanted: dict[Key, bool], now: float, at_once: bool = False
    ) -> list[Cached]:
        """Keep a question's records fresh, and return them."""
        key = _key(question)
        wanted.setdefault(key, False)
        if key not in self._watches:
            self._cache.forget_unwatched(key, now)
            self._watches[key] = _Watch(
                question, now + (0 if at_once else self._random.uniform(*_FIRST_DELAY))
            )
            for packet in self._recent:  # What was said within the last second will not be said again.
                if packet.origin.time > now - _FIRST_INTERVAL:
                    self._cache.add(packet, [r for r in packet.records if (r.name.key, r.rtype) == key])
        return self._cache.get(key, now)

    def _resolve(self, kind: Name, wanted: dict[Key, bool], now: float) -> list[FoundService]:
        pointers = self._watch(Question(kind, TYPE_PTR), wanted, now)
        wanted[kind.key, TYPE_PTR] = True
        names = dict.fromkeys(Name(cached.record.rdata) for cached in pointers)
        instances = [name for name in names if name.parent == kind][: self._settings.max_found_services]
        found = (self._resolve_instance(name, wanted, now) for name in sorted(instances))
        return [service for service in found if service]

    def _resolve_instance(self, name: Name, wanted: dict[Key, bool], now: float) -> FoundService | None:
        latest = {}
        for rtype in (TYPE_SRV, TYPE_TXT):
            if known := self._watch(Question(name, rtype), wanted, now):
                latest[rtype] = max(known, key=lambda cached: cached.received).record.rdata
            else:
                wanted[name.key, rtype] = True
        if len(latest) < 2:
            return None
        srv, txt = Srv.from_wire(latest[TYPE_SRV]), txt_from_wire(latest[TYPE_TXT])
        addresses = [
            (ip_address(cached.record.rdata), cached.interface)
            for rtype in ADDRESS_TYPES
            for cached in self._watch(Question(srv.target, rtype), wanted, now)
        ][:_MAX_ADDRESSES]
        if not addresses:
            wanted.update({(srv.target.key, rtype): True for rtype in ADDRESS_TYPES})
            return None
        addresses.sort(key=lambda pair: (-pair[0].version, pair[0].packed, pair[1]))
        return FoundService(name.first, srv.port, txt_attributes(txt), tuple(addresses))

    def _ask(self, wanted: dict[Key, bool], now: float) -> None:
        asking: list[tuple[Question, list[Cached]]] = []
        for key, watch in self._watches.items():
            known = self._cache.get(key, now)
            if wanted[key] and not watch.searching:
                watch.due, watch.interval = max(watch.due - watch.interval, now), _FIRST_INTERVAL
            watch.searching = wanted[key]
            ask = watch.searching and watch.due <= now
            if ask:
                watch.due = now + watch.interval
                watch.interval = min(2 * watch.interval, _MAX_INTERVAL)
            for cached in known:
                while cached.next_refresh() <= now:
                    cached.refreshes += 1
                    ask = True
                self._wake = min(self._wake, cached.next_refresh())
            if watch.searching:
                self._wake = min(self._wake, watch.due)
            if ask:
                asking.append((watch.question, known))
        for link in self._links:
            questions = [(question, _known_answers(known, link, now)) for question, known in asking]
            batches = [[pair for pair in questions if is_text(pair[0].name)]]
            batches += [[pair] for pair in questions if not is_text(pair[0].name)]
            for batch in batches:
                for data in queries(batch, link.payload):
                    self._send(Outgoing(link, data))


def _key(question: Question) -> Key:
    return question.name.key, question.rtype


def _known_answers(known: list[Cached], link: Link, now: float) -> list[Record]:
    fresh = [c for c in known if c.interface == link.interface and c.expires - now > c.record.ttl / 2]
    return [record for record in _records(fresh, now) if has_text_names(record)]


def _records(known: Iterable[Cached], now: float) -> list[Record]:
    records = {
        c.record.rdata: c.record._replace(ttl=math.ceil(c.expires - now)) for c in known if not c.doomed
    }
    return list(records.values())
