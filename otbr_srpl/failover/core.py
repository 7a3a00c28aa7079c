"""One router's failover, without I/O: tell it what happened, call `poll`, and do what that returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address
from typing import TypeVar

from otbr_srpl.failover import prefix, traffic
from otbr_srpl.failover._path import RETEST_INTERVAL, Path
from otbr_srpl.failover._routers import Routers
from otbr_srpl.failover._schedule import Schedule
from otbr_srpl.failover._states import ADVERTISING, Condition, Verdict
from otbr_srpl.failover.beat import Beat, Mark
from otbr_srpl.failover.fitness import Fitness
from otbr_srpl.failover.gateway import Gateway, Side
from otbr_srpl.failover.leadership import Succession, leading_partner
from otbr_srpl.failover.memory import Memory
from otbr_srpl.failover.model import Handicap, MeshView, Partner, Role, Standing, Sweep
from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.failover.split import Split
from otbr_srpl.failover.watch import (
    ADVERTISING_TIME,
    BEAT_INTERVAL,
    MESH_BEAT_INTERVAL,
    WITHDRAWAL_TIME,
    Watch,
)
from otbr_srpl.system._router_id import router_id
from otbr_srpl.thread.otbr._forwarding import Evidence
from otbr_srpl.thread.otbr._routing_settings import AgentFacts, RoutingSettings, SpecificRoutes
from otbr_srpl.thread.registrars import ANYCAST, UNICAST

_REVIEW_INTERVAL = 1.0  # For all that merely takes time.
_NO_NETWORK = bytes(8)
_CHILD_BITS = 0x1FF

_Rank = TypeVar("_Rank", bound=int)


@dataclass(slots=True)
class Actions:
    wake: float
    settings: RoutingSettings
    beats: dict[str, Beat] = field(default_factory=dict)  # By partner.
    probes: list[str] = field(default_factory=list)
    probe_gateway: bool = False
    mesh_beats: list[int] = field(default_factory=list)  # To these RLOC16s.
    pings: dict[str, int] = field(default_factory=dict)  # Asked for until `ping_ended`.
    count: bool = False  # Count the nodes that answer through the mesh.
    sweep: Sweep = Sweep.NONE
    advertise: bool = False  # Have the agent send a router advertisement, as soon as it will.
    lead: bool = False
    inbound_tests: list[str] = field(default_factory=list)  # Through these routers, if the kernel can.
    outranking: bool = False  # Our preferences keep traffic from a dead router, service or no service.


class Failover:
    def __init__(self, settings: FailoverSettings, name: str, run: bytes, memory: Memory) -> None:
        self.settings = settings
        self.memory = memory
        self.mesh = MeshView()
        self.in_use: prefix.Favoured | None = None  # The prefix that devices have their addresses in.
        self.lan_up = False
        self.facts: AgentFacts | None = None  # None while there is no agent.
        self.standing = Standing(name)
        self.traffic = traffic.Traffic()
        self.routers = Routers(memory.routers)
        self.gateway = Gateway()
        self.path = Path()
        self.poor_link = False  # To the mesh.
        self.holds_own_route = False  # Ahead of any specific route that a partner may advertise.
        self.leaving = False

        self._mark = Mark(run, 0)
        self._split = Split()
        self._succession = Succession()
        self._schedule = Schedule()
        self._fitness = Fitness()
        self._settings = RoutingSettings()
        self._withdraw_until = self._beat_at = self._mesh_beat_sent = self._review_at = -math.inf
        self._failed_at = -math.inf
        self._relieved_since: float | None = None

    @property
    def run(self) -> bytes:
        return self._mark.run

    @property
    def watches(self) -> dict[str, Watch]:
        return self.routers.watches

    @property
    def heard(self) -> list[Standing]:
        return [watch.standing for watch in self.watches.values() if watch.standing]

    @property
    def expects_specific(self) -> bool:
        """This router, or another, may come to advertise specific routes."""
        if not (self.facts and self.facts.can_add_options and self.settings.specific_routes):
            return False
        return any(watch.has_routed for watch in self.watches.values())

    @property
    def hubs(self) -> list[Watch]:
        """The other vendors' routers that serve on our LAN, and that we cover for."""
        return [watch for watch in self._with(Verdict.UNMANAGED) if self._covers(watch)]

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
        beyond = {watch.last_rloc16 for watch in self._with(Verdict.CUT_OFF)}
        with_lan = [rloc16 for rloc16 in traffic.attracting(data) if rloc16 in beyond]
        entries = (entry for rloc16 in with_lan for entry in data.entries_of(rloc16))
        return any(entry.service_data.startswith((ANYCAST, UNICAST)) for entry in entries)

    @property
    def _has_lost_gateway(self) -> bool:
        return self.gateway.side is Side.WITHOUT_GATEWAY

    def _with(self, verdict: Verdict) -> list[Watch]:
        return [watch for watch in self.watches.values() if watch.verdict is verdict]

    # What happened

    def set_name(self, name: str) -> None:
        self.standing = replace(self.standing, name=name)

    def set_partners(self, partners: Iterable[Partner], now: float) -> None:
        """A copy of our own card is no partner until one of the two has drawn another identity."""
        identity = router_id(self.standing.name)
        self.routers.set_partners([each for each in partners if router_id(each.name) != identity], now)

    def set_mesh(self, mesh: MeshView) -> None:
        self.mesh = mesh
        self.in_use = prefix.favoured(mesh.data)
        if mesh.attached and mesh.network != self.memory.network:
            if self.memory.network is not None:
                self.routers.forget_mesh()
            self.memory = Memory(mesh.network, None, self.memory.draining)

    def agent_started(self, facts: AgentFacts, now: float) -> None:
        self.facts = facts
        self._fitness.new_agent(now - facts.uptime)
        if facts.pinned and facts.pinned == prefix.spare(facts):
            self._split.resume(now)

    def set_draining(self, draining: bool) -> None:
        self.memory = replace(self.memory, draining=draining)

    def is_news(self, beat: Beat) -> bool:
        """Most beats repeat the last, and need no `poll`."""
        watch = self.routers.find(beat.standing.name)
        if watch is None:
            return False
        if watch.verdict is not Verdict.HEARD:
            return True
        return (watch.run, watch.last, watch.says_of_us) != (beat.mark.run, beat.standing, beat.inbound)

    def beat_received(self, beat: Beat, now: float, source: IPv6Address | None = None) -> bool:
        """Whether it was fresh, and from a partner on our mesh. `source` is its link-local address."""
        watch = self.routers.find(beat.standing.name)
        if watch is None or watch.is_foreign:
            return False
        if beat.mark.run != watch.offered.run:
            self._beat_at = now  # It believes us only when we have echoed its new run.
        if beat.network not in (self.memory.network, _NO_NETWORK):
            return False
        is_elsewhere = self._is_on_another_mesh(watch, beat.standing)
        held = watch.known(now) if beat.mark.run != watch.run else None
        if not watch.beat_received(beat, self._mark, now, is_elsewhere) or is_elsewhere:
            return False
        if source:
            self.routers.heard_at(watch, source, held, now)
        return True

    def mesh_beat_received(self, run: bytes, now: float, through_mesh: bool = False) -> None:
        if through_mesh:
            self.path.port_open_at = now
        claimants = [watch for watch in self.watches.values() if run in (watch.run, watch.offered.run)]
        for watch in claimants:
            if through_mesh and len(claimants) == 1:  # Anyone can read a partner's run, and claim it.
                watch.seen_on_mesh(run)
            if watch.run == run:
                watch.mesh_beat_received(now)

    def probe_answered(self, name: str, now: float) -> None:
        if watch := self.routers.find(name):
            watch.probe_answered(now)

    def ping_ended(self, name: str, answered: bool, now: float) -> None:
        if watch := self.routers.find(name):
            watch.ping_ended(answered, now)

    def counted(self, reach: int) -> None:
        self._split.counted(reach)

    def swept(self) -> None:
        self._schedule.swept()

    def _is_on_another_mesh(self, watch: Watch, said: Standing) -> bool:
        """Meshes can share a name and an extended PAN ID. The parts of one have met, or share its prefix."""
        if watch.was_with_us or (said.prefix is not None and said.prefix == self.memory.prefix):
            return False
        if not (said.attached and self.mesh.attached):
            return watch.verdict is Verdict.ELSEWHERE
        return said.partition_id != self.mesh.partition_id

    # What to do

    def poll(self, now: float) -> Actions:
        actions = Actions(now + _REVIEW_INTERVAL, self._settings)
        before = self.standing
        self._watch_routers(actions, now)
        self._watch_gateway(actions, now)
        self._judge_split(actions, now)
        self._judge_self(now)
        self._choose_prefix(now)
        self._steer(actions, now)
        if self.facts:
            self._settings = actions.settings = self._wanted_settings(self.facts, now)
        watches = list(self.watches.values())
        actions.lead = self._succession.is_our_turn(self.standing, self.mesh, watches, now)
        self._remind(actions, now)
        self._test_others(actions, now)
        known = (watch.known(now) for watch in watches)
        self.memory = replace(self.memory, routers=tuple(router for router in known if router))
        self._review_at = actions.wake
        if self.standing != before:
            self._beat_at = now
        self._tell_partners(actions, now)
        return actions

    def beat_only(self, now: float) -> Actions | None:
        """For the timer, in place of `poll`: the heartbeats, if nothing else is due."""
        probe_at = min((watch.probe_at for watch in self.watches.values()), default=math.inf)
        if now >= min(self._review_at, probe_at):
            return None
        actions = Actions(self._review_at, self._settings)
        self._tell_partners(actions, now)
        return actions

    def _watch_routers(self, actions: Actions, now: float) -> None:
        prefixes = {self.memory.prefix, self.in_use.prefix if self.in_use else None}
        ours = {each for each in prefixes if each}
        self.routers.follow(self.mesh, ours, now)
        can_ping = self.mesh.attached and self.facts is not None and self.facts.can_ping
        for watch in self.watches.values():
            watch.is_probed = self.settings.cover_other_routers or not watch.is_foreign
            if now >= watch.probe_at:
                watch.probe(now)
                actions.probes.append(watch.name)
            rloc16 = watch.last_rloc16
            if rloc16 is None:
                continue
            if watch.gone and not rloc16 & _CHILD_BITS:  # A router that has a dongle of ours is a child.
                watch.assume_it_routed(now)
            if can_ping and watch.wants_ping(now, self._has_lost_gateway):
                actions.pings[watch.name] = rloc16

    def _watch_gateway(self, actions: Actions, now: float) -> None:
        routers = [watch for watch in self.watches.values() if watch.has_routed]
        self.gateway.follow_loss(any(watch.loss.is_high and not watch.gone for watch in routers), now)
        if not routers:
            return
        worried = any(watch.suspect or watch.may_be_hidden(self._has_lost_gateway) for watch in routers)
        actions.probe_gateway = self.gateway.take_probe(worried, now)
        actions.wake = min(actions.wake, self.gateway.probe_at)

    def _judge_split(self, actions: Actions, now: float) -> None:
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
        actions.count = self._split.take_count(now)

    def _judge_self(self, now: float) -> None:
        mesh, facts = self.mesh, self.facts
        self.path.told((watch.says_of_us for watch in self._with(Verdict.HEARD)), now)
        handicap = self._handicap()
        working = (Condition.READY, Condition.DEGRADED)
        rivals = [p for p in self.heard if p.steers and p.willing and p.condition in working]
        is_stranded = bool(self._with(Verdict.CUT_OFF)) and self._has_lost_gateway
        condition = self._fitness.judge(
            mesh,
            has_agent=facts is not None,
            lan_up=self.lan_up and not is_stranded,
            apart=self._split.apart,
            now=now,
            blocked=self.path.is_blocked,
            outclassed=any(partner.handicap < handicap for partner in rivals),
        )
        self.standing = replace(
            self.standing,
            condition=condition,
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
            handicap=handicap,
            takes_specific=self.expects_specific and self.holds_own_route,
        )

    def _handicap(self) -> Handicap:
        if self.gateway.is_lossy:
            return Handicap.LOSSY_LAN
        if self.poor_link:
            return Handicap.POOR_LINK
        return Handicap.NONE if self.path.is_proven else Handicap.UNPROVEN

    def _choose_prefix(self, now: float) -> None:
        facts = self.facts
        if facts is None or not self.mesh.attached or self._is_apart_from_hub:
            return
        unmanaged = {
            rloc16
            for watch in self._with(Verdict.UNMANAGED)
            if watch.partner.synchronised or self._covers(watch)
            for rloc16 in self.routers.rloc16s_of(watch, self.mesh)
        }
        uptime = now - self._fitness.agent_started
        adopted = prefix.adopt(self.standing, self.in_use, facts, uptime, self.heard, unmanaged)
        if adopted != self.memory.prefix:
            self.memory = replace(self.memory, prefix=adopted)
            self.standing = replace(self.standing, prefix=adopted)

    def _covers(self, watch: Watch) -> bool:
        return watch.is_foreign and self.settings.cover_other_routers

    @property
    def _is_apart_from_hub(self) -> bool:
        """It advertises our prefix for a part of the mesh that we are not in, and cannot be made to yield."""
        return not self.hubs and any(self._covers(watch) for watch in self._with(Verdict.ELSEWHERE))

    def _steer(self, actions: Actions, now: float) -> None:
        partners = [partner for partner in self.heard if partner.steers]
        failed = [watch for watch in self.watches.values() if watch.failed]
        self.standing = replace(
            self.standing,
            stale=_highest(watch.held_preference(now) for watch in failed),
            stale_specific=_highest(watch.held_specific(now) for watch in failed),
        )
        if not self.standing.serves:
            self._failed_at = now
        rivals = self._rivals(failed, is_known_to_serve=now > self._failed_at + 2 * _REVIEW_INTERVAL)
        self.traffic = traffic.plan(self.standing, partners, rivals)
        carrying = self.traffic.carrier == self.standing.name
        self.standing = replace(
            self.standing, carrying=carrying, lan_preference=self.traffic.lan, specific=self.traffic.specific
        )
        if carrying and self.standing.condition is Condition.SETTLING:
            self._fitness.note_carrying()
        absent = (watch for watch in failed if watch.standing is None or not watch.standing.attached)
        actions.outranking = carrying and any(watch.held_preference(now) is not None for watch in absent)
        if not self.relieved:
            self._relieved_since = None
        elif self._relieved_since is None:
            self._relieved_since = now

    def _rivals(self, failed: list[Watch], is_known_to_serve: bool) -> traffic.Rivals:
        # We may have been away when a router failed. But until partners know that we serve, they speak of us.
        routers = [self.standing, *(self.heard if is_known_to_serve else ())]
        steered = {self.mesh.rloc16} | {p.rloc16 for p in self.heard if p.steers and p.serves}
        stale, outranked = set(), set()
        for watch in failed:
            rloc16s = self.routers.rloc16s_of(watch, self.mesh) - steered
            stale |= rloc16s
            if self._must_outrank(watch):
                outranked |= rloc16s
        former = {rloc16 for watch in self.watches.values() for rloc16 in watch.former_rloc16s}
        return traffic.Rivals(
            stale_on_lan=_highest(router.stale for router in routers),
            stale_on_mesh=bool(outranked & traffic.attracting(self.mesh.data)),
            strangers=not set(self.mesh.data.border_routers) <= steered | stale | former,
            stale_specific=_highest(router.stale_specific for router in routers),
            hub=bool(self.hubs),
            off_link=bool(self.routers.off_link),
            is_in_doubt=not self.path.is_proven or self.gateway.is_lossy,
        )

    def _must_outrank(self, failed: Watch) -> bool:
        """On the mesh. If only the LAN is split, we may be the one on the wrong side."""
        if failed.standing:
            return not failed.standing.has_way_out
        if failed.verdict is Verdict.CUT_OFF:
            return self.gateway.side is Side.WITH_GATEWAY
        if failed.verdict is Verdict.MISSING:
            return not self._has_lost_gateway
        return True

    def _wanted_settings(self, facts: AgentFacts, now: float) -> RoutingSettings:
        own = self.standing
        pinned = None
        if self.mesh.network is None:  # The link has not looked yet.
            pinned = facts.pinned
        elif self.mesh.network == self.memory.network and not self._is_apart_from_hub:
            pinned = prefix.to_pin(own, facts)
        # When the mesh re-forms, all should join the carrier, which then has no gap of its own.
        leader = leading_partner(self.mesh, list(self.watches.values()))
        is_heir = own.carrying and leader is not None and leader.seems_off_the_mesh
        # An agent repeats a change to a dead leader at ever longer intervals, and publishes nothing else
        # meanwhile. In the next partition, our prefix and route would wait for the next repeat.
        is_frozen = leader is not None and leader.verdict is Verdict.DEAD
        on_mesh = traffic.published(own.rloc16, self.mesh.data) if is_frozen else self.traffic.mesh
        resting = self._relieved_since is not None and now > self._relieved_since + ADVERTISING_TIME
        specific, withdrawn = self._specific_routes(now)
        return RoutingSettings(
            prefix=pinned,
            lan=self.traffic.lan,
            mesh=on_mesh,
            weight=facts.weight + 1 if is_heir else None,
            resting=resting,
            child_only=resting and own.role is not Role.LEADER,
            specific=specific,
            withdrawn=withdrawn,
            test_address=facts.can_send_udp
            and not resting
            and traffic.is_outranked(own.rloc16, self.mesh.data),
        )

    def _specific_routes(self, now: float) -> tuple[SpecificRoutes | None, SpecificRoutes | None]:
        """Those to advertise, and those to withdraw because they would outrank the first."""
        before, withdrawn = self._settings.specific, self._settings.withdrawn
        covered = self.in_use.prefix if self.in_use else self.memory.prefix
        wanted = None
        if covered and self.traffic.specific:
            wanted = SpecificRoutes(covered, self.traffic.specific)
        if before and (wanted is None or wanted.length < before.length):
            withdrawn, self._withdraw_until = before, now + WITHDRAWAL_TIME
        is_over = now > self._withdraw_until or (wanted and withdrawn and wanted.length >= withdrawn.length)
        return wanted, None if is_over else withdrawn

    def _remind(self, actions: Actions, now: float) -> None:
        own, schedule = self.standing, self._schedule
        schedule.follow_gateway(self._has_lost_gateway, now)
        actions.advertise = schedule.take_advertisement(own, list(self.watches.values()), now)
        if schedule.take_sweep(self.mesh, self.lost_routers, now):
            actions.sweep = Sweep.IF_ANY_IS_MISSED
        if schedule.take_first_sweep(own, bool(self.heard), now):
            actions.sweep = Sweep.REGARDLESS
        actions.wake = min([actions.wake, *schedule.times])

    def _test_others(self, actions: Actions, now: float) -> None:
        is_up = self.standing.condition in (*ADVERTISING, Condition.STARTING)
        can_test = is_up and self.path.can_test_others(now)
        for watch in self.watches.values():
            if not (can_test and watch.is_probed and watch.may_be_tested(self.mesh.partition_id)):
                watch.inbound_test.suspend()
                continue
            if watch.inbound_test.take(now):
                actions.inbound_tests.append(watch.name)
                actions.wake = min(actions.wake, now + RETEST_INTERVAL)
            actions.wake = min(actions.wake, watch.inbound_test.due)

    def _tell_partners(self, actions: Actions, now: float) -> None:
        actions.wake = min([actions.wake, *(watch.probe_at for watch in self.watches.values())])
        partners = [watch for watch in self.watches.values() if watch.wants_beats]
        if not partners:
            return
        if now >= self._beat_at:
            self._beat_at = now + BEAT_INTERVAL
            self._mark = Mark(self._mark.run, self._mark.number + 1)
            network = self.memory.network or _NO_NETWORK
            for watch in partners:
                inbound = watch.inbound_test.evidence
                actions.beats[watch.name] = Beat(self._mark, watch.offered, network, self.standing, inbound)
        actions.wake = min(actions.wake, self._beat_at)
        is_doubted = any(w.says_of_us is Evidence.DOUBTED and w.verdict is Verdict.HEARD for w in partners)
        interval = RETEST_INTERVAL if is_doubted else MESH_BEAT_INTERVAL
        if now >= self._mesh_beat_sent + interval and self.mesh.attached:
            self._mesh_beat_sent = now
            heard = (watch.last for watch in self._with(Verdict.HEARD) if not watch.suspect)
            actions.mesh_beats = [
                partner.rloc16 for partner in heard if partner and partner.rloc16 is not None
            ]


def successor(core: Failover) -> Standing | None:
    """A partner that could carry the traffic, the present carrier before any other."""
    working = (Condition.READY, Condition.DEGRADED)
    able = [p for p in core.heard if p.steers and p.willing and p.condition in working]
    return max(able, key=lambda partner: (partner.carrying, partner.serves), default=None)


def _highest(ranks: Iterable[_Rank | None]) -> _Rank | None:
    return max((rank for rank in ranks if rank is not None), default=None)
