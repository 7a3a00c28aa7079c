"""Who gets a name: what other hosts' probes and responses mean for ours (draft-tllq-tsr-05 3.4).

| They have             | While we probe                   | While we hold the name          |
|-----------------------|----------------------------------|---------------------------------|
| a newer time          | stale                            | stale                           |
| an older time         | go on                            | answer                          |
| our time and data     | let them probe, then hold it too | answer a probe                  |
| our time, other data  | dispute                          | dispute                         |
| another key           | conflict; tie-break with a probe | probe again; answer a probe     |
| no TSR, our data      | go on                            | answer a probe                  |
| no TSR, our old data  | go on                            | announce again                  |
| no TSR, other data    | conflict if it is said twice     | probe again; answer a probe     |

A stock registrar that takes one of our devices over has no TSR either; `_succession` looks for that first.

The draft leaves two different registrations within its tolerance unresolved. In a dispute each side probes
just before its age ticks over, which orders them to a tenth of a second. Closer than that, the data decides.
"""

from __future__ import annotations

import logging

from otbr_srpl.mdns import trace
from otbr_srpl.mdns._succession import Succession
from otbr_srpl.mdns.claims import PROBE_INTERVAL, Claims
from otbr_srpl.mdns.entry import Entry, State
from otbr_srpl.mdns.packet import Packet
from otbr_srpl.mdns.records import ADDRESS_TYPES, identity, tie_break_order
from otbr_srpl.mdns.responder import Responder
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.sightings import QUIET_PERIOD, RecentSightings, Sighting, sightings_in
from otbr_srpl.mdns.tsr import Order, Stamp, compare, compare_closely, sharpest_moment
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.message import Record

_DEFERRAL = 1.0  # RFC 6762 8.2
_SOON = PROBE_INTERVAL / 5
_MAX_FOLLOWED = 12
_ROUNDS_BY_TIME = 3
_MAX_ROUNDS = 8
_DISPUTE_PAUSE = 60.0
_MAX_ECHOES = 4  # A cache gives a record up at our goodbye. What keeps coming back has a live owner.
_ECHO_PAUSE = 60.0

_log = logging.getLogger(__name__)


