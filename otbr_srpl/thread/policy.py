"""Which entries this router keeps in Network Data. No I/O: state and time in, a decision out.

Clients of an anycast or preferred entry never look elsewhere, so an entry without a registrar behind it
silences the mesh, and one from a registrar that does not share our table splits it. Hence:

- Nothing is published without an offer from the service.
- Entries count as friendly by their server's RLOC16: ours or a partner's. A former friend stays one while
  its entries stay, because a partner that died is no reason to leave the mesh without a registrar.
- Where port 53 is not ours, the anycast entry only serves to obtain a locator. A preferred entry then sends
  clients to another port of that locator. The first must never stand without the second for long.
- A partner whose service has stalled leaves its entries standing, and they are outranked; see `_rescue`.
- A router without a partner leaves the registrations to a stock registrar; see `_deferring`.
"""

from __future__ import annotations

import math
import random
from dataclasses import dataclass
from typing import Literal

from otbr_srpl.thread._deferring import Deferring, Others, Rivals
from otbr_srpl.thread.link import LinkState, ServiceEntry
from otbr_srpl.thread.netdata import MAX_SIZE, NetworkData, locator
from otbr_srpl.thread.registrars import (
    Registrar,
    anycast_entry,
    endpoint_of,
    find_registrars,
    pick,
    preferred_entry,
    reached,
    unicast_entry,
)
from otbr_srpl.thread.settings import ThreadSettings

# Clients of a unicast entry do not see the sequence number, so by default the port carries it. The range
# lies above Linux's ephemeral ports and below Thread's own.
FIRST_PORT = 61000

# How many servers OpenThread's own publisher aims for.
DESIRED_SERVERS = {"anycast": 8, "preferred": 2, "unicast": 2}

YIELD_DELAY = 10.0  # A partner's entry can show before replication has told us its RLOC16.
TIE_DELAY = 15.0  # Of two of these routers that do not replicate, one must outwait the other.
TAKEOVER_JITTER = 3.5  # As OpenThread's publisher, so that routers on standby do not start as one.
DETACHED_TIME = 30.0  # After longer than this away, look at the mesh before publishing again.
VANISH_TIME = 5.0  # How long an entry stays away for clients to notice.
PAIR_TIMEOUT = 40.0  # Stock routers take up to 31 s to withdraw their entries and free that room.
PARTNER_MEMORY = 300.0  # A partner that is back by then, as from a reboot, has moved no device.
RETRY_DELAYS = (60.0, 300.0, 1800.0)

_ANYCAST_SIZE, _PREFERRED_SIZE, _UNICAST_SIZE, _SERVER_SIZE = 6, 23, 5, 4  # With their TLV headers.

Reason = Literal[
    "serving", "unable", "detached", "firmware", "foreign", "enough", "vanishing", "full", "deferring"
]


@dataclass(frozen=True, slots=True)
class Offer:
    """The service is able to take registrations."""

    sequence: int
    partner_rloc16s: frozenset[int] = frozenset()
    table_is_new: bool = False
    names: tuple[tuple[int, str], ...] = ()  # Partners' RLOC16s and names, for reports.
    has_partner: bool = False  # With a radio or without.
    stalled_rloc16s: frozenset[int] = frozenset()  # Of partners whose service is killed or frozen.
    others: Others = "silent"


@dataclass(frozen=True, slots=True)
class Decision:
    reason: Reason
    entries: tuple[ServiceEntry, ...] = ()
    wake: float | None = None  # When to decide again, even if nothing changes.


@dataclass(frozen=True, slots=True)
class _View:
    """What one decision is made from."""

    state: LinkState
    data: NetworkData
    offer: Offer
    rloc16: int
    registrars: list[Registrar]
    foreign: list[Registrar]  # Those that outrank or rival our anycast entry.
    now: float


