"""The failover part of `status`: who carries the traffic, and what would happen if this router died."""

from collections.abc import Mapping
from typing import Literal, TypedDict

from otbr_srpl.failover import _risks, prefix
from otbr_srpl.failover._states import Condition, Verdict
from otbr_srpl.failover.core import Failover
from otbr_srpl.failover.model import Role
from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.failover.watch import Watch
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.otbr._forwarding import Evidence
from otbr_srpl.thread.otbr._routing_settings import LAN, MESH, OPTIONS, PREFERENCES, Preference
from otbr_srpl.thread.registrars import ANYCAST, UNICAST

State = Literal["off", "no agent", "ready", "starting", "no mesh", "no lan", "apart", "not forwarding"]

_STATES: dict[Condition, State] = {
    Condition.READY: "ready",
    Condition.STARTING: "starting",
    Condition.SETTLING: "starting",
    Condition.NO_MESH: "no mesh",
    Condition.NO_LAN: "no lan",
    Condition.APART: "apart",
    Condition.BLOCKED: "not forwarding",
    Condition.DEGRADED: "ready",
}


class PartnerStatus(TypedDict):
    name: str
    verdict: str
    state: State | None  # By its own word.
    summary: str
    leader: bool
    draining: bool
    take_leadership: bool
    id: str
    risk: Problem | None  # Why devices would not get through its death unharmed.


class OtherRouterStatus(TypedDict):
    """A border router of the mesh that does not run the service."""

    name: str
    vendor: str | None
    model: str | None
    addresses: list[str]
    rloc16: str | None
    verdict: str
    summary: str
    leader: bool
    publishes_prefix: bool
    registrar: bool  # It has an entry for devices to register at.
    risk: Problem | None


class ForwardingStatus(TypedDict):
    to_lan: bool | None  # None if no test has told.
    to_mesh: bool | None
    problem: Problem | None


class FailoverStatus(TypedDict):
    state: State
    port: int | None
    carrying: bool
    carriers: list[str]
    leader: bool
    draining: bool
    take_leadership: bool
    prefix: str | None  # The one that devices use.
    prefix_shared: bool  # A partner publishes it too.
    lan_preference: str | None
    mesh_preference: str | None
    partners: list[PartnerStatus]
    successor: str | None  # Who would carry the traffic without this router.
    risk: Problem | None  # Why devices would not get through this router's death unharmed.
    limits: list[Problem]
    own_route: Problem | None
    problem: Problem | None
    specific_routes: int | None  # Their length.
    handicap: str | None
    forwarding: ForwardingStatus
    other_routers: list[OtherRouterStatus]
    other_lan: Problem | None
    borrowed: dict[str, str]  # By command, what the agent has of the settings that we have changed.


def idle(settings: FailoverSettings) -> FailoverStatus:
    return FailoverStatus(
        state="no agent" if settings.enabled else "off",
        port=None,
        carrying=False,
        carriers=[],
        leader=False,
        draining=False,
        take_leadership=settings.take_leadership,
        prefix=None,
        prefix_shared=False,
        lan_preference=None,
        mesh_preference=None,
        partners=[],
        successor=None,
        risk=None,
        limits=[],
        own_route=None,
        problem=None,
        specific_routes=None,
        handicap=None,
        forwarding=ForwardingStatus(to_lan=None, to_mesh=None, problem=None),
        other_routers=[],
        other_lan=None,
        borrowed={},
    )


