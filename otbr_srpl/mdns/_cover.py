"""Answering from a copy while its router is silent, and at no other time.

OpenThread takes any record on one of its names for a conflict, whatever the data. While it probes, that
makes it refuse the device; later, its build of July 2025 gives the name up. So a copy is never announced,
probed for, defended or said goodbye to, and each answer waits until its router has had the chance.

| A copy is | When                                              | It becomes                               |
|-----------|---------------------------------------------------|------------------------------------------|
| served    | a query for it goes unanswered, or at each tick   | doubted: we ask for it four times        |
| doubted   | it is answered for                                | served                                   |
| doubted   | its router answers only for its other old devices | removed: we missed the goodbye           |
| doubted   | otherwise                                         | silent, with all that its router serves  |
| silent    | a query comes                                     | silent: we ask once, then answer         |
| silent    | anybody probes for it                             | silent, and not answered for 2 s         |
| silent    | it is answered for                                | served                                   |
| any       | a goodbye, its lifetime ends, it registers here   | gone                                     |
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import NamedTuple

from otbr_srpl.mdns._copied import CopyCause
from otbr_srpl.mdns._copies import COPY_TTL, Copies, Copy, Owner
from otbr_srpl.mdns._survey import Survey
from otbr_srpl.mdns.entry import Claim, Entry, State
from otbr_srpl.mdns.packet import Link, Outgoing, Packet, asks_for_unicast
from otbr_srpl.mdns.packing import Packer, queries
from otbr_srpl.mdns.records import RecordSet
from otbr_srpl.mdns.responder import MULTICAST_INTERVAL, Responder
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.table import Table
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import TYPE_AAAA, TYPE_ANY, TYPE_PTR, TYPE_TXT
from otbr_srpl.wire.message import Question, Record

_ROUTERS_TURN = 0.15  # A responder waits up to 120 ms.
# After each try of a check. The last try comes when a record whose answer we lost may be repeated. With the
# router's turn and our own delay, an answer still leaves within 2 s of the query.
_WAITS = (0.3, 0.3, 0.45, 0.25)
_CHECK_PAUSE = 0.5
_ANSWER_DELAY = 0.35
_ASK_PAUSE = 1.0
_HUSH = 2.0
_MAX_ASKED = 8
_WITNESSES = 2
_MAX_HELD_QUERIES = 64
_TICK, _QUICK_TICK, _QUICK_TIME = 30.0, 5.0, 120.0
_BRIDGE = 60.0  # For a device that is on its way from one registrar to another.


class _Held(NamedTuple):
    query: Packet
    due: float


@dataclass(slots=True)
class _Check:
    began: float
    doubted: list[Copy]
    due: float
    tries: int = 0


class Cover:
    """`on_change` gets each copy that has changed or gone. New copies are made only while `copying`."""

    def __init__(
        self,
        packer: Packer,
        send: Callable[[Outgoing], None],
        settings: MdnsSettings,
        random: Random,
        now: float,
    ) -> None:
        self.on_change: Callable[[Copy, CopyCause], None] = lambda copy, cause: None
        self.may_copy: Callable[[Owner, Packet], bool] = lambda owner, packet: True
        self.is_displaced: Callable[[Address], bool] = lambda router: False  # It stops because of us.
        self.copies = Copies(settings.max_cached_records // 2, self._changed)
        self.heard_on: set[int] = set()  # The interfaces on which a router has served a copy.
        self._copying_since: float | None = None
        self._send = send
        self._random = random
        self._links: tuple[Link, ...] = ()
        self._survey = Survey(self.copies)
        self._table = Table(lambda key: None)
        self._responder = Responder(self._table, packer, send, settings, random, now)
        self._responder.prefers_unicast = True
        self._claims: dict[Copy, Claim] = {}  # Of those in the table.
        self._hushed: dict[Copy, float] = {}  # Until when.
        self._disowned: set[Copy] = set()  # Their router gave them up when it heard us answer.
        self._held: deque[_Held] = deque(maxlen=_MAX_HELD_QUERIES)
        self._repeated: deque[_Held] = deque(maxlen=_MAX_HELD_QUERIES)
        self._answered: deque[Packet] = deque(maxlen=_MAX_HELD_QUERIES)  # As far as we could.
        self._doubts: dict[Copy, float] = {}  # With the time of the query.
        self._doubts_due = math.inf
        self._check: _Check | None = None
        self._checked = self._asked = self._silenced = -math.inf
        self._tick = now

    def set_links(self, links: tuple[Link, ...], changed: bool, now: float) -> None:
        self._links = links
        if changed:
            self.look_again(now)

    def set_copying(self, copying: bool, now: float) -> None:
        if not copying:
            self._copying_since = None
        elif self._copying_since is None:
            self._copying_since = now
            self.look_again(now)

    def look_again(self, now: float) -> None:
        """There may be routers or devices that have not been heard."""
        self._survey.restart(now)
        self.check_now(now)

    def check_now(self, now: float) -> None:
        self._tick = min(self._tick, now)

    def adopt(self, sets: Sequence[RecordSet], router: Address, now: float) -> None:
        """Stand behind a router that is taking one of our devices, in case it does not go on."""
        if sets[0].name.key not in self.copies.by_host and (copy := self.copies.adopt(sets, router, now)):
            copy.expires = now + _BRIDGE
            self._hush(copy, now)
            self._silence(copy, now)

    def silent_since(self) -> float | None:
        """From when the other routers have failed the devices that they had while we were copying."""
        if self._disowned:
            return min(copy.silent_since or math.inf for copy in self._disowned)
        times = [copy.silent_since for copy in self._current()]
        return max(filter(None, times)) if times and None not in times else None

    def has_current_copies(self) -> bool:
        return bool(self._current())

    def _current(self) -> list[Copy]:
        """All but those that an earlier silence has left behind."""
        since = math.inf if self._copying_since is None else self._copying_since
        return [copy for copy in self.copies if copy.silent_since is None or copy.silent_since >= since]

    # What the link says

    def receive(self, packet: Packet, now: float) -> None:
        if self._copying_since is None and not self.copies.by_host:
            return
        if packet.message.is_response:
            self._receive_response(packet, now)
            return
        for record in packet.records:  # A probe's.
            if copy := self.copies.by_name.get(record.name.key):
                self._hush(copy, now)
                if record.name == copy.host.name and not packet.stamps:
                    self.copies.note_probe(copy, now)
        if not packet.records and (packet.origin.on_link or not packet.origin.is_legacy):
            self._receive_query(packet, now)

    def _receive_response(self, packet: Packet, now: float) -> None:
        live = [record for record in packet.records if record.ttl not in (0, COPY_TTL)]
        goodbyes = [record for record in packet.records if not record.ttl]
        copying = self._copying_since is not None
        served = self.copies.hear(packet, live, lambda owner: copying and self.may_copy(owner, packet))
        for copy in served:
            self.heard_on.add(packet.origin.link.interface)
            self._served(copy, now)
        self._survey.hear(packet)
        if goodbyes and self.is_displaced(packet.origin.address):
            self._bridge(packet, goodbyes, now)
            return
        for record in goodbyes:
            self.copies.goodbye(record)

    def _served(self, copy: Copy, now: float) -> None:
        was_silent = copy.silent_since is not None
        copy.spoken = False
        self._resume(copy)
        if was_silent and now > copy.probed + _HUSH:  # It was only out of earshot, and so has the others too.
            for other in self._same_router(copy):
                if other.silent_since is not None and other not in self._disowned:
                    self._resume(other)
                    self._doubt(other, now)

    def _bridge(self, packet: Packet, goodbyes: list[Record], now: float) -> None:
        """Keep devices in the LAN's caches until they have registered again."""
        for record in goodbyes:
            if record.rtype != TYPE_PTR and (copy := self.copies.by_name.get(record.name.key)):
                copy.expires = min(copy.expires, now + _BRIDGE)
                self._silence(copy, now)
        self._responder.receive_response(packet, now)

    def _receive_query(self, packet: Packet, now: float) -> None:
        concerned = self._concerned(packet)
        if not concerned:
            return
        self._held.append(_Held(packet, now + _ANSWER_DELAY))
        silent = [copy for copy in concerned if copy.silent_since is not None]
        if silent and not (packet.origin.is_legacy or any(map(asks_for_unicast, packet.message.questions))):
            # Our last answer may be too recent to repeat, and a probe may forbid the next. So try it again.
            later = packet.origin._replace(time=packet.origin.time + MULTICAST_INTERVAL)
            self._repeated.append(_Held(replace(packet, origin=later), now + MULTICAST_INTERVAL))
        if silent and now >= self._asked + _ASK_PAUSE:
            self._ask_for_silent(silent, now)
        for copy in concerned:
            if copy.silent_since is None:
                self._doubt(copy, packet.origin.time)

    def _concerned(self, packet: Packet) -> list[Copy]:
        """The copies that have an answer which the querier lacks."""
        found: dict[Copy, None] = {}
        browsed = set()
        for question in packet.message.questions:
            if copy := self.copies.by_name.get(question.name.key):
                found[copy] = None
            elif question.rtype in (TYPE_PTR, TYPE_ANY):
                browsed.add(question.name)
        if not browsed:
            return list(found)
        known = {
            r.rdata.lower() for r in packet.message.answers if r.rtype == TYPE_PTR and r.ttl > COPY_TTL / 2
        }
        for copy in self.copies:
            for key, owner in copy.instances.items():
                is_browsed = owner.name.parent in browsed or not browsed.isdisjoint(owner.pointers)
                if is_browsed and key not in known:
                    found[copy] = None
        return list(found)

    # What time brings

    def next_wake(self) -> float:
        if self._copying_since is None and not self.copies.by_host:
            return math.inf
        return min(
            self._tick,
            self._survey.due if self._may_survey else math.inf,
            self._check.due if self._check else self._doubts_due,
            *(queue[0].due for queue in (self._held, self._repeated) if queue),
            min(self._hushed.values(), default=math.inf),
            self._responder.next_wake(),
        )

    def poll(self, now: float) -> None:
        if self.next_wake() > now:
            return
        if self._tick <= now:
            self._take_stock(now)
        if self._may_survey and self._survey.due <= now:
            self._ask(self._survey.questions(now))
        for copy in [copy for copy, until in self._hushed.items() if until <= now]:
            del self._hushed[copy]
            self._settle(copy)
        if self._check is None and self._doubts_due <= now:
            self._begin_check(now)
        if self._check and self._check.due <= now:
            self._step_check(self._check, now)
        while self._held and self._held[0].due <= now:
            query = self._held.popleft().query
            self._answered.append(query)
            self._answer(query, now)
        while self._repeated and self._repeated[0].due <= now:
            self._answer(self._repeated.popleft().query, now)
        self._responder.poll(now)

    @property
    def _may_survey(self) -> bool:
        return self._copying_since is not None and bool(self._links and self.copies.prefixes)

    def _take_stock(self, now: float) -> None:
        """Ask for one device of each router, and for some of the silent ones."""
        for copy in self.copies:
            if copy.expires <= now:
                self.copies.release(copy.host.name, "expired")
        served = [copy for copy in self.copies if copy.silent_since is None]
        served.sort(key=lambda copy: -copy.heard)
        for copy in {copy.router: copy for copy in served}.values():
            if copy.heard < now - _QUICK_TICK:
                self._doubt(copy, now)
        if silent := [copy for copy in self.copies if copy.silent_since is not None]:
            self._ask_for_silent(silent, now)
        interval = _QUICK_TICK if now < self._silenced + _QUICK_TIME else _TICK
        self._tick = min([now + interval, *(copy.expires for copy in self.copies)])

    def _doubt(self, copy: Copy, since: float) -> None:
        self._doubts[copy] = since
        self._doubts_due = min(self._doubts_due, max(since + _ROUTERS_TURN, self._checked + _CHECK_PAUSE))

    def _begin_check(self, now: float) -> None:
        doubts, self._doubts, self._doubts_due = self._doubts, {}, math.inf
        doubted = [copy for copy, since in doubts.items() if self._is_unheard(copy, since)]
        doubted.sort(key=lambda copy: copy.heard)
        if doubted and self._links:
            self._check = _Check(now, doubted[:_MAX_ASKED], due=now)
            self._checked = now

    def _is_unheard(self, copy: Copy, since: float) -> bool:
        return copy.heard < since and copy.silent_since is None and copy in self.copies

    def _step_check(self, check: _Check, now: float) -> None:
        unheard = [copy for copy in check.doubted if self._is_unheard(copy, check.began)]
        if not unheard and check.tries == 1:
            # Only a denial has come: it was too soon to repeat these. The querier still waits, so go on.
            unheard = [
                copy for copy in check.doubted if copy.host.heard < check.began and copy in self.copies
            ]
            check.doubted, check.began = unheard, now
        if not unheard or check.tries == len(_WAITS):
            self._check = None
            self._judge(unheard, check.began, now)
            return
        witnesses = []
        for copy in {copy.router: copy for copy in unheard}.values() if check.tries else ():
            others = [other for other in self._same_router(copy) if other not in unheard]
            witnesses += sorted(others, key=lambda other: -other.heard)[:_WITNESSES]
        self._ask_for([*unheard, *witnesses])
        check.due = now + _WAITS[check.tries]  # From now: if we were held up, the router was not yet asked.
        check.tries += 1

    def _judge(self, unheard: list[Copy], began: float, now: float) -> None:
        for copy in unheard:
            others = self._same_router(copy)
            served = [other for other in others if other.heard >= began]
            has_kept_its_table = any(other.since < copy.heard for other in served)
            if has_kept_its_table and not copy.spoken and copy not in self._hushed:
                self.copies.release(copy.host.name, "removed")
                continue
            if has_kept_its_table and copy.spoken:
                self._disowned.add(copy)
            for each in [copy] if served else others:
                self._silence(each, now)
        if unheard:
            for query in self._answered:
                if query.origin.time > began - sum(_WAITS):
                    self._answer(query, now)

    def _answer(self, query: Packet, now: float) -> None:
        if self._claims:
            self._responder.receive_query(query, now)
            for copy in self._concerned(query):
                copy.spoken |= copy in self._claims

    def _same_router(self, copy: Copy) -> list[Copy]:
        return [other for other in self.copies if other.router == copy.router]

    def _ask_for_silent(self, silent: list[Copy], now: float) -> None:
        self._asked = now
        self._ask_for(self._random.sample(silent, min(len(silent), _MAX_ASKED)))

    def _ask_for(self, copies: Iterable[Copy]) -> None:
        """A host has no TXT record. OpenThread says so at once, however recently it has sent the address."""
        self._ask([Question(copy.host.name, rtype) for copy in copies for rtype in (TYPE_AAAA, TYPE_TXT)])

    def _ask(self, questions: list[Question]) -> None:
        for link in self._links:
            for data in queries([(question, []) for question in questions], link.payload):
                self._send(Outgoing(link, data))

    # What is in the table

    def _silence(self, copy: Copy, now: float) -> None:
        if copy.silent_since is None:
            copy.silent_since = self._silenced = now
            copy.router_heard = -math.inf
            self._tick = min(self._tick, now + _QUICK_TICK)
            self._changed(copy, "silent")

    def _resume(self, copy: Copy) -> None:
        self._disowned.discard(copy)
        if copy.silent_since is not None:
            copy.silent_since = None
            self._changed(copy, "heard")

    def _hush(self, copy: Copy, now: float) -> None:
        copy.probed = now
        self._hushed[copy] = now + _HUSH
        self._settle(copy)

    def _changed(self, copy: Copy, cause: CopyCause) -> None:
        if copy not in self.copies:
            self._disowned.discard(copy)
            self._hushed.pop(copy, None)
        self._settle(copy)
        self.on_change(copy, cause)

    def _settle(self, copy: Copy) -> None:
        if claim := self._claims.pop(copy, None):
            for entry in claim.entries:
                self._table.remove(entry)
        if copy.silent_since is not None and copy not in self._hushed and copy in self.copies:
            self._claims[copy] = claim = _claim_for(copy)
            for entry in claim.entries:
                self._table.add(entry)


def _claim_for(copy: Copy) -> Claim:
    """With the TSR that its router sent, so that any newer registration beats it."""
    checksum, host_received = copy.host.registered or (None, 0.0)
    claim = Claim(copy.host.name, checksum)
    for owner in copy.owners:
        received = owner.registered[1] if owner.registered else host_received
        claim.entries.append(Entry(claim, owner.record_set(), received, State.HELD))
    return claim
