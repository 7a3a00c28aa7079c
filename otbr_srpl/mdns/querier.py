"""Asking the link: continuous browsing and single lookups (RFC 6762 5.2, 7.1).

It keeps only what was asked for and what came along with it. Avahi's cache, which takes everything and
holds 4,096 records, has no room for a partner once a thousand devices are on the LAN.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address
from random import Random

from otbr_srpl.mdns.cache import UNWATCHED_LIFETIME, Cache, Cached, Key
from otbr_srpl.mdns.found import FoundService, txt_attributes
from otbr_srpl.mdns.pacing import MAX_QUERY_PACKETS, QueryPace
from otbr_srpl.mdns.packet import Link, Outgoing, Packet
from otbr_srpl.mdns.packing import queries
from otbr_srpl.mdns.records import ADDRESS_TYPES, denies, has_text_names, identity, is_text
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.system.bounds import remember
from otbr_srpl.wire.codes import CLASS_IN, FLAG_TC, HEADER_SIZE, TYPE_NSEC, TYPE_PTR, TYPE_SRV, TYPE_TXT
from otbr_srpl.wire.message import QUESTION_FIELDS, Question, Record
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.rdata import Srv, txt_from_wire

_FIRST_DELAY = (0.02, 0.12)
_FIRST_INTERVAL = 1.05  # Just over the second within which a responder would not repeat itself.
_MAX_INTERVAL = 3600.0
_GATHER = 0.25  # Shared records come from many hosts, each up to 120 ms late.
_SETTLE = 0.02
_RECENT_PACKETS = 64
_MAX_ADDRESSES = 32
_MAX_PACKETS = MAX_QUERY_PACKETS // 2  # Of one query and its known answers, over one IP version.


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
    waiting_since: float | None = None  # It is to be asked as soon as the pace allows.
    asked_by_others: dict[Link, float] = field(default_factory=dict)


class Querier:
    def __init__(self, send: Callable[[Outgoing], None], settings: MdnsSettings, random: Random) -> None:
        self._send = send
        self._settings = settings
        self._random = random
        self._links: tuple[Link, ...] = ()
        self._browses: list[_Browse] = []
        self._lookups: list[Lookup] = []
        self._watches: dict[Key, _Watch] = {}
        self._cache = Cache(settings.max_cached_records, self._watches, random)
        self._pace = QueryPace()
        self._blocked_until = -math.inf
        self._gathered: dict[Key, float] = {}  # When a lookup last waited for all hosts' pointers.
        self._recent: deque[Packet] = deque(maxlen=_RECENT_PACKETS)
        self._wake = math.inf

    def browse(self, kind: Name, callback: Callable[[list[FoundService]], None], now: float) -> None:
        self._browses.append(_Browse(kind, callback))
        self._wake = now

    def search_again(self, kind: Name, now: float) -> None:
        """Start a browse's series of queries anew (5.2), for a person who is waiting for the result."""
        if watch := self._watches.get((kind.key, TYPE_PTR)):
            watch.due, watch.interval = now, _FIRST_INTERVAL
            self._wake = now

    def start_lookup(self, name: Name, rtype: int, callback: Callable[[], None], now: float) -> Lookup | None:
        """`callback` is called at an answer or a denial. None if too many lookups are under way."""
        if len(self._lookups) >= self._settings.max_lookups:
            return None
        lookup = Lookup(Question(name, rtype), callback, earliest=now)
        if rtype == TYPE_PTR:
            lookup.earliest = self._end_of_gathering((name.key, rtype), now)
        self._lookups.append(lookup)
        self._wake = now
        return lookup

    def _end_of_gathering(self, key: Key, now: float) -> float:
        """A cached pointer may be one of many, unless a lookup has just gathered them all."""
        if now > self._gathered.get(key, -math.inf) + UNWATCHED_LIFETIME - _GATHER:
            end = max(now, self._pace.earliest(2)) + _GATHER
            remember(self._gathered, key, end, self._settings.max_lookups)
        return self._gathered[key]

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
        if any(map(self._is_watched, keys)):
            self._cache.add(packet, packet.records)
            self._wake = min(self._wake, now + _SETTLE)
        elif known := [r for r, key in zip(packet.records, keys, strict=True) if key in self._cache]:
            self._cache.add(packet, known)

    def _is_watched(self, key: Key) -> bool:
        name, rtype = key
        if rtype == TYPE_NSEC:
            return any(lookup.question.name.key == name for lookup in self._lookups)
        return key in self._watches

    def receive_query(self, packet: Packet, now: float) -> None:
        """Another host's question may save ours (7.3), or show that a record's owner is gone (10.5)."""
        message, origin = packet.message, packet.origin
        if origin.is_legacy or origin.sent_to or message.authorities or message.flags & FLAG_TC:
            return
        for question in dict.fromkeys(message.questions):
            key = _key(question)
            if question.rclass != CLASS_IN or not (key in self._cache or key in self._watches):
                continue
            theirs = {identity(r) for r in message.answers if (r.name.key, r.rtype) == key}
            known = [c for c in self._cache.get(key, now) if c.interface == origin.link.interface]
            for cached in known:
                if cached.version == origin.link.version and identity(cached.record) not in theirs:
                    cached.note_unanswered(now)
                    self._wake = min(self._wake, cached.expires)
            ours = set(map(identity, _known_answers(known, origin.link, now)))
            if key in self._watches and theirs <= ours:
                self._watches[key].asked_by_others[origin.link] = now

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
            is_answered = bool(_records(found, now)) or self._is_denied(lookup.question, now)
            if is_answered and now >= lookup.earliest:
                finished.append(lookup)
                continue
            wanted[_key(lookup.question)] = True
            if lookup.earliest > now:
                self._wake = min(self._wake, lookup.earliest)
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
            delay = 0 if at_once else self._random.uniform(*_FIRST_DELAY)
            self._watches[key] = _Watch(question, now + delay)
            self._recall(question, now)
        return self._cache.get(key, now)

    def _recall(self, question: Question, now: float) -> None:
        """What was said within the last second will not be said again."""
        keys = _key(question), (question.name.key, TYPE_NSEC)
        for packet in self._recent:
            if packet.origin.time > now - _FIRST_INTERVAL:
                self._cache.add(packet, [r for r in packet.records if (r.name.key, r.rtype) in keys])

    def _is_denied(self, question: Question, now: float) -> bool:
        """6.1"""
        key = question.name.key, TYPE_NSEC
        self._cache.forget_unwatched(key, now)
        return any(denies(record, question.rtype) for record in _records(self._cache.get(key, now), now))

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
        for key, watch in self._watches.items():
            if self._is_due(watch, wanted[key], now) and watch.waiting_since is None:
                watch.waiting_since = now
        waiting = [watch for watch in self._watches.values() if watch.waiting_since is not None]
        waiting.sort(key=lambda watch: watch.waiting_since or 0)
        if waiting and self._pace.earliest() <= now:
            self._send_query(_one_packet_of(waiting, self._links), now)
        if any(watch.waiting_since is not None for watch in waiting):
            self._wake = min(self._wake, max(self._pace.earliest(), self._blocked_until))
        for watch in self._watches.values():
            if watch.searching and watch.waiting_since is None:
                self._wake = min(self._wake, watch.due)

    def _is_due(self, watch: _Watch, searching: bool, now: float) -> bool:
        """5.2: to search, or to refresh a record."""
        if searching and not watch.searching:
            watch.due = max(watch.due - watch.interval, now)
            watch.interval = _FIRST_INTERVAL
        watch.searching = searching
        is_due = searching and watch.due <= now
        for cached in self._cache.get(_key(watch.question), now):
            while cached.next_refresh() <= now:
                cached.refreshes += 1
                is_due = True
            self._wake = min(self._wake, cached.next_refresh())
        return is_due

    def _send_query(self, watches: list[_Watch], now: float) -> None:
        """On all links, unless that would exceed the pace."""
        outgoing: list[Outgoing] = []
        for link in self._links:
            questions = [
                (watch.question, _known_answers(self._cache.get(_key(watch.question), now), link, now))
                for watch in watches
                if watch.asked_by_others.get(link, -math.inf) < now - _FIRST_INTERVAL / 2
            ]
            outgoing += [Outgoing(link, data) for data in queries(questions, link.payload, _MAX_PACKETS)]
        packets = max(Counter(item.link.interface for item in outgoing).values(), default=0)
        self._blocked_until = self._pace.earliest(packets)
        if self._blocked_until > now:
            return
        self._pace.note(packets, now)
        for item in outgoing:
            self._send(item)
        for watch in watches:
            watch.waiting_since = None
            if watch.searching and watch.due <= now:
                watch.due = now + watch.interval
                watch.interval = min(2 * watch.interval, _MAX_INTERVAL)


def _one_packet_of(watches: list[_Watch], links: tuple[Link, ...]) -> list[_Watch]:
    """The first, and those that fit beside it. A name that Avahi cannot read goes alone."""
    if not is_text(watches[0].question.name):
        return watches[:1]
    room = min((link.payload for link in links), default=math.inf) - HEADER_SIZE
    chosen = []
    for watch in watches:
        if is_text(watch.question.name):
            room -= len(watch.question.name.wire) + QUESTION_FIELDS.size
            if room < 0:
                break
            chosen.append(watch)
    return chosen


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
