"""One other border router: the evidence behind its verdict, and what LAN hosts may still hold of it."""

import math
from ipaddress import IPv4Address, IPv6Address
from typing import TypeGuard

from otbr_srpl.failover._path import InboundTest, Loss
from otbr_srpl.failover._states import (
    ADVERTISING,
    BELIEVED,
    FAILED,
    GONE,
    SILENT,
    TRANSITIONS,
    Event,
    Verdict,
)
from otbr_srpl.failover.beat import Beat, Mark
from otbr_srpl.failover.fitness import ADVERTISED_AFTER, LINKED_AFTER
from otbr_srpl.failover.memory import KnownRouter
from otbr_srpl.failover.model import Handicap, MeshView, Partner, Role, Standing
from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.otbr._forwarding import Evidence
from otbr_srpl.thread.otbr._routing_settings import SPECIFIC_LIFETIME, Preference

BEAT_INTERVAL = 0.25
PROBE_AFTER = 0.6  # Two beats are missing.
PROBE_INTERVAL = 0.2
SLOW_PROBE_INTERVAL = 1.0  # For a router that sends no heartbeats, or is gone.
PROBES = 5  # The fifth goes out 1.4 s after the last heartbeat, and the first four are unanswered.
QUIET_TIME = 20.0  # How long a silent service's last word stands.

MESH_BEAT_INTERVAL = 3.0
MESH_BEAT_LAPSE = 10.0
# In a row, of 0.85 s each. After a LAN fault, an agent sends over TREL in vain for up to 1.5 s before it
# falls back to its radio: first ours with the request, and then the partner's with the reply.
PING_ROUNDS = 6
SLOW_PING_INTERVAL = 10.0

ADVERTISING_TIME = 5.0  # otbr-agent advertises a change within 4 s.
WITHDRAWAL_TIME = 20.0  # For three advertisements.
ROUTE_LIFETIME = 1800.0  # Of the routes that otbr-agent advertises.

FORMER_ADDRESS = "the former address of "

_LOSSY_PROBES = 16
_IDLE_PROBE_INTERVAL = 10.0  # When no answer could move anything.
_BEACON_TIME = 200.0  # otbr-agent repeats an advertisement by then, and a mesh has re-formed.
_AWAY_TIME = 30.0
_ECHO_WINDOW = 40  # Of our own beats, for a partner's new run.


def is_link_local(address: IPv4Address | IPv6Address) -> TypeGuard[IPv6Address]:
    return address.version == 6 and address.is_link_local


