"""What each router's death would cost, what limits failover, and what would mend that."""

from collections.abc import Iterator

from otbr_srpl.failover._states import Condition, Verdict
from otbr_srpl.failover.core import Failover, successor
from otbr_srpl.failover.model import Handicap
from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.failover.story import CONDITIONS, VERDICTS
from otbr_srpl.failover.watch import Watch
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.otbr._forwarding import Evidence
from otbr_srpl.thread.otbr._routing_settings import AgentFacts

_REMEDIES = {
    Verdict.MISSING: "check its power and its cable",
    Verdict.CUT_OFF: "check the cables, switches, Wi-Fi and firewalls between the routers",
    Verdict.DEAD: "check its power",
    Verdict.ELSEWHERE: "give both routers the same Thread credentials, and keep them in range of the mesh",
}
_STOCK_PACE = "devices would be out of reach for up to two minutes, and come back at new addresses"


def is_routing_partner(watch: Watch) -> bool:
    """A partner on a dongle of its own, or with no radio, has no part in failover."""
    takes_part = watch.last is not None or watch.has_routed or watch.verdict is Verdict.ELSEWHERE
    return takes_part and not watch.is_foreign


def unsteered(core: Failover) -> list[Watch]:
    """Routers that serve, at a preference that nobody sets."""
    return [
        watch
        for watch in core.watches.values()
        if core.routers.rloc16s_of(watch, core.mesh).intersection(core.mesh.data.border_routers)
        and (watch.verdict is Verdict.UNMANAGED or (watch.standing and not watch.standing.steers))
    ]


def summary(watch: Watch) -> str:
    standing = watch.standing
    if watch.is_foreign and watch.verdict is Verdict.UNMANAGED:
        return "is alive" if watch.answers_probes else "routes, but answers no probe"
    if watch.verdict is Verdict.NOT_ROUTING and watch.inbound_test.evidence is Evidence.DROPPED:
        return "advertises a route, but does not forward packets into the mesh"
    if standing is None or watch.verdict is not Verdict.HEARD:
        return VERDICTS[watch.verdict]
    if standing.leaving:
        return "is stopping"
    if standing.draining:
        return "is drained"
    return CONDITIONS[standing.condition]


def successor_name(core: Failover) -> str | None:
    if core.traffic.behind_hub and core.hubs:
        return core.hubs[0].title
    heir = successor(core)
    return heir.name if heir else None


def of_own_death(core: Failover) -> Problem | None:
    if successor_name(core) is None:
        return _no_successor(core)
    if not core.mesh.attached:  # It carries nothing, and cannot see the prefix.
        return None
    return _renumbering(core, {core.mesh.rloc16}, "this router")


def of_death(core: Failover, watch: Watch) -> Problem | None:
    """None also for a router that has failed already."""
    own = core.standing
    if watch.failed or watch.verdict is Verdict.ELSEWHERE:
        return None
    if watch.is_foreign and not core.settings.cover_other_routers:
        return Problem(_STOCK_PACE, "set [failover] cover_other_routers = true")
    if watch.is_foreign and not watch.answers_probes:
        cause = "it answers no probe, so hosts would find this router slowly or never"
        return Problem(cause, "let this router's firewall admit the answers to its mDNS queries")
    has_other_heir = any(partner.serves and partner is not watch.standing for partner in core.heard)
    if own.condition not in (Condition.READY, Condition.DEGRADED) and not has_other_heir:
        return Problem(f"this router {CONDITIONS[own.condition]}", "mend that, or wait until it is ready")
    living = {each.last_rloc16 for each in core.watches.values() if each is not watch and not each.gone}
    return _renumbering(core, set(core.mesh.data.border_routers) - living - {own.rloc16}, watch.title)


def forwarding(core: Failover) -> Problem | None:
    path = core.path
    if path.switched_off:
        return Problem(
            "IPv6 forwarding is off on this host, so no packet passes between the LAN and the mesh",
            "run `sudo sysctl net.ipv6.conf.all.forwarding=1`, and put that in /etc/sysctl.d",
        )
    ways = {"from the mesh to the LAN": path.outbound, "from the LAN to the mesh": path.inbound}
    dropped = [way for way, evidence in ways.items() if evidence is Evidence.DROPPED]
    if not dropped:
        return None
    remedy = (
        "let them pass by interface: `sudo ufw route allow in on wpan0` and the same with `out`; or remove"
        " the rule that drops them, and add `ip6tables -A FORWARD -i wpan0 -j ACCEPT` and the same with"
        " `-o` to the rules that are loaded at boot"
    )
    if path.inbound is Evidence.DROPPED:
        remedy += ". If no partner tests this router again, this finding stays for ten minutes"
    return Problem(
        f"this host's firewall drops packets {' and '.join(dropped)}, as the FORWARD policy of Docker or ufw"
        " does",
        remedy,
    )