class Arbiter:
    def __init__(self, claims: Claims, responder: Responder, settings: MdnsSettings) -> None:
        self._claims = claims
        self._responder = responder
        self._recent = RecentSightings(settings.max_cached_records)
        self.succession = Succession(claims)
        self.stalled: frozenset[Address] = frozenset()  # Of partners whose Avahi outlives their service.
        claims.on_probing = self._recall

    def receive(self, packet: Packet, now: float) -> None:
        sightings = sightings_in(packet)
        if _log.isEnabledFor(logging.DEBUG) and not self._claims.by_name.keys().isdisjoint(sightings):
            _log.debug("%s", trace.Heard(packet))
        for key, sighting in sightings.items():
            self._recent.add(key, sighting)
            entry = self._claims.by_name.get(key)
            if entry and self.succession.gives_way(entry, sighting, packet, now):
                continue
            if entry and self._judge(entry, sighting, now) and entry.published:
                self._responder.defend(entry.data.name, packet, now)

    def _recall(self, entry: Entry, now: float) -> None:
        """Apply what was heard just before probing starts (3.1)."""
        for sighting in self._recent.of(entry.data.name.key, now):
            if entry.state is not State.PROBING:
                return
            if (_same_key(entry, sighting) and not sighting.probe) or sighting.time > now - QUIET_PERIOD:
                self._judge(entry, sighting, now)

    def _judge(self, entry: Entry, sighting: Sighting, now: float) -> bool:
        """Act on a sighting, and say whether it calls for an answer."""
        stamp, order = None, None
        if sighting.stamp and _same_key(entry, sighting):
            stamp = sighting.stamp
            order = compare(stamp, sighting.time, entry.received)
        if entry.state in (State.LEAVING, State.GOODBYE):
            self._while_leaving(entry, sighting, order)
            return False
        foreign = entry.data.foreign(sighting.records)
        if order is Order.NEWER:
            self._give_way(entry, sighting, foreign, now)
            return False
        if entry.state is State.STALE:
            return False
        if order is Order.OLDER:
            if foreign and not sighting.probe:
                self._correct(entry, foreign, now)
            return True
        if stamp:
            self._same_time(entry, sighting, stamp, foreign, now)
            return sighting.probe
        if self._is_echo(entry, sighting, foreign, now):
            self._drown_echo(entry, sighting, foreign, now)
            return False
        return self._stranger(entry, sighting, foreign, now)

    def _while_leaving(self, entry: Entry, sighting: Sighting, order: Order | None) -> None:
        """No goodbye for what another proxy goes on serving."""
        served = not (sighting.probe or sighting.is_goodbye) and sighting.time >= entry.changed
        if order is Order.NEWER or (order is Order.EQUAL and served):
            self._claims.drop(entry)

    def _give_way(self, entry: Entry, sighting: Sighting, foreign: list[Record], now: float) -> None:
        if entry.state is not State.STALE:
            self._claims.lose(entry, State.STALE, sighting.source, now)
        entry.superseded |= bool(foreign) or sighting.is_goodbye

    def _same_time(
        self, entry: Entry, sighting: Sighting, stamp: Stamp, foreign: list[Record], now: float
    ) -> None:
        if self._is_partners_farewell(entry, sighting, stamp, foreign, now):
            return
        if foreign or entry.data.exceeds(sighting.records):
            self._dispute(entry, sighting, stamp, foreign, now)
        elif entry.state is State.PROBING and not sighting.is_goodbye:
            self._join(entry, sighting, now)

    def _is_partners_farewell(
        self, entry: Entry, sighting: Sighting, stamp: Stamp, foreign: list[Record], now: float
    ) -> bool:
        """Whether it is the probe before a goodbye, for what the device has just removed and replaced.

        A dispute would bring further probes, which a reflector answers with the old data. If the other
        router does go on with that data, its announcement starts the dispute.
        """
        if not (sighting.probe and foreign and entry.state is State.PROBING):
            return False
        is_newer = compare_closely(stamp, sighting.time, entry.received) is Order.NEWER
        return not is_newer and all(self._claims.past.has(record, now) for record in foreign)

    def _is_echo(self, entry: Entry, sighting: Sighting, foreign: list[Record], now: float) -> bool:
        """Whether it is our own past, from a reflector or from an Avahi that has not had the update yet."""
        if sighting.stamp or not foreign:
            return False
        if sighting.source in self.stalled:
            return True
        if now > entry.echoed + _ECHO_PAUSE:
            entry.echoes = 0
        return entry.echoes < _MAX_ECHOES and all(self._claims.past.has(record, now) for record in foreign)

    def _drown_echo(self, entry: Entry, sighting: Sighting, foreign: list[Record], now: float) -> None:
        """Caches take it for news. Two announcements must follow: the first may be too soon to flush it."""
        if sighting.probe:
            return
        if entry.state is State.HELD and entry.left < 2:
            if not self._claims.is_withdrawing(entry.claim.key):
                entry.echoes += 1
                entry.echoed = now
            if entry.left:
                entry.left = 2
        self._correct(entry, foreign, now)

    def _correct(self, entry: Entry, foreign: list[Record], now: float) -> None:
        """Caches have just been given outdated records."""
        self._claims.retire(entry, [record for record in foreign if record.rtype in ADDRESS_TYPES], now)
        if not entry.left:
            self._claims.announce(entry, now + QUIET_PERIOD)

    def _join(self, entry: Entry, sighting: Sighting, now: float) -> None:
        """A partner has the same registration, and what it has probed for needs no second probe."""
        if not sighting.probe:
            if not entry.probed or (entry.doubted is None and not entry.conflicts):
                alone = len({link.interface for link in self._claims.links}) == 1
                self._claims.win(entry, now, quietly=entry.claim.secondhand and alone)
        elif not entry.probed and entry.followed < _MAX_FOLLOWED:
            entry.followed += 1
            self._claims.schedule(entry, now + _DEFERRAL)

    def _dispute(
        self, entry: Entry, sighting: Sighting, stamp: Stamp, foreign: list[Record], now: float
    ) -> None:
        order = compare_closely(stamp, sighting.time, entry.received)
        undecided = order is Order.EQUAL and entry.disputes >= _ROUNDS_BY_TIME and foreign
        if order is Order.NEWER or (undecided and sighting.probe and _beats(sighting, entry)):
            self._claims.lose(entry, State.STALE, sighting.source, now)
            return
        if now > entry.dispute_due + _DISPUTE_PAUSE:
            entry.disputes = 0
        if entry.disputes < _MAX_ROUNDS:
            entry.doubted, entry.confirming = None, False  # What came without TSR was from their Avahi.
            if order is Order.OLDER:
                self._correct(entry, foreign, now)
            if now > entry.dispute_due:
                entry.disputes += 1
                entry.dispute_due = sharpest_moment(entry.received, now + 0.01)
                self._claims.probe_once(entry, entry.dispute_due)

    def _stranger(self, entry: Entry, sighting: Sighting, foreign: list[Record], now: float) -> bool:
        """They have another key, or one of us has no TSR: RFC 6762 8.2 and 9 apply."""
        differs = bool(foreign) or sighting.stamp is not None
        if sighting.probe:
            if entry.state is State.PROBING and differs and _beats(sighting, entry):
                self._claims.probe(entry, now + _DEFERRAL)
            return entry.state is State.HELD
        if entry.state is State.CONFLICT:
            if sighting.is_goodbye:
                self._try_again(entry, now)
        elif differs and not sighting.is_goodbye:
            self._contradicted(entry, sighting, foreign, now)
        return False

    def _try_again(self, entry: Entry, now: float) -> None:
        when = now + max(_SOON, self._claims.conflict_pace.pause(now))
        for waiting in self._claims.carried_by(entry):
            if waiting.state is State.CONFLICT:
                self._claims.probe(waiting, when)

    def _contradicted(self, entry: Entry, sighting: Sighting, foreign: list[Record], now: float) -> None:
        """A stranger's answer: the first time a reason to probe, and the second a conflict."""
        other_key = sighting.stamp is not None
        if not other_key and _may_be_another_routers_avahi(entry, foreign, now):
            return
        if entry.state is State.HELD:
            self._claims.probe(entry, now + _SOON)
        elif entry.confirming or (other_key and entry.probed):
            self._claims.lose(entry, State.CONFLICT, sighting.source, now)
            return
        if entry.doubted is None:
            entry.doubted = sighting.time
        entry.contradicted = sighting.time
        if not other_key:
            self._correct(entry, foreign, now)


def _may_be_another_routers_avahi(entry: Entry, foreign: list[Record], now: float) -> bool:
    """It answers a dispute's probes, and lags when its router is displaced. Announcements will follow."""
    if now < entry.dispute_due + PROBE_INTERVAL:
        return True
    lagging = {*map(identity, foreign)} <= {*map(identity, entry.retired)}
    return lagging and entry.state is State.HELD and entry.left >= 2


def _same_key(entry: Entry, sighting: Sighting) -> bool:
    return sighting.stamp is not None and sighting.stamp.checksum == entry.claim.checksum


def _beats(sighting: Sighting, entry: Entry) -> bool:
    return tie_break_order(sighting.records) > tie_break_order(entry.data.records)