class Watch:
    """With a `label`, it is of a router that does not run the service, and is named by its address."""

    def __init__(self, partner: Partner, now: float, label: str | None = None) -> None:
        self.partner = partner
        self.label = label
        self.listed = True  # Replication, or the agent, still knows it.
        self.verdict = Verdict.UNMANAGED if label else Verdict.UNKNOWN
        self.since = now  # Of the verdict.
        self.last: Standing | None = None
        self.offered = Mark()  # The latest that claims to be its. We echo it, believed or not.
        self.run: bytes | None = None
        self.loss = Loss()
        self.inbound_test = InboundTest()
        self.says_of_us = Evidence.NONE

        self.last_rloc16 = partner.rloc16  # Under which the mesh may still know it.
        self.former_rloc16s: set[int] = set()  # While Network Data has them.
        self.led: int | None = None  # The partition that it was last known to lead.
        self.link_local: IPv6Address | None = None  # From which its heartbeats come.
        self.was_with_us = False  # It has been in one partition with us.
        self.is_probed = True
        self.answers_probes = False  # A firewall may drop them all.

        self._number = 0
        self._beat_at = self._sign_at = self._offered_at = now
        self._probes = 0  # Unanswered, in a row.
        self._probed_at = -math.inf
        self._run_on_mesh: bytes | None = None

        self._mesh_beat_at: float | None = None  # None until the mesh has carried one.
        self._silent_rounds = 0
        self._ping_at = -math.inf
        self._is_listed = False  # In Network Data,
        self._listed_since = now  # and since when that is so, or is not.
        self._return_time = LINKED_AFTER

        self._held: Preference | None = None
        self._held_at = now  # When it last advertised that, as far as we know.
        self._specific: dict[int, float] = {}  # The same for each length of its specific routes.
        self._withdrawing: tuple[int, float] | None = None  # Which of them, and since when.

    @classmethod
    def recall(cls, known: KnownRouter, now: float) -> "Watch":
        watch = cls(Partner(known.name, False, known.rloc16, known.addresses), now, known.label)
        watch.listed, watch.was_with_us, watch.answers_probes = False, True, known.answers_probes
        watch._held = known.preference
        watch._held_at = now if known.advertised_at is None else min(known.advertised_at, now)
        if known.specific:
            watch._specific[known.specific] = watch._held_at
        if len(link_local := [a for a in known.addresses if is_link_local(a)]) == 1:
            watch.link_local = link_local[0]
        if known.gone:
            watch.verdict = Verdict.MISSING
        return watch

    def known(self, now: float) -> KnownRouter | None:
        """What must outlast a restart. It changes seldom, since each change is written to the disk."""
        held = self.held_preference(now)
        if held is None:
            return None
        return KnownRouter(
            name=self.name,
            preference=held,
            specific=self.held_specific(now),
            rloc16=self.last_rloc16,
            addresses=self.partner.addresses,
            label=self.label,
            answers_probes=self.answers_probes and self.is_foreign,
            advertised_at=None if self._seems_to_advertise or self.standing else self._held_at,
            gone=self.verdict in FAILED,
        )

    @property
    def name(self) -> str:
        return self.partner.name

    @property
    def title(self) -> str:
        """As a person would name it."""
        return self.label or self.name

    @property
    def is_foreign(self) -> bool:
        return self.label is not None

    @property
    def is_former(self) -> bool:
        """It stands only for the route that hosts hold at an address which its router has left."""
        return self.title.startswith(FORMER_ADDRESS)

    @property
    def standing(self) -> Standing | None:
        """Its last word, while that can be believed."""
        return self.last if self.verdict in BELIEVED else None

    @property
    def failed(self) -> bool:
        """Traffic must be drawn away from it."""
        standing = self.standing
        return not standing.serves if standing else self.verdict in FAILED

    @property
    def gone(self) -> bool:
        return self.verdict in GONE

    @property
    def suspect(self) -> bool:
        """A probe has had no answer, but the verdict is still open."""
        return self._probes >= 2 and not self.loss.is_high and self.verdict in (*BELIEVED, Verdict.UNMANAGED)

    @property
    def lost_on_mesh(self) -> bool:
        """It says that it is attached, but we cannot reach it there."""
        return self.standing is not None and self._silent_rounds >= PING_ROUNDS

    @property
    def seems_off_the_mesh(self) -> bool:
        if self.standing:
            return not self.standing.attached
        return self.verdict in (Verdict.MISSING, Verdict.DEAD, Verdict.NOT_ROUTING)

    @property
    def has_routed(self) -> bool:
        return self._held is not None

    @property
    def _seems_to_advertise(self) -> bool:
        return self._is_listed and self.verdict in (Verdict.UNKNOWN, Verdict.PASSIVE, *SILENT)

    @property
    def rloc16s(self) -> set[int]:
        return self.former_rloc16s | ({self.last_rloc16} if self.last_rloc16 is not None else set())

    def may_be_tested(self, partition_id: int | None) -> bool:
        """A lost test counts against it only while nothing else could have lost that."""
        if self.loss.is_high or self.suspect:
            return False
        if self.verdict in SILENT:
            return self._is_listed
        said = self.last
        if self.verdict is not Verdict.HEARD or said is None or self.lost_on_mesh:
            return False
        return said.partition_id == partition_id and said.condition in ADVERTISING and not said.draining

    def may_be_hidden(self, lost_gateway: bool) -> bool:
        """By the LAN. A router that has lost its gateway would not hear a dead partner return."""
        if self.verdict is Verdict.DEAD:
            return lost_gateway
        return self.gone

    def held_preference(self, now: float) -> Preference | None:
        """The highest preference at which LAN hosts may hold its route."""
        return self._held if now < self._held_at + ROUTE_LIFETIME else None

    def held_specific(self, now: float) -> int | None:
        """The longest of its specific routes that they may hold."""
        recent = (length for length, at in self._specific.items() if now < at + SPECIFIC_LIFETIME)
        return max(recent, default=None)

    def is_forgotten(self, now: float) -> bool:
        if self.is_former and not self.gone:  # The router has both addresses.
            return True
        if self.listed or self.standing:
            return False
        return self.held_preference(now) is None or self.verdict is Verdict.ELSEWHERE

    # Signs of life

    def beat_received(self, beat: Beat, own: Mark, now: float, from_elsewhere: bool = False) -> bool:
        """Take a beat, and say whether it was fresh."""
        self.offered, self._offered_at = beat.mark, now
        if not self._is_fresh(beat, own):
            return False
        is_same_run = beat.mark.run == self.run
        if is_same_run and self.verdict is Verdict.HEARD:
            self.loss.arrived(lost_before=min(beat.mark.number - self._number - 1, PROBES))
        self.run, self._number = beat.mark
        self._beat_at = self._sign_at = now
        self._probes = 0
        if from_elsewhere:
            self.last = self.last_rloc16 = self._held = None
            self._on(Event.HEARTBEAT_FROM_ELSEWHERE, now)
            return True
        standing = beat.standing
        if self.last is None or self.last.rloc16 != standing.rloc16 or self.verdict is not Verdict.HEARD:
            self._forget_the_mesh(now)
        self._note_specific(standing, is_same_run, now)
        self.last, self.says_of_us = standing, beat.inbound
        if standing.attached:
            self.move_to(standing.rloc16)
            self.led = standing.partition_id if standing.role is Role.LEADER else None
        self._on(Event.HEARTBEAT, now)
        self._note_preference(standing, now)
        return True

    def probe_answered(self, now: float) -> None:
        if self.verdict is Verdict.UNMANAGED and self.answers_probes and self._probes:
            self.loss.arrived(lost_before=self._probes - 1)
        self.answers_probes = True
        self._host_lives(now)

    def mesh_beat_received(self, now: float) -> None:
        self._mesh_beat_at = now
        self._silent_rounds = 0
        self.inbound_test.control_arrived()

    def seen_on_mesh(self, run: bytes) -> None:
        """Only a holder of the mesh's key can send that, which stands for the proof that 0.2 lacks."""
        self._run_on_mesh = run

    def ping_ended(self, answered: bool, now: float) -> None:
        self._silent_rounds = 0 if answered else self._silent_rounds + 1
        if answered and self.verdict in SILENT:
            self.inbound_test.control_arrived()
            return
        is_certain = answered or self._silent_rounds >= PING_ROUNDS
        self._ping_at = now + SLOW_PING_INTERVAL * is_certain
        if is_certain:
            self._on(Event.PING_ANSWERED if answered else Event.PINGS_LOST, now)

    def advertises(self, preference: Preference, now: float) -> None:
        """The agent has this of a router that tells us nothing itself."""
        if self.verdict is Verdict.UNMANAGED:
            self._held = preference
            self._held_at = now

    def move_to(self, rloc16: int | None) -> None:
        if rloc16 != self.last_rloc16:
            self.former_rloc16s = self.rloc16s - {rloc16}
            self.last_rloc16, self.led = rloc16, None

    def give_up(self, rloc16: int) -> None:
        """Another router has it now."""
        self.former_rloc16s.discard(rloc16)
        if self.last_rloc16 == rloc16:
            self.last_rloc16 = self.led = None

    # What is due

    @property
    def wants_beats(self) -> bool:
        """A passive partner that starts to route sends some first."""
        if self.verdict is Verdict.PASSIVE:
            return self._offered_at > self.since
        return not self.is_foreign

    @property
    def probe_at(self) -> float:
        is_ours_to_watch = self.is_probed and (self.partner.trusted or self.has_routed)
        if self.verdict is Verdict.PASSIVE or not is_ours_to_watch:
            return math.inf
        if self.verdict is Verdict.ELSEWHERE and not self.is_foreign:
            return math.inf
        silence = PROBE_AFTER if self.verdict in (*BELIEVED, Verdict.UNKNOWN) else SLOW_PROBE_INTERVAL
        interval = SLOW_PROBE_INTERVAL if self.gone else PROBE_INTERVAL
        has_expired = self.gone and self.held_preference(self._probed_at) is None
        if has_expired or (self.is_foreign and not self.answers_probes):
            interval = _IDLE_PROBE_INTERVAL
        return max(self._sign_at + silence, self._probed_at + interval)

    def probe(self, now: float) -> None:
        """Probes are counted, not seconds, so that a stall of our own condemns nobody."""
        self._probed_at = now
        if self.is_foreign and not self.answers_probes:
            return
        self._probes += 1
        if self._probes < (_LOSSY_PROBES if self.loss.is_high else PROBES) or self.gone:
            return
        if self.last is None and self.partner.synchronised and not self.answers_probes:
            self._host_lives(now)  # Only its replication session can tell.
            return
        self._forget_the_mesh(now)
        self._on(Event.PROBES_LOST, now)

    def wants_ping(self, now: float, lost_gateway: bool) -> bool:
        if self.last_rloc16 is None or now < self._ping_at:
            return False
        if self.verdict in SILENT:
            return self.inbound_test.wants_controls
        if self.verdict is Verdict.HEARD and self.last and self.last.attached:
            return self._mesh_beat_at is not None and now > self._mesh_beat_at + MESH_BEAT_LAPSE
        # Once the mesh has dropped its route, a device may have its RLOC16.
        return self.may_be_hidden(lost_gateway) and (self._is_listed or self.verdict is not Verdict.DEAD)

    def follow(self, data: NetworkData, now: float, is_listed: bool | None = None) -> None:
        """Of a router that tells us nothing, replication and Network Data tell the most."""
        border_routers = data.border_routers
        self.former_rloc16s.intersection_update(border_routers)
        is_heard = self.verdict in BELIEVED or (now < self._beat_at + QUIET_TIME and self.run is not None)
        if self.partner.rloc16 is not None and self.partner.synchronised and not (is_heard or self.gone):
            self.move_to(self.partner.rloc16)
        if is_listed is None:
            is_listed = self.last_rloc16 in border_routers
        if is_listed != self._is_listed:
            self._is_listed, self._listed_since = is_listed, now
        if self._seems_to_advertise:
            self._hold_while_it_routes(now)
        if not is_heard and (event := self._route_event(now)):
            self._on(event, now)

    def follow_leader(self, mesh: MeshView) -> None:
        """A leader keeps its RLOC16 for as long as its partition lasts. No other RLOC16 is sure to be its."""
        if self.verdict is Verdict.UNMANAGED and self._is_listed and not self._probes:
            self.led = mesh.partition_id if self.last_rloc16 == mesh.leader_rloc16 else None
        if self.standing and self.standing.partition_id == mesh.partition_id:
            self.was_with_us = True

    def assume_it_routed(self, now: float) -> None:
        """It failed before we started, so hosts may hold anything short of a survivor's preference."""
        if self._held is None:
            self._held, self._held_at = Preference.MEDIUM, now

    def _route_event(self, now: float) -> Event | None:
        lasted = now - max(self._listed_since, self.since)
        if self._is_listed:
            if self.inbound_test.evidence is Evidence.DROPPED:
                return Event.DROPS_PACKETS
            has_settled = lasted >= self._return_time and not self.inbound_test.wants_controls
            is_back = self.verdict is not Verdict.NOT_ROUTING or has_settled
            return Event.ROUTE_LISTED if is_back else None
        if self.is_foreign:
            patience = _BEACON_TIME if self.verdict is Verdict.NOT_ROUTING else _AWAY_TIME
            return Event.STAYS_AWAY if lasted >= patience else None
        if not self.has_routed and now > self._offered_at + QUIET_TIME:
            return Event.NO_ROUTER
        return Event.ROUTE_UNLISTED if self.has_routed else None

    def _is_fresh(self, beat: Beat, own: Mark) -> bool:
        if not self.partner.trusted and beat.mark.run != self._run_on_mesh:
            return False
        if beat.mark.run == self.run:
            return beat.mark.number > self._number
        return beat.echo.run == own.run and beat.echo.number > own.number - _ECHO_WINDOW

    def _host_lives(self, now: float) -> None:
        self._sign_at = now
        self._probes = 0
        silence = now - self._beat_at
        if silence > QUIET_TIME or self.is_foreign:
            self._on(Event.SERVICE_ABSENT, now)
        elif silence > PROBE_AFTER + PROBES * PROBE_INTERVAL:
            self._on(Event.HOST_ANSWERS, now)
        if self.verdict is Verdict.QUIET and self._held is not None:
            self._held = max(self._held, Preference.MEDIUM)  # Without its service, its agent is back to that.

    def _hold_while_it_routes(self, now: float) -> None:
        """A survivor whose service has stopped may still be at high."""
        if self._held is None or not self.is_foreign:
            self._held = max(self._held or Preference.MEDIUM, Preference.MEDIUM)
        self._held_at = now

    def _note_specific(self, standing: Standing, is_same_run: bool, now: float) -> None:
        """A router withdraws its last ones when it goes to shorter ones, if it still can."""
        before = self.last.specific if self.last and is_same_run else None
        if before and (standing.specific or 0) < before:
            self._withdrawing = before, now
        if not is_same_run or standing.condition not in ADVERTISING:
            self._withdrawing = None
        elif self._withdrawing and now > self._withdrawing[1] + WITHDRAWAL_TIME:
            self._specific.pop(self._withdrawing[0], None)
            self._withdrawing = None
        if standing.specific:
            self._specific[standing.specific] = now

    def _note_preference(self, standing: Standing, now: float) -> None:
        said = Preference.MEDIUM if standing.lan_preference is None else standing.lan_preference
        if standing.leaving:
            said = max(said, Preference.MEDIUM)
        is_lossy = standing.handicap is Handicap.LOSSY_LAN
        lowered_at = self._held_at + (_BEACON_TIME if is_lossy else ADVERTISING_TIME)
        if standing.condition not in ADVERTISING:
            self.assume_it_routed(now)  # It cannot take back what it last advertised.
        elif self._held is None or said >= self._held or now > lowered_at:
            self._held, self._held_at = said, now

    def _forget_the_mesh(self, now: float) -> None:
        self._silent_rounds = 0
        self._ping_at = -math.inf
        self.inbound_test.suspend()
        if self._mesh_beat_at is not None:
            self._mesh_beat_at = now

    def _on(self, event: Event, now: float) -> None:
        verdict = TRANSITIONS[self.verdict].get(event, self.verdict)
        if verdict is not self.verdict:
            if verdict is Verdict.NOT_ROUTING:  # One that has stayed on the mesh has its links.
                has_stayed = self.verdict in (Verdict.CUT_OFF, Verdict.UNMANAGED) and self._is_listed
                self._return_time = ADVERTISED_AFTER if has_stayed else LINKED_AFTER
            self.verdict, self.since = verdict, now