def other_lan(core: Failover) -> Problem | None:
    if not core.routers.is_sure_of_other_lan:
        return None
    names = ", ".join(f"0x{rloc16:04x}" for rloc16 in sorted(core.routers.off_link))
    return Problem(
        f"a border router of this mesh ({names}) is not heard on this LAN: it is on another LAN or VLAN, or"
        " has just died. Devices near it reply through it, and controllers here do not reach them",
        "put all border routers of a mesh on one LAN; until then, the devices' way out is left as it is",
    )


def limits(core: Failover) -> Iterator[Problem]:
    if core.facts:
        yield from _agent_limits(core.facts, core.settings)
    if core.standing.handicap is Handicap.LOSSY_LAN:
        cause = "this router's LAN link loses many packets, so it leaves the traffic to any better router"
        yield Problem(cause, "check its cable, switch port or Wi-Fi")
    for watch in unsteered(core):
        if not watch.is_foreign:
            yield Problem(
                f"{watch.name} takes no part in failover: this router covers for it, but not the other way"
                " round",
                _no_heartbeats(core),
            )


def _no_heartbeats(core: Failover) -> str:
    return (
        f"no heartbeat of it arrives here: let UDP and TCP port {core.settings.port} in on both routers; or"
        " upgrade otbr-srpl and otbr-agent there, and leave [failover] enabled"
    )


def _renumbering(core: Failover, lost: set[int] | set[int | None], who: str) -> Problem | None:
    in_use = core.in_use
    if in_use is None:
        return Problem("the mesh has no prefix that the LAN can reach", "check `ot-ctl br state`")
    if in_use.publishers - lost:
        return None
    cause = f"only {who} publishes {in_use.prefix}, so devices would get new addresses"
    if not in_use.may_be_shared:
        return Problem(
            cause, "a delegated or preferred prefix cannot be shared; `ot-ctl br pd disable` ends it"
        )
    if core.hubs and core.mesh.rloc16 in lost:
        return Problem(
            cause, "another vendor's router never adopts a prefix; a second router with otbr-srpl does"
        )
    return Problem(cause, "wait a few seconds; if it stays, run `otbr-srpl doctor` on all routers")


def _no_successor(core: Failover) -> Problem:
    if partners := [watch for watch in unsteered(core) if not watch.is_foreign]:
        cause = f"{partners[0].name} would not draw the traffic, and hosts would find it slowly or never"
        return Problem(cause, _no_heartbeats(core))
    for watch in core.watches.values():
        if is_routing_partner(watch):
            remedy = _REMEDIES.get(watch.verdict, "run `otbr-srpl doctor` there")
            return Problem(f"{watch.name} {summary(watch)}", remedy)
    if hubs := unsteered(core):
        cause = f"hosts would find {hubs[0].title} slowly or never"
        return Problem(cause, "run otbr-srpl beside otbr-agent on a second router")
    for watch in core.watches.values():
        if watch.is_foreign:
            return Problem(f"{watch.title} {summary(watch)}", _REMEDIES.get(watch.verdict, "wait a minute"))
    cause = "no partner routes for this mesh"
    return Problem(cause, "run otbr-srpl beside otbr-agent on a second router, on the same LAN and mesh")


def _agent_limits(facts: AgentFacts, settings: FailoverSettings) -> Iterator[Problem]:
    upgrade = "upgrade otbr-agent"
    if facts.own_prefix is None:
        yield Problem(
            "otbr-agent does no border routing", "build it with OTBR_BORDER_ROUTING, and give it -B"
        )
        return
    if not facts.can_pin:
        cause = "otbr-agent cannot publish a partner's prefix, so devices may get new addresses"
        yield Problem(cause, f"{upgrade} to one of April 2025 or later")
    if facts.user_prefix:
        cause = "otbr-agent's prefix is set by hand, and is left so"
        yield Problem(
            cause, "set the same on all routers, or run `ot-ctl br omrconfig auto` and restart both"
        )
    if not facts.can_steer:
        yield Problem("otbr-agent cannot set its routes' preference, so it draws no traffic", upgrade)
    if settings.take_leadership and not facts.can_ping:
        cause = "otbr-agent has no `ping`, so a dead leader is not replaced"
        yield Problem(cause, "build it with OT_PING_SENDER")