def status(
    core: Failover,
    own_route: Problem | None,
    problem: Problem | None,
    actual: Mapping[str, str] | None = None,
) -> FailoverStatus:
    """`actual` is what the agent has of the borrowed settings. Without it, the wanted ones are shown."""
    own = core.standing
    in_use = core.in_use
    carriers = _carriers(core)
    lan, mesh, specific = core.traffic.lan, core.traffic.mesh, core.traffic.specific
    if actual is not None:
        lan, mesh = PREFERENCES.get(actual.get(LAN, "")), PREFERENCES.get(actual.get(MESH, ""))
        specific = specific if OPTIONS in actual else None
    watches = core.watches.values()
    return FailoverStatus(
        state=_STATES[own.condition],
        port=core.settings.port,
        carrying=own.name in carriers,
        carriers=carriers,
        leader=own.role is Role.LEADER,
        draining=own.draining,
        take_leadership=core.settings.take_leadership,
        prefix=str(in_use.prefix) if in_use else None,
        prefix_shared=_is_shared(core, in_use),
        lan_preference=_word(lan),
        mesh_preference=_word(mesh),
        partners=[_partner(core, watch) for watch in watches if _risks.is_routing_partner(watch)],
        successor=_risks.successor_name(core),
        risk=_risks.of_own_death(core),
        limits=list(_risks.limits(core)),
        own_route=own_route,
        problem=problem,
        specific_routes=specific,
        handicap=own.handicap.name.lower().replace("_", " ") if own.handicap else None,
        forwarding=_forwarding(core),
        other_routers=[_other_router(core, watch) for watch in watches if watch.is_foreign],
        other_lan=_risks.other_lan(core),
        borrowed={command: value for command, value in (actual or {}).items() if command != OPTIONS},
    )


def _carriers(core: Failover) -> list[str]:
    if core.traffic.shared:
        return sorted(router.name for router in (core.standing, *core.heard) if router.serves)
    carriers = [core.traffic.carrier] if core.traffic.carrier and not core.traffic.behind_hub else []
    if core.traffic.lan is Preference.HIGH:
        return carriers
    return sorted({*carriers, *(watch.title for watch in _risks.unsteered(core))})


def _partner(core: Failover, watch: Watch) -> PartnerStatus:
    standing = watch.standing
    return PartnerStatus(
        name=watch.name,
        verdict=watch.verdict.value,
        state=_STATES[standing.condition] if standing else None,
        summary=_risks.summary(watch),
        leader=standing is not None and standing.role is Role.LEADER,
        draining=standing is not None and standing.draining,
        take_leadership=standing is not None and standing.takes_leadership,
        id=router_id(watch.name),
        risk=_risks.of_death(core, watch),
    )


def _other_router(core: Failover, watch: Watch) -> OtherRouterStatus:
    agent, rloc16, data = core.routers.agent_of(watch), watch.last_rloc16, core.mesh.data
    in_use = core.in_use
    entries = () if rloc16 is None else data.entries_of(rloc16)
    addresses = watch.partner.addresses | (agent.addresses if agent else frozenset())
    is_up = watch.verdict is Verdict.UNMANAGED
    return OtherRouterStatus(
        name=watch.title,
        vendor=agent.vendor if agent else None,
        model=agent.model if agent else None,
        addresses=sorted(map(str, addresses)),
        rloc16=None if rloc16 is None else f"0x{rloc16:04x}",
        verdict=Verdict.HEARD.value if is_up else watch.verdict.value,
        summary=_risks.summary(watch),
        leader=is_up and rloc16 == core.mesh.leader_rloc16,
        publishes_prefix=in_use is not None and rloc16 in in_use.publishers,
        registrar=any(entry.service_data.startswith((ANYCAST, UNICAST)) for entry in entries),
        risk=_risks.of_death(core, watch),
    )


def _forwarding(core: Failover) -> ForwardingStatus:
    passes = {Evidence.PASSES: True, Evidence.DROPPED: False}
    path = core.path
    return ForwardingStatus(
        to_lan=False if path.switched_off else passes.get(path.outbound),
        to_mesh=False if path.switched_off else passes.get(path.inbound),
        problem=_risks.forwarding(core),
    )


def _is_shared(core: Failover, in_use: prefix.Favoured | None) -> bool:
    if in_use is None or core.mesh.rloc16 not in in_use.publishers:
        return False
    living = (watch for watch in core.watches.values() if not watch.gone)
    return any(core.routers.rloc16s_of(watch, core.mesh) & in_use.publishers for watch in living)


def _word(preference: Preference | None) -> str | None:
    return None if preference is None else preference.name.lower()