class Policy:
    def __init__(self, settings: ThreadSettings, rng: random.Random | None = None) -> None:
        self._settings = settings
        self._random = rng or random.Random()
        self._network: bytes | None = None
        self._reset()

    def _reset(self) -> None:
        self.decision = Decision("unable")
        self.registrars: list[Registrar] = []
        self.friends: set[int] = set()
        self.names: dict[int, str] = {}  # Of routers, by RLOC16, as last offered.
        self._sequence: int | None = None  # The offer's, when entries were last published.
        self._own_seen: dict[ServiceEntry, float] = {}
        self._foreign_since: float | None = None
        self._detached_since: float | None = None
        self._takeover: float | None = None
        self._unpaired_since: float | None = None
        self._retry = -math.inf
        self._failures = 0
        self.stalled: set[int] = set()  # The partners whose entries are being outranked.
        self._deferring = Deferring()
        self._partner_seen = -math.inf

    def decide(self, state: LinkState, data: NetworkData, offer: Offer | None, now: float) -> Decision:
        """Call this after each change of the arguments, and at the last decision's `wake`."""
        if state.extended_pan_id not in (None, self._network):
            self._network = state.extended_pan_id
            self._reset()
        if offer:
            self.names = dict(offer.names)
        self.decision = self._decide(state, data, offer, now)
        if self.decision.entries and offer and self.decision.reason == "serving":
            self._sequence = offer.sequence
        return self.decision

    def _decide(self, state: LinkState, data: NetworkData, offer: Offer | None, now: float) -> Decision:
        if not state.attached or state.rloc16 is None or state.mesh_local_prefix is None:
            return self._detached(offer, now)

        self._detached_since = None
        self.registrars = registrars = find_registrars(data, state.mesh_local_prefix)
        self.friends &= {registrar.rloc16 for registrar in registrars}
        self.friends |= {state.rloc16, *(offer.partner_rloc16s if offer else ())}
        self.stalled = _stalled(registrars, offer) - {state.rloc16} if offer else set()
        self.friends |= self.stalled
        self._note_own(state.rloc16, now)
        foreign = [r for r in registrars if r.kind != "unicast" and r.rloc16 not in self.friends]
        if not foreign:
            self._foreign_since = None
        elif self._foreign_since is None:
            self._foreign_since = now

        if not state.can_publish:
            return Decision("firmware")
        if offer is None:
            return Decision("unable")
        view = _View(state, data, offer, state.rloc16, registrars, foreign, now)
        decision = self._unicast(view) if self._settings.entry == "unicast" else self._anycast(view)
        return self._vanish_first(view, decision) or decision

    def _detached(self, offer: Offer | None, now: float) -> Decision:
        self.registrars = []
        self._unpaired_since = None
        if self._detached_since is None:
            self._detached_since = now
        # Only an anycast entry is sure to be right after attaching again: the others hold locators.
        kept = tuple(entry for entry in self.decision.entries if not endpoint_of(entry))
        until = self._detached_since + DETACHED_TIME
        return Decision("detached", kept, until) if kept and offer and now < until else Decision("detached")

    def _anycast(self, view: _View) -> Decision:
        sequence, wake, outbidding = view.offer.sequence, None, False
        if view.foreign:
            wake = self._yield_time(view)
            if view.now >= wake and not self._settings.outbid:
                self._takeover = math.inf
                return Decision("foreign")
            if view.now >= wake:
                wake, outbidding = None, True
                # A rival behind the same locator would get updates on a port where it does not listen.
                while any(rival.sequence == sequence for rival in view.foreign):
                    sequence = (sequence + 1) % 256
        elif self._takeover is not None:
            self._takeover = min(self._takeover, view.now + self._random.uniform(0, TAKEOVER_JITTER))
            if view.now < self._takeover:
                return Decision("foreign", wake=self._takeover)
            self._takeover = None

        if not view.foreign:
            defers, wake = self._defer(view)
            if defers:
                return Decision("deferring", wake=wake)

        entry = anycast_entry(sequence)
        if self.stalled:
            return Decision("serving", (entry, *self._rescue(view)), wake)
        servers = [r for r in view.registrars if r.entry.service_data == entry.service_data]
        if self._enough(view, [r for r in servers if r.rloc16 in view.offer.partner_rloc16s], entry):
            return Decision("enough")
        if view.state.holds_dns_port or outbidding:
            return self._paired(view, entry, servers, wake)
        return Decision("serving", (entry,), wake)

    def _defer(self, view: _View) -> tuple[bool, float | None]:
        """Whether to leave the registrations to a stock registrar, and when to ask again."""
        partners = self.friends - {view.rloc16}
        shares_entry = any(r.rloc16 in partners and r.kind != "unicast" for r in view.registrars)
        if view.offer.has_partner or shares_entry:
            self._partner_seen = math.inf
        else:
            self._partner_seen = min(self._partner_seen, view.now)
        if self._settings.registrar == "always" or self._settings.outbid:
            return False, None
        if view.now < (lone_from := self._partner_seen + PARTNER_MEMORY):
            return False, lone_from if lone_from < math.inf else None
        rivals = Rivals(
            registrars=frozenset(r.rloc16 for r in view.registrars) - {view.rloc16},
            border_routers=routing_routers(view.data) - {view.rloc16},
            on_lan=view.offer.others,
        )
        is_listed = any(r.rloc16 == view.rloc16 and r.entry in self.decision.entries for r in view.registrars)
        return self._deferring.decide(rivals, is_listed, view.now)

    def _rescue(self, view: _View) -> list[ServiceEntry]:
        """Preferred entries that name this router alone, in place of the one that names the locator.

        A client keeps a preferred entry for as long as anybody lists it. But OpenThread's publisher, which
        holds the stalled partner's, withdraws it once it sees two of a higher version.
        """
        assert view.state.mesh_local_prefix is not None
        address = locator(view.state.mesh_local_prefix, view.rloc16)
        rescuers = {r.rloc16 for r in view.registrars if r.kind == "preferred" and r.version}
        versions = (1,) if rescuers - self.stalled - {view.rloc16} else (1, 2)
        return [preferred_entry(address, self._port(view.offer), version) for version in versions]

    def _paired(
        self, view: _View, anycast: ServiceEntry, servers: list[Registrar], wake: float | None
    ) -> Decision:
        """The anycast entry and, once it has a locator, the preferred entry that names it."""
        if view.now < self._retry:
            return Decision("full", wake=self._retry)
        entries: tuple[ServiceEntry, ...] = (anycast,)
        pointing: list[Registrar] = []
        if servers:
            # otbr-agent's publisher would not add an entry of version 0 beside two of the other vendor's.
            version = int(self._settings.outbid and any(rival.kind == "preferred" for rival in view.foreign))
            preferred = preferred_entry(servers[0].address, self._port(view.offer), version)
            pointing = [r for r in view.registrars if r.entry == preferred]
            if not self._enough(
                view, [r for r in pointing if r.rloc16 in view.offer.partner_rloc16s], preferred
            ):
                entries += (preferred,)

        if not self.decision.entries:
            needed = 2 * _SERVER_SIZE + (not servers) * _ANYCAST_SIZE + (not pointing) * _PREFERRED_SIZE
            if needed > _room(view):
                return Decision("full")
        if pointing or not any(server.rloc16 == view.rloc16 for server in servers):
            self._unpaired_since = None
            self._failures = 0 if pointing else self._failures
            return Decision("serving", entries, wake)
        if self._unpaired_since is None:
            self._unpaired_since = view.now
        deadline = self._unpaired_since + PAIR_TIMEOUT
        if view.now < deadline:
            return Decision("serving", entries, min(deadline, wake or deadline))
        self._unpaired_since = None
        self._retry = view.now + RETRY_DELAYS[min(self._failures, len(RETRY_DELAYS) - 1)]
        self._failures += 1
        return Decision("full", wake=self._retry)

    def _unicast(self, view: _View) -> Decision:
        assert view.state.mesh_local_prefix is not None
        others = [r for r in view.registrars if r.rloc16 != view.rloc16]
        if any(r.kind != "unicast" for r in others):
            return Decision("foreign")
        entry = unicast_entry(locator(view.state.mesh_local_prefix, view.rloc16), self._port(view.offer))
        return Decision("enough") if self._enough(view, others, entry) else Decision("serving", (entry,))

    def _port(self, offer: Offer) -> int:
        return port_for(self._settings, offer.sequence)

    def _yield_time(self, view: _View) -> float:
        """When the foreign entries must be taken seriously."""
        assert self._foreign_since is not None
        if not self.decision.entries:
            self._foreign_since = -math.inf
        chosen = pick(view.registrars)
        leading = chosen is not None and min(reached(chosen, view.registrars)) in self.friends
        return self._foreign_since + YIELD_DELAY + leading * TIE_DELAY

    def _enough(self, view: _View, others: list[Registrar], entry: ServiceEntry) -> bool:
        """OpenThread's rule: add while there are too few, and of too many let the lowest in rank go."""
        if entry in self.decision.entries:
            others = [other for other in others if _rank(other.rloc16) < _rank(view.rloc16)]
        return bool(others) and len(others) >= DESIRED_SERVERS[others[0].kind]

    def _note_own(self, rloc16: int, now: float) -> None:
        """Keep, for each of our entries, when it was last in Network Data; infinity while it is."""
        present = {r.entry for r in self.registrars if r.rloc16 == rloc16}
        gone = {entry: min(seen, now) for entry, seen in self._own_seen.items() if entry not in present}
        self._own_seen = {entry: seen for entry, seen in gone.items() if now < seen + VANISH_TIME}
        self._own_seen |= dict.fromkeys(present, math.inf)

    def _vanish_first(self, view: _View, decision: Decision) -> Decision | None:
        """Hold back while clients could take the new table for the old one, and so not register again."""
        first = self._sequence is None
        if not decision.entries or not (view.offer.table_is_new if first else self._renumbered(view)):
            return None
        port = self._port(view.offer)
        alike = [
            seen
            for entry, seen in self._own_seen.items()
            if entry in decision.entries or (endpoint_of(entry) or (None, None))[1] == port
        ]
        if not alike:
            return None
        return Decision("vanishing", wake=max(alike) + VANISH_TIME if max(alike) < math.inf else None)

    def _renumbered(self, view: _View) -> bool:
        return view.offer.sequence != self._sequence and self._settings.port is not None


