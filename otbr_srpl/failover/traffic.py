"""Which router carries the traffic, and how each offers its routes.

A host keeps a dead router's route for half an hour, and only a higher preference draws it away. There are
three, so a router takes no more than it needs: the rest is for the next failure. Hosts that ignore preference
are drawn by more-specific routes, of which there are three lengths, used as sparingly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from otbr_srpl.failover._states import RANKS, Condition
from otbr_srpl.failover.model import Role, Standing
from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.otbr._routing_settings import SPECIFIC_LENGTHS, Preference

# The leader's death freezes Network Data, so its routes must be the lesser ones beforehand. A child is
# worse still: it fails with its parent too.
_ROLE_RANK = {Role.ROUTER: 0, Role.LEADER: 1, Role.CHILD: 2, Role.DETACHED: 3}
_CROWD = 3  # This many routers can see two failures in a row, and need both higher preferences for them.


@dataclass(frozen=True, slots=True)
class Rivals:
    """The routes that compete with those of the routers that serve."""

    stale_on_lan: Preference | None = None  # The highest that hosts may hold of a router that has failed.
    stale_on_mesh: bool = False  # Network Data has such a route, above the lowest preference.
    strangers: bool = False  # Border routers that we cannot steer.
    stale_specific: int | None = None  # The longest specific routes that hosts may hold of a failed router.
    hub: bool = False  # A stranger on our LAN serves, and we would cover for it.
    off_link: bool = False  # A stranger may be on another LAN, so the devices' way out must not change.
    is_in_doubt: bool = False  # Nothing shows that our own path is as good as a stranger's.


@dataclass(frozen=True, slots=True)
class Traffic:
    carrier: str | None = None
    shared: bool = False  # All routers that serve are alike to the LAN, and each host picks one.
    lan: Preference | None = None  # Ours. None is the agent's own choice.
    mesh: Preference | None = None
    specific: int | None = None  # The length of our specific routes.
    behind_hub: bool = False  # Another vendor's router carries it, and `carrier` would after that.


def elect(routers: Sequence[Standing]) -> Standing | None:
    """Every partner finds the same carrier, and among equals the present one stays."""

    # Against a failed router's high route there is only a tie, which hosts might settle anew for the worse.
    must_stay = any(router.stale is Preference.HIGH for router in routers)

    def rank(router: Standing) -> tuple[int, bool, int, bool, str]:
        role = 0 if must_stay else _ROLE_RANK[router.role]
        return RANKS[router.condition], not router.willing, role, not router.carrying, router.name

    able = [router for router in routers if router.condition in RANKS]
    return min(able, key=rank, default=None)


def plan(own: Standing, partners: Sequence[Standing], rivals: Rivals) -> Traffic:
    """`partners` are those that can be heard and can steer."""
    carrier = elect([own, *partners])
    name = carrier.name if carrier else None
    if _stays_stock(own, carrier, partners, rivals):
        return Traffic(name)

    nothing_stale = rivals.stale_on_lan is None and not rivals.stale_on_mesh
    serving = sum(router.serves for router in (own, *partners))
    shared = serving >= _CROWD and nothing_stale and not rivals.strangers
    behind_hub = rivals.hub and rivals.stale_on_lan in (None, Preference.LOW)
    if name != own.name:
        return Traffic(name, shared, Preference.LOW, _standby_on_mesh(own, rivals), None, behind_hub)

    lan = Preference.LOW if shared or behind_hub else _above(rivals.stale_on_lan)
    mesh = Preference.HIGH if rivals.stale_on_mesh and not rivals.off_link else None
    return Traffic(name, shared, lan, mesh, _specific(own, partners, rivals), behind_hub)


def attracting(data: NetworkData) -> set[int]:
    """The RLOC16s of the routers that offer the mesh a way to the LAN, above the lowest preference."""
    return {route.rloc16 for route in data.routes if not route.nat64 and route.preference > Preference.LOW}


def published(rloc16: int | None, data: NetworkData) -> Preference | None:
    """The setting that agrees with this router's route in Network Data. None is the agent's own choice."""
    for route in data.routes:
        if route.rloc16 == rloc16 and not route.nat64 and route.preference != Preference.MEDIUM:
            return Preference(route.preference)
    return None


def is_outranked(rloc16: int | None, data: NetworkData) -> bool:
    """Whether this router's own agent would send some packets for the LAN through another."""
    routes = [route for route in data.routes if not route.nat64]
    own = [(route.prefix.prefixlen, route.preference) for route in routes if route.rloc16 == rloc16]
    others = [(route.prefix.prefixlen, route.preference) for route in routes if route.rloc16 != rloc16]
    return bool(others) and (not own or max(others) > max(own))


def _stays_stock(
    own: Standing, carrier: Standing | None, partners: Sequence[Standing], rivals: Rivals
) -> bool:
    """Whenever a change could not help, or we cannot know that it would."""
    if not own.steers:
        return True
    if own.condition is Condition.BLOCKED:
        return carrier is None and not rivals.strangers
    has_failure = rivals.stale_on_lan is not None or rivals.stale_on_mesh
    if has_failure:  # Traffic that a stranger may be carrying well goes only to a proven path.
        return rivals.strangers and carrier is own and rivals.is_in_doubt
    return not partners and not rivals.hub


def _standby_on_mesh(own: Standing, rivals: Rivals) -> Preference | None:
    if rivals.off_link:  # A device that replies through the other LAN is lost, so it must be lost already.
        return None if own.condition in RANKS and not own.draining else Preference.LOW
    # A low route could not be raised again if the leader died.
    return None if own.has_way_out and own.role is not Role.LEADER else Preference.LOW


def _specific(own: Standing, partners: Sequence[Standing], rivals: Rivals) -> int | None:
    """Before any failure, only while a partner could outrank them, and they can mislead no router."""
    if not own.takes_specific:
        return None
    if rivals.stale_specific:
        return min(rivals.stale_specific + 1, SPECIFIC_LENGTHS[-1])
    is_covered = own.willing and any(partner.condition in RANKS and partner.willing for partner in partners)
    is_safe = is_covered and not rivals.strangers and all(partner.takes_specific for partner in partners)
    # A router that is only leaving goes on routing, and would no longer outrank them.
    is_needed = rivals.stale_on_lan is not None and not any(partner.leaving for partner in partners)
    return SPECIFIC_LENGTHS[0] if is_safe or is_needed else None


def _above(stale: Preference | None) -> Preference:
    if stale in (None, Preference.LOW):
        return Preference.MEDIUM
    return Preference.HIGH
