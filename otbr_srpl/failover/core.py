"""One router's failover, without I/O: tell it what happened, call `poll`, and do what that returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Network

from otbr_srpl.failover import prefix, traffic
from otbr_srpl.failover.beat import Beat, Mark
from otbr_srpl.failover.fitness import Fitness
from otbr_srpl.failover.gateway import Gateway, Side
from otbr_srpl.failover.leadership import Succession, leading_partner
from otbr_srpl.failover.model import Condition, MeshView, Partner, Role, RollCall, Standing
from otbr_srpl.failover.reminders import Reminders
from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.failover.split import Split
from otbr_srpl.failover.watch import ADVERTISING_TIME, BEAT_INTERVAL, PULSE_INTERVAL, Verdict, Watch
from otbr_srpl.thread.otbr.levers import AgentFacts, Levers, Preference
from otbr_srpl.thread.registrars import ANYCAST, UNICAST

_IDLE = 5.0
_NO_NETWORK = bytes(8)
_CHILD_BITS = 0x1FF


@dataclass(frozen=True, slots=True)
class Memory:
    """What outlasts the service."""

    network: bytes | None = None
    prefix: IPv6Network | None = None
    draining: bool = False  # Until the next boot.


@dataclass(slots=True)
class Orders:
    wake: float
    levers: Levers
    beats: dict[str, Beat] = field(default_factory=dict)  # By partner.
    knocks: list[str] = field(default_factory=list)
    knock_on_gateway: bool = False
    pulses: list[int] = field(default_factory=list)  # To these RLOC16s.
    pings: dict[str, int] = field(default_factory=dict)  # Asked for until `ping_ended`.
    count: bool = False  # Count the nodes that answer through the mesh.
    roll_call: RollCall = RollCall.NONE
    advertise: bool = False  # Have the agent send a router advertisement, as soon as it will.
    lead: bool = False


class Failover:
    def __init__(self, settings: FailoverSettings, name: str, run: bytes, memory: Memory) -> None:
        self.settings = settings
        self.memory = memory
        self.mesh = MeshView()
        self.lan_up = False
        self.facts: AgentFacts | None = None  # None while there is no agent.
        self.standing = Standing(name)
        self.traffic = traffic.Traffic()
        self.watches: dict[str, Watch] = {}
        self.gateway = Gateway()
        self.leaving = False

        self._mark = Mark(run, 0)
        self._split = Split()
        self._succession = Succession()
        self._reminders = Reminders()
        self._levers = Levers()
        self._fitness = Fitness()
        self._beat_at = self._pulse_at = -math.inf
        self._relieved_since: float | None = None

    @property
    def run(self) -> bytes:
        return self._mark.run

    @property
    def heard(self) -> list[Standing]:
        return [watch.standing for watch in self.watches.values() if watch.standing]

    @property
    def lost_routers(self) -> frozenset[int]:
        lost = (watch.last_rloc16 for watch in self.watches.values() if watch.seems_off_the_mesh)
        return frozenset(rloc16 for rloc16 in lost if rloc16 is not None)

    @property
    def relieved(self) -> bool:
        """It is drained, and may stay so: if no partner can carry the traffic, it serves again."""
        return self.standing.draining and self.traffic.carrier not in (None, self.standing.name)

    @property
    def leaves_registrations(self) -> bool:
        """Those that it took without a LAN would reach no partner, and the devices would expire there."""
        if self.relieved:
            return True
        if self.standing.condition is not Condition.NO_LAN:
            return False
        data = self.mesh.data
        beyond = {watch.last_rloc16 for watch in self._cut_off}
        with_lan = [rloc16 for rloc16 in traffic.attracting(data) if rloc16 in beyond]
        entries = (entry for rloc16 in with_lan for entry in data.entries_of(rloc16))
        return any(entry.service_data.startswith((ANYCAST, UNICAST)) for entry in entries)

    @property
    def _cut_off(self) -> list[Watch]:
        return [watch for watch in self.watches.values() if watch.verdict is Verdict.CUT_OFF]

    @property
    def _has_lost_gateway(self) -> bool:
        return self.gateway.side is Side.WITHOUT_GATEWAY

    # What happened

    def set_partners(self, partners: Iterable[Partner], now: float) -> None:
        for watch in self.watches.values():
            watch.listed = False
            watch.partner = replace(watch.partner, synchronised=False)
        for partner in partners:
            watch = self.watches.setdefault(partner.name, Watch(partner, now))
            watch.partner = partner
            watch.listed = True

    def set_mesh(self, mesh: MeshView) -> None:
        self.mesh = mesh
        if mesh.attached and mesh.network != self.memory.network:
            self.memory = Memory(mesh.network, None, self.memory.draining)
            self.watches = {name: watch for name, watch in self.watches.items() if watch.listed}

    def agent_started(self, facts: AgentFacts, now: float) -> None:
        self.facts = facts
        self._fitness.new_agent(now - facts.uptime)
        if facts.pinned and facts.pinned == prefix.spare(facts):
            self._split.resume(now)

    def set_draining(self, draining: bool) -> None:
        self.memory = replace(self.memory, draining=draining)

    def is_news(self, beat: Beat) -> bool:
        """Most beats repeat the last, and need no `poll`."""
        watch = self.watches.get(beat.standing.name)
        if watch is None:
            return False
        return watch.verdict is not Verdict.HEARD or (watch.run, watch.last) != (beat.mark.run, beat.standing)

    def beat_received(self, beat: Beat, now: float) -> bool:
        """Whether it was a partner's, and fresh."""
        watch = self.watches.get(beat.standing.name)
        if watch is None or beat.network not in (self.memory.network, _NO_NETWORK):
            return False
        if beat.mark.run != watch.offered.run:
            self._beat_at = now  # It believes us only when we have echoed its new run.
        return watch.beat_received(beat, self._mark, now)

    def pulse_received(self, run: bytes, now: float) -> None:
        for watch in self.watches.values():
            if watch.run == run:
                watch.pulse_received(now)

    def knock_answered(self, name: str, now: float) -> None:
        if name in self.watches:
            self.watches[name].knock_answered(now)

    def ping_ended(self, name: str, answered: bool, now: float) -> None:
        if name in self.watches:
            self.watches[name].ping_ended(answered, now)

    def counted(self, reach: int) -> None:
        self._split.counted(reach)

    def roll_called(self) -> None:
        self._reminders.roll_called()

    # What to do

    def poll(self, now: float) -> Orders:
        orders = Orders(now + _IDLE, self._levers)
        before = self.standing
        self._watch_partners(orders, now)
        self._watch_gateway(orders, now)
        self._judge_split(orders, now)
        self._judge_self(now)
        self._choose_prefix(now)
        self._steer(now)
        if self.facts:
            self._levers = orders.levers = self._set_levers(self.facts, now)
        watches = list(self.watches.values())
        orders.lead = self._succession.is_our_turn(self.standing, self.mesh, watches, now)
        self._remind(orders, now)
        self._tell_partners(orders, before, now)
        return orders

    def _watch_partners(self, orders: Orders, now: float) -> None:
        self.watches = {name: watch for name, watch in self.watches.items() if not watch.is_forgotten(now)}
        can_ping = self.mesh.attached and self.facts is not None and self.facts.can_ping
        for watch in self.watches.values():
            watch.follow(self.mesh.data, now)
            if now >= watch.knock_at:
                watch.knock(now)
                orders.knocks.append(watch.name)
            orders.wake = min(orders.wake, watch.knock_at)
            rloc16 = watch.last_rloc16
            if rloc16 is None:
                continue
            if watch.gone and not rloc16 & _CHILD_BITS:  # A router that has a dongle of ours is a child.
                watch.assume_it_routed(now)
            if can_ping and watch.wants_ping(now, self._has_lost_gateway):
                orders.pings[watch.name] = rloc16

    def _watch_gateway(self, orders: Orders, now: float) -> None:
        routers = [watch for watch in self.watches.values() if watch.has_routed]
        if not routers:
            return
        worried = any(watch.suspect or watch.may_be_hidden(self._has_lost_gateway) for watch in routers)
        orders.knock_on_gateway = self.gateway.take_knock(worried, now)
        orders.wake = min(orders.wake, self.gateway.knock_at)

    def _judge_split(self, orders: Orders, now: float) -> None:
        with_us, away = [], []
        for watch in self.watches.values():
            partner = watch.standing
            if not (partner and partner.attached and self.mesh.attached):
                continue
            if watch.lost_on_mesh or partner.partition_id != self.mesh.partition_id:
                away.append(partner)
            else:
                with_us.append(partner)
        self._split.judge(self.standing, with_us, away, now)
        orders.count = self._split.take_count(now)

    def _judge_self(self, now: float) -> None:
        mesh, facts = self.mesh, self.facts
        is_stranded = bool(self._cut_off) and self._has_lost_gateway
        has_lan = self.lan_up and not is_stranded
        self.standing = replace(
            self.standing,
            condition=self._fitness.judge(mesh, facts is not None, has_lan, self._split.apart, now),
            role=mesh.role,
            rloc16=mesh.rloc16,
            partition_id=mesh.partition_id,
            steers=facts is None or facts.can_steer,
            draining=self.memory.draining,
            leaving=self.leaving,
            takes_leadership=self.settings.take_leadership and facts is not None and facts.can_ping,
            prefix=self.memory.prefix,
            yielded=self._split.yielded,
            reach=self._split.reach,
        )

    def _choose_prefix(self, now: float) -> None:
        facts = self.facts
        if facts is None or not self.mesh.attached:
            return
        unmanaged = [
            watch.last_rloc16
            for watch in self.watches.values()
            if watch.verdict is Verdict.UNMANAGED and watch.partner.synchronised
        ]
        in_use = prefix.favoured(self.mesh.data)
        uptime = now - self._fitness.agent_started
        adopted = prefix.adopt(self.standing, in_use, facts, uptime, self.heard, unmanaged)
        if adopted != self.memory.prefix:
            self.memory = replace(self.memory, prefix=adopted)
            self.standing = replace(self.standing, prefix=adopted)

    def _steer(self, now: float) -> None:
        partners = [partner for partner in self.heard if partner.steers]
        failed = [watch for watch in self.watches.values() if self._has_failed(watch)]
        self.standing = replace(self.standing, stale=_highest(watch.held_preference(now) for watch in failed))
        self.traffic = traffic.plan(self.standing, partners, self._rivals(failed))
        carrying = self.traffic.carrier == self.standing.name
        self.standing = replace(self.standing, carrying=carrying, lan_preference=self.traffic.lan)
        if carrying and self.standing.condition is Condition.SETTLING:
            self._fitness.note_carrying()
        if not self.relieved:
            self._relieved_since = None
        elif self._relieved_since is None:
            self._relieved_since = now

    def _rivals(self, failed: list[Watch]) -> traffic.Rivals:
        held = (router.stale for router in (self.standing, *self.heard))  # We may have been away meanwhile.
        steered = {self.mesh.rloc16} | {p.rloc16 for p in self.heard if p.steers and p.serves}
        stale = {watch.last_rloc16 for watch in failed} - steered
        outranked = {watch.last_rloc16 for watch in failed if self._must_outrank(watch)} - steered
        routes = [route for route in self.mesh.data.routes if not route.nat64]
        return traffic.Rivals(
            stale_on_lan=_highest(held),
            stale_on_mesh=bool(outranked & traffic.attracting(self.mesh.data)),
            strangers=any(route.rloc16 not in steered | stale for route in routes),
        )

    def _must_outrank(self, failed: Watch) -> bool:
        """On the mesh. If only the LAN is split, we may be the one on the wrong side."""
        if failed.verdict is Verdict.CUT_OFF:
            return self.gateway.side is Side.WITH_GATEWAY
        if failed.verdict is Verdict.MISSING:
            return not self._has_lost_gateway
        return True

    def _has_failed(self, watch: Watch) -> bool:
        """Traffic must be drawn away from it."""
        if watch.standing:
            return not watch.standing.serves
        if watch.verdict is Verdict.UNMANAGED:
            return watch.last_rloc16 not in self.mesh.data.border_routers
        return watch.gone

    def _set_levers(self, facts: AgentFacts, now: float) -> Levers:
        own = self.standing
        pinned = prefix.to_pin(own, facts) if self.mesh.network == self.memory.network else None
        if self.mesh.network is None:  # The link has not looked yet.
            pinned = facts.pinned
        # When the mesh re-forms, all should join the carrier, which then has no gap of its own.
        leader = leading_partner(self.mesh, list(self.watches.values()))
        is_heir = own.carrying and leader is not None and leader.seems_off_the_mesh
        resting = self._relieved_since is not None and now > self._relieved_since + ADVERTISING_TIME
        return Levers(
            prefix=pinned,
            lan=self.traffic.lan,
            mesh=self.traffic.mesh,
            weight=facts.weight + 1 if is_heir else None,
            resting=resting,
            child_only=resting and own.role is not Role.LEADER,
        )

    def _remind(self, orders: Orders, now: float) -> None:
        own, reminders = self.standing, self._reminders
        orders.advertise = reminders.take_advertisement(own, list(self.watches.values()), now)
        if reminders.take_roll_call(self.mesh, self.lost_routers, now):
            orders.roll_call = RollCall.IF_ANY_IS_MISSED
        if reminders.take_first_roll_call(own, bool(self.heard), now):
            orders.roll_call = RollCall.REGARDLESS
        orders.wake = min([orders.wake, *reminders.times])

    def _tell_partners(self, orders: Orders, before: Standing, now: float) -> None:
        if not self.watches:
            return
        if now >= self._beat_at or self.standing != before:
            self._beat_at = now + BEAT_INTERVAL
            self._mark = Mark(self._mark.run, self._mark.number + 1)
            network = self.memory.network or _NO_NETWORK
            for watch in self.watches.values():
                orders.beats[watch.name] = Beat(self._mark, watch.offered, network, self.standing)
        orders.wake = min(orders.wake, self._beat_at)
        if now >= self._pulse_at and self.mesh.attached:
            self._pulse_at = now + PULSE_INTERVAL
            heard = (w.last for w in self.watches.values() if w.verdict is Verdict.HEARD and not w.suspect)
            orders.pulses = [partner.rloc16 for partner in heard if partner and partner.rloc16 is not None]


def _highest(preferences: Iterable[Preference | None]) -> Preference | None:
    return max((preference for preference in preferences if preference is not None), default=None)