def port_for(settings: ThreadSettings, sequence: int) -> int:
    """Where devices write if not to port 53."""
    return settings.port or FIRST_PORT + sequence


def routing_routers(data: NetworkData) -> frozenset[int]:
    """The nodes that publish a route to the LAN, as every border router with a plain registrar does."""
    return frozenset(route.rloc16 for route in data.routes if not route.nat64)


def _stalled(registrars: list[Registrar], offer: Offer) -> set[int]:
    """Only with our own entry: another vendor's router may have drawn a former partner's RLOC16."""
    ours = anycast_entry(offer.sequence)
    return {r.rloc16 for r in registrars if r.rloc16 in offer.stalled_rloc16s and r.entry == ours}


def _rank(rloc16: int) -> tuple[bool, int]:
    return bool(rloc16 & 0x1FF), rloc16  # Routers before children.


def _room(view: _View) -> int:
    """The free bytes, once stock routers have withdrawn for an anycast entry and our old entries are gone."""
    leaving = [r for r in view.registrars if r.kind == "unicast" or r.rloc16 == view.rloc16]
    freed = sum(_SERVER_SIZE + len(r.entry.server_data) for r in leaving)
    return MAX_SIZE - view.data.size + freed + any(r.kind == "unicast" for r in leaving) * _UNICAST_SIZE
