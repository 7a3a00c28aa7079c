"""The one prefix that all partners publish, so that no device is renumbered when one of them goes.

An agent publishes the prefix that it is given only if the mesh has none or favours that same one. So a
pinned prefix never displaces a delegated one or another vendor's: it only stands by. Another vendor's
unique local prefix is adopted as a partner's is.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from ipaddress import IPv6Network

from otbr_srpl.failover.model import Standing
from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.otbr._routing_settings import AgentFacts, Preference

YOUNG = 300.0  # An agent that has run for less may have published its own before we could pin the mesh's.

_UNIQUE_LOCAL = IPv6Network("fc00::/7")
_SPARE_SUBNET = b"\xff\xff"  # otbr-agent uses 1 and 2.


@dataclass(frozen=True, slots=True)
class Favoured:
    """The prefix that devices register their addresses in."""

    prefix: IPv6Network
    preference: int
    publishers: frozenset[int]

    @property
    def may_be_shared(self) -> bool:
        """A delegated prefix has a higher preference, and is routed to one router only."""
        return self.preference == Preference.LOW and self.prefix.subnet_of(_UNIQUE_LOCAL)


def favoured(data: NetworkData) -> Favoured | None:
    """As OpenThread chooses: the highest preference, and then the smallest prefix."""
    offers = [
        offer
        for offer in data.prefixes
        if offer.on_mesh and offer.slaac and offer.preferred and offer.prefix.prefixlen == 64
    ]
    if not offers:
        return None
    best = min(offers, key=lambda offer: (-offer.preference, offer.prefix))
    publishers = frozenset(offer.rloc16 for offer in offers if offer.prefix == best.prefix)
    return Favoured(best.prefix, best.preference, publishers)


def spare(facts: AgentFacts) -> IPv6Network | None:
    """For the smaller part of a split mesh. The agent's own will not do: it may be the shared one."""
    if facts.own_prefix is None:
        return None
    site = facts.own_prefix.network_address.packed[:6]
    return IPv6Network((site + _SPARE_SUBNET + bytes(8), 64))


def adopt(
    own: Standing,
    in_use: Favoured | None,
    facts: AgentFacts,
    uptime: float,
    partners: Sequence[Standing],
    unmanaged: Collection[int | None],
) -> IPv6Network | None:
    """The prefix to remember from now on. `unmanaged` are the RLOC16s of routers that send no beats."""
    if in_use is None or not in_use.may_be_shared or in_use.prefix == spare(facts):
        return own.prefix
    for partner in partners:
        if partner.rloc16 in in_use.publishers and partner.prefix == in_use.prefix:
            return in_use.prefix
    if not in_use.publishers.isdisjoint(unmanaged):
        return in_use.prefix
    by_mistake = own.prefix is not None and uptime < YOUNG and may_pin(facts)
    if own.rloc16 in in_use.publishers and not by_mistake:
        return in_use.prefix
    return own.prefix


def may_pin(facts: AgentFacts) -> bool:
    """A pinned agent would ignore the prefix that is delegated to it."""
    return facts.can_pin and not (facts.user_prefix or facts.delegated)


def to_pin(own: Standing, facts: AgentFacts) -> IPv6Network | None:
    if not may_pin(facts):
        return None
    if own.yielded:
        return spare(facts)
    if own.prefix == facts.own_prefix:
        return None
    return own.prefix
