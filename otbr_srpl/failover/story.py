"""What failover has seen and done, in sentences for the log and the history."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv6Network

from otbr_srpl.failover._states import GONE, Condition, Verdict
from otbr_srpl.failover.core import Failover
from otbr_srpl.failover.model import Role, Standing
from otbr_srpl.system._router_id import router_id

CONDITIONS = {
    Condition.READY: "is ready",
    Condition.STARTING: "is starting to route",
    Condition.SETTLING: "is finding its neighbours",
    Condition.NO_MESH: "is not on the mesh",
    Condition.NO_LAN: "is not on the LAN",
    Condition.APART: "is in the smaller part of a split mesh",
    Condition.BLOCKED: "does not forward packets",
    Condition.DEGRADED: "has a worse path than its partner",
}
VERDICTS = {
    Verdict.UNKNOWN: "has not been heard yet",
    Verdict.HEARD: "is alive",
    Verdict.QUIET: "is up, but its service is busy or restarting",
    Verdict.UNMANAGED: "is up, but runs no failover",
    Verdict.PASSIVE: "routes nothing",
    Verdict.NOT_ROUTING: "is up, but does not route yet",
    Verdict.ELSEWHERE: "is up, but is not on this mesh",
    Verdict.MISSING: "does not answer on the LAN",
    Verdict.CUT_OFF: "answers on the mesh, but not on the LAN",
    Verdict.DEAD: "is dead on both the LAN and the mesh",
}

_FAULTS = (Condition.NO_MESH, Condition.NO_LAN, Condition.APART, Condition.BLOCKED, Condition.DEGRADED)


@dataclass(frozen=True, slots=True)
class Scene:
    """Routers are keyed by identity, so that a new name is no event."""

    name: str
    verdicts: dict[str, Verdict]
    conditions: dict[str, Condition]
    roles: dict[str, Role]
    carrier: str | None  # Once it is ready: among routers that are starting, the choice soon changes.
    prefix: IPv6Network | None
    yielded: bool
    titles: dict[str, str] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, core: Failover) -> "Scene":
        routers = [core.standing, *core.heard]
        ready = [router.name for router in routers if router.condition is Condition.READY]
        carrier = core.traffic.carrier if core.traffic.carrier in ready else None
        if core.traffic.behind_hub:
            carrier = next((hub.name for hub in core.hubs), None)
        watches = [watch for watch in core.watches.values() if watch.verdict is not Verdict.PASSIVE]
        return cls(
            name=router_id(core.standing.name),
            verdicts={router_id(watch.name): watch.verdict for watch in watches},
            conditions={router_id(router.name): router.condition for router in routers},
            roles={router_id(router.name): router.role for router in routers},
            carrier=router_id(carrier) if carrier else None,
            titles={router_id(watch.name): watch.title for watch in watches},
            prefix=core.memory.prefix,
            yielded=core.standing.yielded,
        )


def describe(standing: Standing) -> str:
    """All that a heartbeat says, for the debug log."""
    flags = {
        "carrying": standing.carrying,
        "draining": standing.draining,
        "stopping": standing.leaving,
        "on its spare prefix": standing.yielded,
    }
    parts = [CONDITIONS[standing.condition], standing.role.name.lower()]
    parts += (flag for flag, is_set in flags.items() if is_set)
    if standing.rloc16 is not None:
        parts.append(f"at 0x{standing.rloc16:04x} in partition {standing.partition_id}")
    if standing.lan_preference is not None:
        parts.append(f"{standing.lan_preference.name.lower()} on the LAN")
    if standing.specific:
        parts.append(f"with /{standing.specific} routes")
    if standing.handicap:
        parts.append(standing.handicap.name.lower().replace("_", " "))
    if standing.stale is not None:
        parts.append(f"against a failed router's {standing.stale.name.lower()}")
    if standing.prefix:
        parts.append(f"for {standing.prefix}")
    return ", ".join(parts)


def tell(before: Scene, now: Scene) -> Iterator[str]:
    def who(name: str) -> str:
        return "this router" if name == now.name else now.titles.get(name, name)

    for name, verdict in now.verdicts.items():
        old = before.verdicts.get(name)
        if verdict is not old and verdict in (*GONE, Verdict.ELSEWHERE):
            yield f"{who(name)} {VERDICTS[verdict]}"
        elif verdict is not old and old in GONE:
            yield f"{who(name)} is back on the LAN"
    for name, condition in now.conditions.items():
        if condition in _FAULTS and before.conditions.get(name) in _turns_into(condition):
            yield f"{who(name)} {CONDITIONS[condition]}"
    if now.verdicts and now.carrier and now.carrier != before.carrier:
        yield f"{who(now.carrier)} carries the traffic"
    if now.prefix and now.prefix != before.prefix:
        yield f"the mesh's prefix is {now.prefix}"
    if now.yielded != before.yielded:
        if now.yielded:
            yield "this part of the split mesh takes a prefix of its own"
        else:
            yield "this router is back on the mesh's prefix"


def _turns_into(fault: Condition) -> tuple[Condition, ...]:
    """The conditions from which a fault is news. A router that starts has no mesh at first."""
    if fault is Condition.BLOCKED:
        return tuple(condition for condition in Condition if condition is not fault)
    return (Condition.READY,)
